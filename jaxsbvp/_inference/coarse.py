"""Whether a grid is grossly wrong for a record, by the defects along its likeliest path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linear import blocks
from .._linear.scaling import ROUNDINGS
from .._model.levy import Increment
from .._shooting.defects import one_step
from .equations import flow
from .linearised import Path
from .stretch import Stretch

COARSE = (
    "The grid is too coarse: its steps do not follow the equation between the readings. Take more "
    "steps, or for a stiff drift use stepper=Exponential(). `calibrate` finds a grid by itself, "
    "given ts=(t0, t1)."
)


class Misfit(NamedTuple):
    """Sizes of each component of the state, over a stretch."""

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    error: Float[Array, " d"]


def errors_along(stretch: Stretch, path: Path) -> Misfit:
    """Return the range of a path, and how far half steps would move it.

    Readings pin a noisy path, so its defects count one by one. Without noise they add up.
    """
    stretch, path = jax.lax.stop_gradient((stretch, path))
    model = stretch.model
    system = model.prepared.system
    check = model.prepared.check
    assert check is not None
    own = model.parameters(path.x[0, :, 0])
    is_carried = model.initial_value and not model.noises

    def step(carry: tuple[Array, Misfit], inputs: tuple) -> tuple[tuple[Array, Misfit], None]:
        carried, found = carry
        t, h, normals, start, end = inputs
        parts = (blocks.split(start + carried), Increment(jnp.sqrt(h) * normals))
        judged = one_step(system, check, t, h, *parts, own, blocks.split(end))
        defect = blocks.join(judged.defect)
        size = jnp.abs(defect) / (1 - 0.5**check.order)
        if judged.kick is not None:
            size -= check.noise_memory * jnp.abs(blocks.join(judged.kick))
        low, high = jnp.minimum(found.low, end), jnp.maximum(found.high, end)
        return (is_carried * defect, Misfit(low, high, jnp.maximum(found.error, size))), None

    def segment(carry: tuple[Array, Misfit], inputs: tuple) -> tuple[tuple[Array, Misfit], None]:
        ts, hs, x, normals = inputs
        end, ys = flow(model, ts, hs, x, normals)
        ys = jnp.concatenate([ys, end[None, : model.states]])[..., 0]
        return jax.lax.scan(step, carry, (ts, hs, normals[..., 0], ys[:-1], ys[1:]))

    first = path.x[0, : model.states, 0]
    start = (0 * first, Misfit(first, first, 0 * first))
    return jax.lax.scan(segment, start, (stretch.ts, stretch.hs, path.x[:-1], path.steps))[0][1]


def is_coarse(errors: Misfit, most: Array) -> Bool[Array, ""]:
    """Judge the stretches of a group, which are on the first axis, against their whole range."""
    low, high = errors.low.min(0), errors.high.max(0)
    rounding = ROUNDINGS * jnp.finfo(low.dtype).eps * jnp.maximum(high, -low)
    return jnp.any(errors.error.max(0) > most * (high - low) + rounding.max())
