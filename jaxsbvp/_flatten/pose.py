"""Check a problem with its guess and `args`, and flatten them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.args import Args, Normal, PerPath, Unknown, leaves_of
from .._model.grid import increases, locate
from .._model.problem import Problem
from .._runtime.arrays import concrete, floats_to_arrays
from .._runtime.control import namespace, to_numpy
from .guess import (
    TABLE_HINT,
    Start,
    as_vector,
    as_vector_if_meant,
    looks_like_a_table,
    read_guess,
    warn_of_a_table,
)
from .layout import TIME, Layout, find_layout
from .model import Model
from .packing import Packing


class Posed(NamedTuple):
    model: Model
    times: Float[Array, " times"] | None  # of the conditions
    sources: list[PerPath | Normal]  # of each path's own parameters
    unknown_guesses: list[Array]
    guess: Float[Array, "#paths points d"]
    constant_guess: bool


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem(drift, diffusion, boundary), but got {problem!r}.")


def pose(problem: Problem, guess: Any, args: PyTree, ts: Array, *dtypes: Any) -> Posed:
    """Lay out the problem after its guess. The precision is the widest of the inputs'."""
    require_problem(problem)
    problem, args = floats_to_arrays((problem, args))
    known, sources = Args(args), leaves_of(args, PerPath | Normal)
    guesses = [x.guess for x in leaves_of(args, Unknown)]
    start = read_guess(guess, guesses, ts)
    dtype = jnp.finfo(jnp.result_type(ts.dtype, *dtypes, *start.typed)).dtype
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"Shooting needs float32 or float64, but the inputs are {dtype}.")

    unknowns, own = Packing.of(start.unknowns, dtype, 1), [like_own(x, dtype) for x in sources]
    blanks, time = known.interleave(unknowns.like(), own), jax.ShapeDtypeStruct((), dtype)
    start = start._replace(states=as_vector_if_meant(problem, start.states, known, blanks, time))
    try:
        state = Packing.of(start.states, dtype, 2)
        layout, callbacks = find_layout(problem, state, known, unknowns, own)
    except (ValueError, TypeError) as error:
        if looks_like_a_table(start, len(ts)):
            error.add_note(TABLE_HINT)
        raise
    warn_of_a_table(start, len(ts))

    span = None
    if any(fn is not None and fn.jumps_in(TIME) for fn in callbacks[:3]):
        span = to_numpy(ts)[np.array([0, -1])].astype(dtype)
    bounds = _flat_bounds(problem.bounds, layout)
    model = Model(
        callbacks, known, bounds, span, layout, problem.calculus, problem.noise == "diagonal"
    )
    flat = _flat_guess(start, layout, len(ts), bounds)
    return Posed(model, problem.boundary.points(), sources, guesses, flat, start.constant)


def guess_on(posed: Posed, guess: Any, ts: Array) -> Float[Array, "#paths points d"]:
    """The same guess on another grid."""
    start, layout = read_guess(guess, posed.unknown_guesses, ts), posed.model.layout
    if isinstance(start.states, tuple) and layout.state.structure.num_nodes == 1:
        start = start._replace(states=as_vector(start.states))
    return _flat_guess(start, layout, len(ts), posed.model.bounds)


def like_own(source: PerPath | Normal, dtype: Any) -> jax.ShapeDtypeStruct:
    if isinstance(source, Normal):
        return jax.ShapeDtypeStruct(source.shape, jnp.result_type(dtype, source.mean))
    return jax.ShapeDtypeStruct(source.values.shape[1:], source.values.dtype)


def _flat_guess(start: Start, layout: Layout, points: int, bounds: Any) -> Array:
    xp, states = namespace(start[:2], bounds), layout.state.pack_many(start.states, 2)
    parts = [states, xp.zeros((1, 1, layout.integrals.size), states.dtype)]
    if start.unknowns:
        parts.insert(1, layout.unknowns.pack_many(start.unknowns, 1)[:, None])
    shape = (len(states), points)
    flat = xp.concatenate([xp.broadcast_to(x, shape + x.shape[2:]) for x in parts], axis=2)
    if bounds is not None:
        flat = xp.clip(flat, bounds[0][None, None], bounds[1][None, None])
    return flat if xp is np else jax.lax.stop_gradient(flat)


def _flat_bounds(bounds: Any, layout: Layout) -> Float[Array, "2 d"] | None:
    if bounds is None or all(side is None for side in bounds):
        return None
    state, sides = layout.state, []
    if any(state.complex):
        raise ValueError("A complex state cannot have `bounds`. Write it as two real ones.")
    xp = namespace(bounds)
    for side, free in zip(bounds, (-np.inf, np.inf), strict=True):
        try:
            if state.structure.num_nodes == 1 and isinstance(side, list | tuple):
                side = xp.asarray([free if x is None else x for x in side])
            if side is None or getattr(side, "ndim", None) == 0 or isinstance(side, int):
                leaves = [side] * len(state.shapes)
            else:
                leaves = state.structure.flatten_up_to(side)
            pieces = [
                xp.broadcast_to(xp.asarray(free if x is None else x, state.dtype), shape).ravel()
                for x, shape in zip(leaves, state.shapes, strict=True)
            ]
        except (TypeError, ValueError):
            raise ValueError(
                "Each side of `bounds` must be None, a number, or shaped like the state, "
                f"{state.describe(state.shapes)}, but got {side!r}."
            ) from None
        sides.append(
            xp.concatenate([*pieces, xp.full(layout.size - state.size, free, state.dtype)])
        )
    flat = xp.stack(sides)
    if (known := concrete(flat)) is not None and not np.all(known[0] < known[1]):
        raise ValueError("`bounds` is (lower, upper), with each lower bound below its upper one.")
    return flat


def find_anchors(
    model: Model, times: Array | None, ts: Array, steps: Any
) -> tuple[Int[Array, " anchors"], Bool[Array, ""]]:
    """The grid indices that the conditions read, and whether the grid is valid and holds them."""
    xp, (ts, times) = namespace(ts, times, steps), to_numpy((ts, times))
    ends, valid = xp.asarray([0, steps], np.int32), increases(ts, steps)
    if times is None:
        anchors = ends
    else:
        frozen = (
            (ts, times) if xp is np else jax.lax.stop_gradient((xp.asarray(ts), xp.asarray(times)))
        )
        index, found = locate(*frozen)
        anchors, valid = xp.minimum(index, steps).astype(np.int32), valid & found.all()
    if model.layout.size > model.layout.state.size:  # integrals are read at the ends
        anchors = xp.concatenate([anchors, ends])
    return anchors, valid
