"""A solve with the factors, and the sizes by which Newton's method judges the result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.kernel import kernel
from . import blocks, elimination
from .blocks import Lanes, Vector, Vectors, at
from .elimination import Factors
from .mesh import Mesh
from .walk import Heading, steer


class Correction(NamedTuple):
    """The sizes are by component, over the shooting points."""

    x: Vectors
    length: Vector  # the root mean square
    largest: Vector
    distance: Vector  # the root mean square of its difference from what was expected


@kernel
def correct(
    mesh: Mesh,
    factors: Factors,
    r: Vectors,
    b: Vector,
    expected: tuple[Lanes, Vectors],
    heading: Heading | None,
) -> tuple[Correction, Heading | None]:
    """Cancel the residuals `r` and `b`. What is `expected` is the product of the pair."""
    vs, z = elimination.eliminate(mesh, factors, r, b)
    if heading is not None:
        z, heading = steer(z, factors.closing, mesh.sizes, heading)
    x, per_unit = elimination.substitute(mesh, factors, vs, z), 1 / factors.unit

    def add(n: Array, sums: Any) -> Any:
        x_n, other = at((x, expected[1]), n)
        scaled, off = x_n * per_unit, (x_n - expected[0][None] * other) * per_unit
        return sums[0] + scaled * scaled, sums[1] + off * off, jnp.maximum(sums[2], jnp.abs(x_n))

    *squares, largest = mesh.each_stop(add, (jnp.zeros_like(b),) * 3)
    count = blocks.settled(mesh.sizes.astype(b.dtype))[None]
    length, distance = (factors.unit * jnp.sqrt(s / count) for s in squares)
    return Correction(x, length, largest, distance), heading
