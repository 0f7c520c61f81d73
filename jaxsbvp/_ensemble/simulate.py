"""Stream chunks of paths through the devices into running statistics."""

import contextlib
import os
from collections.abc import Callable, Generator, Sequence
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._jax.settings import with_own_settings
from .._model.brownian import as_key
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.results import count_failures, message
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._runtime.arrays import standard_size, whole_number
from .._runtime.devices import Devices, mesh_over
from .._runtime.memory import require_memory
from .._runtime.messages import progress_bar, warn
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from . import store
from .checkpoint import Checkpoint
from .ensemble import Ensemble, to_ensemble
from .job import Job, capture_observable, require_concrete, stream
from .sketch import Sketch
from .tally import Piece, Tally


@with_own_settings
def simulate(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: GuessLike,
    args: PyTree = None,
    *,
    num_paths: int,
    observe: Callable[[Solution], PyTree] | None = None,
    keep: bool = False,
    quantiles: ArrayLike | Sequence[float] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    throw: bool = True,
    check: bool = True,
) -> Ensemble:
    """Solve any number of paths in constant memory, and return their statistics.

    Path k is `BrownianPath.sample(jax.random.fold_in(key, k), ts, m)`, so chunks, devices and
    hosts change nothing beyond rounding. A few failed paths are left out, with a warning.
    The arguments not listed here are those of `solve`.

    Args:
        key: A JAX random key.
        ts: The grid.
        args: As for `solve`. Each path gets its own value of a `PerPath` or a `Normal` leaf.
        num_paths: How many paths.
        observe: A function of one `Solution` that returns a PyTree of arrays. The default is
            the whole trajectory, `ys`.
        keep: Whether to keep each path's observable too, in `Ensemble.values`.
        quantiles: Probabilities, such as `[0.05, 0.5, 0.95]`, at which to give the quantiles of
            the observable. They are exact up to 4,096 paths, and then within 0.2% in rank.
            In a tail, the share of paths beyond a quantile is right to a few percent of itself.
        chunk_size: The paths per call to a device. The default follows the platform.
        checkpoint: A file to save to as the run goes, and to resume or extend from.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
        devices: Where to run. The default is all of `jax.devices()`, on every host.
        throw: Whether to raise if the paths that failed could move the mean by a standard error.
            If not, `Ensemble.success` is false.

    Raises:
        RuntimeError: For those failures. The checkpoint is kept, and the error's `ensemble` holds
            the statistics of the other paths.
    """
    num_paths = whole_number("num_paths", num_paths)
    ts = as_grid(ts)
    key = as_key(key, single=True)
    if num_paths >= 2**32:
        raise ValueError("One key has fewer than 2**32 paths. Use several keys.")
    method = Method.of(stepper, segmentation, newton, check).expecting(num_paths)
    prepared = Prepared.of(problem, ts, guess, args, method)
    prepared.require_enough(num_paths)
    job = Job(prepared, key, ts, capture_observable(prepared, observe))
    require_concrete("simulate", job)
    mesh = mesh_over(devices)
    size = paths_per_call(prepared, chunk_size, num_paths, mesh)
    prepared.require_room(size, "Lower `chunk_size`, or leave it out: the paths are streamed.")
    if keep:
        each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(job.observe.shapes))
        remedy = "Leave out `keep`, ask for `quantiles`, or keep a smaller observable."
        require_memory(2 * num_paths * each, f"Keeping {num_paths:,} paths", remedy, on_host=True)
    named, structure = jax.tree.flatten_with_path(job.observe.shapes)
    probabilities = _probabilities(quantiles, [x for _, x in named])
    keep = bool(keep)
    total = Tally(sketch=None if probabilities is None else Sketch())
    saved = None

    with contextlib.ExitStack() as stack:

        def solve(numbers: range | np.ndarray) -> Generator[Piece, None, None]:
            pieces = stream(job, numbers, size, mesh, keep, sketch=total.sketch is not None)
            return stack.enter_context(contextlib.closing(pieces))

        if checkpoint is not None:
            termination = stack.enter_context(store.Termination())
            file = Path(checkpoint)
            file = file.expanduser().resolve()
            content = stack.enter_context(store.held(file))
            leaves = [jax.tree_util.keystr(where) + str(x.shape) for where, x in named]
            saved = Checkpoint(file, job, leaves, probabilities)
            total = total if content is None else saved.resume(content, num_paths, keep, solve)
        bar = stack.enter_context(progress_bar(progress, num_paths, "path", total.done))
        try:
            if saved and saved.may_recover:
                for piece in solve(total.all_failures()[:, 0]):
                    total = total.recover(piece)
                saved.recovered()
            for piece in solve(range(total.done, num_paths)):
                total = total.add(piece)
                bar.update(len(piece.codes))
                if saved:
                    saved.save(total, only_if_due=True)
        finally:
            if saved:
                termination.wait_for_save()  # pyright: ignore[reportPossiblyUnboundVariable]
                saved.save(total)

    ensemble = to_ensemble(total, structure.unflatten, np.asarray(ts), probabilities)
    if throw and not ensemble.success:
        raise BiasedEnsemble(ensemble, _failures(total))
    _warn(total)
    return ensemble


class BiasedEnsemble(RuntimeError):
    """So many paths failed that the others do not give the mean."""

    def __init__(self, ensemble: Ensemble, failures: str):
        super().__init__(ensemble, failures)
        self.ensemble = ensemble

    def __str__(self) -> str:
        return f"{self.args[1]} Pass throw=False for the statistics of the other paths."


def _probabilities(
    quantiles: ArrayLike | Sequence[float] | None, leaves: list[jax.ShapeDtypeStruct]
) -> np.ndarray | None:
    if quantiles is None:
        return None
    probabilities = np.atleast_1d(np.asarray(quantiles, float))
    if (
        probabilities.ndim != 1
        or not probabilities.size
        or not np.all((probabilities >= 0) & (probabilities <= 1))
    ):
        raise ValueError(
            f"`quantiles` is a list of numbers in [0, 1], such as [0.05, 0.95], not {quantiles}."
        )
    if any(x.dtype.kind == "c" for x in leaves):
        raise ValueError("Complex values have no quantiles. Observe their parts or their modulus.")
    return probabilities


def paths_per_call(prepared: Prepared, asked: int | None, num_paths: int, mesh: Mesh) -> int:
    share = -(-num_paths // mesh.size)
    if asked is not None:
        return min(whole_number("chunk_size", asked), share)
    lanes = prepared.chunk_size(mesh)
    # On a CPU, several of the solver's own chunks share a call's set-up and its retries. Small
    # runs round up to a power of two, so that most changes of `num_paths` compile nothing.
    chunks = 4 if mesh.devices.flat[0].platform == "cpu" and lanes > 1 else 1
    return min(lanes * chunks, standard_size(share, 1))


def _failures(total: Tally) -> str:
    codes = total.all_failures()[:, 1]
    return (
        f"{codes.size} of {total.done} paths failed ({count_failures(codes)}) and were left out, "
        "which biases the statistics. They are listed in `failed`. "
        + message(int(np.bincount(codes).argmax()))
    )


def _warn(total: Tally) -> None:
    nonfinite = total.all_nonfinite()
    if total.count < total.done:
        warn(_failures(total))
    if nonfinite.size:
        listed = ", ".join(map(str, nonfinite[:10])) + (" and more" if nonfinite.size > 10 else "")
        warn(
            f"The observable is not finite on {nonfinite.size} of the solved paths ({listed}), so "
            "its mean and variance are not either. Cap it, observe whether it is finite, or ask "
            "for `quantiles`."
        )
