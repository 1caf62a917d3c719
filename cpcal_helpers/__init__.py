"""Bayesian calibration of crystal plasticity models, or of any other. MPa and seconds throughout.

Public are the names in `__all__` here (see `__init__.pyi`), and in that of `notebook`, `plots` and
`reproduction`. The modules behind them may change.
"""

import lazy_loader

from cpcal_helpers import common, legacy  # noqa: F401

# Each name is imported on first use: a simulation should not wait for the samplers.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Data of grains, and runs on a periodic cell, get the study's diagnostics and figures.
for _key in ("grain", "cell"):
    common.LABEL_READERS[_key] = "cpcal_helpers.study.diagnostics.labels:GrainLabels"
