"""Build the flat system from the user's callbacks."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._grid import increases, locate
from .._problem import Problem
from .._shooting import blocks
from .._shooting.blocks import Parts
from .._shooting.system import System
from .._solution import Args
from .._steppers.base import AbstractStepper, combine, second_order
from .layout import Layout
from .packing import Packing, arrays_from_lists


def flat_system(
    problem: Problem,
    args: Args,
    layout: Layout,
    stepper: AbstractStepper,
    ts: Float[Array, " points"],
) -> tuple[System, Bool[Array, ""]]:
    """The system, and whether the grid is valid and holds the conditions' times."""
    state, dtype, m = layout.state, ts.dtype, layout.noise_dim

    def unpack(z: Parts) -> tuple[Any, Any]:
        y, unknowns, _ = layout.unpack(blocks.join(z))
        return y, args.fill(unknowns)

    def noise(t: Array, z: Parts, w: Array) -> Parts:
        if problem.diffusion is None or m == 0:
            return jax.tree.map(jnp.zeros_like, z)
        g = state.conform(problem.diffusion(t, *unpack(z)), "`diffusion`")
        return _apply_diffusion(layout, g, w, problem.noise == "diagonal")

    def drift(t: Array, z: Parts) -> Parts:
        y, values = unpack(z)
        rates = [
            state.pack(state.conform(problem.drift(t, y, values), "`drift`")),
            jnp.zeros(layout.unknowns.size, dtype),
            layout.integrals.pack(arrays_from_lists(problem.boundary.density(t, y, values))),
        ]
        rate = blocks.split(jnp.concatenate([x for x in rates if x.size]))
        if problem.calculus == "ito" and m:
            return combine((1, rate), (-1 / 2, second_order(noise, t, z, jnp.eye(m, dtype=dtype))))
        return rate

    anchors, on_grid = _anchors(problem, ts)
    count = len(anchors)
    if layout.size > state.size:  # integrals are read at the ends, and unknowns anywhere
        anchors = jnp.concatenate([anchors, jnp.array([0, len(ts) - 1], anchors.dtype)])

    def boundary(zs: Float[Array, "anchors d"]) -> Float[Array, " d"]:
        _, unknowns, integral = layout.unpack(zs[-1])
        residuals = problem.boundary.residual(
            integral, layout.unpack(zs[:count])[0], args.fill(unknowns)
        )
        residuals = arrays_from_lists(residuals)
        flat = Packing.of(residuals, dtype).pack(residuals)
        if layout.integrals.size:
            return jnp.concatenate([flat, zs[-2, -layout.integrals.size :]])
        return flat

    t, z = ts[0], blocks.split(jnp.zeros(layout.size, dtype))
    if stepper.additive_only and problem.diffusion is not None:
        _require_additive(problem, stepper, t, *unpack(z))
    # Closure conversion turns whatever the callbacks close over into leaves of the system.
    system = System(
        eqx.filter_closure_convert(drift, t, z),
        eqx.filter_closure_convert(noise, t, z, jnp.zeros(m, dtype)),
        eqx.filter_closure_convert(boundary, jnp.zeros((len(anchors), layout.size), dtype)),
        stepper,
        ts,
        anchors,
        lambda z: layout.unpack(blocks.join(z))[0],
    )
    return system, on_grid & increases(ts)


def _anchors(problem: Problem, ts: Array) -> tuple[Array, Array]:
    times = problem.boundary.points()
    if times is None:
        return jnp.array([0, len(ts) - 1]), jnp.array(True)
    index, found = locate(*jax.lax.stop_gradient((ts, times)))
    return index.astype(int), found.all()


def _apply_diffusion(layout: Layout, g: list[Array], w: Array, diagonal: bool) -> Parts:
    """The product of the diffusion with `w`, as a flat state."""
    state, padding = layout.state, layout.size - layout.state.size
    if diagonal:
        offsets = np.cumsum([0] + [x.size for x in g])
        own = [w[a:b] for a, b in itertools.pairwise(offsets)]
        factors = [
            x
            for x, is_complex in zip(own, state.complex, strict=True)
            for _ in range(1 + is_complex)
        ]
        vectors = (state.pack(g), jnp.concatenate(factors))
        return jax.tree.map(
            jnp.multiply, *(blocks.split(jnp.pad(x, (0, padding))) for x in vectors)
        )
    matrix = state.pack(g, w.shape)
    if padding:
        matrix = jnp.concatenate([matrix, jnp.zeros((padding, len(w)), matrix.dtype)])
    if blocks.is_small(max(matrix.shape)):
        terms = (
            map(jnp.multiply, blocks.split(row), blocks.split(w)) for row in blocks.split(matrix)
        )
        return tuple(functools.reduce(jnp.add, row) for row in terms)
    return blocks.split(jnp.matmul(matrix, w, precision="highest"))


def _require_additive(
    problem: Problem, stepper: AbstractStepper, t: Array, y: Any, args: Any
) -> None:
    diffusion = problem.diffusion
    assert diffusion is not None
    # With out_axes=None, vmap refuses any output that depends on the mapped input.
    independent = jax.vmap(lambda y: arrays_from_lists(diffusion(t, y, args)), out_axes=None)
    try:
        jax.eval_shape(independent, jax.tree.map(lambda x: x[None], y))
    except ValueError:
        raise ValueError(
            f"{type(stepper).__name__} is for additive noise, but `diffusion` depends on y. Write "
            "it without y if that dependence is only formal. Otherwise use R3() or LogODE()."
        ) from None
