"""A sine and cosine that vectorise. In float64, XLA calls the C library for each number."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .hints import is_on
from .program import Instruction, replay, trace
from .settings import on_accelerator

# pi / 2 in three parts. The first two are short, so their products with an integer are exact.
_HIGH = math.ldexp(round(math.ldexp(math.pi / 2, 29)), -29)
_PARTS = (_HIGH, math.pi / 2 - _HIGH, math.cos(math.pi / 2))
# Taylor's series of (sin(x) - x) / x**3 in x**2, to rounding within a quarter turn.
_SERIES = [(-1) ** (n // 2) / math.factorial(n) for n in range(3, 23, 2)]


def _polynomial(terms: list[Any], x: Array) -> Array:
    """Sum by Estrin's scheme, in which, unlike Horner's, an operation seldom waits for the last."""
    pairs = [terms[i] + terms[i + 1] * x for i in range(0, len(terms) - 1, 2)]
    pairs += terms[2 * len(pairs) :]
    return pairs[0] if len(pairs) == 1 else _polynomial(pairs, x * x)


def _wave(x: Array, quarters: int) -> Array:
    """Return `sin(x + quarters * pi / 2)`, from its nearest zero.

    Within a few units of rounding up to 1e7, and beyond it within the rounding of `x`.
    """
    halves = jnp.round(x * (1 / math.pi) + quarters / 2)
    rest = x
    for part in _PARTS:
        rest = rest - (2 * halves - quarters) * part
    rest = jnp.clip(rest, -1.6, 1.6)
    square = rest * rest
    value = jnp.clip(rest + rest * square * _polynomial(_SERIES, square), -1, 1)
    return jnp.where(halves == 2 * jnp.floor(halves / 2), value, -value)


@jax.custom_jvp
def sine(x: Array) -> Array:
    return _wave(x, 0)


@jax.custom_jvp
def cosine(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1e-8, 1, _wave(x, 1))  # exact, so that a rest state stays one


sine.defjvps(lambda dot, _, x: cosine(x) * dot)
cosine.defjvps(lambda dot, _, x: -sine(x) * dot)


def with_vector_sines(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Rewrite `fn` to use these in float64. It is for large states, which `entrywise` leaves."""
    if on_accelerator() or not is_on("sines"):
        return fn

    def rewritten(*args: PyTree) -> PyTree:
        program, result = trace(fn, args)

        def apply(instruction: Instruction, *values: Array) -> Sequence[Array]:
            wave = {"sin": sine, "cos": cosine}.get(instruction.primitive.name)
            is_ours = wave and program.types[instruction.outputs[0]][1] == jnp.float64
            return [wave(*values)] if wave and is_ours else instruction.bind(*values)

        memory = replay(program.instructions, program.given(args), apply)
        return result.unflatten(memory[i] for i in program.outputs)

    return rewritten
