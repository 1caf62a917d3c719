"""The published study, as the notebooks and `cpcal reproduce` run it."""

from typing import TYPE_CHECKING

from cpcal_helpers.common.lazy_imports import on_first_use

if TYPE_CHECKING:
    from cpcal_helpers.reproduction import comparison, published, solver_checks, what_if
    from cpcal_helpers.reproduction.lab import Lab

__all__ = ["Lab", "comparison", "published", "solver_checks", "what_if"]
__getattr__ = on_first_use(__name__, {"reproduction.lab": "Lab"})
