"""Rules that place the shooting points of one path."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._linear import blocks
from .._model.levy import Increment
from .._runtime.arrays import as_float, require_above, whole_number
from .._steppers.base import AbstractStepper
from .survey import allowed_growth
from .system import Own, State, System

Mask = Bool[Array, " points"]
Threshold = ArrayLike | Callable[[Array], ArrayLike] | None


class Track(eqx.Module):
    """One path, as a segmentation sees it."""

    system: System
    stepper: AbstractStepper
    increments: Increment
    own: Own
    reference: Float[Array, "points d"]  # the approximation to place the points along
    denser: Bool[Array, ""]  # whether the points placed last time were too few

    @property
    def ts(self) -> Float[Array, " points"]:
        return self.system.ts

    @property
    def dW(self) -> Float[Array, "steps m"]:
        return self.increments.dW

    @property
    def ys(self) -> PyTree:
        return jax.vmap(self.system.equation.state)(self.reference)

    def step(self, n: Array, y: State, increment: Increment, **off: bool) -> State:
        """Step from grid point `n` to the next, perhaps with `drift=False` or `noise=False`."""
        t = self.ts[n]
        h = self.ts[n + 1] - self.ts[n]
        return self.system.equation.step(self.stepper, t, h, y, increment, self.own, **off)

    def scan(
        self, rule: Callable[..., tuple[PyTree, Array]], carry: PyTree, xs: PyTree = None
    ) -> Array:
        """Scan `rule(carry, n, increment, xs[n], whether n + 1 must be cut)` over steps."""
        forced = jnp.zeros(len(self.ts), bool).at[self.system.condition_points].set(True)
        inputs = (jnp.arange(len(self.dW)), self.increments, xs, forced[1:])
        return jax.lax.scan(lambda carry, x: rule(carry, *x), carry, inputs)[1]


class AbstractSegmentation(eqx.Module):
    """A rule for the shooting points. The ends and the conditions' times are always added.

    Attributes:
        adaptive: Whether the solver may add points and use continuation when Newton fails.
        prefers_theta: Whether to start from the paper's first approximation, rather than
            keep it for a second try.
    """

    adaptive: ClassVar[bool] = False
    prefers_theta: ClassVar[bool] = False

    @abc.abstractmethod
    def place(self, track: Track) -> Mask:
        """Mark the shooting points of one path on its grid.

        Args:
            track: Has the grid `track.ts`, the increments `track.dW` and the current
                approximation `track.ys`.
        """


class GrowthBound(AbstractSegmentation):
    """Cut where the exact Jacobian of a segment's flow has grown too large. The default.

    Growth is measured along the guess, in a way that depends neither on the origin nor on the
    units of the state. If Newton fails, points are placed again along its iterate, then more
    densely, and continuation is the last resort.

    Attributes:
        limit: The most that a segment may grow. The default is 3 in float64 and 2.5 in float32.
            Short segments cost little, and keep a nonlinear problem nearly linear.
    """

    limit: ArrayLike | None = eqx.field(
        default=None, converter=lambda x: None if x is None else as_float(x)
    )
    adaptive: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.limit is not None:
            require_above("GrowthBound's `limit`", self.limit, 1)

    def place(self, track: Track) -> Mask:
        # The solver gets these points from `survey`. This serves rules that build on this one.
        limit = jnp.asarray(growth_limit(self, track.ts.dtype, track.denser))
        identity = blocks.identity(track.reference[0])

        def rule(carry: tuple, n: Array, increment: Increment, y: State, forced: Array) -> tuple:
            jacobian, begin = carry
            _, jacobian = blocks.push(lambda y: track.step(n, y, increment), y, jacobian)
            growth = blocks.growth(jacobian)
            cut = forced | ~(growth <= allowed_growth(limit, begin, n + 1, len(track.dW)))
            verdict = cut.astype(jnp.int8) + (~(growth <= limit**2)).astype(jnp.int8)
            return blocks.where(cut, (identity, n + 1), (jacobian, begin)), verdict

        verdicts = track.scan(rule, (identity, jnp.array(0)), track.reference[:-1])
        # A step that overshoots by far, or overflows, gets a segment to itself.
        return jnp.pad(verdicts > 0, (1, 0)) | jnp.pad(verdicts > 1, (0, 1))


def growth_limit(rule: GrowthBound, dtype: DTypeLike, denser: Array | bool) -> Array:
    """Return the most that a segment may grow."""
    default = 3 if dtype == jnp.float64 else 2.5
    limit = jnp.asarray(default if rule.limit is None else rule.limit, dtype)
    return jnp.where(denser, jnp.sqrt(limit), limit)


class StopLoss(AbstractSegmentation):
    """The paper's rule, which compares drift-only and noise-only probes with theta.

    Both probes leave the first approximation theta at a shooting point. The next point is the
    first at which `norm(drift probe) >= alpha * norm(theta)` or
    `norm(noise probe) >= beta * norm(theta)`. The rule depends on where the origin is, so
    it can miss an instability.

    Attributes:
        alpha: A number or a function of `t`. `None` turns the drift test off.
        beta: The same for the noise test.
        norm: A function of the state, or the order of a vector norm. The default is the
            maximum norm.
    """

    alpha: Threshold = 2.0
    beta: Threshold = 1.5
    norm: Callable[[PyTree], ArrayLike] | float | str | None = eqx.field(default=None, static=True)
    prefers_theta: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            if not (value is None or callable(value)):
                require_above(f"StopLoss's `{name}` (None turns its test off)", value, 0)
        if not (self.norm is None or callable(self.norm) or isinstance(self.norm, int | float)):
            raise TypeError("`norm` is a function of the state, or an order such as 2 or jnp.inf.")

    def place(self, track: Track) -> Mask:
        tests = ((self.alpha, {"noise": False}), (self.beta, {"drift": False}))
        state = track.system.equation.state

        def rule(
            probes: list[State], n: Array, increment: Increment, theta: State, cut: Array
        ) -> tuple:
            moved = []
            for (threshold, off), probe in zip(tests, probes, strict=True):
                if threshold is not None:
                    probe = track.step(n, probe, increment, **off)
                    factor = threshold(track.ts[n + 1]) if callable(threshold) else threshold
                    size, allowed = (self._size(state(y)) for y in (probe, theta))
                    cut |= ~(size < factor * allowed)
                moved.append(probe)
            return blocks.where(cut, [theta, theta], moved), cut

        return jnp.pad(track.scan(rule, [track.reference[0]] * 2, track.reference[1:]), (1, 0))

    def _size(self, y: PyTree) -> PyTree:
        if callable(self.norm):
            return self.norm(y)
        return jnp.linalg.norm(ravel_pytree(y)[0], jnp.inf if self.norm is None else self.norm)


class ExitProbability(AbstractSegmentation):
    """The paper's probabilistic rule: cut where a probe is likely to have outgrown theta.

    It is `StopLoss` in the maximum norm, with the noise probe replaced by its law. That is taken
    as normal, about theta at the last point and with the variance that the diffusion builds up
    along theta. So the points do not depend on the increments, except through theta.

    Attributes:
        alpha: Cut where the drift probe reaches `alpha * norm(theta)`, which is then certain.
        beta: Cut where the noise probe has reached `beta * norm(theta)`,
        level: with this probability.
    """

    alpha: float = 2.0
    beta: float = 1.5
    level: float = 0.5
    prefers_theta: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("alpha", "beta", "level"):
            require_above(f"ExitProbability's `{name}`", getattr(self, name), 0)
        require_above("One less ExitProbability's `level`", 1 - self.level, 0)

    def place(self, track: Track) -> Mask:
        equation = track.system.equation
        units = np.eye(track.dW.shape[1], dtype=track.ts.dtype)

        def size(z: State) -> Array:
            return jnp.abs(ravel_pytree(equation.state(z))[0])

        def rule(carry: tuple, n: Array, increment: Increment, theta: State, cut: Array) -> tuple:
            probe, origin, variance = carry
            t = track.ts[n]
            probe = track.step(n, probe, increment, noise=False)
            columns = jax.vmap(lambda w: equation.noise(t, theta, w, track.own))(units)
            variance += (track.ts[n + 1] - t) * jnp.sum(columns**2, axis=0)
            bound = self.beta * size(theta).max()
            spread = size(jnp.sqrt(variance))
            tails = jnp.stack([size(origin) - bound, -size(origin) - bound]) / spread[None]
            chance = jnp.nansum(jax.scipy.special.ndtr(tails))  # summed over the components
            cut |= ~(size(probe).max() < self.alpha * size(theta).max()) | (chance >= self.level)
            return blocks.where(cut, (theta, theta, 0 * variance), (probe, origin, variance)), cut

        start = track.reference[0]
        return jnp.pad(track.scan(rule, (start, start, 0 * start), track.reference[1:]), (1, 0))


class IncrementBound(AbstractSegmentation):
    """The paper's other rule: cut where the Brownian motion has moved far enough.

    Attributes:
        limit: The next point is the first at which some component of `W` is at least this
            far from its value at the last one.
    """

    limit: ArrayLike = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        require_above("IncrementBound's `limit`", self.limit, 0)

    def place(self, track: Track) -> Mask:
        def rule(moved: Array, n: Array, increment: Increment, _: None, forced: Array) -> tuple:
            moved += increment.dW
            cut = forced | jnp.any(jnp.abs(moved) >= self.limit)
            return jnp.where(cut, 0, moved), cut

        return jnp.pad(track.scan(rule, jnp.zeros_like(track.dW[0])), (1, 0))


class Uniform(AbstractSegmentation):
    """Segments of equally many steps. `Uniform(1)` is simple shooting.

    Attributes:
        segments: How many. More than the grid has steps means one per step.
    """

    segments: int = eqx.field(static=True, converter=lambda n: whole_number("segments", n))

    def place(self, track: Track) -> Mask:
        steps = track.system.steps
        segments = min(self.segments, len(track.dW))
        indices = jnp.round(np.linspace(0, 1, segments + 1) * steps).astype(int)
        return jnp.zeros(len(track.ts), bool).at[indices].set(True)
