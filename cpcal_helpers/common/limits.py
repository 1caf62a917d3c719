"""Limits on the size of input. Each lies above real use and is checked before memory is taken."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from cpcal_helpers.common.errors import InputError

GIB = 2**30

MAX_TEXT_BYTES = 2 * GIB  # An EVPFFT file of 256³ voxels has about 1 GiB.
MAX_FILE_BYTES = 8 * GIB  # Binary files that are read whole. HDF5 is read array by array.
MAX_DECOMPRESSED_BYTES = 16 * GIB  # For one array or sheet. Holds 3 doubles on the largest grid.
MAX_YAML_BYTES = 2**27  # About a million orientations.
MAX_VOXELS = 2**29  # About 812³. Cells that can be calibrated are a thousand times smaller.

# Three 64-bit arrays are kept; sorting and filling them takes about three times as much again.
_GRID_BYTES_PER_VOXEL = 96
# Python itself takes more than this, so it is not worth importing psutil to ask.
_TRIVIAL_BYTES = 2**25

# Version 2, then version 1: the mount, the limit, the use, and the cache that can be dropped.
_CGROUP_FILES = (
    ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def require_memory(needed_bytes: int, what: str, *, processes: int = 1) -> None:
    """Raise InputError if the memory at hand is too small. `what` is the message's subject."""
    if needed_bytes <= _TRIVIAL_BYTES:
        return
    available = min([available_memory(), *(processes * left for left in _address_space())])
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {_in_units(needed_bytes)} of memory, "
            f"but only {_in_units(available)} is available"
        )


def require_size(size_bytes: int, limit_bytes: int, what: str) -> None:
    """Raise InputError if a file or a decompressed array is over its limit."""
    if size_bytes > limit_bytes:
        raise InputError(
            f"{what} has {_in_units(size_bytes)}; expected at most {_in_units(limit_bytes)}"
        )


def require_grid(shape: Sequence[int], source: object) -> None:
    """Raise InputError unless a grain map of this shape fits. `source` opens the message."""
    grid = f"{source}: a grid of {'×'.join(map(str, shape))} voxels"
    if len(shape) != 3 or min(shape) < 1:
        raise InputError(f"{grid}; expected three sizes of at least 1")
    voxels = math.prod(map(int, shape))
    if voxels > MAX_VOXELS:
        raise InputError(f"{grid}; expected at most {MAX_VOXELS:,} in all")
    require_memory(voxels * _GRID_BYTES_PER_VOXEL, grid)


def available_memory() -> int:
    """The bytes that this process can still take, within its container or batch job."""
    import psutil

    caps = [psutil.virtual_memory().available, *_cgroup_headroom(Path("/"))]
    # Slurm may enforce a job's memory by watching it, with no control group.
    cores = os.environ.get("SLURM_CPUS_ON_NODE", "")
    for name, times in {"SLURM_MEM_PER_NODE": "1", "SLURM_MEM_PER_CPU": cores}.items():
        with suppress(ValueError):
            if granted := int(os.environ.get(name, "")) * int(times) * 2**20:
                caps.append(max(granted - psutil.Process().memory_info().rss, 0))
    return min(caps)


def _address_space() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave to this process."""
    import psutil

    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Other systems do not enforce them.
        used = process.memory_info()
        for limit, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                yield max(cap - size, 0)


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """What is left under each limit. Slurm sets it on an ancestor of the process's own group."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for mount, limit, used, cache in _CGROUP_FILES:
        for folder in (root / mount / group for group in groups):
            with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield max(left + int(stat.get(cache, 0)), 0)


def _in_units(size_bytes: int) -> str:
    return f"{size_bytes / GIB:,.1f} GiB" if size_bytes >= GIB else f"{size_bytes / 2**20:.1f} MiB"
