"""A jaxpr as a flat list of instructions, with a key that says what it computes."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.core
import numpy as np
from jax.core import ShapedArray
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jaxtyping import Array, PyTree

from .primitives import KNOWN, POLES, SWITCHES
from .tracing import Structure

REQUIREMENT = "jaxsbvp_requirement"  # the name of a flag without which the result is void
_INLINED = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
_PLAIN_NUMBERS = (0, 1, -1, 2, 0.5)  # worth more to the compiler than a later change would save
_POWERS = tuple(n / 2 for n in range(-8, 9))  # see `_is_simple_power`
_LARGEST_INDEX_TABLE = 256  # entries. A larger table of integers is data, and not indices.
_DEEPEST_RULE = 3  # a Hessian in the parameters takes third derivatives of the drift

# Arrangements of entries, which NumPy can do for indices and for traced scalars alike.
ARRANGEMENTS: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}
_INDEX_ARITHMETIC: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = ARRANGEMENTS | {
    "add": np.add,
    "sub": np.subtract,
    "lt": np.less,
    "mul": lambda a, b, **_: a * b,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "iota": lambda dtype, shape, dimension, **_: np.indices(shape, dtype)[dimension],
}


class Instruction(NamedTuple):
    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]  # places in the program's memory
    outputs: tuple[int, ...]

    def bind(self, *values: Any) -> Sequence[Any]:
        out = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return out if self.primitive.multiple_results else [out]


def replay(
    instructions: Sequence[Instruction],
    memory: dict[int, Any],
    apply: Callable[..., Sequence[Any]] = Instruction.bind,
) -> dict[int, Any]:
    """Carry the instructions out, each by `apply(instruction, *values)`, and return the memory."""
    for instruction in instructions:
        out = apply(instruction, *(memory[i] for i in instruction.inputs))
        memory.update(zip(instruction.outputs, out, strict=True))
    return memory


class Program:
    """What a jaxpr computes, apart from its floating-point constants.

    Attributes:
        types: The shape and dtype of each place in memory.
        sources: For each place, the bits of the arguments that it depends on.
        known: The values that are part of the program, by place.
        arguments, constants, numbers: The places of the inputs. Constants are the arrays that
            were closed over, and numbers the scalars that were typed, if they are hoisted.
        switches: The bits of the arguments in which the result may jump.
        poles: The bits of those in which it may be singular.
        reverse_only: The bits of those that pass through a `custom_vjp`.
        compared: The places that are compared or rounded.
        requirements: The places of the flags that are named `REQUIREMENT`.
        key: Equal for two programs only if they compute the same from their inputs.
    """

    def __init__(
        self,
        closed: ClosedJaxpr | Jaxpr,
        bits: Sequence[int],
        hoist: bool,
        rules: int = _DEEPEST_RULE,
    ):
        self.types: list[tuple[tuple[int, ...], np.dtype]] = []
        self.sources: list[int] = []
        self.known: dict[int, np.ndarray] = {}
        self.instructions: list[Instruction] = []
        self.constants: dict[int, Any] = {}
        self.numbers: dict[int, float] = {}
        self.switches = self.poles = self.reverse_only = 0
        self.compared: set[int] = set()
        self.requirements: list[int] = []
        self._hoist = hoist
        self._rules = rules
        self._keys = []
        variables = getattr(closed, "jaxpr", closed).invars
        self.arguments = [self._place(v.aval, b) for v, b in zip(variables, bits, strict=True)]
        self.outputs = self._read(closed, self.arguments)
        known = tuple((i, x.tobytes()) for i, x in self.known.items())
        inputs = (len(self.arguments), tuple(self.constants), tuple(self.numbers))
        self.key = (tuple(self.types), known, inputs, tuple(self._keys), tuple(self.outputs))

    def given(self, args: PyTree) -> dict[int, Any]:
        """Return the memory at the start of a call."""
        arguments = zip(self.arguments, jax.tree.leaves(args), strict=True)
        return self.known | self.constants | dict(arguments)

    def new_place(self, shape: tuple[int, ...], dtype: np.dtype, bits: int = 0) -> int:
        self.types.append((shape, dtype))
        self.sources.append(bits)
        return len(self.types) - 1

    def _place(self, aval: Any, bits: int = 0) -> int:
        return self.new_place(aval.shape, aval.dtype, bits)

    def _constant(self, value: Any, aval: Any, hoist: bool) -> int:
        place = self._place(aval)
        kind = getattr(aval.dtype, "kind", None)
        if isinstance(value, jax.core.Tracer) or kind is None:
            self.constants[place] = value
        elif aval.shape == () and kind == "f" and hoist and not _is_plain(value):
            self.numbers[place] = float(value)
        elif aval.shape == () or kind in "iub" and aval.size <= _LARGEST_INDEX_TABLE:
            self.known[place] = np.array(value, aval.dtype)  # a copy, as the user may edit theirs
        else:
            self.constants[place] = value
        return place

    def _read(self, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = getattr(closed, "consts", ())
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for v, value in zip(jaxpr.constvars, consts, strict=True):
            places[v] = self._constant(value, v.aval, self._hoist)

        def find(v: Any, hoist: bool = self._hoist) -> int:
            return self._constant(v.val, v.aval, hoist) if isinstance(v, Literal) else places[v]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            fixed = 1 if name == "pow" and _is_simple_power(eqn.invars[1]) else None
            inputs = [find(v, self._hoist and i != fixed) for i, v in enumerate(eqn.invars)]
            if name in _INLINED:
                outputs = self._read(eqn.params[_INLINED[name]], inputs)
            elif name == "name" and eqn.params["name"] == REQUIREMENT:
                self.requirements += inputs
                outputs = inputs
            elif name == "device_put":
                outputs = inputs
            else:
                outputs = self._add(eqn, inputs)
            places.update(zip(eqn.outvars, outputs, strict=True))
        return [find(v) for v in jaxpr.outvars]

    def _add(self, eqn: JaxprEqn, inputs: list[int]) -> list[int]:
        name = eqn.primitive.name
        bits = 0
        for i in inputs:
            bits |= self.sources[i]
        outputs = [self._place(v.aval, bits) for v in eqn.outvars]
        whole = all(_is_whole(self.types[i][1]) for i in outputs)
        if name in _INDEX_ARITHMETIC and whole and all(i in self.known for i in inputs):
            out = _INDEX_ARITHMETIC[name](*(self.known[i] for i in inputs), **eqn.params)
            for i, x in zip(outputs, out if isinstance(out, list) else [out], strict=True):
                self.known[i] = np.asarray(x, self.types[i][1])
            return outputs
        _check_indices(eqn, [self.known.get(i) for i in inputs])
        if name in SWITCHES or name == "convert_element_type" and whole:
            self.switches |= bits
            self.compared.update(inputs)
        if name == "div" or name in POLES or name == "integer_pow" and eqn.params["y"] < 0:
            self.poles |= self.sources[inputs[name == "div"]]
        if name not in KNOWN:
            self.switches |= bits
            self.poles |= bits
        if name.startswith("custom_vjp"):
            self.reverse_only |= bits
        params = dict(eqn.params)
        if name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = _derivative_rule(eqn) if self._rules else None
        key = tuple((k, self._key_of(v, bits, k == "jvp_jaxpr_fun")) for k, v in params.items())
        self._keys.append((eqn.primitive, key, tuple(inputs)))
        self.instructions.append(Instruction(eqn.primitive, eqn.params, (*inputs,), (*outputs,)))
        return outputs

    def _key_of(self, value: Any, bits: int, is_rule: bool) -> Hashable:
        if _is_jaxpr(value):
            count = len(getattr(value, "jaxpr", value).invars)
            # A rule may call its own function, so rules within rules are followed only so deep.
            inner = Program(value, [1] * count, False, self._rules - is_rule)
            self.reverse_only |= bits if inner.reverse_only else 0
            self.switches |= bits if inner.switches and not is_rule else 0
            self.poles |= bits if inner.poles and not is_rule else 0
            return inner.key, tuple(self._key_of(x, 0, False) for x in inner.constants.values())
        if isinstance(value, tuple | list):
            return tuple(self._key_of(x, bits, is_rule) for x in value)
        try:
            if isinstance(value, np.ndarray | jax.Array):
                return value.shape, value.dtype, np.asarray(value).tobytes()
            hash(value)
        except TypeError:
            return object()  # equal to nothing: compiled again, but never stale
        return type(value), value


def trace(
    fn: Callable[..., PyTree], args: Sequence[PyTree], bits: Sequence[int] = ()
) -> tuple[Program, Structure]:
    """Return `fn` as a program to rewrite, and its result's structure. Each argument has `bits`."""
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
    pairs = itertools.zip_longest(args, bits, fillvalue=0)
    by_leaf = [bit for arg, bit in pairs for _ in jax.tree.leaves(arg)]
    return Program(closed, by_leaf, hoist=False, rules=0), jax.tree.structure(shapes)


def _is_plain(value: float | Array) -> bool:
    return not isinstance(value, jax.Array) and float(value) in _PLAIN_NUMBERS


def _is_simple_power(exponent: Var | Literal) -> bool:
    """Return whether XLA would turn this power into products and roots, which are far cheaper."""
    return isinstance(exponent, Literal) and np.ndim(exponent.val) == 0 and exponent.val in _POWERS


def _is_whole(dtype: np.dtype) -> bool:
    return getattr(dtype, "kind", "") in ("i", "u", "b")


def _is_jaxpr(value: object) -> bool:
    return hasattr(getattr(value, "jaxpr", value), "eqns")


def inner_jaxprs(params: dict[str, Any] | Sequence[Any]) -> Iterator[ClosedJaxpr | Jaxpr]:
    """Yield the bodies of the loops, branches and calls among an operation's parameters."""
    for value in params.values() if isinstance(params, dict) else params:
        if _is_jaxpr(value):
            yield value
        elif isinstance(value, tuple | list):
            yield from inner_jaxprs(value)


def _derivative_rule(eqn: JaxprEqn) -> object:
    """Return the jaxpr of a custom derivative.

    JAX holds it behind a function that is new each time.
    """
    try:
        count = len(eqn.invars) - eqn.params["num_consts"]
        jaxpr, consts, _ = eqn.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)
        return ClosedJaxpr(jaxpr, consts)
    except Exception:  # the rule itself may refuse, and JAX may hold it in another way
        return object()


def _check_indices(eqn: JaxprEqn, known: list[np.ndarray | None]) -> None:
    """Refuse a constant index that is out of range, which JAX would clamp or drop in silence."""
    name = eqn.primitive.name
    params = eqn.params
    used = []
    mode = getattr(params.get("mode"), "name", None)
    if name == "dynamic_slice":
        sizes = params["slice_sizes"]
        used = [(axis, i) for axis, i in enumerate(known[1:]) if sizes[axis] == 1]
    elif name == "gather" and mode == "PROMISE_IN_BOUNDS" and known[1] is not None:
        axes = params["dimension_numbers"].start_index_map
        used = [(axis, known[1][..., k]) for k, axis in enumerate(axes)]
    elif name.startswith("scatter") and mode == "FILL_OR_DROP" and known[1] is not None:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        used = [(axis, known[1][..., k]) for k, axis in enumerate(axes)]
    for axis, indices in used:
        shape = cast(ShapedArray, eqn.invars[0].aval).shape
        wrong = [] if indices is None else indices[(indices < 0) | (indices >= shape[axis])]
        if len(wrong):
            index = wrong[0] - shape[axis] if wrong[0] < 0 else wrong[0]  # as it was typed
            raise OutOfRange(
                f"Index {index} is out of range for axis {axis} of an array of shape {shape}, at "
                f"{source_info_util.summarize(eqn.source_info)}. Indices start at 0, and the "
                "state has the shape of the guess."
            )


class OutOfRange(IndexError, ValueError):
    """Bad input, like the package's other refusals, and what NumPy would raise."""
