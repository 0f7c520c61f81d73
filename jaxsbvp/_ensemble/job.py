"""The compiled part of a simulation: draw a chunk of paths, solve them and sum them up."""

import functools
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.callbacks import explained
from .._jax.capture import Captured, capture
from .._jax.code import large_program
from .._jax.settings import with_own_settings
from .._jax.tracing import is_staging, is_traced, stop_gradient
from .._model.args import PerPath
from .._model.results import SUCCESSFUL
from .._model.solution import Solution, map_paths
from .._prepared.prepared import Prepared
from .._prepared.solution import Flat
from .._runtime.arrays import as_float, floats_to_arrays
from .._runtime.control import is_concrete
from .._runtime.devices import cores, in_threads, is_default, on_devices, replicate, working_on
from .tally import Piece, Sums, moments_of


class Job(NamedTuple):
    """All that decides what path k contributes."""

    prepared: Prepared
    key: PRNGKeyArray
    ts: Float[Array, " points"]
    observe: Captured

    @property
    def rows(self) -> int | None:
        """How many values the `PerPath` leaves hold, if there are any."""
        lengths = {len(x.values) for x in self.prepared.sources if isinstance(x, PerPath)}
        if len(lengths) > 1:
            raise ValueError(f"The PerPath leaves must be equally long, not {sorted(lengths)}.")
        return max(lengths, default=None)


def require_concrete(caller: str, *inputs: PyTree) -> None:
    if is_staging() or is_traced(inputs):
        refused = "jit, vmap or grad" if caller == "simulate" else "jit or vmap"
        raise TypeError(
            f"`{caller}` streams its paths from Python, so it cannot be used under {refused}. Draw "
            "the paths with BrownianPath.sample, and transform a function that calls `solve_batch` "
            "on them."
        )


def with_gradient(
    values: PyTree, inputs: PyTree, terms: Callable[[PyTree], Iterable[Callable[[PyTree], Array]]]
) -> PyTree:
    """Return values that were computed from concrete inputs, with a gradient in the traced ones.

    `terms(cotangent)` yields functions of the inputs whose gradients add up to it. They are taken
    one at a time, so the memory is that of one chunk.
    """
    leaves, structure = jax.tree.flatten(inputs)
    fixed = stop_gradient(leaves)
    moving = {i: x for i, x in enumerate(leaves) if is_traced(x) and eqx.is_inexact_array(x)}
    if not moving:
        return values

    def evaluate(moving: dict[int, Array], term: Callable[[PyTree], Array]) -> Array:
        return term(structure.unflatten([moving.get(i, x) for i, x in enumerate(fixed)]))

    @with_own_settings
    def backward(moving: dict[int, Array], cotangent: PyTree) -> tuple[PyTree]:
        if is_traced(moving):
            raise TypeError("A chance or a mean has no second derivative. Difference its gradient.")
        total = jax.tree.map(jnp.zeros_like, moving)
        for term in terms(cotangent):
            total = jax.tree.map(jnp.add, total, jax.grad(evaluate)(moving, term))
        return (total,)

    attach = jax.custom_vjp(lambda _: jax.tree.map(jnp.asarray, values))
    attach.defvjp(lambda moving: (attach(moving), moving), backward)
    return attach(moving)


def capture_observable(
    prepared: Prepared, observe: Callable[[Solution], PyTree] | None
) -> Captured:
    if not (observe is None or callable(observe)):
        raise TypeError("`observe` must be a function of one Solution, such as lambda s: s.ys[-1].")
    observe = floats_to_arrays(observe)

    def values(solution: Solution) -> PyTree:
        values = solution.ys if observe is None else observe(solution)
        if not jax.tree.leaves(values):
            raise ValueError("`observe` must return an array, or a PyTree of arrays.")
        return jax.tree.map(as_float, values)

    with explained("`observe`", "observe(solution), for one path"):
        return capture(values, prepared.like_solution())


def observed(prepared: Prepared, observe: Captured, own: list[Array], flat: Flat) -> PyTree:
    return map_paths(observe, prepared.solution(own, flat, False))


@large_program
def observed_numbers(job: Job, own: list[Array], flat: Flat) -> Float[Array, "paths entries"]:
    """Return the observable as a row for each path, which is NaN if the path was not solved."""
    leaves = jax.tree.leaves(observed(job.prepared, job.observe, own, flat))
    values = jnp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1)
    return jnp.where((flat.code == SUCCESSFUL)[:, None], values, np.nan)


def _sum_up(job: Job, own: list[Array], flat: Flat, keep: bool) -> Sums:
    leaves = jax.tree.leaves(observed(job.prepared, job.observe, own, flat))
    solved = flat.code == SUCCESSFUL
    moments = [moments_of(x, solved) for x in leaves]
    finite = [jnp.isfinite(x).all(tuple(range(1, x.ndim))) for x in leaves]
    all_finite = functools.reduce(jnp.logical_and, finite)
    return Sums(flat.code, moments, leaves if keep else [], all_finite)


_summed_up = large_program(_sum_up)


def _run(keep: bool, job: Job, numbers: Array, wanted: Array) -> Sums:
    paths = job.prepared.draw(job.key, job.ts, numbers)
    flat = job.prepared.solve(paths, wanted=wanted, parallel=False)
    return _summed_up(job, paths.own, flat, keep)


@large_program
def _run_on_devices(
    run: Callable[..., PyTree], mesh: Mesh, shared: PyTree, per_path: PyTree
) -> PyTree:
    def on_one_device(shared: PyTree, per_path: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[None], run(shared, *per_path))

    return replicate(on_devices(on_one_device, mesh, shared, per_path), mesh)


def spread(
    run: Callable[..., PyTree], mesh: Mesh, shared: PyTree, *per_path: PyTree
) -> list[PyTree]:
    """Call `run(shared, *per_path)` on each device's share of the paths, and return NumPy's."""
    with working_on(mesh):
        if is_default(mesh) and is_concrete(shared):
            return [jax.tree.map(np.asarray, run(shared, *per_path))]
        out = jax.tree.map(np.asarray, _run_on_devices(run, mesh, shared, per_path))
    return [jax.tree.map(lambda x, i=i: x[i], out) for i in range(mesh.size)]


def workers(mesh: Mesh) -> int:
    """Several devices get one thread, since their collectives must start in the same order."""
    return cores() if mesh.size == 1 and mesh.devices.flat[0].platform == "cpu" else 1


_RUNS = {keep: functools.partial(_run, keep) for keep in (False, True)}


def stream(
    job: Job, numbers: range | np.ndarray, size: int, mesh: Mesh, keep: bool, sketch: bool = False
) -> Generator[Piece, None, None]:
    """Yield what those paths contribute, in order. Each device gets `size` of them at a time."""
    stride = size * mesh.size

    def run(start: int) -> Iterable[Piece]:
        own = np.asarray(numbers[start : start + stride], np.uint32)
        filled = np.pad(own, (0, stride - len(own)), "edge")
        wanted = np.arange(stride) < len(own)
        shares = spread(_RUNS[keep or sketch], mesh, job, filled, wanted)
        parts = (own[i * size : (i + 1) * size] for i in range(mesh.size))
        return [Piece.of(n, x, keep, sketch) for n, x in zip(parts, shares, strict=True) if len(n)]

    for pieces in in_threads(run, range(0, len(numbers), stride), workers(mesh), always=True):
        yield from pieces
