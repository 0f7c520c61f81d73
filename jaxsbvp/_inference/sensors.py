"""Gaussian stand-ins for readings with any law of errors.

To second order about a state, the log density of a reading is `g' dx - dx' C dx / 2`. With
`C = L L'` and `L v = g`, that is the log density of seeing `v` for `L' dx`, with unit errors. So
the machinery for Gaussian readings serves every law (Durbin and Koopman, Time Series Analysis by
State Space Methods, chapter 10). Where the log density is convex, as far out in a heavy tail, `C`
is raised until it is positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .record import Record, Sensor, Stretch

States = Float[Array, "nodes D lanes"]


class Expansion(NamedTuple):
    """Of the log densities, about some states."""

    centre: States
    slope: Float[Array, "nodes d lanes"]  # g
    curvature: Float[Array, "nodes d d lanes"]  # C


def log_densities(record: Record, stretch: Stretch, x: States) -> Float[Array, "nodes lanes"]:
    values = _everywhere(_density(record), stretch.rows, _at_readings(record, stretch, x))
    return jnp.where(stretch.seen[:, :1], values, 0)


def expand(record: Record, stretch: Stretch, x: States) -> Expansion:
    def slope(row: Array, y: Array) -> tuple[Array, Array]:
        value = jax.jacfwd(_density(record), 1)(row, y)
        return value, value

    both = jax.jacfwd(slope, 1, has_aux=True)
    hessian, gradient = _everywhere(both, stretch.rows, _at_readings(record, stretch, x))
    seen = stretch.seen[..., None]
    return Expansion(x, jnp.where(seen, gradient, 0), jnp.where(seen[..., None], -hessian, 0))


def to_sensor(expansion: Expansion, most_pull: float) -> Sensor:
    """By a Cholesky factorisation that raises each pivot until the pull is within `most_pull`."""
    d = expansion.slope.shape[1]
    info = jnp.finfo(expansion.slope.dtype)

    def factorise(slope: Array, curvature: Array) -> tuple[Array, Array]:
        # Below this, a pivot is what rounding left of a curvature of lower rank.
        rounding = float(info.eps) ** 0.75 * jnp.abs(jnp.diagonal(curvature)) + info.tiny**0.5

        def take_column(rest: tuple[Array, Array], unit: Array) -> tuple[tuple, tuple]:
            slope, curvature = rest
            column = jnp.sum(curvature * unit[None], axis=1)
            pivot, gradient, least = (jnp.sum(x * unit) for x in (column, slope, rounding))
            least = least + (gradient / most_pull) ** 2
            root = jnp.sqrt(jnp.maximum(pivot, least))
            column = jnp.where(pivot > least, column / root, root * unit)
            pull = gradient / root
            others = 1 - unit
            curvature = curvature - column[:, None] * column[None]
            rest = ((slope - pull * column) * others, curvature * others[:, None] * others[None])
            return rest, (column, pull)

        units = jnp.eye(d, dtype=slope.dtype)
        return jax.lax.scan(take_column, (slope, curvature), units, unroll=d <= 2)[1]

    matrix, pull = jax.vmap(jax.vmap(factorise, -1, -1))(expansion.slope, expansion.curvature)
    priors = expansion.centre.shape[1] - d
    return Sensor(jnp.pad(matrix, ((0, 0), (0, 0), (0, priors), (0, 0))), expansion.centre, pull)


def misses(sensor: Sensor, x: States) -> Float[Array, "nodes d lanes"]:
    return jnp.sum(sensor.matrix * (x - sensor.centre)[:, None], axis=2) - sensor.pull


def log_ratios(record: Record, stretch: Stretch, x: States) -> Float[Array, "nodes lanes"]:
    """Of the true densities to those of `stretch.sensor`."""
    assert stretch.sensor is not None
    squares = misses(stretch.sensor, x) ** 2 + np.log(2 * np.pi).astype(x.dtype)
    stand_ins = -jnp.sum(jnp.where(stretch.seen[..., None], squares, 0), axis=1) / 2
    return log_densities(record, stretch, x) - stand_ins


def match_moments(record: Record, stretch: Stretch, draws: States, share: float) -> Expansion:
    """Move each sensor that `share` of the way to where its reading's weights would be flattest.

    `draws` are paths given `stretch.sensor`. Weighted for one reading's true density, they have
    other moments there, and the sensor takes on the difference. This is expectation propagation
    (Minka, 2001). Unlike the curvature at the mode, it knows of skewness and of heavy tails.
    """
    sensor = stretch.sensor
    assert sensor is not None
    d = sensor.pull.shape[1]
    weights = jax.nn.softmax(jnp.nan_to_num(log_ratios(record, stretch, draws), nan=-jnp.inf), 1)

    def one_node(matrix: Array, pull: Array, centre: Array, ys: Array, weights: Array) -> tuple:
        # Only along what is read, since in other directions the difference is sampling noise.
        sight = jax.jacfwd(record.instrument.observe)(record.setup.model.confine(centre))
        seen = sight @ (ys - centre[:, None])

        def natural_parameters(weights: Array) -> tuple[Array, Array]:
            mean = seen @ weights
            deviations = seen - mean[:, None]
            precision = jnp.linalg.pinv(deviations * weights[None] @ deviations.T, hermitian=True)
            return precision @ mean, precision

        old = natural_parameters(jnp.full_like(weights, 1 / len(weights)))
        # A few draws may take all the weight, and must not pass for a sharp peak.
        trust = jnp.minimum(1, 0.05 / jnp.sum(weights**2))
        new = natural_parameters(trust * weights + (1 - trust) / len(weights))
        slope, curvature = (jnp.nan_to_num(share * (b - a)) for a, b in zip(old, new, strict=True))
        return matrix.T @ pull + sight.T @ slope, matrix.T @ matrix + sight.T @ curvature @ sight

    slope, curvature = jax.vmap(one_node)(
        sensor.matrix[:, :, :d, 0],
        sensor.pull[..., 0],
        sensor.centre[:, :d, 0],
        draws[:, :d],
        weights,
    )
    seen = stretch.seen[..., None]
    return Expansion(
        sensor.centre,
        jnp.where(seen, slope[..., None], 0),
        jnp.where(seen[..., None], curvature[..., None], 0),
    )


def _density(record: Record) -> jax.stages.Wrapped:
    density = record.instrument.density
    assert density is not None
    return jax.jit(lambda row, y: density(row, record.setup.model.confine(y)))


def _everywhere(fn: Callable[[Array, Array], PyTree], rows: Array | None, ys: Array) -> PyTree:
    return jax.vmap(jax.vmap(fn, (None, -1), -1))(jnp.asarray(rows), ys)


def _at_readings(record: Record, stretch: Stretch, x: States) -> Array:
    """The states, with one that was read in place of the others, where the density may be NaN."""
    seen = stretch.seen[:, 0]
    ys = x[:, : record.setup.model.layout.size]
    return jnp.where(seen[:, None, None], ys, ys[jnp.argmax(seen)][None])
