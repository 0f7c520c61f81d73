"""Compile kernels, and drop compiled code before it crowds the process.

XLA maps a few pages for each kernel that it compiles for a CPU, and a new kind of problem takes
about a thousand. Linux allows a process 65,530 by default, and XLA crashes when it is refused one.
So a notebook would die after some dozens of models, with memory to spare. Dropping the compiled
code before then costs only the wait to compile again what is still in use.
"""

import contextvars
import enum
import functools
import gc
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jaxlib.version
from jaxtyping import PyTree

from .hints import is_on
from .settings import carrying_settings, default_platform
from .tracing import is_at_top_level, is_staging, is_traced, shape_of

# The rest is room for the call that follows: ten times what a first `condition` takes.
_FULLEST = 3 / 4
# Near the limit a count takes about 0.1 s, which is too long for every call.
_SECONDS_BETWEEN_COUNTS = 5.0

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


class _Optimisation(enum.IntEnum):
    """LLVM's level for a kernel on a CPU. The higher, the longer it takes to compile."""

    NONE = 0
    QUICK = 1
    FULL = 3  # XLA's default


_last_count = time.monotonic()
_kernels: list["_Kernel"] = []
_rehearsal: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("", default=None)


class _Kernel:
    """A function that is compiled by itself when Python calls it, and else as a part of more."""

    def __init__(self, fn: Callable, level: _Optimisation, donated: tuple[int, ...] = ()):
        functools.update_wrapper(self, fn)
        self._within: Any = jax.jit(fn)
        self._alone: dict[str, Any] = {}
        self._make = functools.partial(jax.jit, fn, donate_argnums=donated)
        self._level = level
        _kernels.append(self)

    def __call__(self, *args: PyTree) -> PyTree:
        if not _is_outermost(args):
            return self._within(*args)
        platform = default_platform()
        if platform not in self._alone:  # only such a call can be given options for the compiler
            options = _kernel_options(self._level) if platform == "cpu" else None
            self._alone.setdefault(platform, self._make(compiler_options=options or None))
        submit = _rehearsal.get()
        return (
            self._alone[platform](*args) if submit is None else submit(self._alone[platform], args)
        )

    def forget(self) -> None:
        for fn in (self._within, *self._alone.values()):
            fn.clear_cache()


def kernel(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `fn` as `jit` would, but with a shorter wait when it is called from Python."""
    return _Kernel(fn, _Optimisation.QUICK)


def donating(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Make a kernel that may overwrite its first argument, which saves a copy of that."""
    return _Kernel(fn, _Optimisation.QUICK, (0,))


def long_running(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Make a kernel that runs for long enough to repay all of XLA's optimisation."""
    return _Kernel(fn, _Optimisation.FULL)


def bookkeeping(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Make a kernel that does too little to repay optimisation, which doubles its wait."""
    return _Kernel(fn, _Optimisation.NONE)


def rehearse(job: Callable, args: tuple, threads: int) -> None:
    """Run `job(*args)` on shapes alone, and compile its kernels in other threads meanwhile.

    Tracing needs Python and compiling does not, and the two take about as long. `jit` finds the
    results in its own caches. An error of the compiler is raised again by the real call.
    """
    pool = ThreadPoolExecutor(threads)
    seen = set()

    def submit(jitted: Any, args: tuple) -> PyTree:
        traced = jitted.trace(*args)
        if traced.jaxpr not in seen:
            seen.add(traced.jaxpr)
            pool.submit(carrying_settings(traced.lower().compile))
        # A result is placed if an argument is, and code for one that is not would go unused.
        leaves = jax.tree.leaves(args)
        placed = (x for x in leaves if getattr(x, "committed", isinstance(x, jax.ShapeDtypeStruct)))
        sharding = next((x.sharding for x in placed if x.sharding is not None), None)
        shapes = (shape_of(x).update(sharding=sharding) for x in traced.jaxpr.out_avals)
        return jax.tree.structure(traced.out_info).unflatten(shapes)

    token = _rehearsal.set(submit)
    try:
        job(*args)
        pool.shutdown()
    finally:
        _rehearsal.reset(token)
        pool.shutdown(cancel_futures=True)


def large_program(fn: Function) -> Function:
    """Compile `fn` as `kernel` does, with the leaves that are not arrays held static."""
    plain = eqx.filter_jit(fn)

    @functools.cache
    def quick() -> Callable:
        return cast(Any, eqx.filter_jit)(fn, compiler_options=_cpu_options() or None)

    def call(*args: PyTree) -> PyTree:
        return (quick() if _is_outermost(args) and default_platform() == "cpu" else plain)(*args)

    return cast(Function, call)


def _is_outermost(args: PyTree) -> bool:
    return is_at_top_level() or not (is_traced(args) or is_staging())


def _kernel_options(level: _Optimisation) -> dict[str, int | bool | str]:
    options = _cpu_options(level)
    if is_on("compiler options"):
        # A kernel is too small to split among the compiler's threads.
        options["xla_cpu_parallel_codegen_split_count"] = 1
        if level is _Optimisation.FULL:
            # Its steps are too short to share among threads, which costs them a fifth.
            options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
    return options


def _cpu_options(level: _Optimisation = _Optimisation.QUICK) -> dict[str, int | bool | str]:
    """Return the options that keep a CPU's answers right, and shorten its wait at no cost."""
    options: dict[str, int | bool | str] = {}
    # Its library fusions give wrong sums over some large batches (JAX's issue 39103).
    if jaxlib.version.__version__ == "0.10.2":
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if level < _Optimisation.FULL and is_on("compiler options"):
        options["xla_backend_optimization_level"] = int(level)
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def forget_kernels() -> None:
    """Drop the compiled code of every kernel."""
    for fn in _kernels:
        fn.forget()


def share_in_use() -> float:
    """Return the share of its mappings that the process uses, or 0 if the system does not say."""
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
