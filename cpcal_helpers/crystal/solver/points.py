"""The material points of one material: their internal variables, and their kernel."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import cycle, islice

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import kernel, specialised
from cpcal_helpers.crystal.materials.phases import Crystal, Material, VonMises
from cpcal_helpers.crystal.solver import shared_slip, system_slip, von_mises
from cpcal_helpers.crystal.solver.blocks import Records, aligned_zeros, field_scratch, record
from cpcal_helpers.crystal.solver.crystal_frame import HARDENING, TOTAL_SLIP, Elastic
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
    """The material points in some blocks of one material.

    Attributes:
        history: the internal variables after the last steps, the latest first. All start at zero.
        start: the state that the current step adds to: the BDF's linear combination of `history`.
        state: the internal variables at the current iterate.
    """

    def __init__(self, blocks: Records, rows: int) -> None:
        self.blocks = blocks
        self._new_state = partial(aligned_zeros, len(blocks), record(rows=rows))
        self.history = [self._new_state()]
        self.state = self._new_state()
        self.start = self.history[0]

    @property
    def plastic_strain(self) -> Floats:
        """(blocks, 5, LANES), at the current iterate."""
        return self.state["rows"][:, :5]

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        """Start a step from the latest state, plus `weights` × its differences from older ones."""
        self.start = self.history[0]
        if weights:
            self.start = self._bdf_start
            # The kernel takes three past states. At order 2 the last is a dummy, of weight zero.
            states = [self.start, *self.history, self.history[0]][:4]
            start, latest, old, older = (state.view(np.float32) for state in states)
            older_weight = weights[1] if len(weights) > 1 else 0.0
            _extrapolate(start, latest, old, older, weights[0], older_weight)

    @cached_property
    def _bdf_start(self) -> Records:
        """Allocated on first use, since backward Euler needs none."""
        return self._new_state()

    def commit(self, keep: int) -> None:
        """End a step, and keep the last `keep` states for the multistep formula."""
        self.history.insert(0, self.state)
        self.state = self.history.pop() if len(self.history) > keep else self._new_state()

    def update(self, grid: Floats) -> bool:
        """Write the stress at the current strain to a grid. Return whether all voxels converged."""
        raise NotImplementedError

    def reset_guess(self) -> None:
        """Discard the iterate that a failed step left behind."""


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
    """The data of both slip kernels. `_guess` keeps each voxel's last iterate, to start from."""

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
        laws = [family.law for family in crystal.families]
        self._laws = [type(law)(*np.array(law, np.float32)) for law in laws]
        self._allocate()

    def _allocate(self) -> None:
        """Make `_guess` and the kernel's scratch space."""
        raise NotImplementedError

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        shear_compliance = 2 * float(self._elastic.compliance[-1])
        self._flows = [
            Flow.over(duration, family.reference_rate, family.m, shear_compliance * family.law[0])
            for family in self._crystal.families
        ]

    def slip_rule(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The last iterate, and each system's Schmid tensor, axial vector and `Flow`."""
        flows: Floats = np.array(self._flows)[self._crystal.family_of]
        return self._guess, self._schmid, self._crystal.spin.astype(np.float32), flows

    def slip_and_resistance(self) -> Floats:
        """(blocks, 2, LANES): the accumulated slip, and the mean slip resistance of the systems."""
        rows = self.history[0]["rows"]
        total = rows[:, TOTAL_SLIP]
        families = [0] if self._crystal.shares_resistance else self._crystal.family_of
        resistances = [
            self._laws[family].harden(rows[:, HARDENING + s], total, 0, 0)[0]
            for s, family in enumerate(families)
        ]
        return np.stack([total, np.mean(resistances, axis=0)], axis=1)


class SharedSlipPoints(CrystalPoints):
    def _allocate(self) -> None:
        self._records = aligned_zeros(len(self.blocks), record(rows=shared_slip.GUESS_ROWS))
        self._guess = self._records["rows"]
        self._scratch = aligned_zeros(1, shared_slip.SCRATCH)

    def update(self, grid: Floats) -> bool:
        failures = specialised(shared_slip.update, type(self._laws[0]))(
            self.blocks, self.start, self.state, self._records, self._scratch, grid,
            self._rotations, self._schmid, self._elastic, self._laws[0], self._flows[0],
            self._tolerance,
        )  # fmt: skip
        return failures == 0

    def reset_guess(self) -> None:
        self._guess[:] = 0


class SystemSlipPoints(CrystalPoints):
    def _allocate(self) -> None:
        systems = len(self._schmid)
        self._guess = aligned_zeros(len(self.blocks), record(rows=5 + 2 * systems))["rows"]
        self._scratch = aligned_zeros(1, system_slip.SCRATCH)
        self._per_system = aligned_zeros(systems, system_slip.SYSTEM)
        self._systems = system_slip.Systems.of(self._crystal)
        self.reset_guess()

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        families = [
            system_slip.Family(law, flow, *map(np.float32, f.backstress))
            for law, flow, f in zip(self._laws, self._flows, self._crystal.families, strict=True)
        ]
        self._families = tuple(islice(cycle(families), system_slip.MAX_FAMILIES))

    def update(self, grid: Floats) -> bool:
        failures = specialised(system_slip.update, type(self._laws[0]))(
            self.blocks, self.start["rows"], self.state["rows"], self._guess, self._scratch,
            self._per_system, grid, self._rotations, self._systems, self._families, self._elastic,
            self._tolerance,
        )  # fmt: skip
        return failures == 0

    def reset_guess(self) -> None:
        self._guess[:] = 0
        for s, family in enumerate(self._crystal.family_of):
            self._guess[:, 5 + s] = self._laws[family][0]


def state_rows(material: Material) -> int:
    """How many internal variables a voxel has."""
    if isinstance(material, VonMises):
        return von_mises.STATE_ROWS
    if material.shares_resistance:
        return shared_slip.STATE_ROWS
    return HARDENING + 2 * len(material.schmid)


def make_points(blocks: Records, material: Material, rotations: Floats, tolerance: float) -> Points:
    """The points of any material. `tolerance` is the relative error allowed in equilibrium."""
    if isinstance(material, VonMises):
        return VonMisesPoints(blocks, material)
    points_type = SharedSlipPoints if material.shares_resistance else SystemSlipPoints
    return points_type(blocks, material, rotations, tolerance)
