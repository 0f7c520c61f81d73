"""Descend to a likeliest path by Gauss-Newton, which gives Laplace's likelihood there.

With z the standard normals behind a path, it minimises `|z|^2 / 2` less the log density of the
readings, subject to the equation, the conditions and any exact reading. Each step solves the model
that is linearised about the last path. That model is Gaussian, so its likelihood comes with the
step, and at the minimum it is Laplace's value. It is taken in z, and not in the states, which
matters where the noise is multiplicative (Thygesen, arXiv:2503.21358).

This is not the core's Newton loop, because it minimises: a step is judged by a merit function, and
Gauss-Newton converges only linearly, so a test on the next correction alone would mislead it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.tracing import any_lane
from .._linear import blocks
from .._linear.blocks import Lanes
from .._shooting.tolerance import default_rtol
from . import equations, pseudo_observations
from .equations import Slopes, Values
from .linearised import Path, solve_about, step_size
from .stretch import Stretch

MOST_ITERATIONS = 150  # enough for six digits where each step gains only a tenth
_PENALTY = 1.5  # times the multiplier. Any more than 1 makes the step lead downhill (Han, 1977).
# A matrix that is singular but for rounding asks for noise that no normal ever gave.
_IMPOSSIBLE_SQUARES = 1e10
_MOST_GROWTH = 4  # of the next step, beyond which a fall in the merit is taken for luck
_CAUTIOUS = 0.02  # a share of a step that is taken for its merit alone
_HOPELESS = 1e-9  # a share of a step


class Merit(NamedTuple):
    """The objective at a path, and by how much the path breaks each constraint."""

    objective: Lanes
    breaches: Values

    def value(self, weights: Values) -> Lanes:
        penalties = (weight * jnp.abs(x) for weight, x in zip(weights, self.breaches, strict=True))
        return self.objective + sum(jnp.sum(x, range(x.ndim - 1)) for x in penalties)


class Iterate(NamedTuple):
    """A path, with what the model that is linearised there says."""

    path: Path
    step: Path  # to that model's likeliest path
    size: Lanes
    log_likelihood: Lanes  # of that model, but for the determinant of its conditions
    slopes: Slopes
    merit: Merit
    penalty_weights: Values

    def laplace(self, stretch: Stretch) -> Lanes:
        """Return Laplace's value. Conditions that choose the start bring that choice's Jacobian."""
        return self.log_likelihood + equations.shooting_determinant(stretch, self.slopes).log


class Descent(NamedTuple):
    iterate: Iterate
    relaxation: Lanes  # the share of a step to take
    running: Bool[Array, " lanes"]
    evaluated: Bool[Array, " lanes"]  # whether the equation was finite anywhere
    iterations: Int[Array, ""]


def gauss_newton(stretch: Stretch, path: Path) -> Iterate:
    """Return the step from that path, and what is needed to judge it."""
    about, (u, noise, determinant) = solve_about(stretch, path)
    step = Path(u.x - path.x, noise.steps - path.steps)
    misses = about.values.observed - stretch.values[..., None]

    if stretch.model.instrument.density is None:
        noisy = (stretch.sigma > 0)[..., None]
        errors = jnp.where(noisy, misses / jnp.where(noisy, stretch.sigma[..., None], 1), 0)
        misfit = jnp.sum(errors**2, (0, 1)) / 2
        new_misfit = jnp.sum(noise.errors**2, (0, 1)) / 2 - stretch.log_normaliser
    else:
        noisy = np.True_
        misfit = -pseudo_observations.log_densities(stretch, path.x).sum(0)
        # The change in the pseudo-observations' squares, without the squares, which may be huge.
        moved = jnp.sum(about.slopes.H * step.x[:, None], axis=2)
        new_misfit = misfit + jnp.sum(moved * (misses + moved / 2), (0, 1))

    new_squares = jnp.sum(noise.steps**2, (0, 1, 2)) + jnp.sum(noise.priors**2, 0)
    size = step_size(stretch, step.x, u.x, step.steps)
    breaches = Values(
        about.values.ends - path.x[1:],
        jnp.where(noisy, 0, misses),
        about.values.misfit * (1 - stretch.model.is_prior),
    )
    return Iterate(
        path,
        step,
        jnp.where(new_squares < _IMPOSSIBLE_SQUARES, size, jnp.inf),
        -(new_squares + determinant.log) / 2 - new_misfit,
        about.slopes,
        Merit(inner(stretch, path, path) / 2 + misfit, breaches),
        Values(*(_PENALTY * jnp.abs(x) for x in (u.lam[1:], u.mu, u.nu))),
    )


def inner(stretch: Stretch, a: Path, b: Path) -> Lanes:
    """Return the inner product of the normals behind two paths."""
    of_priors = jnp.sum(stretch.model.is_prior * a.x[0] * b.x[0], 0)
    return jnp.sum(a.steps * b.steps, (0, 1, 2)) + of_priors


def descend(stretch: Stretch, start: Path) -> Descent:
    """Iterate in every lane. Those after the first only look for other modes, and get less time."""
    prepared = stretch.model.prepared
    eps = float(jnp.finfo(start.x.dtype).eps)
    # Tight by default, since differences of the likelihood must not feel it.
    small = eps**0.6 * prepared.tolerance.rtol / default_rtol(start.x.dtype)
    most = jnp.minimum(MOST_ITERATIONS, prepared.max_steps + 1)
    improve = jax.jit(lambda path: gauss_newton(stretch, path))

    def turn(state: Descent) -> Descent:
        old = state.iterate
        relaxation = state.relaxation
        new = improve(jax.tree.map(jnp.add, old.path, equations.scaled(relaxation, old.step)))

        before = old.merit.value(old.penalty_weights)
        rise = new.merit.value(old.penalty_weights) - before - 100 * eps * jnp.abs(before)
        downhill = (rise <= 0) & ((new.size < _MOST_GROWTH * old.size) | (relaxation < _CAUTIOUS))
        # Curved constraints make even a good step raise the merit a little (the Maratos effect).
        contracts = (new.size < old.size) & ((rise < 1) | (not stretch.model.is_random))
        is_first = state.iterations == 0
        usable = jnp.isfinite(new.size) & jnp.isfinite(new.merit.objective)
        accepted = state.running & usable & (is_first | downhill | contracts)

        onward = jnp.where(accepted, _next_relaxation(stretch, state, new), relaxation / 3)
        relaxation = jnp.where(state.running & ~is_first, onward, relaxation)
        iterate = blocks.where(accepted, new, old)
        at_rounding = (old.size < eps**0.3) & ~(new.size < old.size)
        hopeful = jnp.isfinite(iterate.size) & (relaxation > _HOPELESS) & ~at_rounding
        running = state.running & hopeful & (iterate.size > small)
        evaluated = state.evaluated | jnp.isfinite(new.merit.breaches.ends).all((0, 1))
        return Descent(iterate, relaxation, running, evaluated, state.iterations + 1)

    def unfinished(state: Descent) -> Array:
        in_time = (state.iterations < most // 3) | state.running[0] & (state.iterations < most)
        return any_lane(state.running & in_time)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, start))
    never = jnp.full_like(blank.size, jnp.inf)
    blank = blank._replace(path=start, size=never, log_likelihood=-never)
    everyone = jnp.ones(never.shape, bool)
    initial = Descent(blank, jnp.ones_like(never), everyone, ~everyone, jnp.int32(0))
    return jax.lax.while_loop(unfinished, turn, initial)


def _next_relaxation(stretch: Stretch, state: Descent, new: Iterate) -> Lanes:
    """Shorten the steps if the new one leads back, by as much as the secant says (Aitken)."""
    old = state.iterate
    length = inner(stretch, old.step, old.step)
    best = state.relaxation * length / (length - inner(stretch, old.step, new.step))
    longest = jnp.minimum(1, 3 * state.relaxation)
    overshot = (best > 0) & (best < 0.7 * longest) & (new.size > old.size / 4)
    return jnp.where(overshot, jnp.maximum(best, state.relaxation / 3), longest)
