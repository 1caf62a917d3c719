"""Bayesian calibration of crystal plasticity models. MPa and seconds throughout.

The names in `__all__` are the public interface. The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpcal_helpers.errors import ConvergenceError, CpcalError, InputError

if TYPE_CHECKING:
    from cpcal_helpers.calibration.calibrate import calibrate
    from cpcal_helpers.calibration.posterior import Posterior
    from cpcal_helpers.calibration.record import predict
    from cpcal_helpers.materials.microstructure import Microstructure
    from cpcal_helpers.simulation import Simulation, simulate
    from cpcal_helpers.study.study import Study

__all__ = [
    "ConvergenceError",
    "CpcalError",
    "InputError",
    "Microstructure",
    "Posterior",
    "Simulation",
    "Study",
    "calibrate",
    "predict",
    "simulate",
]

# Each is imported on first use: a simulation should not wait for the samplers to load.
_HOMES = {
    "Microstructure": "materials.microstructure",
    "Posterior": "calibration.posterior",
    "Simulation": "simulation",
    "Study": "study.study",
    "calibrate": "calibration.calibrate",
    "predict": "calibration.record",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
