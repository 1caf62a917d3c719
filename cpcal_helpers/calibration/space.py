"""The calibrated parameters of a study, as the scores that inference works with."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.inference.design import latin_hypercube
from cpcal_helpers.materials.hardening import LAWS
from cpcal_helpers.materials.hardening.law import Law
from cpcal_helpers.study.recipes import CrystalRecipe
from cpcal_helpers.study.study import Study

# A polycrystal slips about three times as much as it strains.
_TAYLOR_FACTOR = 3.0
_USUAL_STRAIN = 0.01  # stands in where a load controls stresses alone
# The shares of the final slip at which a hardening curve is read. It bends most at first.
_STATIONS = (0.0, 0.04, 0.12, 0.35, 1.0)


class Space:
    """Scores (see `study.priors`) to and from values, for some of a study's parameters."""

    def __init__(self, study: Study, names: list[str]) -> None:
        self._study, self.names = study, names
        self._priors, self._fixed = [study.priors[name] for name in names], study.fixed

    def values(self, scores: Floats) -> dict[str, Floats]:
        """(n,) values by name, for (n, names) scores."""
        columns = zip(self.names, self._priors, scores.T, strict=True)
        return {name: prior.from_score(column) for name, prior, column in columns}

    def with_fixed(self, scores: Floats) -> dict[str, Floats | float]:
        """The same, and the study's fixed parameters."""
        return {**self._fixed, **self.values(scores)}

    def scores(self, values: Mapping[str, Floats]) -> Floats:
        """(n, names). A value outside its prior has no finite score."""
        columns = zip(self.names, self._priors, strict=True)
        return np.column_stack(
            [prior.as_score(np.asarray(values[name])) for name, prior in columns]
        )


class MaterialSpace(Space):
    """The parameters that the solver sees."""

    def __init__(self, study: Study) -> None:
        super().__init__(study, [name for name in study.material_names if name in study.priors])

    def vectors(self, scores: Floats) -> Floats:
        """(n, material parameters), as the full-field model takes them."""
        values = self.with_fixed(scores)
        names = self._study.material_names
        return np.column_stack([np.broadcast_to(values[name], len(scores)) for name in names])

    def from_vectors(self, vectors: Floats) -> Floats:
        """The scores of vectors; NaN for one outside the priors or with other fixed values."""
        values = dict(zip(self._study.material_names, vectors.T, strict=True))
        scores = self.scores(values)
        for name in values.keys() - self.names:
            scores[values[name] != self._fixed[name]] = np.nan
        return scores

    def spanning(self, count: int) -> list[dict[str, float]]:
        """The same few sets of values, spread over the priors, at every call."""
        vectors = self.vectors(self._design(count)).tolist()
        return [dict(zip(self._study.material_names, vector, strict=True)) for vector in vectors]

    def features(self, scores: Floats) -> Floats:
        """(n, k) coordinates in which stresses are nearly linear, of unit spread over the prior.

        A hardening law acts only through its curve, so the curve's heights replace the law's
        parameters. That straightens the ridges along which they trade against each other.
        """
        centre, spread = self._feature_units
        return (np.hstack(self._feature_groups(scores)) - centre) / spread

    def _design(self, count: int) -> Floats:
        if not self.names:
            return np.empty((1, 0))
        return latin_hypercube(count, len(self.names), np.random.default_rng(0))

    @cached_property
    def _feature_units(self) -> tuple[Floats, Floats]:
        """The heights of one curve share a unit."""
        groups = self._feature_groups(self._design(500))
        spreads = [np.full(g.shape[1], np.sqrt(g.var(axis=0).mean()) + 1e-12) for g in groups]
        return np.hstack(groups).mean(axis=0), np.concatenate(spreads)

    def _feature_groups(self, scores: Floats) -> list[Floats]:
        values = self.with_fixed(scores)
        groups, in_laws = [], frozenset[str]().union(*self._laws)
        for recipe, family in self._laws.values():
            heights = _curve(recipe.law(values, family), self._final_slip)
            groups.append(np.column_stack([np.broadcast_to(h, len(scores)) for h in heights]))
        for name, prior in zip(self.names, self._priors, strict=True):
            if name not in in_laws:
                low, high = prior.extent
                # Stresses follow ratios of a parameter, unless it can come near zero.
                groups.append(np.log(np.asarray(values[name]) + max(0.01 * high - low, 0))[:, None])
        return groups

    @cached_property
    def _laws(self) -> dict[frozenset[str], tuple[CrystalRecipe, str]]:
        """A slip family for each set of calibrated parameters that enters a law."""
        laws = {}
        for recipe in self._study.recipes.values():
            if isinstance(recipe, CrystalRecipe):
                keys = [recipe.prefix + key for key in LAWS[recipe.hardening].KEYS]
                for family in recipe.families:
                    own = {*keys, *(f"{key}.{family}" for key in keys)} & set(self.names)
                    laws[frozenset(own)] = (recipe, family)
        return {names: law for names, law in laws.items() if names}

    @cached_property
    def _final_slip(self) -> float:
        strains = [e.load.values[:, ~e.load.stress_controlled] for e in self._study.experiments]
        travel = max(np.linalg.norm(np.diff(s, axis=0, prepend=0), axis=1).sum() for s in strains)
        return float(_TAYLOR_FACTOR * (travel or _USUAL_STRAIN))


def _curve(law: Law, final_slip: float) -> list[Floats]:
    """The log of the slip resistance at each station."""
    heights, gain, total = [], 0.0, 0.0
    for station in _STATIONS:
        slip = (station * final_slip - total) / 2
        for _ in range(2):
            resistance, gain, _ = law.harden(gain, total, slip, slip)
            total += slip
        heights.append(np.log(np.maximum(resistance, 0.01 * law[0])))
    return heights
