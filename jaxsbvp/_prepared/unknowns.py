"""Two things that go wrong only where a problem has `Unknown`s. No other compiles them.

Both come from an unknown that multiplies something that may vanish: an eigenvalue multiplies its
eigenfunction, and a period the rates of its cycle. The unknown's column of the Jacobian is then as
small as that is.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._flatten.model import Model
from .._jax.code import kernel
from .._jax.tracing import is_traced
from .._linear import blocks
from .._linear.scaling import without_offset
from .._runtime.control import namespace, to_numpy
from .._shooting.system import Own, System

# Shares of the grid at which the equations are sampled. They fit no period.
_SHARES = np.arange(1, 25) * (np.sqrt(5) - 1) / 2 % 1
_FAR_TOO_SMALL = 1e3  # a guess that is smaller by less finds a near eigenvalue as it is

Trajectories = Float[Array, "paths points d"]


def _sampled(system: System, zs: Trajectories) -> tuple[Array, Array, Array]:
    """Return times inside steps, the states there, and the states that the conditions read."""
    xp = namespace(system, zs)
    ts, steps, condition_points = to_numpy((system.ts, system.steps, system.condition_points))
    ts = xp.asarray(ts)
    zs = xp.asarray(zs)
    points = (_SHARES.astype(np.float32) * xp.asarray(steps, np.float32)).astype(np.int32)
    return (ts[points] + ts[points + 1]) / 2, zs[:, points], zs[:, condition_points]


def resized(system: System, own: Own, guess: Trajectories) -> Trajectories:
    """Enlarge a guess of an eigenfunction, if it is far too small for the condition on its size.

    Newton's first step would give it the right size, but move the eigenvalue by as many times too
    far. One that is too large does no harm.
    """
    first = [x[0] for x in own]
    inputs = (cast(Model, system.equation), first, *_sampled(system, guess))
    factors = to_numpy(_enlargements(*inputs))
    if not is_traced(factors) and np.all(factors == 1):
        return guess
    return guess * factors[:, None]


@kernel
def _enlargements(model: Model, own: Own, ts: Array, samples: Array, at_conditions: Array) -> Array:
    is_state = np.arange(model.layout.size) < model.layout.state.size

    def rates(zs: Array) -> Array:
        return jax.vmap(lambda t, z: model.drift(t, z, own))(ts, zs)[:, is_state]

    def one(samples: Array, at_conditions: Array) -> Array:
        zero = jnp.where(is_state[None], 0, at_conditions)
        sizes = jnp.abs(at_conditions - zero).max(1, keepdims=True)
        wanted, reach = jax.jvp(
            lambda zs: model.boundary(zs, own), (zero,), (sizes * is_state[None],)
        )
        # What is left of sin(pi) is no size.
        felt = (
            jnp.abs(reach) > 1e3 * jnp.finfo(zero.dtype).eps * jnp.abs(samples[:, is_state]).max()
        )
        factor = jnp.where(felt & (wanted != 0), jnp.abs(wanted / reach), 0).max()
        factors = jnp.where(is_state, factor, 1)
        before, after = jax.vmap(rates)(jnp.stack([samples, samples * factors[None]]))
        is_linear = jnp.abs(after - factor * before).max() < 1e-4 * jnp.abs(after).max()
        return jnp.where(is_linear & (factor > _FAR_TOO_SMALL), factors, 1)

    return jax.vmap(one)(samples, at_conditions)


def _accuracy(dtype: np.dtype) -> float:
    """Return the relative error that a solution may have, after Newton's last correction."""
    return min(float(np.finfo(dtype).eps) ** 0.5, 1e-5)


def undetermined(
    system: System, own: Own, guess: Trajectories, zs: Trajectories
) -> Bool[Array, " paths"]:
    """Return whether an unknown's column vanishes within the accuracy of the solution.

    Then any value of it fits, as any period fits an equilibrium. The condition number misses that,
    since it is taken in units of the solution, however small that has become.
    """
    xp = namespace(guess, zs)
    ts, samples, at_conditions = _sampled(system, zs)
    # A state that has shrunk to the rounding of its guess is zero.
    sizes = without_offset(xp.abs(samples).max(1), xp.ptp(samples, axis=1), _accuracy(zs.dtype))
    sizes = xp.maximum(sizes, np.finfo(zs.dtype).eps * xp.abs(guess).max(1))
    return to_numpy(_vanishes(cast(Model, system.equation), ts, own, samples, at_conditions, sizes))


@kernel
def _vanishes(
    model: Model, ts: Array, own: Own, samples: Array, at_conditions: Array, sizes: Array
) -> Array:
    layout = model.layout
    states = layout.state.size
    directions = np.eye(layout.size, dtype=ts.dtype)[states : states + layout.unknowns.size]
    is_state = np.arange(layout.size) < states
    push = jnp.cos(np.arange(layout.noise_dim, dtype=ts.dtype))

    def one(own: Own, samples: Array, at_conditions: Array, sizes: Array) -> Array:
        def fields(t: Array, z: Array) -> Array:
            return jnp.concatenate([model.drift(t, z, own), model.noise(t, z, push, own)])

        def equations(shift: Array) -> Array:
            inside = jax.vmap(fields)(ts, samples + shift[None])
            return jnp.append(inside, model.boundary(at_conditions + shift[None], own))

        def columns(shift: Array) -> Array:
            return jax.vmap(lambda x: jax.jvp(equations, (shift,), (x,))[1])(directions)

        # A component that is zero, such as a velocity at rest, is as uncertain as what feeds it.
        jacobians = jax.vmap(jax.jacfwd(lambda t, z: model.drift(t, z, own), 1))(ts, samples)
        coupling = jnp.nan_to_num(jnp.abs(jacobians[:, :, :states])).min(0)
        rate = blocks.growth(coupling[:states]) + 1 / jnp.ptp(ts)
        sizes = sizes + coupling @ sizes[:states] / rate
        error = _accuracy(ts.dtype) * sizes * is_state * (1 + np.cos(np.arange(layout.size)) / 2)
        here, nearby = jax.vmap(columns)(jnp.stack([0 * error, error]).astype(ts.dtype))
        change = jnp.abs(nearby - here)
        return jnp.any(jnp.all(jnp.abs(here) <= change, axis=1) & (change.max(1) > 0))

    return jax.vmap(one)(own, samples, at_conditions, sizes)
