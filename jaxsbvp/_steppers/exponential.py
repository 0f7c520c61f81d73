"""An exponential Runge-Kutta method, for a drift with a stiff linear part that is known.

With `L` that part, `z = h L` and the whole drift `f`, a step is

    a  = y + h phi1(z) f(t, y) + psi(z) g dW
    y' = a + h phi2(z) (f(t + h, a) - f(t, y) - L (a - y)),

where `phi1(z) = (exp(z) - 1) / z` and `phi2(z) = (phi1(z) - 1) / z`. Without noise it is ETD2RK
(Cox and Matthews, J. Comput. Phys. 176, 2002), written so that `f = 0` leaves `y` exactly as it is.
`psi` gives each mode the variance that it would gather over the step, as in Jentzen and Kloeden
(Proc. R. Soc. A 465, 2009).
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.levy import Increment
from .._runtime.arrays import arrays_from_lists, as_float, concrete
from .base import AbstractStepper, Drift, Noise, at_midpoint, combine
from .bases import NAMES, Names, modes_of

Transform = Callable[[PyTree], PyTree]
Basis = Names | tuple[Transform, Transform]

# Numbers of products from which to read a diagonal. Modes that are fewer apart are told apart.
_COLOURS = (17, 19, 23, 29, 31)


class Exponential(AbstractStepper):
    """A stepper that takes a linear part of the drift exactly, however stiff that is.

    The problem's drift stays whole: the stepper subtracts the linear part itself. It has order 2
    without noise, and keeps a steady state exactly. It has strong order 1 for additive noise, and
    gives a fast mode its true variance.

    Args:
        rates: The eigenvalues of the linear part, shaped like the state, and negative for decay.
            By default they are read from the drift's Jacobian at the guess.
        basis: Where that part is diagonal. `None` is the state's own entries. `"fourier"`,
            `"sine"` and `"cosine"` are the modes of each array of the state, over all its axes, in
            the order of `fftn`, DST-I and DCT-II. A tuple of these has one for each axis. Or give
            two functions, from a state to its modes and back.
    """

    rates: PyTree
    basis: Basis

    def __init__(self, rates: PyTree = None, basis: Basis = None):
        if isinstance(rates, str):
            raise TypeError(f"The first argument is `rates`. Write Exponential(basis={rates!r}).")
        self.basis = tuple(basis) if isinstance(basis, list) else basis  # pyright: ignore
        names = self.basis if isinstance(self.basis, tuple) else (self.basis,)
        are_names = all(isinstance(x, str | None) and x in NAMES for x in names)
        if not (are_names or is_pair_of_functions(self.basis)):
            raise ValueError(
                f"`basis` must be one of {NAMES}, a tuple with one of those for each axis, or a "
                f"pair of functions, to the modes and back, but got {basis!r}."
            )
        self.rates = jax.tree.map(as_float, arrays_from_lists(rates))
        for x in map(concrete, jax.tree.leaves(self.rates)):
            if x is not None and not np.isfinite(x).all():
                raise ValueError("Exponential's `rates` must be finite.")

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        if self.rates is None:
            raise ValueError("Outside a solve, nothing finds Exponential's `rates`. Pass them.")
        kick = at_midpoint(noise)(t + h / 2, y, increment.dW)
        maps = transforms_of(self.basis, y)
        return exponential_step(maps.arrange(self.rates), maps, drift, t, h, y, kick)


def is_pair_of_functions(basis: Basis) -> bool:
    """Return whether the basis is the user's own."""
    return isinstance(basis, tuple) and len(basis) == 2 and all(map(callable, basis))


class Transforms(NamedTuple):
    """The maps from a state to its modes and back, and from the user's rates to the modes'."""

    forward: Transform
    backward: Transform
    arrange: Transform


def transforms_of(basis: Any, y: PyTree) -> Transforms:
    """Fit a basis to a state like `y`."""
    if is_pair_of_functions(basis):
        to_modes, from_modes = basis
        return Transforms(
            to_modes,
            lambda modes: jax.tree.map(_with_type_of, y, from_modes(modes)),
            lambda rates: _shaped_like(rates, jax.eval_shape(to_modes, y)),
        )
    leaves, structure = jax.tree.flatten(y)
    forward, backward, arrange = zip(*(modes_of(basis, x) for x in leaves), strict=True)

    def each(functions: tuple[Transform, ...], tree: PyTree) -> PyTree:
        pairs = zip(functions, jax.tree.leaves(tree), strict=True)
        return structure.unflatten(fn(x) for fn, x in pairs)

    return Transforms(
        lambda x: each(forward, x),
        lambda modes: each(backward, modes),
        lambda rates: each(arrange, _shaped_like(rates, y)),
    )


def diagonal_rates(slope: Transform, basis: Basis, y: PyTree) -> PyTree:
    """Return the diagonal of the linear map `slope` among the modes, without any growth.

    A product with a comb of modes gives the diagonal at all its teeth, if they are further apart
    than the map couples (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974).
    """
    forward, backward, _ = transforms_of(basis, y)
    modes, structure = jax.tree.flatten(jax.eval_shape(forward, y))
    starts = list(itertools.accumulate((x.size for x in modes), initial=0))
    # No stride may be a multiple of the spacing, or neighbours along that axis would be teeth.
    strides = [math.prod(x.shape[axis:]) for x in modes for axis in range(x.ndim)]
    spacing = next((n for n in _COLOURS if all(x % n for x in strides)), _COLOURS[-1])
    colours = structure.unflatten(
        np.arange(start, start + x.size).reshape(x.shape) % spacing
        for start, x in zip(starts, modes, strict=False)
    )

    def at_teeth(colour: Array) -> PyTree:
        teeth = jax.tree.map(lambda x: x == colour, colours)
        comb = backward(
            jax.tree.map(jnp.astype, teeth, structure.unflatten(x.dtype for x in modes))
        )

        def ratio(is_tooth: Array, before: Array, after: Array) -> Array:
            return jnp.where(is_tooth, after / jnp.where(is_tooth, before, 1), 0)

        return jax.tree.map(ratio, teeth, forward(comb), forward(slope(comb)))

    def decaying(parts: Array) -> Array:
        rates = jnp.nan_to_num(parts.sum(0), posinf=0, neginf=0)
        return rates - jnp.maximum(rates.real, 0)

    return jax.tree.map(decaying, jax.lax.map(at_teeth, jnp.arange(min(spacing, starts[-1]))))


def _with_type_of(like: Array, x: Array) -> Array:
    return (x if jnp.iscomplexobj(like) else jnp.real(x)).astype(like.dtype)


def _shaped_like(rates: PyTree, modes: PyTree) -> PyTree:
    """Return a rate for each mode, in its precision. One array of rates serves every leaf."""
    leaves, structure = jax.tree.flatten(modes)

    def fit(x: Array | None, like: Array) -> Array:
        dtype = jnp.result_type(jnp.finfo(like.dtype).dtype, 1j if jnp.iscomplexobj(x) else 1.0)
        return jnp.broadcast_to(jnp.asarray(0 if x is None else x, dtype), like.shape)

    try:
        given = [rates] * len(leaves) if hasattr(rates, "shape") else structure.flatten_up_to(rates)
        return structure.unflatten(map(fit, given, leaves))
    except (TypeError, ValueError):
        wanted, got = (jax.tree.map(jnp.shape, x) for x in (modes, rates))
        raise ValueError(
            f"Exponential needs a rate for each mode, in the shape {wanted}, but `rates` has the "
            f'shape {got}. For basis="fourier" they follow `fftfreq`, and not `rfftfreq`.'
        ) from None


def exponential_step(
    rates: PyTree,
    maps: Transforms,
    drift: Drift,
    t: Array,
    h: Array,
    y: PyTree,
    kick: PyTree | None,
) -> PyTree:
    """Take the step, with `kick` for `g dW` if there is noise."""
    forward, backward, _ = maps
    z = jax.tree.map(lambda x: h * x, rates)

    def times(weight: Callable[[Array], Array], modes: PyTree) -> PyTree:
        return jax.tree.map(lambda z, x: weight(z) * x, z, modes)

    first = forward(drift(t, y))
    move = times(lambda z: h * _phi1(z), first)
    if kick is not None:
        move = combine((1, move), (1, times(_psi, forward(kick))))
    stage = combine((1, y), (1, backward(move)))
    second = forward(drift(t + h, stage))
    unforeseen = combine((h, second), (-h, first), (-1, times(lambda z: z, move)))
    return combine((1, stage), (1, backward(times(_phi2, unforeseen))))


def _near_zero(z: Array) -> tuple[Array, Array]:
    """Return where three terms of a series beat the cancellation in a formula, and a safe `z`."""
    is_small = jnp.abs(z) < float(jnp.finfo(z.dtype).eps) ** 0.25
    return is_small, jnp.where(is_small, 1, z)


def _phi1(z: Array) -> Array:
    is_small, safe = _near_zero(z)
    return jnp.where(is_small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), jnp.expm1(safe) / safe)


def _phi2(z: Array) -> Array:
    is_small, safe = _near_zero(z)
    return jnp.where(is_small, 1 / 2 + z * (1 / 6 + z / 24), (_phi1(z) - 1) / safe)


def _psi(z: Array) -> Array:
    """Return the root mean square of `exp(z s)` over `s` in [0, 1], with its phase at 1/2."""
    if jnp.iscomplexobj(z):
        return _psi(z.real) * jnp.exp(0.5j * z.imag)
    return jnp.sqrt(_phi1(z) * (1 + z * _phi1(z) / 2))


class FlatExponential(AbstractStepper):
    """`Exponential` on the flat state, and on the Ito form of the equation."""

    rates: PyTree
    transforms: tuple[Transform, Transform] | None
    names: Names = eqx.field(static=True)
    is_arranged: bool = eqx.field(static=True)  # whether the rates are shaped like the modes
    packing: Any = eqx.field(static=True)
    # Where the flat state holds a state of the user's: at 0, and at a fold's null vector.
    offsets: tuple[int, ...] = eqx.field(static=True)
    calculus: ClassVar[str] = "ito"
    _takes_milstein_term: ClassVar[bool] = True

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: Array, increment: Increment
    ) -> Array:
        packing = self.packing
        size = packing.size
        own = transforms_of(self.transforms or self.names, packing.unpack(y[:size]))
        ends = (*self.offsets[1:], len(y))

        # What lies between those states, such as an unknown, has no linear part.
        def forward(z: Array) -> list[tuple[PyTree, Array]]:
            return [
                (own.forward(packing.unpack(z[start : start + size])), z[start + size : end])
                for start, end in zip(self.offsets, ends, strict=True)
            ]

        def backward(modes: list[tuple[PyTree, Array]]) -> Array:
            pieces = [x for state, rest in modes for x in (packing.pack(own.backward(state)), rest)]
            return jnp.concatenate([x for x in pieces if x.size])

        own_rates = self.rates if self.is_arranged else own.arrange(self.rates)
        rates = [(own_rates, jnp.zeros((), y.dtype)) for _ in self.offsets]
        kick = noise(t + h / 2, y, increment.dW) if increment.dW.size else None
        maps = own._replace(forward=forward, backward=backward)
        return exponential_step(rates, maps, drift, t, h, y, kick)
