"""The statistical model that all of inference works on: a hidden path, and readings of it.

A record falls into independent *stretches*. Each is cut into segments, with a node at each reading.
The state at a node is the flat state, followed by the standard normals behind the `Normal` leaves,
which are constant in time. Together they are `D` numbers.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.capture import Captured
from .._model.args import Normal
from .._prepared.prepared import Prepared


class Instrument(NamedTuple):
    """The functions by which a flat state gives readings."""

    observe: Captured  # to a flat array
    density: Captured | None  # of a row and a flat state


class LatentModel(eqx.Module):
    """The law of the hidden path, and that of the readings given the path."""

    prepared: Prepared
    instrument: Instrument
    initial_value: bool = eqx.field(static=True)
    # Whether the states are linear in the normals, and Gaussian readings linear in the states.
    linear: bool = eqx.field(static=True, default=False)
    by_node: bool = eqx.field(static=True, default=False)  # whether determinants are kept by node

    @property
    def states(self) -> int:
        return self.prepared.model.layout.size

    @property
    def noises(self) -> int:
        return self.prepared.model.layout.noise_dim

    @property
    def priors(self) -> int:
        return sum(math.prod(x.shape) for x in self.prepared.sources if isinstance(x, Normal))

    @property
    def is_prior(self) -> Float[np.ndarray, "D 1"]:
        """1 for the entries of a node's state that are normals of the priors, and 0 elsewhere."""
        entries = np.arange(self.states + self.priors)[:, None]
        return (entries >= self.states).astype(self.prepared.guess.dtype)

    @property
    def is_random(self) -> bool:
        return bool(self.priors or self.noises)

    @property
    def is_gaussian(self) -> bool:
        """Whether the path is Gaussian, given the readings."""
        return self.linear and self.instrument.density is None

    def parameters(self, x: Float[Array, " D"]) -> list[Array]:
        """Return the values of the `Normal` leaves."""
        start = self.states
        values = []
        for source in self.prepared.sources:
            assert isinstance(source, Normal)
            mean = jnp.broadcast_to(source.mean, source.shape)
            std = jnp.broadcast_to(source.std, source.shape)
            normals = x[start : start + mean.size].reshape(mean.shape)
            values.append((mean + std * normals).astype(x.dtype))
            start += mean.size
        return values

    def observe(self, x: Float[Array, " D"]) -> Float[Array, " p"]:
        """Return what the instrument would read without error."""
        return self.instrument.observe(self.prepared.model.confine(x[: self.states]))


class PseudoObservations(NamedTuple):
    """Gaussian stand-ins for readings: `matrix (x - centre) - pull` is standard normal."""

    matrix: Float[Array, "nodes d D lanes"]
    centre: Float[Array, "nodes D lanes"]
    pull: Float[Array, "nodes d lanes"]


class Stretch(NamedTuple):
    """A part of a record that is independent of the rest. Steps of length 0 fill it up.

    With a `log_density`, `values`, `sigma` and `seen` describe the pseudo-observations.
    """

    model: LatentModel
    number: Int[Array, ""]  # within its group, which picks its random stream
    ts: Float[Array, "segments steps"]
    hs: Float[Array, "segments steps"]
    values: Float[Array, "nodes p"]  # 0 where nothing was seen
    sigma: Float[Array, "nodes p"]
    seen: Bool[Array, "nodes p"]
    rows: Float[Array, "nodes ..."] | None  # what a `log_density` is given
    guess: Float[Array, "nodes d"]
    start: Float[Array, " d"]  # the state observed at its start, unless it is the first
    is_first: Bool[Array, ""]
    condition_points: Int[Array, " times"]  # the nodes that the conditions read
    pseudo: PseudoObservations | None = None  # if `None`, they are made wherever it is linearised

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (*self.ts.shape, self.model.noises)

    @property
    def log_normaliser(self) -> Float[Array, ""]:
        """The logarithm of the constant in the readings' standard normal density."""
        return -self.seen.sum().astype(self.ts.dtype) * math.log(2 * math.pi) / 2

    def initial_state(self, priors: Float[Array, " priors"]) -> Float[Array, " D"]:
        """Return the state at the first node of an initial value problem."""
        equation = self.model.prepared.model
        guess = equation.confine(self.guess[0])
        parameters = self.model.parameters(jnp.concatenate([guess, priors]))
        # The condition is the state less its initial value.
        given = guess - equation.boundary(jnp.stack([guess, guess]), parameters, False)
        return jnp.concatenate([jnp.where(self.is_first, given, self.start), priors])

    def only(self, shown: Bool[Array, "nodes #p"]) -> "Stretch":
        """Return the stretch with the other readings left out."""
        seen = self.seen & shown
        values, sigma = (jnp.where(seen, x, 0) for x in (self.values, self.sigma))
        return self._replace(seen=seen, values=values, sigma=sigma)

    def without_the_given(self) -> "Stretch":
        """Leave out an exact reading that only repeats `Initial`, and so has no density."""
        if not self.model.initial_value or self.model.instrument.density is not None:
            return self

        def first_reading(priors: Array) -> tuple[Array, Array]:
            value = self.model.observe(self.initial_state(priors))
            return value, value

        priors = jnp.zeros(self.model.priors, self.values.dtype)
        slopes, expected = jax.jacfwd(first_reading, has_aux=True)(priors)
        # One of the two may have been through single precision.
        rounding = 4 * np.finfo(np.float32).eps * (jnp.abs(expected) + jnp.abs(self.guess[0]).max())
        repeats = (jnp.abs(expected - self.values[0]) <= rounding) & (slopes == 0).all(1)
        given = repeats & (self.sigma[0] == 0)
        return self.only(jnp.ones_like(self.seen).at[0].set(~given))
