"""Bayesian calibration of crystal plasticity models, or of any other. MPa and seconds throughout.

Public are the names in `__all__` here, and in that of `notebook`, `plots` and `reproduction`. The
modules behind them may change.
"""

from typing import TYPE_CHECKING

from cpcal_helpers import legacy, method  # noqa: F401
from cpcal_helpers.common.errors import ConvergenceError, CpcalError, InputError
from cpcal_helpers.common.lazy_imports import on_first_use

if TYPE_CHECKING:
    from cpcal_helpers.crystal.geometry.microstructure import Microstructure
    from cpcal_helpers.crystal.materials.hardening.custom import hardening_law
    from cpcal_helpers.method.calibration.calibrate import calibrate, training_runs
    from cpcal_helpers.method.calibration.posterior import Posterior
    from cpcal_helpers.method.inference.observation import Observation
    from cpcal_helpers.method.inference.priors import KernelDensityPrior
    from cpcal_helpers.method.inference.problem import Problem
    from cpcal_helpers.method.models.function import FunctionModel
    from cpcal_helpers.method.models.surrogate import Perceptron, Surrogate, TrainingRuns
    from cpcal_helpers.study.analysis.comparison import compare
    from cpcal_helpers.study.analysis.design import Design, design
    from cpcal_helpers.study.analysis.export import export
    from cpcal_helpers.study.analysis.prediction import predict
    from cpcal_helpers.study.model.cell_result import CellResult
    from cpcal_helpers.study.preflight import check, check_figures
    from cpcal_helpers.study.simulation import Simulation, simulate
    from cpcal_helpers.study.study import Study

__all__ = [
    "CellResult",
    "ConvergenceError",
    "CpcalError",
    "Design",
    "FunctionModel",
    "InputError",
    "KernelDensityPrior",
    "Microstructure",
    "Observation",
    "Perceptron",
    "Posterior",
    "Problem",
    "Simulation",
    "Study",
    "Surrogate",
    "TrainingRuns",
    "calibrate",
    "check",
    "check_figures",
    "compare",
    "design",
    "export",
    "hardening_law",
    "predict",
    "simulate",
    "training_runs",
]

__getattr__ = on_first_use(
    __name__,
    {
        "crystal.geometry.microstructure": "Microstructure",
        "crystal.materials.hardening.custom": "hardening_law",
        "method.calibration.calibrate": "calibrate training_runs",
        "method.calibration.posterior": "Posterior",
        "method.inference.observation": "Observation",
        "method.inference.priors": "KernelDensityPrior",
        "method.inference.problem": "Problem",
        "method.models.function": "FunctionModel",
        "method.models.surrogate": "Perceptron Surrogate TrainingRuns",
        "study.analysis.comparison": "compare",
        "study.analysis.design": "Design design",
        "study.analysis.export": "export",
        "study.analysis.prediction": "predict",
        "study.model.cell_result": "CellResult",
        "study.preflight": "check check_figures",
        "study.simulation": "Simulation simulate",
        "study.study": "Study",
    },
)

# Data of grains, and runs on a periodic cell, get the study's diagnostics and figures.
method.LABEL_READERS.update(
    dict.fromkeys(["grain", "cell"], "cpcal_helpers.study.diagnostics.labels:GrainLabels")
)


def __dir__() -> list[str]:
    return __all__
