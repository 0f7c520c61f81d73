"""The entry point: sample each stretch of the record, and put the paths together."""

import dataclasses
import operator
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._model.brownian import as_key, unchecked_path
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.results import NOT_CONVERGED, SUCCESSFUL
from .._model.solution import Solution
from .._runtime.arrays import whole_number
from .._runtime.control import is_traced, to_numpy
from .._runtime.kernel import large_program
from .._runtime.settings import with_own_settings
from .._solving.method import Method
from .._solving.paths import Flat, to_solution
from .._steppers.base import AbstractStepper
from . import annealing
from .equations import parameters
from .observations import Observations
from .posterior import Posterior
from .record import Record, lay_out
from .sampler import Sample, sample
from .weights import Summary, summarise, systematic

_MOST_FAILED = 0.01  # a share of the paths


class Doubts(NamedTuple):
    unreachable: Array
    unconverged: Array
    rivalled: Array
    failures: Array
    heavy: Array


_ADVICE = {
    "unconverged": "The likeliest path was not found: try a nearer guess, or a finer grid.",
    "rivalled": "Several kinds of path explain the data, and only one was sampled.",
    "failures": "Too many paths failed, or had several solutions: try a finer grid, or `bounds`.",
    "heavy": "A few paths carry most of the weight: try more paths, or a shorter record.",
}


@with_own_settings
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
    `jit` and derivatives. Outside them, an initial value problem whose weights cannot be trusted is
    sampled again by annealing. The arguments not listed here are those of `solve`.

    Args:
        observations: What was measured.
        key: A JAX random key. With the same one, the likelihood is smooth in the parameters,
            unless it is `annealed`.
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
    first = _draw(record, key, paths)
    mended = _mend(record, key, *first)
    parts, doubts = _assemble(record, key, *(mended or first))
    report(doubts)
    # A function is no array, so `jit` could not return it as a leaf.
    observe = observations.observe and jax.tree_util.Partial(observations.observe)
    data = eqx.tree_at(lambda x: x.observe, observations, observe, is_leaf=lambda x: x is None)
    return Posterior(*parts, observations=data, annealed=np.asarray(mended is not None))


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


def posterior_of(record: Record, key: PRNGKeyArray, paths: int) -> tuple[tuple[Any, ...], Doubts]:
    """The fields of a `Posterior` up to the likelihood's, and why they may not be reliable."""
    return _assemble(record, key, *_draw(record, key, paths))


@large_program
def _draw(record: Record, key: PRNGKeyArray, paths: int) -> tuple[Sample, Summary, Doubts]:
    """For each stretch. Its `failures` are a share of the paths."""
    drawn, found = sample(record, key, paths=paths)
    summary = jax.vmap(summarise)(drawn.log_weights, drawn.solved)
    failures = jnp.mean(~drawn.solved | drawn.folded, axis=1)
    doubts = Doubts(~found.reachable, ~found.converged, found.rivalled, failures, summary.heavy)
    return drawn, summary, doubts


def _too_many(failures: Any) -> Any:
    return failures.sum() > _MOST_FAILED * len(failures) ** 0.5


def _mend(record: Record, key: PRNGKeyArray, *first: Any) -> tuple[Sample, Summary, Doubts] | None:
    """Draw each doubtful stretch again by annealing, if that settles every doubt."""
    if is_traced((record, key, first)) or not record.initial_value:
        return None
    drawn, summary, doubts = to_numpy(first)
    failing = _too_many(doubts.failures) & (doubts.failures > _MOST_FAILED / len(drawn.ys) ** 0.5)
    numbers = np.flatnonzero(doubts.unconverged | doubts.rivalled | doubts.heavy | failing)
    if doubts.unreachable.any() or not (len(numbers) and annealing.affordable(record, numbers)):
        return None
    drawn, summary, doubts = jax.tree.map(np.array, first)
    for k in numbers.tolist():
        # The keys up to the number of stretches are taken.
        own = jr.fold_in(key, len(drawn.ys) + 1 + k)
        new = annealing.anneal(record, k, own, jax.tree.map(operator.itemgetter(k), drawn))
        if new is None:
            return None
        old = jax.tree.leaves((drawn, summary, doubts))
        for array, row in zip(old, jax.tree.leaves((new, [0] * len(doubts))), strict=True):
            array[k] = row
    return drawn, summary, doubts


@large_program
def _assemble(
    record: Record, key: PRNGKeyArray, drawn: Sample, summary: Summary, each: Doubts
) -> tuple[tuple[Any, ...], Doubts]:
    stretches, paths = drawn.solved.shape
    doubts = Doubts(*(x.any() for x in each))._replace(failures=_too_many(each.failures))
    if stretches == 1:
        log_weights = summary.log_weights[0]
    else:  # each stretch is resampled by its own weights, since their product would degenerate
        keys = jr.split(jr.fold_in(key, stretches), stretches)
        rows = jax.vmap(lambda key, x: systematic(key, x, paths))(keys, summary.log_weights)
        drawn = jax.tree.map(lambda x: jax.vmap(lambda x, rows: x[rows])(x, rows), drawn)
        log_weights = jnp.where(drawn.solved.all(0), -jnp.log(paths), -jnp.inf)
        log_weights = log_weights.astype(summary.ess.dtype)
    solutions = _solutions(record, drawn)
    reliable, failed = ~jnp.stack(doubts).any(), jnp.sum(~solutions.success)
    likelihood = summary.log_mean.sum(), jnp.sqrt(summary.variance.sum())
    return (solutions, log_weights, summary.ess.min(), failed, reliable, *likelihood), doubts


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
