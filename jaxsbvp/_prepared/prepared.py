"""A problem that is traced and planned once, and then solved along any paths."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._flatten.model import Model
from .._flatten.pose import Posed, find_condition_points, like_own, pose
from .._jax.capture import Captured
from .._jax.tracing import EitherArray, is_traced
from .._model.args import Normal, PerPath
from .._model.brownian import BrownianPath, Levy, grid_of
from .._model.field import resolved
from .._model.grid import require_on_grid
from .._model.problem import Problem
from .._model.solution import GuessLike, Solution
from .._runtime.control import namespace, to_numpy
from .._runtime.devices import Placement
from .._shooting.defects import Check
from .._shooting.segmentation import GrowthBound
from .._shooting.strategies import Strategy
from .._shooting.system import System
from .._shooting.tolerance import MOST_ERROR, Tolerance, default_rtol
from .._steppers.chebyshev import Chebyshev
from .derivative import attach_derivative
from .linearised import linearised
from .method import Method, advance_by, check_for, default_stepper, delays_of, rule_for
from .paths import draw_paths, given_paths, own_values, require_enough
from .solution import like_solution, to_solution
from .solve import solve_alone, solve_paths
from .solvers import solvers_for
from .stages import chunk_size_for, require_room
from .stiff import fitted_to

_STATIC = {"static": True}
_MOST_NEAR_STEPS = np.int32(12)  # from a prediction. If it needs more, a nearer one is cheaper.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepared:
    """All that a solve needs but the paths. It holds no Python function, only their traces."""

    system: System
    rule: GrowthBound | Captured
    tolerance: Tolerance
    max_steps: Array
    guess: Float[Array, "#paths points d"]
    sources: list[PerPath | Normal]
    unknown_guesses: list[Array]
    valid: Array  # whether the grid increases and holds the times, and the bounds are in order
    check: Check | None = dataclasses.field(metadata=_STATIC)
    strategies: tuple[Strategy, ...] = dataclasses.field(metadata=_STATIC)
    levy: Levy = dataclasses.field(metadata=_STATIC)
    stepper_name: str = dataclasses.field(metadata=_STATIC)
    order: int = dataclasses.field(metadata=_STATIC)  # at which the defects fall with the step
    inner_conditions: int = dataclasses.field(metadata=_STATIC)  # that may lie between the ends
    is_rough: bool = dataclasses.field(metadata=_STATIC)  # whether the guess may be `resized`
    is_long_run: bool = dataclasses.field(metadata=_STATIC)  # these two are as in `Method`
    is_light: bool = dataclasses.field(metadata=_STATIC)
    estimates_rate: bool = dataclasses.field(metadata=_STATIC)  # for Chebyshev's stages
    # Those of the other way, if it can be solved both by blocks and by products.
    other_strategies: tuple[Strategy, ...] = dataclasses.field(metadata=_STATIC)

    given = given_paths
    draw = draw_paths
    own_values = own_values
    solve = solve_paths
    solve_alone = solve_alone
    with_derivative = attach_derivative
    linearised = linearised
    solution = to_solution
    like_solution = like_solution
    chunk_size = chunk_size_for
    require_room = require_room
    require_enough = require_enough

    @classmethod
    def of(
        cls,
        problem: Problem,
        ts: Array,
        guess: GuessLike,
        args: PyTree,
        method: Method,
        *dtypes: Any,
    ) -> "Prepared":
        """Check and trace the user's problem. The precision is the widest of the inputs'."""
        posed = pose(problem, guess, resolved(args, len(ts) - 1), ts, *dtypes)
        if posed.times is not None:
            require_on_grid(ts, posed.times)
        return cls.on_grid(posed, ts, len(ts) - 1, method)

    @classmethod
    def on_grid(cls, posed: Posed, ts: Array, steps: EitherArray, method: Method) -> "Prepared":
        """Prepare it on a grid that has that many `steps`, and then repeats its last time."""
        model = posed.model
        layout = model.layout
        dtype = posed.guess.dtype
        stepper = default_stepper(model) if method.stepper is None else method.stepper
        if stepper.additive_only and model.multiplicative:
            raise ValueError(
                f"{type(stepper).__name__} is for additive noise, but `diffusion` depends on y. "
                "Write it without y if that dependence is only formal. Otherwise use R3() or "
                "LogODE()."
            )
        condition_points, valid = find_condition_points(model, posed.times, ts, steps)
        for limits in to_numpy([x for x in (model.bounds, model.box) if x is not None]):
            valid = valid & (limits[0] < limits[1]).all()
        ts = to_numpy(ts).astype(dtype)
        if is_traced(posed.times):
            delays = delays_of(model, posed.times, ts, condition_points)
            model = dataclasses.replace(model, delays=delays)

        is_marched = posed.is_initial and layout.size == layout.state.size
        solver, other = solvers_for(model, stepper, method.segmentation, is_marched)
        fitted = fitted_to(stepper, posed, ts, is_marched)
        own = [like_own(x, dtype) for x in posed.sources]
        steps = namespace(steps).asarray(steps, np.int32)
        system = System(model, advance_by(model, fitted, own), ts, steps, condition_points, solver)

        newton = method.newton
        rtol = default_rtol(dtype) if newton.rtol is None else newton.rtol
        rtol, atol, most = (namespace(x).asarray(x, dtype) for x in (rtol, newton.atol, MOST_ERROR))
        max_steps = to_numpy(newton.max_steps)
        xp = namespace(max_steps)
        cuts = int(model.plane is not None)
        return cls(
            system=system,
            rule=GrowthBound()
            if is_marched
            else rule_for(method.segmentation, system, fitted, own),
            tolerance=Tolerance(rtol, atol, most, model.plane and model.plane.least),
            max_steps=xp.minimum(max_steps, _MOST_NEAR_STEPS) if method.is_near else max_steps,
            guess=posed.guess,
            sources=posed.sources,
            unknown_guesses=posed.unknown_guesses,
            valid=valid,
            check=check_for(model, fitted) if method.check else None,
            strategies=method.strategies(posed, solver),
            levy=fitted.levy,
            stepper_name=type(stepper).__name__,
            order=1 if model.multiplicative else fitted._order,
            inner_conditions=cuts + (0 if posed.times is None else len(posed.times)),
            is_rough=layout.unknowns.size > cuts and not method.is_near,
            is_long_run=method.is_long_run,
            is_light=method.is_light_for(model),
            estimates_rate=isinstance(stepper, Chebyshev) and stepper.rate is None,
            other_strategies=method.strategies(posed, other) if other else (),
        )

    @property
    def model(self) -> Model:
        return cast(Model, self.system.equation)

    def with_guess(self, guess: EitherArray) -> "Prepared":
        """Return the problem with another flat guess, which may be one for each path."""
        return dataclasses.replace(self, guess=guess)

    def with_system(self, **changes: Any) -> "Prepared":
        """Return the problem with those fields of its system replaced."""
        return dataclasses.replace(self, system=self.system._replace(**changes))

    def held_to(self, most_error: EitherArray) -> "Prepared":
        """Return the problem in which a larger share of a range than that fails a path."""
        most_error = namespace(most_error).asarray(most_error, self.guess.dtype)
        return dataclasses.replace(self, tolerance=self.tolerance._replace(most_error=most_error))


def solve_given(
    problem: Problem,
    path: BrownianPath,
    guess: GuessLike,
    args: PyTree,
    method: Method,
    chunk_size: int | None = None,
    mesh: Placement = None,
) -> Solution:
    """Solve along the user's path or batch, on its own grid."""
    prepared = Prepared.of(problem, grid_of(path), guess, args, method, path.dW.dtype)
    paths = prepared.given(path)
    if path.dW.ndim == 2:
        return prepared.solution(paths.own, prepared.solve_alone(paths), True)
    # In a batch made by `vmap`, a path on another grid than the first is invalid.
    same_grid = (path.ts == path.ts[:1]).all(1) if path.ts.ndim == 2 else None
    flat = prepared.solve(paths, chunk_size, mesh, wanted=same_grid)
    return prepared.solution(paths.own, flat, False)
