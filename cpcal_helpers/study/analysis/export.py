"""`export`: a study and its calibrated parameters, as another solver's input."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import product
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.common.files import Writer
from cpcal_helpers.method.calibration.calibrate import Folder
from cpcal_helpers.method.calibration.posterior import write_table
from cpcal_helpers.method.runs.content import fingerprint
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.study.analysis import folder, to_damask, to_evpfft
from cpcal_helpers.study.simulation import simulate
from cpcal_helpers.study.study import Study

TARGETS = {"damask": to_damask, "evpfft": to_evpfft}
MOST_DRAWS = 1000

log = logging.getLogger("cpcal")


def export(
    study: Study, out: Folder, *, to: str, posterior: folder.Result | None = None, draws: int = 0
) -> list[Path]:
    """Write the cell, the loads and the material as input files of DAMASK 3 or EVPFFT.

    Args:
        study: it needs no data.
        out: the folder. It also gets parameters.csv, and cpcal's own stresses as expected.csv.
        to: "damask" or "evpfft".
        posterior: a result or its folder, whose most central draw is taken. Without one, the
            parameters are as stated.
        draws: for so many further draws, write a numbered material too.

    Returns:
        The files.

    Raises:
        InputError: for a law, a buffer or a load that the other solver lacks.

    Examples:
        >>> from cpcal_helpers import export
        >>> crystal = {"lattice": "fcc", "C11": 168400, "C12": 121400, "C44": 75400, "m": 10}
        >>> crystal |= {"reference_rate": 1, "hardening": "voce", "tau0": 9, "tau1": 5}
        >>> copper = study.replace(crystal=crystal | {"theta0": 400, "theta1": 250})
        >>> [path.name for path in export(copper, folder, to="evpfft")][:2]
        ['microstructure.txt', 'elastic-1.txt']
    """
    target = TARGETS[one_of("to", to, list(TARGETS))]
    if not isinstance(study, Study) or not out:
        raise InputError("expected a Study, and a folder to write to")
    if not (isinstance(draws, Integral) and 0 <= draws <= MOST_DRAWS) or (draws and not posterior):
        raise InputError(f"draws: expected 0 to {MOST_DRAWS} of a posterior, got {draws!r}")
    folder.require_no_calibration(out)
    with study.named_in_errors():
        _require_law(study, target.NAME, target.LAW)
        sets, warnings = _parameter_sets(study, posterior, draws)
        for spec, values in product(study.crystals.values(), sets.values()):
            if any(spec.value(values, "backstress_C", family) for family in spec.families):
                raise InputError(f"crystal.backstress_C: {target.NAME}'s law has no backstress")
        is_like_target = to == "evpfft" and study.settings.solver.nyquist == "stress"
        if any(n % 2 == 0 for n in study.cell.shape) and not is_like_target:
            warnings.append(
                f"The grid has an even length, on which {target.NAME} may treat the highest "
                "frequency otherwise. A small cell can then differ by percents; on an odd grid "
                "they agree."
            )
        expected = simulate(study, sets[""])
        files = dict(target.files(study, sets, expected, warnings))
    writers = {name: _writer(content) for name, content in files.items()}
    table = pd.DataFrame(sets.values()).set_axis([name[1:] or "centre" for name in sets])
    writers["parameters.csv"] = partial(write_table, table.reset_index(names="set"))
    writers["expected.csv"] = expected.to_csv
    warnings = list(dict.fromkeys(warnings))
    writers["run.json"] = folder.record("export", warnings, to=to)
    with RunFolder(Path(out)) as kept:
        kept.publish(fingerprint(to, table.to_numpy(), expected.mean_stress), writers)
    for warning in warnings:
        log.warning(f"Warning: {warning}")
    log.info(f"In {out}, run:  {target.COMMAND.format(study.experiments[0].suffix)}")
    return [Path(out, name) for name in writers]


def _writer(content: list[str] | Writer) -> Writer:
    if callable(content):
        return content
    return lambda path: path.write_bytes("".join(f"{line}\n" for line in content).encode())


def _require_law(study: Study, solver: str, law: str) -> None:
    if study.settings.buffer is not None:
        raise InputError(f"buffer: {solver} has no such solid; expected a study without one")
    for spec in study.crystals.values():
        if spec.hardening != law:
            stated = f"'{spec.hardening}'" if isinstance(spec.hardening, str) else "your own law"
            raise InputError(f"crystal.hardening: {solver} lacks {stated}; it has '{law}'")
        if spec.matrix is not None:
            raise InputError(f"crystal.interaction: {solver} takes no matrix; expected `latent`")


def _parameter_sets(
    study: Study, result: folder.Result | None, count: int
) -> tuple[Mapping[str, dict[str, float]], list[str]]:
    """By the end of their files' names. The medians themselves may lie off a curved ridge."""
    if result is None:
        return {"": study.values({})}, []
    posterior = folder.loaded(result)
    draws, _, warnings = folder.draws_for(study, posterior)
    if count > len(draws):
        raise InputError(f"draws: expected at most the posterior's {len(draws)}")
    centre = np.square(draws.rank(pct=True) - 0.5).sum(axis=1).idxmin()
    sets = {"": study.values(draws.loc[centre].to_dict())}
    for n, row in enumerate(draws.sample(count, random_state=0).to_dict("records"), 1):
        sets[f"-{n:03}"] = study.values(row)
    return sets, folder.doubts_of(posterior) + warnings
