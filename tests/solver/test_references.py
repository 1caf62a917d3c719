"""Stored reference results, and other solvers."""

import numpy as np
import pandas as pd
import pytest
from metals import SHORT_PULL, TITANIUM, assert_close, scattered
from real_files import real_file
from studies import CRYSTAL, EULER, REFERENCE

from cpcal_helpers import Study, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.crystal.geometry.tensors import from_matrix
from cpcal_helpers.crystal.solver import projection
from cpcal_helpers.crystal.solver.fourier import wave_numbers

NO_SHEAR = {"e23": 0, "e13": 0, "e12": 0}


def assert_matches(frame, name, allowed):
    expected = pd.read_csv(REFERENCE / f"{name}.expected.csv")
    assert list(frame.columns) == list(expected.columns)
    assert frame.grain.tolist() == expected.grain.tolist()
    np.testing.assert_allclose(frame[["time", "strain"]], expected[["time", "strain"]], atol=1e-12)
    assert_close(frame.loc[:, "s11":], expected.loc[:, "s11":].to_numpy(), allowed)


@pytest.mark.parametrize(
    ("name", "allowed", "most_updates", "most_round_trips"),
    [
        ("bare-z", 0.5, 33, 53),
        ("buffered", 0.5, 33, 62),
        ("softening", 0.5, 33, 79),
        ("hold-and-reverse", 0.5, 122, 167),
        ("voce", 0.5, 33, 38),
        ("buffered-accurate", 1.5, 66, 88),
    ],
)
def test_reference_case(name, allowed, most_updates, most_round_trips):
    """The bounds on work lie 15% above the counts, which vary a little between processors."""
    result = simulate(Study.load(REFERENCE / f"{name}.toml"))
    assert_matches(result.to_frame(), name, allowed)
    assert result.cost.cuts == 0
    assert result.cost.material_updates <= most_updates
    assert result.cost.round_trips <= most_round_trips


def test_two_threads_through_the_command_line(tmp_path):
    study = REFERENCE / "buffered.toml"
    out = tmp_path / "out.csv"
    arguments = ["simulate", str(study), "--out", str(out), "--threads", "2"]
    assert main(arguments) == 0
    assert_matches(pd.read_csv(out), "buffered", 0.5)


@pytest.mark.parametrize("threads", [2, 7])
def test_threads_change_nothing_beyond_the_tolerance(threads):
    study = Study(microstructure=scattered((6, 7, 5)), crystal=TITANIUM, loading=SHORT_PULL)
    assert_close(simulate(study, threads=threads).grain_stress, simulate(study).grain_stress, 0.1)


@pytest.mark.parametrize("crystal", [TITANIUM, CRYSTAL | {"latent": 1.4}], ids=["hcp", "latent"])
def test_materialite(crystal):
    pytest.importorskip("materialite")
    from outside_solver import materialite_stresses

    strains = np.arange(2, 9) / 1000  # Materialite would cut longer steps
    loading = {"axis": "x", "time": strains / 0.004, "strain": strains}
    study = Study(
        microstructure=scattered((5, 4, 3)), crystal=crystal, loading=loading, solver=EULER
    )
    expected, _ = materialite_stresses(study, tolerance=1e-6)
    assert_close(simulate(study).grain_stress, expected, 0.5)


def test_evpfft():
    folder = real_file("solver-results/evpfft_cu_8x8x8")
    expected = pd.read_csv(folder / "str_str.out")
    times = 5e-5 * np.arange(1, 31)
    study = Study(
        microstructure={"file": folder / "random_microstructure_8x8x8.txt"},
        crystal={
            **{"lattice": "fcc", "C11": 168400, "C12": 121400, "C44": 75400},
            **{"reference_rate": 1, "m": 10, "hardening": "voce"},
            **{"tau0": 9, "tau1": 5, "theta0": 400, "theta1": 250},
        },
        loading={"axis": "z", "time": times, "strain": times, **NO_SHEAR},
        solver={"integration": "euler", "nyquist": "stress"},
    )
    assert_close(simulate(study).mean_stress[:, 2] / expected.S33, 1, 0.01)


def damask_stresses(path, increments):
    """(increments, voxels, 6) Cauchy stresses in MPa, with x running fastest."""
    import h5py

    with h5py.File(path) as file:
        groups = [file[f"increment_{n}/phase/pheno_fcc/mechanical"] for n in increments]
        entry = file["cell_to/phase"]["entry"][:, 0]
        F, P = (np.array([group[name][()][entry] for group in groups]) for name in "FP")
    return from_matrix(P @ F.mT / np.linalg.det(F)[..., None, None]) / 1e6


def damasks_wave_vectors(shape, spacing):
    """It keeps a mode with the Nyquist frequency along some axes, but not that derivative."""
    cycles = [wave_numbers(n) / n for n in shape]
    k = [np.where(f == 0.5, 0, f) / edge for f, edge in zip(cycles, spacing, strict=True)]
    return np.reshape(np.meshgrid(*k, indexing="ij"), (3, -1))


@pytest.mark.parametrize(("its_own_derivative", "allowed"), [(False, 0.02), (True, 0.005)])
def test_damask(its_own_derivative, allowed, monkeypatch):
    """Most of the difference lies in the Nyquist terms, and not in finite strain."""
    if its_own_derivative:
        monkeypatch.setattr(projection, "_wave_vectors", damasks_wave_vectors)
    folder = real_file("solver-results/damask_fcc_6x7x8")
    times = 0.5 * np.arange(1, 21)
    study = Study(
        microstructure={"file": folder / "6grains6x7x8.vti"},
        crystal={
            **{"lattice": "fcc", "C11": 106750, "C12": 60410, "C44": 28340},
            **{"reference_rate": 0.001, "m": 20, "hardening": "phenopowerlaw"},
            **{"g0": 31, "g_inf": 63, "h0": 75, "a": 2.25, "latent": 1.4, "coplanar": 1},
        },
        loading={"axis": "y", "time": times, "strain": 0.001 * times, **NO_SHEAR},
        solver=EULER,
    )
    result = simulate(study)
    grain = study.cell.microstructure.grain.ravel(order="F")
    voxels = damask_stresses(next(folder.glob("*.hdf5")), range(4, 21, 4))
    grains = np.stack(
        [voxels[:, grain == grain_id].mean(axis=1) for grain_id in result.grain_ids], axis=1
    )
    mean = voxels[..., 1].mean(axis=1)
    assert_close(result.mean_stress[3::4, 1] / mean, 1, allowed)
    assert_close(result.grain_stress[3::4], grains, 2 * allowed * mean.max())
