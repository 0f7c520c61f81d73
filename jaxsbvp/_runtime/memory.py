"""Refuse at once a request that cannot fit in memory.

Left alone, it would end in a bare `MemoryError`, or XLA or the system would abort the process.
"""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from jax.typing import DTypeLike

from .._jax.settings import default_device

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_LIMIT_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))  # in versions 2 and 1
_SMALL = 2**26  # bytes, below which it is not worth looking


def require_memory(needed: float, what: str, remedy: str, on_host: bool = False) -> None:
    """Refuse so many bytes on the default device, or on the host, if they do not fit."""
    if needed > _SMALL and needed > (room := available_bytes(on_host)):
        raise ValueError(
            f"{what} needs about {_in_units(needed)} of memory, and there is {_in_units(room)}. "
            f"{remedy}"
        )


def require_blocks(what: str, count: int, size: int, dtype: DTypeLike, remedy: str) -> None:
    """Refuse a feature that needs so many matrices of that size, if they do not fit."""
    needed = count * size * size * np.dtype(dtype).itemsize
    require_memory(needed, f"{what} works with matrices of {size:,} by {size:,}, and so", remedy)


def available_bytes(on_host: bool = False) -> float:
    """Return what JAX may use of an accelerator, or else what the process may of the machine."""
    if not on_host and (limit := (default_device().memory_stats() or {}).get("bytes_limit")):
        return limit
    return min([psutil.virtual_memory().total, *(_linux_limits() if psutil.LINUX else [])])


def _linux_limits() -> Iterator[float]:
    """Yield what `ulimit -v` leaves, and the limits of the process's control groups."""
    process = psutil.Process()
    cap, _ = process.rlimit(psutil.RLIMIT_AS)
    if cap != psutil.RLIM_INFINITY:
        yield max(0, cap - process.memory_info().vms)
    for line in _MEMBERSHIP.read_text().splitlines():
        own = Path(line.split(":", 2)[2].lstrip("/"))
        for group, (folder, name) in itertools.product((own, *own.parents), _LIMIT_FILES):
            with contextlib.suppress(OSError, ValueError):  # where it has no limit
                yield int((_GROUPS / folder / group / name).read_text())


def _in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
