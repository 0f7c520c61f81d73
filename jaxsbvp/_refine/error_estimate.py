"""An estimate of the discretisation error, from a second solve on half the grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._jax.settings import with_own_settings
from .._model.brownian import BrownianPath, grid_of, restrict
from .._model.grid import locate
from .._model.problem import Problem, as_path
from .._model.solution import GuessLike
from .._prepared.method import Method
from .._prepared.prepared import solve_given
from .._runtime.arrays import concrete
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper


@with_own_settings
def error_estimate(
    problem: Problem,
    path: BrownianPath | ArrayLike,
    guess: GuessLike,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    norm: Callable[[PyTree], ArrayLike] | None = None,
    relative: bool = False,
) -> Float[Array, "*paths"]:
    """Return how far the solution moves when every other grid point is dropped.

    A successful solve has met the discrete equations, which on too coarse a grid can be far
    from the real ones. The difference returned here is about the true error at strong order 1
    or 1/2, and larger than it at higher orders. It is infinite if either solve fails.

    The arguments not listed here are those of `solve`, and should be the same as there.

    Args:
        path: One path, or a batch.
        guess: As for `solve`. The `Solution` that you want to check is the cheapest.
        norm: Applied to the difference of the states at each common time. The default is the
            largest absolute value.
        relative: Whether to divide each component's difference by its largest size on the path
            first. That is the measure of `tol`, and does not depend on the units.

    Returns:
        The largest norm over time, for each path.
    """
    path = as_path(problem, path, args, batch=True)
    method = Method.of(stepper, segmentation, newton, check=False)
    keep = _every_other(grid_of(path), problem.boundary.points())
    fine = solve_given(problem, path, guess, args, method)
    coarse = solve_given(problem, restrict(path, keep), fine, args, method)

    def size(y: PyTree) -> ArrayLike:
        return jnp.abs(ravel_pytree(y)[0]).max() if norm is None else norm(y)

    def difference(fine: Array, coarse: Array) -> Array:
        peak = jnp.abs(fine).max(0, keepdims=True)
        return (fine[keep] - coarse) / (jnp.where(peak > 0, peak, 1) if relative else 1)

    def distance(fine: PyTree, coarse: PyTree) -> Array:
        return jnp.max(jax.vmap(size)(jax.tree.map(difference, fine, coarse)))

    error = (jax.vmap(distance) if path.dW.ndim == 3 else distance)(fine.ys, coarse.ys)
    return jnp.where(fine.success & coarse.success, error, jnp.inf)


def _every_other(ts: Array, times: Array | None) -> Int[Array, " kept"]:
    """Half the grid indices, with both ends and the conditions' times among them."""
    steps = len(ts) - 1
    if steps < 2:
        raise ValueError("An error estimate needs a grid of at least two steps.")
    keep = jnp.append(jnp.arange(0, steps - 1, 2), steps)
    if times is None:
        return keep
    wanted, _ = locate(ts, times)
    slots = jnp.where(wanted == steps, len(keep) - 1, jnp.minimum((wanted + 1) // 2, len(keep) - 2))
    keep = keep.at[slots].set(wanted.astype(keep.dtype)).at[0].set(0)
    held = concrete(jnp.all(keep[slots] == wanted))
    if held is not None and not held:
        raise ValueError(
            "The conditions' times are too close together to halve this grid. Refine it first, "
            "with path.refine(key, 2)."
        )
    return keep
