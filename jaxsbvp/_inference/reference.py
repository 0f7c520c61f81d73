"""The most likely path, by Gauss-Newton from several starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linear import blocks
from .._linear.staircase import Determinant
from .._runtime.lockstep import any_lane
from . import equations
from .equations import Noise, Reference, Slopes, Unknowns, Values, squared_norm, sum_over
from .record import Record, Stretch

Wrap = Callable[[Callable], Callable]  # `fused` for speed, or the identity to be differentiated

_STARTS = 8
_FAR = np.isin(np.arange(_STARTS), [1, 2, 3, 4])  # the starts that are always far from the guess
_MOST_ITERATIONS = 150


class Search(NamedTuple):
    x: Array
    steps: Array
    relaxation: Array  # at which Gauss-Newton contracts there
    iterations: Array
    converged: Array
    reachable: Array  # whether any noise can produce the observations
    rivalled: Array  # whether another kind of path explains them about as well


def linearise(wrap: Wrap, record: Record, stretch: Stretch, x: Array, steps: Array) -> Reference:
    ends, Phi, Psi = wrap(equations.linearise_segments)(record, stretch, x, steps)
    observed, H, misfit, B = equations.read(record, stretch, x)
    return Reference(x, steps, Values(ends, observed, misfit), Slopes(Phi, H, B), Psi)


def solve_linearised(
    record: Record, stretch: Stretch, about: Reference, draw: Noise
) -> tuple[Unknowns, Noise, Determinant]:
    """Condition the draws in the model that is linearised about the reference."""
    (J, D, L, m, width), lanes = about.Psi.shape, draw.priors.shape[-1]
    Psi = about.Psi.reshape(J, D, L * m, width)

    def response(inputs: Any) -> tuple[Array, Array]:
        Psi, change = inputs
        W = sum_over(jnp.moveaxis(Psi[:, None] * Psi[None], 2, 0), 1)
        return W, sum_over(jnp.moveaxis(Psi * change[None], 1, 0), 1)

    W, shift = jax.lax.map(response, (Psi, (draw.steps - about.steps).reshape(J, L * m, lanes)))
    values = about.values._replace(ends=about.values.ends + shift)
    misses = equations.residuals(record, stretch, values, about.x, draw)
    u, determinant = equations.correction(record, stretch, about.slopes, W, about.slopes, misses)
    u = u._replace(x=about.x + u.x)
    return u, equations.pushed(record, stretch, about.Psi, draw, u), determinant


def no_draw(stretch: Stretch, x: Array, steps: Array) -> Noise:
    errors = jnp.zeros((*stretch.values.shape, x.shape[-1]), x.dtype)
    return Noise(jnp.zeros_like(steps), errors, jnp.zeros_like(x[0]))


def distance(dx: Array, x: Array, dz: Array) -> Array:
    """The size of a step: in standard deviations of the noise, and relative in the states."""
    sizes = jnp.abs(x).max(0, keepdims=True)
    sizes = jnp.maximum(sizes, jnp.finfo(x.dtype).eps ** 0.25 * sizes.max(1, keepdims=True))
    moved = jnp.where(dx == 0, 0, jnp.abs(dx) / sizes).max((0, 1))
    return jnp.maximum(moved, jnp.abs(dz).max((0, 1, 2), initial=0))


def search(wrap: Wrap, record: Record, stretch: Stretch) -> Search:
    x = _starts(record, stretch)
    steps = jnp.zeros((*stretch.ts.shape, record.setup.model.layout.noise_dim, _STARTS), x.dtype)
    zero, small = jnp.zeros(_STARTS, x.dtype), jnp.finfo(x.dtype).eps ** 0.6

    def turn(state: Any) -> Any:
        (point, step, size, mass), relaxation, evaluated, count = state
        trial = jax.tree.map(
            lambda a, b: a + relaxation.reshape(*[1] * (a.ndim - 1), -1) * b, point, step
        )
        about = linearise(wrap, record, stretch, *trial)
        u, noise, determinant = wrap(solve_linearised)(
            record, stretch, about, no_draw(stretch, *trial)
        )
        onward = (u.x - trial[0], noise.steps - trial[1])
        new_size, squares = distance(onward[0], u.x, onward[1]), squared_norm(noise)
        usable = jnp.isfinite(new_size) & (squares < 1e10)
        # A step back the way it came is an overshoot, which a shorter step cures.
        reverses = (
            sum(jnp.sum(a * b, range(a.ndim - 1)) for a, b in zip(step, onward, strict=True)) < 0
        )
        accept = usable & (size > small) & ((new_size < 4 * size) | (relaxation < 0.02))
        shorter = ~accept | reverses & (new_size > size / 2)
        changed = jnp.where(shorter, relaxation / 2, jnp.minimum(1, 1.3 * relaxation))
        new = (trial, onward, new_size, -(squares + determinant.log) / 2)
        return (
            blocks.where(accept, new, state[0]),
            jnp.where(size > small, changed, relaxation),
            evaluated | jnp.isfinite(about.values.ends).all((0, 1)),
            count + 1,
        )

    def unfinished(state: Any) -> Array:
        (_, _, size, _), relaxation, _, count = state
        running = (size > small) & (relaxation > jnp.where(jnp.isinf(size), 0.75, 1e-4))
        # The other starts only look for rivals, and get less time once the first is done.
        return any_lane(
            running & ((count < _MOST_ITERATIONS // 3) | running[0] & (count < _MOST_ITERATIONS))
        )

    still = (jnp.zeros_like(x), steps)
    initial = (((x, steps), still, zero + jnp.inf, zero - jnp.inf), zero + 1, zero > 0, 0)
    ((x, steps), _, size, mass), relaxation, evaluated, count = jax.lax.while_loop(
        unfinished, turn, initial
    )
    mass += _log_jacobian(wrap, record, stretch, x, steps)
    near = (size < 1e-2) & jnp.isfinite(mass)
    # The first start keeps a tie, so that the choice does not flicker as parameters change.
    score = mass + 0.1 * (size <= small) + 0.1 * (np.arange(_STARTS) == 0)
    # With conditions beyond the start, a far start may find another solution of the problem
    # itself, among which it is for the guess to choose. So it can only be a rival.
    eligible = near & (record.initial_value | ~_FAR)
    best = jnp.argmax(jnp.where(eligible, score, -jnp.inf))
    apart = jnp.sum((steps - steps[..., best, None]) ** 2, (0, 1, 2))
    apart += jnp.sum(equations.prior_rows(record) * (x[0] - x[0, :, best, None]) ** 2, 0)
    # Searches that have converged tell apart even two close modes, such as the roots of x^2 = 0.01.
    normals = steps[..., 0].size + record.priors
    doubt = jnp.minimum(1, normals * (100 * jnp.maximum(size + size[best], small)) ** 2)
    rivalled = jnp.any(near & (apart > doubt) & (mass > mass[best] - 4))
    reachable = jnp.isfinite(size).any() | ~evaluated.any()
    return Search(
        x[..., best, None],
        steps[..., best, None],
        relaxation[best],
        count,
        near[best],
        reachable,
        rivalled,
    )


def _log_jacobian(wrap: Wrap, record: Record, stretch: Stretch, x: Array, steps: Array) -> Any:
    if record.initial_value:
        return 0
    return wrap(equations.shooting_determinant)(
        linearise(wrap, record, stretch, x, steps).slopes
    ).log


def _starts(record: Record, stretch: Stretch) -> Array:
    """The guess, its mirror image and some waves around it, each bent to meet the observations."""
    guess = jnp.pad(stretch.guess, ((0, 0), (0, record.priors)))[..., None]
    (nodes, D, _), lanes = guess.shape, np.arange(_STARTS)
    phases = np.arange(nodes)[:, None, None] / nodes * np.pi * (lanes // 2) + np.arange(D)[
        :, None
    ] * (lanes - 1)
    waves = (np.cos(phases) * (lanes > 0) * (-1) ** lanes).astype(guess.dtype)
    size = jnp.abs(guess).max(0, keepdims=True)
    reach = np.where(record.initial_value | _FAR, 2.5, 0.1).astype(guess.dtype)[None, None]
    x = guess + reach * jnp.where(size > 0, size, 0.4) * waves

    def bend(_: Any, x: Array) -> Array:
        observed, H, _, _ = equations.read(record, stretch, x)
        squares = jnp.sum(H * H, 2)
        pull = jnp.where(squares > 0, (stretch.values[..., None] - observed) / squares, 0)
        return x + jnp.nan_to_num(
            jnp.sum(H * pull[:, :, None], 1) / H.shape[1] ** 0.5, posinf=0, neginf=0
        )

    moved, known = jax.lax.fori_loop(0, 4, bend, x) - x, stretch.seen.any(1).at[0].set(True)
    # Between the observations, the bend is linear in the number of the node.
    numbers = jnp.arange(nodes)
    before = jax.lax.cummax(jnp.where(known, numbers, 0))
    after = jax.lax.cummin(jnp.where(known, numbers, nodes), reverse=True)
    after = jnp.where(after == nodes, before, after)
    share = ((numbers - before) / jnp.maximum(after - before, 1) * (after > before)).astype(x.dtype)
    return x + moved[before] + share[:, None, None] * (moved[after] - moved[before])
