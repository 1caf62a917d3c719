"""A calibration problem: a model, observations and priors."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.method.inference.likelihood import Likelihood, Shared, Source
from cpcal_helpers.method.inference.observation import Observation, require_name
from cpcal_helpers.method.inference.priors import (
    KernelDensityPrior,
    KernelPrior,
    Prior,
    Space,
    StandardPrior,
)
from cpcal_helpers.method.inference.target import Target, unnamed
from cpcal_helpers.method.models.function import FunctionModel
from cpcal_helpers.method.models.model import Model, Outputs, checked

FIT_COLUMNS = ["measured", "predicted", "low", "high", "observation"]


@dataclass(frozen=True, eq=False)
class Problem:
    """What `calibrate` solves. It knows nothing of crystals or files.

    Attributes:
        model: a function from a dict of parameter values to a dict of arrays, or a `Model`.
        observations: the data. Each names an output of the model.
        priors: a frozen scipy distribution for each parameter, or a `KernelDensityPrior`. Those
            that an observation names describe its noise; the model gets the others.
        fixed: parameters that are numbers.
        stage_one: the names of the observations that the first of two stages fits. By default, the
            first observation's.
        settings: defaults for the options of `calibrate`, with the keys of `[calibration]`.

    Raises:
        InputError: if the parts do not fit together.

    Examples:
        >>> import numpy as np
        >>> from scipy import stats
        >>> from cpcal_helpers import Observation, Problem
        >>> x = np.linspace(0, 1, 5)
        >>> def line(values):
        ...     return {"y": values["a"] + values["b"] * x}
        >>> priors = {"a": stats.norm(2, 2), "b": stats.norm(0, 2)}
        >>> problem = Problem(line, [Observation("y", 1 + x, sigma=0.1)], priors)
        >>> round(problem.log_likelihood({"a": 1.0, "b": 1.0}), 2)
        6.92
    """

    model: Any
    observations: Sequence[Observation]
    priors: Any
    _: KW_ONLY
    fixed: Mapping[str, float] = field(default_factory=dict)
    stage_one: Collection[str] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            object.__setattr__(self, "model", FunctionModel(self.model))
        listed = self.observations if isinstance(self.observations, list | tuple) else []
        if not listed or not all(isinstance(observed, Observation) for observed in listed):
            raise InputError("observations: expected a list of one or more Observation")
        if not isinstance(self.priors, Mapping | KernelDensityPrior):
            raise InputError("priors: expected a dict with a distribution for each parameter")
        self._check_parameters()
        for observed in self.observations:
            if observed.measured.shape != self.shapes[observed.name]:
                raise InputError(
                    f"observations: expected all of '{observed.name}' to have one shape"
                )
        for name in set(self.stage_one or ()) - self.shapes.keys():
            raise InputError(
                f"stage_one: '{name}' is not observed; {suggestion(name, self.shapes)}"
            )

    def replace(self, **changes: Any) -> "Problem":
        """The problem with other parts."""
        return replace(self, **changes)

    def log_likelihood(self, values: Mapping[str, float]) -> float:
        """The log-likelihood at a value for each prior. It takes one run of the model.

        A discrepancy or scatter without a name is taken at its prior's median.
        """
        values = {**self.numbers, **values}
        target = self.target()
        outputs = self.flattened(self.model({name: values[name] for name in self.model_names}))
        medians = {name: prior.median for name, prior in target.space.priors.items()}
        usual = {name: value for name, value in medians.items() if name not in self.marginals}
        return float(target.likelihood(outputs[None], {**target.fixed, **usual, **values})[0])

    # What follows is the problem as the methods see it: vectors of parameters and of data.

    @cached_property
    def marginals(self) -> dict[str, Prior]:
        """Each parameter's own prior. A kernel density lies within these."""
        stated = getattr(self.priors, "within", self.priors)
        return {name: Prior.of(name, distribution) for name, distribution in stated.items()}

    @cached_property
    def numbers(self) -> dict[str, float]:
        """The fixed parameters, the model's own among them."""
        stated = {**self.model.fixed, **self.fixed}
        return {name: float(value) for name, value in stated.items() if name not in self.marginals}

    @cached_property
    def model_names(self) -> list[str]:
        """The parameters that the model gets."""
        rest = [name for name in (*self.marginals, *self.fixed) if name not in self._noise_names]
        return list(self.model.parameters or rest)

    @cached_property
    def inputs(self) -> Space:
        """The model's parameters that are calibrated."""
        return Space({n: self.marginals[n] for n in self.model_names if n in self.marginals})

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {observation.name: observation.measured.shape for observation in self.observations}

    @cached_property
    def titles(self) -> list[str]:
        """A name for each observation. Repeats of one output are numbered."""
        names = [observation.name for observation in self.observations]
        earlier = (names[:n].count(name) for n, name in enumerate(names))
        return [f"{name} ({n + 1})" if n else name for name, n in zip(names, earlier, strict=True)]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per datum, with its labels, `measured` and `observation`."""
        parts = [
            _labels(each).assign(measured=each.measured.ravel(), observation=title)
            for each, title in zip(self.observations, self.titles, strict=True)
        ]
        return pd.concat(parts, ignore_index=True).iloc[self.order].reset_index(drop=True)

    @cached_property
    def order(self) -> Integers:
        """The place of each row of `table` among the observations' data, laid end to end."""
        rows = np.concatenate([_labels(observation).index for observation in self.observations])
        of_one_table = rows.dtype.kind in "iu" and len(np.unique(rows)) == len(rows)
        return rows.argsort() if of_one_table else np.arange(len(rows))

    def flattened(self, outputs: Outputs) -> Floats:
        """(data,): a model's outputs in the order of `table`."""
        flat = checked(outputs, self.shapes)
        return np.concatenate([flat[each.name] for each in self.observations])[self.order]

    def split(self, data: Any) -> dict[str, Any]:
        """The inverse of `flattened`: (..., data) as an array (..., shape) for each output."""
        return {
            observed.name: data[..., rows.reshape(observed.measured.shape)]
            for observed, rows in zip(self.observations, self.places, strict=True)
        }

    @cached_property
    def places(self) -> list[Integers]:
        """For each observation, the rows of `table` that hold its data."""
        ends = np.cumsum([observation.measured.size for observation in self.observations])
        return np.split(self.order.argsort(), ends[:-1])

    def target(self, only: Collection[str] | None = None) -> Target:
        """The density to sample, given all observations or `only` those of some names."""
        chosen = [
            n
            for n, observed in enumerate(self.observations)
            if only is None or observed.name in only
        ]
        stated: dict[str, float | Prior] = {**self.numbers, **self.marginals}
        sources = list[Source]()
        shared = list[Shared]()
        for n in chosen:
            observed = self.observations[n]
            names = self._noise_of(n, stated)
            sources += self._sources(observed, self.places[n], names)
            if observed.scatter is not None:
                patterns = self._by_group(n, observed.specimens, observed.measured.ravel())
                shared.append(Shared("scatter", names["scatter"], patterns))
            if observed.offset is not None:
                groups = (
                    np.zeros(observed.measured.size)
                    if observed.groups is None
                    else observed.flat("groups")
                )
                shared.append(Shared("offset", names["offset"], self._by_group(n, groups, 1.0)))
        used = {name for s in sources for name in (s.sigma, s.offset)} | {e.size for e in shared}
        priors = {n: size for n, size in stated.items() if isinstance(size, Prior) and n in used}
        space = Space({**self.inputs.priors, **priors})
        return Target(
            space=space,
            inputs=len(self.inputs.names),
            prior=self._joint_prior(space),
            likelihood=Likelihood(self.table["measured"].to_numpy(), sources, shared),
            fixed={name: size for name, size in stated.items() if not isinstance(size, Prior)},
        )

    def _by_group(self, n: int, labels: Any, values: Floats | float) -> Floats:
        """(groups, data): a row has the values at its group's data of the nth observation."""
        group = pd.factorize(labels)[0]
        patterns = np.zeros((group.max() + 1, len(self.table)))
        patterns[group, self.places[n]] = values
        return patterns

    def _noise_of(self, n: int, stated: dict[str, float | Prior]) -> dict[str, Any]:
        """The names of the nth observation's noise parameters. Unnamed ones enter `stated`."""
        names = {}
        for key in ("sigma", "discrepancy", "scatter", "offset"):
            names[key] = given = getattr(self.observations[n], key)
            if isinstance(given, np.ndarray):
                given = 1.0 if given.ndim else float(given)
            if isinstance(given, float | Prior):
                names[key] = unnamed(key, n)
                stated[names[key]] = given
        return names

    @staticmethod
    def _sources(
        observed: Observation, places: Integers, names: dict[str, Any]
    ) -> Iterator[Source]:
        freedom = observed.flat("freedom")
        is_even = observed.scale is None and not np.ndim(observed.sigma)
        scale = np.ones(len(places)) if observed.scale is None else observed.flat("scale")
        scale = scale * observed.flat("sigma") if np.ndim(observed.sigma) else scale
        for value in np.unique(freedom)[::-1]:
            chosen = freedom == value
            groups = (
                np.zeros(chosen.size, int) if observed.groups is None else observed.flat("groups")
            )
            yield Source(
                members=places[chosen],
                sigma=names["sigma"],
                scale=1.0 if is_even else scale[chosen],
                offset=names["discrepancy"],
                groups=groups[chosen] if names["discrepancy"] else None,
                along=None if observed.along is None else observed.flat("along")[chosen],
                freedom=float(value),
            )

    def _joint_prior(self, space: Space) -> StandardPrior:
        draws = getattr(self.priors, "draws", {})
        if not (joint := [name for name in space.names if name in draws]):
            return StandardPrior(len(space.names))
        scores = Space({name: space.priors[name] for name in joint}).scores(draws)
        if not np.isfinite(scores).all():
            raise InputError("some draws of stage one lie outside these priors; expected the same")
        return KernelPrior(scores, len(space.names), [space.names.index(name) for name in joint])

    @property
    def _noise_names(self) -> set[str]:
        return {name for observation in self.observations for name in observation.noise_names}

    def _check_parameters(self) -> None:
        for name in self.marginals:
            require_name("a parameter", name)
            if name in ("chain", "draw"):
                raise InputError(f"priors: ArviZ keeps the name '{name}'; expected another")
        for name, value in self.fixed.items():
            if (
                name in self.marginals
                or not isinstance(value, Real)
                or not np.isfinite(float(value))
            ):
                raise InputError(f"fixed: expected a number for '{name}', and no prior beside it")
        stated = [*self.marginals, *self.numbers]
        wanted = [*self.model_names, *self._noise_names]
        for name in wanted:
            if name not in stated:
                raise InputError(f"'{name}' has no prior and no value; {suggestion(name, stated)}")
        for name in stated:
            if name not in wanted:
                raise InputError(f"nothing uses the parameter '{name}'; {suggestion(name, wanted)}")
        for name in self._noise_names:
            prior = self.marginals.get(name)
            if (
                prior.distribution.support()[0] < -1e-9 * prior.b
                if prior
                else self.numbers[name] <= 0
            ):
                raise InputError(f"'{name}' is a standard deviation; expected it to stay above 0")
            if name in self.model_names:
                raise InputError(f"'{name}' belongs to the model; expected another for the noise")


def _labels(observation: Observation) -> pd.DataFrame:
    if observation.labels is None:
        return pd.DataFrame({"index": range(observation.measured.size)})
    return pd.DataFrame(observation.labels).drop(
        columns=[*FIT_COLUMNS, "left_out"], errors="ignore"
    )
