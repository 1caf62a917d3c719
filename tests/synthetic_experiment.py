"""One known specimen, tested in the solver and written out as the instruments would write it.

    python tests/synthetic_experiment.py data/experiment

writes the bundled experiment's files again.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
from instrument_files import rows
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from cpcal_helpers import Study, simulate
from cpcal_helpers.crystal.geometry.tessellation import from_grain_table

ELASTIC = {"C11": 204600.0, "C12": 137700.0, "C44": 126200.0}
TRUTH = {"g0": 120.0, "H": 1500.0}
CRYSTAL = {"lattice": "fcc", **ELASTIC, "reference_rate": 1e-3, "m": 20.0, "hardening": "recovery"}
CRYSTAL |= {"ratio": 0.5, **TRUTH}
LATTICE_PARAMETER = 3.6
BOX = np.array([[-200.0, -150.0, -250.0], [200.0, 150.0, 250.0]])
WIDTH, THICKNESS, GAUGE = 1.2, 1.0, 8.0
RATE = 1e-4
SQUARE = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
# The sample's z is the y of hexrd's frame, and its y is hexrd's −z.
TO_HEXRD = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
KEYS = {
    "hexrd": {"load_axis": "y", "frame": ["x", "-z", "y"]},
    "midas": {"load_axis": "z"},
    "extract": {"load_axis": "z"},
    "imaged11": {"load_axis": "z", "cell": [LATTICE_PARAMETER]},
}


class Specimen:
    """Voronoi grains in BOX, loaded along z. Arrays run over the grains, whose ids count from 1."""

    def __init__(self, layers=(3, 2, 4), shape=(8, 6, 10)):
        rng = np.random.default_rng(0)
        sites = np.indices(layers).reshape(3, -1).T
        sites = (sites + rng.uniform(0.2, 0.8, sites.shape)) / layers
        self.centroids = (BOX[0] + sites * (BOX[1] - BOX[0])).round(1)
        self.rotations = Rotation.from_quat(rng.normal(size=(len(sites), 4))).as_matrix()
        self.cell = from_grain_table(self.centroids, self.rotations, box=BOX, shape=shape)
        volumes = np.bincount(self.cell.grain.ravel())[1:] * np.prod(self.cell.spacing)
        self.radii = np.cbrt(volumes * 3 / (4 * np.pi))
        self.cell_keys = {"box": BOX.tolist(), "shape": list(shape), "tessellation": "voronoi"}

    def test(self, time, strain, **changes):
        loading = {"axis": "z", "time": time, "strain": strain}
        crystal, solver = CRYSTAL | changes, {"tolerance": 2e-5}
        return simulate(
            Study(microstructure=self.cell, crystal=crystal, loading=loading, solver=solver)
        )

    def elastic_strain(self, stress, *, C11, C12, C44):
        """(..., grains, 6): Hooke's law, written out in each crystal's own axes."""
        turn = self.rotations
        own = turn.mT @ stress[..., SQUARE] @ turn
        trace = np.trace(own, axis1=-2, axis2=-1)[..., None, None]
        normal = (own - C12 / (C11 + 2 * C12) * trace) / (C11 - C12)
        return components(turn @ np.where(np.eye(3), normal, own / (2 * C44)) @ turn.mT)

    def write_table(self, path, form, strain, *, order=slice(None), turn=None, shift=0.0):
        """The grains in some `order`, each after a `turn` of its crystal's axes."""
        rotations = self.rotations if turn is None else self.rotations @ turn
        grains = (rotations, self.centroids + shift, self.radii, strain[:, SQUARE])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_WRITERS[form](*(each[order] for each in grains)), encoding="utf-8")
        return path


def components(matrices):
    return matrices[..., [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]


def _numbered(text, separator, first):
    lines = enumerate(text.splitlines(), start=first)
    return "".join(f"{number}{separator}{line}\n" for number, line in lines)


def _hexrd(rotations, centroids, radii, strains):
    count, strains = len(radii), TO_HEXRD @ strains @ TO_HEXRD.T
    vectors = Rotation.from_matrix(TO_HEXRD @ rotations).as_rotvec()
    inverse = components(np.array([expm(-e) for e in strains])) * np.repeat([1, 2**0.5], 3)
    columns = [np.ones(count), np.full(count, 1e-3), vectors, centroids @ TO_HEXRD.T / 1e3]
    text = rows(*columns, inverse, components(strains), separator="  ", form="{:.12e}")
    return "# grain ID  completeness  chi^2\n" + _numbered(text, "  ", first=0)


def _midas(rotations, centroids, radii, strains, *, extract=False):
    pairs = [i + j for i in "123" for j in "123"]
    names = [*(f"O{p}" for p in pairs), *"XYZ", "GrainRadius", *(f"eKen{p}" for p in pairs)]
    columns = [rotations.reshape(-1, 9), centroids, radii, 1e6 * strains.reshape(-1, 9)]
    if extract:
        return ",".join(names) + "\n" + rows(*columns, form="{:.6f}")
    head = f"%SYNTHETIC: simulated by cpcal, not measured\n%NumGrains {len(radii)}\n"
    head += "%\tSpaceGroup:225\n%GrainID\t" + "\t".join([*names, "Confidence"]) + "\n"
    text = rows(*columns, np.full(len(radii), 0.95), separator="\t", form="{:.6f}")
    return head + _numbered(text, "\t", first=1)


def _imaged11(rotations, centroids, radii, strains):
    return "".join(
        f"#translation: {rows(centroid[None], separator=' ')}#npks 100\n#UBI:\n"
        + rows((LATTICE_PARAMETER * expm(strain) @ rotation).T, separator=" ", form="{:.10f}")
        for rotation, centroid, strain in zip(rotations, centroids, strains, strict=True)
    )


_WRITERS = {
    "hexrd": _hexrd,
    "midas": _midas,
    "extract": lambda *grains: _midas(*grains, extract=True),
    "imaged11": _imaged11,
}


def write_curve(path, form, time, true_strain, true_stress):
    """Return the keys of [curve] that the file needs."""
    strain = np.expm1(true_strain)
    force = true_stress / (1 + strain) * WIDTH * THICKNESS
    text = {
        "instron": "Specimen label,SYNTHETIC: simulated by cpcal and not measured\n"
        f'Specimen properties : Width,"{WIDTH:.5f}",mm\n'
        f'Specimen properties : Thickness,"{THICKNESS:.5f}",mm\n\n'
        "Time,Load,Tensile strain (Strain 1)\n(s),(kN),(%)\n"
        + rows(time, force / 1e3, 100 * strain, form='"{:.7f}"'),
        "zwick": f'"Probendicke a0";1;"mm"\n"Probenbreite b0";1,2;"mm"\n'
        f'"Messlänge";{GAUGE:g};"mm"\n"Prüfzeit";"Längenänderung";"Standardkraft"\n"s";"mm";"N"\n'
        + rows(time, strain * GAUGE, force, separator=";", mark=",", form="{:.9f}"),
        "mts": "MTS793|MPT|ENU|1|2|.|/|:|1|0|0|A\n\nTime\tAxial Force\tAxial Strain\n"
        "Sec\tlbf\tin/in\n"
        + rows(time, force / 4.448221615, strain, separator="\t", form="{:.9f}"),
        "plain": "time (s),strain (mm/mm),stress (MPa)\n"
        + rows(time, true_strain, true_stress, form="{:.9f}"),
    }[form]
    path.write_text(text, encoding="latin-1")
    keys = {"mts": {"area": WIDTH * THICKNESS}, "plain": {"measure": "true"}}
    return {"file": path, **keys.get(form, {})}


SPECIMEN = Specimen()
STRAINS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8]) / 1000
SCANNED = [0, 2, 6, 10]


@cache
def tension():
    """The small specimen's true response at STRAINS."""
    return SPECIMEN.test(STRAINS / RATE, STRAINS)


def sections(folder, table_form="midas", curve_form="plain", *, offsets=0.0, **grains):
    """A study's sections for `tension`, with tables at SCANNED. `offsets` add to their strains."""
    truth, steps = tension(), []
    for index in SCANNED:
        strain = SPECIMEN.elastic_strain(truth.grain_stress[index], **ELASTIC) + offsets
        path = SPECIMEN.write_table(folder / f"step{index}" / "grains.txt", table_form, strain)
        steps.append({"file": path, "time": truth.time[index]})
    record = truth.time, truth.strain, truth.mean_stress[:, 2]
    return {
        "crystal": CRYSTAL,
        "curve": write_curve(folder / "curve.txt", curve_form, *record),
        "grains": {"steps": steps, **KEYS[table_form], **SPECIMEN.cell_keys, **grains},
    }


def write_bundled(folder):
    """A test with two partial unloads, noise, residual strains, and grains that go missing."""
    specimen, rng = Specimen((4, 3, 5), (12, 9, 15)), np.random.default_rng(1)
    corners = [0, 10, 25, 50, 52, 72, 74, 124, 126, 146]
    levels = np.array([0, 10, 25, 50, 48, 48, 50, 100, 98, 98]) * RATE
    time = np.arange(0, corners[-1] + 0.5, 0.5)
    truth = specimen.test(time, np.interp(time, corners, levels))
    stress = rng.normal(truth.mean_stress[:, 2], 1.0)
    write_curve(folder / "tensile.csv", "instron", time, truth.strain, stress)
    count = len(specimen.radii)
    residual, cubic = rng.normal(0, 1e-4, (count, 6)), Rotation.create_group("O").as_matrix()
    for step, when in enumerate([0, 10, 25, 62, 136]):
        strain = specimen.elastic_strain(truth.grain_stress[time.searchsorted(when)], **ELASTIC)
        specimen.write_table(
            folder / f"step_{step}" / "Grains.csv",
            "midas",
            rng.normal(strain + residual, 5e-5),
            order=rng.permutation(count)[: count - 3 * step],
            turn=rng.choice(cubic, count),
        )


if __name__ == "__main__":
    write_bundled(Path(sys.argv[1]))
