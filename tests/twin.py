"""The material points again, in plain float64 NumPy on 3×3 tensors, by backward Euler."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import root

from cpcal_helpers.crystal.geometry.lattices import LATTICES, slip_systems
from cpcal_helpers.crystal.geometry.tensors import as_matrix

_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def stiffness_tensor(crystal, rotation):
    """(3, 3, 3, 3) in the sample frame, for a [crystal] table that is cubic or hexagonal."""
    C11, C12, C44 = (crystal[key] for key in ("C11", "C12", "C44"))
    C13, C33 = crystal.get("C13", C12), crystal.get("C33", C11)
    voigt = np.diag([0, 0, 0, C44, C44, (C11 - C12) / 2 if "C33" in crystal else C44])
    voigt[:3, :3] = [[C11, C12, C13], [C12, C11, C13], [C13, C13, C33]]
    tensor = voigt[_VOIGT[:, :, None, None], _VOIGT]
    return np.einsum("ia,jb,kc,ld,abcd->ijkl", *[rotation] * 4, tensor, optimize=True)


@dataclass(frozen=True)
class SlipState:
    plastic: np.ndarray
    resistance: np.ndarray
    back: np.ndarray
    total: float
    ratio: np.ndarray
    stress: np.ndarray


class SlipTwin:
    """One voxel of a [crystal] table with the recovery law."""

    def __init__(self, crystal, rotation):
        lattice = LATTICES[crystal["lattice"]]
        families = {
            name: slip_systems(*lattice.families[name], crystal.get("c_over_a", 1.0))
            for name in lattice.default_families
        }
        normals, directions = (
            np.concatenate(each) @ rotation.T for each in zip(*families.values(), strict=True)
        )
        self.dyads = dyads = np.einsum("si,sj->sij", directions, normals)
        self.schmid = (dyads + dyads.mT) / 2
        self.stiffness = stiffness_tensor(crystal, rotation)
        self.q = np.where(np.eye(len(dyads)), 1.0, crystal.get("latent", 1.0))

        def per_system(key):
            value = crystal.get(key, 0.0)
            each = value if isinstance(value, dict) else dict.fromkeys(families, value)
            return np.concatenate([[each[name]] * len(own[0]) for name, own in families.items()])

        keys = ("reference_rate", "m", "g0", "H", "Hd", "backstress_C", "backstress_D")
        self.rate, self.m, g0, self.H, self.Hd, self.C, self.D = map(per_system, keys)
        self.virgin = SlipState(np.zeros((3, 3)), g0, 0 * g0, 0.0, 0 * g0, np.zeros((3, 3)))

    def _after(self, before, ratio, strain, duration):
        """The state that these ratios (τ − χ)/g give."""
        slip = self.rate * duration * np.abs(ratio) ** self.m * np.sign(ratio)
        felt = self.q @ np.abs(slip)
        plastic = before.plastic + np.tensordot(slip, self.schmid, 1)
        return SlipState(
            plastic=plastic,
            resistance=(before.resistance + self.H * felt) / (1 + self.Hd * felt),
            back=(before.back + self.C * slip) / (1 + self.D * np.abs(slip)),
            total=before.total + np.abs(slip).sum(),
            ratio=ratio,
            stress=np.tensordot(self.stiffness, strain - plastic),
        )

    def step(self, before, strain, duration, near=None):
        """The state at a strain. Without a state `near` it, it is approached from zero stress."""

        def residual(ratio, strain):
            state = self._after(before, ratio, strain, duration)
            return ratio - (np.tensordot(self.schmid, state.stress) - state.back) / state.resistance

        ratio = near.ratio if near else 0 * before.ratio
        for share in [1.0] if near else np.linspace(0.125, 1, 8):
            partial = before.plastic + share * (strain - before.plastic)
            ratio = root(residual, ratio, args=(partial,), method="lm", tol=1e-13).x
        assert np.abs(residual(ratio, strain)).max() < 1e-9
        return self._after(before, ratio, strain, duration)


class FiniteTwin(SlipTwin):
    """The same with F = Fe Fp. Its `plastic` is Fp − I, its strain F − I, and its stress S."""

    def _after(self, before, ratio, strain, duration):
        slip = self.rate * duration * np.abs(ratio) ** self.m * np.sign(ratio)
        one = np.eye(3)
        plastic = np.linalg.solve(one - np.tensordot(slip, self.dyads, 1), one + before.plastic)
        plastic /= np.cbrt(np.linalg.det(plastic))
        elastic = (one + strain) @ np.linalg.inv(plastic)
        second = np.tensordot(self.stiffness, (elastic.T @ elastic - one) / 2)
        state = super()._after(before, ratio, strain, duration)
        return replace(state, plastic=plastic - one, stress=second)

    @staticmethod
    def elastic(state, strain):
        return (np.eye(3) + strain) @ np.linalg.inv(np.eye(3) + state.plastic)

    def cauchy(self, state, strain):
        elastic = self.elastic(state, strain)
        return elastic @ state.stress @ elastic.T / np.linalg.det(elastic)


@dataclass(frozen=True)
class VonMisesState:
    plastic: np.ndarray
    stress: np.ndarray


class VonMisesTwin:
    """One voxel of a [buffer] table."""

    virgin = VonMisesState(np.zeros((3, 3)), np.zeros((3, 3)))

    def __init__(self, E, mu, yield_stress):
        poisson = E / (2 * mu) - 1
        self.bulk, self.mu, self.yield_stress = E / (3 - 6 * poisson), mu, yield_stress

    def step(self, before, strain, duration, near=None):
        deviator = strain - np.trace(strain) / 3 * np.eye(3)
        stress = 2 * self.mu * (deviator - before.plastic)
        stress *= min(1, self.yield_stress / np.sqrt(1.5 * np.sum(stress**2)))
        pressure = self.bulk * np.trace(strain) * np.eye(3)
        return replace(before, plastic=deviator - stress / (2 * self.mu), stress=stress + pressure)


def stress_change(twin, before, after, strain, duration, direction):
    """The derivative of the stress along a strain of (6,) components."""
    nudge = 1e-7 * as_matrix(direction)
    ahead, behind = (twin.step(before, strain + s * nudge, duration, after) for s in (1, -1))
    return (ahead.stress - behind.stress) / 2e-7
