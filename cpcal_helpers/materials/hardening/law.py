"""What a hardening law is.

A law's module holds
    KEYS:   the keys that it adds to a study's [crystal], each with its `Domain`;
    ONE_OF: those among them of which a study gives exactly one, if any;
    build:  a function from those keys to a `Law`.
"""

from typing import Any, Protocol

from cpcal_helpers.compiled import Real, in_kernels


class Law(Protocol):
    """A NamedTuple of constants, the first of which is the initial slip resistance in MPa."""

    def __getitem__(self, index: int, /) -> Real: ...

    def harden(self, gain: Real, total: Real, slip: Real, felt: Real) -> tuple[Real, Real, Real]:
        """One implicit step. Kernels inline this method, and Python calls it on arrays.

        Args:
            gain: the law's own variable before the step, in MPa. It starts at zero.
            total: the slip summed over all systems before the step.
            slip: the slip summed over all systems in the step.
            felt: the same sum, weighted by this system's row of the interaction matrix.

        Returns:
            The slip resistance and the gain after the step, and d(resistance)/d(felt).
        """


def harden(law: Law, gain: Real, total: Real, slip: Real, felt: Real) -> tuple[Real, Real, Real]:
    """`law.harden`, in a form that kernels can call."""
    return law.harden(gain, total, slip, felt)


@in_kernels(harden)
def _harden(law: Any, gain: Any, total: Any, slip: Any, felt: Any) -> Any:
    return law.instance_class.harden
