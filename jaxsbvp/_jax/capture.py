"""Users' functions as data: compiled code is keyed by what they compute, not by who they are.

A function is traced on every call, which takes a millisecond. So a notebook cell that is run
again compiles nothing, and a global that has changed is seen.
"""

import collections
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from .code import forget_kernels, kernel, make_room_for_code
from .primitives import ELEMENTWISE
from .program import REQUIREMENT, Instruction, Program
from .tracing import Structure

# Distinct functions whose compiled code is kept, at a few megabytes each. A problem has about five.
_REMEMBERED = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """One object stands for all equal programs, so that comparing two costs nothing."""

    program: Program
    result: Structure  # the structure
    guarded: int


_codes: collections.OrderedDict[Hashable, Code] = collections.OrderedDict()
_lock = threading.Lock()
_is_capturing = contextvars.ContextVar("is_capturing", default=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Trailing:
    """Stands for an array that a call passes after the function's own arguments."""

    number: int


def filled(arrays: list[Any], trailing: list[Array]) -> list[Any]:
    """Return the arrays, with those that were passed in place of their marks."""
    return [trailing[x.number] if isinstance(x, Trailing) else x for x in arrays]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function as a PyTree, with all that it closed over as leaves."""

    constants: list[Array]
    numbers: Array | None
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        return self.result(self.memory(args))

    def result(self, memory: dict[int, Any]) -> PyTree:
        """Return the function's value, from the memory of a call."""
        program = self.code.program
        values = [jnp.asarray(memory[i]) for i in program.outputs]
        for place in program.requirements:
            values = [
                jnp.where(memory[place], x, np.nan) if eqx.is_inexact_array(x) else x
                for x in values
            ]
        return self.code.result.unflatten(values)

    def branches(self, *args: PyTree) -> list[Array]:
        """Return values that say which way each switch or kink in the first two arguments went."""
        memory = self.memory(args)
        program = self.code.program
        found = []
        for instruction in program.instructions:
            if any(program.sources[i] & 0b11 for i in instruction.inputs):
                inputs = [memory[i] for i in instruction.inputs]
                outputs = [memory[i] for i in instruction.outputs]
                found += _branches(instruction.primitive.name, inputs, outputs)
        return found

    def signs(self, *args: PyTree) -> list[Array]:
        """Return the signs of the first argument, and of sums that read it but not the second."""
        if not self.reads(0):
            return []
        memory = self.memory(args)
        program = self.code.program
        sums = [x.outputs[0] for x in program.instructions if x.primitive.name in ("add", "sub")]
        places = [program.arguments[0], *(i for i in sums if program.sources[i] & 0b11 == 1)]
        return [jnp.sign(memory[i]) for i in places if program.types[i][1].kind == "f"]

    def memory(self, args: PyTree, amend: Callable | None = None) -> dict[int, Any]:
        """Return every value in a call. `amend(instruction, inputs, outputs)` may change some."""
        program = self.code.program
        memory: dict[int, Any] = dict(program.known)
        leaves = jax.tree.leaves(args)
        memory.update(zip(program.arguments, leaves, strict=False))
        constants = filled(self.constants, leaves[len(program.arguments) :])
        memory.update(zip(program.constants, constants, strict=True))
        for i, place in enumerate(program.numbers):
            number = jax.lax.index_in_dim(jnp.asarray(self.numbers), i, keepdims=False)
            memory[place] = jax.lax.convert_element_type(number, program.types[place][1])
        for instruction in program.instructions:
            values = [memory[i] for i in instruction.inputs]
            if _divides_by_a_number(instruction, program):
                values[1] = 1 / values[1]
                memory[instruction.outputs[0]] = jax.lax.mul(*values)
                continue
            guard = any(program.sources[i] & self.code.guarded for i in instruction.inputs)
            out = _without_kink(instruction, values) if guard else instruction.bind(*values)
            out = out if amend is None else amend(instruction, values, out)
            memory.update(zip(instruction.outputs, out, strict=True))
        return memory

    @property
    def shapes(self) -> PyTree:
        """The shapes of the result."""
        program = self.code.program
        types = [jax.ShapeDtypeStruct(*program.types[i]) for i in program.outputs]
        return self.code.result.unflatten(types)

    def reads(self, argument: int) -> bool:
        program = self.code.program
        return any(program.sources[i] >> argument & 1 for i in program.outputs)

    def is_pointwise(self, argument: int) -> bool:
        """Return whether an entry of the result reads that argument at its own place alone."""
        program = self.code.program

        def keeps_places(instruction: Instruction) -> bool:
            shapes = {
                program.types[i][0]
                for i in instruction.inputs
                if program.sources[i] >> argument & 1
            }
            is_elementwise = instruction.primitive.name in ELEMENTWISE
            return (
                not shapes
                or is_elementwise
                and shapes == {program.types[instruction.outputs[0]][0]}
            )

        return all(map(keeps_places, program.instructions))

    @property
    def is_reverse_only(self) -> bool:
        """Whether the second argument passes through a `custom_vjp`."""
        return bool(self.code.program.reverse_only & 0b10)

    def jumps_in(self, argument: int) -> bool:
        """Return whether that argument is compared or rounded."""
        return bool(self.code.program.switches >> argument & 1)

    def divides_by(self, argument: int) -> bool:
        return bool(self.code.program.poles >> argument & 1)


def capture(fn: Callable[..., PyTree], *args: PyTree, guard: int | None = None) -> Captured:
    """Trace `fn` for arrays like `args`.

    Roots of the argument number `guard` get the derivative 0 at 0, in place of infinity. So
    `sqrt(v**2) * v` and the norm of a zero vector are differentiable, as they should be.
    """
    make_room_for_code()  # here, since every call that may compile begins with a capture
    # A new function each time, since JAX would remember the trace of an old one.
    token = _is_capturing.set(True)
    try:
        closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
    finally:
        _is_capturing.reset(token)
    bits = [1 << i for i, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    program = Program(closed, bits, hoist=True)
    constants = list(program.constants.values())
    numbers = list(program.numbers.values())
    # The values may be tracers or large arrays, which the shared program must not keep alive.
    program.constants = dict.fromkeys(program.constants)
    code = Code(program, jax.tree.structure(shapes), 0 if guard is None else 1 << guard)
    key = (program.key, tuple(bits), code.result, code.guarded)
    with _lock:
        code = _codes.setdefault(key, code)
        _codes.move_to_end(key)
        if len(_codes) > _REMEMBERED:
            _forget()
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]
    dtype = jax.dtypes.canonicalize_dtype(float)
    return Captured(constants, np.array(numbers, dtype) if numbers else None, code)  # pyright: ignore


def required(values: Array, holds: Array, message: str) -> Array:
    """Return the values, unless a requirement fails, which is an error.

    In a captured function it makes the whole result NaN instead, so that one path fails alone. A
    NaN in the values would not do, since a comparison swallows it.
    """
    if _is_capturing.get():
        return jnp.where(checkpoint_name(holds, REQUIREMENT), values, np.nan)
    if isinstance(holds, jax.core.Tracer):
        return eqx.error_if(values, ~holds, message)
    if not holds:
        raise ValueError(message)
    return values


def _divides_by_a_number(instruction: Instruction, program: Program) -> bool:
    """XLA multiplies by the reciprocal of a number that it can see. Here it is hidden from XLA."""
    return instruction.primitive.name == "div" and instruction.inputs[1] in program.numbers


def _forget() -> None:
    """Drop the oldest functions. JAX cannot drop one entry of a cache, so all compile again."""
    while len(_codes) > _REMEMBERED // 4:
        _codes.popitem(last=False)
    forget_kernels()


def _without_kink(instruction: Instruction, values: list[Array]) -> Sequence[Array]:
    name = instruction.primitive.name
    x = values[0]
    if name in ("sqrt", "cbrt"):
        kink = x == 0
    elif name == "pow" and not jnp.iscomplexobj(x):
        power = values[1]
        is_whole = power == power.astype(np.int32).astype(power.dtype)  # and so smooth
        kink = (x == 0) & (power > 0) & ~is_whole
    elif name == "atan2":
        kink = (x == 0) & (values[1] == 0) & ~jnp.signbit(values[1])
    else:
        return instruction.bind(*values)
    (away,) = instruction.bind(jnp.where(kink, 1, x), *values[1:])
    return [jnp.where(kink, 0, away)]


def _branches(name: str, inputs: list[Array], outputs: list[Array]) -> list[Array]:
    if any(map(jnp.iscomplexobj, inputs)):
        return []
    if name in ("sign", "floor", "ceil", "round"):
        return outputs
    if name in ("abs", "custom_jvp_call"):  # such as relu
        return [x > 0 for x in inputs]
    if name in ("max", "min", "clamp"):
        return [outputs[0] == x for x in inputs]
    if name == "rem":
        return [jnp.floor(inputs[0] / inputs[1])]
    whole = name not in ("eq", "ne")  # which hold at single points
    return [x for x in outputs if whole and getattr(x.dtype, "kind", "") in ("b", "i", "u")]


@kernel
def run(fn: Captured, *args: PyTree) -> PyTree:
    """Call a captured function, compiled."""
    return fn(*args)
