"""[curve] and [grains], from files to measurements."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from instrument_files import rows, write
from metals import TITANIUM
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from studies import REFERENCE
from synthetic_experiment import (
    BOX,
    CRYSTAL,
    ELASTIC,
    KEYS,
    RATE,
    SCANNED,
    SPECIMEN,
    SQUARE,
    STRAINS,
    components,
    sections,
    tension,
    write_curve,
)

from cpcal_helpers import InputError, Study, predict, simulate
from cpcal_helpers.study.sections.curve import CurveSection
from cpcal_helpers.study.sections.grains import GrainsSection, Step

NOISE = {"sigma": 1.0, "sigma_grain_strain": 1e-5}


def assert_explained(study, **values):
    """The model at the truth gives the data, but for the solver's error. Returns the table."""
    fit = predict(study.replace(noise=NOISE), pd.DataFrame(values, index=[0]))
    allowed = np.where(fit["quantity"].str.startswith("e"), 1e-5, 1.0)
    assert len(fit) and ((fit["measured"] - fit["predicted"]).abs() < allowed).all()
    return fit


def with_steps(stated, *places, **changes):
    """The same sections with the first tables at these places."""
    files = [{"file": step["file"]} for step in stated["grains"]["steps"]]
    steps = [file | place for file, place in zip(files, places, strict=False)]
    return stated | {"grains": stated["grains"] | {"steps": steps, **changes}}


def without(stated, name):
    return {key: value for key, value in stated.items() if key != name}


@pytest.mark.parametrize(
    "forms",
    [("hexrd", "instron"), ("midas", "zwick"), ("extract", "mts"), ("imaged11", "plain")],
)
def test_one_truth_in_each_format_gives_the_same_cell_and_data(tmp_path, forms):
    study, truth = Study(**sections(tmp_path, *forms)), tension()
    cell, data = study.cell.microstructure, study.measurements
    assert (cell.orientation == SPECIMEN.cell.orientation).all()
    assert cell.crystal_to_sample == pytest.approx(SPECIMEN.rotations, abs=2e-6)
    strains = [SPECIMEN.elastic_strain(truth.grain_stress[i], **ELASTIC) for i in SCANNED]
    assert data.value[data.is_elastic] == pytest.approx(np.ravel(strains), abs=1e-9)
    assert data.value[data.source == "mean"] == pytest.approx(truth.mean_stress[1:, 2], abs=1e-3)
    assert_explained(study)


@pytest.mark.parametrize(
    ("keys", "offsets", "count"),
    [
        ({"fit": ["s33", "S12"]}, 0, 4 * 2),
        ({"relative": True}, np.random.default_rng(0).normal(0, 3e-4, (24, 6)), 3 * 6),
        ({"deviatoric": True, "fit": ["e11", "e23"]}, [4e-4] * 3 + [0] * 3, 4 * 2),
        ({"deviatoric": True, "relative": True, "fit": ["s11"]}, [4e-4] * 6, 3),
    ],
)
def test_what_is_fitted(tmp_path, keys, offsets, count):
    fit = assert_explained(Study(**sections(tmp_path, offsets=offsets, **keys)))
    grains = fit[fit["grain"] != "mean"]
    assert len(grains) == 24 * count
    fitted = keys.get("fit", ["e11", "e22", "e33", "e23", "e13", "e12"])
    assert set(grains["quantity"]) == {name.lower() for name in fitted}


def hexagonal_strain(stress, *, C11, C12, C13, C33, C44, **_):
    """Hooke's law in each crystal's own axes, with c along z."""
    to_sample = SPECIMEN.rotations
    in_crystal = components(to_sample.mT @ stress[..., SQUARE] @ to_sample)
    normal = [[C11, C12, C13], [C12, C11, C13], [C13, C13, C33]]
    strain = in_crystal @ np.linalg.inv(block_diag(normal, 2 * C44, 2 * C44, C11 - C12))
    return components(to_sample @ strain[..., SQUARE] @ to_sample.mT)


@pytest.mark.parametrize("phases", [1, 2])
def test_hexagonal_grains_are_found_in_any_variant_even_among_cubic_ones(tmp_path, phases):
    rng, is_cubic = np.random.default_rng(0), np.arange(1, 25) % phases == 1
    crystals = [TITANIUM | {"name": "alpha", "phase": 0}, CRYSTAL | {"name": "gamma", "phase": 1}]
    model = {
        "microstructure": replace(SPECIMEN.cell, phase=SPECIMEN.cell.grain % phases),
        "crystal": crystals[:phases],
        "loading": {"axis": "z", "time": [20, 80], "strain": [0.002, 0.008]},
    }
    truth, steps = simulate(Study(**model, solver={"tolerance": 2e-5})), []
    for time, stress in zip(truth.time, truth.grain_stress, strict=True):
        strains = SPECIMEN.elastic_strain(stress, **ELASTIC), hexagonal_strain(stress, **TITANIUM)
        turns = [rng.choice(Rotation.create_group(name).as_matrix(), 24) for name in ("O", "D6")]
        changes = {"order": rng.permutation(24), "turn": np.where(is_cubic[:, None, None], *turns)}
        strain = np.where(is_cubic[:, None], *strains)
        file = SPECIMEN.write_table(tmp_path / f"{time}.out", "hexrd", strain, **changes)
        steps.append({"file": file, "time": time})
    fit = assert_explained(Study(**model, grains={"steps": steps, **KEYS["hexrd"], "box": BOX}))
    assert len(fit) == 2 * 24 * 6


def test_strains_are_predicted_with_each_run_s_own_elastic_constants(tmp_path):
    stated = sections(tmp_path) | {"crystal": CRYSTAL | {"C44": {"uniform": [5e4, 1.3e5]}}}
    assert_explained(Study(**stated), C44=ELASTIC["C44"])
    with pytest.raises(InputError, match=r"grains\.fit: .* depend on C44"):
        _ = Study(**stated | {"grains": stated["grains"] | {"fit": ["s33"]}}).measurements


@pytest.mark.parametrize("box", [{"box": BOX}, {}])
def test_shuffled_tables_with_gaps_are_matched_to_a_grain_map(tmp_path, box):
    stated, rng = sections(tmp_path), np.random.default_rng(0)
    cubic, steps = Rotation.create_group("O").as_matrix(), stated["grains"]["steps"]
    for n, (index, step) in enumerate(zip(SCANNED, steps, strict=True)):
        strain = SPECIMEN.elastic_strain(tension().grain_stress[index], **ELASTIC)
        changes = {"order": rng.permutation(24)[n:], "turn": rng.choice(cubic, 24), "shift": 90 * n}
        SPECIMEN.write_table(step["file"], "midas", strain, **changes)
    stated |= {"microstructure": SPECIMEN.cell, "grains": {"steps": steps, "load_axis": "z", **box}}
    fit = assert_explained(Study(**stated))
    assert fit[fit["quantity"] == "e33"].groupby("time").size().tolist() == [24, 23, 22, 21]

    turned = stated["grains"] | {"frame": ["y", "-x", "z"]}
    with pytest.raises(InputError, match=r"too few to rule out chance; check grains\.frame"):
        _ = Study(**stated | {"grains": turned}).measurements


@pytest.mark.parametrize("key", ["strain", "stress"])
def test_steps_are_placed_on_the_curve_by_its_own_readings(tmp_path, key):
    true_stress = tension().mean_stress[:, 2]
    readings = {"strain": np.expm1(STRAINS), "stress": true_stress / np.exp(STRAINS)}[key]
    stated = with_steps(sections(tmp_path), *({key: readings[i]} for i in SCANNED))
    assert Study(**stated).experiments[0].grains.time == pytest.approx(STRAINS[SCANNED] / RATE)


def test_a_recorded_unload_is_followed_and_a_second_passage_is_not_guessed(tmp_path):
    time = np.arange(0, 61.0)
    truth = SPECIMEN.test(time, RATE * np.interp(time, [0, 30, 34, 44, 60], [0, 30, 26, 26, 42]))
    curve = write_curve(tmp_path / "c", "plain", 500 + time, truth.strain, truth.mean_stress[:, 2])
    stated = sections(tmp_path) | {"curve": curve}
    strain = SPECIMEN.elastic_strain(truth.grain_stress[39], **ELASTIC)
    SPECIMEN.write_table(stated["grains"]["steps"][1]["file"], "midas", strain)

    assert_explained(Study(**with_steps(stated, {"time": 0}, {"time": 539})))
    with pytest.raises(InputError, match=r"steps\[2\].* at the times 526, 539; expected `time`"):
        Study(**with_steps(stated, {"time": 0}, {"strain": np.expm1(26 * RATE)}))


def test_an_unload_that_the_curve_lacks_is_added(tmp_path):
    places = {"stress": 0}, {"strain": 0.003, "unload_to": 200}, {"strain": 0.008}
    study = Study(**with_steps(sections(tmp_path), *places))
    result, (experiment,) = simulate(study), study.experiments
    stress = result.mean_stress[:, 2]
    peak, (_, foot, last) = tension().mean_stress[6, 2], experiment.grains.time
    assert np.interp(foot, result.time, stress) == pytest.approx(200, abs=0.15 * (peak - 200))
    assert np.interp(last, result.time, result.strain) == pytest.approx(np.log1p(0.008), rel=1e-3)
    on_curve = np.interp(experiment.curve.time, result.time, stress)
    assert on_curve == pytest.approx(experiment.curve.stress, abs=2)


def test_tables_alone_give_the_path_and_the_cell(tmp_path):
    stated = without(sections(tmp_path), "curve")
    places = [{"strain": STRAINS[i]} for i in SCANNED]
    assert_explained(Study(**with_steps(stated, *places, strain_rate=RATE)))

    places = {"stress": 0}, {"stress": -100}, {"stress": -250, "unload_to": -200}, {"stress": -260}
    steps = with_steps(stated, *places)["grains"]["steps"]
    study = Study(crystal=CRYSTAL, grains={"steps": steps, "load_axis": "z", "stress_rate": 10})
    result, times = simulate(study), study.experiments[0].grains.time
    assert times.tolist() == [0, 10, 30, 36]
    stress = np.interp(times, result.time, result.mean_stress[:, 2])
    assert stress == pytest.approx([0, -100, -200, -260], abs=0.5)
    assert len(study.selected_grains) == 24


def test_a_curve_and_tables_on_a_stated_loading(tmp_path):
    stated = with_steps(sections(tmp_path), {"time": 0}, {"strain": 0.001}, {"time": 30})
    fit = assert_explained(Study(**stated, loading={"axis": "z", "time": [55], "strain": [0.0055]}))
    assert fit.loc[fit["grain"] == "mean", "strain"].tolist() == pytest.approx(STRAINS[1:9])


def test_a_curve_alone_gets_a_generated_cell_and_loses_the_machine_s_stretch(tmp_path):
    strain, stress = np.expm1(STRAINS), tension().mean_stress[:, 2] / np.exp(STRAINS)
    text = "strain (mm/mm),stress (MPa)\n" + rows(strain + stress / 1e5, stress)
    curve = {"file": write(tmp_path, "soft.csv", text), "strain_rate": RATE}
    study = Study(crystal=CRYSTAL, curve=curve | {"modulus": stress[1] / strain[1]})
    assert study.cell.shape == (17, 17, 17)
    assert study.experiments[0].curve.strain == pytest.approx(STRAINS[1:], abs=5e-6)
    assert study.replace(noise=NOISE).cell.microstructure is study.cell.microstructure


def test_experiments_share_the_cell_of_the_first_tables(tmp_path):
    stated = sections(tmp_path)
    tests = [{"name": "a", "curve": stated["curve"] | {"axis": "z"}}]
    tests += [{"name": "b", **without(stated, "crystal")}]
    fit = assert_explained(Study(crystal=CRYSTAL, experiment=tests))
    assert fit.groupby("experiment").size().tolist() == [10, 10 + 4 * 24 * 6]

    study = Study(**stated)
    other = study.replace(curve=None, grains=None, loading={"axis": "x", "time": [1], "s11": [9]})
    assert other.cell.microstructure is study.cell.microstructure
    with pytest.raises(InputError, match=r"curve\.axis: missing"):
        study.replace(grains=None)


@pytest.mark.parametrize(
    ("places", "keys", "others", "message"),
    [
        ([{}], {}, {}, r"steps\[1\]: expected the time, strain or stress"),
        ([{"strain": 0.015}], {}, {}, "never reaches the strain 0.015.*curve.max_strain"),
        ([{"time": 30}, {"time": 10}], {}, {}, r"steps\[2\].*expected them in order"),
        ([{"time": 30}, {"time": 30}], {}, {}, "falls on the step above"),
        ([{"time": 30, "unload_to": 900}], {}, {}, "unload_to: expected a stress from 0"),
        ([{"stress": 90}], {}, {"curve": None}, "expected stress_rate, or a time"),
        ([{"stress": 0}], {"stress_rate": 1}, {"curve": None}, "starts from 0 .* and changes"),
        ([{"time": 0}], {"stress_rate": 1}, {}, "expected no rate here"),
        ([{"stress": 9, "time": 1}], {"stress_rate": 1}, {"curve": None}, "but not both"),
        ([{"time": 5, "unload_to": 9}], {}, {"loading": {"time": [9], "e33": [0.01]}}, "cannot go"),
        ([{"time": 0}], {"frame": ["x", "z", "y"]}, {}, "frame: expected right-handed"),
        ([{"time": 0}], {"fit": ["e11", "s11"]}, {}, "either strains or stresses"),
        ([{"time": 0}], {"symmetry": "hexagonal"}, {}, "symmetry: expected cubic"),
        ([{"time": 0}], {"box": BOX / 1e3}, {}, "box: it holds no grain"),
        ([{"time": 0}], {"min_completeness": 0.99}, {}, "no grain is left"),
        ([{"time": 0}], {"max_chi": 1}, {}, "did you mean 'max_chi2'"),
        ([{"time": 0}], {}, {"microstructure": SPECIMEN.cell}, "shape and tessellation build"),
        ([{"time": 0}], {}, {"loading": {"time": [9], "e11": [0.1]}}, "x by loading.axis, z by"),
    ],
)
def test_what_cannot_be_settled_is_refused(tmp_path, places, keys, others, message):
    with pytest.raises(InputError, match=message):
        Study(**with_steps(sections(tmp_path), *places, **keys) | others)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alone", [False, True])
def test_no_value_of_any_key_gives_a_traceback(tmp_path, alone):
    stated = with_steps(sections(tmp_path), {"stress": 0}, {"stress": 150, "unload_to": 100})
    stated = with_steps(without(stated, "curve"), {"stress": 9}, stress_rate=1) if alone else stated
    junk = [np.nan, -1, 0, 5e-324, 10**30, True, "", "\0", [], [1e-300], [2**62] * 3, {}]
    junk += [[[-1e9] * 3, [1e9] * 3], [[0] * 3, [5e-324] * 3]]
    changed = [with_steps(stated, {"stress": 9, k: v}) for k in Step.model_fields for v in junk]
    for name, section in [("grains", GrainsSection), ("curve", CurveSection)][: 2 - alone]:
        changed += [
            stated | {name: stated[name] | {k: v}} for k in section.model_fields for v in junk
        ]
    refused = 0
    for each in changed:
        try:
            assert np.isfinite(Study(**each).measurements.value).all()
        except InputError:
            refused += 1
    assert refused > 0.8 * len(changed)


def test_the_load_axis_is_never_assumed(tmp_path):
    stated = sections(tmp_path)
    with pytest.raises(InputError, match=r"grains\.load_axis: missing"):
        Study(**stated | {"grains": without(stated["grains"], "load_axis")})


def test_a_plain_study_loads_none_of_this():
    code = "import sys, cpcal_helpers as c; c.Study.load(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, REFERENCE / "voce.toml"]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert Study.__module__ in loaded.split()
    assert {CurveSection.__module__, GrainsSection.__module__}.isdisjoint(loaded.split())
