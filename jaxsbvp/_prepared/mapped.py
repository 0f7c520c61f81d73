"""Hand the axis of a user's `vmap` to the lanes of the solver, which are laid out for speed.

Left to JAX, it would run many chunks of one lane. Whatever the user's functions read that differs
along that axis becomes a further parameter of each path's own. A grid that differs is left to JAX.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._flatten.model import Model, Stepping
from .._jax.capture import Captured, Trailing
from .._jax.settings import with_own_settings
from .._model.args import Args
from .._shooting.system import System


def with_vmap_as_paths(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return `fn(shared, system, paths, per_path)`, which `vmap` now calls on more paths.

    The last two arguments and the result have the path axis first. One row may serve all paths.
    """
    call = jax.custom_batching.custom_vmap(fn)

    @call.def_vmap
    @with_own_settings
    def _(size: int, varies: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        shared, system, paths, per_path = args
        count = paths.increments.dW.shape[-3]

        def joined(x: Array, is_mapped: bool) -> Array:
            x = x if is_mapped else x[None]
            whole = jnp.broadcast_to(x, (size, count, *x.shape[2:]))
            return whole.reshape(size * count, *x.shape[2:])

        def joined_unless_shared(x: Array, is_mapped: bool) -> Array:
            return joined(x, is_mapped) if is_mapped or len(x) > 1 or x.ndim == 1 else x

        equation, mapped = _with_mapped_as_own(system, varies[1], len(paths.own))
        has_paths = mapped or any(jax.tree.leaves((varies[2], jax.tree.leaves(varies[3])[0])))
        has_rule = bool(mapped) and isinstance(getattr(shared, "rule", None), Captured)
        if equation is None or any(jax.tree.leaves(varies[0])) or has_rule or not has_paths:
            out = jax.vmap(fn, jax.tree.map(lambda x: 0 if x else None, tuple(varies)))(*args)
        else:
            paths = jax.tree.map(joined, paths, varies[2])
            paths = paths._replace(own=paths.own + [joined(x[:, None], True) for x in mapped])
            per_path = jax.tree.map(joined_unless_shared, per_path, varies[3])
            out = call(shared, system._replace(equation=equation), paths, per_path)
            out = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return call


def _with_mapped_as_own(system: System, varies: System, own: int) -> tuple[Any, list[Array]]:
    """Return the equation, with marks in place of the arrays that vary, and those arrays.

    The equation is `None` if anything varies that only all paths together can have.
    """
    mapped = []
    first = own - len(cast(Model, system.equation).args.own)

    def mark(x: Array, is_mapped: bool) -> Array | Trailing:
        if not is_mapped:
            return x
        mapped.append(x)
        return Trailing(first + len(mapped) - 1)

    def is_data(node: PyTree) -> bool:
        return isinstance(node, Captured | Args)

    equation = jax.tree.map(mark, system.equation, varies.equation)
    others = jax.tree.leaves(varies.equation, is_data) + jax.tree.leaves(varies[1:])
    is_fixed = not any(x for x in others if not is_data(x))
    # A user's stepper has been traced for the equation as it was, and keys cannot fill lanes.
    may_mark = isinstance(system.advance, Stepping) and all(
        hasattr(x.dtype, "kind") for x in mapped
    )
    return equation if is_fixed and (may_mark or not mapped) else None, mapped
