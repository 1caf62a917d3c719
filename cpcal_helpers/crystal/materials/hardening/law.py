"""The interface of a hardening law.

A built-in law is a module that holds
    KEYS:   the keys that it adds to a study's [crystal], each with its `Domain`;
    ONE_OF: those among them of which a study gives exactly one, if any;
    build:  a function from those keys to a `Law`.

`custom` provides the same interface for a user's function.
"""

from typing import Any, Protocol

from cpcal_helpers.common.compiled import Real, in_kernels

# The slip resistance and `hardening` after a step, and d(resistance)/d(weighted).
Hardened = tuple[Real, Real, Real]


class Law(Protocol):
    """A NamedTuple of constants, the first of which is the initial slip resistance in MPa."""

    def __getitem__(self, index: int, /) -> Real: ...

    def harden(self, hardening: Real, accumulated: Real, slip: Real, weighted: Real) -> Hardened:
        """One implicit step. Kernels inline this method, and Python calls it on arrays.

        Args:
            hardening: the law's internal variable before the step, in MPa. It starts at zero,
                and is usually g − g0.
            accumulated: the accumulated slip Γ before the step, summed over all systems.
            slip: the step's slip increment, summed over all systems.
            weighted: the same sum, weighted by this system's row of the interaction matrix.
        """


def harden(law: Law, hardening: Real, accumulated: Real, slip: Real, weighted: Real) -> Hardened:
    """`law.harden`, in a form that kernels can call."""
    return law.harden(hardening, accumulated, slip, weighted)


@in_kernels(harden)
def _harden(law: Any, hardening: Any, accumulated: Any, slip: Any, weighted: Any) -> Any:
    if compiled := getattr(law.instance_class, "compiled", None):
        return lambda law, hardening, accumulated, slip, weighted: compiled(
            law, hardening, accumulated, slip, weighted
        )
    return law.instance_class.harden
