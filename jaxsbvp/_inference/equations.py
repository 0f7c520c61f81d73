"""The boundary value problem of a conditioned path.

Its noise is a free draw plus a push along the reference path's costates. The push is found with
the states, so that the segments join, and the observations and the conditions hold:

    x[j + 1] = F(x[j], draw + Psi' lam[j + 1])
    h(x[j]) + sigma (draw + sigma mu[j]) = value[j]
    b(x) + rho (draw + rho nu) = 0,           rho = 1 in the rows of the priors, and 0 elsewhere
    lam[j] = Phi' lam[j + 1] + H' mu[j] + B' nu,      with lam = 0 at the start and past the end

`Phi`, `Psi`, `H` and `B` in these are the reference's Jacobians. Every array ends in a lane axis.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linear import blocks
from .._linear.staircase import Determinant, solve_staircase
from .._model.levy import Increment
from .record import Record, Stretch


class Noise(NamedTuple):
    """Standard normals, which are 0 where they have no use."""

    steps: Float[Array, "segments steps m lanes"]
    errors: Float[Array, "nodes p lanes"]
    priors: Float[Array, "D lanes"]


class Unknowns(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    lam: Float[Array, "nodes D lanes"]
    mu: Float[Array, "nodes p lanes"]
    nu: Float[Array, "D lanes"]


class Values(NamedTuple):
    """`F`, `h` and `b`."""

    ends: Float[Array, "segments D lanes"]
    observed: Float[Array, "nodes p lanes"]
    misfit: Float[Array, "D lanes"]


class Slopes(NamedTuple):
    """Their Jacobians in the states. `H` is 0 where nothing was seen."""

    Phi: Float[Array, "segments D D lanes"]
    H: Float[Array, "nodes p D lanes"]
    B: Float[Array, "nodes D D lanes"]


class Reference(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    steps: Float[Array, "segments steps m lanes"]
    values: Values
    slopes: Slopes
    Psi: Float[Array, "segments D steps m lanes"]


def sum_over(x: Array, axes: int) -> Array:
    """Over that many leading axes, by a loop, which unlike a long reduction can be fused."""
    x = x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:])
    return jax.lax.scan(lambda total, row: (total + row, None), jnp.zeros(x.shape[1:], x.dtype), x)[
        0
    ]


def squared_norm(noise: Noise) -> Array:
    return sum(sum_over(x * x, x.ndim - 1) for x in noise)  # pyright: ignore[reportReturnType]


def prior_rows(record: Record) -> np.ndarray:
    d = record.setup.guess.shape[2]
    return (np.arange(d + record.priors) >= d).astype(record.setup.guess.dtype)[:, None]


def parameters(record: Record, x: Array) -> list[Array]:
    """The values of the `Normal` leaves, from the normals at the end of one state."""
    start, own = record.setup.guess.shape[2], []
    for source in record.setup.sources:
        mean, std = (jnp.broadcast_to(a, source.shape) for a in (source.mean, source.std))  # pyright: ignore
        own.append((mean + std * x[start : start + mean.size].reshape(mean.shape)).astype(x.dtype))
        start += mean.size
    return own


def flow(record: Record, ts: Array, hs: Array, x: Array, normals: Array) -> tuple[Array, Array]:
    """The end of one segment, and the state before each of its steps."""
    d, own = record.setup.guess.shape[2], jax.vmap(lambda x: parameters(record, x), -1, -1)(x)
    step = jax.vmap(record.setup.system.step, (None, None, -1, -1, -1), -1)

    def advance(y: Any, inputs: Any) -> Any:
        t, h, dW = inputs
        return step(t, h, y, Increment(dW), own), y

    end, ys = jax.lax.scan(
        advance, blocks.split(x[:d]), (ts, hs, jnp.sqrt(hs)[:, None, None] * normals)
    )
    return jnp.concatenate([blocks.join(end), x[d:]]), blocks.join(ys, 1)


def read(record: Record, stretch: Stretch, x: Array) -> tuple[Array, Array, Array, Array]:
    """`h`, `H`, `b` and `B`."""
    model, d = record.setup.model, record.setup.guess.shape[2]

    def observe(x: Array) -> tuple[Array, Array]:
        value = record.observe(model.confine(x[:d]))
        return value, value

    def conditions(xs: Array) -> tuple[Array, Array]:
        misfit = model.boundary(xs[:, :d], parameters(record, xs[0]), False)
        misfit = jnp.where(stretch.is_first, misfit, xs[0, :d] - stretch.start)
        misfit = jnp.concatenate([misfit, -xs[0, d:]])
        return misfit, misfit

    H, observed = jax.vmap(jax.vmap(jax.jacfwd(observe, has_aux=True), -1, -1))(x)
    B, misfit = jax.vmap(jax.jacrev(conditions, has_aux=True), -1, -1)(x[record.anchors])
    B = jnp.zeros((len(x), len(B), *B.shape[2:]), B.dtype).at[record.anchors].add(B.swapaxes(0, 1))
    seen = stretch.seen[..., None]
    return jnp.where(seen, observed, 0), jnp.where(seen[..., None], H, 0), misfit, B


def linearise_segments(record: Record, stretch: Stretch, x: Array, normals: Array) -> Any:
    """`F`, `Phi` and `Psi`."""

    def one(inputs: Any) -> Any:
        ts, hs, x, normals = inputs
        end, pull = jax.vjp(lambda *a: flow(record, ts, hs, *a)[0], x, normals)
        return end, *jax.vmap(pull)(blocks.identity(x))

    return jax.lax.map(one, (stretch.ts, stretch.hs, x[:-1], normals))


def pushed(record: Record, stretch: Stretch, Psi: Array, draw: Noise, u: Unknowns) -> Noise:
    steps = draw.steps + blocks.total(Psi * u.lam[1:, :, None, None], 1)
    errors = draw.errors + stretch.sigma[..., None] * u.mu
    return Noise(steps, errors, draw.priors + prior_rows(record) * u.nu)


def pushed_segments(record: Record, stretch: Stretch, Psi: Array, x: Array, normals: Array) -> Any:
    """`F`, and its Jacobians in the state and in the costate that pushes the noise."""

    def one(inputs: Any) -> Any:
        ts, hs, Psi, x, normals = inputs
        Psi, unit = jnp.broadcast_to(Psi, (len(x), *normals.shape)), blocks.identity(x)

        def along(*directions: Array) -> Any:
            return jax.jvp(lambda *a: flow(record, ts, hs, *a)[0], (x, normals), directions)

        directions = jnp.concatenate([unit, 0 * unit]), jnp.concatenate([0 * Psi, Psi])
        end, columns = jax.vmap(along, 0, (None, 1))(*directions)
        return end, columns[:, : len(x)], columns[:, len(x) :]

    return jax.lax.map(one, (stretch.ts, stretch.hs, Psi, x[:-1], normals))


def residuals(record: Record, stretch: Stretch, values: Values, x: Array, noise: Noise) -> Values:
    errors = stretch.sigma[..., None] * noise.errors - stretch.values[..., None]
    misfit = values.misfit + prior_rows(record) * noise.priors
    return Values(values.ends - x[1:], values.observed + errors, misfit)


def correction(
    record: Record, stretch: Stretch, slopes: Slopes, W: Array, reference: Slopes, misses: Values
) -> tuple[Unknowns, Determinant]:
    """The step in the states, and the multipliers. `W` is the Jacobian of `F` in the costate.

    A running sum `s` of the conditions, and a copy of `nu` at each node, keep the matrix banded.
    An initial value needs neither. Its `B` is its own inverse, so `nu = -B' lam` at the start.
    """
    (_, D, lanes), p, general = (
        misses.ends.shape,
        misses.observed.shape[1],
        not record.initial_value,
    )
    sizes = {"x": D, "lam": D, "mu": p} | ({"s": D, "nu": D} if general else {})
    rows, one = _assembler(sizes, lanes, W.dtype), np.eye(D, dtype=W.dtype)[..., None]
    variances = jnp.where(stretch.seen, stretch.sigma**2, 1)[:, :, None, None]
    here = (
        slopes.H,
        variances * np.eye(p, dtype=W.dtype)[None, ..., None],
        slopes.B,
        misses.observed,
    )
    (Phi_t, H_t, B_t), rho = (x.swapaxes(1, 2) for x in reference), prior_rows(record)[..., None]

    def joining(stage: Any) -> Array:
        Phi, W, gap, (Phi_t, H_t, B_t), (H, variance, B, miss) = stage
        carried = [({"s": -one}, {"s": one, "x": -B}, None), ({"nu": -one}, {"nu": one}, None)]
        return rows(
            ({"x": Phi}, {"x": -one, "lam": W}, gap),
            ({"lam": -one, "mu": H_t, "nu": B_t}, {"lam": Phi_t}, None),
            ({}, {"x": H, "mu": variance}, miss),
            *carried * general,
        )

    H, variance, B, miss = (x[0] for x in here)
    first, last = (
        [({"x": H, "mu": variance}, miss)],
        [({"lam": -one, "mu": H_t[-1], "nu": B_t[-1]}, None)],
    )
    if general:
        first += [({"lam": one}, None), ({"s": one, "x": -B}, None)]
        last += [({"s": one, "nu": rho * one}, misses.misfit)]
    else:
        first += [({"x": B, "lam": -rho * B_t[0]}, misses.misfit)]
    stages = (slopes.Phi, W, misses.ends, (Phi_t, H_t[:-1], B_t[:-1]), [x[1:] for x in here])
    u, determinant = solve_staircase(rows(*first), joining, stages, rows(*last))
    x, lam, mu, *rest = jnp.split(u, np.cumsum(list(sizes.values()))[:-1], axis=1)
    nu = rest[1][-1] if general else -blocks.matvec(B_t[0], lam[0])
    return Unknowns(x, lam, mu, nu), determinant


def shooting_determinant(slopes: Slopes) -> Determinant:
    """Of the problem without observations, for given noise."""
    D, lanes, dtype = *slopes.Phi.shape[2:], slopes.Phi.dtype
    rows, one = _assembler({"x": D, "s": D}, lanes, dtype), np.eye(D, dtype=dtype)[..., None]

    def joining(stage: Any) -> Array:
        return rows(
            ({"x": stage[0]}, {"x": -one}, None), ({"s": -one}, {"s": one, "x": -stage[1]}, None)
        )

    first, last = rows(({"s": one, "x": -slopes.B[0]}, None)), rows(({"s": one}, None))
    return solve_staircase(first, joining, (slopes.Phi, slopes.B[1:]), last)[1]


def _assembler(sizes: dict[str, int], lanes: int, dtype: Any) -> Any:
    """Builds rows from their blocks, named by unknown, for each node, and their constant term."""

    def rows(*groups: Any) -> Array:
        out = []
        for *nodes, constant in groups:
            count = len(next(iter(nodes[-1].values())))
            parts = [(node.get(name, 0), size) for node in nodes for name, size in sizes.items()]
            parts.append((0 if constant is None else constant[:, None], 1))
            blocks = [jnp.broadcast_to(jnp.asarray(x, dtype), (count, n, lanes)) for x, n in parts]
            out.append(jnp.concatenate(blocks, axis=1))
        return jnp.concatenate(out)

    return rows
