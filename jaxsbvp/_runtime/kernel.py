"""Kernels: the functions that are compiled as a unit.

On a CPU, XLA makes each operation in a loop a call, which costs more than a small block's
arithmetic. It can compile a whole function as one instead, which runs and compiles several times
faster. That switch is experimental, so it is set only for operations known to be safe, and no
answer depends on it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from .control import is_traced, on_host
from .program import ELEMENTWISE, inner_jaxprs
from .settings import on_accelerator, with_own_settings
from .tuning import is_on

Function = TypeVar("Function", bound=Callable[..., Any])
Carry = TypeVar("Carry")

_STRUCTURAL = """
    broadcast_in_dim closed_call concatenate cond copy custom_jvp_call
    custom_linear_solve custom_vmap_call dynamic_slice dynamic_update_slice gather iota jit
    empty optimization_barrier pad reduce_and reduce_or remat2 reshape rev scan settle slice split
    squeeze stack stop_gradient tile transpose unstack while
"""
_FUSIBLE = ELEMENTWISE | {"argmax", "argmin", *_STRUCTURAL.split()}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}
_LARGEST_REDUCTION = 1024  # XLA hands larger ones to a library, which one kernel cannot call
# Whether a fused function is being traced. XLA crashes on one within another.
_enclosed = jax.make_user_context(False)


def _is_fusible(jaxpr: ClosedJaxpr | Jaxpr) -> bool:
    def allowed(eqn: JaxprEqn) -> bool:
        if eqn.primitive.name in _REDUCTIONS:
            return cast(ShapedArray, eqn.invars[0].aval).size <= _LARGEST_REDUCTION
        return eqn.primitive.name in _FUSIBLE and all(map(_is_fusible, inner_jaxprs(eqn.params)))

    return all(map(allowed, jaxpr.eqns))


def fused(fn: Function) -> Function:
    """Compile `fn` as one function where that is safe, with any such functions that it calls."""
    inner = jax.jit(fn)
    if not is_on("fusion"):
        return cast(Function, inner)

    @jax.custom_batching.custom_vmap
    def call(*args: PyTree) -> PyTree:
        if on_accelerator():
            return inner(*args)
        with _enclosed(True):
            traced = inner.trace(*args)
        if is_traced(traced.jaxpr.consts) or not _is_fusible(traced.jaxpr):
            return inner(*args)
        out = _as_one_call(traced.jaxpr, jax.tree.leaves(args), fn)
        return jax.tree.structure(traced.out_info).unflatten(out)

    @call.def_vmap
    @with_own_settings
    def _(size: int, batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        # Batching brings other operations and sizes, so the decision is made again. What does
        # not vary must stay unbatched, above all the bounds of loops.
        axes = jax.tree.map(lambda x: 0 if x else None, tuple(batched))
        varies = []

        def mapped(*args: PyTree) -> PyTree:
            def one(*args: PyTree) -> list[list[Array | None]]:
                out = inner(*args)
                flags = _batched_leaves(out)
                varies.append(jax.tree.structure(out).unflatten(flags))
                leaves = list(zip(jax.tree.leaves(out), flags, strict=True))
                return [[x if flag == kind else None for x, flag in leaves] for kind in (1, 0)]

            own, common = jax.vmap(one, axes, [0, None])(*args)
            leaves = [b if a is None else a for a, b in zip(own, common, strict=True)]
            return jax.tree.structure(varies[-1]).unflatten(leaves)

        return fused(mapped)(*args), varies[-1]

    @functools.wraps(fn)
    def wrapper(*args: PyTree) -> PyTree:
        return (inner if _enclosed.value else call)(*args)

    return cast(Function, wrapper)


def _as_one_call(closed: ClosedJaxpr, args: list[Array], fn: Callable) -> list[Array]:
    """XLA aborts on such a call if it has an operand that it does not use.

    So each operand is also returned, between barriers that keep it from being simplified away.
    Empty arrays would be all the same, so they are made inside.
    """

    def body(*operands: Array) -> tuple[list[Array], tuple[Array, ...]]:
        rest = iter(operands)
        filled = [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in args]
        out = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *filled)
        return out, jax.lax.optimization_barrier(operands)

    body.__name__ = getattr(fn, "__name__", "kernel")
    out = jax.jit(body)(*jax.lax.optimization_barrier([x for x in args if x.size]))
    marked: PyTree = set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
    return marked[0]


def _batched_leaves(tree: PyTree) -> list[bool]:
    """Which leaves vary along the innermost `vmap`."""
    flags = [False] * len(jax.tree.leaves(tree))

    @jax.custom_batching.custom_vmap
    def look(leaves: list[Array]) -> list[Array]:
        return leaves

    @look.def_vmap
    def _(size: int, batched: list[PyTree], leaves: list[Array]) -> tuple[list[Array], list[bool]]:
        flags[:] = batched[0]
        return leaves, batched[0]

    look(jax.tree.leaves(tree))
    return flags


def with_fused_gradient(fn: Callable[[Callable, PyTree], Array], inputs: PyTree) -> Array:
    """The scalar `fn(wrap, inputs)`, with what it gives to `wrap` fused in its gradient too.

    JAX cannot transpose a fused call, so each gets a rule that fuses its own transpose. That serves
    one derivative in reverse, from which the forward one follows. Higher ones go unfused.
    """

    @eqx.filter_custom_jvp
    def value(inputs: PyTree) -> Array:
        return fn(fused, inputs)

    @value.def_jvp
    @with_own_settings
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        varies = jax.tree.map(lambda x: x is not None, tangents[0], is_leaf=lambda x: x is None)
        result, gradient = both(*eqx.partition(primals[0], varies, is_leaf=lambda x: x is None))
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
        return result, sum((jnp.sum(a * b).real for a, b in pairs), jnp.zeros_like(result))

    def differentiate(wrap: Callable, varied: PyTree, fixed: PyTree) -> tuple[Array, PyTree]:
        return jax.value_and_grad(lambda varied: fn(wrap, eqx.combine(varied, fixed)))(varied)

    @eqx.filter_custom_jvp
    def both(varied: PyTree, fixed: PyTree) -> tuple[Array, PyTree]:
        return differentiate(_fused_in_reverse, varied, fixed)

    @both.def_jvp
    @with_own_settings
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        return eqx.filter_jvp(functools.partial(differentiate, lambda fn: fn), primals, tangents)

    return value(inputs)


def _fused_in_reverse(fn: Callable) -> Callable:
    @eqx.filter_custom_vjp
    def call(args: PyTree) -> PyTree:
        return fused(fn)(*args)

    @call.def_fwd
    def _(perturbed: PyTree, args: PyTree) -> tuple[PyTree, None]:
        return fused(fn)(*args), None

    @call.def_bwd
    def _(residuals: None, bars: PyTree, perturbed: PyTree, args: PyTree) -> PyTree:
        def pull(varied: PyTree, fixed: PyTree, bars: PyTree) -> PyTree:
            out, back = jax.vjp(lambda varied: fn(*eqx.combine(varied, fixed)), varied)
            return back(eqx.combine(bars, jax.tree.map(jnp.zeros_like, out)))[0]

        return fused(pull)(*eqx.partition(args, perturbed), bars)

    return lambda *args: call(args)


def kernel(fn: Function) -> Function:
    """`fused`, to be called from Python."""
    return cast(Function, jax.jit(fused(fn)))


def bookkeeping(fn: Function) -> Function:
    """For a function in `namespace`'s terms: NumPy on concrete values, one kernel on traced."""

    @functools.wraps(fn)
    def call(*args: PyTree) -> PyTree:
        traced, rest = eqx.partition(args, is_traced)
        if not is_traced(traced):
            return fn(*args)
        return fused(functools.wraps(fn)(lambda traced: fn(*eqx.combine(traced, rest))))(traced)

    return cast(Function, call)


def quickly_compiled(fn: Function, jit: Callable = jax.jit, **options: Any) -> Function:
    """`jit`, for calls from Python on a CPU: options that shorten the wait and cost no speed."""
    if not is_on("compiler options"):
        return cast(Function, jit(fn, **options))
    flags: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        flags["xla_cpu_use_fusion_emitters"] = False
    return cast(Function, jit(fn, compiler_options=flags, **options))


def large_program(fn: Function) -> Function:
    """`filter_jit`, with those options wherever they can be given."""
    quick = quickly_compiled(fn, eqx.filter_jit)
    plain = eqx.filter_jit(fn)
    return cast(Function, lambda *args: (quick if on_host(args) else plain)(*args))


def fold(count: Array | int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Fold `body(i, carry)` over `range(count)`. The count may be traced."""
    if isinstance(count, int) and count == 1:
        return body(cast(Array, np.int32(0)), carry)
    bound = np.int32(count) if isinstance(count, int) else count

    def turn(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        i, carry = state
        return jax.lax.add(i, np.int32(1)), body(i, carry)

    start = (cast(Array, np.int32(0)), carry)
    return jax.lax.while_loop(lambda state: jax.lax.lt(state[0], bound), turn, start)[1]
