"""Timing and printing, shared by the benchmarks."""

import importlib.util
import os
import platform
import resource
import sys
import time


def pin(cores):
    """Keep this process to `cores` cores. Call it before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def start(cores=1):
    """Turn on float64, and say what is being measured on. Only a run on a CPU is pinned."""
    has_gpu = importlib.util.find_spec("jax_plugins") is not None
    cores = None if has_gpu and os.environ.get("JAX_PLATFORMS") != "cpu" else cores
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    pin(cores)
    import jax

    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    print(f"{versions}, {device}, {cores or 'all'} core(s)")


def seconds(call):
    import jax

    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begin, result


def race(calls, rounds=5):
    """For each call: its best time, what its first run cost beyond that, and its result.

    The calls take turns, so that a slow spell of the machine falls on all of them.
    """
    first = {name: seconds(call) for name, call in calls.items()}
    times = [{name: seconds(call)[0] for name, call in calls.items()} for _ in range(rounds)]
    best = {name: min(turn[name] for turn in times) for name in calls}
    return {
        name: (best[name], max(0, first[name][0] - best[name]), first[name][1]) for name in calls
    }


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
