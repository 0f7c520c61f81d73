"""The bases in which `Exponential` takes the linear part of a drift to be diagonal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.fft
from jaxtyping import Array

NAMES = (None, "fourier", "sine", "cosine")

Names = str | None | tuple[str | None, ...]  # one for all the axes, or one for each


class Modes(NamedTuple):
    """The maps from one array of the state to its modes and back."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    arrange: Callable[[Array], Array]  # from rates that are shaped like the array to its modes'


def modes_of(names: Names, like: Array) -> Modes:
    """Return the modes of an array like that one."""
    if not isinstance(names, tuple) or like.ndim == 0:
        names = (names,) * like.ndim  # pyright: ignore[reportAssignmentType]
    assert isinstance(names, tuple)
    if len(names) != like.ndim:
        raise ValueError(
            f"Exponential's `basis` names {len(names)} axes, but an array of the state has the "
            f"shape {like.shape}. Name each axis, with None for one that is not transformed."
        )
    sines, cosines, waves = (
        tuple(axis for axis, name in enumerate(names) if name == kind)
        for kind in ("sine", "cosine", "fourier")
    )
    is_real = not jnp.iscomplexobj(like)

    def forward(x: Array) -> Array:
        for axis in sines:
            x = _by_parts(partial(_sine, axis=axis), x)
        for axis in cosines:
            x = _by_parts(partial(jax.scipy.fft.dct, axis=axis), x)
        if not waves:
            return x
        return (jnp.fft.rfftn if is_real else jnp.fft.fftn)(x, axes=waves)

    def backward(x: Array) -> Array:
        if waves:
            lengths = [like.shape[axis] for axis in waves]
            x = (jnp.fft.irfftn if is_real else jnp.fft.ifftn)(x, lengths, waves)
        for axis in cosines:
            x = _by_parts(partial(jax.scipy.fft.idct, axis=axis), x)
        for axis in sines:
            x = _by_parts(partial(_sine, axis=axis), x) / (2 * like.shape[axis] + 2)
        return x

    def arrange(rates: Array) -> Array:
        if is_real and jnp.iscomplexobj(rates) and not waves:
            raise ValueError(
                'A real state can have complex `rates` only with basis="fourier", or a basis of '
                "your own. Make the state complex, or give the rates' real parts."
            )
        if not (is_real and waves):
            return rates
        # A real array needs only half its modes, since each has its conjugate at the opposite
        # wavenumber. The highest is its own opposite, and so cannot turn.
        if jnp.iscomplexobj(rates):
            rates = (rates + jnp.conj(jnp.roll(jnp.flip(rates, waves), 1, waves))) / 2
        return jax.lax.slice_in_dim(rates, 0, like.shape[waves[-1]] // 2 + 1, axis=waves[-1])

    return Modes(forward, backward, arrange)


def _by_parts(transform: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real transform to an array that may be complex."""
    return transform(x.real) + 1j * transform(x.imag) if jnp.iscomplexobj(x) else transform(x)


def _sine(x: Array, axis: int) -> Array:
    """Return the DST-I along an axis, as the Fourier transform of the odd extension."""
    x = jnp.moveaxis(x, axis, -1)
    zero = jnp.zeros_like(x[..., :1])
    odd = jnp.concatenate([zero, x, zero, -x[..., ::-1]], axis=-1)
    return jnp.moveaxis(-jnp.fft.rfft(odd).imag[..., 1:-1], -1, axis)
