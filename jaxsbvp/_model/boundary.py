"""Boundary conditions."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from .._runtime.arrays import arrays_from_lists, as_float

Times = ArrayLike | Sequence[ArrayLike]


class AbstractBoundary(eqx.Module):
    """Conditions on the states at some times, and perhaps on a time integral.

    There must be one residual per number in the state, and one per `Unknown` number.
    """

    @abc.abstractmethod
    def points(self) -> Float[Array, " times"] | None:
        """Return the times at which the state is read, or `None` for the two ends of the grid."""

    @abc.abstractmethod
    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        """Return what must vanish, given the integral of `density` and the states by time."""

    def density(self, t: Array, y: PyTree, args: PyTree) -> PyTree:
        """Return what to integrate over time for `residual`. By default, nothing."""
        return None


class TwoPoint(AbstractBoundary):
    """Conditions `fn(ya, yb, args) = 0` on the states at the two ends.

    `fn` may be nonlinear, and returns an array, a tuple or any PyTree of residuals.
    """

    fn: Callable[[PyTree, PyTree, PyTree], PyTree]
    _call: ClassVar[str] = "fn(ya, yb, args)"

    def points(self) -> None:
        return None

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        ya, yb = (
            jax.tree.map(partial(lax.index_in_dim, index=i, keepdims=False), ys) for i in (0, 1)
        )
        return self.fn(ya, yb, args)


class Initial(AbstractBoundary):
    """The state at the first time, which makes an initial value problem.

    `state` is shaped like the guess, or is a function of `args` that returns such a state.
    """

    state: PyTree

    def __init__(self, state: PyTree):
        self.state = state if callable(state) else arrays_from_lists(state)

    def points(self) -> None:
        return None

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        state = arrays_from_lists(self.state(args)) if callable(self.state) else self.state
        if isinstance(ys, jax.Array) and isinstance(state, tuple | list):
            state = jnp.asarray(state)
        wanted, given = (
            jax.tree.map(jnp.shape, x) for x in (jax.tree.map(lambda y: y[0], ys), state)
        )
        if wanted != given:
            raise ValueError(
                f"Initial's state has shape {given}, but the guess has shape {wanted}."
            )
        return jax.tree.map(lambda y, start: y[0] - start, ys, state)


class Periodic(AbstractBoundary):
    """Equal states at the two ends."""

    def points(self) -> None:
        return None

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(lambda y: y[1] - y[0], ys)


class MultiPoint(AbstractBoundary):
    """Conditions `fn(ys, args) = 0`, where `ys[j]` is the state at `times[j]`.

    The times must be grid points, in any order. Neither end has to be among them.
    """

    times: Float[Array, " times"]
    fn: Callable[[PyTree, PyTree], PyTree]
    _call: ClassVar[str] = "fn(ys, args)"

    def __init__(self, times: Times, fn: Callable[[PyTree, PyTree], PyTree]):
        self.times = as_times(times, least=1)
        self.fn = fn

    def points(self) -> Float[Array, " times"]:
        return self.times

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        return self.fn(ys, args)


class Linear(AbstractBoundary):
    """The condition `sum(matrices[j] @ X(times[j])) = target`.

    Args:
        times: Grid points, `(times,)`.
        matrices: `(times, d, d)`, with one more row per `Unknown` number. For a scalar
            state, one weight per time will do. They act on the flattened state.
        target: `(d,)`, one number per row.
    """

    times: Float[Array, " times"]
    matrices: Inexact[Array, "times rows d"]
    target: Inexact[Array, " rows"]

    def __init__(self, times: Times, matrices: ArrayLike | Sequence, target: ArrayLike | Sequence):
        self.times = as_times(times, least=1)
        matrices = as_float(matrices)
        self.matrices = matrices[:, None, None] if matrices.ndim == 1 else matrices
        self.target = jnp.atleast_1d(as_float(target))
        if self.matrices.ndim != 3 or len(self.matrices) != len(self.times):
            raise ValueError(
                f"Linear needs one matrix per time: `matrices` must have shape "
                f"({len(self.times)}, d, d), but got {matrices.shape}."
            )
        if self.target.shape != self.matrices.shape[1:2]:
            raise ValueError(
                f"Linear needs one target per row: `target` must have shape "
                f"{self.matrices.shape[1:2]}, but got {self.target.shape}."
            )

    def points(self) -> Float[Array, " times"]:
        return self.times

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        states = jnp.concatenate([y.reshape(len(y), -1) for y in jax.tree.leaves(ys)], axis=1)
        if states.shape[1] != self.matrices.shape[2]:
            raise ValueError(
                f"Linear's matrices have {self.matrices.shape[2]} columns, but the state (the "
                f"guess) has {states.shape[1]} numbers. Give one column per number."
            )
        return jnp.sum(self.matrices * states[:, None, :], axis=(0, 2)) - self.target


class Integral(AbstractBoundary):
    """Conditions `fn(integral, ys, args) = 0` on a time integral and on states.

    `integral` is the integral of `integrand(t, y, args)` over the whole grid, taken by the
    stepper along with the state. `ys[j]` is the state at `times[j]`.
    """

    integrand: Callable[[Array, PyTree, PyTree], PyTree]
    fn: Callable[[PyTree, PyTree, PyTree], PyTree]
    times: Float[Array, " times"]
    _call: ClassVar[str] = "fn(integral, ys, args)"

    def __init__(
        self,
        integrand: Callable[[Array, PyTree, PyTree], PyTree],
        fn: Callable[[PyTree, PyTree, PyTree], PyTree],
        times: Times = (),
    ):
        self.integrand = integrand
        self.fn = fn
        self.times = as_times(times, least=0)

    def points(self) -> Float[Array, " times"]:
        return self.times

    def density(self, t: Array, y: PyTree, args: PyTree) -> PyTree:
        return self.integrand(t, y, args)

    def residual(self, integral: PyTree, ys: PyTree, args: PyTree) -> PyTree:
        return self.fn(integral, ys, args)


def as_times(times: Times, least: int) -> Float[Array, " times"]:
    if callable(times):
        raise TypeError("Got a function for `times`. Check the order of the arguments.")
    array = as_float(times)
    array = array if array.ndim else as_float([times])
    if array.ndim != 1 or len(array) < least:
        raise ValueError(f"`times` must be a flat list of times, but got shape {array.shape}.")
    return array
