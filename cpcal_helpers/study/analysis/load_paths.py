"""Other tests that could take the place of a study's own."""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.laboratory.readers.text import read_text
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.sections.loading import LoadingSection

Tests = tuple[Experiment, ...]
_POINTS = 8  # that an added part of a path has
_LEAST_HOLD = 60.0
_SLOWER = 10.0


def usual_paths(tests: Tests) -> Iterator[tuple[str, Tests]]:
    """The last test is carried on in three ways, or repeated more slowly."""
    *others, test = tests
    load = test.load
    shares = np.arange(1, _POINTS + 1) / _POINTS
    by_stress = load.stress_controlled[test.component]
    path = load.values[:, test.component]
    peak = load.values[np.abs(path).argmax()]
    travel = np.abs(np.diff(path, prepend=0))
    speed = travel.sum() / ((load.times - load.starts)[travel > 0].sum() or 1) or 1

    def carried(target: Floats, later: Floats | None = None) -> Tests:
        change = target - load.values[-1]
        later = shares * (abs(change[test.component]) / speed or 1) if later is None else later
        times = load.times[-1] + later
        values = load.values[-1] + np.outer(shares, change)
        longer = replace(
            load, times=np.append(load.times, times), values=np.vstack([load.values, values])
        )
        return *others, replace(test, load=longer, times=np.append(test.times, times))

    yield "as stated", tests
    further = np.where(load.stress_controlled, 1.1, 2) * peak
    yield "a tenth more stress" if by_stress else "twice the strain", carried(further)
    hold = max(_LEAST_HOLD, load.times[-1])
    yield (
        f"then a hold of {hold:.3g} s",
        carried(load.values[-1], hold * np.geomspace(0.01, 1, _POINTS)),
    )
    yield "then a reversal", carried(-peak if load.values[-1] @ peak >= 0 else peak)
    slow = replace(load, times=_SLOWER * load.times)
    second = Experiment(
        name=f"{test.name} slower", load=slow, times=slow.times, component=test.component, data=None
    )
    yield "and a test ten times slower", (*tests, second)


def own_path(name: str, given: Mapping[str, Any] | str | PathLike[str]) -> Tests:
    """From the keys of [loading], or from a file with that section or with [[experiment]]."""
    tables: list[Any] = [given]
    if isinstance(given, str | PathLike):
        try:
            sections = tomllib.loads(read_text(Path(given)))
            tables = [each["loading"] for each in sections.get("experiment", [sections])]
        except (tomllib.TOMLDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{given}: expected TOML with a [loading] ({error})") from None
    loadings = [validated(LoadingSection, table, f"{name}: loading") for table in tables]
    return tuple(Experiment.of(f"test {n}", each) for n, each in enumerate(loadings, 1))
