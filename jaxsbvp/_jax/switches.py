"""The switches of a captured function: each comparison, sign or rounding of a real number.

A switch has an *outcome*, which is a whole number, and a *margin*, which passes smoothly through
zero where the outcome changes. Those within a loop or a branch of `lax` are not seen.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .capture import Captured
from .primitives import SWITCHES
from .program import Instruction


class Sides(NamedTuple):
    outcomes: Float[Array, " switches"]
    margins: Float[Array, " switches"]


def switches_of(fn: Captured, reading: int, but_not: int) -> list[Instruction]:
    """Return the switches that read any of the arguments with those bits, and none of these."""
    program = fn.code.program

    def counts(x: Instruction) -> bool:
        sources = program.sources[x.outputs[0]]
        is_real = program.types[x.inputs[0]][1].kind == "f"
        return is_real and bool(sources & reading) and not sources & but_not

    return [x for x in program.instructions if x.primitive.name in SWITCHES and counts(x)]


def sides(fn: Captured, switches: list[Instruction], *args: PyTree) -> list[Sides]:
    """Return where each of those switches stands."""
    memory = fn.memory(args)
    found = []
    for switch in switches:
        name = switch.primitive.name
        out = memory[switch.outputs[0]]
        x, *other = (jnp.broadcast_to(memory[i], jnp.shape(out)) for i in switch.inputs)
        if name == "rem":
            x = x / other[0]
            out = jnp.trunc(x)
        if name in ("floor", "ceil", "rem"):
            margin = x - jnp.round(x)
        elif name == "round":
            margin = x - jnp.floor(x) - 0.5
        else:
            margin = x - sum(other)
        found.append(Sides(jnp.ravel(out).astype(x.dtype), margin.ravel()))
    return found


def count(fn: Captured, switches: list[Instruction]) -> int:
    """Return how many entries those switches have."""
    return sum(math.prod(fn.code.program.types[x.outputs[0]][0]) for x in switches)


@dataclasses.dataclass(frozen=True)
class Forced:
    """A function in which the chosen entries of its switches have a given outcome."""

    fn: Captured
    switches: list[Instruction]
    chosen: Bool[Array, " switches"]
    outcome: Array

    def __call__(self, *args: PyTree) -> PyTree:
        starts = {x.outputs: count(self.fn, self.switches[:i]) for i, x in enumerate(self.switches)}

        def amend(switch: Instruction, inputs: list[Any], outputs: Sequence[Any]) -> Sequence[Any]:
            if switch.outputs not in starts:
                return outputs
            (out,) = outputs
            start = starts[switch.outputs]
            chosen = lax.slice_in_dim(self.chosen, start, start + out.size).reshape(out.shape)
            is_remainder = switch.primitive.name == "rem"
            forced = inputs[0] - self.outcome * inputs[1] if is_remainder else self.outcome
            return [jnp.where(chosen, forced.astype(out.dtype), out)]

        return self.fn.result(self.fn.memory(args, amend))
