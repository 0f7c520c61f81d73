"""Give `Chebyshev` more stages for the paths on which the drift is stiffer than at the guess."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._jax.tracing import EitherArray, batch_max, is_traced
from .._model.results import INVALID_INPUT, SUCCESSFUL, TOO_STIFF
from .._runtime.control import namespace, repeat, to_numpy, when
from .._shooting.system import Paths
from .._steppers.chebyshev import FlatChebyshev, most_reach
from .solution import Flat
from .stiff import reach_needed, with_stages

if TYPE_CHECKING:
    from .prepared import Prepared


_GROWTH = 4.0  # between the reaches on offer. It doubles the stages, and each count compiles anew.
_MARGIN = 1.25  # for a solution that is stiffer than the steps forward from its guess


def with_enough_stages(
    prepared: "Prepared",
    paths: Paths,
    wanted: EitherArray,
    solve: Callable[["Prepared", EitherArray], Flat],
) -> Flat:
    """Return `solve(prepared, wanted)`, with the paths that need more stages solved again."""
    stepper = getattr(prepared.system.advance, "stepper", None)
    if not isinstance(stepper, FlatChebyshev):
        return solve(prepared, wanted)
    xp = namespace(prepared, paths)
    first = xp.zeros(len(wanted), prepared.guess.dtype) + stepper.stages.reach

    def needs(flat: Flat) -> EitherArray:
        """Return the reach that each path needs, or 0 if that is not its trouble."""
        is_trusted = (flat.code == SUCCESSFUL) & (prepared.check is not None)
        is_doubted = ~is_trusted & (flat.code != INVALID_INPUT)

        def measured() -> EitherArray:
            reach = to_numpy(reach_needed(prepared.system, paths, prepared.guess[:, 0]))
            return xp.where(is_doubted & (reach > first), reach, 0)

        return when(batch_max(is_doubted.any()), measured, lambda: 0 * first)

    def offered(need: EitherArray) -> EitherArray:
        """Return the reach to solve each path with, or 0 if there is no need or no way."""
        rounds = xp.ceil(xp.log(xp.maximum(_MARGIN * need, first) / first) / np.log(_GROWTH))
        reach = xp.minimum(first * _GROWTH**rounds, most_reach(is_traced(need)))
        return xp.where((need > 0) & (need <= reach) & prepared.estimates_rate, reach, 0)

    if not is_traced((prepared, paths)):
        flat = solve(prepared, wanted)
        flat = flat._replace(code=np.asarray(flat.code), reach=first)
        need = needs(flat)
        reaches = offered(need)
        for reach in np.unique(reaches[reaches > 0]):
            again = solve(with_stages(prepared, reach), reaches == reach)
            flat = _merged(reaches == reach, again._replace(reach=reaches), flat)
    else:  # a program holds the solver once, and solves all its paths with the most stages

        def turn(state: tuple) -> tuple[tuple, EitherArray]:
            flat, need, reach = state
            is_first = (flat.reach == 0).all()
            flat = solve(with_stages(prepared, reach), wanted)._replace(reach=0 * first + reach)
            need = when(batch_max(is_first), lambda: needs(flat), lambda: need)
            reach = xp.where(is_first, batch_max(offered(need).max()), 0)
            return (flat, need, reach), reach > 0

        shapes = jax.eval_shape(solve, prepared, wanted)._replace(reach=first)
        blank = jax.tree.map(xp.zeros_like, shapes)
        flat, need, _ = repeat(turn, (blank, 0 * first, first[0]))
    return flat.failed_as(TOO_STIFF, need > flat.reach)


def _merged(is_new: np.ndarray, new: Flat, old: Flat) -> Flat:
    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(is_new.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, to_numpy(new), old)
