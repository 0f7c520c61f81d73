"""Stream chunks of paths through the devices into running statistics."""

import collections
import contextlib
import operator
import os
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._arrays import floats_to_arrays, whole_number
from .._brownian import as_key
from .._devices import Devices, mesh_over
from .._flatten.guess import read_guess
from .._grid import as_grid
from .._problem import Problem
from .._progress import progress_bar
from .._results import count_failures, message
from .._shooting.chunks import most_lanes
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._solution import Solution
from .._solve import Method, prepare
from .._steppers.base import AbstractStepper
from .checkpoint import Checkpoint
from .ensemble import Ensemble, to_ensemble
from .job import Job, run_chunk
from .tally import Moments, Tally


def simulate(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: Any,
    args: PyTree = None,
    *,
    num_paths: int,
    observe: Callable[[Solution], PyTree] | None = None,
    keep: bool = False,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Ensemble:
    """Solve any number of paths in constant memory, and return their statistics.

    Path k is `BrownianPath.sample(jax.random.fold_in(key, k), ts, m)`, so chunks, devices and
    hosts change nothing beyond rounding. Failed paths are left out, with a warning. The
    arguments not listed here are those of `solve`.

    Args:
        key: A JAX random key.
        ts: The grid.
        num_paths: How many paths.
        observe: A function of one `Solution` that returns a PyTree of arrays. The default is
            the whole trajectory, `ys`.
        keep: Whether to keep each path's observable too, in `Ensemble.values`.
        chunk_size: The paths per call to a device. The default follows the platform.
        checkpoint: A file to save to as the run goes, and to resume or extend from.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
        devices: Where to run. The default is all of `jax.devices()`, on every host.
    """
    num_paths, ts, key = whole_number("num_paths", num_paths), as_grid(ts), as_key(key, single=True)
    if num_paths >= 2**32:
        raise ValueError("One key has fewer than 2**32 paths. Use several keys.")
    method = Method(stepper, segmentation, newton)
    job = Job(*prepare(problem, ts, guess, args), method, key, ts, floats_to_arrays(observe))
    mesh = mesh_over(devices)
    size = _chunk_size(job, chunk_size, num_paths, mesh)

    inputs = (job, np.zeros(2, np.uint32), size, bool(keep), mesh)
    shapes = eqx.filter_eval_shape(run_chunk, *inputs)[1]
    named, structure = jax.tree.flatten_with_path(shapes, lambda x: isinstance(x, Moments))
    leaves = [jax.tree_util.keystr(where) + str(m.mean.shape[1:]) for where, m in named]
    store = None if checkpoint is None else Checkpoint(checkpoint, job, leaves)
    total = store.load(num_paths, bool(keep)) if store else Tally()

    chunks = _stream(inputs, total.done, num_paths)
    with progress_bar(progress, num_paths, "path", total.done) as bar, contextlib.closing(chunks):
        try:
            for codes, moments, values in chunks:
                total = total.add(codes, structure.flatten_up_to(moments), jax.tree.leaves(values))
                bar.update(len(codes))
                if store:
                    store.save(total, only_if_due=True)
        finally:
            if store:
                store.save(total)

    codes = total.all_failures()[:, 1]
    if codes.size:
        warnings.warn(
            f"{codes.size} of {num_paths} paths failed ({count_failures(codes)}) and were left "
            "out, which can bias the statistics. They are listed in `failed`. "
            + message(int(codes[0])),
            RuntimeWarning,
            stacklevel=2,
        )
    return to_ensemble(total, structure, np.asarray(ts))


def _chunk_size(job: Job, asked: int | None, num_paths: int, mesh: Mesh) -> int:
    start = eqx.filter_eval_shape(
        lambda: read_guess(job.problem, job.guess, job.args, job.ts, job.ts.dtype).trajectories
    )
    if start.shape[0] != 1:
        raise ValueError("`simulate` takes one guess for all paths. Pick one, as in solutions[0].")
    share = -(-num_paths // mesh.size)
    if asked is not None:
        return min(whole_number("chunk_size", asked), share)
    lanes = most_lanes(len(job.ts), start.shape[-1], start.dtype)
    # On a CPU, several of the solver's own chunks share a call's set-up and its retries. Small
    # runs round up to a power of two, so that most changes of `num_paths` compile nothing.
    return min(
        lanes * (4 if mesh.devices.flat[0].platform == "cpu" else 1), 1 << (share - 1).bit_length()
    )


def _stream(inputs: tuple[Any, ...], first: int, end: int) -> Generator[PyTree, None, None]:
    """The codes, moments and values of paths `first` to `end - 1`, in order, in pieces."""
    if first == end:
        return
    job, _, size, keep, mesh = inputs
    compiled = run_chunk.lower(*inputs).compile()  # pyright: ignore[reportFunctionMemberAccess]
    stride = size * mesh.size

    def run(start: int) -> list[PyTree]:
        count = min(stride, end - start)
        out = compiled(job, np.array([start, count], np.uint32), size, keep, mesh)
        out = jax.tree.map(np.asarray, out)
        pieces = [jax.tree.map(operator.itemgetter(i), out) for i in range(-(-count // size))]
        return [(codes[: count - i * size], *rest) for i, (codes, *rest) in enumerate(pieces)]

    workers = _workers(mesh)
    pool, running = ThreadPoolExecutor(workers), collections.deque()
    try:
        for start in range(first, end, stride):
            running.append(pool.submit(run, start))
            if len(running) > 2 * workers:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _workers(mesh: Mesh) -> int:
    """XLA runs a sweep on one core, so a lone CPU device gets a dispatching thread per core.

    Several devices get one thread, since their collectives must start in the same order.
    """
    if mesh.devices.flat[0].platform != "cpu" or mesh.size > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
