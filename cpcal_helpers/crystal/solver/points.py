"""The material points of one material: their internal variables, and their kernel."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle, islice

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import kernel, specialised
from cpcal_helpers.crystal.materials.phases import Crystal, Material, VonMises
from cpcal_helpers.crystal.solver import shared_slip, system_slip, von_mises
from cpcal_helpers.crystal.solver.blocks import Records, aligned_zeros, field_scratch, record
from cpcal_helpers.crystal.solver.crystal_frame import RISE, TOTAL_SLIP, Elastic
from cpcal_helpers.crystal.solver.slip import Flow


@kernel
def _extrapolate(
    out: Floats, latest: Floats, old: Floats, older: Floats, first: float, second: float
) -> None:
    a = np.float32(first)
    b = np.float32(second)
    for i in range(len(out)):
        out[i] = latest[i] + (a * (latest[i] - old[i]) + b * (latest[i] - older[i]))


class Points:
    """Blocks of one material.

    Attributes:
        past: the internal variables after the last steps, the latest first. All start at zero.
        start: what the current step adds to: a blend of `past`.
        state: the internal variables at the current iterate.
    """

    def __init__(self, blocks: Records, rows: int) -> None:
        self.blocks = blocks
        self._new_state = partial(aligned_zeros, len(blocks), record(rows=rows))
        self.past = [self._new_state()]
        self.state = self._new_state()
        self.start = self.past[0]
        self._blend: Records | None = None

    @property
    def plastic_strain(self) -> Floats:
        """(blocks, 5, LANES), at the current iterate."""
        return self.state["rows"][:, :5]

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        """Start from the latest state, plus these multiples of its distances from older ones."""
        self.start = self.past[0]
        if weights:
            if self._blend is None:
                self._blend = self._new_state()
            self.start = self._blend
            states = (
                state.view(np.float32) for state in [self.start, *self.past, self.past[0]][:4]
            )
            _extrapolate(*states, *[*weights, 0.0][:2])

    def commit(self, keep: int) -> None:
        """End a step, and remember so many states."""
        self.past.insert(0, self.state)
        self.state = self.past.pop() if len(self.past) > keep else self._new_state()

    def update(self, grid: Floats) -> bool:
        """Write the stress at the current strain to a (6, voxels) grid. Say if that succeeded."""
        raise NotImplementedError

    def forget_guess(self) -> None:
        """Discard what a failed step left."""


class VonMisesPoints(Points):
    def __init__(self, blocks: Records, material: VonMises) -> None:
        super().__init__(blocks, von_mises.STATE_ROWS)
        self._scratch = field_scratch()
        stiffness = material.stiffness
        radius = np.sqrt(2 / 3) * material.yield_stress
        self._constants = np.array([stiffness[0, 0], stiffness[5, 5], radius], np.float32)

    def update(self, grid: Floats) -> bool:
        von_mises.update(self.blocks, self.start, self.state, self._scratch, grid, *self._constants)
        return True


class CrystalPoints(Points):
    """What the two crystal kernels need alike. `_guess` keeps the last iterate of each voxel."""

    _guess: Floats

    def __init__(
        self, blocks: Records, crystal: Crystal, rotations: Floats, tolerance: float
    ) -> None:
        super().__init__(blocks, state_rows(crystal))
        self._crystal = crystal
        self._rotations = rotations
        self._tolerance = np.float32(tolerance)
        self._schmid = crystal.schmid.astype(np.float32, order="C")
        self._elastic = Elastic.from_stiffness(crystal.stiffness)
        self._laws = [type(f.law)(*np.array(f.law, np.float32)) for f in crystal.families]

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        shear = 2 * float(self._elastic.compliance[-1])
        self._flows = [
            Flow.over(duration, own.reference_rate, own.m, shear * own.law[0])
            for own in self._crystal.families
        ]

    def slip_rule(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The last iterate, and each system's Schmid tensor, axial vector and `Flow`."""
        flows: Floats = np.array(self._flows)[self._crystal.family_of]
        return self._guess, self._schmid, self._crystal.spin.astype(np.float32), flows

    def slip_and_resistance(self) -> Floats:
        """(blocks, 2, LANES): the last step's total slip, and the systems' mean resistance."""
        rows = self.past[0]["rows"]
        total = rows[:, TOTAL_SLIP]
        owners = [0] if self._crystal.shares_resistance else self._crystal.family_of
        each = [
            self._laws[f].harden(rows[:, RISE + s], total, 0, 0)[0] for s, f in enumerate(owners)
        ]
        return np.stack([total, np.mean(each, axis=0)], axis=1)


class SharedSlipPoints(CrystalPoints):
    def __init__(
        self, blocks: Records, crystal: Crystal, rotations: Floats, tolerance: float
    ) -> None:
        super().__init__(blocks, crystal, rotations, tolerance)
        self._records = aligned_zeros(len(blocks), record(rows=shared_slip.GUESS_ROWS))
        self._guess = self._records["rows"]
        self._scratch = aligned_zeros(1, shared_slip.SCRATCH)

    def update(self, grid: Floats) -> bool:
        return not specialised(shared_slip.update, type(self._laws[0]))(
            self.blocks, self.start, self.state, self._records, self._scratch, grid,
            self._rotations, self._schmid, self._elastic, self._laws[0], self._flows[0],
            self._tolerance,
        )  # fmt: skip

    def forget_guess(self) -> None:
        self._guess[:] = 0


class SystemSlipPoints(CrystalPoints):
    def __init__(
        self, blocks: Records, crystal: Crystal, rotations: Floats, tolerance: float
    ) -> None:
        super().__init__(blocks, crystal, rotations, tolerance)
        self._guess = aligned_zeros(len(blocks), record(rows=5 + 2 * len(self._schmid)))["rows"]
        self._scratch = aligned_zeros(1, system_slip.SCRATCH)
        self._each = aligned_zeros(len(self._schmid), system_slip.SYSTEM)
        self._systems = system_slip.Systems.of(crystal)
        self.forget_guess()

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        families = [
            system_slip.Family(law, flow, *map(np.float32, own.backstress))
            for law, flow, own in zip(self._laws, self._flows, self._crystal.families, strict=True)
        ]
        self._families = tuple(islice(cycle(families), system_slip.MAX_FAMILIES))

    def update(self, grid: Floats) -> bool:
        return not specialised(system_slip.update, type(self._laws[0]))(
            self.blocks, self.start["rows"], self.state["rows"], self._guess, self._scratch,
            self._each, grid, self._rotations, self._systems, self._families, self._elastic,
            self._tolerance,
        )  # fmt: skip

    def forget_guess(self) -> None:
        self._guess[:] = 0
        for s, family in enumerate(self._crystal.family_of):
            self._guess[:, 5 + s] = self._laws[family][0]


def state_rows(material: Material) -> int:
    """How many internal variables a voxel has."""
    if isinstance(material, VonMises):
        return von_mises.STATE_ROWS
    return shared_slip.STATE_ROWS if material.shares_resistance else RISE + 2 * len(material.schmid)


def make_points(blocks: Records, material: Material, rotations: Floats, tolerance: float) -> Points:
    """The points of any material. `tolerance` is the relative error allowed in equilibrium."""
    if isinstance(material, VonMises):
        return VonMisesPoints(blocks, material)
    kind = SharedSlipPoints if material.shares_resistance else SystemSlipPoints
    return kind(blocks, material, rotations, tolerance)
