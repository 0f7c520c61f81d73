"""From any kind of guess to flat trajectories on the grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem import Problem, is_unknown
from .._solution import Args, Solution
from .layout import Layout, find_layout
from .packing import arrays_from_lists

_TRACED = "Values are traced, so use jax.numpy rather than numpy or math, and jnp.where for `if`."


class Start(NamedTuple):
    layout: Layout
    trajectories: Float[Array, "#paths points d"]
    constant: bool


class Warm(eqx.Module):
    """Earlier solutions where they succeeded, and a guess for the other paths."""

    solutions: Solution
    fallback: Any


def as_guess(guess: Any) -> Any:
    """Make the numbers in a typed guess dynamic, so that new ones compile nothing again."""
    if guess is None:
        raise TypeError(
            "A guess is needed: a state such as jnp.zeros(d), a function or a Solution."
        )
    if callable(guess) or isinstance(guess, Solution):
        return guess
    return arrays_from_lists(guess)


def read_guess(problem: Problem, guess: Any, args: PyTree, ts: Array, dtype: Any) -> Start:
    """Lay out the problem after its guess. The precision is the widest of the inputs'."""
    if isinstance(guess, Warm):
        cold, warm = (
            read_guess(problem, g, args, ts, dtype) for g in (guess.fallback, guess.solutions)
        )
        solved = guess.solutions.success[:, None, None]
        return cold._replace(trajectories=jnp.where(solved, warm.trajectories, cold.trajectories))
    unknowns = [x.guess[None] for x in jax.tree.leaves(args, is_leaf=is_unknown) if is_unknown(x)]
    constant = not (callable(guess) or isinstance(guess, Solution))
    if isinstance(guess, Solution):
        ys, earlier = _resample(guess, ts)
        if [x.shape[1:] for x in earlier] == [x.shape[1:] for x in unknowns]:
            unknowns = earlier
    elif constant:
        ys = jax.tree.map(lambda y: y[None, None], guess)
    else:
        ys = _tabulate(guess, ts)

    leaves = [y for y in jax.tree.leaves(ys) if jnp.issubdtype(y.dtype, jnp.inexact)]
    dtype = jnp.finfo(jnp.result_type(dtype, *leaves)).dtype
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"Shooting needs float32 or float64, but the inputs are {dtype}.")
    known, one = Args(args), [x[0] for x in unknowns]
    shapes = jax.tree.map(lambda y: y.shape[2:], ys)
    try:
        if _means_vector(problem, ys, known.fill(one), ts[0]):
            ys = jnp.stack(ys, axis=-1)
        layout = find_layout(problem, jax.tree.map(lambda y: y[0, 0], ys), known, one, dtype)
    except (TypeError, LookupError, AttributeError) as error:
        error.add_note(
            "The drift and diffusion are called as fn(t, y, args), and a TwoPoint's function as "
            f"fn(ya, yb, args). States are shaped like the guess, here {shapes}, and `args` is "
            f"what was passed to the solve, here of type {type(args).__name__}. {_TRACED}"
        )
        raise
    except ValueError as error:
        if constant and any(len(ts) in y.shape[2:] for y in leaves):
            error.add_note(
                "The guess has an axis as long as the grid, but an array is read as one state. "
                "For values on the grid, pass lambda t: values[jnp.searchsorted(ts, t)]."
            )
        raise

    states = jax.vmap(jax.vmap(layout.state.pack))(ys)
    shape = (len(states), len(ts))
    parts = [states, jnp.zeros((1, 1, layout.integrals.size), dtype)]
    if unknowns:
        parts.insert(1, jax.vmap(layout.unknowns.pack)(unknowns)[:, None])
    flat = jnp.concatenate([jnp.broadcast_to(x, shape + x.shape[2:]) for x in parts], axis=2)
    return Start(layout, jax.lax.stop_gradient(flat), constant)


def _tabulate(guess: Callable[[Array], PyTree], ts: Array) -> PyTree:
    """A function's values on the grid, with a path axis."""
    try:
        return jax.tree.map(lambda y: y[None], jax.vmap(lambda t: arrays_from_lists(guess(t)))(ts))
    except TypeError as error:
        error.add_note(f"A guess that is a function is called as guess(t), for one time. {_TRACED}")
        raise


def _resample(solution: Solution, ts: Array) -> tuple[PyTree, list[Array]]:
    """An earlier solution on this grid, held constant beyond its own, with a path axis."""
    if solution.nodes.ndim > 2:
        raise ValueError("A Solution given as the guess may have one path axis at most.")
    ys = solution.evaluate(jnp.clip(ts, solution.ts.min(), solution.ts.max()))
    values = (ys, solution._unknowns)
    return values if solution.nodes.ndim == 2 else jax.tree.map(lambda x: x[None], values)


def _means_vector(problem: Problem, ys: PyTree, args: PyTree, t: Array) -> bool:
    """Whether a guess such as `(4, 2)` is a vector. It is a PyTree if the drift returns one."""
    if type(ys) is not tuple or not ys or any(getattr(y, "ndim", 0) != 2 for y in ys):
        return False
    answer = []
    vector = jnp.stack([y[0, 0] for y in ys]) * jnp.ones((), t.dtype)
    jax.eval_shape(lambda: answer.append(type(problem.drift(t, vector, args)) is not tuple))
    return answer[0]
