import shutil

import numpy as np
import pytest
from real_files import real_file
from synthetic_experiment import CRYSTAL, ELASTIC, SCANNED, SPECIMEN, sections, tension

from cpcal_helpers import InputError, Study, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.common.files import bundled
from cpcal_helpers.study.observations import instrument_data
from cpcal_helpers.study.preflight import check


def doubts(**stated):
    return "\n".join(instrument_data.doubts(Study(**stated)))


def test_the_bundled_experiment_passes_and_is_plotted_beside_its_study(tmp_path, capsys):
    folder = shutil.copytree(bundled("data") / "experiment", tmp_path / "experiment")
    study = folder / "study.toml"
    study.write_text(study.read_text(encoding="utf-8") + '[solver]\nintegration = "euler"', "utf-8")
    assert main(["check", str(study)]) == 0
    text = capsys.readouterr().out
    for expected in ("48 of 48 grains match", "Used 292 of 293 rows", "on one core", "MiB"):
        assert expected in text
    assert text.endswith("The study can be calibrated.\n")
    plots = {path.name for path in (folder / "study-check").iterdir()}
    assert plots == {"cell.png", "load.png", "record.png", "balance.png", "data.csv", "check.json"}
    files = [*folder.glob("*.csv"), *folder.glob("step*/*")]
    assert ["SYNTHETIC" in path.read_text() for path in files] == [True] * 6


def test_a_study_is_checked_as_far_as_it_goes(tmp_path):
    loading = {"axis": "z", "time": [1], "strain": [1e-3]}
    text = check(Study(microstructure=SPECIMEN.cell, crystal=CRYSTAL, loading=loading))
    assert text.endswith("calibration needs data and priors.")
    with pytest.raises(InputError, match="noise: the data hold mean stress values"):
        check(Study(**sections(tmp_path) | {"crystal": CRYSTAL | {"m": {"uniform": [5, 25]}}}))


def test_the_grains_of_a_true_table_carry_the_applied_stress(tmp_path):
    study = Study(**sections(tmp_path, "hexrd", "instron"))
    (found,) = instrument_data.balances_of_tables(study)
    assert found.mean == pytest.approx(tension().mean_stress[SCANNED], abs=1e-3)
    assert found.applied == pytest.approx(found.mean[:, 2], abs=1e-3)
    assert not list(instrument_data.doubts(study))


@pytest.mark.parametrize(
    ("factor", "offset", "keys", "message"),
    [
        (1, 0, {"load_axis": "y"}, "along the cell's z: check grains.load_axis"),
        (-1, 0, {}, "carry -1 times the applied stress. Check the signs"),
        (0.01, 0, {}, "carry 0.01 times the applied stress. Check grains.strain_unit"),
        (1, 2e-4, {}, "mean normal stress is 96 MPa, as from an error in the stress-free cell"),
    ],
)
def test_misread_tables_are_exposed(tmp_path, factor, offset, keys, message):
    stated = sections(tmp_path, **keys)
    for index, step in zip(SCANNED, stated["grains"]["steps"], strict=True):
        strain = SPECIMEN.elastic_strain(tension().grain_stress[index], **ELASTIC)
        SPECIMEN.write_table(step["file"], "midas", factor * strain + offset * (np.arange(6) < 3))
    assert message in doubts(**stated)


def test_a_wrong_area_is_exposed_to_a_calibration_too(tmp_path, caplog):
    stated = sections(tmp_path, curve_form="mts")
    _ = Study(**stated | {"curve": stated["curve"] | {"area": 2.4}}).measurements
    # K is 160 GPa, and the shear modulus 89.1 by Voigt and 59.8 by Reuss.
    assert "but the elastic constants give 193 without texture" in caplog.text
    assert "carry 2 times the applied stress" in caplog.text


def test_grain_stresses_in_a_data_file_are_compared_too():
    frame = tension().to_frame()
    frame.loc[frame["grain"] != "mean", "s33"] *= -1
    loading = {"axis": "z", "time": tension().time, "strain": tension().strain}
    study = Study(microstructure=SPECIMEN.cell, crystal=CRYSTAL, loading=loading, data=frame)
    assert "carry -1 times the applied stress" in check(
        study.replace(solver={"integration": "euler"})
    )


@pytest.mark.parametrize(
    "buffer", [None, {"voxels": [2, 2, 0], "E": 5e4, "mu": 2e4, "yield_stress": 200}]
)
@pytest.mark.parametrize(
    "path",
    [
        {"axis": "z", "strain": [0.004, 0.004, 0.003, -0.004]},
        {"axis": "z", "stress": [50, 120, 120, 0], "s11": -50, "s12": 40},
        {"e33": [0.001, 0.002, 0.003, 0.004], "e11": 0, "e23": [0.004] * 4},
    ],
)
def test_sound_grains_raise_no_doubt_however_few(path, buffer):
    loading, rng = {"time": [10, 20, 30, 40], **path}, np.random.default_rng(0)
    study = Study(microstructure=SPECIMEN.cell, crystal=CRYSTAL, loading=loading, buffer=buffer)
    frame = simulate(study).to_frame()
    for count in (1, 2, 3, 8, 24):
        chosen = ["mean", *map(str, 1 + rng.permutation(24)[:count])]
        subset = study.replace(data=frame[frame["grain"].astype(str).isin(chosen)])
        (found,) = instrument_data.balances_of_data(subset, subset.measurements)
        assert not list(found.faults())


def test_the_real_series_is_matched_and_its_offset_is_seen():
    steps = [{"file": real_file(f"grains/graintrace_ff/{s}.csv"), "stress": s} for s in (0, 250)]
    study = Study(crystal=CRYSTAL, grains={"steps": steps, "load_axis": "z", "stress_rate": 1})
    assert 126 <= len(study.scans[""][1].place) <= 160
    (pressure,) = instrument_data.doubts(study)
    assert "as from an error in the stress-free cell" in pressure
