"""Check a problem with its guess and `args`, and flatten them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.args import Args, MarkedArgs, Normal, PerPath, Sweep, Unknown, all_leaves, leaves_of
from .._model.boundary import Initial
from .._model.grid import increases, locate
from .._model.problem import AtFold, Problem, require_problem
from .._model.solution import GuessLike, Solution
from .._runtime.arrays import concrete, floats_to_arrays
from .._runtime.chunks import matrix_free_bytes
from .._runtime.control import namespace, to_numpy
from .._runtime.memory import require_memory
from .fold import Folded, with_null_vector
from .guess import (
    TABLE_HINT,
    RawGuess,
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
    """A flat problem, which is not yet tied to a grid or a method."""

    model: Model
    times: Float[Array, " times"] | None  # of the conditions
    sources: list[PerPath | Normal]  # of each path's own parameters
    unknown_guesses: list[Array]
    guess: Float[Array, "#paths points d"]
    constant_guess: bool
    is_initial: bool  # whether its boundary is an `Initial`

    def with_model(self, **changes: Any) -> "Posed":
        """Return the problem with those fields of its model replaced."""
        return self._replace(model=dataclasses.replace(self.model, **changes))


def pose(
    problem: Problem,
    guess: GuessLike,
    args: PyTree,
    ts: Array,
    *dtypes: DTypeLike,
    swept: int | None = None,
) -> Posed:
    """Lay out the problem after its guess. The precision is the widest of the inputs'.

    `swept` is the place among the leaves of `args` of an `Unknown` whose condition comes later.
    """
    require_problem(problem)
    if leaves_of(args, Sweep):
        raise TypeError("A Sweep in `args` is for `follow`. Here, pass a value in its place.")
    problem, args = floats_to_arrays((problem, args))
    freed = [] if swept is None else [swept]
    if isinstance(problem, AtFold):
        freed = [_fold_parameter(problem, guess, args, swept), *freed]
    known = MarkedArgs(args, freed[0]) if freed else Args(args)
    sources = leaves_of(args, PerPath | Normal)
    guesses = [x.guess for x in leaves_of(args, Unknown)]
    start = read_guess(guess, known, guesses, ts)
    dtype = jnp.finfo(jnp.result_type(ts.dtype, *dtypes, *start.typed)).dtype
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"Shooting needs float32 or float64, but the inputs are {dtype}.")

    # Before the guess is spread over the grid, which would itself take that long to fail.
    states = Packing.of(start.states, dtype, 2).size
    what = f"Solving {states:,} states on {len(ts):,} points"
    require_memory(matrix_free_bytes(len(ts), states, dtype), what, "Use fewer states or points.")

    unknowns = Packing.of(start.unknowns, dtype, 1)
    own = [like_own(x, dtype) for x in sources]
    blanks = known.interleave(unknowns.like(), own)
    time = jax.ShapeDtypeStruct((), dtype)
    start = start._replace(states=as_vector_if_meant(problem, start.states, known, blanks, time))
    try:
        state = Packing.of(start.states, dtype, 2)
        layout, callbacks = find_layout(problem, state, known, unknowns, own, len(freed))
    except (ValueError, TypeError) as error:
        if looks_like_a_table(start, len(ts)):
            error.add_note(TABLE_HINT)
        raise
    warn_of_a_table(start, len(ts))

    span = None
    if any(fn.jumps_in(TIME) for fn in callbacks.of_time):
        span = to_numpy(ts)[np.array([0, -1])].astype(dtype)
    bounds = _flat_bounds(problem.bounds, layout)
    model = Model(
        callbacks, known, bounds, span, layout, problem.calculus, problem.noise == "diagonal"
    )
    if isinstance(problem, AtFold):
        model = Folded.of(model, tuple(model.flat_place(leaf) for leaf in freed))
    model = dataclasses.replace(model, box=_box(leaves_of(args, Unknown), model.layout))
    times = problem.boundary.points()
    flat = _whole_guess(start, model, times, sources, ts)
    return Posed(
        model, times, sources, guesses, flat, start.constant, isinstance(problem.boundary, Initial)
    )


def guess_on(posed: Posed, guess: GuessLike, ts: Array) -> Float[Array, "#paths points d"]:
    """Return the same guess on another grid."""
    start = read_guess(guess, posed.model.args, posed.unknown_guesses, ts)
    if isinstance(start.states, tuple) and posed.model.layout.state.structure.num_nodes == 1:
        start = start._replace(states=as_vector(start.states))
    return _whole_guess(start, posed.model, posed.times, posed.sources, ts)


def _fold_parameter(problem: AtFold, guess: GuessLike, args: PyTree, swept: int | None) -> int:
    """Return the place of the fold's parameter among the leaves of `args`."""
    leaves = all_leaves(args)
    places = [i for i, x in enumerate(leaves) if isinstance(x, Unknown) and i != swept]
    structure = Args(args).structure
    if problem.parameter is not None:
        named = problem.parameter(structure.unflatten(range(len(leaves))))
        places = [i for i in places if i == named]
    elif len(places) > 1 and isinstance(guess, Solution) and guess._args.structure == structure:
        old = guess._args
        marked = [i for i in places if isinstance(old, MarkedArgs) and i == old.parameter]
        places = marked or [i for i in places if i not in old.unknown_places] or places
    if not places:
        raise ValueError(
            "`at_fold` needs an Unknown in `args`: write Unknown(guess) for the parameter whose "
            "value at the fold is sought."
        )
    if len(places) > 1:
        raise ValueError(
            "`args` holds several Unknowns, and each has folds of its own. Name the one you mean, "
            'as in at_fold(problem, lambda args: args["load"]), or start from `branch.folds[k]`.'
        )
    return places[0]


def _whole_guess(
    start: RawGuess, model: Model, times: Array | None, sources: list[PerPath | Normal], ts: Array
) -> Array:
    if not isinstance(model, Folded):
        return _flat_guess(start, model.layout, len(ts), model.bounds)
    flat = _flat_guess(start, model.original.layout, len(ts), model.original.bounds)
    own = typical_own(sources, flat.dtype)
    condition_points = find_condition_points(model, times, ts, len(ts) - 1)[0]
    return with_null_vector(model, to_numpy(ts).astype(flat.dtype), condition_points, own, flat)


def like_own(source: PerPath | Normal, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    if isinstance(source, Normal):
        return jax.ShapeDtypeStruct(source.shape, jnp.result_type(dtype, source.mean))
    return jax.ShapeDtypeStruct(source.values.shape[1:], source.values.dtype)


def typical_own(sources: list[PerPath | Normal], dtype: DTypeLike) -> list[Array]:
    """Return one path's own parameters: the first of each list, and the mean of each law."""
    own = [
        x.values[0] if isinstance(x, PerPath) else jnp.broadcast_to(x.mean, x.shape)
        for x in sources
    ]
    return [x.astype(like_own(s, dtype).dtype) for x, s in zip(own, sources, strict=True)]


def _flat_guess(start: RawGuess, layout: Layout, points: int, bounds: Array | None) -> Array:
    xp = namespace(start[:2], bounds)
    states = layout.state.pack_many(start.states, 2)
    parts = [states, xp.zeros((1, 1, layout.integrals.size), states.dtype)]
    if start.unknowns:
        parts.insert(1, layout.unknowns.pack_many(start.unknowns, 1)[:, None])
    shape = (len(states), points)
    flat = xp.concatenate([xp.broadcast_to(x, shape + x.shape[2:]) for x in parts], axis=2)
    if bounds is not None:
        flat = xp.clip(flat, bounds[0][None, None], bounds[1][None, None])
    return flat if xp is np else jax.lax.stop_gradient(flat)


def _flat_bounds(
    bounds: tuple[PyTree, PyTree] | None, layout: Layout
) -> Float[Array, "2 d"] | None:
    if bounds is None or all(side is None for side in bounds):
        return None
    state = layout.state
    sides = []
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


def _box(unknowns: list[Unknown], layout: Layout) -> Float[Array, "2 d"] | None:
    """Return the lower and upper bounds of the flat state that the `Unknown`s set, if they do."""
    if all(x.bounds is None for x in unknowns):
        return None
    xp = namespace(unknowns)
    dtype = layout.state.dtype
    after = layout.size - layout.state.size - layout.unknowns.size

    def side(which: int, free: float) -> Array:
        pieces = [xp.full(layout.state.size, free, dtype)]
        for unknown, is_complex in zip(unknowns, layout.unknowns.complex, strict=True):
            limit = (unknown.bounds or (None, None))[which]
            limit = xp.asarray(free if limit is None else limit, dtype)
            pieces += [xp.broadcast_to(limit, unknown.guess.shape).ravel()] * (1 + is_complex)
        return xp.concatenate([*pieces, xp.full(after, free, dtype)])

    box = xp.stack([side(0, -np.inf), side(1, np.inf)])
    return box if xp is np else jax.lax.stop_gradient(box)


def find_condition_points(
    model: Model, times: Array | None, ts: Array, steps: Array | int
) -> tuple[Int[Array, " times"], Bool[Array, ""]]:
    """Return the condition points, and whether the grid is valid and holds them."""
    xp = namespace(ts, times, steps)
    ts, times = to_numpy((ts, times))
    ends = xp.asarray([0, steps], np.int32)
    valid = increases(ts, steps)
    if times is None:
        condition_points = ends
    else:
        frozen = (
            (ts, times) if xp is np else jax.lax.stop_gradient((xp.asarray(ts), xp.asarray(times)))
        )
        index, found = locate(*frozen)
        condition_points = xp.minimum(index, steps).astype(np.int32)
        valid = valid & found.all()
    if model.layout.size > model.layout.state.size:  # integrals are read at the ends
        condition_points = xp.concatenate([condition_points, ends])
    if model.plane is not None:
        condition_points = xp.append(
            condition_points, xp.sum(ts < model.plane.time, dtype=np.int32)
        )
    return condition_points, valid
