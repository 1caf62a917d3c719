"""The look of every figure: colours, labels with units, and a grid of panels."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay distinct in the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
BLUE = PALETTE[0]
RED = PALETTE[-1]
INK = "#222222"
GREY = "#999999"
FONT_SIZE = 9
WIDTH = 9.0  # inches

# The look of `seaborn.pairplot`.
PAIRS = {
    "corner": True,
    "height": 1.7,
    "grid_kws": {"diag_sharey": False},
    "plot_kws": {"color": BLUE, "s": 5, "alpha": 0.4, "linewidth": 0},
    "diag_kws": {"color": BLUE, "element": "step", "bins": 20},
}

_IN_MPA = (
    "C11 C12 C13 C33 C44 C_bulk C_prime E mu yield_stress g0 g_inf h0 H tau0 tau1 theta0 theta1 "
    "backstress_C sigma sigma_mean sigma_grain discrepancy misfit"
)
_PURE = "m ratio Hd a latent coplanar c_over_a backstress_D scatter"
_STRAINS = "sigma_strain sigma_grain_strain discrepancy_strain misfit_strain "
_STRAINS += "sigma_lattice offset_lattice misfit_lattice"
UNITS = {
    **dict.fromkeys(_IN_MPA.split(), "MPa"),
    **dict.fromkeys(_PURE.split() + _STRAINS.split(), ""),
    **dict.fromkeys(["sigma_rotation", "discrepancy_rotation"], "degrees"),
    "reference_rate": "1/s",
}

# Room round the panels, in inches. Fixed margins take half the time of a layout engine.
_LEFT = 0.8
_RIGHT = 0.2
_BELOW = 0.55
_ABOVE = 0.3
_LEGEND = 0.25


def unit(parameter: str) -> str:
    """The unit of a parameter named [crystal.]key[.family]; empty for a pure number."""
    # From the right, since a crystal may bear a key's name.
    parts = parameter.split(".")
    candidates = parts[1:2] if len(parts) == 3 else parts[::-1]
    return next((UNITS[part] for part in candidates if part in UNITS), "")


def label(parameter: str, *, units: bool = True) -> str:
    """An axis label such as `g0 (MPa)`. The `units` are those of a study's keys."""
    return plain(parameter) + (f" ({unit(parameter)})" if units and unit(parameter) else "")


def shown_unit(quantity: str) -> tuple[float, str]:
    """The factor from a table's unit to a figure's, and the name of that."""
    return {"e": (100, "%"), "r": (1, "degrees")}.get(quantity[0], (1, "MPa"))


def plain(name: object, *, longest: int = 32) -> str:
    """A name from a user's file, as text that fits a panel and cannot start a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def panels(
    count: int, *, columns: int, height: float, widest: float = WIDTH, left: float = _LEFT
) -> tuple[Figure, list[Axes]]:
    """So many panels in even rows, under a strip for `legend`. Sizes are a panel's, in inches."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    width = min(WIDTH / columns, widest)
    across = columns * width
    up = rows * height + _LEGEND
    figure = Figure(figsize=(across, up), facecolor="white")
    size = (width - left - _RIGHT) / across, (height - _BELOW - _ABOVE) / up
    for index in range(count):
        row, column = divmod(index, columns)
        corner = (column * width + left) / across, ((rows - 1 - row) * height + _BELOW) / up
        axes = figure.add_axes((*corner, *size))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=FONT_SIZE - 1, length=3)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4 if width < 4 else 6, steps=[1, 2, 5, 10]))
            axis.label.set_fontsize(FONT_SIZE)
            axis.get_offset_text().set_fontsize(FONT_SIZE - 1)
        axes.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    return figure, figure.axes


def title(axes: Axes, text: str) -> None:
    # A stated height spares matplotlib a slow search for one.
    axes.set_title(text, fontsize=FONT_SIZE, y=1.0)


def legend(figure: Figure) -> None:
    """One legend above all panels, with each label once. A narrow figure widens to hold it."""
    entries = {
        text: handle
        for axes in figure.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        drawn = figure.legend(
            list(entries.values()),
            list(entries),
            loc="upper center",
            ncols=min(len(entries), 7),
            frameon=False,
            fontsize=FONT_SIZE,
            borderaxespad=0.1,
            columnspacing=1.2,
        )
        needed = drawn.get_window_extent().width / figure.dpi + _RIGHT
        figure.set_figwidth(max(figure.get_figwidth(), min(needed, WIDTH)))
