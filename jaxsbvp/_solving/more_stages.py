"""Give `Chebyshev` more stages for the paths on which the drift is stiffer than at the guess."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from .._flatten.model import Stepping
from .._jax.lockstep import batch_max
from .._jax.tracing import is_traced
from .._jax.types import EitherArray
from .._model.results import INVALID_INPUT, SUCCESSFUL, TOO_STIFF
from .._runtime.control import namespace, repeat, to_numpy, when
from .._shooting.system import Paths
from .._steppers.chebyshev import FlatChebyshev, most_reach
from .method import Setup
from .stiff import reach_needed, with_reach

if TYPE_CHECKING:
    from .paths import Flat

_GROWTH = 4.0  # between the reaches on offer. It doubles the stages, and each count compiles anew.
_MARGIN = 1.25  # for a solution that is stiffer than the steps forward from its guess


def as_solved(setup: Setup, flat: "Flat") -> Setup:
    """Return the set-up with as many stages as any of those solutions took."""
    if flat.reach is None:
        return setup
    return _with_stages(setup, to_numpy(flat.reach).max())


def _with_stages(setup: Setup, reach: EitherArray) -> Setup:
    advance = Stepping(with_reach(setup.model, reach * (1 - 1e-6)))  # lest rounding add a stage
    return dataclasses.replace(setup, system=setup.system._replace(advance=advance))


def with_enough_stages(
    setup: Setup, paths: Paths, wanted: EitherArray, solve: Callable[[Setup, EitherArray], "Flat"]
) -> "Flat":
    """Return `solve(setup, wanted)`, with the paths that need more stages solved again."""
    stepper = getattr(setup.system.advance, "stepper", None)
    if not isinstance(stepper, FlatChebyshev):
        return solve(setup, wanted)
    xp = namespace(setup, paths)
    first = xp.zeros(len(wanted), setup.guess.dtype) + stepper.stages.reach

    def needs(flat: "Flat") -> EitherArray:
        """Return the reach that each path needs, or 0 if that is not its trouble."""
        is_trusted = (flat.code == SUCCESSFUL) & (setup.check is not None)
        is_doubted = ~is_trusted & (flat.code != INVALID_INPUT)

        def measured() -> EitherArray:
            reach = to_numpy(reach_needed(setup.system, paths, setup.guess[:, 0]))
            return xp.where(is_doubted & (reach > first), reach, 0)

        return when(batch_max(is_doubted.any()), measured, lambda: 0 * first)

    def offered(need: EitherArray) -> EitherArray:
        """Return the reach to solve each path with, or 0 if there is no need or no way."""
        rounds = xp.ceil(xp.log(xp.maximum(_MARGIN * need, first) / first) / np.log(_GROWTH))
        reach = xp.minimum(first * _GROWTH**rounds, most_reach(is_traced(need)))
        return xp.where((need > 0) & (need <= reach) & setup.estimates_rate, reach, 0)

    if xp is np:
        flat = to_numpy(solve(setup, wanted))._replace(reach=first)
        need = needs(flat)
        reaches = offered(need)
        for reach in np.unique(reaches[reaches > 0]):
            again = solve(_with_stages(setup, reach), reaches == reach)
            flat = _merged(reaches == reach, again._replace(reach=reaches), flat)
    else:  # a program holds the solver once, and solves all its paths with the most stages

        def turn(state: tuple) -> tuple:
            flat, need, reach = state
            is_first = (flat.reach == 0).all()
            flat = solve(_with_stages(setup, reach), wanted)._replace(reach=0 * first + reach)
            need = when(batch_max(is_first), lambda: needs(flat), lambda: need)
            return flat, need, xp.where(is_first, batch_max(offered(need).max()), 0)

        shapes = jax.eval_shape(solve, setup, wanted)._replace(reach=first)
        blank = jax.tree.map(xp.zeros_like, shapes)
        flat, need, _ = repeat(lambda state: state[2] > 0, turn, (blank, 0 * first, first[0]))
    return cast(Any, flat).failed_as(TOO_STIFF, need > flat.reach)


def _merged(is_new: np.ndarray, new: "Flat", old: "Flat") -> "Flat":
    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(is_new.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, to_numpy(new), old)
