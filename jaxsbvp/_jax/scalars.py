"""Rewrite a function of small arrays as arithmetic on their entries.

Mapped over paths, entry-wise arithmetic becomes plain vector loops. The slices, stacks and small
products that users write would keep XLA from that. Entries known to be 0 or 1 cost nothing, which
makes the derivative of a sparse function sparse. Whatever is large or unusual is left as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .hints import is_on
from .primitives import ELEMENTWISE
from .program import ARRANGEMENTS, Instruction, Program, trace
from .settings import on_accelerator
from .trigonometry import cosine, sine

_VECTOR = 16  # the most entries worth computing one by one
_MATRIX = 128  # and worth arranging, or multiplying within a product

_FOLDS = {"reduce_sum": "add", "reduce_max": "max", "reduce_min": "min", "reduce_prod": "mul"}
# How many leading operands hold data. The others are indices.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2}


def entrywise(fn: Callable[..., PyTree], varying: int | None = None) -> Callable[..., PyTree]:
    """Rewrite `fn`, whose argument number `varying` differs between lanes if there are many."""
    if not is_on("entries"):
        return fn

    def rewritten(*args: PyTree) -> PyTree:
        program, result = trace(fn, args, [int(i == varying) for i in range(len(args))])
        memory = _Memory(program, args)
        for instruction in program.instructions:
            memory.execute(instruction)
        return result.unflatten(map(memory.whole, program.outputs))

    return rewritten


class _Memory:
    """Each place is held whole, or as a NumPy array of its entries, or both."""

    def __init__(self, program: Program, args: PyTree):
        self.program = program
        self.wholes = program.given(args)
        self.parts: dict[int, np.ndarray] = {}

    def size(self, place: int) -> int:
        return math.prod(self.program.types[place][0])

    def whole(self, place: int) -> ArrayLike:
        if place not in self.wholes:
            shape, dtype = self.program.types[place]
            flat = list(self.parts[place].flat)
            if not flat or all(map(_is_known, flat)):
                self.wholes[place] = np.array(flat, dtype).reshape(shape)
            else:
                self.wholes[place] = jnp.stack(flat).reshape(shape) if shape else flat[0]
        return self.wholes[place]

    def entries(self, place: int) -> np.ndarray:
        if place not in self.parts:
            x = self.wholes[place]
            shape = self.program.types[place][0]
            if place in self.program.known:
                flat = list(x.flat)
            elif shape and self.size(place):
                flat = jnp.unstack(jnp.ravel(x))
            else:
                flat = [jnp.asarray(x)] * self.size(place)
            self.parts[place] = _objects(flat, shape)
        return self.parts[place]

    def execute(self, instruction: Instruction) -> None:
        places = instruction.inputs + instruction.outputs
        plain = all(hasattr(self.program.types[i][1], "kind") for i in places)  # no random keys
        # A product or a sum of booleans is a logical operation, which has other primitives.
        summing = instruction.primitive.name in ("dot_general", "scatter-add", *_FOLDS)
        if summing and self.program.types[instruction.outputs[0]][1] == np.bool_:
            plain = False
        small = plain and all(self.size(i) <= _MATRIX for i in places)
        out = self._on_entries(instruction) if small else None
        if out is None:
            out = instruction.bind(*map(self.whole, instruction.inputs))
            self.wholes.update(zip(instruction.outputs, out, strict=True))
        else:
            out = out if isinstance(out, list) else [out]
            self.parts.update(zip(instruction.outputs, out, strict=True))

    def _on_entries(self, instruction: Instruction) -> Any:
        """Return the entries of the result, or `None` if the instruction is better left whole."""
        name = instruction.primitive.name
        params = instruction.params
        inputs = instruction.inputs
        if not instruction.outputs:
            return None
        shape, dtype = self.program.types[instruction.outputs[0]]
        split = all(i in self.parts or self.size(i) <= _VECTOR for i in inputs)
        operands = map(self.entries, inputs)
        if name in ARRANGEMENTS:
            return ARRANGEMENTS[name](*operands, **params)
        if name in ELEMENTWISE and math.prod(shape) <= _VECTOR:
            is_wave = name in ("sin", "cos") and dtype == np.float64
            varies = self.program.sources[inputs[0]]
            if is_wave and varies and is_on("sines") and not on_accelerator():
                return _objects(map(sine if name == "sin" else cosine, next(operands).flat), shape)
            columns = (np.broadcast_to(x, shape).flat for x in operands)
            return _objects([_apply(instruction, *x) for x in zip(*columns, strict=True)], shape)
        if name in _FOLDS and split and self.size(inputs[0]):
            x = np.moveaxis(next(operands), params["axes"], range(len(params["axes"])))
            rows = x.reshape(-1, math.prod(shape)).T
            return _objects([_fold(_FOLDS[name], row) for row in rows], shape)
        if name == "dot_general" and all(self.program.types[i][1] == dtype for i in inputs):
            pairs = _pairs([self.program.types[i][0] for i in inputs], params["dimension_numbers"])
            if pairs[0].size > _MATRIX or math.prod(shape) > _VECTOR or not pairs[0].size:
                return None
            a, b = (x.ravel()[i] for x, i in zip(operands, pairs, strict=True))
            terms = ([_combine("mul", *x) for x in zip(*r, strict=True)] for r in zip(a, b))  # noqa: B905
            return _objects([_fold("add", row) for row in terms], shape)
        if name in _INDEXED and all(i in self.program.known for i in inputs[_INDEXED[name] :]):
            return self._follow_indices(instruction, range(_INDEXED[name]))
        # A scatter with a function of its own, as from `at[i].apply`, does more than move entries.
        moves = name == "scatter" and params["update_jaxpr"] is None
        if moves and inputs[1] in self.program.known:
            return self._follow_indices(instruction, (0, 2))
        if name == "scatter-add" and inputs[1] in self.program.known and split:
            return self._accumulate(instruction)
        return None

    def _follow_indices(self, instruction: Instruction, data: Any) -> np.ndarray | None:
        """Run an indexing operation now, on the entries' numbers, to see where each goes."""
        values = []
        pool = []
        for k, place in enumerate(instruction.inputs):
            if k in data:
                entries = self.entries(place)
                values.append(len(pool) + np.arange(entries.size, dtype="f").reshape(entries.shape))
                pool += list(entries.flat)
            else:
                values.append(self.program.known[place])
        if getattr(instruction.params.get("mode"), "name", "") == "FILL_OR_DROP" and len(data) == 1:
            return None  # a fill value is no entry
        with jax.ensure_compile_time_eval():
            numbers = np.asarray(instruction.bind(*values)[0]).astype(int)
        return _objects([pool[i] for i in numbers.flat], numbers.shape)

    def _accumulate(self, instruction: Instruction) -> np.ndarray:
        target, indices, updates = instruction.inputs
        out = self.entries(target).copy()
        dtype = self.program.types[target][1]
        for k, update in enumerate(self.entries(updates).flat):
            marker = (np.arange(self.size(updates)) == k).reshape(self.program.types[updates][0])
            operands = (np.zeros(out.shape, dtype), self.program.known[indices])
            with jax.ensure_compile_time_eval():
                hit = np.asarray(instruction.bind(*operands, marker.astype(dtype))[0])
            for i in map(tuple, np.argwhere(hit)):
                out[i] = _combine("add", out[i], update)
        return out


def _objects(flat: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(flat, object, math.prod(shape)).reshape(shape)


def _is_known(x: object) -> bool:
    return isinstance(x, np.generic)


def _shortcut(name: str, a: Any, b: Any) -> Any:
    """Return the result of an operation with a known 0 or 1, or `None`."""
    for x, other in ((a, b), (b, a)):
        if _is_known(x) and name in ("add", "add_any") and x == 0:
            return other
        if _is_known(x) and name == "mul" and x in (0, 1):
            return other if x else x
    return a if name == "sub" and _is_known(b) and b == 0 else None


def _combine(name: str, a: Any, b: Any) -> Any:
    quick = _shortcut(name, a, b)
    return getattr(jax.lax, name)(a, b) if quick is None else quick


def _fold(name: str, terms: Any) -> Any:
    return functools.reduce(functools.partial(_combine, name), terms)


def _apply(instruction: Instruction, *entries: Any) -> Any:
    name = instruction.primitive.name
    dtype = instruction.params.get("new_dtype")
    if name == "convert_element_type" and entries[0].dtype == dtype:
        return entries[0]
    if name == "convert_element_type" and _is_known(entries[0]) and entries[0].dtype.kind != "c":
        return entries[0].astype(dtype)
    if name == "select_n" and _is_known(entries[0]):
        return entries[1 + int(entries[0])]
    same_type = len(entries) == 2 and not instruction.params.get("out_dtype")
    quick = _shortcut(name, *entries) if same_type else None
    return instruction.bind(*entries)[0] if quick is None else quick


def _pairs(shapes: list[tuple[int, ...]], dimensions: Any) -> list[np.ndarray]:
    """Return the flat indices of a product's factors, with a row for each entry of the result."""
    arranged = []
    for shape, summed, batch in zip(shapes, *dimensions, strict=True):
        free = [i for i in range(len(shape)) if i not in (*summed, *batch)]
        sizes = [math.prod(shape[i] for i in axes) for axes in (batch, free, summed)]
        numbers = np.arange(math.prod(shape)).reshape(shape)
        arranged.append(numbers.transpose(*batch, *free, *summed).reshape(sizes))
    both = np.broadcast_arrays(arranged[0][:, :, None], arranged[1][:, None])
    return [x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x in both]
