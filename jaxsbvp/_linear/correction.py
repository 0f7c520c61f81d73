"""A solve with the factors, and the sizes by which Newton's method judges the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.kernel import kernel
from . import blocks, elimination
from .blocks import Lanes, Vector, Vectors, at
from .elimination import Factors
from .mesh import Mesh, Summary
from .walk import Heading, steer


class Correction(NamedTuple):
    """The sizes are by component, over the nodes."""

    x: Vectors
    length: Vector  # the root mean square
    largest: Vector
    distance: Vector  # the root mean square of its difference from what was expected


class Expected(NamedTuple):
    """What the correction would be if the problem were linear: a share of an earlier one."""

    share: Lanes
    x: Vectors


@kernel
def correct(
    mesh: Mesh,
    factors: Factors,
    r: Vectors,
    b: Vector,
    expected: Expected,
    heading: Heading | None,
) -> tuple[Correction, Heading | None]:
    """Cancel the residuals `r` and `b`, or on a walk, take a stride towards that."""
    eliminated, z = elimination.eliminate(mesh, factors, r, b)
    if heading is not None:
        z, heading = steer(z, factors.closing, mesh.sizes, heading)
    x = elimination.substitute(mesh, factors, eliminated, z)
    per_unit = 1 / factors.unit  # so that squares neither overflow nor underflow

    def measure(n: Array) -> Summary:
        here = at(x, n)
        scaled = here * per_unit
        off = (here - expected.share[None] * at(expected.x, n)) * per_unit
        return Summary((scaled * scaled, off * off), jnp.abs(here))

    zero = jnp.zeros_like(b)
    squares, largest = mesh.summarise(measure, Summary((zero, zero), zero))
    count = blocks.settled(mesh.sizes.astype(b.dtype))[None]
    length, distance = (factors.unit * jnp.sqrt(total / count) for total in squares)
    return Correction(x, length, largest, distance), heading
