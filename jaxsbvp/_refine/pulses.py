"""Features of the drift that are so narrow that no stage of a step falls in them.

They are found from how the drift is written. A pulse begins where a comparison changes, and a bump
such as `exp(-((t - c) / w) ** 2)` peaks where a difference of times does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._flatten.model import Model
from .._jax.tracing import any_lane
from .._shooting.system import Own, State

_MOST_LANDMARKS = 8  # in a step
_MARGIN = 1 / 4  # of a step. Looking beyond its ends catches a tail that reaches in.
_SPACING = 1 / 4  # of the samples beside a landmark. The stages see what is wider than that.


class _Search(NamedTuple):
    """Along a step, from one landmark to the next. A landmark is where a comparison changes."""

    time: Array
    total: State  # what the landmarks so far may add
    found: Array | int
    running: Array


def missed(
    model: Model, span: Float[Array, " 2"], t: Array, h: Array, start: State, end: State, own: Own
) -> State:
    """Return a bound on what such features add to this step."""
    info = jnp.finfo(t.dtype)
    slope = (end - start) / jnp.where(h > 0, h, 1)
    first = jnp.maximum(t - _MARGIN * h, span[0])
    last = jnp.minimum(t + h + _MARGIN * h, span[1])

    def marks(time: Array) -> list[Array]:
        return model.landmarks(time, start + (time - t) * slope, own)

    def differ(time: Array, old: list[Array]) -> Array:
        # A mark that is NaN never changes.
        changes = [jnp.any((a < b) | (a > b)) for a, b in zip(marks(time), old, strict=True)]
        return jnp.stack(changes).any()

    def rate(time: Array) -> State:
        time = jnp.clip(time, span[0], span[1])
        return model.drift(time, start + (time - t) * slope, own)

    def height(time: Array) -> State:
        """Return by how much the rate jumps there, or stands out from both sides."""
        offsets = np.arange(-4, 5, dtype=t.dtype) * _SPACING * h
        nudge = 256 * info.eps * jnp.maximum(h, jnp.abs(time))
        rates = jax.lax.map(rate, time + jnp.append(offsets, jnp.stack([nudge, -nudge])))
        sides = jnp.stack([_surprise(rates[4::-1]), _surprise(rates[4:9])])
        outside = jnp.stack([time + offsets[0] < span[0], time + offsets[-1] > span[1]])
        least = jnp.where(outside[:, None], sides[::-1], sides).min(0)
        # A jump on a grid point does no harm.
        inside = (time > t) & (time < t + h) & (model.within(time, t, h) == time)
        size = jnp.maximum(least, jnp.where(inside, jnp.abs(rates[9] - rates[10]), 0))
        # A pole has no flat top. The defects show it, and its height would say nothing.
        flat = jnp.abs(rates[9] - rates[4]) < size / 30
        return jnp.where(flat & jnp.isfinite(size), size, 0)

    def next_landmark(state: _Search) -> _Search:
        old = marks(state.time)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            before, after = bracket
            middle = (before + after) / 2
            changed = differ(middle, old)
            return jnp.where(changed, before, middle), jnp.where(changed, middle, after)

        _, time = jax.lax.fori_loop(0, info.nmant + 2, halve, (state.time, last))
        total = state.total + jnp.where(state.running, h * height(time), 0)
        return _Search(time, total, state.found + 1, state.running & differ(last, marks(time)))

    def unfinished(state: _Search) -> Array:
        return any_lane(state.running[None]) & (state.found < _MOST_LANDMARKS)

    if not (old := marks(first)):
        return jnp.zeros_like(start)
    initial = _Search(first, jnp.zeros_like(start), 0, differ(last, old))
    return jax.lax.while_loop(unfinished, next_landmark, initial).total


def _surprise(rates: Float[Array, "5 d"]) -> State:
    """Return how far the first is off the parabola through the next three, if they are smooth."""
    near, far = jnp.abs(jnp.diff(rates, 3, axis=0))
    return jnp.where(near > 4 * far, near, 0)
