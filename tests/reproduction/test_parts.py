"""Parameters, data, verdicts and colours: all that needs no calibration."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpcal_helpers import InputError, Posterior
from cpcal_helpers.reproduction import Lab, comparison, published
from cpcal_helpers.reproduction.cases import Cases
from cpcal_helpers.reproduction.export import export
from cpcal_helpers.reproduction.presets import LAPTOP, PRESETS, SMOKE
from cpcal_helpers.reproduction.run import execute
from cpcal_helpers.study.figures.texture import direction_colours

ROOT = Path(__file__).parents[2]
USUAL = {"preset": "smoke", "seed": 0, "workers": 1, "cluster": None}


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"preset": "labtop"}, "did you mean 'laptop'"),
        ({"seed": "1"}, "seed: expected a whole number"),
        ({"workers": 0}, "workers: expected"),
        ({"cluster": 4}, "cluster: expected"),
        ({"noise": -1}, "noise: expected a standard deviation"),
        ({"observed": 2.5}, "observed: expected a whole number"),
        ({"truth": {"G0": 400}}, "truth: 'G0' is not known; did you mean 'g0'"),
        ({"truth": "{'g0': 4e8}"}, "truth: g0: expected a stress in MPa"),
        ({"bounds": "{m: [9, 5]}"}, "bounds: m: the prior is reversed"),
        ({"bounds": [1, 2]}, "bounds: expected a dict"),
        ({"model": "surrogate"}, "model: 'surrogate' is not known"),
        ({"variant": "mean", "variants": published.STAGE_TWO}, "variant: 'mean' is not known"),
    ],
)
def test_a_wrong_parameter_fails_before_anything_is_written(tmp_path, wrong, message):
    with pytest.raises(InputError, match=message):
        Lab(out=str(tmp_path), **USUAL | wrong)
    assert not any(tmp_path.iterdir())


def test_an_unknown_parameter_stops_a_notebook(tmp_path):
    source = ROOT / "notebooks" / "02_synthetic_data.ipynb"
    with pytest.raises(InputError, match="'sead' is not known; did you mean 'seed'"):
        execute(source, tmp_path / source.name, {"preset": "smoke", "out": ".", "sead": 1})


def test_a_folder_holds_one_preset_and_seed(tmp_path):
    Cases(tmp_path, SMOKE)
    with pytest.raises(InputError, match="preset = smoke; expected laptop"):
        Cases(tmp_path, LAPTOP)
    with pytest.raises(InputError, match="seed = 0; expected 1"):
        Cases(tmp_path, SMOKE, seed=1)
    with pytest.raises(InputError, match="expected a finished reproduction"):
        export(tmp_path, tmp_path / "export")


def test_the_small_cell_keeps_its_results_apart(tmp_path):
    laptop = Cases(tmp_path, LAPTOP)
    small = laptop.on_small_cell()
    assert small.study.cell.shape == (6, 8, 8)
    assert (small.preset.direct_particles, small.preset.direct_moves) == (200, LAPTOP.direct_moves)
    assert Cases(tmp_path / "p", PRESETS["paper"]).on_small_cell().preset.direct_moves == 5
    assert small.stored.folder != laptop.stored.folder and small.solves != laptop.solves


def test_the_paper_preset_has_the_published_cell_and_counts_of_data(tmp_path):
    study = published.study_of(PRESETS["paper"])
    assert study.cell.shape == (64, 76, 76)
    rows = pd.MultiIndex.from_product([published.STRAINS, ["mean", *study.selected_grains]])
    truth = rows.to_frame(index=False, name=["strain", "grain"]).assign(true=0.0)
    cases = Cases(tmp_path, PRESETS["paper"])
    noise = {n: cases.with_noise(truth, c.data)["measured"] for n, c in published.CASES.items()}
    assert [len(values) for values in noise.values()] == [13, 429, 141, 429, 13, 429, 429]
    doubled = np.where(truth.grain == "mean", 1, 2) * noise["stage-two"]
    np.testing.assert_allclose(noise["stage-two-noisy"], doubled)
    np.testing.assert_allclose(noise["stage-two"][::33], noise["stage-one"])


def like_published(name, steps, rng):
    """Independent normal draws with a published posterior's means and deviations."""
    table = published.posteriors().loc[name]
    draws = pd.DataFrame(rng.normal(table["mean"], table.sd, (4000, 5)), columns=table.index)
    return Posterior(samples=draws, fit=None, stage_one=None, run={"steps": [{"phi": [1] * steps}]})


def noise_draws(offset):
    """Errors that average to `offset` deviations with fewer steps, and else to zero."""
    rows = [
        (data, draw, name, z + offset * (data == "reduced"), 1.0, True)
        for data in published.STAGE_TWO
        for draw, z in enumerate(np.linspace(-1.7, 1.7, 20))
        for name in published.MATERIAL
    ]
    return pd.DataFrame(rows, columns=["data", "draw", "parameter", "z", "sd", "covers"])


def test_the_verdicts_follow_the_draws():
    rng = np.random.default_rng(0)
    posteriors = {name: like_published(name, 22, rng) for name in published.CASES}
    # Independent draws lie on no ridge and reach into softening, and all steps are as many.
    verdicts = comparison.findings(posteriors, noise_draws(0)).verdict
    assert (verdicts == "upheld").tolist() == [True, False, False, False, True, False]

    two = posteriors["stage-two"] = like_published("stage-two", 18, rng)
    two.samples["H"] = rng.uniform(2500, 16000, 4000)
    two.samples["ratio"] = 1 - 2000 / two.samples["H"]
    assert (comparison.findings(posteriors, noise_draws(1.7)).verdict == "upheld").all()


def test_pole_figure_colours_have_cubic_symmetry():
    colours = direction_colours(np.array([[0, -1, 0], [1, 0, -1], [-1, 1, 1]], float))
    np.testing.assert_allclose(colours, np.eye(3))


def test_the_bundled_references_are_those_of_the_tests():
    folder = ROOT / "data" / "reference"
    for path in set(folder.iterdir()) - {folder / "README.md"}:
        assert path.read_bytes() == (ROOT / "tests" / "reference" / path.name).read_bytes()
