from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from metals import SHORT_PULL, TITANIUM, assert_close, scattered, solved
from studies import CRYSTAL, PRIORS, REFERENCE, TRUTH, published

from cpcal_helpers import InputError, Study, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.laboratory.readers.vti import read_cell_array

EXPERIMENTS = [
    {"name": "fast", "loading": {"axis": "x", "time": [0, 1, 2], "strain": [0, 0.005, 0.01]}},
    {"name": "relax", "loading": {"axis": "z", "time": [1, 2, 50], "strain": [0.006] * 3}},
    {"name": "creep", "loading": {"axis": "y", "time": [1, 2], "stress": [600, 600]}},
]


@pytest.fixture(scope="module")
def study():
    return published(6, 1, 8, loading=SHORT_PULL)


def test_several_experiments_are_each_as_alone(study):
    together = simulate(study.replace(loading=None, experiment=EXPERIMENTS))
    for test in EXPERIMENTS:
        alone = simulate(study.replace(loading=test["loading"]))
        in_test = together.experiment == test["name"]
        for name in ("time", "strain", "grain_stress"):
            assert np.array_equal(getattr(together, name)[in_test], getattr(alone, name))


@pytest.mark.parametrize("as_file", [True, False])
def test_a_simulation_of_several_experiments_is_valid_data(study, tmp_path, as_file):
    study = study.replace(loading=None, experiment=EXPERIMENTS, noise={"sigma_strain": 1e-4})
    result = simulate(study)
    result.to_csv(tmp_path / "data.csv")
    data = {"file": tmp_path / "data.csv"} if as_file else result.to_frame().iloc[::-1]
    found = study.replace(data=data).measurements
    assert_close(found.value[found.source == "mean"], result.mean_stress.ravel(), 1e-4)
    assert_close(found.value[found.source == "grain"], result.grain_stress.ravel(), 1e-4)
    assert_close(found.value[found.source == "strain"], result.strain[-2:], 1e-12)


def test_values_override_numbers_and_priors(study):
    uncertain = study.replace(crystal=CRYSTAL | PRIORS | {"C44": 9e4})
    given = simulate(uncertain, TRUTH | {"C44": np.int64(104200)})
    assert np.array_equal(given.grain_stress, simulate(study).grain_stress)
    assert simulate(uncertain).values["g0"] == 500


def test_names_of_families_and_phases():
    cell, prior = scattered((3, 3, 3)), {"uniform": [100, 300]}
    alpha = TITANIUM | {"name": "alpha", "phase": 0, "g0": TITANIUM["g0"] | {"basal": prior}}
    beta = CRYSTAL | {"name": "beta", "phase": 1, "lattice": "bcc", "g0": {110: 200, 112: prior}}
    study = Study(
        microstructure=replace(cell, phase=cell.grain % 2),
        crystal=[alpha, beta],
        loading=SHORT_PULL,
    )
    assert list(study.priors) == ["alpha.g0.basal", "beta.g0.112"]
    values = study.values({"beta.g0.112": 250})
    assert [family.law[0] for family in study.specs[1].build(values).families] == [200, 250]


def test_numpy_and_pandas_values_are_welcome():
    loading = {"axis": "x", "time": pd.Series([0, 1.0]), "strain": (0, np.float32(0.001)), "s22": 9}
    study = Study(
        microstructure={"shape": [np.int64(3)] * 3, "grains": np.int32(2)},
        crystal=CRYSTAL | {"m": {"uniform": np.array([5, 25])}},
        loading=loading,
    )
    assert_close(simulate(study).mean_stress[:, 1], [0, 9], 0.1)


def test_selection_thins_the_grains_and_leaves_the_mean(study):
    whole, some = simulate(study), simulate(study.replace(selection={"count": 3, "seed": 2}))
    assert len(some.grain_ids) == 3
    assert np.array_equal(some.grain_stress, whole.grain_stress[:, some.grain_ids - 1])
    assert np.array_equal(some.mean_stress, whole.mean_stress)


def test_grains_keep_their_ids():
    cell = scattered((3, 3, 3))
    renamed = solved(replace(cell, grain=1000 - 10 * cell.grain))
    assert renamed.grain_ids.tolist() == [950, 960, 970, 980, 990]
    assert_close(renamed.grain_stress[:, ::-1], solved(cell).grain_stress, 1e-9)


def test_fields_line_up_with_times_and_grains(study):
    result = simulate(study.replace(loading=None, experiment=EXPERIMENTS), fields=True)
    stress, grain = result.fields["stress"], study.cell.microstructure.grain
    assert stress.shape == result.fields["strain"].shape == (8, 6, 6, 6, 6)
    assert_close(stress.mean(axis=(1, 2, 3)), result.mean_stress, 0.01)
    assert_close(stress[:, grain == 3].mean(axis=1), result.grain_stress[:, 2], 0.01)
    assert (result.fields["slip_resistance"][0] == 400).all()
    assert (result.fields["total_slip"][2] > result.fields["total_slip"][1]).all()


def test_fields_for_paraview(tmp_path):
    study, out, vti = REFERENCE / "bare-z.toml", tmp_path / "out.csv", tmp_path / "out.vti"
    assert main(["simulate", str(study), "--out", str(out), "--fields", str(vti)]) == 0
    expected = simulate(Study.load(study), fields=True).fields
    assert_close(expected["strain"][-1, ..., 2].mean(), 0.01, 1e-7)
    assert np.array_equal(read_cell_array(vti, "total_slip")[0], expected["total_slip"][-1])


def test_noise(study):
    clean = simulate(study)
    noisy = clean.with_noise(0, sigma_grain=5, seed=1)
    assert np.array_equal(noisy.mean_stress, clean.mean_stress)
    assert np.std(noisy.grain_stress - clean.grain_stress) == pytest.approx(5, rel=0.2)
    with pytest.raises(InputError, match="sigma: expected a standard deviation"):
        clean.with_noise(-1)
