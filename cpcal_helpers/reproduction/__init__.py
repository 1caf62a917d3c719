"""The published study, as the notebooks and `cpcal reproduce` run it."""

from cpcal_helpers.reproduction import comparison, published, solver_checks, what_if
from cpcal_helpers.reproduction.lab import Lab

__all__ = ["Lab", "comparison", "published", "solver_checks", "what_if"]
