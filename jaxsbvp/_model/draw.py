"""Draw the random leaves of `args`, each from a stream of its own."""

from typing import Any

import jax
import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._jax.code import kernel
from .._jax.settings import with_own_settings
from .args import Normal, PerPath
from .brownian import as_key, map_keys
from .field import resolved
from .grid import as_grid

_PARAMETER_STREAM = 2**31  # far from the streams of the areas and of refinement


@with_own_settings
def draw(args: PyTree, key: PRNGKeyArray, ts: ArrayLike) -> PyTree:
    """Return `args` with each `Normal` and `Field` drawn, for `solve` or for code of your own.

    It works under `jit`, `vmap` and `grad`, and a draw is smooth in the parameters of its law. The
    draws are independent of the `BrownianPath` that the same key gives.

    Args:
        args: Any PyTree. Its other leaves are returned as they are.
        key: With `jax.random.fold_in(key, k)`, the result is what path k of `simulate` gets. A
            batch of keys gives `args` for `solve_batch`, with a `PerPath` for each `Normal`.
        ts: The grid, which sets the precision, and how much detail a `Field` has.
    """
    key = as_key(key)
    ts = as_grid(ts)
    leaves, structure = jax.tree.flatten(resolved(args, len(ts) - 1), _is_source)
    drawn = iter(_values(list(filter(_is_source, leaves)), key.reshape(-1), ts))

    def filled(leaf: PyTree) -> PyTree:
        values = next(drawn) if _is_source(leaf) else None
        return leaf if values is None else PerPath(values) if key.ndim else values[0]

    return structure.unflatten(map(filled, leaves))


def _is_source(node: PyTree) -> bool:
    return isinstance(node, PerPath | Normal)


@kernel
def _values(sources: list[PerPath | Normal], keys: PRNGKeyArray, ts: Array) -> list[Array | None]:
    pairs = zip(sources, normals_behind(sources, keys, ts.dtype), strict=True)
    return [x._at(normals) if isinstance(x, Normal) else None for x, normals in pairs]


def normals_behind(
    sources: list[PerPath | Normal], keys: PRNGKeyArray, dtype: DTypeLike
) -> list[Any]:
    """Return the standard normals behind each `Normal`, with a row for each key."""

    def one(key: PRNGKeyArray) -> list[Array | None]:
        stream = jr.fold_in(key, _PARAMETER_STREAM)
        return [
            jr.normal(jr.fold_in(stream, i), x.shape, dtype) if isinstance(x, Normal) else None
            for i, x in enumerate(sources)
        ]

    return map_keys(one, keys) if sources else []
