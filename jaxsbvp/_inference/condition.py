"""The entry point: sample each stretch of the record, and put the paths together."""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._jax.code import large_program
from .._jax.fused_gradient import differentiable
from .._jax.loops import map_rows
from .._jax.settings import with_own_settings
from .._jax.tracing import is_traced
from .._model.brownian import as_key, unchecked_path
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.results import NOT_CONVERGED, SUCCESSFUL
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.solution import Flat
from .._runtime.arrays import whole_number
from .._runtime.chunks import lanes_last, paths_first
from .._runtime.control import to_numpy
from .._runtime.memory import require_memory
from .._runtime.messages import warn
from .._steppers.base import AbstractStepper
from . import annealing, equations, push
from .coarse import COARSE, errors_along, is_coarse
from .detail import DETAIL, feels_left_out_detail
from .group import Group, make_group
from .linearised import Path
from .log_likelihood import find_modes
from .marginals import make_chain
from .mode import IMPOSSIBLE, SECOND_MODE, find_mode, following
from .observations import Observations
from .plan import Plan, make_plans
from .posterior import Exact, Posterior
from .proposal import Draws
from .schedule import Schedule
from .starts import STARTS, starts
from .stretch import Stretch
from .study import Study
from .weights import Summary, summarise, systematic

_MOST_FAILED = 0.01  # a share of the paths
_FEWEST_PATHS = 25  # from which the tail of the weights can be fitted at all
_LARGEST_EXACT = 32  # state, beyond which the exact moments would cost more than the sample


class Doubts(NamedTuple):
    impossible: Array
    unconverged: Array
    second_mode: Array
    failures: Array
    heavy: Array
    few: Array
    coarse: Any  # for a stretch, its `Errors`


_ADVICE = {
    "unconverged": "The likeliest path was not found: try a nearer guess, or a finer grid.",
    "second_mode": SECOND_MODE,
    "failures": "Too many paths failed, or had several solutions: try a finer grid, or `bounds`.",
    "heavy": "A few paths carry most of the weight: try more paths, or a shorter record.",
    "few": f"The sample is too small to judge: use at least {_FEWEST_PATHS} paths.",
    "coarse": COARSE,
}


@with_own_settings
def condition(
    problem: Problem,
    observations: Observations,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: GuessLike,
    args: PyTree = None,
    *,
    num_paths: int,
    stepper: AbstractStepper | None = None,
) -> Posterior:
    """Draw paths that pass through the observations, and find the likelihood of those.

    The noise of each path is pushed just enough to meet the data, and the path is weighted for
    that. On a linear problem with Gaussian errors the weights are equal, and the likelihood, the
    mean and the variance are exact. It works under `jit` and derivatives. Outside them, a grid
    that is too coarse gives a warning, and an initial value problem whose weights cannot be trusted
    is sampled again by annealing. The arguments not listed here are those of `solve`.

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
    key = as_key(key, single=True)
    paths = whole_number("num_paths", num_paths)
    if not isinstance(observations, Observations):
        got = type(observations).__name__
        raise TypeError(f"Expected Observations(times, values), but got {got}.")
    study = Study.of(problem, observations, guess, args, Method.of(stepper, None, None))
    (plan,) = make_plans(study, study.grids(as_grid(ts)))
    (schedule,) = plan.schedules
    group = make_group(study, plan)
    require_room_for(group, paths)
    first = draw(group, key, paths)
    mended = _mend(group, key, *first)
    weighted, doubts = _assemble(group, key, _positions(schedule), *(mended or first))
    if not is_traced(doubts):
        if doubts.impossible:
            raise ValueError(IMPOSSIBLE)
        if not doubts.coarse:
            _check_grid(group, plan)
        _warn_of(doubts)
        if not is_traced(group) and feels_left_out_detail(study, [schedule.grid]):
            warn(DETAIL)
            weighted = weighted._replace(reliable=jnp.asarray(False))
    has_exact = group.model.is_gaussian and len(group.model.is_prior) <= _LARGEST_EXACT
    exact = _exact(study, schedule.grid) if has_exact else None
    return Posterior(*weighted, _as_pytree(observations), np.asarray(mended is not None), exact)


def require_room_for(group: Group, paths: int) -> None:
    """Refuse a sample that would not fit the memory."""
    numbers = np.size(group.steps.ts) * (group.model.states + group.model.noises)
    # The draws, their copy on the grid, and the one that is returned.
    needed = 3 * paths * numbers * group.model.prepared.guess.dtype.itemsize
    remedy = "Lower `num_paths`. For more, call again with other keys, and pool the results."
    require_memory(needed, f"Conditioning {paths:,} paths", remedy)


def _as_pytree(data: Observations) -> Observations:
    """Wrap the functions of a record, which `jit` could not return as leaves."""
    wrapped = [fn and jax.tree_util.Partial(fn) for fn in (data.observe, data.log_density)]
    return eqx.tree_at(
        lambda x: [x.observe, x.log_density, x.args],
        data,
        [*wrapped, eqx.filter(data.args, eqx.is_array_like)],
        is_leaf=lambda x: x is None,
    )


def _exact(study: Study, grid: np.ndarray) -> Exact:
    """Return a Gaussian model with a node at every grid point."""
    (plan,) = make_plans(study, [grid], cuts=[grid])
    group = make_group(study, plan)
    places = np.unique(plan.schedules[0].nodes, return_index=True)[1]
    return Exact(_chains(group), jnp.asarray(places), group.model.prepared.model.layout.state)


@large_program
def _chains(group: Group) -> PyTree:
    def one(stretch: Stretch) -> PyTree:
        guess = jax.lax.stop_gradient(starts(stretch))
        return make_chain(stretch, Path.without_noise(stretch, guess))

    return group.map(one)


def _check_grid(group: Group, plan: Plan) -> None:
    """Warn if halving the steps moves Laplace's value by more than a statistician would ignore."""

    def value(parts: int) -> float:
        steps = plan.steps(group.model.prepared.guess.dtype, parts, room=2)
        modes = find_modes(group._replace(steps=steps), None, False, None)
        return float(np.sum(modes.log_likelihood))

    grid = plan.schedules[0].grid
    change = abs(value(2) - value(1))
    # A shift of a tenth of a standard error changes it by about this, over so many readings.
    allowed = max(0.1, 0.05 * math.sqrt(np.sum(group.fields["seen"])))
    if allowed < change < math.inf:  # a search that failed says nothing of the grid
        factor = 2 ** math.ceil(math.log2(2 * min(change / allowed, 32)))
        warn(
            f"The grid is too coarse: halving its {len(grid) - 1} steps changes the log-likelihood "
            f"by {change:.2g}. Try {factor * (len(grid) - 1)} steps."
        )


def _warn_of(doubts: Doubts) -> None:
    if reasons := [text for name, text in _ADVICE.items() if getattr(doubts, name)]:
        text = " ".join(["The weights cannot be trusted, nor the likelihood.", *reasons])
        text += " More observations in between make the problem more nearly linear."
        warn(text)


class Weighted(NamedTuple):
    """The first fields of a `Posterior`."""

    solutions: Solution
    log_weights: Array
    ess: Array
    failed: Array
    reliable: Array
    log_likelihood: Array
    log_likelihood_stderr: Array


class _Positions(NamedTuple):
    grid: np.ndarray
    places: np.ndarray  # see `Schedule.places`
    nodes: np.ndarray  # a mask over the grid


def _positions(schedule: Schedule) -> _Positions:
    nodes = np.isin(np.arange(len(schedule.grid)), schedule.nodes)
    return _Positions(schedule.grid, schedule.places, nodes)


@large_program
def draw(group: Group, key: PRNGKeyArray, paths: int) -> tuple[Draws, Summary, Doubts]:
    """Sample each stretch about its likeliest path. Its `failures` are a share of the paths."""
    is_exact = group.model.is_gaussian or not group.model.is_random
    are_few = jnp.asarray(paths < _FEWEST_PATHS and not is_exact)

    def one(stretch: Stretch) -> tuple[Draws, Summary, Doubts]:
        own_key = jr.fold_in(key, stretch.number)
        mode = find_mode(stretch, thorough=True, width=STARTS)
        path = following(stretch, mode)
        stretch = stretch._replace(pseudo=push.fit_pseudo_observations(stretch, path, own_key))
        drawn = push.independent(stretch, path, own_key, paths, len(group.owners))
        summary = summarise(drawn.log_weights.sum(1))
        of_mode = (mode.impossible[0], ~jnp.isfinite(mode.log_likelihood[0]), mode.has_second[0])
        failures = jnp.mean(~drawn.solved | jnp.asarray(drawn.folded))
        errors = errors_along(stretch, mode.path)
        return drawn, summary, Doubts(*of_mode, failures, summary.heavy & ~are_few, are_few, errors)

    return group.map(one)


def _too_many(failures: Array) -> Array:
    return failures.sum() > _MOST_FAILED * len(failures) ** 0.5


def _mend(group: Group, key: PRNGKeyArray, *first: Any) -> tuple[Draws, Summary, Doubts] | None:
    """Draw each doubtful stretch again by annealing, if that settles every doubt."""
    if is_traced((group, key, first)):
        return None
    doubts = to_numpy(first[-1])
    count = len(group.owners)
    failing = _too_many(doubts.failures) & (doubts.failures > _MOST_FAILED / count**0.5)
    numbers = np.flatnonzero(doubts.unconverged | doubts.second_mode | doubts.heavy | failing)
    if doubts.impossible.any() or doubts.few.any() or not len(numbers):
        return None
    stretches = [to_numpy(_stretch(group, k)) for k in numbers.astype(np.int32)]
    if not annealing.affordable(stretches):
        return None
    drawn, summary, doubts = jax.tree.map(np.array, first)
    for k, stretch in zip(numbers.tolist(), stretches, strict=True):
        own_key = jr.fold_in(key, count + 1 + k)  # those up to the number of stretches are taken
        new = annealing.anneal(stretch, own_key, jax.tree.map(operator.itemgetter(k), drawn))
        if new is None:
            return None
        settled = doubts._replace(coarse=None)
        old = jax.tree.leaves((drawn, summary, settled))
        rows = jax.tree.leaves((new, jax.tree.map(lambda _: 0, settled)))
        for array, row in zip(old, rows, strict=True):
            array[k] = row
    return drawn, summary, doubts


_stretch = large_program(Group.stretch)


@large_program
def _assemble(
    group: Group,
    key: PRNGKeyArray,
    positions: _Positions,
    drawn: Draws,
    summary: Summary,
    each: Doubts,
) -> tuple[Weighted, Doubts]:
    stretches, paths = drawn.solved.shape
    sampled = paths > 1 or not group.model.is_gaussian
    doubts = jax.tree.map(jnp.any, each)._replace(
        failures=_too_many(each.failures),
        coarse=is_coarse(each.coarse, group.model.prepared.tolerance.most_error)
        & ~each.unconverged.any(),
    )
    if stretches == 1:
        log_weights = summary.log_weights[0]
    else:  # each stretch is resampled by its own weights, since their product would degenerate
        keys = jr.split(jr.fold_in(key, stretches), stretches)
        rows = jax.vmap(lambda key, x: systematic(key, x, paths))(keys, summary.log_weights)
        drawn = jax.tree.map(lambda x: jax.vmap(lambda x, rows: x[rows])(x, rows), drawn)
        log_weights = jnp.where(drawn.solved.all(0), -jnp.log(paths), -jnp.inf)
        log_weights = log_weights.astype(summary.ess.dtype)
    solutions = _solutions(group, positions, drawn)
    weighted = Weighted(
        solutions,
        log_weights,
        ess=summary.ess.min(),
        failed=jnp.sum(~solutions.success),
        reliable=~jnp.stack(doubts).any(),
        log_likelihood=summary.log_mean.sum(),
        log_likelihood_stderr=jnp.sqrt(summary.variance.sum()) if sampled else summary.ess[0] * 0,
    )
    return weighted, doubts


def _solutions(group: Group, positions: _Positions, drawn: Any) -> Solution:
    """Join the stretches' draws, and integrate between their nodes."""
    prepared = group.model.prepared
    grid = positions.grid.astype(prepared.guess.dtype)
    prepared = prepared.with_system(ts=grid)
    solved = drawn.solved.all(0)

    @differentiable
    def between_nodes(stretch: Stretch, x: Array, normals: Array) -> Array:
        inputs = (stretch.ts, stretch.hs, lanes_last(x)[:-1], lanes_last(normals))
        return paths_first(map_rows(lambda x: equations.flow(stretch.model, *x)[1], inputs))

    def on_grid(x: Array) -> Array:
        steps = x.shape[0] * x.shape[2] * x.shape[3]
        return x.swapaxes(0, 1).reshape(len(solved), steps, x.shape[-1])[:, positions.places]

    last = drawn.x[-1, :, -1]
    ys = group.map(between_nodes, drawn.x, drawn.normals)
    zs = jnp.concatenate([on_grid(ys), last[:, None, : group.model.states]], axis=1)
    stats = {
        "num_steps": drawn.iterations.max(0),
        "num_segments": jnp.full(len(solved), positions.nodes.sum() - 1, jnp.int32),
        "residual": drawn.residual.max(0),
        "condition": jnp.full(len(solved), jnp.nan, zs.dtype),
    }
    code = jnp.where(solved, SUCCESSFUL, NOT_CONVERGED)
    nodes = jnp.broadcast_to(positions.nodes, zs.shape[:2])
    flat = Flat(jnp.where(solved[:, None, None], zs, jnp.nan), code, nodes, stats, None)
    solutions = prepared.solution(jax.vmap(group.model.parameters)(last), flat, False)
    dW = on_grid(drawn.normals) * jnp.sqrt(jnp.diff(solutions.ts))[None, :, None]
    return dataclasses.replace(solutions, path=unchecked_path(solutions.ts, dW, None, None))
