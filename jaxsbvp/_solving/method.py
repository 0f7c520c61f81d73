"""The options that every entry point shares, and a posed problem made ready for them."""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._flatten.callbacks import explained
from .._flatten.model import Delays, Model, Stepping
from .._flatten.pose import Posed, find_condition_points, like_own, pose
from .._jax.capture import Captured, capture, like
from .._jax.tracing import is_traced
from .._jax.types import EitherArray
from .._model.args import Normal, PerPath
from .._model.boundary import Initial
from .._model.brownian import Levy
from .._model.grid import require_on_grid
from .._model.levy import Increment
from .._model.problem import Problem
from .._model.solution import GuessLike
from .._runtime.arrays import floats_to_arrays
from .._runtime.control import namespace, to_numpy
from .._shooting.defects import Check
from .._shooting.segmentation import AbstractSegmentation, GrowthBound, Track
from .._shooting.strategies import Strategy, in_order, strategies
from .._shooting.system import Paths, Solver, System
from .._shooting.tolerance import MOST_ERROR, Newton, Tolerance, default_rtol
from .._steppers.base import AbstractStepper
from .._steppers.chebyshev import Chebyshev
from .._steppers.euler import Euler
from .._steppers.exponential import Exponential
from .._steppers.gauss import Gauss
from .._steppers.log_ode import LogODE
from .._steppers.runge_kutta import R3
from .._steppers.sra1 import SRA1
from .stiff import fitted_to

# States, from which on Newton's method does without a matrix. If the stepper damps fast modes,
# GMRES is soon the quicker. With any other it may stall, so the blocks are kept while they fit.
_LARGE_IF_DAMPED = 48
_TOO_LARGE_FOR_BLOCKS = 400


class Method(NamedTuple):
    stepper: AbstractStepper | None  # None leaves the choice until the problem is known
    segmentation: AbstractSegmentation
    newton: Newton
    check: bool = True  # whether to judge the grid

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


def _option(name: str, value: object, kind: type, default: type) -> Any:
    if value is None:
        return default()
    if not isinstance(value, kind):
        raise TypeError(
            f"`{name}` must be an instance such as {default.__name__}(), not {value!r}."
        )
    return floats_to_arrays(value)


class Setup(eqx.Module):
    """All that a solve needs but the paths. It holds no Python function, only their traces."""

    system: System
    rule: GrowthBound | Captured
    tolerance: Tolerance
    max_steps: Array
    guess: Float[Array, "#paths points d"]
    sources: list[PerPath | Normal]
    unknown_guesses: list[Array]
    valid: Bool[
        Array, ""
    ]  # whether the grid increases and holds the times, and the bounds are in order
    check: Check | None = eqx.field(static=True)
    strategies: tuple[Strategy, ...] = eqx.field(static=True)
    levy: Levy = eqx.field(static=True)
    stepper_name: str = eqx.field(static=True)
    order: int = eqx.field(static=True)  # at which the defects fall with the step
    inner_conditions: int = eqx.field(static=True)  # how many may lie between the ends
    # Whether the guess may be enlarged: see `unknowns.resized`.
    is_rough: bool = eqx.field(static=True, default=True)
    # Whether many paths will follow, so that their speed counts for more than the first wait.
    is_long_run: bool = eqx.field(static=True, default=False)
    may_be_matrix_free: bool = eqx.field(static=True, default=False)
    has_constant_guess: bool = eqx.field(static=True, default=False)
    estimates_rate: bool = eqx.field(static=True, default=False)  # for Chebyshev's stages

    @property
    def model(self) -> Model:
        return self.system.equation  # pyright: ignore[reportReturnType]

    def with_model(self, **changes: Any) -> "Setup":
        """Return the set-up with those fields of its model replaced."""
        model = dataclasses.replace(self.model, **changes)
        return dataclasses.replace(self, system=self.system._replace(equation=model))

    def held_to(self, most_error: EitherArray) -> "Setup":
        """Return the set-up in which a larger share of a range than that fails a path."""
        most_error = namespace(most_error).asarray(most_error, self.guess.dtype)
        return dataclasses.replace(self, tolerance=self.tolerance._replace(most_error=most_error))


def set_up(
    problem: Problem, ts: Array, guess: GuessLike, args: PyTree, method: Method, *dtypes: DTypeLike
) -> Setup:
    posed = pose(problem, guess, args, ts, *dtypes)
    if posed.times is not None:
        require_on_grid(ts, posed.times)
    return on_grid(posed, ts, len(ts) - 1, method, isinstance(problem.boundary, Initial))


def default_stepper(model: Model, levy: Levy = None) -> AbstractStepper:
    """R3, unless the problem needs another, or there are areas to be used."""
    # Only Euler's method is known to converge where noise that depends on the state meets a bound.
    if model.bounds is not None and model.multiplicative:
        return Euler()
    if levy and not model.multiplicative:
        return SRA1()
    return LogODE() if levy == "full" else R3()


def on_grid(
    posed: Posed,
    ts: Array,
    steps: EitherArray,
    method: Method,
    initial_value: bool,
) -> Setup:
    """Set the problem up on a grid that has that many `steps`, and then repeats its last time."""
    model = posed.model
    dtype = posed.guess.dtype
    _, segmentation, newton, is_checked = method
    stepper = default_stepper(model) if method.stepper is None else method.stepper
    if stepper.additive_only and model.multiplicative:
        raise ValueError(
            f"{type(stepper).__name__} is for additive noise, but `diffusion` depends on y. Write "
            "it without y if that dependence is only formal. Otherwise use R3() or LogODE()."
        )
    condition_points, valid = find_condition_points(model, posed.times, ts, steps)
    ts = to_numpy(ts).astype(dtype)
    if is_traced(posed.times):
        model = dataclasses.replace(model, delays=_delays(model, posed.times, ts, condition_points))
    own = [like_own(x, dtype) for x in posed.sources]
    name = type(stepper).__name__
    is_plain_start = initial_value and model.layout.size == model.layout.state.size
    is_free = _may_be_matrix_free(model, stepper, segmentation)
    solver = _solver_for(model, stepper, is_free, is_plain_start)
    stepper = fitted_to(stepper, posed, ts, is_plain_start)
    steps = namespace(steps).asarray(steps, np.int32)
    system = System(model, _advance(model, stepper, own), ts, steps, condition_points, solver)
    for limits in to_numpy([x for x in (model.bounds, model.box) if x is not None]):
        valid = valid & (limits[0] < limits[1]).all()
    rtol = default_rtol(dtype) if newton.rtol is None else newton.rtol
    tolerance = Tolerance(
        *(namespace(x).asarray(x, dtype) for x in (rtol, newton.atol, MOST_ERROR))
    )
    tries = strategies(
        segmentation.adaptive, segmentation.prefers_theta, posed.constant_guess, initial_value
    )
    return Setup(
        system,
        GrowthBound() if is_plain_start else _rule(segmentation, system, stepper, own),
        tolerance,
        newton.max_steps,
        posed.guess,
        posed.sources,
        posed.unknown_guesses,
        valid,
        _check(model, stepper) if is_checked else None,
        tries if newton.retries else in_order(tries[0]),
        stepper.levy,
        name,
        1 if model.multiplicative else stepper._order,
        0 if posed.times is None else len(posed.times),
        may_be_matrix_free=is_free,
        has_constant_guess=posed.constant_guess,
        estimates_rate=isinstance(method.stepper, Chebyshev) and method.stepper.rate is None,
    )


def _delays(model: Model, times: Any, ts: Array, condition_points: Array) -> Delays:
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


def _check(model: Model, stepper: AbstractStepper) -> Check:
    is_noisy = model.layout.noise_dim > 0
    drift_alone = is_noisy and stepper.calculus == "ito"
    noise_may_bend = drift_alone and model.multiplicative and model.bounds is None
    # Noise that depends on the state multiplies what is kept of the earlier kicks.
    memory = is_noisy * stepper._noise_memory * (2 if model.multiplicative else 1)
    return Check(
        stepper._order, is_noisy, drift_alone, model.multiplicative, noise_may_bend, memory
    )


def _may_be_matrix_free(
    model: Model, stepper: AbstractStepper, segmentation: AbstractSegmentation
) -> bool:
    """Return whether the problem is free of all that has a matrix of its own, or reads ours."""
    is_implicit = isinstance(stepper, Gauss)
    return type(segmentation) is GrowthBound and not (is_implicit or model.layout.hidden)


def _solver_for(model: Model, stepper: AbstractStepper, is_free: bool, is_initial: bool) -> Solver:
    if is_initial:
        return Solver.MARCH
    damps = isinstance(stepper, Chebyshev | Exponential)
    is_large = model.layout.size >= (_LARGE_IF_DAMPED if damps else _TOO_LARGE_FOR_BLOCKS)
    return Solver.KRYLOV if is_large and is_free else Solver.DENSE


def with_solver(setup: Setup, solver: Solver) -> Setup:
    """Return the same problem, to be solved in another way."""
    if solver is setup.system.solver:
        return setup
    return dataclasses.replace(setup, system=setup.system._replace(solver=solver))


def _like_increments(model: Model, stepper: AbstractStepper, *steps: int) -> Increment:
    m = model.layout.noise_dim
    dtype = model.layout.state.dtype
    dW = cast(Array, jax.ShapeDtypeStruct((*steps, m), dtype))
    A = cast(Array, jax.ShapeDtypeStruct((*steps, m, m), dtype))
    return Increment(dW, dW if stepper.levy else None, A if stepper.levy == "full" else None)


def _advance(
    model: Model, stepper: AbstractStepper, own: list[jax.ShapeDtypeStruct]
) -> Stepping | Captured:
    # Our own steppers read no global, so they need no trace to tell them apart.
    if type(stepper).__module__.startswith("jaxsbvp._steppers"):
        return Stepping(stepper)
    dtype = model.layout.state.dtype
    t = jax.ShapeDtypeStruct((), dtype)
    y = jax.ShapeDtypeStruct((model.layout.size,), dtype)
    inputs = (like(model), t, t, y, _like_increments(model, stepper), own)
    with explained("the stepper", "step(drift, noise, t, h, y, increment)"):
        return capture(Stepping(stepper), *inputs)


def _rule(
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
