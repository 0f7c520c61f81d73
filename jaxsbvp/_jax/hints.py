"""Which hints to XLA, and which rewrites of the user's functions, are in use.

None changes an answer beyond rounding. `JAXSBVP_TUNING=0` in the environment turns them all off. To
measure one, name it after a minus sign, as in `JAXSBVP_TUNING=-sines`. docs/performance.md lists
what each gains.
"""

import os
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.lax import optimization_barrier as _barrier
from jaxtyping import Array, PyTree

from .settings import on_accelerator

# These lean on what XLA does not document, and a change there can abort the process. They double
# the speed on the series 0.10 and 0.11, which get no new releases, and gain nothing from 0.12 on.
# `JAXSBVP_TUNING=1` tries them on any.
_HINTS = ("fusion", "compiler options", "settling")
# These produce ordinary JAX operations, so any version will do, and they gain on each so far.
_REWRITES = ("entries", "sines", "sharing", "transposes")

TRICKS = _HINTS + _REWRITES

_SETTING = os.environ.get("JAXSBVP_TUNING", "").strip()

_FEW = 4  # entries, which LLVM computes once without being told

_BAND = 8  # rows that are transposed at once, as many as a set of the cache has ways


def is_on(trick: str) -> bool:
    """Return whether to use one of `TRICKS`."""
    assert trick in TRICKS
    if _SETTING in ("0", f"-{trick}"):
        return False
    return trick in _REWRITES or jax.__version_info__ < (0, 12) or _SETTING == "1"


def settled(tree: PyTree) -> PyTree:
    """Return the same arrays, with the real ones computed once, and not within each reader."""
    return computed_once(tree) if is_on("settling") and not on_accelerator() else tree


def computed_once(tree: PyTree) -> PyTree:
    """Do what `settled` does, on any version. It is for values that are known to repay it."""
    return jax.tree.map(lambda x: _settle.bind(x) if x.dtype.kind == "f" else x, tree)


def _divided_by_one(x: Array) -> Array:
    """Divide by a hidden 1, since on a CPU a barrier is gone before operations are fused.

    But a division is never repeated, and one by a 1 that was hidden until then is dropped later.
    `x` passes the same barrier, or the 1 would be moved out of its loop and stay unknown.
    """
    return lax.div(*lax.optimization_barrier((x, lax.full_like(x, 1))))


def _lower_for_cpu(context: Any, x: Any) -> Any:
    (aval,) = context.avals_in
    if aval.shape and aval.size <= _FEW:
        return [x]
    return mlir.lower_fun(_divided_by_one, multiple_results=False)(context, x)


_settle = Primitive("settle")
_settle.def_impl(lambda x: x)
_settle.def_abstract_eval(lambda x: x)
mlir.register_lowering(_settle, lambda _, x: [x])
mlir.register_lowering(_settle, _lower_for_cpu, platform="cpu")
ad.deflinear2(_settle, lambda cotangent, _: [_settle.bind(cotangent)])
batching.primitive_batchers[_settle] = lambda args, axes: (_settle.bind(*args), axes[0])


def transposed(x: Array) -> Array:
    """Return the transpose of a matrix, made once and in an order that suits a CPU's cache."""
    rows, columns = x.shape
    if min(rows, columns) <= 1 or on_accelerator() or not is_on("transposes"):
        return x.T
    # Fused with its neighbours, a transpose is done again by each of them, and slowly.
    x = _barrier(x)
    if rows > _BAND and rows % _BAND == columns % 256 == 0:
        # Rows of such a length compete for the same places in the cache, so take few at a time.
        bands = jax.lax.map(lambda x: x.T.ravel(), x.reshape(-1, _BAND, columns))
        flat = bands.reshape(-1, columns, _BAND).swapaxes(0, 1).ravel()
        return _barrier(flat).reshape(columns, rows)
    return _barrier(x.T)
