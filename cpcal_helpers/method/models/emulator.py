"""A multi-fidelity emulator: Gaussian processes of a coarse model and of each finer one's excess.

Each process has one kernel for all principal components, so it is fitted to the 2-norm of the error
over all data, which is what the likelihood measures. But early and late points of a curve follow
different inputs, and one kernel must resolve them all at once. The outputs can therefore be divided
into parts with their own processes, which need fewer runs and more time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.models.fast import LinearModel, Runs
from cpcal_helpers.method.models.gaussian_process import Process

Features = Callable[[Floats], Floats]  # (n, d) normal scores → (n, k) inputs of unit spread
Whitened = Callable[
    [Floats], Floats
]  # (n, p) changes → the (n,) shares of them that the data can see

# A run is trusted to within this fraction of its distance from the posterior, as the data see it.
# Far runs then guide the emulator without bending it where it must be exact.
FAR_NUGGET = 2e-3
# The Gaussian kernel fails worse than Matérn's, so its square error must be so many times smaller.
_CLEARLY = 4
# Each part brings components of its own, which are as long as all outputs.
_MOST_TO_DIVIDE = 10_000
# The first value, the least and the greatest: of the signal, the noise, and each length.
_OF_BASE = np.log([[10, 1e-2, 1e6], [1e-5, 1e-11, 1e-1], [10, 0.3, 1000]])
_OF_CORRECTION = np.log([[100, 1e-2, 1e7], [1e-4, 1e-9, 1]])


class OutputGroup(NamedTuple):
    """Outputs that share their kernels.

    `kernels` has, for each level of the last fit, a row for Matérn's kernel and one for the
    Gaussian. Each has its logarithms, and then its error at runs left out.
    """

    columns: Integers
    kernels: list[Floats]


class Emulator:
    """Fits runs again and again as they accumulate, each time from the last kernels.

    Args:
        scale: (p,), the size of a notable change in each output.
    """

    def __init__(self, features: Features, scale: Floats) -> None:
        self._features = features
        self._scale = scale
        self.parts = [OutputGroup(np.arange(len(scale)), [])]

    def divide(self, outputs: Floats) -> None:
        """Halve each part, so that those of these (n, p) outputs that vary alike stay together."""
        if len(self._scale) <= _MOST_TO_DIVIDE:
            self.parts = [
                OutputGroup(part.columns[half], list(part.kernels))
                for part in self.parts
                for half in _halves(outputs[:, part.columns])
            ]

    def fit(
        self,
        levels: Sequence[Runs],
        focus: Floats | None = None,
        whitened: Whitened | None = None,
        *,
        tune: bool = True,
    ) -> LinearModel:
        """The cheapest level, corrected by the others, and most accurate near the `focus` scores.

        Without `tune`, the kernels stay as they are.
        """
        solved = filter(len, (level.solved for level in levels))
        runs = [(self._features(each.scores), each.outputs / self._scale) for each in solved]
        near = _nearest(runs[0][0], runs[0][0][:0] if focus is None else self._features(focus))
        placed = [
            (part.columns, process)
            for part in self.parts
            for process in self._processes(part, runs, near, whitened, tune=tune)
        ]
        origin = np.zeros(len(self._scale))
        for columns, process in placed:
            origin[columns] += process.origin
        processes = [process for _, process in placed]

        def weights(scores: Floats) -> Floats:
            inputs = self._features(scores)
            return np.hstack([process.weights(inputs) for process in processes])

        basis = np.vstack([self._whole(process.basis, columns) for columns, process in placed])
        return LinearModel(origin=origin * self._scale, basis=basis, weights=weights)

    def _processes(
        self,
        part: OutputGroup,
        runs: Sequence[tuple[Floats, Floats]],
        near: Integers,
        whitened: Whitened | None,
        *,
        tune: bool,
    ) -> list[Process]:
        """One for each level's inputs and outputs. `near` are rows of the first level."""
        processes: list[Process] = []
        kernels = part.kernels
        centres = runs[0][1][np.ix_(near, part.columns)]
        for n, (inputs, all_outputs) in enumerate(runs):
            outputs = all_outputs.take(part.columns, axis=1)
            cheaper = np.zeros_like(outputs)
            for lower in processes:
                cheaper += lower.origin + lower.weights(inputs) @ lower.basis
            gaps = _gaps(cheaper if n else outputs, centres)
            nugget = FAR_NUGGET * np.linalg.norm(gaps, axis=1)
            nugget *= whitened(self._whole(gaps, part.columns)) if whitened else 1
            process = Process(inputs, outputs - cheaper, nugget)
            if tune:
                starts = {g: _start(kernels, n, inputs.shape[1], g) for g in (False, True)}
                both = [np.append(*process.tuned(*start, g)) for g, start in starts.items()]
                kernels[n:] = [np.array(both)]
            is_gaussian = bool(_CLEARLY * kernels[n][1, -1] < kernels[n][0, -1])
            process.solve(kernels[n][int(is_gaussian), :-1], is_gaussian)
            processes.append(process)
        return processes

    def _whole(self, changes: Floats, columns: Integers) -> Floats:
        """(n, p) in the outputs' own units, from the scaled changes of some."""
        whole = np.zeros((len(changes), len(self._scale)))
        whole[:, columns] = changes * self._scale[columns]
        return whole


def _start(
    kernels: list[Floats], level: int, inputs: int, is_gaussian: bool
) -> tuple[Floats, Floats]:
    """A kernel to tune from, and its bounds."""
    limits = np.repeat(_OF_BASE, [1, 1, inputs], axis=0)
    base = kernels[0][int(is_gaussian), :-1] if kernels else limits[:, 0]
    if level:  # Few runs can tell only the size of a correction, not its lengths.
        limits = np.vstack([_OF_CORRECTION, base[2:, None].repeat(3, axis=1)])
        return limits[:, 0], limits[:, 1:]
    return base, limits[:, 1:]


def _halves(outputs: Floats) -> list[Integers]:
    """The columns, parted by their angle in the plane of the two leading principal components."""
    if min(outputs.shape) < 2:
        return [np.arange(outputs.shape[1])]
    changes = outputs - outputs.mean(axis=0)
    unit = changes / (np.linalg.norm(changes, axis=0) + 1e-300)
    first, second = np.linalg.svd(unit, full_matrices=False)[2][:2]
    angles = np.arctan2(second * np.sign(first), np.abs(first))
    return [np.sort(half) for half in np.array_split(angles.argsort(kind="stable"), 2)]


def _nearest(inputs: Floats, focus: Floats) -> Integers:
    """The rows of `inputs` that lie nearest to those of the focus."""
    return np.unique(np.linalg.norm(inputs[:, None] - focus, axis=2).argmin(axis=0))


def _gaps(outputs: Floats, centres: Floats) -> Floats:
    """From each row to the nearest of the centres, if there are any."""
    if not len(centres):
        return np.zeros_like(outputs)
    nearest = np.argmin([np.linalg.norm(outputs - centre, axis=1) for centre in centres], axis=0)
    return outputs - centres[nearest]
