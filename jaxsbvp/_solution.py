"""What a solve returns."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ._arrays import as_float, concrete
from ._grid import locate
from ._problem import is_unknown
from ._results import NAMES, RESULTS, SUCCESSFUL, count_failures, message, to_code


class Args(eqx.Module):
    """The user's `args`, held so that plain `jax.jit` can return them whatever they contain."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, args: PyTree):
        leaves, self.structure = jax.tree.flatten(args, is_leaf=is_unknown)
        self.arrays = [x if eqx.is_array(x) else None for x in leaves]
        self.others = tuple(None if eqx.is_array(x) or is_unknown(x) else x for x in leaves)

    def fill(self, unknowns: list[Array]) -> PyTree:
        """Rebuild `args` with these values in the places of the `Unknown`s."""
        values = iter(unknowns)
        known = [x if y is None else y for x, y in zip(self.others, self.arrays, strict=True)]
        return self.structure.unflatten([next(values) if x is None else x for x in known])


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
            an estimate of how much the problem amplifies relative errors.
    """

    ts: Float[Array, " points"]
    ys: PyTree
    result: RESULTS
    nodes: Bool[Array, "*paths points"]
    stats: dict[str, Array]
    _args: Args
    _unknowns: list[Array]

    @property
    def success(self) -> Bool[Array, "*paths"]:
        """Whether each path was solved."""
        return jnp.asarray(to_code(self.result) == SUCCESSFUL)

    @property
    def args(self) -> PyTree:
        """The `args` of the solve, with the solved value in place of each `Unknown`."""
        return self._args.fill(self._unknowns)

    def evaluate(self, t: ArrayLike) -> PyTree:
        """The state at time(s) `t`, by linear interpolation. NaN outside the grid."""
        return _evaluate(self.ts, self.ys, self.success, as_float(t))

    def __getitem__(self, index: Any) -> "Solution":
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
        ts, codes = np.asarray(self.ts), np.asarray(to_code(self.result))
        stats = {name: np.asarray(value) for name, value in self.stats.items()}
        solved = codes == SUCCESSFUL
        if codes.ndim == 0:
            lines = [f"Solution: {NAMES[codes]}. {message(int(codes))}".strip()]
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
    """The parts of a batch that have a path axis."""
    return solution.ys, solution.result, solution.nodes, solution.stats, solution._unknowns


def _with_own(solution: Solution, own: PyTree) -> Solution:
    ys, result, nodes, stats, unknowns = own
    return Solution(solution.ts, ys, result, nodes, stats, solution._args, unknowns)


def map_paths(fn: Callable[[Solution], PyTree], solutions: Solution) -> PyTree:
    """Apply a function of one solution to each of a batch."""
    return jax.vmap(lambda own: fn(_with_own(solutions, own)))(_own(solutions))


@jax.jit
def _evaluate(ts: Array, ys: PyTree, success: Array, t: Array) -> PyTree:
    if success.ndim:
        return jax.vmap(_evaluate, (0 if ts.ndim > 1 else None, 0, 0, None))(ts, ys, success, t)
    t = t.astype(ts.dtype)
    defined = success & (((t >= ts[0]) & (t <= ts[-1])) | locate(ts, t)[1])
    left = jnp.clip(jnp.searchsorted(ts, t, side="right") - 1, 0, len(ts) - 2)
    weight = (t - ts[left]) / (ts[left + 1] - ts[left])

    def interpolate(y: Array) -> Array:
        mask, w = (x.reshape(t.shape + (1,) * (y.ndim - 1)) for x in (defined, weight))
        # Masked on the way in too, so that a failed path's NaN cannot reach a gradient.
        a, b = (jnp.where(mask, y[i], 0) for i in (left, left + 1))
        w = w.astype(y.dtype)
        return jnp.where(mask, (1 - w) * a + w * b, jnp.nan)

    return jax.tree.map(interpolate, ys)
