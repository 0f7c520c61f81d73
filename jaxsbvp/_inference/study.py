"""What the user states: a problem, its records, and perhaps a guess and grids."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._flatten.pose import Posed, pose
from .._model.args import Normal, PerPath, Unknown
from .._model.boundary import Initial
from .._model.field import with_terms_for
from .._model.grid import as_grid
from .._model.problem import Problem, require_problem
from .._prepared.method import Method
from .._runtime.arrays import arrays_from_lists, as_array, concrete
from .._runtime.control import namespace, to_numpy
from .observations import Observations
from .schedule import LONGEST_SEGMENT, grid_through, in_parts

# In a grid of our own, so that a long gap in the readings is cut too. For one record so many cost
# less than compiling again for a finer grid. Many records that are dear to sample start with fewer.
_FEWEST_SEGMENTS = 32

Grids = ArrayLike | tuple[float, float] | Sequence[ArrayLike] | None


class Study(NamedTuple):
    """A problem with independent records of its paths."""

    problem: Problem
    records: list[Observations]
    args: list[PyTree]  # for each record
    guess: PyTree
    method: Method

    @classmethod
    def of(
        cls, problem: Problem, observations: object, guess: PyTree, args: PyTree, method: Method
    ) -> "Study":
        require_problem(problem)
        records = as_records(observations)
        readings = max(len(x.times) for x in records)
        each = [with_terms_for(args if x.args is None else x.args, readings) for x in records]
        return cls(problem, records, _with_varying_integers(each), guess, method)

    @property
    def initial_value(self) -> bool:
        return isinstance(self.problem.boundary, Initial)

    @property
    def condition_times(self) -> np.ndarray | None:
        times = self.problem.boundary.points()
        if times is not None and concrete(times) is None:
            raise ValueError("The conditions' times must not be traced. Give them as a list.")
        return None if times is None else np.asarray(times)

    def posed(self, number: int, ts: np.ndarray) -> Posed:
        """Return the flat problem of that record."""
        return pose(self.problem, self.guess_for(number), self.args[number], as_array(ts))

    def guess_for(self, number: int) -> PyTree:
        """Return the user's guess, or else the initial state, or else the mean reading."""
        if self.guess is not None:
            return self.guess
        record = self.records[number]
        if isinstance(self.problem.boundary, Initial):
            state = self.problem.boundary.state
            state = state(typical_args(self.args[number])) if callable(state) else state
            return jax.tree.map(_without_integers, arrays_from_lists(state))
        if record.observe is not None:
            raise TypeError(
                "`guess` is needed here, since neither Initial nor the values show the shape of "
                "the state. Pass a rough state, such as guess=jnp.zeros(2)."
            )
        xp = namespace(record.values)
        values = to_numpy(record.values)
        if record.log_density is not None:  # whose readings may be in other units than the state
            return np.zeros(values.shape[1:], values.dtype)
        known = ~xp.isnan(values)
        return xp.where(known, values, 0).sum(0) / xp.maximum(known.sum(0), 1).astype(values.dtype)

    def grids(self, ts: Any) -> list[np.ndarray]:
        """Return a grid for each record, through its readings and the conditions' times."""
        count = len(self.records)
        by_record = isinstance(ts, list) and len(ts) > 0 and np.ndim(ts[0]) == 1
        if by_record and len(ts) != count:
            raise ValueError(
                f"`ts` must be one grid, or a list of one for each of {count} records."
            )
        pairs = zip(self.records, ts if by_record else [ts] * count, strict=True)
        is_cheap = self.problem.diffusion is None and self.initial_value
        fewest = _FEWEST_SEGMENTS if is_cheap else max(2, _FEWEST_SEGMENTS // count)
        return [_grid(record.times, self.condition_times, own, fewest) for record, own in pairs]


def as_records(observations: Any) -> list[Observations]:
    """Return one record or several as a list, and refuse anything else."""
    found = list(observations) if isinstance(observations, list | tuple) else [observations]
    wrong = [x for x in found if not isinstance(x, Observations)]
    if wrong or not found:
        got = type(wrong[0]).__name__ if wrong else "an empty list"
        raise TypeError(f"Expected Observations(times, values), or a list of them, but got {got}.")
    return found


def is_an_interval(ts: Grids) -> bool:
    """Return whether the grid is left to us."""
    return ts is None or isinstance(ts, tuple) and len(ts) == 2 and np.ndim(ts[0]) == 0


def typical_args(args: PyTree, keep_unknowns: bool = False) -> PyTree:
    """Return `args` with each prior at its mean, and each `Unknown` at its guess."""

    def typical(x: PyTree) -> PyTree:
        if isinstance(x, Normal):
            return jnp.broadcast_to(x.mean, x.shape)
        if isinstance(x, PerPath):  # which is refused later
            return x.values[0]
        return x.guess if isinstance(x, Unknown) and not keep_unknowns else x

    return jax.tree.map(typical, args, is_leaf=lambda x: isinstance(x, Normal | PerPath | Unknown))


def _grid(times: np.ndarray, conditions: np.ndarray | None, ts: Grids, fewest: int) -> np.ndarray:
    conditions = times[:0] if conditions is None else conditions
    if ts is None:
        grid = np.sort(np.concatenate([times, conditions]))[[0, -1]]
        if grid[0] == grid[1]:
            raise ValueError(
                "A record with a single time spans no interval. Say where the model starts and "
                "ends, with ts=(t0, t1)."
            )
    elif (grid := concrete(as_grid(list(ts) if isinstance(ts, tuple) else ts))) is None:
        raise ValueError(
            "The observation times are added to the grid, so it must not be traced. Build it "
            "outside jit."
        )
    grid = grid_through(grid, times, "The observation time")
    grid = grid_through(grid, conditions, "The condition's time")
    if not is_an_interval(ts):
        return grid
    grid = grid.astype(jax.dtypes.canonicalize_dtype(float))
    segments = np.ceil(np.diff(grid) * fewest / (grid[-1] - grid[0]) - 1e-3)
    return in_parts(grid, LONGEST_SEGMENT * np.maximum(segments, 1).astype(int))


def _without_integers(x: Array) -> Array:
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def _with_varying_integers(args: list[PyTree]) -> list[PyTree]:
    """Make data of an integer that differs among the records, as a dose does."""
    if len({jax.tree.structure(x) for x in args}) > 1:
        return args

    def as_data(column: tuple[object, ...]) -> Sequence[object]:
        if all(isinstance(x, numbers.Real) for x in column) and len(set(column)) > 1:
            return list(np.array(column))
        return column

    columns = [as_data(x) for x in zip(*map(jax.tree.leaves, args), strict=True)]
    structure = jax.tree.structure(args[0])
    return [structure.unflatten([x[k] for x in columns]) for k in range(len(args))]
