"""The flat problem that the core solves."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from .._levy import Increment
from .._steppers.base import AbstractStepper, Drift, Noise
from .blocks import Parts


class System(eqx.Module):
    """A real Stratonovich multi-point problem in d variables, discretised on a grid.

    The functions act on one path. Every array they depend on is a leaf of this module, so
    differentiating with respect to it covers `args` and closures alike.
    """

    drift: Drift
    noise: Noise
    boundary: Callable[[Float[Array, "anchors d"]], Float[Array, " d"]]
    stepper: AbstractStepper
    ts: Float[Array, " points"]
    anchors: Int[Array, " anchors"]  # the grid indices at which `boundary` reads the state
    state: Callable[[Parts], PyTree] = eqx.field(static=True)  # back to the user's terms

    def step(self, n: Array, y: Parts, increment: Increment) -> Parts:
        """The state at grid point `n + 1`, from that at `n`."""
        t = at(self.ts, n)
        return self.stepper.step(self.drift, self.noise, t, at(self.ts, n + 1) - t, y, increment)

    def boundary_jacobian(self, anchored: Float[Array, "anchors d"]) -> Float[Array, "anchors d d"]:
        # Reverse mode takes d passes, however many switching points there are.
        return jax.jacrev(self.boundary)(anchored).swapaxes(0, 1)


def at(series: PyTree, n: Array | int) -> PyTree:
    """Row `n` of each array, without the wrap-around arithmetic of NumPy indexing."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, n, 0, False, allow_negative_indices=False), series
    )


def put(series: PyTree, n: Array | int, rows: PyTree) -> PyTree:
    """Replace row `n` of each array, which XLA does in place inside a loop."""
    return jax.tree.map(
        lambda x, row: jax.lax.dynamic_update_index_in_dim(
            x, row, n, 0, allow_negative_indices=False
        ),
        series,
        rows,
    )
