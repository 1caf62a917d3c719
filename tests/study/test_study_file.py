"""Study files as people write them, good and bad."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from studies import REFERENCE

from cpcal_helpers import InputError, Study
from cpcal_helpers.cli import main

GRAINS = "".join(
    f"{40 * x} {30 * x} 10 {x} {y} {z} {x} 1\n" for z in (1, 2) for y in (1, 2) for x in (1, 2, 3)
)
DATA = "time,strain,grain,s11\n1,0.004,mean,700\n1,0.004,2,650\n2,0.008,mean,900\n"
STUDY = """\
[microstructure]
file = "grains.txt"

[crystal]
lattice = "fcc"
C11 = 242200.0
C12 = 138900.0
C44 = 104200.0
reference_rate = 0.004
hardening = "recovery"
m = 10
g0 = { uniform = [300, 700] }
H = 10000.0
ratio = 0.8

[buffer]
voxels = [0, 1, 1]
E = 140900.0
mu = 104200.0
yield_stress = 300.0

[loading]
axis = "x"
time = [1, 2]
strain = [0.004, 0.008]

[solver]
integration = "euler"

[data]
file = "data.csv"

[noise]
sigma = 5
"""


@pytest.fixture
def study(tmp_path):
    for name, text in {"grains.txt": GRAINS, "data.csv": DATA, "study.toml": STUDY}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def failure(capsys, study, *arguments, status=2):
    """The message of a `cpcal simulate` that must fail and leave an earlier result alone."""
    out = study.with_name("out.csv")
    out.write_text("earlier")
    before = set(study.parent.iterdir())
    assert main(["simulate", str(study), "--out", str(out), *arguments]) == status
    assert out.read_text() == "earlier"
    assert set(study.parent.iterdir()) == before
    return capsys.readouterr().err


FILE, PRIOR, STRAIN = 'file = "grains.txt"', "uniform = [300, 700]", "strain = [0.004, 0.008]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ratio =", "ration =", "crystal: unknown key 'ration'; did you mean 'ratio'"),
        ("C11 =", "c11 =", "crystal: unknown key 'c11'; did you mean 'C11'"),
        ("[solver]", "[solvr]", "unknown key 'solvr'; did you mean 'solver'"),
        ("lattice =", "latice =", r"crystal.lattice: missing \(not 'latice'\); expected one of"),
        ('"recovery"', '"vose"', "crystal.hardening: 'vose' is not known; did you mean 'voce'"),
        ('"euler"', '"implicit"', "solver.integration: .* expected one of: accurate, euler"),
        ("m = 10\n", "", "crystal.m: missing"),
        ("m = 10", "m = ", "expected a study in TOML: .*line 11"),
        ("m = 10", "m = 10\nm = 12", "expected a study in TOML: .*line 12"),
        ("m = 10", "m = 0.1", r"crystal.m: expected a stress exponent .*not its inverse"),
        ("m = 10", "m = nan", "crystal.m: expected .* got nan"),
        ("m = 10", 'm = "10"', "crystal.m: expected .* got '10'"),
        ("m = 10", "m = true", "crystal.m: expected .* got True"),
        ("m = 10", "m = 1" + "0" * 400, "crystal.m: expected a stress exponent"),
        ("m = 10", "m = [5, 25]", r"crystal.m: .* such as \{ uniform = \[5, 25\] \}"),
        ("m = 10", "m = 10\nHd = 20", "crystal: expected exactly one of ratio and Hd"),
        ("m = 10", "m = 10\ninteraction = [[1]]", "crystal.interaction: expected 12 rows of 12"),
        ("m = 10", "m = 10\nbackstress_D = 9", "crystal.backstress_C: missing"),
        ("m = 10", 'm = 10\nslip = ["basal"]', "crystal.slip: 'basal' is not known"),
        ("m = 10", "m = { 111 = 0 }", "crystal.m: for 111: expected a stress exponent"),
        ("m = 10", "m = 10\nphase = 2", "crystal: the microstructure has the phases 1; expected"),
        (PRIOR, "uniform = [300, 300]", "crystal.g0: the prior is empty; expected low < high"),
        (PRIOR, "uniform = [700, 300]", "crystal.g0: the prior is reversed"),
        (PRIOR, "uniform = []", r"crystal.g0: expected uniform = \[low, high\]"),
        (PRIOR, "unifrom = [300, 700]", "crystal.g0: .*did you mean 'uniform'"),
        (PRIOR, "log_uniform = [0, 700]", "crystal.g0: expected the bounds .* above 0"),
        (PRIOR, "normal = [400, 0]", "crystal.g0: expected a standard deviation above 0"),
        (PRIOR, "normal = [400, 5e7]", "crystal.g0: expected a standard deviation .* up to"),
        (PRIOR, "uniform = [3e8, 7e8]", r"crystal.g0: expected a stress in MPa.*not Pa"),
        ("C12 = 138900.0", "C12 = 250000", "crystal: the stiffness is unstable .* C11 > C12"),
        ("C12 = 138900.0", "C12 = { uniform = [1e5, 3e5] }", "unstable at .*C12 = 300000"),
        ("E = 140900.0", "E = 400000", "buffer: the stiffness is unstable .* E < 3 mu"),
        ("C11 = 242200.0", "C11 = 242.2", "crystal.C11: expected a modulus in MPa.*not GPa or Pa"),
        ("C11 = 242200.0", "C11 = 242.2e9", "crystal.C11: expected a modulus in MPa"),
        ("mu = 104200.0", "mu = 104.2", "buffer.mu: expected a modulus in MPa"),
        ("[0, 1, 1]", "[0, -1, 1]", r"buffer.voxels\[2\]: expected at least 0, got -1"),
        ("[0, 1, 1]", "[0, 1.5, 1]", r"buffer.voxels\[2\]: expected a whole number"),
        ("[0, 1, 1]", "2", "buffer.voxels: expected a list"),
        ("[0, 1, 1]", "[9000, 9000, 9000]", "a cell of 18003×.* of memory, but only"),
        (FILE, "shape = [4000, 4000, 4000]\ngrains = 9", "a grid of 4000×4000×4000 voxels"),
        (FILE, "shape = [4, 4, 4]", "microstructure: expected a file, or else shape and grains"),
        (FILE, FILE + "\nseed = 1", "microstructure: seed cannot go with a file"),
        (FILE, 'file = "absent.txt"', "absent.txt"),
        (FILE, "file = 3", "microstructure.file: expected a file name"),
        ("[1, 2]", "[2, 1]", "loading.time: expected rising times, but entry 2"),
        ("[1, 2]", "[-1, 2]", r"loading.time\[1\]: expected a time in s"),
        ("[1, 2]", "[1, 1.0000000000001]", "loading.time: expected .* at least 1e-12 s after"),
        ("[1, 2]", "[1, [2]]", r"loading.time\[2\]: expected a time in s"),
        ("[1, 2]", "[0, 2]", "loading: expected strain to be 0 at time 0"),
        ("[1, 2]", "[1, 2, 3]", "loading: strain has 2 entries and time has 3"),
        (STRAIN, "strain = [0.4, 0.8]", r"loading.strain\[2\]: expected a strain as a fraction"),
        (STRAIN, "strain = [0.2, 0.4]", r"expected a strain as a fraction .* or kinematics"),
        (STRAIN, STRAIN + "\ns11 = 0", "loading: strain and s11 control the same component"),
        ('axis = "x"\n', "", "loading: expected an axis"),
        (
            "[noise]",
            "[selection]\ncount = 9\n[noise]",
            "3 of 3 grains qualify; expected at least 9",
        ),
    ],
    ids=lambda text: text[:24],
)
def test_bad_study(study, capsys, old, new, message):
    edit(study, old, new)
    assert re.search(f"cpcal: {re.escape(str(study))}: .*{message}", failure(capsys, study))


def test_a_missing_voxel(study, capsys):
    edit(study.with_name("grains.txt"), "80 60 10 2 2 1 2 1\n", "")
    assert re.search(r"grains.txt.*\(?2,? 2,? 1", failure(capsys, study))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "g_0=400"], "no parameter 'g_0'; did you mean 'g0'"),
        (["--set", "m=nan"], "m: expected a stress exponent"),
        (["--set", "m"], "expected NAME=NUMBER"),
        (["--set", "C12=3e5"], "the stiffness is unstable"),
        (["--threads", "0"], "threads: expected a whole number"),
    ],
)
def test_bad_arguments(study, capsys, arguments, message):
    assert message in failure(capsys, study, *arguments)


def test_a_failed_solve_writes_nothing(study, capsys):
    edit(study, STRAIN, "stress = [100, 50000]")
    assert "unable to carry" in failure(capsys, study, "--set", "H=0", status=1)


@pytest.mark.parametrize("name", ["study.toml", "grains.txt", "data.csv"])
def test_an_input_is_never_overwritten(study, name):
    before = study.with_name(name).read_text()
    assert main(["simulate", str(study), "--out", str(study.with_name(name))]) == 2
    assert study.with_name(name).read_text() == before


def test_table_and_fields_cannot_share_a_file(study):
    out = str(study.with_name("out.csv"))
    assert main(["simulate", str(study), "--out", out, "--fields", out]) == 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.5,0.006,mean,800", "time 1.5 is not in the loading; expected one of its times"),
        ("2,0.008,4,800", "grain 4 is not in the microstructure; expected `mean` or one of its 3"),
        ("2,0.8,1,800", "strain 0.8; expected 0.008"),
        ("2,0.008,1,8e8", "a stress of 8e\\+08; expected MPa"),
        ("2,0.008,mean,901", "s11 of the mean at time 2 is given twice"),
    ],
)
def test_bad_data(study, row, message):
    study.with_name("data.csv").write_text(f"{DATA}{row}\n")
    with pytest.raises(InputError, match=f"data.csv, line 5: {message}"):
        _ = Study.load(study).measurements


def test_a_value_cannot_count_twice_through_a_rounded_time(study):
    study.with_name("data.csv").write_text(f"{DATA}2.0001,0.008,mean,900\n")
    with pytest.raises(InputError, match="line 5"):
        _ = Study.load(study).measurements


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_people_save_it(study, encoding):
    plain = Study.load(study)
    text = "# 5 µm voxels\n" + STUDY.replace('"fcc"', '"FCC"').replace('"x"', '" X"')
    study.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    saved = Study.load(study)
    assert (saved.parameters, saved.specs) == (plain.parameters, plain.specs)
    assert saved.measurements.value.tolist() == [700, 650, 900]


def test_parameter_names():
    study = Study.load(REFERENCE / "posterior.toml")
    assert list(study.priors) == ["m", "g0", "H", "ratio", "sigma"]
    assert len(study.measurements) == 429


def test_the_examples_of_the_manual_are_valid():
    """Each stands in for its sections of the first."""
    manual = (Path(__file__).parents[2] / "docs/study-file.md").read_text(encoding="utf-8")
    first, *others = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", manual, re.DOTALL))
    assert len(others) >= 3
    for example in others:
        whole = first | example
        if "experiment" in example:
            del whole["loading"]
        assert Study(**whole).experiments


JUNK = [
    *("nan", "-inf", "-1", "0", "1e308", "5e-324", "9" * 30, "9" * 400, "0x" + "f" * 5000),
    *("true", '""', '"x"', '"\\u0000"', '"."', f'"{"x" * 5000}"', "1979-05-27", "07:32:00"),
    *("[]", "[[]]", "[1, [2]]", '[1, "a", {}]', "[0, 0, 0]", "[1e308, 1e-308, 1]", "{}", "[{}]"),
    *(f"[{'9' * 400}, 1, 1]", f"[{2**62}, {2**62}, 1]", "[" * 200 + "]" * 200, "[" * 5000),
    *("{ a = { b = [1] } }", "{ uniform = 3 }", "{ uniform = [nan, 1] }", "{ 111 = { 111 = 1 } }"),
    *(
        "{ normal = [1e308, 1e308] }",
        "{ uniform = [1, 2], normal = [1, 2] }",
        "{ stop = [9, 9, 9] }",
    ),
]
MORE_KEYS = {
    "[microstructure]": "spacing crop coarsen angle_unit material_file hexagonal_x cell_data",
    "[crystal]": "slip name phase interaction latent coplanar backstress_C",
    "[loading]": "stress e22 s12",
    "[solver]": "tolerance nyquist",
    "": "experiment selection calibration path self",
}


def loads_or_explains(study, text):
    study.write_text(text)
    try:
        loaded = Study.load(study)
        assert np.isfinite([*loaded.values({}).values(), *loaded.measurements.value]).all()
    except InputError as error:
        assert str(error).startswith(f"{study}"), text
        return False
    return True


def test_every_key_with_junk_for_its_value(study):
    generated = STUDY.replace(FILE, "shape = [2, 2, 2]\ngrains = 2\nspread = 0\nseed = 0")
    slots = [STUDY.replace(line, line.split()[0] + " = @") for line in re.findall(".* = .*", STUDY)]
    slots += [re.sub(f"{k} = .*", f"{k} = @", generated) for k in ("shape", "grains", "seed")]
    for section, keys in MORE_KEYS.items():
        slots += [STUDY.replace(section, f"{section}\n{key} = @\n", 1) for key in keys.split()]
    rng = np.random.default_rng(0)
    valid = [
        loads_or_explains(study, slot.replace("@", JUNK[n]))
        for slot in slots
        for n in rng.permutation(len(JUNK))[:10]
    ]
    assert 0 < np.mean(valid) < 0.2


def test_truncated_and_mutated_files(study):
    rng, lines = np.random.default_rng(0), STUDY.splitlines(keepends=True)
    texts = [STUDY[:n] for n in range(0, len(STUDY), 3)]
    texts += ["".join(lines[:n] + lines[n + 1 :]) for n in range(len(lines))]
    for n in rng.integers(len(STUDY), size=200):
        texts.append(STUDY[:n] + rng.choice(list('[]{}"=.,-09e#\n ')) + STUDY[n + 1 :])
    assert 0 < np.mean([loads_or_explains(study, text) for text in texts]) < 0.5
