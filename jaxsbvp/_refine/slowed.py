"""Reach a very thin layer through wider ones, by slowing the fast components.

In `e x'' = g(x, x')`, to slow the equation for `x'` is to enlarge `e`. So this is continuation in a
singular perturbation's parameter (Cash, Moore and Wright, J. Comput. Phys. 122, 1995), with no need
to know which that is. A layer hardly moves as it narrows, so each grid suits the next. It needs
Python, so `jit` goes without.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._flatten.model import Model, Stepping
from .._jax.code import kernel
from .._model.grid import on_times
from .._model.results import NOT_CONVERGED, SUCCESSFUL
from .._runtime.control import to_numpy
from .._shooting.system import Own
from .grid import Grid, with_step_lengths
from .loop import Refinement, RefinementState, capacity_for, refine

# Rates are in units of the interval's length.
_FIRST_CAP = 30.0  # at which a layer is found from a poor guess
_FAST = 10 * _FIRST_CAP  # below which the failure has another cause
_NARROWING = 4.0  # of the layers in a stage, at most
_MOST_SETBACKS = 3  # each of which halves the logarithm of that
_STEPS_A_LAYER = 32  # of which a quarter lie within the next
_GRADING = 0.25  # by which a step may be longer than its neighbour, so that the tails are followed
_ROUGH = 1e-3  # the tolerance of a solution that is only the next one's guess


def by_slower_problems(job: Refinement, first: Grid, end: RefinementState) -> RefinementState:
    """Return a lone path's solution, if its refinement ended without one and this finds it."""
    has_failed = not end.estimate.accepted and end.flat.code[0] in (NOT_CONVERGED, SUCCESSFUL)
    if not has_failed or job.keys is not None:
        return end
    rates = _own_rates(job, first)
    if not rates.max() > _FAST:
        return end
    reached = _by_stages(job, first, rates)
    if reached is None:
        return end
    return reached._replace(newton_steps=reached.newton_steps + end.newton_steps)


def _own_rates(job: Refinement, first: Grid) -> Float[np.ndarray, " d"]:
    """Return how fast each component acts on itself, which no choice of units changes."""
    prepared = to_numpy(job.prepared(first, cast(Callable, job.guess)(first.ts)))
    ts = prepared.system.ts
    points = prepared.system.condition_points
    # A user's stepper has been traced for the model as it is.
    if not isinstance(prepared.system.advance, Stepping):
        return np.zeros(prepared.guess.shape[2])
    own = [x[0] for x in to_numpy(job.own)]
    rates = _rates_at_the_conditions(prepared.model, ts[points], prepared.guess[0, points], own)
    return np.nan_to_num(np.asarray(rates), posinf=0).max(0) * (ts[-1] - ts[0])


@kernel
def _rates_at_the_conditions(model: Model, ts: Array, zs: Array, own: Own) -> Array:
    """Measure at the nearest states that meet the conditions, since a guess of 0 shows nothing."""
    slopes = jax.jacfwd(model.boundary)(zs, own).reshape(-1, zs.size)
    zs = zs - jnp.linalg.lstsq(slopes, model.boundary(zs, own))[0].reshape(zs.shape)
    jacobians = jax.vmap(jax.jacfwd(model.drift, 1), (0, 0, None))(ts, zs, own)
    return jnp.abs(jnp.diagonal(jacobians, axis1=1, axis2=2))


def _by_stages(job: Refinement, first: Grid, rates: np.ndarray) -> RefinementState | None:
    """Raise a cap on the rates until it slows nothing. Return the solution then, if any."""
    cap = _FIRST_CAP
    last = refine(_capped(job, rates, cap), first)
    if not last.estimate.accepted:
        return None
    setbacks = 0
    while setbacks <= _MOST_SETBACKS:
        higher = cap * _NARROWING ** (0.5**setbacks)
        is_final = higher >= rates.max()
        stage = job if is_final else _capped(job, rates, higher)
        tried = _resumed(stage, first, last)
        if not tried.estimate.accepted:
            setbacks += 1
        elif is_final:
            return tried
        else:
            cap = higher
            last = tried
    return None


def _capped(job: Refinement, rates: np.ndarray, cap: float) -> Refinement:
    pace = (cap / np.maximum(rates, cap)).astype(job.tol.dtype)

    return job._replace(
        posed=job.posed.with_model(pace=pace), tol=np.maximum(job.tol, _ROUGH).astype(job.tol.dtype)
    )


def _resumed(job: Refinement, first: Grid, last: RefinementState) -> RefinementState:
    """Refine from the last solution, on a grid that follows its layers."""
    known = np.asarray(last.grid.unpadded().ts)
    zs = np.asarray(last.flat.zs)[0, : len(known)]
    ts = with_step_lengths(known, _step_lengths(known, zs), np.asarray(first.ts))
    if len(ts) > job.most_steps:
        return last._replace(estimate=last.estimate._replace(accepted=np.False_))
    grid = first.calm(ts).widened(capacity_for(len(ts), job.most_steps))
    job = job._replace(guess=lambda ts: on_times(ts, known, zs)[None], most_failures=2)
    end = refine(job, grid)
    return end._replace(newton_steps=end.newton_steps + last.newton_steps)


def _step_lengths(ts: np.ndarray, zs: np.ndarray) -> np.ndarray:
    """Return steps over which no component moves far, and which lengthen only gradually."""
    moves = np.abs(np.diff(np.column_stack([ts, zs]), axis=0))
    shares = moves / np.maximum(moves.sum(0, keepdims=True), np.finfo(moves.dtype).tiny)
    lengths = np.diff(ts) / (_STEPS_A_LAYER * shares.max(1))
    allowance = _GRADING * (ts[1:] - ts[0])
    lengths = np.minimum.accumulate(lengths - allowance) + allowance
    return np.minimum.accumulate((lengths + allowance)[::-1])[::-1] - allowance
