"""The options that every entry point shares, and what the core makes of each."""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._flatten.model import Delays, Model, Stepping
from .._flatten.pose import Posed
from .._jax.callbacks import explained
from .._jax.capture import Captured, capture
from .._jax.tracing import like
from .._linear.blocks import is_small
from .._model.brownian import Levy
from .._model.levy import Increment
from .._runtime.arrays import floats_to_arrays
from .._shooting.defects import Check
from .._shooting.segmentation import AbstractSegmentation, GrowthBound, Track
from .._shooting.strategies import FROM_THE_NODES, MARCH, PATIENT, Strategy, in_order, strategies
from .._shooting.system import Paths, Solver, System
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .._steppers.chebyshev import Chebyshev
from .._steppers.euler import Euler
from .._steppers.exponential import Exponential
from .._steppers.log_ode import LogODE
from .._steppers.runge_kutta import R3
from .._steppers.sra1 import SRA1
from .stages import much_used


class Method(NamedTuple):
    stepper: AbstractStepper | None  # None leaves the choice until the problem is known
    segmentation: AbstractSegmentation
    newton: Newton
    check: bool = True  # whether to judge the grid
    is_long_run: bool = False  # whether so many solves follow that their speed outranks the wait
    is_near: bool = False  # whether the guess is so close that a wide search would only stray

    @classmethod
    def of(
        cls, stepper: object, segmentation: object, newton: object, check: bool = True
    ) -> "Method":
        return cls(
            None if stepper is None else _option("stepper", stepper, AbstractStepper, R3),
            _option("segmentation", segmentation, AbstractSegmentation, GrowthBound),
            _option("newton", newton, Newton, Newton),
            bool(check),
        )

    def expecting(self, paths: float) -> "Method":
        """Return the method for a run of about so many paths."""
        return self._replace(is_long_run=paths > 2 * much_used())

    def is_light_for(self, model: Model) -> bool:
        """Return whether one path takes little time, all of it in code that reads no global."""
        is_ours = self.stepper is None or _is_ours(self.stepper)
        is_fitted = isinstance(self.stepper, Chebyshev | Exponential)
        is_plain = is_ours and not is_fitted and type(self.segmentation) is GrowthBound
        return is_plain and is_small(model.layout.size)

    def strategies(self, posed: Posed, solver: Solver) -> tuple[Strategy, ...]:
        """Return the order of the tries."""
        rule = self.segmentation
        rows = strategies(rule.adaptive, rule.prefers_theta, posed.constant_guess)
        if solver.strategies is not None:
            rows = solver.strategies(posed.constant_guess)
        elif posed.is_initial:
            rows = in_order(MARCH)
        if self.is_near and rule.adaptive:
            rows = in_order(*rows[:2], *[FROM_THE_NODES] * solver.has_blocks)
        elif self.is_near:
            rows = in_order(PATIENT)
        return rows if self.newton.retries else in_order(rows[0])


def _is_ours(stepper: AbstractStepper) -> bool:
    return type(stepper).__module__.startswith("jaxsbvp._steppers")


@functools.cache
def _default(kind: type, _: bool) -> Any:
    return kind()  # once for each precision, since it takes a tenth of a small solve


def _option(name: str, value: object, kind: type, default: type) -> Any:
    if value is None:
        return _default(default, jax.config.values["jax_enable_x64"])
    if not isinstance(value, kind):
        raise TypeError(
            f"`{name}` must be an instance such as {default.__name__}(), not {value!r}."
        )
    return floats_to_arrays(value)


def default_stepper(model: Model, levy: Levy = None) -> AbstractStepper:
    """R3, unless the problem needs another, or there are areas to be used."""
    # Only Euler's method is known to converge where noise that depends on the state meets a bound.
    if model.bounds is not None and model.multiplicative:
        return Euler()
    if levy and not model.multiplicative:
        return SRA1()
    return LogODE() if levy == "full" else R3()


def delays_of(model: Model, times: Any, ts: Array, condition_points: Array) -> Delays:
    times = times.astype(ts.dtype)
    on_grid = jnp.asarray(ts)[condition_points[: len(times)]]
    if model.layout.noise_dim:
        times = _moving_with(times, on_grid)
    delays = times - on_grid
    return Delays(on_grid, delays - jax.lax.stop_gradient(delays))


@eqx.filter_custom_jvp
def _moving_with(times: Array, on_grid: Array) -> Array:
    return times


@_moving_with.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    times_dot, grid_dot = tangents
    if grid_dot is None:
        raise TypeError(
            "A noisy path has no derivative in time, so neither has a solution in the time of a "
            "condition. Hold the times with jax.lax.stop_gradient, or move the grid with them."
        )
    return primals[0], jnp.zeros_like(grid_dot) if times_dot is None else times_dot


def check_for(model: Model, stepper: AbstractStepper) -> Check:
    is_noisy = model.layout.noise_dim > 0
    drift_alone = is_noisy and stepper.calculus == "ito"
    noise_may_bend = drift_alone and model.multiplicative and model.bounds is None
    # Noise that depends on the state multiplies what is kept of the earlier kicks.
    memory = is_noisy * stepper._noise_memory * (2 if model.multiplicative else 1)
    return Check(
        stepper._order, is_noisy, drift_alone, model.multiplicative, noise_may_bend, memory
    )


def _like_increments(model: Model, stepper: AbstractStepper, *steps: int) -> Increment:
    m = model.layout.noise_dim
    dtype = model.layout.state.dtype
    dW = cast(Array, jax.ShapeDtypeStruct((*steps, m), dtype))
    A = cast(Array, jax.ShapeDtypeStruct((*steps, m, m), dtype))
    return Increment(dW, dW if stepper.levy else None, A if stepper.levy == "full" else None)


def advance_by(
    model: Model, stepper: AbstractStepper, own: list[jax.ShapeDtypeStruct]
) -> Stepping | Captured:
    # Our own steppers read no global, so they need no trace to tell them apart.
    if _is_ours(stepper):
        return Stepping(stepper)
    dtype = model.layout.state.dtype
    t = jax.ShapeDtypeStruct((), dtype)
    y = jax.ShapeDtypeStruct((model.layout.size,), dtype)
    inputs = (like(model), t, t, y, _like_increments(model, stepper), own)
    with explained("the stepper", "step(drift, noise, t, h, y, increment)"):
        return capture(Stepping(stepper), *inputs)


def rule_for(
    segmentation: AbstractSegmentation, system: System, stepper: AbstractStepper, own: list[PyTree]
) -> GrowthBound | Captured:
    if type(segmentation) is GrowthBound:
        return segmentation

    def place(system: System, paths: Paths, reference: Array, denser: Array) -> Array:
        mask = jnp.asarray(segmentation.place(Track(system, stepper, *paths, reference, denser)))
        if mask.shape != system.ts.shape or mask.dtype != bool:
            raise ValueError(
                f"A segmentation must return a boolean mask of shape {system.ts.shape}."
            )
        return mask

    model = cast(Model, system.equation)
    paths = Paths(_like_increments(model, stepper, len(system.ts) - 1), own)
    reference = jax.ShapeDtypeStruct((len(system.ts), model.layout.size), system.ts.dtype)
    with explained("the segmentation", "place(track)"):
        return capture(place, like(system), paths, reference, jax.ShapeDtypeStruct((), bool))
