"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.settings import with_own_settings
from .._runtime.arrays import as_array, as_float, concrete, standard_size
from .._runtime.chunks import padded
from .._runtime.control import on_host
from .args import Args
from .brownian import BrownianPath, unchecked_path
from .dense import Tabulated, evaluate, portable
from .problem import Guess
from .results import (
    INVALID_INPUT,
    NAMES,
    RESULTS,
    SUCCESSFUL,
    Trouble,
    count_failures,
    explain,
    message,
    to_code,
)


class Solution(eqx.Module):
    """One solved path, or a batch with a leading path axis on all but `ts`.

    `solutions[k]` selects paths from a batch.

    Attributes:
        ts: The grid.
        ys: The state at each grid point, `(steps + 1, *state)`. NaN for a failed path.
        result: One of `RESULTS`.
        nodes: A mask over `ts` of the shooting points, both ends included.
        stats: `num_steps`, the Newton steps tried; `num_segments`; `residual`, the largest
            continuity or boundary residual relative to the size of the state; `condition`,
            an estimate of how much the problem amplifies relative errors. With `tol`, also
            `error`, the estimate that was accepted.
        path: With `tol`, the Brownian path on the refined grid. Otherwise `None`.
    """

    ts: Float[Array, " points"]
    ys: PyTree
    result: RESULTS
    nodes: Bool[Array, "*paths points"]
    stats: dict[str, Array]
    _args: Args
    _unknowns: list[Array]  # the values of all the blanks of `_args`
    _flow: Any = None  # without noise, what gives the states between grid points
    _trouble: Trouble | None = None
    path: BrownianPath | None = None

    @property
    def success(self) -> Bool[Array, "*paths"]:
        """Whether each path was solved."""
        return to_code(self.result) == SUCCESSFUL

    @property
    def args(self) -> PyTree:
        """The `args` of the solve, with the solved value in place of each `Unknown`."""
        return self._args.fill(self._unknowns)

    @with_own_settings
    def evaluate(self, t: ArrayLike) -> PyTree:
        """Return the state at time(s) `t`, or NaN outside the grid.

        Without noise it is as accurate between grid points as on them. With noise it is linear.
        """
        return self._at(t, rate=False)

    @with_own_settings
    def derivative(self, t: ArrayLike) -> PyTree:
        """Return the state's rate of change at time(s) `t`, for a problem without diffusion."""
        if self._flow is None:
            raise ValueError(
                "A solution with noise has no derivative. Call the drift on `evaluate(t)` for its "
                "mean rate, or state the problem with diffusion=None."
            )
        return self._at(t, rate=True)

    def _at(self, t: ArrayLike, rate: bool) -> PyTree:
        ts, ys = self.ts, self.ys
        if on_host((ts, ys)) and ts.ndim == 1 and not isinstance(self._flow, Tabulated):
            # Compiled code is kept, so it is made for few lengths.
            points = standard_size(len(ts) - 1, 1) + 1
            axis = self.nodes.ndim - 1
            ts = padded(np.asarray(ts), points, "edge")
            ys = jax.tree.map(lambda y: padded(np.asarray(y), points, "edge", axis), ys)
        return evaluate(ts, ys, self.success, self._unknowns, self._flow, as_float(t), rate)

    @property
    def last(self) -> PyTree:
        """The iterate that came closest, shaped like `ys`, for one path that failed."""
        if self._trouble is None:
            raise ValueError(
                "A batch does not keep its failed iterates. Solve the path alone, with "
                "solve(problem, paths[k], ..., throw=False), and read `last` from that."
            )
        return jax.tree.map(as_array, self._trouble.last)

    @with_own_settings
    def __reduce__(self) -> tuple:
        # Traced code cannot be pickled, so the states between grid points are tabulated.
        flow = portable(self.ts, self.ys, self.success, self._unknowns, self._flow)
        stored = dataclasses.replace(self, _flow=flow)
        return Solution, tuple(getattr(stored, f.name) for f in dataclasses.fields(self))

    def __getitem__(self, index: ArrayLike | slice) -> "Solution":
        if self.nodes.ndim == 1:
            raise TypeError("Only a batch of solutions can be indexed. The states are in `.ys`.")
        if isinstance(index, Integral):
            index = range(len(self.nodes))[int(index)]  # JAX would clamp instead of raising
        if self.ts.ndim > 1:  # made by vmap, which gives every leaf the path axis
            return jax.tree.map(lambda x: x[index], self)
        return _with_own(self, jax.tree.map(lambda x: x[index], _own(self)))

    def __repr__(self) -> str:
        parts = (self.ts, to_code(self.result), *self.stats.values())
        if not all(eqx.is_array(x) and concrete(x) is not None for x in parts):
            return eqx.tree_pformat(self)
        ts = np.asarray(self.ts)
        codes = np.asarray(to_code(self.result))
        stats = {name: np.asarray(value) for name, value in self.stats.items()}
        solved = codes == SUCCESSFUL
        if codes.ndim == 0:
            advice = explain(int(codes), self._trouble, self.stats.get("error"))
            lines = [f"Solution: {NAMES[codes]}. {advice}".strip()]
        else:
            failures = "" if solved.all() else f" ({count_failures(codes.ravel())})"
            lines = [f"Solution: {solved.sum()} of {codes.size} paths solved{failures}."]
        shapes = jax.tree.map(jnp.shape, self.ys)
        lines.append(f"ys {shapes} on {ts.shape[-1] - 1} steps over [{ts.min():g}, {ts.max():g}]")
        if solved.any():
            worst = {name: value[solved].max() for name, value in stats.items()}
            lines.append(
                ("at most: " if codes.ndim else "")
                + "segments {num_segments}, Newton steps {num_steps}, residual {residual:.1e}, "
                "condition {condition:.1e}".format(**worst)
            )
        return "\n  ".join(lines)


def _own(solution: Solution) -> PyTree:
    """Return the parts of a batch that have a path axis."""
    path = solution.path
    tables = getattr(solution._flow, "tables", None)
    noise = None if path is None else (path.dW, path.H, path.A)
    return (
        solution.ys,
        solution.result,
        solution.nodes,
        solution.stats,
        solution._unknowns,
        noise,
        tables,
    )


def _with_own(solution: Solution, own: PyTree) -> Solution:
    ys, result, nodes, stats, unknowns, noise, tables = own
    flow = solution._flow if tables is None else type(solution._flow)(tables)
    path = None if noise is None else unchecked_path(solution.ts, *noise)
    return Solution(
        solution.ts, ys, result, nodes, stats, solution._args, unknowns, flow, None, path
    )


# A state, a function of time that returns one, values on a grid, or an earlier solution.
GuessLike = PyTree | Callable[[Array], PyTree] | Guess | Solution


def map_paths(fn: Callable[[Solution], PyTree], solutions: Solution) -> PyTree:
    """Apply a function of one solution to each of a batch."""
    return jax.vmap(lambda own: fn(_with_own(solutions, own)))(_own(solutions))


def _checked(tree: PyTree, result: RESULTS) -> PyTree:
    code = to_code(result)
    messages = [message(i) for i in range(len(NAMES))]
    return eqx.branched_error_if(tree, jnp.any(code != SUCCESSFUL), jnp.max(code), messages)


@eqx.filter_custom_jvp
def _unless_failed(solution: Solution) -> Solution:
    return _checked(solution, solution.result)


@_unless_failed.def_jvp
def _(primals: tuple[Solution], tangents: PyTree) -> tuple[Solution, PyTree]:
    # A gradient need not read the value, and a check that nothing reads is dropped.
    one = _checked(jnp.ones((), bool), primals[0].result)
    return _unless_failed(*primals), jax.tree.map(lambda x: x * one.astype(x.dtype), tangents[0])


def raise_failures(solution: Solution) -> Solution:
    """Return the solution, or raise an error that says why a path failed."""
    code = to_code(solution.result)
    known = concrete(code)
    if known is None:
        return _unless_failed(solution)
    failed = np.flatnonzero(known != SUCCESSFUL)
    if failed.size == 0:
        return solution
    first = int(known.flat[failed[0]])
    text = explain(first, None if known.ndim else solution._trouble, solution.stats.get("error"))
    text += " Pass throw=False to get this as `solution.result` instead."
    if known.ndim:
        counts = f"{failed.size} of {known.size} paths failed ({count_failures(known)})"
        text = f"{counts}. Path {failed[0]}: {text}"
    raise (ValueError if first == INVALID_INPUT else RuntimeError)(text)
