"""Second guesses for a cycle with an unknown period. They need Python, so `jit` goes without.

Newton's method may fall from a small loop to the equilibrium within it. Or it may find the right
cycle, run through several times, which solves the problem too but was not meant.
"""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._flatten.layout import TIME
from .._jax.tracing import is_traced
from .._model.problem import Guess
from .._model.solution import GuessLike, Solution
from .._runtime.arrays import arrays_from_lists

_ENLARGEMENT = 3.0  # a loop that is too large does far less harm than one too small
_MOST_WINDINGS = 8  # more would be lost in the lines between grid points
_ALIKE = 0.05  # of each component's range, which allows for lines between the grid points

Solve = Callable[[GuessLike], Solution]


def reconsidered(
    solution: Solution, guess: GuessLike, periods: list[Array], solve: Solve
) -> Solution:
    """Return a better cycle if `solve` finds one from another guess.

    `periods` are the guesses of the unknowns.
    """
    if len(periods) != 1 or is_traced((solution, periods)) or solution._flow is None:
        return solution
    if solution._flow.model.callbacks.drift.reads(TIME) or solution._flow.model.layout.hidden:
        return solution
    ts = np.asarray(solution.ts)
    has_collapsed = solution._trouble is not None and solution._trouble.is_at_rest
    if not solution.success and has_collapsed and (callable(guess) or isinstance(guess, Guess)):
        larger = solve(_enlarged(guess, ts))
        solution = larger if larger.success else solution
    if not solution.success or np.ndim(periods[0]) or np.iscomplexobj(periods[0]):
        return solution

    ts = np.asarray(solution.ts)
    windings = _windings(ts, solution.ys)
    found = float(solution._unknowns[0])
    ratios = np.array([windings, 1 / windings])  # for a period, and for a frequency
    guessed = float(periods[0])
    is_nearer = np.abs(found / ratios - guessed) < abs(found - guessed)
    if not is_nearer.any() or _asks_for_windings(guess, ts):
        return solution
    once = solve(Guess(ts[0] + (ts - ts[0]) * windings, solution.ys))
    is_same = np.isclose(found / np.asarray(once._unknowns[0]), ratios, rtol=1e-2)
    return once if once.success and np.any(is_same & is_nearer) else solution


def _as_table(guess: GuessLike, ts: np.ndarray) -> Guess:
    if isinstance(guess, Guess):
        return guess
    if isinstance(guess, Solution):
        return Guess(guess.ts, guess.ys)
    ts = np.linspace(ts[0], ts[-1], 129, dtype=ts.dtype)
    return Guess(ts, jax.vmap(lambda t: arrays_from_lists(guess(t)))(ts))


def _asks_for_windings(guess: GuessLike, ts: np.ndarray) -> bool:
    if not (callable(guess) or isinstance(guess, Guess | Solution)):
        return False
    table = _as_table(guess, ts)
    return _windings(np.asarray(table.ts), table.ys) > 1


def _enlarged(guess: GuessLike, ts: np.ndarray) -> Callable[[Array], PyTree] | Guess:
    table = _as_table(guess, ts)
    centre = jax.tree.map(lambda y: np.mean(y, 0), jax.device_get(table.ys))

    def enlarge(y: PyTree, centre: PyTree) -> PyTree:
        centre = np.broadcast_to(centre, np.shape(y))
        return centre + _ENLARGEMENT * (y - centre)

    if isinstance(guess, Guess):
        return Guess(guess.ts, jax.tree.map(enlarge, guess.ys, centre))
    function = cast(Callable[[Array], PyTree], guess)
    return lambda t: jax.tree.map(enlarge, arrays_from_lists(function(t)), centre)


def _windings(ts: np.ndarray, ys: PyTree) -> int:
    """Return how many times the states go through the same values."""
    columns = np.concatenate([np.reshape(y, (len(ts), -1)) for y in jax.tree.leaves(ys)], axis=1)
    ranges = np.abs(columns - columns[0]).max(0)
    if not ranges.any() or np.any(np.abs(columns[-1] - columns[0]) > _ALIKE * ranges):
        return 1
    for count in range(_MOST_WINDINGS, 1, -1):
        later = ts[0] + (ts - ts[0] + (ts[-1] - ts[0]) / count) % (ts[-1] - ts[0])
        shifted = np.stack([np.interp(later, ts, column) for column in columns.T], axis=1)
        if np.all(np.abs(shifted - columns) <= _ALIKE * ranges):
            return count
    return 1
