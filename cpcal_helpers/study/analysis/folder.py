"""What the analyses share: reading a result, and writing tables with a page."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer
from cpcal_helpers.method.calibration.posterior import Posterior, write_table
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.report.page import Page
from cpcal_helpers.method.runs.content import fingerprint
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.study.model.cell_model import crystals_record
from cpcal_helpers.study.sections.noise import NOISE_KEYS
from cpcal_helpers.study.study import Study

Result = Posterior | str | PathLike[str]

log = logging.getLogger("cpcal")


def loaded(result: Result) -> Posterior:
    if not isinstance(result, Posterior | str | PathLike):
        raise InputError(f"expected a Posterior or its folder, got {type(result).__name__}")
    return result if isinstance(result, Posterior) else Posterior.load(result)


def doubts_of(posterior: Posterior, name: str = "The posterior") -> list[str]:
    """A warning if it is not trusted, and one if its model is not adequate."""
    doubts = {
        "is not trusted: see its report": posterior.trusted is False,
        "was not checked for bias": posterior.trusted is None,
        "is of a model that is not adequate for its data": posterior.adequate is False,
    }
    return [f"{name} {text}." for text, holds in doubts.items() if holds]


def draws_for(
    given: Problem | Study, posterior: Posterior
) -> tuple[pd.DataFrame, dict[str, float], list[str]]:
    """A model's drawn and stated parameters, and warnings where it is not the calibrated model.

    A draw counts even where a number is stated.
    """
    if isinstance(given, Study):
        names: Sequence[str] = given.material_names
        fixed: Mapping[str, float] = given.fixed
        crystals = crystals_record(given.crystals)
    else:
        names = given.model_names
        fixed = given.numbers
        crystals = given.model.facts.get("crystals", {})
    samples = posterior.samples
    noises = posterior.run.get("observations", {}).values()
    if missing := [name for name in names if name not in samples and name not in fixed]:
        raise InputError(f"posterior: expected draws of {', '.join(missing)} too, or a number")
    known = {*names, *NOISE_KEYS, *(str(key) for noise in noises for key in noise.values())}
    if unknown := [name for name in samples if name not in known]:
        raise InputError(
            f"posterior: it is of {', '.join(unknown)}, which this model lacks; expected the "
            "crystal and the law that were calibrated"
        )
    if not (drawn := [name for name in names if name in samples]):
        raise InputError("posterior: expected draws of a parameter of the model")
    stated = {name: fixed[name] for name in names if name in fixed}
    warnings = [*_other_crystals(crystals, posterior.run)]
    for name, value in stated.items():
        then = posterior.run["fixed"].get(name)
        if name in drawn:
            warnings.append(f"`{name}` comes from the posterior, in place of the stated {value:g}.")
        elif then is None:
            warnings.append(f"`{name}` = {value:g} was not in the model that was calibrated.")
        elif not np.isclose(value, then, rtol=1e-9, atol=0):
            warnings.append(f"`{name}` is {value:g} here, but was {then:g} in the calibration.")
    for name in sorted(posterior.run["fixed"].keys() - known):
        warnings.append(f"`{name}` was in the model that was calibrated, but is not in this one.")
    return samples[drawn], stated, warnings


def _other_crystals(now: Mapping[str, Any], run: Mapping[str, Any]) -> Iterator[str]:
    if now and "crystals" not in run:
        yield (
            "The posterior does not record its lattice and its hardening law. Check that they are "
            "this study's, or calibrate again: that reuses the stored runs."
        )
    for prefix, crystal in now.items():
        then = run.get("crystals", {}).get(prefix, crystal)
        for key, value in crystal.items():
            if value != then[key]:
                yield (
                    f"`{prefix}{key}` is {value or 'not stated'} here, but was "
                    f"{then[key] or 'not stated'} in the calibration. The posterior's values do "
                    "not carry over to another crystal."
                )


def require_no_calibration(out: str | PathLike[str] | None) -> None:
    if out and Path(out, "samples.csv").exists():
        raise InputError(f"{out}: it holds a calibration's result; expected another folder")


def record(kind: str, warnings: list[str], **facts: Any) -> Writer:
    """Of run.json."""
    entries = {"kind": kind, "warnings": warnings, **facts, "cpcal": version("cpcal")}
    return lambda path: path.write_text(json.dumps(entries, indent=1) + "\n", encoding="utf-8")


def publish(
    folder: RunFolder | None, kind: str, tables: dict[str, pd.DataFrame], page: Page, **facts: Any
) -> None:
    """Log the page's findings, and write all to the folder. Another result there is set aside."""
    for line in page.lead:
        log.info(line)
    for warning in page.warnings:
        log.warning(f"Warning: {warning}")
    if folder is None:
        return
    writers: dict[str, Writer] = {f"{n}.csv": partial(write_table, t) for n, t in tables.items()}
    writers["report.html"] = page.write
    writers["run.json"] = record(kind, page.warnings, **facts)
    sums = [pd.util.hash_pandas_object(table.round(9)).to_numpy() for table in tables.values()]
    folder.publish(fingerprint(kind, *sums), writers)
