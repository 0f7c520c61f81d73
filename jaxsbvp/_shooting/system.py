"""The flat problem that the core solves."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._jax.scalars import entrywise
from .._jax.trigonometry import with_vector_sines
from .._linear import blocks
from .._linear.blocks import Lanes, Parts, Vector, at
from .._linear.system import LinearSolver
from .._model.levy import Increment
from .._steppers.base import AbstractStepper

State = Float[Array, " d"]
Own = list[Array]  # the parameters that differ from path to path


_MOST_FIELDS_ON_AN_AXIS = 8  # a longer axis of the state is taken to run over space


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Solver:
    """A way to deal with the Jacobian: by blocks, by products with it, or not at all."""

    attempt: Callable  # one try: see `attempt`
    about: Callable[..., LinearSolver]  # at a solution: see `ByBlocks.about`
    strategies: Callable | None = None  # of whether the guess is constant, if it has its own
    has_blocks: bool = True
    iterates: bool = True


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FieldLabels:
    """How the flat state divides into fields, whose entries have one unit."""

    shapes: tuple[tuple[int, ...], ...]  # of the arrays of the state
    complex: tuple[bool, ...]
    others: int  # components after those, each of which is a field of its own

    @property
    def size(self) -> int:
        """The components of the state itself."""
        return sum(math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.complex, strict=True))

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each component's field, whether another may begin there, and if it is a state."""
        labels = []
        may_split = []
        count = 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            short = [n if n <= _MOST_FIELDS_ON_AN_AXIS else 1 for n in shape]
            own = np.broadcast_to(np.arange(math.prod(short)).reshape(short), shape).ravel()
            labels += [count + own] * (1 + is_complex)
            is_vector = len(shape) == 1 and not is_complex
            may_split += [is_vector & (np.arange(own.size) > 0)] * (1 + is_complex)
            count += math.prod(short)
        labels = np.concatenate([*labels, count + np.arange(self.others)]).astype(np.int32)
        may_split = np.concatenate([*may_split, np.zeros(self.others, bool)])
        return labels, may_split, np.arange(len(labels)) < len(labels) - self.others


class Equation(Protocol):
    """Real equations and conditions for one path, as a PyTree of all that they depend on."""

    @property
    def bounds(self) -> Float[Array, "2 d"] | None: ...

    @property
    def unknown_places(self) -> np.ndarray: ...

    def fields(self) -> FieldLabels: ...

    def initial_state(self, own: Own) -> tuple[State, Array]: ...

    def for_tangents(self, in_inputs: bool = False) -> "Equation": ...

    def advanced(self, advance: Callable[..., State], *inputs: PyTree) -> State: ...

    def step(
        self,
        stepper: AbstractStepper,
        t: Array,
        h: Array,
        y: State,
        increment: Increment,
        own: Own,
        **off: bool,
    ) -> State: ...

    def drift(self, t: Array, z: State, own: Own) -> State: ...

    def noise(self, t: Array, z: State, w: Array, own: Own) -> State: ...

    def boundary(self, zs: Float[Array, "times d"], own: Own, exact: bool = True) -> State: ...

    def state(self, z: State) -> PyTree: ...


class Paths(NamedTuple):
    """What sets paths apart. The path axis is first in a batch, and last in a chunk."""

    increments: Increment
    own: Own


class System(NamedTuple):
    """An equation on a grid. Differentiating with respect to it covers `args` and closures."""

    equation: Equation
    advance: Callable[..., State]  # a PyTree too, called as `(equation, t, h, y, increment, own)`
    ts: Float[Array, " points"]  # the last time may be repeated, to fill a standard size
    steps: Int[Array, ""]  # without those repeats
    condition_points: Int[Array, " times"]  # the grid indices at which the conditions read
    solver: Solver

    def for_tangents(self, in_inputs: bool = False) -> "System":
        """Return the system whose steps have the real derivative: in the state, or in all."""
        return self._replace(equation=self.equation.for_tangents(in_inputs))

    def step(self, t: Array, h: Array, y: Parts, increment: Increment, own: Own) -> Parts:
        """Take one step of one path."""
        return _step(self.equation, self.advance, t, h, y, increment, own)

    def stepping(
        self, paths: Paths, n: Array, noise: Lanes | None = None
    ) -> Callable[[Parts], Parts]:
        """Return the step from grid point `n` for a chunk, perhaps with a share of the noise."""
        t, increment = at((self.ts, paths.increments), n)
        h = at(self.ts, n + 1) - t
        if noise is not None:
            dW, H, A = increment
            H = None if H is None else noise[None] * H
            A = None if A is None else noise[None, None] ** 2 * A
            increment = Increment(noise[None] * dW, H, A)
        return lambda y: self.step_chunk(t, h, y, increment, paths.own)

    def step_chunk(self, t: Array, h: Array, y: Parts, increment: Increment, own: Own) -> Parts:
        """Take one step of every path of a chunk."""
        return over_lanes(self.step, t, h, y, increment, own)

    def misfit(self, ys: Float[Array, "times d lanes"], own: Own, exact: bool) -> Vector:
        return jax.vmap(lambda ys, own: self.equation.boundary(ys, own, exact), -1, -1)(ys, own)

    def boundary_jacobian(self, ys: Array, own: Own) -> Float[Array, "times d d lanes"]:
        # Reverse mode takes d passes, however many switching points there are.
        jacobian = jax.jacfwd if len(ys) <= 2 and blocks.is_small(ys.shape[1]) else jax.jacrev
        one_path = jacobian(lambda ys, own: self.equation.boundary(ys, own, False))
        return jax.vmap(one_path, -1, -1)(ys, own).swapaxes(0, 1)


@partial(jax.jit, inline=True)  # so that all the kernels which take steps share one trace
def _step(equation: Equation, advance: Callable[..., State], *inputs: PyTree) -> Parts:
    def step(t: Array, h: Array, y: Parts, increment: Increment, own: Own) -> Parts:
        return blocks.split(equation.advanced(advance, t, h, blocks.join(y), increment, own))

    return on_parts(step, inputs[2])(*inputs)


def on_parts(fn: Callable[..., PyTree], like: Parts) -> Callable[..., PyTree]:
    """Rewrite `fn(t, h, y, ...)`, a function of one path, as suits a state like that one."""
    return entrywise(fn, 2) if isinstance(like, tuple) else with_vector_sines(fn)


def over_lanes(fn: Callable[..., PyTree], t: Array, h: Array, y: Parts, *rest: PyTree) -> PyTree:
    """Map a function of one path over a chunk, whose lanes share the first two arguments."""
    if isinstance(y, tuple) or y.shape[-1] > 1:
        return jax.vmap(partial(fn, t, h), -1, -1)(y, *rest)
    # XLA fuses a stencil's shifts only on a plain vector, and then runs twice as fast.
    out = fn(t, h, *jax.tree.map(lambda x: x[..., 0], (y, *rest)))
    # A new axis would transpose to a sum, which cannot be fused.
    return jax.tree.map(lambda x: x.reshape(-1, 1), out)
