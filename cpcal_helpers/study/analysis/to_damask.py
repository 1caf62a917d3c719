"""Input for the grid solver of DAMASK 3, in Pa and metres."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.geometry.tensors import as_matrix
from cpcal_helpers.crystal.materials.specs import CrystalSpec, Values
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.figures.vti import write_vti
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

NAME = "DAMASK"
LAW = "phenopowerlaw"
COMMAND = "DAMASK_grid -g grid.vti -l load{}.yaml -m material.yaml"
_PASCAL = 1e6
# Each lattice's Pearson symbol, its kinds of interaction, and those that are self-hardening.
_LATTICES = {"fcc": ("cF", 7, [0]), "bcc": ("cI", 24, [0]), "hcp": ("hP", 69, [0, 4, 12, 29, 56])}
_COPLANAR = 1  # in FCC
_SUBSTEPS = 2  # for each of cpcal's higher-order steps, since DAMASK's are of first order


def files(
    study: Study, sets: Mapping[str, Values], expected: Simulation, warnings: list[str]
) -> Iterator[tuple[str, list[str] | Writer]]:
    """Each file's name, with its lines or its writer. `sets` are by the suffix of those names."""
    grain_map = study.cell.microstructure
    if not study.is_finite:
        warnings.append(
            "DAMASK has finite strain, and this study small. They differ by about 0.5% at first, "
            'and by 4% at a strain of 20%; kinematics = "finite" under [solver] removes that.'
        )
    pairs = np.reshape([grain_map.phase, grain_map.orientation], (2, -1))
    (phases, rows), material = np.unique(pairs, axis=1, return_inverse=True)
    fields = {"material": material.reshape(grain_map.shape), "grain": grain_map.grain}
    spacing = 1e-6 * np.divide(grain_map.spacing, min(grain_map.spacing))
    yield "grid.vti", partial(write_vti, fields=fields, spacing=spacing.tolist())

    quaternions = Rotation.from_matrix(grain_map.crystal_to_sample[rows]).as_quat(canonical=True)
    materials = [
        f"- {{homogenization: one, constituents: [{{phase: phase{phase}, v: 1.0, "
        f"O: [{w:.15f}, {x:.15f}, {y:.15f}, {z:.15f}]}}]}}"
        for phase, (x, y, z, w) in zip(phases, quaternions, strict=True)
    ]
    for suffix, values in sets.items():
        head = {
            "homogenization": {"one": {"N_constituents": 1, "mechanical": {"type": "pass"}}},
            "phase": {f"phase{n}": _phase(spec, values) for n, spec in study.crystals.items()},
        }
        yield f"material{suffix}.yaml", [*_yaml_lines(head), "material:", *materials]

    planned_tests = study.full_field([sets[""]], tolerance=1e-3).tests
    for test, planned in zip(study.experiments, planned_tests, strict=True):
        counts = np.bincount(test.load.times.searchsorted(planned.plan.times))
        if planned.plan.order > 1:
            counts *= _SUBSTEPS
        strain = expected.cell_strain[expected.experiment == test.name]
        steps = list(_load_steps(test, strain[-len(counts) :], counts.tolist()))
        load = {"solver": {"mechanical": "spectral_Galerkin"}, "loadstep": steps}
        yield f"load{test.suffix}.yaml", _yaml_lines(load)


def _yaml_lines(tree: Mapping[str, Any]) -> list[str]:
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=10_000).splitlines()


def _phase(spec: CrystalSpec, values: Values) -> dict[str, Any]:
    crystal = spec.build(values)
    symbol, kinds, self_hardening = _LATTICES[spec.lattice]
    latent = values.get(spec.prefix + "latent", 1.0)
    coplanar = values.get(spec.prefix + "coplanar", latent)
    if coplanar != latent and spec.lattice != "fcc":
        raise InputError("crystal.coplanar: it is written for DAMASK only in fcc")
    interaction = np.full(kinds, float(latent))
    interaction[_COPLANAR] = coplanar
    interaction[self_hardening] = 1.0

    # DAMASK takes the slip families in the lattice's order. An unused one gets no systems.
    places = {name: n for n, name in enumerate(spec.families)}
    indices = [places.get(name) for name in LATTICES[spec.lattice].families]
    while indices[-1] is None:
        indices.pop()
    sizes = np.bincount(crystal.family_of)
    families = [crystal.families[n or 0] for n in indices]
    laws = np.array([family.law for family in families], float)
    plastic = {
        "type": LAW,
        "N_sl": [0 if n is None else int(sizes[n]) for n in indices],
        "dot_gamma_0_sl": [float(family.reference_rate) for family in families],
        "n_sl": [float(family.m) for family in families],
        "xi_0_sl": (_PASCAL * laws[:, 0]).tolist(),
        "xi_inf_sl": (_PASCAL * laws[:, 1]).tolist(),
        "h_0_sl-sl": (_PASCAL * laws[:, 2]).tolist(),
        "a_sl": laws[:, 3].tolist(),
        "h_sl-sl": interaction.tolist(),
    }
    constants = {f"C_{key[1:]}": _PASCAL * float(C) for key, C in spec.constants(values).items()}
    shape = {"c/a": float(values[spec.prefix + "c_over_a"])} if spec.lattice == "hcp" else {}
    mechanical = {"elastic": {"type": "Hooke", **constants}, "plastic": plastic}
    return {"lattice": symbol, **shape, "mechanical": {"output": ["F", "P", "O"], **mechanical}}


def _load_steps(test: Experiment, strain: Floats, counts: list[int]) -> Iterator[dict[str, Any]]:
    """`strain` (times, 6) is cpcal's result, for converting to first Piola-Kirchhoff stress."""
    load = test.load
    # Of a free shear's two components one is held, so that a fibre along the load does not tilt.
    rank = (np.arange(3) - test.component % 3) % 3
    free = as_matrix(load.stress_controlled) & (rank[:, None] <= rank)
    for n, count in enumerate(counts):
        duration = load.times[n] - load.starts[n]
        rate = load.rates[n] * ~load.stress_controlled
        # DAMASK multiplies F by 1 + L dt in each step.
        rate[:3] = np.expm1(rate[:3] * duration / count) * count / duration
        piola = _PASCAL * as_matrix(load.values[n]) * np.exp(strain[n, :3].sum() - strain[n, :3])
        conditions = {
            "L": np.where(free, "x", (as_matrix(rate) + 0.0).astype(object)).tolist(),
            "P": np.where(free, (piola + 0.0).astype(object), "x").tolist(),
        }
        yield {
            "boundary_conditions": {"mechanical": conditions},
            "discretization": {"t": float(duration), "N": count},
            "f_out": count,
        }
