"""The material points of one material: their internal variables, and their kernel."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle, islice

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import kernel, specialised
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import nearest_rotations
from cpcal_helpers.crystal.materials.phases import Crystal, Material, VonMises
from cpcal_helpers.crystal.solver import finite, shared_slip, system_slip, von_mises
from cpcal_helpers.crystal.solver.blocks import BLOCK, Records, aligned_zeros, record
from cpcal_helpers.crystal.solver.crystals import HARDENING, TOTAL_SLIP, Elastic, Flow

# The update is repeated while the root mean square of Δ − Δ* exceeds this; see `finite`.
_DISTORTION_TOLERANCE = 2e-3
_MAX_PASSES = 6
_NO_ROTATION = np.eye(5, dtype=np.float32).reshape(1, 25)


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
        self._bdf_start = self._new_state()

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
        self._scratch = aligned_zeros(1, record(rows=6))
        stiffness = material.stiffness
        radius = np.sqrt(2 / 3) * material.yield_stress
        self._solid = tuple(np.array([stiffness[0, 0], stiffness[5, 5], radius], np.float32))

    def update(self, grid: Floats) -> bool:
        von_mises.update(self.blocks, self.start, self.state, self._scratch, grid, self._solid)
        return True


class CrystalPoints(Points):
    """The data of either slip kernel. `_guess` keeps each voxel's last iterate, to start from."""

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
        self.is_shared = crystal.shares_resistance
        module = shared_slip if self.is_shared else system_slip
        self._update = specialised(module.update, type(laws[0]))
        self._scratch = aligned_zeros(1, module.SCRATCH)
        self._first_guess = np.zeros(5)
        if not self.is_shared:
            self._per_system = aligned_zeros(len(self._schmid), system_slip.SYSTEM)
            self._systems = system_slip.Systems.of(crystal)
            resistances = np.array([law[0] for law in self._laws])[crystal.family_of]
            self._first_guess = np.r_[np.zeros(5), resistances, 0 * resistances]  # σ', g and χ
        self._guess = aligned_zeros(len(blocks), record(rows=len(self._first_guess)))
        self.reset_guess()

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        families = self._crystal.families
        shear_compliance = 2 * float(self._elastic.compliance[-1])
        self._flows = [
            Flow.over(duration, family.reference_rate, family.m, shear_compliance * family.law[0])
            for family in families
        ]
        self._constants: tuple[object, ...] = self._schmid, self._laws[0], self._flows[0]
        if not self.is_shared:
            constants = [
                system_slip.Family(law, flow, *map(np.float32, f.backstress))
                for law, flow, f in zip(self._laws, self._flows, families, strict=True)
            ]
            repeated = tuple(islice(cycle(constants), system_slip.MAX_FAMILIES))
            self._constants = self._per_system, self._systems, repeated

    def update(self, grid: Floats) -> bool:
        states = [self.start, self.state, self._guess]
        if not self.is_shared:  # The number of rows is not a compile-time constant.
            states = [state["rows"] for state in states]
        common = self._scratch, grid, self._rotations, self._elastic, self._tolerance
        return bool(self._update(self.blocks, *states, *common, *self._constants) == 0)

    def reset_guess(self) -> None:
        self._guess["rows"] = self._first_guess[:, None]

    def slip_rule(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The last iterate, and each system's Schmid tensor, axial vector and `Flow`."""
        flows: Floats = np.array(self._flows)[self._crystal.family_of]
        return self._guess["rows"], self._schmid, self._crystal.spin.astype(np.float32), flows

    def slip_and_resistance(self) -> Floats:
        """(blocks, 2, LANES): the accumulated slip, and the mean slip resistance of the systems."""
        rows = self.history[0]["rows"]
        total = rows[:, TOTAL_SLIP]
        families = [0] if self.is_shared else self._crystal.family_of
        resistances = [
            self._laws[family].harden(rows[:, HARDENING + s], total, 0, 0)[0]
            for s, family in enumerate(families)
        ]
        return np.stack([total, np.mean(resistances, axis=0)], axis=1)


class FinitePoints(Points):
    """A wrapper around small-strain points, which work in the crystal frame. Its state is Fp."""

    def __init__(
        self, blocks: Records, material: Material, cell: Cell, tolerance: float, stress: Floats
    ) -> None:
        super().__init__(blocks, 9)
        small = aligned_zeros(len(blocks), BLOCK)
        for name in ("voxel", "filled", "contiguous"):
            small[name] = blocks[name]
        self.inner = make_points(small, material, _NO_ROTATION, tolerance)
        self.kinematics = aligned_zeros(len(blocks), finite.KINEMATICS)
        self._stress = stress
        self._scratch = aligned_zeros(1, finite.SCRATCH)
        self._duration = 1.0
        inverses = nearest_rotations(cell.microstructure.crystal_to_sample).mT.reshape(-1, 9)
        self.history[0]["rows"] = inverses[blocks["orientation"]].swapaxes(1, 2)
        self._initial = self.history[0].copy()
        self._voxels = max(int(blocks["filled"].sum()), 1)
        self.sums: Floats = np.zeros(finite.SUMS)

    @property
    def plastic_strain(self) -> Floats:
        return self.inner.plastic_strain

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        self.inner.begin(duration, weights)
        # Estimate this step's plastic distortion from the last, at the same rate.
        self.kinematics["distortion"] *= np.float32(min(duration / self._duration, 3))
        self._duration = duration

    def commit(self, keep: int) -> None:
        super().commit(keep)
        self.inner.commit(keep)

    def update(self, grid: Floats) -> bool:
        inner = self.inner
        outer = self.blocks, self.kinematics, self.start
        for _ in range(_MAX_PASSES):
            finite.enter(*outer, inner.blocks, inner.start["rows"])
            if not inner.update(self._stress):
                return False
            if isinstance(inner, CrystalPoints):
                finite.plastic_spin(self.kinematics, *inner.slip_rule(), self._scratch)
            solved = inner.blocks, inner.state["rows"]
            finite.leave(*outer, self.state, *solved, self._scratch, self._stress, grid, self.sums)
            if self.sums[-1] < _DISTORTION_TOLERANCE**2 * self._voxels:
                return True
        return False

    def reset_guess(self) -> None:
        self.inner.reset_guess()
        self.kinematics["distortion"] = 0

    def write_lattice_rotations(self, grid: Floats) -> None:
        finite.lattice_rotations(self.blocks, self.history[0], self._initial, self._scratch, grid)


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
    return CrystalPoints(blocks, material, rotations, tolerance)
