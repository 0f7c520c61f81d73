"""Time grids: building them, checking them and finding times on them."""

import heapq
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.tracing import EitherArray
from .._runtime.arrays import as_float, concrete, require_digits, whole_number
from .._runtime.memory import require_memory

# The share of their span by which rounding may move the times: Newton's tolerance in float32.
_MOST_ROUNDING = 2e-4


def grid(
    t0: ArrayLike, t1: ArrayLike, steps: int, *, through: ArrayLike | Sequence[float] = ()
) -> Float[Array, " steps+1"]:
    """Return `steps + 1` times from `t0` to `t1`, as even as they can be.

    Args:
        t0: The first time.
        t1: The last time.
        steps: The number of steps.
        through: Times that must be grid points, such as those of the conditions. With
            these, all arguments must be concrete rather than traced.
    """
    steps = whole_number("steps", steps)
    dtype = jnp.result_type(t0, t1, float)
    start = concrete(t0)
    end = concrete(t1)
    if start is None or end is None:
        if np.size(through):
            raise ValueError("`through` needs concrete `t0` and `t1`: build the grid outside jit.")
        return jnp.linspace(t0, t1, steps + 1, dtype=dtype)
    if not (np.isfinite(start) and np.isfinite(end) and start < end):
        raise ValueError(f"A grid must increase: give finite t0 < t1, not {start} and {end}.")

    remedy = "Use fewer steps, or pass `tol` to put them only where they are needed."
    require_memory(32 * steps, f"A grid of {steps:,} steps", remedy, on_host=True)
    knots = _knots(float(start), float(end), np.ravel(np.asarray(through, float)), dtype)
    if steps < len(knots) - 1:
        raise ValueError(f"Passing through these times takes at least {len(knots) - 1} steps.")
    counts = _share_steps(np.diff(knots), steps)
    pieces = [
        np.linspace(a, b, n, endpoint=False)
        for a, b, n in zip(knots[:-1], knots[1:], counts, strict=True)
    ]
    ts = np.concatenate([*pieces, knots[-1:]])
    require_times_fit(ts, dtype)
    return as_grid(ts.astype(dtype))


def require_times_fit(times: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse times whose offset, such as that of seconds since 1970, leaves too few digits."""
    if times.size and np.ptp(times) > 0:
        require_digits("The times", times, dtype, _MOST_ROUNDING * np.ptp(times))


def _knots(start: float, end: float, through: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Return the ends and the inner times, with those that differ by rounding merged."""
    slack = 8 * float(jnp.finfo(dtype).eps) * max(abs(start), abs(end))
    if not np.all((through >= start - slack) & (through <= end + slack)):
        raise ValueError(f"The times in `through` must lie in [{start}, {end}], but got {through}.")
    inner = np.sort(through[through < end - slack])
    inner = inner[np.diff(inner, prepend=start) > slack]
    return np.concatenate([[start], inner, [end]])


def _share_steps(lengths: np.ndarray, steps: int) -> list[int]:
    """Divide the steps among intervals so that the longest step is as short as it can be."""
    spare = steps - len(lengths)
    counts = [max(1, int(spare * length / lengths.sum())) for length in lengths]
    longest = [(-length / n, i) for i, (length, n) in enumerate(zip(lengths, counts, strict=True))]
    heapq.heapify(longest)
    for _ in range(steps - sum(counts)):
        _, i = heapq.heappop(longest)
        counts[i] += 1
        heapq.heappush(longest, (-lengths[i] / counts[i], i))
    return counts


def as_grid(ts: object) -> Float[Array, " points"]:
    """Convert the user's times, and refuse what is visibly no grid."""
    if isinstance(ts, tuple) and len(ts) == 2:  # it would be solved, in one step
        raise ValueError(
            f"{ts} is an interval, not a grid. Build one with grid(t0, t1, steps), or pass `tol`."
        )
    if isinstance(ts, eqx.Module):
        raise TypeError(f"Expected a grid, but got a {type(ts).__name__}. Pass its `.ts`.")
    is_plain = not any(isinstance(x, jax.Array) for x in jax.tree.leaves(ts))
    known = np.asarray(ts) if is_plain else None
    ts = as_float(ts)
    if ts.ndim != 1 or ts.size < 2 or jnp.iscomplexobj(ts):
        raise ValueError(
            f"A grid is a 1-D real array of at least two times, but got shape {ts.shape}. "
            "Build one with grid(t0, t1, steps)."
        )
    if known is not None and known.dtype.kind in "iuf" and np.isfinite(known).all():
        require_times_fit(known.astype(float), ts.dtype)
    known = concrete(ts)
    if known is not None and not increases(known):
        raise ValueError(
            f"The grid must be finite and strictly increasing in {ts.dtype}. Sort the times "
            "and remove repeats, or use float64 if they differ only by rounding."
        )
    return ts


def increases(ts: EitherArray, steps: Array | float = math.inf) -> Bool[Array, ""]:
    """Return whether times of either kind are finite, and increase over the first `steps`."""
    spare = np.arange(len(ts) - 1) >= steps
    return ((ts[1:] > ts[:-1]) | spare).all() & (abs(ts) < math.inf).all()


def locate(
    ts: EitherArray, times: EitherArray
) -> tuple[Int[Array, " times"], Bool[Array, " times"]]:
    """Return the nearest grid index of each time, and whether only rounding separates the two."""
    xp: Any = np if isinstance(ts, np.ndarray) and isinstance(times, np.ndarray) else jnp
    # The grid may repeat its last time.
    right = xp.clip(xp.searchsorted(ts, xp.minimum(times, ts[-1])), 1, len(ts) - 1)
    index = xp.where(times - ts[right - 1] < ts[right] - times, right - 1, right)
    eps = max(float(jnp.finfo(x.dtype).eps) for x in (ts, times))
    # A grid made by adding up steps gathers rounding as it goes.
    rounding = eps * (8 + math.sqrt(len(ts))) * xp.maximum(abs(ts[0]), abs(ts[-1]))
    slack = xp.minimum(rounding, (ts[right] - ts[right - 1]) / 4)
    return index, abs(ts[index] - times) <= slack


def require_within(
    ts: EitherArray, times: EitherArray | None, what: str = "The condition's time"
) -> None:
    ts = concrete(ts)
    times = None if times is None else concrete(times)
    if ts is None or times is None:
        return
    for time in times[~(locate(ts, times)[1] | (ts[0] <= times) & (times <= ts[-1]))]:
        raise ValueError(
            f"{what} {time!s} is outside the grid, which covers [{ts[0]!s}, {ts[-1]!s}]. "
            "Extend the grid or move the time."
        )


def require_on_grid(
    ts: EitherArray, times: EitherArray | None, what: str = "The condition's time"
) -> None:
    """Refuse times that are not grid points. Traced values are left to a result code."""
    ts = concrete(ts)
    times = None if times is None else concrete(times)
    if ts is None or times is None:
        return
    require_within(ts, times, what)
    index, found = locate(ts, times)
    for time, nearest in zip(times[~found], ts[index[~found]], strict=True):
        raise ValueError(
            f"{what} {time!s} is not a grid point (the nearest is {nearest!s}). "
            "Build the grid with grid(t0, t1, steps, through=times)."
        )


def on_times(ts: EitherArray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate the values, by lines between the known times."""
    if np.array_equal(ts, known):
        return values
    return np.stack([np.interp(ts, known, column) for column in values.T], 1).astype(values.dtype)
