"""Split a function by what its parts depend on, so that none is computed needlessly often."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, PyTree

from .program import replay, trace

_EARLY, _LATE = 1, 2  # the bits of the two arguments


class Split(NamedTuple):
    """A function of two arguments, as `late(early(a), a, b)`."""

    early: Callable[[PyTree], list[Array]]
    late: Callable[[list[Array], PyTree, PyTree], PyTree]
    size: int  # of all that `early` returns


def split(fn: Callable[[PyTree, PyTree], PyTree], like_a: PyTree, like_b: PyTree) -> Split:
    """Split `fn` for arguments like these. What neither of them affects is computed now."""
    program, result = trace(fn, (like_a, like_b), (_EARLY, _LATE))
    count = len(jax.tree.leaves(like_a))

    def latest(places: tuple[int, ...]) -> int:
        return min(_LATE, max((program.sources[i] for i in places), default=0))

    constant, first, second = (
        [x for x in program.instructions if latest(x.inputs) == bit] for bit in (0, _EARLY, _LATE)
    )
    fixed = replay(constant, program.known | program.constants)
    read = {*program.outputs, *(i for x in second for i in x.inputs)}
    passed = sorted(i for i in read - set(program.arguments) if program.sources[i] == _EARLY)

    def early(a: PyTree) -> list[Array]:
        given = dict(zip(program.arguments[:count], jax.tree.leaves(a), strict=True))
        memory = replay(first, fixed | given)
        return [memory[i] for i in passed]

    def late(values: list[Array], a: PyTree, b: PyTree) -> PyTree:
        places = [*passed, *program.arguments]
        given = dict(zip(places, [*values, *jax.tree.leaves((a, b))], strict=True))
        memory = replay(second, fixed | given)
        return result.unflatten(memory[i] for i in program.outputs)

    return Split(early, late, sum(math.prod(program.types[i][0]) for i in passed))


def hoisted(fn: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Return `fn` for arguments like this one, with all that they do not affect computed now.

    XLA leaves such work within a CPU's loops. A forcing such as `cos(x - t)` can cost several
    times the rest of a drift.
    """
    late = split(lambda _, x: fn(x), None, like).late
    return lambda x: late([], None, x)
