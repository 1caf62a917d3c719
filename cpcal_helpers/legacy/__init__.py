"""All that keeps programs and folders from earlier releases working.

`MOVED` has the import paths that released notebooks and docs use. An old path gives the very
module that took its place. An old package that is gone gives an empty one.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "cpcal_helpers."
MOVED = {
    "calibration.record": "study.analysis.prediction",
    "checking": "legacy.notebooks",
    "compiled": "common.compiled",
    "inference.findings": "method.diagnostics.findings",
    "inference.surrogate": "method.models.surrogate",
    "materials.domains": "common.domains",
    "materials.hardening": "crystal.materials.hardening",
    "materials.lattices": "crystal.geometry.lattices",
    "materials.selection": "crystal.geometry.selection",
    "materials.tessellation": "crystal.geometry.tessellation",
    "materials.tensors": "crystal.geometry.tensors",
    "plots.fit": "plots",
    "plots.notebook": "notebook",
    "plots.pole_figure": "plots",
    "plots.predictions": "plots",
    "plots.samples": "method.report.samples",
    "plots.style": "common.style",
    "plots.vti": "study.figures.vti",
    "plots.workflow": "legacy.notebooks",
    "reproduction.calibrations": "legacy.notebooks",
    "reproduction.notebook": "legacy.notebooks",
    "reproduction.surrogates": "legacy.notebooks",
    "reproduction.validation": "legacy.notebooks",
}
_GONE = ("calibration", "inference", "materials")


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        old = name.removeprefix(_PACKAGE) if name.startswith(_PACKAGE) else ""
        if old in MOVED or old in _GONE:
            return ModuleSpec(name, self, is_package=old in _GONE)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix(_PACKAGE)):
            sys.modules[module.__name__] = import_module(_PACKAGE + new)


# It goes first, since an older checkout may have left empty folders with the old names.
sys.meta_path.insert(0, _Aliases())
