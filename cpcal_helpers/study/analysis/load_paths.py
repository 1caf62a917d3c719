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
_POINTS = 8  # in an added leg of a path
_MIN_HOLD = 60.0  # s
_SLOWER = 10.0


def usual_paths(tests: Tests) -> Iterator[tuple[str, Tests]]:
    """The stated tests; the last extended in three ways; and the last repeated more slowly."""
    *others, test = tests
    load = test.load
    fractions = np.arange(1, _POINTS + 1) / _POINTS
    path = load.values[:, test.component]
    peak = load.values[np.abs(path).argmax()]
    last = load.values[-1]
    increments = np.abs(np.diff(path, prepend=0))
    time_loading = (load.times - load.starts)[increments > 0].sum()
    rate = increments.sum() / time_loading if time_loading else 1

    def extended(target: Floats, delays: Floats | None = None) -> Tests:
        """With a straight leg to the target, by default at the test's mean rate."""
        change = target - last
        if delays is None:
            delays = fractions * (abs(change[test.component]) / rate or 1)
        times = load.times[-1] + delays
        values = np.vstack([load.values, last + np.outer(fractions, change)])
        longer = replace(load, times=np.append(load.times, times), values=values)
        return *others, replace(test, load=longer, times=np.append(test.times, times))

    yield "as stated", tests
    name = "a tenth more stress" if test.is_stress_controlled else "twice the strain"
    yield name, extended(np.where(load.stress_controlled, 1.1, 2) * peak)
    hold = max(_MIN_HOLD, load.times[-1])
    yield f"then a hold of {hold:.3g} s", extended(last, hold * np.geomspace(0.01, 1, _POINTS))
    yield "then a reversal", extended(-peak if last @ peak >= 0 else peak)
    slow = replace(load, times=_SLOWER * load.times)
    second = Experiment(
        name=f"{test.name} slower", load=slow, times=slow.times, component=test.component, data=None
    )
    yield "and a test ten times slower", (*tests, second)


def stated_path(name: str, given: Mapping[str, Any] | str | PathLike[str]) -> Tests:
    """From the keys of [loading], or from a file with that section or with [[experiment]]."""
    tables: list[Any] = [given]
    if isinstance(given, str | PathLike):
        try:
            sections = tomllib.loads(read_text(Path(given)))
            tables = [test["loading"] for test in sections.get("experiment", [sections])]
        except (tomllib.TOMLDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{given}: expected TOML with a [loading] ({error})") from None
    loadings = [validated(LoadingSection, table, f"{name}: loading") for table in tables]
    return tuple(Experiment.of(f"test {n}", loading) for n, loading in enumerate(loadings, 1))
