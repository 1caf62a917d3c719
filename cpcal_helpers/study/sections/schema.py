"""The schema of a whole study, and of the sections too small for a module."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.validation import Section, quantity, word
from cpcal_helpers.method.calibration.options import CalibrationSection
from cpcal_helpers.study.sections.grain_map import SelectionSection
from cpcal_helpers.study.sections.keys import Name
from cpcal_helpers.study.sections.loading import LoadingSection
from cpcal_helpers.study.sections.materials import BufferSection
from cpcal_helpers.study.sections.noise import NoiseSection

# float32 fields cannot do better than the lower end.
_TOLERANCE = Domain("a relative tolerance of 5e-6 to 1e-2", 5e-6, 1e-2)


class SolverSection(Section):
    integration: Annotated[str, word("accurate", "euler")] = "accurate"
    kinematics: Annotated[str, word("small", "finite")] = "small"
    tolerance: Annotated[float, quantity(_TOLERANCE)] | None = None
    nyquist: Annotated[Any, word("strain", "stress")] = "strain"

    @model_validator(mode="after")
    def _stiff_against_rotation(self) -> Self:
        if (self.kinematics, self.nyquist) == ("finite", "stress"):
            raise ValueError('nyquist = "stress" is for small strain; expected an odd grid instead')
        return self


class DataSection(Section):
    file: Path


def has_instruments(table: Any) -> bool:
    """Whether a study or experiment has instruments' files, which can supply what it omits."""
    keys = ("curve", "grains", "lattice_strains")
    return isinstance(table, Mapping) and any(table.get(key) is not None for key in keys)


class _TestSection(Section):
    """The keys of one test. Those typed Any have several forms, and are validated when read."""

    loading: LoadingSection | None = None
    data: Any = None
    curve: Any = None
    grains: Any = None
    lattice_strains: Any = None


class ExperimentSection(_TestSection):
    name: Name

    @model_validator(mode="after")
    def _loaded(self) -> Self:
        if self.loading is None and not has_instruments(dict(self)):
            raise ValueError("expected a loading, a curve or grains")
        return self


class StudySection(_TestSection):
    microstructure: Any
    texture: Any = None
    crystal: Any
    buffer: BufferSection | None = None
    experiment: Annotated[list[ExperimentSection], Field(min_length=1)] | None = None
    selection: SelectionSection | None = None
    solver: SolverSection = Field(default_factory=SolverSection)
    noise: NoiseSection = Field(default_factory=NoiseSection)
    calibration: CalibrationSection = Field(default_factory=CalibrationSection)

    @model_validator(mode="before")
    @classmethod
    def _cell_from_instruments(cls, table: Any) -> Any:
        listed = table.get("experiment")
        tests = [table, *(listed if isinstance(listed, list | tuple) else [])]
        can_choose = table.get("texture") is not None or any(map(has_instruments, tests))
        return {"microstructure": None, **table} if can_choose else table

    @model_validator(mode="after")
    def _one_way_to_load(self) -> Self:
        is_single = self.loading is not None or has_instruments(dict(self))
        if is_single == (self.experiment is not None):
            raise ValueError(
                "expected either [loading], or one or more [[experiment]]; [curve] and [grains] "
                "go beside a loading or in its place"
            )
        names = [experiment.name for experiment in self.experiment or []]
        if len(set(names)) < len(names):
            raise ValueError(f"experiment: expected a different name for each, got {names}")
        return self
