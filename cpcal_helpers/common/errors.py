"""The errors that cpcal raises on purpose. The command line prints them without a traceback."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class CpcalError(Exception):
    """A failure with a known cause, which the message names. Exit status 1."""


class InputError(CpcalError, ValueError):
    """Bad input. The message names the file, key or line, and what was expected. Exit status 2."""


class ConvergenceError(CpcalError):
    """A model has no solution for these values, as when a solve finds no equilibrium.

    In a calibration it counts as a failed run, which has zero likelihood.
    """


class AllFailedError(CpcalError):
    """Too few runs of a model succeeded to go on."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    by_lower = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    return f"expected one of: {', '.join(by_lower.values())}"


def one_of(parameter: str, value: object, known: Sequence[str]) -> str:
    """The value, if it is known."""
    if value not in known:
        raise InputError(f"{parameter}: {value!r} is not known; {suggestion(str(value), known)}")
    return str(value)
