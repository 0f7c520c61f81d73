"""Fit `Chebyshev` and `Exponential` to a problem, and find the fastest rate of its drift."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from .._flatten.layout import TIME
from .._flatten.model import Model, Stepping
from .._flatten.pose import Posed, like_own, typical_own
from .._jax.callbacks import explained
from .._jax.capture import capture
from .._jax.code import kernel
from .._jax.loops import fold
from .._jax.tracing import EitherArray, is_traced, stop_gradient
from .._model.args import PerPath
from .._model.levy import Increment
from .._runtime.arrays import pattern
from .._runtime.control import namespace, to_numpy
from .._shooting.system import Own, Paths, System
from .._steppers.base import AbstractStepper
from .._steppers.chebyshev import Chebyshev, FlatChebyshev, most_reach, stages_for
from .._steppers.exponential import (
    Exponential,
    FlatExponential,
    diagonal_rates,
    is_pair_of_functions,
    transforms_of,
)

if TYPE_CHECKING:
    from .prepared import Prepared

# Of the power method. On the spectrum of a Laplacian they leave the estimate 1% low for each axis.
_POWERS = 24
_MARGIN = 1.1  # on that estimate
_CAUTION = 4  # times the rate so far, since the drift may stiffen within a step
_MOST_GROWTH = 20  # in powers of e, beyond which one step takes half the digits of float64
_SHARES = (np.arange(8) + 0.5) / 8  # of the grid, at which the rate is measured
_SPREADS = np.array([0.0, -4.0, 4.0])  # of a random parameter, in standard deviations
_SAMPLED_PATHS = 8  # of a `PerPath`, beside its extremes


class Samples(NamedTuple):
    """Some states of some paths."""

    ts: Float[Array, " times"]
    hs: Float[Array, " times"]  # the lengths of the steps there
    zs: Float[Array, "#paths times d"]

    @classmethod
    def of(cls, ts: Array, zs: Array) -> "Samples":
        xp = namespace(ts, zs)
        ts, zs = map(xp.asarray, to_numpy((ts, zs)))
        hs = xp.diff(ts)
        # The first state and the longest step, and then those that lie evenly in time.
        evenly = xp.searchsorted(ts, ts[0] + _SHARES.astype(ts.dtype) * (ts[-1] - ts[0])) - 1
        steps = xp.concatenate([xp.stack([0 * hs.argmax(), hs.argmax()]), xp.maximum(evenly, 0)])
        return cls(ts[steps] + hs[steps] / 2, hs[steps], zs[:, steps])


def fitted_to(
    stepper: AbstractStepper, posed: Posed, ts: Array, is_initial: bool
) -> AbstractStepper:
    """Return the stepper as it acts on the flat state. Only those two need to be told of it."""
    model = posed.model
    if type(stepper) is Exponential:
        _require_decay(stepper, ts)
        return _flat_exponential(stepper, posed, ts, is_initial)
    if type(stepper) is not Chebyshev:
        return stepper
    rate = stepper.rate
    if rate is None:
        inputs = stop_gradient((model, Samples.of(ts, posed.guess[:1]), _extremes(posed)))
        rates = fastest_rates(*inputs, is_initial or None)
        xp = namespace(rates)
        rate = _MARGIN * xp.nan_to_num(xp.abs(to_numpy(rates))).max()
    return with_reach(model, namespace(ts).diff(to_numpy(ts)).max() * to_numpy(rate))


def with_reach(model: Model, reach: Array | float) -> FlatChebyshev:
    """Return Chebyshev's step for a rate that is so many times the inverse of the longest step."""
    (reach,) = stop_gradient((reach,))
    if not is_traced(reach) and reach > most_reach():
        raise ValueError(
            f"Chebyshev() is stable while the fastest rate times the step is under "
            f"{most_reach():.1e}, but here it is {reach:.1e}. Take {reach / most_reach():.1f} "
            "times as many steps or more, or use Exponential()."
        )
    reads_time = any(fn.reads(TIME) for fn in (model.callbacks.drift, model.callbacks.density))
    stages = stages_for(reach, np.dtype(model.layout.state.dtype))
    return FlatChebyshev(stages, reads_time)


def _require_decay(stepper: Exponential, ts: Array) -> None:
    """Refuse rates whose sign must be a slip, since no mode is meant to grow so much in a step."""
    if is_traced((stepper.rates, ts)):
        return
    fastest = max((np.real(np.asarray(x)).max() for x in jax.tree.leaves(stepper.rates)), default=0)
    growth = fastest * np.diff(np.asarray(ts)).max()
    if growth > _MOST_GROWTH:
        raise ValueError(
            f"With these `rates`, a mode grows by exp({growth:.3g}) in one step. Exponential's "
            "rates are negative for decay. If it does grow, take more steps."
        )


def _flat_exponential(
    stepper: Exponential, posed: Posed, ts: Array, is_initial: bool
) -> FlatExponential:
    layout = posed.model.layout
    state = layout.state.like()
    basis: Any = stepper.basis
    transforms = None
    if is_pair_of_functions(basis):
        with explained("Exponential's `basis`", "back(to_modes(y))"):
            to_modes = capture(basis[0], state)
            transforms = (to_modes, capture(basis[1], to_modes.shapes))
        returned = jax.tree.map(jnp.shape, transforms[1].shapes)
        if returned != jax.tree.map(jnp.shape, state):
            raise ValueError(
                f"The second function of Exponential's `basis` must return a state, of shape "
                f"{layout.state.describe(layout.state.shapes)}, but returned {returned}."
            )
    names = None if transforms else basis
    rates = stepper.rates
    if isinstance(rates, tuple) and layout.state.structure.num_nodes == 1:
        rates = jnp.stack(rates)
    offsets = (0, layout.size - layout.hidden) if layout.hidden else (0,)
    flat = FlatExponential(rates, transforms, names, rates is None, layout.state, offsets)
    if rates is None:
        samples = stop_gradient(Samples.of(ts, posed.guess[:1]))
        own = typical_own(posed.sources, posed.guess.dtype)
        found = _linear_part(posed.model, flat, samples, own, is_initial or None)
        return dataclasses.replace(flat, rates=found)
    # Rates that do not fit are refused here, and not from deep within a sweep.
    jax.eval_shape(lambda y: transforms_of(transforms or names, y).arrange(rates), state)
    return flat


@kernel
def _linear_part(
    model: Model, stepper: FlatExponential, samples: Samples, own: Own, is_initial: bool | None
) -> PyTree:
    """Return the rates of the modes, from the drift's mean Jacobian over the samples."""
    packing = model.layout.state
    zs = jax.lax.stop_gradient(_states(model, samples.zs[0], own, is_initial))

    def mean_drift(shift: PyTree) -> PyTree:
        moved = zs.at[:, : packing.size].add(packing.pack(shift)[None])
        rates = jax.vmap(lambda t, z: model.drift(t, z, own, "ito"))(samples.ts, moved)
        return packing.unpack(rates.mean(0)[: packing.size])

    zero = jax.tree.map(jnp.zeros_like, packing.like())
    _, slope = jax.linearize(mean_drift, zero)
    return diagonal_rates(slope, stepper.transforms or stepper.names, zero)


def _states(model: Model, zs: Array, own: Own, is_initial: bool | None) -> Array:
    """Return the guess, or else the initial state, of which the guess need know nothing."""
    return zs if is_initial is None else jnp.broadcast_to(model.initial_state(own)[0], zs.shape)


def _extremes(posed: Posed) -> Own:
    """Return some values of the paths' own parameters, with the smallest and the largest."""
    count = _SAMPLED_PATHS + len(_SPREADS)
    found = []
    for source in to_numpy(posed.sources):
        xp = namespace(source)
        if isinstance(source, PerPath):
            values = source.values
            sizes = values.reshape(len(values), -1).real.sum(1)
            evenly = np.linspace(0, len(values) - 1, count - 2).astype(int)
            values = xp.asarray(values)[
                xp.append(xp.stack([sizes.argmin(), sizes.argmax()]), evenly)
            ]
        else:
            spreads = np.resize(_SPREADS, count)
            values = xp.stack([source._at(x * np.ones(source.shape)) for x in spreads])
        found.append(values.astype(like_own(source, posed.guess.dtype).dtype))
    return found


@kernel
def reach_needed(system: System, paths: Paths, first: Array) -> Float[Array, " paths"]:
    """Return for each path the largest product of the fastest rate and the step, or NaN.

    A path whose steps were unstable leaves no solution to measure. So it is stepped forward from
    its `first` state, and each step takes as many stages as the rate at its start asks for.
    """
    model = cast(Model, system.equation)
    least = cast(Any, system.advance).stepper.stages.reach

    def one_path(increments: Increment, own: Own, first: Array) -> Array:
        def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
            z, most = carry
            t, h, increment = inputs
            most = jnp.maximum(most, h * jnp.abs(_fastest_rate(model, t + h / 2, z, own)))
            stepper = with_reach(model, _CAUTION * jnp.fmax(most, least))
            return (model.step(stepper, t, h, z, increment, own), most), None

        first = model.initial_state(own)[0] if not system.solver.iterates else first
        steps = (system.ts[:-1], jnp.diff(system.ts), increments)
        return jax.lax.scan(step, (first, 0 * first[0]), steps)[0][1]

    first = jnp.broadcast_to(first, (len(paths.increments.dW), first.shape[1]))
    return jax.vmap(one_path)(*paths, first)


@kernel
def fastest_rates(
    model: Model, samples: Samples, own: Own, is_initial: bool | None = None
) -> Inexact[Array, "paths times"]:
    """Return the largest eigenvalue of the drift's Jacobian at each sample, by the power method."""

    def one_path(own: Own, _: Array) -> Array:
        zs = _states(model, samples.zs[0], own, is_initial)
        return jax.vmap(partial(_fastest_rate, model), (0, 0, None))(samples.ts, zs, own)

    return jax.vmap(one_path)(own, jnp.zeros(max(map(len, own), default=1)))


def _fastest_rate(model: Model, t: Array, z: Array, own: Own) -> Array:
    _, slope = jax.linearize(lambda z: model.drift(t, z, own, "ito"), z)

    def normalised(x: Array) -> tuple[Array, Array]:
        size = jnp.abs(x).max()
        return x / jnp.where(size > 0, size, 1), size

    def power(_: Array, last: tuple) -> tuple:
        return last[1], last[2], normalised(slope(last[2][0]))

    start = normalised(pattern(len(z)).astype(z.dtype))
    (v, _), (once, first), (twice, second) = fold(_POWERS, power, (start, start, start))
    # Two products, since a wave passes its size back and forth between two fields.
    stretch = jnp.sqrt(jnp.sum(twice * twice) / jnp.maximum(jnp.sum(v * v), 1))
    size = jnp.sqrt(first) * jnp.sqrt(second * stretch)
    return jnp.where(
        jnp.sum(twice * v) < 0, 1j * size, jnp.where(jnp.sum(once * v) > 0, size, -size)
    )


def as_solved(prepared: "Prepared", reach: Array | None) -> "Prepared":
    """Return the problem with as many stages as the stiffest of its solutions took."""
    return prepared if reach is None else with_stages(prepared, to_numpy(reach).max())


def with_stages(prepared: "Prepared", reach: EitherArray) -> "Prepared":
    advance = Stepping(with_reach(prepared.model, reach * (1 - 1e-6)))  # lest rounding add a stage
    return prepared.with_system(advance=advance)
