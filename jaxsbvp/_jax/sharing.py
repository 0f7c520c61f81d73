"""Make the arithmetic of a loop's body cheaper on a CPU.

There XLA gives each result a loop of its own, and repeats in it all the cheap operations that the
result depends on. A step with its Jacobian would then evaluate the drift once for each entry. So
the values that are worth it are settled, and scalar factors are multiplied together before they
meet an array.
"""

import collections
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .hints import computed_once, is_on
from .primitives import ELEMENTWISE
from .program import Instruction, Program, replay, trace
from .settings import on_accelerator

_CHEAP = """
    abs add add_any and convert_element_type eq ge gt integer_pow le lt max min mul ne neg not or
    select_n square sub
"""
_DEAR = 20  # in additions, as all the costs are
_COSTS = dict.fromkeys(ELEMENTWISE, _DEAR) | dict.fromkeys(_CHEAP.split(), 1)
_COSTS |= {"custom_jvp_call": _DEAR, "div": 4, "sqrt": 6, "broadcast_in_dim": 0}
_READING, _STORING = 2, 5  # what it costs to settle a value


def sharing(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Rewrite `fn` so that less of its work is repeated, which changes only its rounding."""
    if on_accelerator() or not is_on("sharing"):
        return fn

    def rewritten(*args: PyTree) -> PyTree:
        program, result = trace(fn, args)
        instructions = _needed(_gather_factors(program), program.outputs)
        stored = _worth_storing(program, instructions)

        def apply(instruction: Instruction, *values: ArrayLike) -> Sequence[ArrayLike]:
            out = instruction.bind(*values)
            return computed_once(out) if stored.intersection(instruction.outputs) else out

        memory = replay(instructions, program.given(args), apply)
        return result.unflatten(memory[i] for i in program.outputs)

    return rewritten


def _gather_factors(program: Program) -> list[Instruction]:
    """Turn `a * (b * x)` into `(a * b) * x`, where only `x` is an array.

    In float64 alone: in float32 the product of two physical constants can leave the range.
    """
    scaled: dict[int, tuple[int, int]] = {}
    instructions = []
    scalar = ((), np.dtype(np.float64))
    for instruction in program.instructions:
        if instruction.primitive.name == "mul":
            factor, x = sorted(instruction.inputs, key=lambda i: len(program.types[i][0]))
            if program.types[factor] == scalar != program.types[x]:
                if x in scaled:
                    inner, x = scaled[x]
                    both = program.new_place(*scalar)
                    product = instruction._replace(inputs=(factor, inner), outputs=(both,))
                    instructions.append(product)
                    factor = both
                    instruction = instruction._replace(inputs=(both, x))
                scaled[instruction.outputs[0]] = (factor, x)
        instructions.append(instruction)
    return instructions


def _needed(instructions: list[Instruction], outputs: list[int]) -> list[Instruction]:
    """Drop the arithmetic that nothing reads."""
    read = set(outputs)
    kept = []
    for instruction in reversed(instructions):
        if read.intersection(instruction.outputs) or instruction.primitive.name not in _COSTS:
            read.update(instruction.inputs)
            kept.append(instruction)
    return kept[::-1]


def _worth_storing(program: Program, instructions: list[Instruction]) -> set[int]:
    """Find, greedily, the places whose values would cost more to compute again than to store."""
    sizes = [math.prod(shape) for shape, _ in program.types]
    costs = {x.outputs[0]: _COSTS[n] for x in instructions if (n := x.primitive.name) in _COSTS}
    loops: dict[int, set[int]] = collections.defaultdict(set, {i: {i} for i in program.outputs})
    reads = collections.Counter(program.outputs)
    for _, _, inputs, outputs in reversed(instructions):
        fused = bool(outputs) and outputs[0] in costs
        for i in inputs:
            loops[i] |= loops[outputs[0]] if fused else {i}
            reads[i] += 1 + (fused and program.types[outputs[0]][0] != program.types[i][0])

    stored, unstored = set(), collections.defaultdict(set)  # the latter: what each value rests on
    for _, _, inputs, outputs in instructions:
        if not outputs or (place := outputs[0]) not in costs:
            continue
        behind = {place}.union(*(unstored[i] for i in inputs))
        if program.types[place][0]:
            cost = sum(costs[i] for i in behind if program.types[i][0])
            repeats = sum(sizes[i] for i in loops[place]) / max(sizes[place], 1) - 1
            worth = cost > _READING and cost * repeats > _STORING
        else:  # LLVM lifts a scalar out of a loop, but a call left there keeps it from vectorising
            worth = any(costs[i] == _DEAR for i in behind)
        if worth and reads[place] > 1 and program.types[place][1].kind == "f":
            stored.add(place)
        else:
            unstored[place] = behind
    return stored
