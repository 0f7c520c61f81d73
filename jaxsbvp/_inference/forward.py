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

from . import equations
from .record import Record, Stretch, initial_state

PROJECTION_STEPS = 6  # of Newton's method, from a path that already nearly meets the data

Normals = Float[Array, "normals lanes"]


class Forward(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    ys: Float[Array, "segments steps d lanes"]
    normals: Float[Array, "segments steps m lanes"]
    misses: Float[Array, "seen lanes"]


def step_shape(record: Record, stretch: Stretch) -> tuple[int, ...]:
    return (*stretch.ts.shape, record.setup.model.layout.noise_dim)


def at_nodes(record: Record, stretch: Stretch, normals: Array, z: Array) -> tuple[Array, Array]:
    """The states at the nodes, and before each step. `z` ends in the normals of the priors."""
    priors = z[len(z) - record.priors :]
    state = jax.vmap(lambda priors: initial_state(record, stretch, priors), -1, -1)(priors)
    start = jnp.concatenate([state, priors])

    def segment(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        ts, hs, normals = inputs
        end, ys = equations.flow(record, ts, hs, x, normals)
        return end, (end, ys)

    ends, ys = jax.lax.scan(segment, start, (stretch.ts, stretch.hs, normals))[1]
    return jnp.concatenate([start[None], ends]), ys


def run(record: Record, stretch: Stretch, rows: np.ndarray, z: Normals) -> Forward:
    """`rows` are the places of the observed numbers in `stretch.values`, flattened."""
    shape = step_shape(record, stretch)
    lanes = z.shape[1]
    normals = z[: math.prod(shape)].reshape(*shape, lanes)
    x, ys = at_nodes(record, stretch, normals, z[math.prod(shape) :])
    misses = equations.read_instrument(record, stretch, x)[0] - stretch.values[..., None]
    return Forward(x, ys, normals, misses.reshape(-1, lanes)[rows])


class Pushed(NamedTuple):
    z: Normals
    errors: Float[Array, "seen lanes"]
    last_step: Float[Array, " lanes"]
    log_stretch: Float[Array, " lanes"]  # of the volume across the data, from start to end


def project(
    record: Record, stretch: Stretch, rows: np.ndarray, z: Normals, errors: Array
) -> Pushed:
    """Move the normals and the measurement errors onto the data, by Newton's shortest steps."""
    sigma = stretch.sigma.ravel()[rows]
    unit = jnp.eye(len(rows), dtype=z.dtype)

    def newton(
        point: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        z, errors = point
        misses, pull = jax.vjp(lambda z: run(record, stretch, rows, z).misses, z)
        (slopes,) = jax.vmap(pull)(jnp.broadcast_to(unit[..., None], (len(rows), *misses.shape)))
        gram = jnp.einsum("inl,jnl->lij", slopes, slopes, precision="highest")
        root = jnp.linalg.cholesky(gram + jnp.diag(sigma**2)[None])
        gap = misses + sigma[:, None] * errors
        push = cho_solve((root, True), gap.T[..., None])[..., 0].T
        moved = z - jnp.sum(slopes * push[:, None], 0), errors - sigma[:, None] * push
        log_slope = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
        return moved, (jnp.sqrt(jnp.abs(jnp.sum(push * gap, 0))), log_slope)

    end, (lengths, log_slopes) = jax.lax.scan(newton, (z, errors), length=PROJECTION_STEPS)
    return Pushed(end[0], end[1], lengths[-1], log_slopes[0] - log_slopes[-1])
