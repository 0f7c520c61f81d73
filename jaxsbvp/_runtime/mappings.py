"""Keep a long-lived process from running out of memory mappings.

XLA maps a few pages for each kernel that it compiles for a CPU, and a new kind of problem takes
about a thousand. Linux allows a process 65,530 by default, and XLA crashes when it is refused one.
So a notebook would die after some dozens of models, with memory to spare. Dropping the compiled
code before then costs only the wait to compile again what is still in use.
"""

import gc
import time
from pathlib import Path

import jax

# The rest is room for the call that follows: ten times what a first `condition` takes.
_FULLEST = 3 / 4
# Near the limit a count takes about 0.1 s, which is too long for every call.
_SECONDS_BETWEEN_COUNTS = 5.0

_last_count = time.monotonic()


def share_in_use() -> float:
    """Of the mappings that the process may have. It is 0 where the system does not say."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def make_room_for_code() -> None:
    """Drop all compiled code if few mappings are left."""
    global _last_count
    if time.monotonic() - _last_count < _SECONDS_BETWEEN_COUNTS:
        return
    _last_count = time.monotonic()
    if share_in_use() > _FULLEST:
        jax.clear_caches()
        gc.collect()
