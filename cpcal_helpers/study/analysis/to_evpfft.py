"""Input for the EVPFFT of Fierro, in MPa. It reads its files by line number, so order matters."""

from collections.abc import Iterator, Mapping

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer
from cpcal_helpers.crystal.geometry.lattices import LATTICES, slip_indices
from cpcal_helpers.crystal.geometry.tensors import as_bunge, as_matrix, as_voigt
from cpcal_helpers.crystal.materials.specs import CrystalSpec, Values
from cpcal_helpers.crystal.solver.load import KINK
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

NAME = "EVPFFT"
LAW = "voce"
COMMAND = "evpfft -f input{}.txt"
# EVPFFT updates the hardening after each step and not within it, so its steps must be short.
_MAX_STRAIN_STEP = 2e-4
_MIN_STEPS = 30
_VOCE = ("tau0", "tau1", "theta0", "theta1")


def files(
    study: Study, sets: Mapping[str, Values], expected: Simulation, warnings: list[str]
) -> Iterator[tuple[str, list[str] | Writer]]:
    """Each file's name, with its lines or its writer. `sets` are by the suffix of those names."""
    grain_map = study.cell.microstructure
    if study.is_finite:
        warnings.append(
            "EVPFFT rotates the lattices and stretches the cell as a whole, and is otherwise of "
            "small strain. Expect a difference at large strain."
        )
    loads = [_load(test, warnings) for test in study.experiments]
    first_rate, _, _ = loads[0]
    slip_rate = float(np.abs(first_rate).max())

    phases = sorted(study.crystals)
    angles = as_bunge(grain_map.crystal_to_sample)[grain_map.orientation.ravel("F")]
    indices = np.unravel_index(np.arange(len(angles)), grain_map.shape, "F")
    phase_numbers = 1 + np.searchsorted(phases, grain_map.phase.ravel("F"))
    grains = grain_map.grain.ravel("F")
    voxels = np.column_stack([angles, *np.add(indices, 1), grains, phase_numbers])
    yield "microstructure.txt", lambda path: np.savetxt(path, voxels, ["%.4f"] * 3 + ["%d"] * 5)

    for suffix, values in sets.items():
        reported = [] if suffix else warnings  # Only the first set's are.
        for n, phase in enumerate(phases, 1):
            spec = study.crystals[phase]
            stiffness = as_voigt(spec.stiffness(values)).round(6)
            yield f"elastic-{n}{suffix}.txt", ["0", *map(_numbers, stiffness)]
            yield f"plastic-{n}{suffix}.txt", [*_plastic(spec, values, slip_rate, reported)]
        for test, load in zip(study.experiments, loads, strict=True):
            conditions = _conditions(test, *load, study.is_finite)
            yield f"input{test.suffix}{suffix}.txt", [*_phases(study, values, suffix), *conditions]


def _numbers(values: object) -> str:
    return "  ".join(f"{value + 0:.10g}" for value in np.ravel(np.asarray(values, float)))


def _plastic(
    spec: CrystalSpec, values: Values, slip_rate: float, warnings: list[str]
) -> Iterator[str]:
    crystal = spec.build(values)
    lattice = LATTICES[spec.lattice]
    count = len(spec.families)
    latent = values.get(spec.prefix + "latent", 1.0)
    if values.get(spec.prefix + "coplanar", latent) != latent:
        raise InputError("crystal.coplanar: EVPFFT has one latent hardening; expected no such key")
    yield f"SLIP SYSTEMS FOR {lattice.symmetry.upper()} CRYSTAL"
    yield f"{lattice.symmetry.upper()}  icryst"
    yield f"{_numbers([1, 1, values.get(spec.prefix + 'c_over_a', 1)])}  crystal axes (cdim(i))"
    yield from (f"{count}  nmodesx", f"{count}  nmodes")
    yield f"{_numbers(range(1, count + 1))}  mode(i)"
    for n, (name, family) in enumerate(zip(spec.families, crystal.families, strict=True), 1):
        systems = slip_indices(*lattice.families[name])
        tau0, tau1, theta0, theta1 = (spec.value(values, key, name) for key in _VOCE)
        if tau1 and theta0 < theta1:
            raise InputError("crystal.theta0: EVPFFT stops if it is below theta1")
        voce = [tau0, tau0, tau1, theta0 if tau1 else theta1, theta1]  # tau0 for either sense
        exponent = max(round(family.m), 1)
        rate = family.reference_rate
        if exponent != family.m:
            rate = slip_rate * (rate / slip_rate) ** (exponent / family.m)
            warnings.append(
                f"EVPFFT's exponent is whole, so m = {family.m:.4g} becomes {exponent}. The "
                f"reference rate is changed to keep the stress at a slip rate of {slip_rate:.2g}/s."
            )
        yield f"{name} SLIP"
        flow = _numbers([n, len(systems), exponent, rate, 0, 0])
        yield f"{flow}  modex,nsmx,nrsx,gamd0x,twshx,isectwx"
        yield f"{_numbers(voce)}  tau0xf,tau0xb,tau1x,thet0,thet1"
        yield f"{_numbers([1] + [latent] * count)}  hselfx,hlatex"
        yield from map(_numbers, systems)


def _load(test: Experiment, warnings: list[str]) -> tuple[Floats, float, int]:
    """The one (6,) strain rate that EVPFFT takes, the duration of a step, and their number."""
    load = test.load
    name = f"{test.name or 'loading'}: "
    strains = load.values * ~load.stress_controlled
    final = strains[-1]
    progress = strains @ final / (final @ final or 1)
    increments = np.diff(progress, prepend=0)
    tolerance = 1e-3 * np.abs(strains).max()
    is_proportional = np.allclose(np.outer(progress, final), strains, atol=tolerance)
    stress_varies = np.ptp(load.values - strains, axis=0).any()
    if not is_proportional or (increments <= 0).any() or stress_varies:
        raise InputError(
            f"{name}EVPFFT takes one strain rate and constant stresses; expected no hold, reversal "
            "or stress path"
        )
    if load.stress_controlled[:3].sum() == 1:
        raise InputError(f"{name}EVPFFT cannot prescribe just two of the normal strains")
    duration = load.times[-1]
    if np.abs(increments / (load.times - load.starts) * duration - 1).max() > KINK:
        warnings.append(f"{name}its strain rate varies, and EVPFFT gets the mean.")
    count = max(int(np.ceil(np.abs(strains).max() / _MAX_STRAIN_STEP - 1e-6)), _MIN_STEPS)
    return final / duration, duration / count, count


def _phases(study: Study, values: Values, suffix: str) -> Iterator[str]:
    specs = study.crystals.values()
    grain_map = study.cell.microstructure
    modes = max(len(spec.families) for spec in specs)
    systems = max(len(spec.build(values).schmid) for spec in specs)
    yield f"{len(specs)} {modes} 1 {systems}  NPHMX, NMODMX, NTWMMX, NSYSMX"
    yield f"{_numbers(grain_map.shape)}  x-dim, y-dim, z-dim"
    yield f"{len(specs)}  number of phases (nph)"
    yield f"{_numbers(np.divide(grain_map.spacing, min(grain_map.spacing)))}  RVE dimensions (delt)"
    yield from ("* name and path of microstructure file (filetext)", "microstructure.txt")
    for n in range(1, len(specs) + 1):
        yield from (f"*INFORMATION ABOUT PHASE #{n}", "0  igas(iph)")
        yield "* name and path of single crystal files (filecryspl, filecrysel)"
        yield from (f"plastic-{n}{suffix}.txt", f"elastic-{n}{suffix}.txt")


def _conditions(
    test: Experiment, rate: Floats, step: float, count: int, updates_texture: bool
) -> Iterator[str]:
    stress_controlled = as_matrix(test.load.stress_controlled)
    # The free normal strains start from a lateral contraction.
    guess = rate - 0.35 * rate[:3].sum() * test.load.stress_controlled * (np.arange(6) < 3)
    tables = {
        "iudot": list(~np.triu(stress_controlled)),
        "udot": list(as_matrix(guess)),
        "iscau": [stress_controlled[n, n:] for n in range(3)],
        "scauchy": [(stress_controlled * as_matrix(test.load.values[-1]))[n, n:] for n in range(3)],
    }
    yield from ("*INFORMATION ABOUT TEST CONDITIONS", "* boundary conditions")
    for name, rows in tables.items():
        yield from (f"{_numbers(rows[0])}  {name}", _numbers(rows[1]), _numbers(rows[2]))
        yield "* other" if name == "scauchy" else "|"
    yield from (f"{step:.10g}  tdot", "-1  ictrl", "*INFORMATION ABOUT RUN CONDITIONS")
    yield from (f"{count}  nsteps", "0.0000001  err", "50  itmax", "0  IRECOVER", "0  ISAVE")
    yield from (f"{int(updates_texture)}  IUPDATE", "1  IUPHARD", "1  IWTEX")
    yield from (f"1 {count}  IWFIELDS,IWSTEP", "0  ITHERMO", "dummy")
