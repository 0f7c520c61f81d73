"""What a switch in the drift does when it moves.

On a grid, a switch falls between two stages, so it moves nothing until it passes one. The real
solution has another derivative. If the margin `q` of the switch changes by `dq`, its time changes
by `dtau = -dq / q'`, and the state after it by `(f_before - f_after) dtau`.

Where the drifts on both sides lead into the switch, as for a thermostat or dry friction, the state
slides along it (Filippov). Then `q'` is the speed at which the two sides close, which leaves the
margin unchanged.

Noise that moves the margin makes it cross again and again, and the effect is the jump times the
local time at the switch. By Rice's formula, each crossing on the grid adds to that the inverse of
the margin's mean absolute speed over a step.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._jax.program import Instruction
from .._jax.switches import Forced, Sides, count, sides, switches_of
from .._model.levy import Increment
from .._shooting.system import Own, State
from .layout import STATE, TIME

if TYPE_CHECKING:
    from .model import Model

_MOST_AT_ONCE = 16  # switches in a step. Each costs two drifts, in every step.

Switches = tuple[list[Instruction], list[Instruction]]  # of the drift, and of the integrand


def switches_in(model: "Model", reading: int, but_not: int = 0) -> Switches:
    """Return the switches that read any argument with those bits, and none with these."""
    drift, _, density, _ = model.callbacks
    return switches_of(drift, reading, but_not), switches_of(density, reading, but_not)


def switches_of_time(model: "Model") -> Switches:
    """Return the switches that read the time, and not the state."""
    return switches_in(model, 1 << TIME, but_not=1 << STATE)


def moving_switches(model: "Model", in_inputs: bool) -> Switches:
    """Return the switches that a derivative follows. The state moves none of the time alone."""
    return switches_in(model, 1 << STATE | 1 << TIME if in_inputs else 1 << STATE)


def _sides(model: "Model", switches: Switches, t: Array, z: State, own: Own) -> Sides:
    inputs = (t, *model.inputs(model.confine(z), own))
    functions = zip((model.callbacks.drift, model.callbacks.density), switches, strict=True)
    found = [x for fn, some in functions if some for x in sides(fn, some, *inputs)]
    return Sides(*(jnp.concatenate(x).astype(z.dtype) for x in zip(*found, strict=True)))


def _forced(model: "Model", switches: Switches, chosen: Array, outcome: Array) -> "Model":
    drift, _, density, _ = model.callbacks
    in_drift, in_density = jnp.split(chosen, [count(drift, switches[0])])
    callbacks = model.callbacks._replace(
        drift=Forced(drift, switches[0], in_drift, outcome),
        density=Forced(density, switches[1], in_density, outcome),
    )
    return dataclasses.replace(model, callbacks=callbacks)


def _ahead(dtype: np.dtype) -> float:
    """Return a share of a step by which to look ahead, so that no switch falls on a grid point."""
    return float(np.finfo(dtype).eps) ** 0.4


def with_moving_switches(
    model: "Model", t: Array, h: Array, start: State, end: State, dW: Array, own: Own
) -> State:
    """Return the `end` of a step, with the derivative that the switches within it add."""
    switches = moving_switches(model, model.purpose == "inputs")
    if not any(switches):
        return end
    soon = t + _ahead(h.dtype) * h
    move = h * model.drift(soon, start, own) + model.noise(soon, start, dW, own)
    straight = ((t, start), (t + h, start + move))
    first, last = (_sides(model, switches, *point, own) for point in straight)
    still = lax.stop_gradient((model, t, h, start, end, move, last.outcomes, own))
    which, shares, jumps = _jumps(switches, *still)
    margins = (1 - shares) * first.margins[which] + shares * last.margins[which]
    return _moved(end, jumps, margins)


def _jumps(
    switches: Switches,
    model: "Model",
    t: Array,
    h: Array,
    start: State,
    end: State,
    move: State,
    foreseen: Array,
    own: Own,
) -> tuple[Array, Array, Array]:
    """Return some switches, their times as shares of the step, and their effects by margin."""

    def at(share: float) -> Array:
        return _sides(model, switches, t + share * h, start + share * (end - start), own).outcomes

    before, after = at(_ahead(h.dtype)), at(1 + _ahead(h.dtype))
    has_switched = before != after
    # A state that slides may be turned back within the step.
    after = jnp.where(has_switched, after, foreseen)
    may_switch = before != after
    most = min(len(before), _MOST_AT_ONCE)
    which = lax.top_k(has_switched.astype(np.int32) + may_switch, most)[1]

    def one(k: Array) -> tuple[Array, Array]:
        def margin(time: Array, z: State) -> Array:
            return _sides(model, switches, time, z, own).margins[k]

        def nearer(share: Array) -> tuple[Array, Array]:
            """Take Newton's step along the move. Only on the switch itself has a kink no jump."""
            value, change = jax.jvp(margin, (t + share * h, start + share * move), (h, move))
            return share - value / change, change

        share, change = nearer(nearer(jnp.zeros_like(h))[0])
        # Otherwise its margin has itself jumped, by another switch.
        is_reached = may_switch[k] & (jnp.abs(share - 0.5) < 1)
        share = jnp.where(is_reached, share, 0)
        point = (t + jnp.clip(share, 0, 1) * h, start + share * move)

        def side(outcome: Array) -> tuple[State, Array]:
            rate = _forced(model, switches, np.arange(len(before)) == k, outcome).drift(*point, own)
            return rate, jax.jvp(margin, point, (jnp.ones_like(h), rate))[1]

        def kicked(w: Array) -> Array:
            return margin(point[0], point[1] + model.noise(*point, w, own))

        (early, late), (arriving, leaving) = jax.vmap(side)(jnp.stack([before[k], after[k]]))
        slides = arriving * leaving < 0
        delay = 1 / jnp.where(slides, arriving - leaving, arriving)
        if model.layout.noise_dim:
            loadings = jax.grad(kicked)(jnp.zeros(model.layout.noise_dim, h.dtype))
            # The mean size of a standard normal is the root of 2 / pi.
            by_noise = jnp.sqrt(2 / np.pi * jnp.sum(loadings**2) / h)
            sense = jnp.sign(change)
            delay = sense * _delay_with_noise(sense * arriving, sense * leaving, by_noise)
        jump = (late - early) * delay
        counts = is_reached & (has_switched[k] | slides) & jnp.isfinite(jump)
        return jnp.clip(share, 0, 1), jnp.where(counts, jump, 0)

    shares, jumps = jax.vmap(one)(which)
    if most < len(before):  # kinks may be left out, but jumps make the derivative unknown
        is_jump = jnp.abs(jumps[-1]).max() > 0.01
        jumps = jnp.where(is_jump & (has_switched.sum() > most), np.nan, jumps)
    return which, shares, jumps


def _delay_with_noise(arriving: Array, leaving: Array, by_noise: Array) -> Array:
    """Return what takes the place of `1 / arriving`, for a margin that crosses upwards.

    A disturbance of the margin grows by `exp(gain * time)`, where `time` is the local time. Without
    noise that is the inverse of the two speeds' logarithmic mean, and infinite for a slide.
    """
    gain = leaving - arriving
    is_level = jnp.abs(gain) <= _ahead(gain.dtype) * (jnp.abs(arriving) + by_noise)
    mean = jnp.where(is_level, arriving, gain / jnp.log(leaving / arriving))
    # Opposite speeds have no such mean. Where they part, the mean of their sizes stands in.
    mean = jnp.where(arriving * leaving > 0, mean, jnp.maximum(gain, 0) / 2)
    time = 1 / jnp.hypot(mean, by_noise)
    return jnp.where(is_level, time, jnp.expm1(gain * time) / gain)


@eqx.filter_custom_jvp
def _moved(end: State, jumps: Array, margins: Array) -> State:
    return end


@_moved.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[State, State]:
    end, jumps, _ = primals
    end_dot, _, margins_dot = tangents
    end_dot = jnp.zeros_like(end) if end_dot is None else end_dot
    if margins_dot is not None:
        is_used = (jumps != 0).any(1)  # the others' margins may have no derivative
        end_dot += jnp.sum(jumps * jnp.where(is_used, margins_dot, 0)[:, None], 0)
    return _moved(*primals), end_dot


def in_two_at_a_switch(
    advance: Callable[..., State],
    model: "Model",
    t: Array,
    h: Array,
    y: State,
    increment: Increment,
    own: Own,
) -> State:
    """Take a step in two parts, which meet at its first switch in time.

    The result is then continuous in that time, as a fit of it needs.
    """
    switches = switches_of_time(model)

    def at(time: Array) -> Sides:
        return _sides(model, switches, time, y, own)

    margins, speeds = jax.jvp(lambda time: at(time).margins, (t,), (h,))
    ahead = _ahead(h.dtype) * h
    has_switched = at(t + ahead).outcomes != at(t + h + ahead).outcomes
    is_reached = has_switched & (jnp.abs(margins + speeds / 2) < jnp.abs(speeds))
    share = jnp.where(is_reached, -margins / jnp.where(is_reached, speeds, 1), 2).min()
    share = jnp.where(share > 1 + _ahead(h.dtype), 1, share)

    def part(z: State, span: PyTree) -> tuple[State, None]:
        begin, length = span
        own_noise = jax.tree.map(lambda x: length * x, increment)
        return advance(model, t + begin * h, length * h, z, own_noise, own), None

    return lax.scan(part, y, (jnp.stack([0 * share, share]), jnp.stack([share, 1 - share])))[0]
