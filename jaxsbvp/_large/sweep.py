"""The sweep of a large state, which keeps by step what every pass would compute again.

Two tables serve a large state. One holds what depends on the time and the noise alone, such as a
forcing and the weights of `Exponential`, and lasts for a whole try. The other holds what a tangent
is multiplied by along one trajectory, such as the drift's slopes. With both, a product with the
Jacobian takes four Fourier transforms a step in place of seven, and no sine or exponential.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.code import kernel, long_running
from .._jax.hoist import Split, split
from .._linear import blocks
from .._linear.blocks import Parts, Vector, Vectors, at
from .._linear.mesh import Slots
from .._shooting.defects import Range
from .._shooting.start import Nodes
from .._shooting.system import Paths, System
from .passes import Note, Resets, forward

_WIDEST = 10  # states for each step, beyond which a table is not worth its memory
_STEPS_AT_ONCE = 16  # that are tabulated side by side, since Fourier transforms then vectorise

ByStep = list[Array] | None


class Tables(NamedTuple):
    """Either may be `None`, and is then computed as it is needed."""

    of_times: ByStep = None
    of_slopes: ByStep = None


class _Staged(NamedTuple):
    """A step `apply(inputs(n), x)`, of which the part that does not depend on `x` may be kept."""

    inputs: Callable[[Array], PyTree]  # which only reads arrays
    apply: Callable[[PyTree, Parts], Parts]
    like: Vector

    def parts(self) -> Split:
        return split(self.apply, jax.eval_shape(self.inputs, np.int32(0)), blocks.split(self.like))

    def worth_keeping(self) -> Split | None:
        parts = self.parts()
        return parts if parts.size <= _WIDEST * self.like.size else None

    def tabulated(self, steps: int) -> ByStep:
        parts = self.worth_keeping()
        if parts is None:
            return None
        # The last row is repeated, so that no remainder is compiled as a loop of its own.
        numbers = np.minimum(np.arange(steps + -steps % _STEPS_AT_ONCE, dtype=np.int32), steps - 1)
        rows = jax.vmap(lambda n: parts.early(self.inputs(n)))
        table = jax.lax.map(rows, numbers.reshape(-1, _STEPS_AT_ONCE))
        return [x.reshape(len(numbers), *x.shape[2:]) for x in table]

    def reading(self, table: ByStep) -> "_Staged":
        """Return the same step, which now takes that part from the table."""
        if table is None:
            return self
        late = self.parts().late
        return _Staged(
            lambda n: (at(table, n), self.inputs(n)), lambda a, x: late(a[0], a[1], x), self.like
        )

    def __call__(self, n: Array, x: Parts) -> Parts:
        return self.apply(self.inputs(n), x)


def state_step(system: System, paths: Paths, like: Vector, tables: Tables) -> _Staged:
    """Return the step of the state."""
    step = _Staged(lambda n: n, lambda n, y: system.stepping(paths, n)(y), like)
    return step.reading(tables.of_times)


def tangent_step(system: System, paths: Paths, ys: Vectors, tables: Tables) -> _Staged:
    """Return the step of a tangent along `ys`."""
    return _along(state_step(system, paths, ys[0], tables), ys).reading(tables.of_slopes)


def _along(step: _Staged, ys: Vectors) -> _Staged:
    def push(inputs: tuple[PyTree, Vector], x: Parts) -> Parts:
        own, y = inputs
        return jax.jvp(partial(step.apply, own), (blocks.split(y),), (x,))[1]

    return _Staged(lambda n: (step.inputs(n), at(ys, n)), push, step.like)


@kernel
def tabulate_times(system: System, paths: Paths, like: Vectors) -> Tables:
    """Return the table that serves every trajectory."""
    return Tables(state_step(system, paths, like[0], Tables()).tabulated(len(system.ts) - 1))


def slopes_of(step: _Staged) -> Note | None:
    """Return the row of the table of slopes for that step from a state, if one is to be kept.

    A sweep notes it in passing, since XLA then computes the step's stages once for both.
    """
    parts = _along(step, step.like[None]).worth_keeping()
    if parts is None:
        return None
    return lambda n, y: parts.early((step.inputs(n), blocks.join(y)))


class Swept(NamedTuple):
    """A trajectory, with what it misses by."""

    ys: Vectors
    starts: Vectors  # the states at the slots, of which those at the nodes were given
    r: Vectors
    b: Vector
    span: Range
    slopes: ByStep

    def at_slots(self) -> "Swept":
        """Drop what is kept by step, so that a kernel which reads the rest serves any drift."""
        return self._replace(ys=None, slopes=None)


@long_running
def sweep(
    system: System, paths: Paths, tables: Tables, slots: Slots, nodes: Nodes, starts: Vectors
) -> Swept:
    """Step from the values at the nodes, keeping every state. The end is never a node."""
    numbers = np.arange(len(starts))[:, None]
    nodes = nodes & (numbers < slots.last)
    resets = Resets(slots, nodes, jnp.where(nodes[:, None], starts, 0))
    step = state_step(system, paths, starts[0], tables)
    passed = forward(system, step, starts[0], resets, keep=True, note=slopes_of(step))
    arrivals = cast(Array, passed.by_slot)
    states = resets.leaving(arrivals)
    states = jnp.where((numbers <= slots.last)[:, None], states, at(states, slots.last)[None])
    r = jnp.where((nodes & (numbers > 0))[:, None], arrivals - starts, 0)
    b = system.misfit(states[slots.condition_points], paths.own, False)
    span = Range.of(jnp.concatenate([states, states + r]))
    return Swept(cast(Array, passed.by_point), states, r, b, span, passed.notes)
