"""The one search for the likeliest path of a stretch, and that path's one derivative.

The likeliest path is a fixed point `p = T(p)` of the Gauss-Newton step. So its derivative solves
`(I - T') dp = dT`, which the same relaxed iteration does, as fast as the search converged.
A Gaussian model needs neither: one step from any path is exact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.fused_gradient import with_fused_gradient
from .._jax.settings import with_own_settings
from .._runtime.arrays import held_unless
from .gauss_newton import MOST_ITERATIONS, descend, gauss_newton, inner
from .linearised import Path
from .starts import IS_FAR, STARTS, starts
from .stretch import Stretch

IMPOSSIBLE = (
    "These observations are impossible: no noise can reach an exact one. It may be fixed by the "
    "conditions or by another observation, lie outside `bounds`, or be of a component that the "
    "noise never enters. Give it a `sigma` above 0, or leave it out. Otherwise the problem itself "
    "is singular, which `solve` would show."
)
SECOND_MODE = "Several kinds of path explain the data, and only one was sampled."

_USUAL_STARTS = 3  # that are tried before a search gives up, unless it is thorough
_NEAR = 1e-2  # a step this short, in standard deviations, has found its mode
# In log-likelihood: what a later start must gain, so that the choice does not flicker as
# parameters change, and the gap beyond which a second mode holds under 2% of the mass.
TIE = 0.1
_NEGLIGIBLE = 4.0
# In standard deviations. The proposal of a linear model is fitted to all the modes within this.
_REACH = 4.0


class Mode(NamedTuple):
    """The likeliest path that a search found. Every array ends in one lane."""

    path: Path
    log_likelihood: Float[Array, " 1"]  # Laplace's, or -inf if none was found
    size: Float[Array, " 1"]  # of the last step
    relaxation: Float[Array, " 1"]  # at which Gauss-Newton contracts there
    second: Float[Array, " 1"]  # the log-likelihood at the likeliest other mode
    evaluated: Bool[Array, " 1"]  # whether the equation was finite anywhere
    impossible: Bool[Array, " 1"]  # whether no noise can produce an exact reading

    @property
    def has_second(self) -> Array:
        return self.second > self.log_likelihood - _NEGLIGIBLE


class _Tries(NamedTuple):
    tried: Int[Array, ""]  # the number of cold starts. At -1, the warm one is next.
    best: Mode
    score: Float[Array, " 1"]


def find_mode(
    stretch: Stretch, warm: Path | None = None, thorough: Array | bool = False, width: int = 1
) -> Mode:
    """Search from a `warm` path and then from the `starts`, `width` of them at a time.

    It stops at the first mode, unless it is `thorough`. It has no derivative: see `following`.
    """
    stretch, warm = jax.lax.stop_gradient((stretch, warm))
    model = stretch.model
    if model.is_gaussian:
        return _gaussian_mode(stretch)
    cold = starts(stretch)
    # With conditions beyond the start, a far start may find another solution of the problem
    # itself, among which it is for the guess to choose. So it can only be a second mode.
    may_win = jnp.asarray(~IS_FAR | model.initial_value | model.linear)

    def try_more(old: _Tries) -> _Tries:
        numbers = jnp.maximum(old.tried, 0) + np.arange(width)
        start = Path.without_noise(stretch, cold[..., numbers])
        if warm is not None:
            start = jax.tree.map(partial(jnp.where, old.tried < 0), warm, start)
        end = descend(stretch, start)
        size = end.iterate.size
        value = end.iterate.laplace(stretch)
        value = jnp.where((size < _NEAR) & jnp.isfinite(value), value, -jnp.inf)
        found = Mode(
            end.iterate.path,
            value,
            size,
            end.relaxation,
            value - jnp.inf,
            end.evaluated,
            size == jnp.inf,
        )
        score = value + TIE * ~end.running + TIE * ((numbers == 0) & (old.score == -jnp.inf))
        score = jnp.where(may_win[numbers], score, -jnp.inf)
        both = jax.tree.map(lambda *x: jnp.concatenate(x, -1), (found, score), old[1:])
        return _Tries(old.tried + width, *_likeliest(stretch, *both))

    def unfinished(search: _Tries) -> Array:
        is_lost = (search.score[0] == -jnp.inf) & (search.tried < _USUAL_STARTS)
        return jnp.where(thorough, search.tried < STARTS, is_lost)

    never = jnp.full(1, -jnp.inf, cold.dtype)
    path = Path.without_noise(stretch, cold[..., :1])
    nothing = Mode(path, never, -never, -never, never, never > 0, never < 0)
    initial = _Tries(jnp.int32(0 if warm is None else -1), nothing, never)
    mode = jax.lax.while_loop(unfinished, try_more, initial).best
    return mode._replace(impossible=mode.impossible & mode.evaluated & _has_exact(stretch))


def _likeliest(stretch: Stretch, modes: Mode, scores: Array) -> tuple[Mode, Array]:
    """Return the lane with the best score, and what all the lanes together have shown."""
    best, score = jax.tree.map(lambda x: x[..., jnp.argmax(scores), None], (modes, scores))
    # Searches that have converged tell apart even close modes, such as the roots of x^2 = 0.01.
    unsure = 100 * jnp.maximum(modes.size + best.size, jnp.finfo(scores.dtype).eps ** 0.6)
    normals = math.prod(stretch.noise_shape) + stretch.model.priors
    least = _REACH**2 if stretch.model.linear else jnp.minimum(1, normals * unsure**2)
    apart = jax.tree.map(jnp.subtract, modes.path, best.path)
    others = jnp.where(inner(stretch, apart, apart) > least, modes.log_likelihood, -jnp.inf)
    best = best._replace(
        log_likelihood=jnp.where(score > -jnp.inf, best.log_likelihood, score),
        second=jnp.maximum(others, modes.second).max(keepdims=True),
        evaluated=modes.evaluated.any(keepdims=True),
        impossible=modes.impossible.all(keepdims=True),
    )
    return best, score


def _has_exact(stretch: Stretch) -> Array:
    return jnp.any(stretch.seen & (stretch.sigma == 0))


def _gaussian_mode(stretch: Stretch) -> Mode:
    start = Path.without_noise(stretch, jax.lax.stop_gradient(starts(stretch)))
    iterate = gauss_newton(stretch, start)
    value = iterate.laplace(stretch)
    is_solved = jnp.isfinite(iterate.size) & jnp.isfinite(value)
    evaluated = jnp.isfinite(iterate.merit.breaches.ends).all((0, 1))
    zero = jnp.zeros_like(value)
    return Mode(
        jax.tree.map(jnp.add, start, iterate.step),
        jnp.where(is_solved, value, -jnp.inf),
        size=zero,
        relaxation=zero + 1,
        second=zero - jnp.inf,
        evaluated=evaluated,
        impossible=~is_solved & evaluated & _has_exact(stretch),
    )


def laplace_value(stretch: Stretch, mode: Mode | None = None) -> Float[Array, ""]:
    """Return Laplace's value of the log-likelihood, in a form that can be differentiated."""
    if stretch.model.is_gaussian:
        return with_fused_gradient(lambda x: _gaussian_mode(x).log_likelihood[0], stretch)
    mode = find_mode(stretch) if mode is None else mode
    stretch = _held_if_lost(stretch, mode)
    value = gauss_newton(stretch, following(stretch, mode)).laplace(stretch)
    return jnp.where(jnp.isfinite(mode.log_likelihood), value, -jnp.inf)[0]


def _held_if_lost(stretch: Stretch, mode: Mode) -> Stretch:
    """Keep the NaN of a search that failed out of the other stretches' gradient."""
    return jax.tree.map(partial(held_unless, jnp.isfinite(mode.log_likelihood[0])), stretch)


def following(stretch: Stretch, mode: Mode) -> Path:
    """Return the mode's path, as a differentiable function of the stretch."""
    # Nothing that is computed about the path of a Gaussian model depends on which it is.
    return mode.path if stretch.model.is_gaussian else _following(stretch, mode)


@eqx.filter_custom_jvp
def _following(stretch: Stretch, mode: Mode) -> Path:
    return mode.path  # so that a call without derivatives does not wait for the rule to be traced


@_following.def_jvp
@with_own_settings
def _(primals: tuple[Stretch, Mode], tangents: PyTree) -> tuple[Path, Path]:
    stretch, mode = primals
    relax = partial(_relax, mode.relaxation[0])
    solve_tangent = partial(jax.lax.custom_linear_solve, solve=relax, transpose_solve=relax)

    def fixed_point(stretch: Stretch) -> Path:
        def step(path: Path) -> Path:
            return gauss_newton(_held_if_lost(stretch, mode), path).step

        return jax.lax.custom_root(step, mode.path, lambda _, path: path, solve_tangent)

    return eqx.filter_jvp(fixed_point, (stretch,), tangents[:1])


class _Relaxing(NamedTuple):
    x: Array
    change: Array
    turns: Array


def _relax(relaxation: Array, linear: Callable[[Path], Path], rhs: Path) -> Path:
    """Solve `linear(x) = rhs`, where `linear` is `T' - I` or its transpose."""
    target, unravel = ravel_pytree(rhs)
    small = jnp.finfo(target.dtype).eps ** 0.6

    def turn(old: _Relaxing) -> _Relaxing:
        residual = ravel_pytree(linear(unravel(old.x)))[0] - target
        # A full step may only just converge, so the later ones are shorter.
        share = jnp.where(old.turns < 10, 1, 0.7) * jnp.maximum(relaxation, 0.05)
        return _Relaxing(old.x + share * residual, jnp.abs(residual).max(), old.turns + 1)

    def unfinished(state: _Relaxing) -> Array:
        moving = state.change > small * jnp.abs(state.x).max()
        return moving & (state.turns < 2 * MOST_ITERATIONS)

    start = _Relaxing(-target, jnp.asarray(jnp.inf, target.dtype), jnp.int32(0))
    return unravel(jax.lax.while_loop(unfinished, turn, start).x)
