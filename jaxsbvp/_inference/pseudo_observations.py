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

from .stretch import PseudoObservations, Stretch

States = Float[Array, "nodes D lanes"]


class Expansion(NamedTuple):
    """The log densities to second order, about some states."""

    centre: States
    slope: Float[Array, "nodes d lanes"]  # g
    curvature: Float[Array, "nodes d d lanes"]  # C

    def factorised(self, most_pull: float) -> PseudoObservations:
        """Factorise by Cholesky, with each pivot raised until the pull is within `most_pull`."""
        d = self.slope.shape[1]
        info = jnp.finfo(self.slope.dtype)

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
                rest = (
                    (slope - pull * column) * others,
                    curvature * others[:, None] * others[None],
                )
                return rest, (column, pull)

            units = jnp.eye(d, dtype=slope.dtype)
            return jax.lax.scan(take_column, (slope, curvature), units, unroll=d <= 2)[1]

        matrix, pull = jax.vmap(jax.vmap(factorise, -1, -1))(self.slope, self.curvature)
        priors = self.centre.shape[1] - d
        matrix = jnp.pad(matrix, ((0, 0), (0, 0), (0, priors), (0, 0)))
        return PseudoObservations(matrix, self.centre, pull)


def log_densities(stretch: Stretch, x: States) -> Float[Array, "nodes lanes"]:
    values = _everywhere(_density(stretch), stretch, x)
    return jnp.where(stretch.seen[:, :1], values, 0)


def expand(stretch: Stretch, x: States) -> Expansion:
    def slope(row: Array, y: Array) -> tuple[Array, Array]:
        value = jax.jacfwd(_density(stretch), 1)(row, y)
        return value, value

    both = jax.jacfwd(slope, 1, has_aux=True)
    hessian, gradient = _everywhere(both, stretch, x)
    return _where_seen(stretch, x, gradient, -hessian)


def misses(pseudo: PseudoObservations, x: States) -> Float[Array, "nodes d lanes"]:
    return jnp.sum(pseudo.matrix * (x - pseudo.centre)[:, None], axis=2) - pseudo.pull


def log_ratios(stretch: Stretch, x: States) -> Float[Array, "nodes lanes"]:
    """Return the log ratios of the true densities to those of `stretch.pseudo`."""
    assert stretch.pseudo is not None
    squares = misses(stretch.pseudo, x) ** 2 + np.log(2 * np.pi).astype(x.dtype)
    stand_ins = -jnp.sum(jnp.where(stretch.seen[..., None], squares, 0), axis=1) / 2
    return log_densities(stretch, x) - stand_ins


def match_moments(stretch: Stretch, draws: States, share: float) -> Expansion:
    """Move each pseudo-observation that `share` of the way to where its weights are flattest.

    `draws` are paths given `stretch.pseudo`. Weighted for one reading's true density, they have
    other moments there, and it takes on the difference. This is expectation propagation
    (Minka, 2001). Unlike the curvature at the mode, it knows of skewness and of heavy tails.
    """
    pseudo = stretch.pseudo
    assert pseudo is not None
    d = pseudo.pull.shape[1]
    weights = jax.nn.softmax(jnp.nan_to_num(log_ratios(stretch, draws), nan=-jnp.inf), 1)

    def one_node(matrix: Array, pull: Array, centre: Array, ys: Array, weights: Array) -> tuple:
        # Only along what is read, since in other directions the difference is sampling noise.
        sight = jax.jacfwd(stretch.model.observe)(centre)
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

    each = (pseudo.matrix[:, :, :d, 0], pseudo.pull[..., 0], pseudo.centre[:, :d, 0], draws[:, :d])
    slope, curvature = jax.vmap(one_node)(*each, weights)
    return _where_seen(stretch, pseudo.centre, slope[..., None], curvature[..., None])


def _where_seen(stretch: Stretch, centre: States, slope: Array, curvature: Array) -> Expansion:
    seen = stretch.seen[..., None]
    return Expansion(centre, jnp.where(seen, slope, 0), jnp.where(seen[..., None], curvature, 0))


def _density(stretch: Stretch) -> jax.stages.Wrapped:
    density = stretch.model.instrument.density
    assert density is not None
    return jax.jit(lambda row, y: density(row, stretch.model.prepared.model.confine(y)))


def _everywhere(fn: Callable[[Array, Array], PyTree], stretch: Stretch, x: States) -> PyTree:
    ys = at_readings(stretch, x)[:, : stretch.model.states]
    return jax.vmap(jax.vmap(fn, (None, -1), -1))(jnp.asarray(stretch.rows), ys)


def at_readings(stretch: Stretch, x: States) -> States:
    """Put a state that was read in place of the others, where the instrument may give NaN."""
    seen = stretch.seen.any(1)
    return jnp.where(seen[:, None, None], x, x[jnp.argmax(seen)][None])
