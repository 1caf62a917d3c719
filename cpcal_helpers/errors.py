"""The errors that cpcal raises on purpose. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class CpcalError(Exception):
    """A failure with a known cause, which the message names. Exit status 1."""


class InputError(CpcalError, ValueError):
    """Bad input. The message names the file, key or line, and what was expected. Exit status 2."""


class ConvergenceError(CpcalError):
    """A solve found no equilibrium, even with its steps cut."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    by_lower = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    return f"expected one of: {', '.join(by_lower.values())}"
