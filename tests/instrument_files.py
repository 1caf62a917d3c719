"""Synthetic truths, written out as testing machines and diffraction programs write them."""

import numpy as np
from hypothesis import strategies as st
from openpyxl import Workbook
from scipy.linalg import expm

WIDTH, THICKNESS, GAUGE = 6.0, 2.0, 25.0
TIME = np.linspace(0, 29, 30)
STRAIN = 7e-4 * TIME
STRESS = 300 * np.tanh(2e5 * STRAIN / 300) + 2000 * STRAIN
FORCE, TRAVEL = STRESS * WIDTH * THICKNESS, STRAIN * GAUGE
CROSSHEAD = TRAVEL + FORCE / 2e4


def rows(*columns, separator=",", form="{:.7f}", mark="."):
    lines = (
        separator.join(form.format(value).replace(".", mark) for value in row)
        for row in np.column_stack(columns)
    )
    return "".join(f"{line}\n" for line in lines)


def _mts_sections():
    head = "\nData Acquisition\t\tTime:\t4.5\tSec\t1/2/2020 10:00:00 AM\n"
    head += "Time\tAxial Displacement\tAxial Force\tAxial Strain\nSec\tin\tlbf\tin/in\n"
    data = np.column_stack([TIME, CROSSHEAD / 25.4, FORCE / 4.448221615, STRAIN])
    return "".join(
        head + rows(part, separator="\t") for part in (data[:14], data[14:28], data[28:])
    )


CURVES = {
    "plain.csv": "time (s),strain (mm/mm),stress (MPa)\n" + rows(TIME, STRAIN, STRESS),
    "true.csv": "True_stress_GPa,True strain [%],Time in min\n"
    + rows(STRESS * (1 + STRAIN) / 1e3, 100 * np.log1p(STRAIN), TIME / 60, form="{:.9e}"),
    "spaces.dat": "# Time (s)  Axial strain (%)  Axial stress (ksi)\n"
    + rows(TIME, 100 * STRAIN, STRESS / 6.894757293, separator="   "),
    "bluehill.csv": 'Specimen properties : Width,"6.00000",mm\n'
    'Specimen properties : Thickness,(mm),"2.00000"\n'
    'Specimen properties : Final width,"4.00000",mm\n\n'
    "Time,Extension,Load,Tensile strain (Extension),Tensile strain (Strain 1)\n"
    "(s),(mm),(kN),(%),(%)\n"
    + rows(TIME, CROSSHEAD, FORCE / 1e3, 2 * CROSSHEAD, 100 * STRAIN, form='"{:.7f}"'),
    "bluehill_results.csv": "Results Table 1\n\n,Maximum Force,Width,Thickness\n,(N),(mm),(mm)\n"
    '1,"4087.2","6.00","2.00"\n\n,Time,Displacement,Force,Strain 1\n,(s),(mm),(N),(%)\n'
    + "".join(f",{line}\n" for line in rows(TIME, CROSSHEAD, FORCE, 100 * STRAIN).splitlines()),
    "bluehill_polish.csv": 'Właściwości próbki : Szerokość;"6,00000";mm\n'
    'Właściwości próbki : Grubość;"2,00000";mm\n\n'
    "Godzina;Przemieszczenie;Obciążenie;Odkształcenie 1\n(s);(mm);(N);(mm/mm)\n"
    + rows(TIME, CROSSHEAD, FORCE, STRAIN, separator=";", form='"{:.7f}"', mark=","),
    "zwick.TRA": '"Probendicke a0";2;"mm"\n"Probenbreite b0";6;"mm"\n'
    '"Messlänge Standardweg";25;"mm"\n'
    '"Prüfzeit";"Traversenweg absolut";"Standardweg";"Standardkraft"\n"s";"mm";"mm";"N"\n'
    + rows(TIME, 900 + CROSSHEAD, TRAVEL, FORCE, separator=";", mark=","),
    "french.txt": "Section initiale : 0,12 cm²\nLongueur de base = 25,0 mm\n"
    "Temps (s)\tAllongement (µm)\tForce (daN)\n"
    + rows(TIME, 1e3 * TRAVEL, FORCE / 10, separator="\t", mark=",")
    + "Fin de l'essai\n",
    "spanish.csv": "Diámetro;3,908820;mm\nTiempo (s);Deformación (%);Carga (kgf)\n"
    + rows(TIME, 100 * STRAIN, FORCE / 9.80665, separator=";", mark=","),
    "mts793.dat": "MTS793|MPT|ENU|1|2|.|/|:|1|0|0|A\n\nOperator Information\nArea\t12\tmm^2\n"
    + _mts_sections(),
    "testsuite.csv": '"Width: 6 mm, Thickness: 2 mm"\n"Gage length: 25 mm"\n\n'
    '"Crosshead ","Load ","Time ","Extensometer "\n"mm","N","sec","mm"\n'
    + rows(CROSSHEAD, FORCE, TIME, TRAVEL),
}


def write(folder, name, text, encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path


def write_workbook(path, sheets):
    book = Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(list(line))
    book.save(path)
    return path


def _turn(axis, degrees):
    """A right-handed turn about x, y or z, from its definition."""
    c, s, i, j = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), axis - 2, axis - 1
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = c, -s, s, c
    return matrix


# Each grain is turned about one axis, so that its rotation vector is known without a library.
_TURNS = [(2, 20.0), (0, -35.0), (1, 50.0), (2, -10.0), (0, 75.0), (1, 5.0), (2, 100.0)]
ROTATIONS = np.array([_turn(*turn) for turn in _TURNS])
CENTROIDS = np.outer(np.arange(1, 8), [10.5, -20.25, 30.125])
ELASTIC = np.outer(np.linspace(1, 2, 7), [-300, -400, 1000, 50, -120, 210]) * 1e-6
_TENSORS = ELASTIC[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]
CUBIC = 3.6 * np.eye(3)
HEXAGONAL = np.array([[2.95, 0, 0], [-2.95 / 2, 2.95 * 3**0.5 / 2, 0], [0, 0, 4.68]]).T


def _strained(cell):
    return np.array([expm(e) @ r @ cell for e, r in zip(_TENSORS, ROTATIONS, strict=True)])


def hexrd_text(last_chi2=1e-3):
    pairs = ["[0,0]", "[1,1]", "[2,2]", "[1,2]", "[0,2]", "[0,1]"]
    names = ["# grain ID", "completeness", "chi^2"]
    names += [f"{name}[{axis}]" for name in ("exp_map_c", "t_vec_c") for axis in range(3)]
    names += [f"inv(V_s){pair}" + "*sqrt(2)" * (i > 2) for i, pair in enumerate(pairs)]
    names += [f"ln(V_s){pair}" for pair in pairs]
    vectors = [np.radians(angle) * np.eye(3)[axis] for axis, angle in _TURNS]
    chi2 = [*np.linspace(7e-3, 2e-3, 6), last_chi2]
    # The stretch disagrees with ln V, as after a user subtracted a reference state.
    values = [np.linspace(0.7, 1, 7), chi2, vectors, CENTROIDS / 1e3]
    values += [np.tile([1, 1, 1, 0, 0, 0], (7, 1)), ELASTIC]
    lines = rows(*values, separator="  ", form="{:.12e}").splitlines()
    return "  ".join(names) + "\n" + "".join(f"{i}  {line}\n" for i, line in enumerate(lines))


def midas_text(cell=CUBIC, *, extract=False):
    """O is U of the product U B, where B has a* along x and b* in the xy plane."""
    vectors = _strained(cell)
    u, b = np.linalg.qr(np.linalg.inv(vectors).transpose(0, 2, 1))
    u = u * np.sign(np.diagonal(b, axis1=1, axis2=2))[:, None, :]
    lengths = np.linalg.norm(vectors, axis=1)
    unit = vectors / lengths[:, None]
    angles = np.degrees(np.arccos((unit[..., [1, 0, 0]] * unit[..., [2, 2, 1]]).sum(axis=1)))
    pairs = [i + j for i in "123" for j in "123"]
    names = [*(f"O{p}" for p in pairs), *"XYZ", "GrainRadius", *(f"eKen{p}" for p in pairs)]
    values = [u.reshape(-1, 9), CENTROIDS, np.full(7, 40.0), 1e6 * _TENSORS.reshape(-1, 9)]
    if extract:
        return ",".join(names) + "\n" + rows(*values, form="{:.6f}")
    names += ["a", "b", "c", "alpha", "beta", "gamma", "Confidence", "PhaseNr"]
    values += [lengths, angles, np.linspace(0.7, 1, 7), [1, 1, 1, 1, 1, 2, 2]]
    lines = rows(*values, separator="\t", form="{:.6f}").splitlines()
    head = "%NumGrains 7\n%PhaseInfo\n%GrainID\t" + "\t".join(names) + "\n"
    return head + "".join(f"{i}\t{line}\t\n" for i, line in enumerate(lines))


def imaged11_text(cell=CUBIC, *, bare=False):
    text = ""
    for index, vectors in enumerate(_strained(cell)):
        if not bare:
            text += f"#translation: {rows(CENTROIDS[[index]], separator=' ')}"
            text += f"#name {index}:peaks.flt\n#npks {100 + index}\n#UBI:\n"
        text += rows(vectors.T, separator=" ", form="{:.9f}") + "\n"
    return text


GRAINS = {
    "grains.out": hexrd_text(),
    "Grains.csv": midas_text(),
    "extract.csv": midas_text(extract=True),
    "grains.map": imaged11_text(),
    "grains.ubi": imaged11_text(bare=True),
}

_JUNK = [b"", b",", b";", b"\t", b" ", b"\n", b'"', b"-", b".", b"#", b"%", b"(", b"0", b"x"]
_JUNK += [b"nan", b"inf", b"e308", b"e-320", b"9" * 30, b"\x00", b"\xff", "²".encode()]


@st.composite
def damaged(draw, data):
    """Bytes with a few stretches replaced, and perhaps the end cut off."""
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(data)))
        end = start + draw(st.sampled_from([0, 1, 1, 3, 10, 60]))
        data = data[:start] + draw(st.sampled_from(_JUNK)) + data[end:]
    return data[: draw(st.integers(0, len(data)))] if draw(st.booleans()) else data
