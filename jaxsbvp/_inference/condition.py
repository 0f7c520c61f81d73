"""The entry point: sample each stretch of the record, and put the paths together."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import whole_number
from .._brownian import as_key, unchecked_path
from .._grid import as_grid
from .._method import Method
from .._paths import Flat, to_solution
from .._problem import Problem
from .._results import NOT_CONVERGED, SUCCESSFUL
from .._solution import Solution
from .._staging.control import is_traced
from .._staging.kernel import large_program
from .._steppers.base import AbstractStepper
from .equations import parameters
from .observations import Observations
from .posterior import Posterior
from .record import Record, lay_out
from .sampler import Sample, sample
from .weights import summarise

_MOST_FAILED = 0.01  # a share of the paths


class Doubts(NamedTuple):
    unreachable: Array
    unconverged: Array
    rivalled: Array
    failures: Array
    heavy: Array


_ADVICE = {
    "unconverged": "The likeliest path was not found: try a nearer guess, or a finer grid.",
    "rivalled": "Distant paths explain the data about equally well, and only one kind was sampled.",
    "failures": "Too many paths failed, or had several solutions: try a finer grid, or `bounds`.",
    "heavy": "A few paths carry most of the weight: try more paths, or a shorter record.",
}


def condition(
    problem: Problem,
    observations: Observations,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: Any,
    args: PyTree = None,
    *,
    num_paths: int,
    stepper: AbstractStepper | None = None,
) -> Posterior:
    """Draw paths that pass through the observations, and find the likelihood of those.

    The noise of each path is pushed just enough to meet the data, and the path is weighted for
    that. On a linear problem the weights are equal and the likelihood is exact. It works under
    `jit` and derivatives. The arguments not listed here are those of `solve`.

    Args:
        observations: What was measured.
        key: A JAX random key. With the same one, the likelihood is smooth in the parameters.
        ts: The grid, to which the observation times are added. It must not be traced.
        guess: Where the search for the most likely path starts, once bent to meet the data.
        args: As for `solve`. `Normal` leaves are priors.
        num_paths: How many paths.
        stepper: One that needs no Levy areas.

    Raises:
        ValueError: If no noise can produce the observations. Under `jit` the log-likelihood is
            then `-inf`. Weights that cannot be trusted give a warning, and `reliable` is false.
    """
    key, paths = as_key(key, single=True), whole_number("num_paths", num_paths)
    record = lay_out(
        problem, observations, as_grid(ts), guess, args, Method.of(stepper, None, None)
    )
    parts, doubts = posterior_of(record, key, paths)
    report(doubts)
    # A function is no array, so `jit` could not return it as a leaf.
    observe = observations.observe and jax.tree_util.Partial(observations.observe)
    data = eqx.tree_at(lambda x: x.observe, observations, observe, is_leaf=lambda x: x is None)
    return Posterior(*parts, observations=data)


def report(doubts: Doubts) -> None:
    if is_traced(doubts):
        return
    if doubts.unreachable:
        raise ValueError(
            "These observations are impossible: no noise can reach an exact one. It may be fixed "
            "by the conditions or by another observation, lie outside `bounds`, or be of a "
            "component that the noise never enters. Give it a `sigma` above 0, or leave it out. "
            "Otherwise the problem itself is singular, which `solve` would show."
        )
    if reasons := [text for name, text in _ADVICE.items() if getattr(doubts, name)]:
        text = " ".join(["The weights cannot be trusted, nor the likelihood.", *reasons])
        text += " More observations in between make the problem more nearly linear."
        warnings.warn(text, RuntimeWarning, stacklevel=3)


@large_program
def posterior_of(record: Record, key: PRNGKeyArray, paths: int) -> tuple[tuple[Any, ...], Doubts]:
    """The fields of a `Posterior` but the last, and why it may not be reliable."""
    drawn, searches = sample(record, key, paths=paths)
    summary, log_weights = jax.vmap(summarise)(drawn.log_weights, drawn.solved), None
    lost = jnp.sum(~drawn.solved, axis=1)
    doubts = Doubts(
        ~searches.reachable.all(),
        ~searches.converged.all(),
        searches.rivalled.any(),
        jnp.sum(lost + drawn.folded.sum(1)) > _MOST_FAILED * paths * len(lost) ** 0.5,
        summary.heavy.any(),
    )
    if len(lost) == 1:
        log_weights = summary.log_weights[0]
    else:  # each stretch is resampled by its own weights, since their product would degenerate
        keys = jr.split(jr.fold_in(key, len(lost)), len(lost))
        rows = jax.vmap(_systematic)(keys, jax.lax.stop_gradient(summary.log_weights))
        drawn = jax.tree.map(lambda x: jax.vmap(lambda x, rows: x[rows])(x, rows), drawn)
        log_weights = jnp.where(drawn.solved.all(0), -jnp.log(paths), -jnp.inf).astype(
            summary.ess.dtype
        )
    solutions = _solutions(record, drawn)
    reliable, stderr = ~jnp.stack(doubts).any(), jnp.sqrt(summary.variance.sum())
    failed = jnp.sum(~solutions.success)
    return (
        solutions,
        log_weights,
        summary.ess.min(),
        failed,
        reliable,
        summary.log_mean.sum(),
        stderr,
    ), doubts


def _systematic(key: PRNGKeyArray, log_weights: Array) -> Array:
    """Rows in proportion to their weights, in random order. Equal weights keep every row."""
    (shift, order), count = jr.split(key), len(log_weights)
    shares = jnp.cumsum(jnp.exp(log_weights))
    places = (jnp.arange(count) + jr.uniform(shift)) / count * shares[-1]
    return jr.permutation(order, jnp.minimum(jnp.searchsorted(shares, places), count - 1))


def _solutions(record: Record, drawn: Sample) -> Solution:
    setup, solved = record.setup, drawn.solved.all(0)

    def on_grid(x: Array) -> Array:
        steps = x.shape[0] * x.shape[2] * x.shape[3]
        return x.swapaxes(0, 1).reshape(len(solved), steps, x.shape[-1])[:, record.places]

    last = drawn.u.x[-1, :, -1]
    zs = jnp.concatenate([on_grid(drawn.ys), last[:, None, : setup.guess.shape[2]]], axis=1)
    stats = {
        "num_steps": drawn.steps.max(0),
        "num_segments": jnp.full(len(solved), record.nodes.sum() - 1, jnp.int32),
        "residual": drawn.residual.max(0),
        "condition": jnp.full(len(solved), jnp.nan, zs.dtype),
    }
    code, nodes = (
        jnp.where(solved, SUCCESSFUL, NOT_CONVERGED),
        jnp.broadcast_to(record.nodes, zs.shape[:2]),
    )
    flat = Flat(jnp.where(solved[:, None, None], zs, jnp.nan), code, nodes, stats, None)
    solutions = to_solution(setup, jax.vmap(lambda x: parameters(record, x))(last), flat, False)
    dW = on_grid(drawn.normals) * jnp.sqrt(jnp.diff(solutions.ts))[None, :, None]
    return dataclasses.replace(solutions, path=unchecked_path(solutions.ts, dW, None, None))
