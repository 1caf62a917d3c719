"""Applied stress against lattice strain, as diffraction studies draw it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.study.diagnostics.rows import is_lattice_strain

_MAX_PANELS = 24


def lattice_strains(table: pd.DataFrame) -> Figure:
    """A panel for each reflection, with a colour for each direction.

    Args:
        table: `Posterior.fit`, or what `predict` gives. Its other rows are ignored.
    """
    rows = table[is_lattice_strain(table)]
    names = rows["grain"].str.extract(r"(?P<reflection>.*\}) (?P<direction>.*)")
    rows = rows.join(names)
    directions = sorted(names["direction"].unique())
    reflections = list(rows.groupby(["experiment", "reflection"], sort=False))[:_MAX_PANELS]
    figure, panels = style.panels(len(reflections), columns=3, height=3.0, widest=4.5)
    for axes, ((experiment, reflection), of_reflection) in zip(panels, reflections, strict=True):
        key = next(key for key in ("stress", "strain", "time") if of_reflection[key].notna().all())
        for direction, series in of_reflection.sort_values("time").groupby("direction", sort=False):
            load = series[key] * (100 if key == "strain" else 1)
            _family(axes, series, load, str(direction), style.colour(directions.index(direction)))
        axes.axvline(0, color=style.GREY, linewidth=0.6, zorder=0)
        load_label = {"stress": "applied stress (MPa)", "strain": "applied strain (%)"}
        axes.set(xlabel="lattice strain (microstrain)", ylabel=load_label.get(key, "time (s)"))
        style.title(axes, style.plain(f"{experiment}: {reflection}" if experiment else reflection))
    style.legend(figure)
    return figure


def _family(axes: Axes, rows: pd.DataFrame, load: pd.Series, name: str, colour: str) -> None:
    if "predicted" in rows:
        shading: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0}
        outline = 1e6 * np.concatenate([rows["low"], rows["high"][::-1]])
        axes.fill(
            outline, np.concatenate([load, load[::-1]]), label=f"95% band, along {name}", **shading
        )
        axes.plot(1e6 * rows["predicted"], load, color=colour, linewidth=1.1)
    if "measured" in rows:
        label = f"measured along {name}"
        axes.plot(1e6 * rows["measured"], load, "o", color=colour, ms=3, mew=0, label=label)
