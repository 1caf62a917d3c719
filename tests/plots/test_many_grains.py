import numpy as np
import pytest
from posteriors import SIGMA, made_up_fit

from cpcal_helpers.study.figures import fit
from cpcal_helpers.study.figures.predictions import against_measured

QUANTITIES = ("s11", "s22", "s33")


@pytest.fixture(scope="module")
def table():
    """With one wild fit of s11."""
    table = made_up_fit(grains=2000, steps=4, mean=False, quantities=QUANTITIES)
    table.loc[0, "measured"] = 1e5
    return table


def test_the_parity_plot_counts_every_point(table):
    wild, sound, _ = against_measured(table).axes
    assert sound.collections[-1].get_array().sum() == 8000 and not sound.texts
    assert wild.collections[-1].get_array().sum() == 7999
    assert wild.texts[0].get_text() == "1 off the scale" and wild.get_ylim()[1] < 700
    (few,) = against_measured(made_up_fit(grains=8)).axes
    assert len(few.lines[-1].get_xdata()) == 8 * 6


def test_each_quantity_has_its_panel_of_grains(table):
    panels = fit.residuals_by_grain(table).axes
    assert [axes.get_title()[-3:] for axes in panels] == list(QUANTITIES)
    assert all(len(axes.lines[1].get_xdata()) == 2000 for axes in panels)
    assert np.ptp(panels[0].get_ylim()) < 15 * SIGMA


def test_the_steps_show_the_range_of_the_residuals(table):
    (axes,) = fit.residuals_by_step(table).axes
    ends = np.concatenate([bars.get_segments() for bars in axes.collections])[..., 1]
    assert ends == pytest.approx(np.tile([-1.96 * SIGMA, 1.96 * SIGMA], (12, 1)), rel=0.12)


@pytest.mark.parametrize("grains", [8, 2000])
def test_a_single_panel_has_room_for_its_legend(grains):
    figure = against_measured(made_up_fit(grains=grains))
    box = figure.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.x1 <= figure.bbox.width
