"""A solution between its grid points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.code import large_program
from .._runtime.arrays import held_unless
from .grid import locate

# Where a step is sampled for a table: Chebyshev's points, enough for a method of order 8.
_SHARES = (1 - np.cos(np.pi * (np.arange(10) + 0.5) / 10)) / 2


class Tabulated(NamedTuple):
    """Stands in for the equation after pickling: states and rates within each step."""

    tables: tuple[PyTree, PyTree]


@large_program
def evaluate(
    ts: Array,
    ys: PyTree,
    success: Array,
    blanks: list[Array],
    flow: Any,
    t: Array,
    rate: bool = False,
) -> PyTree:
    """Return the states or their rates at the times `t`, for one path or a batch."""
    if success.ndim:
        own_grid = 0 if ts.ndim > 1 else None  # made by vmap, which gives every leaf the path axis
        axes = (own_grid, 0, 0, 0, 0 if isinstance(flow, Tabulated) else own_grid, None)
        return jax.vmap(evaluate, (*axes, None))(ts, ys, success, blanks, flow, t, rate)

    def at(t: Array) -> PyTree:
        defined = success & ((t >= ts[0]) & (t <= ts[-1]) | locate(ts, t)[1])
        t = jnp.where(defined, t, ts[0])
        last = jnp.searchsorted(ts, ts[-1]) - 1  # the grid may repeat its last time
        n = jnp.clip(jnp.searchsorted(ts, t, side="right") - 1, 0, last)
        share = (t - ts[n]) / (ts[n + 1] - ts[n])
        # Masked on the way in too, so that a failed path's NaN cannot reach a gradient.
        left, right = (
            jax.tree.map(lambda y, i=i: jnp.where(defined, y[i], 0), ys) for i in (n, n + 1)
        )
        if flow is None:
            values = jax.tree.map(lambda a, b: _blend(share, a, b), left, right)
        elif isinstance(flow, Tabulated):
            values = jax.tree.map(lambda x: _polynomial(share, x[n]), flow.tables[rate])
        else:
            held, own = jax.tree.map(lambda x: held_unless(defined, x), (flow, blanks))
            values = held.state(ts[n], t - ts[n], left, own)
            values = jax.tree.map(functools.partial(_pinned, share), values, left, right)
            values = held.rate(t, values, own) if rate else values
        return jax.tree.map(lambda y: jnp.where(defined, y, jnp.nan), values)

    values = jax.vmap(at)(t.astype(ts.dtype).ravel())
    return jax.tree.map(lambda y: y.reshape(t.shape + y.shape[1:]), values)


def _blend(share: Array, a: Array, b: Array) -> Array:
    share = share.astype(a.dtype)
    return (1 - share) * a + share * b


def _pinned(share: Array, y: Array, left: Array, right: Array) -> Array:
    """Return exactly what `ys` holds at a grid point, but with the right derivative in time."""
    end = jax.lax.stop_gradient(jnp.where(share <= 0, left, right))
    nothing = y - jax.lax.stop_gradient(y)
    return jnp.where((share <= 0) | (share >= 1), end + jnp.nan_to_num(nothing), y)


def _polynomial(share: Array, samples: Array) -> Array:
    others = ~np.eye(len(_SHARES), dtype=bool)
    gaps = np.where(others, _SHARES[:, None] - _SHARES[None], 1)
    weights = jnp.where(others, (share - _SHARES[None]) / gaps, 1).prod(1)
    return jnp.tensordot(weights.astype(samples.dtype), samples, 1, precision="highest")


def portable(
    ts: Array, ys: PyTree, success: Array, blanks: list[Array], flow: Any
) -> Tabulated | None:
    """Return what `flow` gives, as plain arrays."""
    if flow is None or isinstance(flow, Tabulated):
        return flow
    if ts.ndim > 1:
        return jax.vmap(portable)(ts, ys, success, blanks, flow)
    times = ts[:-1, None] + jnp.diff(ts)[:, None] * _SHARES[None].astype(ts.dtype)
    states, rates = (evaluate(ts, ys, success, blanks, flow, times, x) for x in (False, True))
    return Tabulated((states, rates))


Table = Tabulated  # under which name stored solutions look for it
