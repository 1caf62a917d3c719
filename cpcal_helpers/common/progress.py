"""Progress bars, with the time remaining."""

import sys

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # Work that is over sooner gets no progress bar.
_LOG_REFRESH_SECONDS = 30.0  # A batch job's log keeps every refresh of the bar, so make few.


def progress_bar(label: str, *, total: int, unit: str, shown: bool) -> tqdm:
    """A bar on the standard error stream."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not shown,
        delay=_QUIET_SECONDS,
        mininterval=0.2 if watched else _LOG_REFRESH_SECONDS,
        miniters=1,
        smoothing=0,  # Solves are uneven: the overall rate gives the better time remaining.
    )
