"""Thousands of grains: stable ids, duplicates, stray centroids, and their mean stress."""

import json
from dataclasses import replace

import numpy as np
import pytest
from synthetic_experiment import CRYSTAL
from tracked_series import EDGE, Series

from cpcal_helpers import InputError, Study
from cpcal_helpers.study.observations import instrument_data
from cpcal_helpers.study.preflight import check


def notes(study):
    return "\n".join(instrument_data.notes(study))


def fractions_found(series, study):
    """Of the cell's grains in the last table: those that are found, and those found wrongly."""
    found, expected = series.grains_found(study)[-1]
    cell = len(study.cell.grain_voxels)
    return len(found) / cell, (found != expected).sum() / cell


def test_stable_ids_keep_the_grains_that_turn_and_their_twins_apart(tmp_path):
    series = Series(duplicates=100)
    stated = series.sections(tmp_path, turn=1.6)
    study = Study(**stated)
    (in_cell, _), _, (found, expected) = series.grains_found(study)
    assert (found == expected).all()
    # Only twins on one parent can be lost: now and then two come as close as duplicates.
    assert set(in_cell) - set(found) <= set(range(333, 999)) and len(found) > 0.99 * 2000
    assert f"{len(found)} are matched by id" in notes(study)

    study = Study(**stated | {"grains": stated["grains"] | {"match_ids": False}})
    assert fractions_found(series, study)[0] < 0.7
    assert "by id" not in notes(study)


def test_ids_that_change_are_not_used_and_cannot_be_forced(tmp_path):
    series = Series(500)
    stated = series.sections(tmp_path, form="midas", turn=0.1)
    study = Study(**stated)
    found, wrong = fractions_found(series, study)
    assert found > 0.95 and wrong == 0
    assert notes(study).count("Ids are not used") == 2 and "by id" not in notes(study)
    with pytest.raises(InputError, match=r"1\.txt: only \d+ of the .* expected stable ids"):
        _ = Study(**stated | {"grains": stated["grains"] | {"match_ids": True}}).scans
    with pytest.raises(InputError, match=r"it has no ids; remove grains\.match_ids"):
        _ = Study(**series.sections(tmp_path, form="extract", match_ids=True)).scans


def test_forced_ids_follow_grains_that_nothing_else_would(tmp_path):
    series = Series(300)
    stated = series.sections(tmp_path, turn=2, max_misorientation=0.1)
    with pytest.raises(InputError, match=r"too few to rule out chance.*match_ids"):
        _ = Study(**stated).scans
    study = Study(**stated | {"grains": stated["grains"] | {"match_ids": True}})
    assert fractions_found(series, study) == (1, 0)


@pytest.mark.parametrize("match_ids", [None, True])
@pytest.mark.parametrize("own_ids", [False, True])
def test_a_grain_map_need_not_share_the_tables_ids(tmp_path, own_ids, match_ids):
    series = Series(500)
    stated = series.sections(tmp_path, turn=1.6)
    cell = Study(**stated).cell.microstructure
    cell = replace(cell, grain=500 - cell.grain) if own_ids else cell
    study = Study(
        **stated | {"grains": stated["grains"] | {"match_ids": match_ids}}, microstructure=cell
    )
    first, *_, last = study.scans[""]
    ids = cell.grain_ids[last.place]
    assert len(ids) >= len(first.place) > 0.98 * len(cell.grain_ids)
    assert ((500 - ids if own_ids else ids) == last.line - 2).all()
    assert ("by id" in " ".join(first.notes)) != own_ids


@pytest.mark.parametrize("form", ["hexrd", "midas"])
def test_a_duplicate_counts_once(tmp_path, form):
    series = Series(500, duplicates=40, twins=False)
    study = Study(**series.sections(tmp_path, form=form, fit=["e33"]))
    assert notes(study).count("Left out 40 of 540 grains as duplicates") == 3
    for found, expected in series.grains_found(study):
        assert len(set(found)) == len(found) == len(study.cell.grain_voxels)
        assert (found == expected).all()
    assert len(study.measurements) == 3 * len(study.cell.grain_voxels)


def test_strays_are_counted_and_do_not_set_the_box(tmp_path):
    study = Study(**Series(strays=12).sections(tmp_path, [0, 100]))
    cell = study.cell.microstructure
    assert np.multiply(cell.shape, cell.spacing) == pytest.approx([1.04 * EDGE] * 3, rel=0.02)
    assert "Left out 12 of 2000 grains whose centroids stray" in notes(study)


def loaded(*stress, offset=0):
    return lambda load: load * np.array(stress) + offset * (np.arange(6) < 3)


@pytest.mark.parametrize(
    ("stress", "keys", "expected"),
    [
        (loaded(0, 0, 1, 0, 0, 0), {}, []),
        (loaded(0.03, -0.03, 1.05, 0, 0, 0.03), {}, []),
        (loaded(0, 0, 1.14, 0, 0, 0), {"deviatoric": True}, ["axial stress s33 is 11"]),
        (loaded(0, 0.165, 1, 0, 0, 0), {}, ["lateral stress s22 is 1"]),
        (loaded(0.165, 0.165, 1.14, 0, 0, 0), {"relative": True}, ["axial", "lateral"]),
        (loaded(0.165, 0.165, 1.14, 0, 0, 0), {"deviatoric": True}, []),
        (loaded(0, 0, 1, 0, 0.15, 0), {}, ["shear stress s13 is 1"]),
        (loaded(0, 0, 1, 0, 0, 0, offset=150), {}, ["stress-free cell"]),
        (loaded(0, 0, 1, 0, 0, 0, offset=150), {"relative": True}, []),
    ],
)
def test_a_mean_stress_that_the_load_does_not_explain(tmp_path, stress, keys, expected):
    study = Study(**Series().sections(tmp_path, stress=stress, **keys))
    doubts = list(instrument_data.doubts(study))
    assert len(doubts) == len(expected)
    assert all(words in doubt for words, doubt in zip(expected, doubts, strict=True))


def test_only_wide_priors_of_the_stiffness_excuse_it(tmp_path):
    stated = Series().sections(tmp_path, stress=loaded(0, 0, 1.14, 0, 0, 0))
    for half, count in ((5e3, 1), (4e4, 0)):
        crystal = CRYSTAL | {"C44": {"uniform": [126e3 - half, 126e3 + half]}}
        assert len([*instrument_data.doubts(Study(**stated | {"crystal": crystal}))]) == count


def test_check_records_it(tmp_path):
    stress = loaded(0.165, 0.165, 1.14, 0, 0, 0)
    stated = Series().sections(tmp_path, stress=stress, shape=[14] * 3, fit=[])
    check(Study(**stated | {"crystal": CRYSTAL | {"g0": 600.0}}), tmp_path / "out")
    warnings = json.loads((tmp_path / "out" / "check.json").read_text())["warnings"]
    assert [text.split()[3] for text in warnings if "grains' mean" in text] == ["axial", "lateral"]
