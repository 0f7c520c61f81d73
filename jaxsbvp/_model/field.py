"""A random function of position, as a leaf of `args`.

It is a Fourier series with independent Gaussian coefficients, whose variances follow the Matern
spectrum. Such a series has the Matern covariance summed over all shifts by its period (Poisson's
formula), so the period is some lengths longer than the span. The coefficients are one `Normal`,
which is all that the rest of the package needs to know.

A draw has as many harmonics as the grid has steps. One FFT turns them into a spline, so a reading
costs the same however many there are. Inference, in which each term is a state, sums a few instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.capture import required
from .._jax.code import kernel
from .._jax.loops import map_rows
from .._jax.tracing import is_traced
from .._runtime.arrays import as_array, as_float, concrete, standard_size
from .args import Normal, PerPath

# Shares of the variance that the terms left out may hold: when the terms are counted, and at the
# most, for a length that has shrunk since. The shifted copies add under 1%, with the other sign.
_LEFT_OUT = 0.01
_MOST_LEFT_OUT = 0.019
_LENGTHS_IF_TRACED = 16  # in the span, for which there is room if the length cannot be read
_ROOM_TO_SHRINK = 4  # the factor by which a length that is fitted may fall below its start
_MOST_TERMS = 100_000
_MOST_TOLD = 65  # terms that readings may add, since a step of inference costs their cube
_OUTSIDE = (
    "A Field was read outside its `span`, or its `length` is too short for the terms that it has. "
    "Widen the span, or give `shortest`."
)


class Spectrum(Normal):
    """The coefficients of a series, in pairs of a cosine and a sine, whose draw is a spline's."""

    def _at(self, normals: Array | np.ndarray) -> Array:
        count = normals.shape[-1]
        pairs = super()._at(normals).reshape(*normals.shape[:-1], count // 2, 2)
        # A cubic B-spline damps each harmonic at its knots by this.
        damping = (2 + np.cos(2 * np.pi * np.arange(count // 2) / count)) / 3
        gains = np.where(np.arange(count // 2) > 0, count / 2, count) / damping
        pairs *= jnp.broadcast_to(gains[:, None].astype(pairs.dtype), pairs.shape)
        waves = jax.lax.complex(pairs[..., 0], -pairs[..., 1]).reshape(-1, count // 2)
        knots = map_rows(lambda x: jnp.fft.irfft(x, count), waves).reshape(normals.shape)
        return jnp.roll(knots, 1, -1)  # since the first piece reads the knot before it


class Spline(eqx.Module):
    """One period of a field with the variance 1, as the coefficients of cubic B-splines."""

    coefficients: Spectrum | Float[Array, "*paths knots"]


class Field(eqx.Module):
    """A leaf of `args` that is a Gaussian random function, drawn anew for each path.

    Callbacks and `solution.args` get a function of position. To read it outside the span is an
    error. Its covariance is Matern's, with all the detail that the grid resolves, and on a finer
    grid a key adds detail to the same function. For a positive coefficient, take its exponential.

    Args:
        span: `(a, b)`, the positions at which it can be read.
        length: The correlation length. At the distance `r`, the correlation is `exp(-r / length)`
            for a smoothness of 0.5, and `exp(-(r / length)**2 / 2)` for `inf`.
        std: Its standard deviation at each position.
        mean: Its mean.
        smoothness: Matern's parameter, from 0.5 for a path as rough as Brownian motion.
        shortest: The least `length` to make room for. Give it if `length` is traced and may be
            under a sixteenth of the span, or is fitted to under a quarter of its start. It also
            adds detail, for inference or for a position that is not the time.
    """

    span: Float[Array, " 2"]
    length: Float[Array, ""]
    std: Float[Array, ""]
    mean: Float[Array, ""]
    _normals: Normal | Spline | Float[Array, "*paths terms"]
    smoothness: float = eqx.field(static=True)

    def __init__(
        self,
        span: ArrayLike | Sequence[ArrayLike],
        length: ArrayLike,
        std: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        smoothness: float = 1.5,
        *,
        shortest: float | None = None,
    ):
        self.span = as_float(span)
        self.length = as_float(length)
        self.std = as_float(std)
        self.mean = as_float(mean)
        self.smoothness = float(smoothness)
        ends = concrete(self.span)
        if self.span.shape != (2,) or ends is not None and not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"A Field's `span` is a pair (a, b) with a < b, but got {span!r}.")
        _require("length", self.length, "above 0", lambda x: x > 0)
        _require("std", self.std, "of at least 0", lambda x: x >= 0)
        _require("mean", self.mean, "that is finite", lambda x: True)
        _require("shortest", as_float(shortest or 1.0), "above 0", lambda x: x > 0)
        if not self.smoothness >= 0.5:
            raise ValueError(f"A Field's `smoothness` is 0.5 or more, or inf, not {smoothness}.")
        known = [x for x in (concrete(self.length), shortest) if x is not None]
        lengths = _LENGTHS_IF_TRACED if ends is None or not known else np.ptp(ends) / min(known)
        self._normals = _normals_for(self, lengths)

    def __call__(self, position: ArrayLike) -> Array:
        """Return the function's values at some positions, after any path axis."""
        numbers: Any = jax.tree.leaves(self._normals, lambda x: isinstance(x, Normal | PerPath))[0]
        if not eqx.is_array(numbers):
            raise TypeError(
                "This Field has not been drawn. Put it in `args`, and call the one that the "
                "callbacks get, or that is in `solution.args`. For one of your own, call "
                "draw(field, key, ts)."
            )
        values, is_valid = _read(self, numbers, as_array(position))
        return required(values, is_valid, _OUTSIDE)

    @property
    def _terms(self) -> int:
        """How many it has before it is drawn."""
        return cast(Normal, self._normals).shape[0]

    def _period(self, is_spline: bool) -> Array:
        return self.span[1] - self.span[0] + _padding(self.smoothness, is_spline) * self.length

    def _amplitudes(self, harmonics: np.ndarray, is_spline: bool) -> Array:
        """Return the standard deviation of each harmonic's coefficients, for the variance 1."""
        spacing = 2 * np.pi * self.length / self._period(is_spline)
        harmonics = harmonics.astype(spacing.dtype)
        variances = _density(spacing * harmonics, self.smoothness) * spacing
        return jnp.sqrt(variances * (1 + (harmonics > 0)).astype(spacing.dtype))


@kernel
@jax.checkpoint  # which makes it one operation, so that its knots are not taken for switches
def _read(field: Field, numbers: Array, x: Array) -> tuple[Array, Array]:
    """Return the values at those positions, and whether the field has all of them."""
    start, end = field.span
    dtype = numbers.dtype
    is_spline = isinstance(field._normals, Spline)
    count = numbers.shape[-1]
    period = field._period(is_spline)
    turns = ((x - start) / period).ravel().astype(dtype)
    if is_spline:
        piece = jnp.floor(turns * count)
        u = turns * count - piece
        weights = ((1 - u) ** 3, 4 + u * u * (3 * u - 6), 1 + 3 * u * (1 + u - u * u), u**3)
        knots = (jnp.take(numbers, piece.astype(np.int32) + k, -1, mode="clip") for k in range(4))
        values = sum(
            c * jnp.broadcast_to(w / 6, c.shape) for c, w in zip(knots, weights, strict=True)
        )
    else:  # the constant, and then a cosine and a sine for each harmonic
        terms = np.arange(count)
        harmonics = (terms + 1) // 2
        lag = np.where((terms > 0) & (terms % 2 == 0), np.pi / 2, 0).astype(dtype)
        angles = turns[:, None] * (2 * np.pi * harmonics[None]).astype(dtype) - lag[None]
        waves = (field._amplitudes(harmonics, False)[None] * jnp.cos(angles)).astype(dtype)
        values = jnp.tensordot(numbers, waves, ((-1,), (1,)), precision="highest")

    slack = 16 * jnp.finfo(dtype).eps * jnp.maximum(-start, end)
    is_inside = jnp.all((x >= start - slack) & (x <= end + slack))
    has_room = np.pi * count * field.length / period >= _cutoff(field.smoothness, _MOST_LEFT_OUT)
    values = (field.mean + field.std * values).astype(dtype)
    return values.reshape(*numbers.shape[:-1], *x.shape), is_inside & has_room


def _require(name: str, value: Array, wanted: str, holds: PyTree) -> None:
    known = concrete(value)
    is_number = value.shape == () and not jnp.iscomplexobj(value)
    if not (is_number and (known is None or np.isfinite(known) and holds(known))):
        raise ValueError(f"A Field's `{name}` must be one number {wanted}, but got {value}.")


def _padding(smoothness: float, is_spline: bool) -> float:
    """Return the distance, in lengths, at which the correlation has fallen below 0.008.

    For a spline it is below 0.0003, since the high frequencies hold so little of the variance.
    """
    return 4.3 + 3 / smoothness**0.7 if is_spline else 3.3 + 1 / smoothness


def _density(frequency: Array, smoothness: float) -> Array:
    """Return the spectral density for a length of 1, which is that of Student's law."""
    if smoothness > 1e6:
        logs = -(frequency**2) / 2 - math.log(2 * math.pi) / 2
    else:
        freedom = 2 * smoothness
        constant = math.lgamma(smoothness + 0.5) - math.lgamma(smoothness)
        logs = -(smoothness + 0.5) * jnp.log1p(frequency**2 / freedom)
        logs += constant - math.log(freedom * math.pi) / 2
    # A variance of exactly 0 would give its root no derivative.
    return jnp.exp(jnp.maximum(logs, -60))


def _cutoff(smoothness: float, share: float) -> float:
    """Return the frequency beyond which that share of the variance lies."""
    from scipy.special import stdtrit  # here, since importing it takes a while

    return float(stdtrit(min(2 * smoothness, 1e9), 1 - share / 2))


def _normals_for(field: Field, lengths: float) -> Normal:
    """Return the coefficients for a span of so many lengths."""
    period = lengths + _padding(field.smoothness, False)
    terms = 1 + 2 * math.ceil(_cutoff(field.smoothness, _LEFT_OUT) * period / (2 * math.pi))
    if terms > _MOST_TERMS:
        raise ValueError(
            f"A Field over {lengths:.3g} lengths would need {terms:,} terms. One that short acts "
            "as white noise: put it in `diffusion` instead."
        )
    return Normal(np.zeros(terms), 1.0)


def resolved(args: PyTree, steps: int, halvings: int = 0) -> PyTree:
    """Return `args` with each `Field` set to be drawn for a grid, which may since have been halved.

    The count of harmonics depends on shapes alone, so a key gives the same under `jit` and `grad`.
    """

    def spline(field: Field) -> Spline:
        own = standard_size(max(steps, field._terms), 1)
        harmonics = max(own, min(own << halvings, max(steps << halvings, _MOST_TERMS)))
        harmonics = np.arange(2 * standard_size(harmonics, 1)) // 2
        return Spline(Spectrum(as_array(0, field.length.dtype), _amplitudes(field, harmonics)))

    return _with_normals(args, [spline(x) for x in fields_in(args)])


@kernel
def _amplitudes(field: Field, harmonics: np.ndarray) -> Array:
    return field._amplitudes(harmonics, True)


def kept_by_inference(field: Field, spectrum: Spectrum) -> Spectrum:
    """Return the spectrum of a field's draws, without the frequencies that its few terms lack."""
    highest = field._terms // 2 * field._period(True) / field._period(False)
    return Spectrum(spectrum.mean, spectrum.std * (np.arange(len(spectrum.std)) // 2 <= highest))


def with_terms_for(args: PyTree, readings: int) -> PyTree:
    """Return `args` with a harmonic in each `Field` for each reading, as far as is affordable."""
    told = min(2 * readings + 1, _MOST_TOLD)
    counts = (max(x._terms, told) for x in fields_in(args))
    return _with_normals(args, [Normal(np.zeros(x), 1.0) for x in counts])


def with_steady_terms(
    make: Callable[[PyTree], PyTree], start: PyTree
) -> Callable[[PyTree], PyTree]:
    """Return `make`, with the same terms in each `Field` that it makes, whatever the parameters.

    A length that is fitted is traced, and the number of terms cannot follow it.
    """
    originals = fields_in(make(start))
    if not originals:
        return make
    is_fitted = []

    def look(params: PyTree) -> None:
        is_fitted.extend(is_traced((x.span, x.length)) for x in fields_in(make(params)))

    eqx.filter_eval_shape(look, start)
    steady = []
    for field, may_shrink in zip(originals, is_fitted, strict=True):
        lengths = np.ptp(np.asarray(field.span)) / np.asarray(field.length)
        roomy = _normals_for(field, lengths * _ROOM_TO_SHRINK ** int(may_shrink))
        steady.append(roomy if roomy.shape[0] > field._terms else field._normals)
    return lambda params: _with_normals(make(params), steady)


def _with_normals(tree: PyTree, normals: Sequence[Normal | Spline]) -> PyTree:
    if not normals:
        return tree
    return eqx.tree_at(lambda tree: [x._normals for x in fields_in(tree)], tree, normals)


def fields_in(tree: PyTree) -> list[Field]:
    """Return those that are yet to be drawn."""
    leaves = jax.tree.leaves(tree, lambda x: isinstance(x, Field))
    return [x for x in leaves if isinstance(x, Field) and isinstance(x._normals, Normal)]
