"""An initial value problem as a function of its normals, which are columns of one array `z`.

A column holds the normals of the steps, and then those of the priors.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._jax.loops import map_rows
from . import equations
from .stretch import Stretch

PROJECTION_STEPS = 6  # of Newton's method, from a path that already nearly meets the data

Normals = Float[Array, "normals lanes"]


class Forward(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    normals: Float[Array, "segments steps m lanes"]
    misses: Float[Array, "seen lanes"]


def at_nodes(stretch: Stretch, normals: Array, z: Array) -> Float[Array, "nodes D lanes"]:
    """Return the states at the nodes. `z` ends in the normals of the priors."""
    start = jax.vmap(stretch.initial_state, -1, -1)(z[len(z) - stretch.model.priors :])

    def segment(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        ts, hs, normals = inputs
        end = equations.flow(stretch.model, ts, hs, x, normals)[0]
        return end, end

    ends = jax.lax.scan(segment, start, (stretch.ts, stretch.hs, normals))[1]
    return jnp.concatenate([start[None], ends])


def run(stretch: Stretch, rows: np.ndarray, z: Normals) -> Forward:
    """Integrate forward. `rows` are the places of the readings in `stretch.values`, flattened."""
    shape = stretch.noise_shape
    lanes = z.shape[1]
    normals = z[: math.prod(shape)].reshape(*shape, lanes)
    x = at_nodes(stretch, normals, z[math.prod(shape) :])
    misses = equations.read_instrument(stretch, x)[0] - stretch.values[..., None]
    return Forward(x, normals, misses.reshape(-1, lanes)[rows])


class Pushed(NamedTuple):
    z: Normals
    errors: Float[Array, "seen lanes"]
    last_step: Float[Array, " lanes"]
    log_stretch: Float[Array, " lanes"]  # of the volume across the data, from start to end


def project(stretch: Stretch, rows: np.ndarray, z: Normals, errors: Array) -> Pushed:
    """Move the normals and the measurement errors onto the data, by Newton's shortest steps."""
    sigma = stretch.sigma.ravel()[rows]
    unit = jnp.eye(len(rows), dtype=z.dtype)

    def newton(point: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        z, errors = point
        misses, pull = jax.vjp(lambda z: run(stretch, rows, z).misses, z)
        (slopes,) = jax.vmap(pull)(jnp.broadcast_to(unit[..., None], (len(rows), *misses.shape)))
        gram = jnp.einsum("inl,jnl->lij", slopes, slopes, precision="highest")
        root = map_rows(jnp.linalg.cholesky, gram + jnp.diag(sigma**2)[None])
        gap = misses + sigma[:, None] * errors
        push = map_rows(lambda x: cho_solve((x[0], True), x[1]), (root, gap.T)).T
        moved = z - jnp.sum(slopes * push[:, None], 0), errors - sigma[:, None] * push
        log_slope = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
        return moved, (jnp.sqrt(jnp.abs(jnp.sum(push * gap, 0))), log_slope)

    end, (lengths, log_slopes) = jax.lax.scan(newton, (z, errors), length=PROJECTION_STEPS)
    return Pushed(end[0], end[1], lengths[-1], log_slopes[0] - log_slopes[-1])
