from . import comparison as comparison
from . import published as published
from . import solver_checks as solver_checks
from . import what_if as what_if
from .lab import Lab as Lab
