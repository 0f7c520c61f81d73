"""The flat equation, built from the traced callbacks."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.capture import filled
from .._jax.tracing import EitherArray
from .._model.args import Args
from .._model.levy import Increment
from .._shooting.system import FieldLabels, Own, State
from .._steppers.base import AbstractStepper, second_order
from .layout import STATE, TIME, Callbacks, Layout
from .packing import Packing
from .switches import in_two_at_a_switch, moving_switches, with_moving_switches

_STATIC = {"static": True}
_FEW_NOISES = 32  # that are differentiated at once. All at once would make a matrix of the state.


class Plane(NamedTuple):
    """One more condition, `normal @ z = offset`, on the state at a time. It cuts a branch."""

    time: EitherArray
    normal: EitherArray
    offset: EitherArray
    least: EitherArray  # sizes below which no digits are asked for, as where a branch passes zero


class Delays(NamedTuple):
    """How the conditions' times move against their grid points. Only their derivative counts."""

    times: Float[Array, " times"]
    by: Float[Array, " times"]  # zeros


# Of the steps: their values, their derivative in the state, that in all else too, or a likelihood.
Purpose = Literal["solution", "tangent", "inputs", "fit"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A real multi-point problem in `layout.size` variables. The functions act on one path."""

    callbacks: Callbacks
    args: Args
    bounds: Float[Array, "2 d"] | None
    span: Float[Array, " 2"] | None  # of the grid, if a coefficient may jump in time
    layout: Layout = dataclasses.field(metadata=_STATIC)
    calculus: str = dataclasses.field(metadata=_STATIC)
    diagonal: bool = dataclasses.field(metadata=_STATIC)
    plane: Plane | None = None  # which picks a point on a branch
    earliest: Float[Array, ""] | None = None  # time that the drift is read at: see `singular`
    box: Float[Array, "2 d"] | None = None  # the bounds of the `Unknown`s, within the flat state
    pace: State | None = None  # a factor on each component of the drift: see `slowed`
    delays: Delays | None = None
    purpose: Purpose = dataclasses.field(default="solution", metadata=_STATIC)

    def for_tangents(self, in_inputs: bool = False) -> "Model":
        """Return the model whose steps have the real equation's derivative, and not their own."""
        has_roots = self.bounds is not None and self.multiplicative
        if has_roots or any(moving_switches(self, in_inputs)) or self.delays is not None:
            return dataclasses.replace(self, purpose="inputs" if in_inputs else "tangent")
        return self

    @property
    def is_for_tangents(self) -> bool:
        return self.purpose in ("tangent", "inputs")

    def advanced(
        self, advance: Callable[..., State], t: Array, h: Array, y: State, dW: Increment, own: Own
    ) -> State:
        """Return the state after a step by `advance`, as the purpose asks."""
        if self.purpose == "fit":
            return in_two_at_a_switch(advance, self, t, h, y, dW, own)
        end = advance(self, t, h, y, dW, own)
        if self.is_for_tangents:
            return with_moving_switches(self, t, h, y, end, dW.dW, own)
        return end

    def state(self, z: State) -> PyTree:
        """Return the state in the user's terms."""
        return self.layout.unpack(self.confine(z))[0]

    @property
    def unknown_places(self) -> np.ndarray:
        """Where the unknowns lie in the flat state."""
        return self.layout.state.size + np.arange(self.layout.unknowns.size)

    def flat_place(self, leaf: int) -> int:
        """Return where the `Unknown` that is that leaf of `args` lies in the flat state."""
        unknowns = self.layout.unknowns
        number = self.args.unknown_places.index(leaf)
        if unknowns.shapes[number] != () or unknowns.complex[number]:
            raise ValueError("The parameter of a fold must be a real scalar, such as Unknown(1.0).")
        earlier = zip(unknowns.shapes[:number], unknowns.complex, strict=False)
        return self.layout.state.size + sum(math.prod(shape) * (1 + c) for shape, c in earlier)

    def fields(self) -> FieldLabels:
        """Return how the flat state divides into fields."""
        state = self.layout.state
        return FieldLabels(state.shapes, state.complex, self.layout.size - state.size)

    def initial_state(self, own: Own) -> tuple[State, Array]:
        """Return the state that `Initial` asks for, and whether it is within the bounds."""
        z = 0 - self._conditions(jnp.zeros((2, self.layout.size), self.layout.state.dtype), own)
        if self.bounds is None:
            return z, jnp.ones((), bool)
        return z, jnp.all((z >= self.bounds[0]) & (z <= self.bounds[1]))

    def confine(self, z: Array) -> Array:
        """Return the nearest state in bounds, by a margin that keeps `log` and `1 / y` finite."""
        if self.bounds is None:
            return z
        limits = jnp.asarray(self.bounds)
        info = jnp.finfo(z.dtype)
        room = jnp.maximum(float(info.eps) * jnp.abs(limits), float(info.tiny) ** 0.4)
        room = jnp.where(jnp.isfinite(limits), room, 0)
        lower, upper = (
            jnp.broadcast_to(x, z.shape) for x in (limits[0] + room[0], limits[1] - room[1])
        )
        return jnp.where(z < lower, lower, jnp.where(z > upper, upper, z))

    def inputs(self, z: State, own: Own) -> tuple[PyTree, PyTree]:
        """Return the last two arguments of the callbacks."""
        y, unknowns, _ = self.layout.unpack(z)
        count = len(self.args.own)  # any further ones come from a `vmap`
        blanks = self.args.interleave(unknowns, own[:count])
        return y, (filled(self.args.arrays, own[count:]), blanks, own[count:])

    def drift(self, t: Array, z: State, own: Own, calculus: str = "stratonovich") -> State:
        layout = self.layout
        z = self.confine(z)
        t = t if self.earliest is None else jnp.where(t < self.earliest, self.earliest, t)
        inputs = self.inputs(z, own)
        rates = [
            layout.state.pack(self.callbacks.drift(t, *inputs)),
            jnp.zeros(layout.unknowns.size, z.dtype),
            layout.integrals.pack(self.callbacks.density(t, *inputs)),
        ]
        rate = jnp.concatenate([x for x in rates if x.size])
        rate = rate if self.pace is None else self.pace * rate
        if calculus == self.calculus or not self.multiplicative:
            return rate
        shift = self._ito_shift(t, z, own)
        return rate + shift if calculus == "ito" else rate - shift

    def _ito_shift(self, t: Array, z: State, own: Own) -> State:
        """Return half the sum, over the noises, of the derivative of `g_j` along itself."""
        count = self.layout.noise_dim
        state = self.layout.state

        def noise(t: Array, z: State, w: Array) -> State:
            return self._noise(t, z, w, own)

        def along_itself(w: Array) -> State:
            return jax.jvp(lambda z: noise(t, z, w), (z,), (noise(t, z, w),))[1]

        if count <= _FEW_NOISES:
            return second_order(noise, t, z, jnp.eye(count, dtype=z.dtype)) / 2
        numbers = np.arange(count)
        assert self.callbacks.diffusion is not None
        if self.diagonal and self.callbacks.diffusion.is_pointwise(STATE):
            # The noises of one array do not touch each other, so they can be taken together.
            ends = np.cumsum([0, *map(math.prod, state.shapes)])
            masks = [(numbers >= a) & (numbers < b) for a, b in itertools.pairwise(ends)]
            return jnp.stack([along_itself(mask.astype(z.dtype)) for mask in masks]).sum(0) / 2

        def add_some(total: State, some: Array) -> tuple[State, None]:
            units = (some[:, None] == numbers[None]).astype(z.dtype)
            return total + jax.vmap(along_itself)(units).sum(0), None

        groups = np.arange(count + -count % _FEW_NOISES).reshape(-1, _FEW_NOISES)
        return jax.lax.scan(jax.checkpoint(add_some), jnp.zeros_like(z), groups)[0] / 2

    def noise(self, t: Array, z: State, w: Array, own: Own) -> State:
        """Return the product of the diffusion with `w`."""
        return self._noise(t, self.confine(z), w, own)

    def _noise(self, t: Array, z: State, w: Array, own: Own) -> State:
        state = self.layout.state
        diffusion = self.callbacks.diffusion
        if diffusion is None or self.layout.noise_dim == 0:
            return jnp.zeros_like(z)
        g = diffusion(t, *self.inputs(z, own))
        if self.diagonal:
            offsets = itertools.pairwise(np.cumsum([0] + [x.size for x in g]))
            shares = zip(offsets, state.complex, strict=True)
            factors = [w[a:b] for (a, b), is_complex in shares for _ in range(1 + is_complex)]
            product = state.pack(g) * jnp.concatenate(factors)
        elif len(w) == 1:
            product = state.pack(g) * w
        else:
            product = jnp.matmul(state.pack(g, w.shape), w, precision="highest")
        rest = jnp.zeros(len(z) - state.size, z.dtype)
        return jnp.concatenate([product, rest]) if rest.size else product

    @property
    def multiplicative(self) -> bool:
        return self.callbacks.diffusion is not None and self.callbacks.diffusion.reads(STATE)

    @property
    def reads_time(self) -> bool:
        return any(fn.reads(TIME) for fn in self.callbacks.of_time)

    @property
    def has_switch(self) -> bool:
        """Whether the equation compares or rounds the state, and so may have no derivative."""
        return any(fn is not None and fn.jumps_in(STATE) for fn in self.callbacks)

    def branches(self, t: Array, z: State, own: Own) -> list[Array]:
        """Return values that change just where the drift has a jump or a kink."""
        inputs = (t, *self.inputs(self.confine(z), own))
        found = [
            x for fn in (self.callbacks.drift, self.callbacks.density) for x in fn.branches(*inputs)
        ]
        return found if self.bounds is None else [*found, self.confine(z) == z]

    def landmarks(self, t: Array, z: State, own: Own) -> list[Array]:
        """Return values that change wherever the drift may have a narrow feature."""
        inputs = (t, *self.inputs(self.confine(z), own))
        functions = (self.callbacks.drift, self.callbacks.density)
        return [x for fn in functions for x in (*fn.branches(*inputs), *fn.signs(*inputs))]

    def step(
        self,
        stepper: AbstractStepper,
        t: Array,
        h: Array,
        y: State,
        increment: Increment,
        own: Own,
        **off: bool,
    ) -> State:
        """Take one step, perhaps with `drift=False` or `noise=False`."""
        forcing = None
        if stepper._takes_milstein_term and self.calculus != "ito" and self.multiplicative:
            forcing = self._milstein_rate(t, h, y, increment.dW, own)

        def drift(time: Array, z: State) -> State:
            if not off.get("drift", True):
                return jnp.zeros_like(z)
            rate = self.drift(self.within(time, t, h), z, own, stepper.calculus)
            return rate if forcing is None else rate + forcing

        def noise(time: Array, z: State, w: Array) -> State:
            if not off.get("noise", True):
                return jnp.zeros_like(z)
            time = self.within(time, t, h)
            if self.is_for_tangents and self.bounds is not None and self.multiplicative:
                z = self._blunted(time, h, z, own)
            return self.noise(time, z, w, own)

        return stepper.step(drift, noise, t, h, y, increment)

    def _blunted(self, t: Array, h: Array, z: State, own: Own) -> State:
        """Return the state, with less of a derivative where a step's noise reaches a bound.

        A root's slope has no limit there, and the products of such slopes have no useful mean.
        This leaves about the slope of a secant over the step's spread.
        """
        model, h, still, own = jax.lax.stop_gradient((self, h, z, own))
        assert model.bounds is not None and model.callbacks.diffusion is not None
        state = self.layout.state
        g = model.callbacks.diffusion(t, *model.inputs(model.confine(still), own))
        columns = (
            state.pack(g)[:, None] if self.diagonal else state.pack(g, (self.layout.noise_dim,))
        )
        spread = jnp.sqrt(h * jnp.sum(columns**2, 1))
        spread = jnp.pad(spread, (0, len(z) - state.size))
        room = jnp.minimum(still - model.bounds[0], model.bounds[1] - still)
        return still + jnp.where(
            room < spread, jnp.nan_to_num(jnp.maximum(room, 0) / spread), 1
        ) * (z - still)

    def _milstein_rate(self, t: Array, h: Array, y: State, dW: Array, own: Own) -> State:
        """Return Milstein's term over the step's length. Its mean is zero.

        A stiff stepper damps a fast mode's noise as a random kick. The Stratonovich product also
        has a steady part, which that would get wrong, so the stepper is given the Ito drift. This
        term then restores strong order 1, and as a part of the drift it is damped as one.
        """
        t = t + h / 2
        euler = self.noise(t, y, dW, own)
        change = self.noise(t, y + euler / 2, dW, own) - euler
        steady = self.drift(t, y, own, "ito") - self.drift(t, y, own)
        return change / jnp.where(h > 0, h, 1) - steady

    def within(self, time: Array, t: Array, h: Array) -> Array:
        """Move a stage's time off the ends of its step, by a few units of rounding.

        A step then sees its own side of a jump, whether that was written with `<` or `<=`. The
        ends of the grid stay where they are if the equation may be singular there, for the sake
        of `jnp.where(t > 0, y / t, limit)`.
        """
        if self.span is None:
            return time
        span, fixed, start, length = jax.lax.stop_gradient((self.span, time, t, h))
        reach = 16 * float(jnp.finfo(span.dtype).eps) * jnp.maximum(-span[0], span[1])
        after = before = jnp.minimum(reach, length / 4)
        if any(fn.divides_by(TIME) for fn in self.callbacks.of_time):
            after = jnp.where(start > span[0], after, 0)
            before = jnp.where(start + length < span[1] - reach, before, 0)
        # A stage beyond its step, as some tableaux have, is left alone.
        inside = (fixed >= start) & (fixed <= start + length)
        moved = jnp.minimum(jnp.maximum(fixed, start + after), start + length - before)
        return time + jnp.where(inside, moved - fixed, 0)

    def boundary(self, zs: Float[Array, "times d"], own: Own, exact: bool = True) -> State:
        """Return the conditions.

        Beyond the bounds they go on linearly, unless they must be `exact`.
        """
        if self.plane is not None:
            miss = jnp.sum(self.plane.normal * zs[-1]) - self.plane.offset
            others = dataclasses.replace(self, plane=None).boundary(zs[:-1], own, exact)
            return jnp.concatenate([others, miss[None]])
        inside = self.confine(zs)
        if exact or self.bounds is None:
            return self._conditions(inside, own)
        value, slope = jax.jvp(lambda zs: self._conditions(zs, own), (inside,), (zs - inside,))
        return value + slope

    def _delayed(self, t: Array, delay: Array, z: State, own: Own) -> State:
        """Return the state a moment later, to second order. A singular end cannot move."""
        is_regular = jnp.isfinite(self.drift(t, z, own)).all()
        t, delay = jnp.where(is_regular, t, t + 1), jnp.where(is_regular, delay, 0)
        return z + delay * self.drift(t + delay / 2, z + delay / 2 * self.drift(t, z, own), own)

    def _conditions(self, zs: Array, own: Own) -> State:
        layout = self.layout
        count = len(zs) - 2 * (layout.size > layout.state.size)  # see `find_condition_points`
        read = zs[:count]
        if self.is_for_tangents and self.delays is not None:
            read = jax.vmap(self._delayed, (0, 0, 0, None))(*self.delays, read, own)
        ys = layout.unpack(read)[0]
        integral = layout.unpack(zs[-1])[2]
        residuals = self.callbacks.residual(integral, ys, self.inputs(zs[-1], own)[1])
        flat = Packing.of(residuals, zs.dtype).pack(residuals)
        if layout.integrals.size:
            return jnp.concatenate([flat, zs[-2, -layout.integrals.size :]])
        return flat


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepping:
    """A stepper, as the function of a model that a `System` calls."""

    stepper: AbstractStepper

    def __call__(self, model: Model, *inputs: PyTree) -> State:
        return model.step(self.stepper, *inputs)
