"""The diagram of the two-stage calibration."""

from matplotlib.figure import Figure

from cpcal_helpers.common import style

# Each box's column, row and stage; None marks data.
_BOXES = {
    "Uniform priors": (0, 3, 0),
    "Solver runs on a\nLatin hypercube": (1, 3, 0),
    "Surrogate of the\nmean stress": (2, 3, 0),
    "Stage one:\nSMC on the surrogate": (3, 3, 0),
    "Measured\nmean stress": (2, 2, None),
    "Kernel density of\nits draws, as the prior": (3, 1.5, 1),
    "Measured\ngrain stresses": (1, 1.5, None),
    "Stage two:\nSMC on the solver": (2, 0.5, 1),
    "Posterior": (0, 0.5, 1),
}
_ARROWS = ((0, 1), (1, 2), (2, 3), (4, 3), (3, 5), (5, 7), (4, 7), (6, 7), (7, 8))


def two_stage_diagram() -> Figure:
    """Stage one in blue, stage two in orange, and the data in grey."""
    figure = Figure(figsize=(style.WIDTH, 3.6), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.45, 3.55), ylim=(0.05, 3.45))
    axes.set_axis_off()
    boxes = []
    for text, (x, y, stage) in _BOXES.items():
        colour = style.GREY if stage is None else style.colour(stage)
        frame = {"boxstyle": "round,pad=0.6", "fc": (colour, 0.2), "ec": colour}
        boxes.append(axes.text(x, y, text, ha="center", va="center", bbox=frame))
    for start, end in _ARROWS:
        tail = boxes[start]
        head = boxes[end]
        arrow = {"arrowstyle": "-|>", "color": style.INK, "shrinkA": 3, "shrinkB": 3}
        ends = {"patchA": tail.get_bbox_patch(), "patchB": head.get_bbox_patch()}
        axes.annotate("", head.get_position(), tail.get_position(), arrowprops=arrow | ends)
    return figure
