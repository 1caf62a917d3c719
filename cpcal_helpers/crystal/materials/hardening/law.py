"""What a hardening law is.

A built-in law is a module that holds
    KEYS:   the keys that it adds to a study's [crystal], each with its `Domain`;
    ONE_OF: those among them of which a study gives exactly one, if any;
    build:  a function from those keys to a `Law`.

`custom` makes the same of a user's function.
"""

from typing import Any, Protocol

from cpcal_helpers.common.compiled import Real, in_kernels


class Law(Protocol):
    """A NamedTuple of constants, the first of which is the initial slip resistance in MPa."""

    def __getitem__(self, index: int, /) -> Real: ...

    def harden(
        self, rise: Real, total: Real, slip: Real, weighted: Real
    ) -> tuple[Real, Real, Real]:
        """One implicit step. Kernels inline this method, and Python calls it on arrays.

        Args:
            rise: the law's own variable, usually g − g0, before the step. In MPa, from zero.
            total: the slip summed over all systems before the step.
            slip: the slip summed over all systems in the step.
            weighted: the same sum, weighted by this system's row of the interaction matrix.

        Returns:
            The slip resistance and the rise after the step, and d(resistance)/d(weighted).
        """


def harden(
    law: Law, rise: Real, total: Real, slip: Real, weighted: Real
) -> tuple[Real, Real, Real]:
    """`law.harden`, in a form that kernels can call."""
    return law.harden(rise, total, slip, weighted)


@in_kernels(harden)
def _harden(law: Any, rise: Any, total: Any, slip: Any, weighted: Any) -> Any:
    if compiled := getattr(law.instance_class, "compiled", None):
        return lambda law, rise, total, slip, weighted: compiled(law, rise, total, slip, weighted)
    return law.instance_class.harden
