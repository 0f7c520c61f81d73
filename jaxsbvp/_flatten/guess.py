"""From any kind of guess to states on the grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.callbacks import explained, require_arguments
from .._jax.capture import Captured, capture
from .._jax.code import kernel
from .._jax.tracing import is_staging, is_traced, like
from .._model.args import Args
from .._model.problem import Guess, Problem
from .._model.solution import GuessLike, Solution
from .._runtime.arrays import arrays_from_lists, floats_to_arrays, standard_size
from .._runtime.chunks import padded
from .._runtime.control import namespace, to_numpy
from .._runtime.messages import warn

TABLE_HINT = (
    "The guess has an axis as long as the grid, but an array is read as one state. For values on "
    "a grid, pass Guess(ts, ys), with time first: SciPy's y is Guess(x, y.T)."
)


class RawGuess(NamedTuple):
    states: PyTree  # with the leading axes (paths or 1, points or 1)
    unknowns: list[Array]  # with the leading axis (paths or 1,)
    constant: bool
    typed: list[np.dtype]  # what the guess asks of the precision


def read_guess(guess: GuessLike, args: Args, unknowns: list[Array], ts: Array) -> RawGuess:
    if guess is None:
        raise TypeError(
            "A guess is needed: a state such as jnp.zeros(d), a function or a Solution."
        )
    unknowns = [x[None] for x in to_numpy(unknowns)]
    constant = not (callable(guess) or isinstance(guess, Solution | Guess))
    if isinstance(guess, Solution):
        ys, earlier = _resample(guess, ts)
        unknowns = _carried_over(guess._args, earlier, args, unknowns)
    elif isinstance(guess, Guess):
        ys = jax.tree.map(lambda y: _interpolate(ts, guess.ts, y)[None], guess.ys)
    elif constant:
        ys = arrays_from_lists(guess)
    else:
        ys = _tabulate(floats_to_arrays(guess), ts)
    typed = [x for x in like(jax.tree.leaves(ys)) if jnp.issubdtype(x.dtype, jnp.inexact)]
    if constant:
        ys = jax.tree.map(lambda y: y[None, None], to_numpy(ys))
    elif callable(guess):
        ys = jax.tree.map(lambda y: y[None, : len(ts)], to_numpy(ys))
    return RawGuess(ys, unknowns, constant, [x.dtype for x in typed if not x.weak_type])


def _carried_over(old: Args, earlier: list[Array], new: Args, fresh: list[Array]) -> list[Array]:
    """Return a solution's values for the unknowns: by their places in `args`, or in order."""
    if old.structure == new.structure:
        known = dict(zip(old.unknown_places, earlier, strict=True))
        earlier = [known.get(i, x) for i, x in zip(new.unknown_places, fresh, strict=True)]
    if [x.shape[1:] for x in earlier] != [x.shape[1:] for x in fresh]:
        return fresh
    paths = max(map(len, earlier), default=1)
    return [namespace(x).broadcast_to(x, (paths, *x.shape[1:])) for x in earlier]


def looks_like_a_table(start: RawGuess, points: int) -> bool:
    """Return whether a constant guess may have been meant as values on the grid."""
    return start.constant and any(points in y.shape[2:] for y in jax.tree.leaves(start.states))


def warn_of_a_table(start: RawGuess, points: int) -> None:
    """Such a guess can pass for a state, if the callbacks are written for SciPy."""
    if looks_like_a_table(start, points) and getattr(start.states, "ndim", 0) == 4:
        text = f"{TABLE_HINT} Here it is solved as one state of shape {start.states.shape[2:]}."
        warn(text)


@kernel
def _at_times(guess: Captured, ts: Array) -> PyTree:
    return jax.vmap(guess)(ts)


def _tabulate(guess: Callable[[Array], PyTree], ts: Array) -> PyTree:
    """Return a function's values on the grid, and perhaps on some padding."""

    def state(t: Array) -> PyTree:  # a number that was typed takes the grid's precision
        values = arrays_from_lists(guess(t))
        return jax.tree.map(lambda y: y * np.ones((), t.dtype) if y.weak_type else y, values)

    with explained("the guess", "guess(t) for one time"):
        require_arguments("A guess that is a function", guess, "guess(t)")
        captured = capture(state, jax.ShapeDtypeStruct((), ts.dtype))
    size = len(ts) if is_traced(ts) or is_staging() else standard_size(len(ts) - 1, 512) + 1
    return _at_times(captured, padded(to_numpy(ts), size, "edge"))


def _interpolate(ts: Array, known: Array, ys: Array) -> Array:
    """Linearly, and held constant beyond the table."""
    xp = namespace(ts, known, ys)
    ts, known, ys = to_numpy((ts, known, ys))
    left = xp.clip(xp.searchsorted(known, ts, side="right") - 1, 0, len(known) - 2)
    known = xp.asarray(known)
    ys = xp.asarray(ys)
    weight = xp.clip((ts - known[left]) / (known[left + 1] - known[left]), 0, 1)
    weight = weight.reshape(-1, *[1] * (ys.ndim - 1)).astype(ys.dtype)
    return (1 - weight) * ys[left] + weight * ys[left + 1]


def _resample(solution: Solution, ts: Array) -> tuple[PyTree, list[Array]]:
    """Return an earlier solution on this grid, held constant beyond its own, with a path axis."""
    if solution.nodes.ndim > 2:
        raise ValueError("A Solution given as the guess may have one path axis at most.")
    xp = namespace(solution.ts, ts)
    known, ts = to_numpy((solution.ts, ts))
    if xp is np and np.array_equal(known, ts):
        ys = solution.ys
    else:
        ys = solution.evaluate(xp.clip(ts, known.min(), known.max()))
    values = to_numpy((ys, solution._args.separate(solution._unknowns)[0]))
    return values if solution.nodes.ndim == 2 else jax.tree.map(lambda x: x[None], values)


def as_vector_if_meant(
    problem: Problem, ys: PyTree, args: Args, blanks: list[PyTree], t: jax.ShapeDtypeStruct
) -> PyTree:
    """Read a guess such as `(4, 2)` as a vector, unless the drift returns a tuple."""
    if type(ys) is not tuple or not ys or any(getattr(y, "ndim", 0) != 2 for y in ys):
        return ys
    answer = []
    vector = jax.ShapeDtypeStruct((len(ys),), jnp.result_type(t.dtype, *(y.dtype for y in ys)))

    def look(t: Array, y: Array, arrays: list[Array], blanks: list[Array]) -> None:
        answer.append(type(problem.drift(t, y, args.fill(blanks, arrays))) is not tuple)

    try:
        jax.eval_shape(look, t, vector, like(args.arrays), blanks)
    except Exception:  # it is raised again, and explained, when the drift is traced
        answer.append(True)
    return as_vector(ys) if answer[0] else ys


def as_vector(ys: tuple[Array, ...]) -> Array:
    xp = namespace(ys)
    return xp.stack(xp.broadcast_arrays(*ys), axis=-1)
