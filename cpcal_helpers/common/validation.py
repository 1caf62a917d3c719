"""Validation of tables of settings: strict types, and errors that name the key."""

import reprlib
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    Strict,
    ValidationError,
    model_validator,
)

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError, suggestion


def shown(value: Any) -> str:
    """A value as a message quotes it: briefly, however large it is."""
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "an enormous number"


def number(value: Any, domain: Domain) -> float:
    """A number within a domain. Raises ValueError, as all validators here do."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float) or value not in domain:
        raise ValueError(f"expected {domain.expected}, got {shown(value)}")
    return float(value)


class Section(BaseModel):
    """A table of settings. Keys that it does not know are errors."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            raise ValueError(f"expected a table of keys, got {shown(table)}")
        for key in table:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggestion(str(key), cls.model_fields)}")
        return {key: _plain(value) for key, value in table.items()}


def _plain(value: Any) -> Any:
    """NumPy's and pandas' arrays and numbers as Python's, for studies that are built in code."""
    if isinstance(value, list | tuple):
        return [each.item() if isinstance(each, np.generic) else each for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def quantity(domain: Domain) -> PlainValidator:
    """The annotation of a number."""
    return PlainValidator(partial(number, domain=domain))


def one_of(value: Any, choices: Any) -> str:
    """One of some words, in any letter case."""
    word = (value if isinstance(value, str) else shown(value)).strip().lower()
    if word not in choices:
        raise ValueError(f"{shown(value)} is not known; {suggestion(word, choices)}")
    return word


def word(*choices: str) -> BeforeValidator:
    """The annotation of one of some words."""
    return BeforeValidator(partial(one_of, choices=choices))


Whole = Annotated[int, Strict(), Field(ge=0, lt=2**63)]
Count = Annotated[int, Strict(), Field(ge=1, lt=2**63)]
Stress = Annotated[float, quantity(Domain("a stress in MPa (not Pa), within ±1e5", -1e5, 1e5))]
# These two ranges are far wider than any test's, and keep quotients finite.
Positive = Annotated[float, quantity(Domain("a number of 1e-6 to 1e9", 1e-6, 1e9))]
Rate = Annotated[float, quantity(Domain("a rate per second, 1e-15 to 1e12", 1e-15, 1e12))]
AnySection = TypeVar("AnySection", bound=Section)


def validated(section: type[AnySection], table: Any, where: str = "") -> AnySection:
    """A section from its table. Raises InputError with every fault, a line each."""
    try:
        return section.model_validate(table)
    except ValidationError as errors:
        raise InputError("\n".join(_line(error, where) for error in errors.errors())) from None


def _expected(error: Mapping[str, Any]) -> str:
    """What pydantic wanted, in the words of TOML and not of Python."""
    limits = error.get("ctx", {})
    return {
        "int_type": "a whole number",
        "list_type": "a list",
        "tuple_type": "a list",
        "path_type": "a file name in quotes",
        "string_type": "a word in quotes",
        "string_pattern_mismatch": "a name of letters, digits, _ and - that starts with a letter",
        "too_short": f"a list of at least {limits.get('min_length')}",
        "too_long": f"a list of {limits.get('max_length')}",
        "greater_than_equal": f"at least {limits.get('ge')}",
        "less_than_equal": f"at most {limits.get('le')}",
    }.get(error["type"], error["msg"].removeprefix("Input should be "))


def _line(error: Mapping[str, Any], where: str) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in error["loc"])
    key = (where + "".join(steps)).lstrip(".")
    if error["type"] == "value_error":
        fault = str(error["ctx"]["error"])
    elif error["type"] == "missing":
        fault = "missing; expected a value here"
    else:
        fault = f"expected {_expected(error)}, got {shown(error['input'])}"
    return f"{key}: {fault}" if key else fault
