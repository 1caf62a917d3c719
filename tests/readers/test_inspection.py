import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instrument_files import (
    CURVES,
    ELASTIC,
    GRAINS,
    STRAIN,
    STRESS,
    damaged,
    hexrd_text,
    write,
    write_workbook,
)
from real_files import real_file

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements.curve_preparation import prepare_curve
from cpcal_helpers.laboratory.readers.curve import read_curve
from cpcal_helpers.laboratory.readers.grain_table import read_grain_table
from cpcal_helpers.laboratory.readers.grains import GrainOptions
from cpcal_helpers.laboratory.readers.inspection import describe, inspect_file

DATA = "time,strain,grain,s11,s12\n" + "".join(f"0.5,0.001,{i},61{i}.25,\n" for i in range(9))


def inspect(path):
    facts = inspect_file(path)
    assert describe(facts)
    return json.loads(json.dumps(facts, allow_nan=False))


def test_each_kind(tmp_path):
    facts = inspect(Path(__file__).parents[1] / "reference/cell-9x12x10.txt")
    assert (facts["kind"], facts["shape"]) == ("microstructure", [9, 12, 10])
    assert inspect(write(tmp_path, "f", DATA))["values"] == 9
    for text in CURVES.values():
        facts = inspect(write(tmp_path, "f", text))
        assert (facts["kind"], facts["points"]) == ("curve", 30)
        assert facts["peak_stress"] == pytest.approx(STRESS.max())
    for name, text in GRAINS.items():
        facts = inspect(write(tmp_path, "f", text))
        assert (facts["kind"], facts["grains"]) == ("grains", 7)
        is_imaged11 = name.endswith(("map", "ubi"))
        assert facts["mean_strain"] == (None if is_imaged11 else pytest.approx(ELASTIC.mean(0)))


def test_the_mean_strain_leaves_out_failed_fits(tmp_path):
    text = hexrd_text(last_chi2=np.inf)
    facts = inspect(write(tmp_path, "f", text))
    assert (facts["grains"], facts["fitted"]) == (7, 6)
    assert facts["mean_strain"] == pytest.approx(ELASTIC[:6].mean(axis=0))


@pytest.mark.parametrize(
    ("name", "points", "peak"),
    [
        ("zwick_invar.TRA", 5336, pytest.approx(7407 / 7.335, abs=0.1)),
        ("s355_semicolon_decimal_comma.csv", 1488, None),
        ("sandia_304L_R1S1.dat", 349, None),
        ("sandia_al6061T6_RD01.csv", 300, None),
    ],
)
def test_real_curves(name, points, peak):
    facts = inspect(real_file(f"curves/{name}"))
    assert (facts["points"], facts["peak_stress"]) == (points, peak)
    assert bool(facts["open"]) == (peak is None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*CURVES, *GRAINS, "data.csv", "book.xlsx"])
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_damaged_file_gives_sound_values_or_a_clear_error(folder, name, data):
    path = folder / name
    if name != "book.xlsx":
        write(folder, name, {**CURVES, **GRAINS, "data.csv": DATA}[name])
    elif not path.exists():
        write_workbook(path, {"s": [["Strain", "Stress (MPa)"], *zip(STRAIN, STRESS, strict=True)]})
    broken = folder / f"broken-{name}"
    broken.write_bytes(data.draw(damaged(path.read_bytes())))
    try:
        inspect(broken)
    except InputError as error:
        assert broken.name in str(error)
    with suppress(InputError):
        if name in GRAINS:
            options = GrainOptions(cell=None if name == "grains.out" else (3.6,))
            rotations = read_grain_table(broken, options=options).crystal_to_sample
            np.testing.assert_allclose(np.linalg.det(rotations), 1)
        else:
            points = prepare_curve(read_curve(broken))
            assert (np.diff(points.time, prepend=0) > 0).all()
            assert np.isfinite(points.strain + points.stress).all()
            assert points.is_corner[-1]
