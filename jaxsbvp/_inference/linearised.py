"""The model that is linearised about one path. It is Gaussian, so it can be conditioned exactly.

The search for the likeliest path steps to this model's mode, and every proposal starts from it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.fused_gradient import differentiable
from .._jax.loops import map_rows
from .._linear.blocks import Lanes
from .._linear.system import Determinant
from . import equations
from .equations import LatentNoise, Slopes, Unknowns, Values, sum_over
from .stretch import Stretch


class Path(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    steps: Float[Array, "segments steps m lanes"]  # the normals of the increments

    @classmethod
    def without_noise(cls, stretch: Stretch, x: Array) -> "Path":
        return cls(x, jnp.zeros((*stretch.noise_shape, x.shape[-1]), x.dtype))


class LinearModel(NamedTuple):
    path: Path
    values: Values
    slopes: Slopes
    Psi: Float[Array, "segments D steps m lanes"]


class Conditioned(NamedTuple):
    """What that model makes of a draw, given the readings."""

    u: Unknowns
    noise: LatentNoise
    determinant: Determinant

    def log_likelihood(self, stretch: Stretch) -> Lanes:
        """Return that of a draw of zero, but for the determinant of the conditions."""
        squares = differentiable(equations.squared_norm)(self.noise)
        return stretch.log_normaliser - (squares + self.determinant.log) / 2


def linearise(stretch: Stretch, path: Path) -> LinearModel:
    """Return the values and the Jacobians along that path."""
    ends, Phi, Psi = differentiable(equations.linearise_segments)(stretch, *path)
    observed, H, misfit, B = equations.read(stretch, path.x)
    return LinearModel(path, Values(ends, observed, misfit), Slopes(Phi, H, B), Psi)


def no_draw(stretch: Stretch, path: Path) -> LatentNoise:
    """Return normals that are all zero, which the model takes to its mode."""
    errors = jnp.zeros((*stretch.values.shape, path.x.shape[-1]), path.x.dtype)
    return LatentNoise(jnp.zeros_like(path.steps), errors, jnp.zeros_like(path.x[0]))


def under(stretch: Stretch, about: LinearModel, draw: LatentNoise) -> tuple[Array, Values]:
    """Return the covariance that each segment adds, and the residuals with those normals."""
    segments, D, *_, width = about.Psi.shape
    normals = math.prod(about.Psi.shape[2:4])

    def response(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        Psi, change = inputs
        covariance = sum_over(jnp.moveaxis(Psi[:, None] * Psi[None], 2, 0), 1)
        return covariance, sum_over(jnp.moveaxis(Psi * change[None], 1, 0), 1)

    Psi = about.Psi.reshape(segments, D, normals, width)
    change = (draw.steps - about.path.steps).reshape(segments, normals, draw.steps.shape[-1])
    W, shift = map_rows(response, (Psi, change))
    values = about.values._replace(ends=about.values.ends + shift)
    return W, equations.residuals(stretch, values, about.path.x, draw)


@differentiable
def condition_draw(stretch: Stretch, about: LinearModel, draw: LatentNoise) -> Conditioned:
    """Push the draw by as little as makes the linear model meet the readings."""
    W, misses = under(stretch, about, draw)
    u, determinant = equations.correction(stretch, about.slopes, W, about.slopes, misses)
    u = u._replace(x=about.path.x + u.x)
    return Conditioned(u, equations.pushed(stretch, about.Psi, draw, u), determinant)


def solve_about(stretch: Stretch, path: Path) -> tuple[LinearModel, Conditioned]:
    """Return the model that is linearised about the path, and its mode."""
    about = linearise(stretch, path)
    return about, condition_draw(stretch, about, no_draw(stretch, path))


def step_size(stretch: Stretch, dx: Array, x: Array, dz: Array) -> Lanes:
    """Measure a step in standard deviations of the noise, and relative to the states."""
    sizes = jnp.abs(x).max(0, keepdims=True)
    # A state that is zero carries the rounding of the other states, and of the readings.
    largest = jnp.maximum(sizes.max(1, keepdims=True), jnp.abs(stretch.values).max())
    sizes = jnp.maximum(sizes, jnp.finfo(x.dtype).eps ** 0.25 * jnp.where(largest > 0, largest, 1))
    moved = (jnp.abs(dx) / sizes).max((0, 1))
    size = jnp.maximum(moved, jnp.abs(dz).max((0, 1, 2), initial=0))
    # On a CPU, XLA's maximum over a large array may pass over a NaN.
    return jnp.where(jnp.isfinite(dx).all((0, 1)), size, jnp.inf)
