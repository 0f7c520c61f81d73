"""The methods that the paper compares with. They are for comparison: small, and not tuned."""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from . import (
    BrownianPath,
    ExplicitSRK,
    Heun,
    Problem,
    Solution,
    Tableau,
    Uniform,
    solve,
    solve_batch,
)
from ._jax.tracing import EitherArray

__all__ = ["finite_difference", "haar_collocation", "simple_shooting"]

Coefficient = float | Callable[[np.ndarray], ArrayLike]

# Euler's step in the drift. The noise takes Heun's, which changes nothing if it is additive and
# is otherwise needed to converge to the Stratonovich solution.
_EULER = ExplicitSRK(Tableau([[0, 0], [0, 0]], [[0, 0], [1, 0]], [1, 0], [0.5, 0.5]))


def simple_shooting(
    problem: Problem,
    path: BrownianPath,
    guess: PyTree,
    args: PyTree = None,
    *,
    method: Literal["euler", "heun"] = "euler",
) -> Solution:
    """Shoot from the conditions' times alone, on one path or a batch, with `throw=False`."""
    steppers = {"euler": _EULER, "heun": Heun()}
    if method not in steppers:
        raise ValueError(f'`method` is "euler" or "heun", not {method!r}.')
    run = solve_batch if path.dW.ndim == 3 else solve
    return run(
        problem, path, guess, args, stepper=steppers[method], segmentation=Uniform(1), throw=False
    )


def finite_difference(
    coefficients: Sequence[Coefficient],
    times: Sequence[float] | np.ndarray | Array,
    weights: ArrayLike | Sequence,
    target: ArrayLike | Sequence[float],
    path: BrownianPath,
    *,
    forcing: Coefficient = 0.0,
) -> Float[np.ndarray, "*paths points n"]:
    """Return the scheme of the paper's appendix, for a linear equation of order n.

    The equation is `x^(n) + a_(n-1)(t) x^(n-1) + ... + a_0(t) x = forcing(t) + noise`. Forward
    differences on the whole grid make one dense system, so keep to a few thousand steps.

    Args:
        coefficients: `a_0` to `a_(n-1)`, as numbers or functions of an array of times.
        times: The grid points at which the conditions read `x`.
        weights: `(n, times)`. The conditions are `weights @ x(times) = target`.
        target: `(n,)`.
        path: One path or a batch, with one noise.
        forcing: A number or a function of an array of times.

    Returns:
        `x` and its first `n - 1` derivatives on the grid.
    """
    ts = _grid(path)
    dW = np.asarray(path.dW)
    n = len(coefficients)
    steps = len(ts) - 1
    h = np.diff(ts)
    if dW.shape[-1] != 1 or np.shape(weights) != (n, len(times)) or np.shape(target) != (n,):
        raise ValueError(f"Give one noise, weights of shape ({n}, {len(times)}) and {n} targets.")

    def on_grid(a: Coefficient) -> np.ndarray:
        return np.broadcast_to(a(ts[:-1]) if callable(a) else a, (steps,))

    companion = np.tile(np.eye(n, k=1), (steps, 1, 1))
    companion[:, -1] = -np.stack([on_grid(a) for a in coefficients], axis=1)
    matrix = np.zeros((steps + 1, n, steps + 1, n))
    j = np.arange(steps)
    matrix[j, :, j + 1] = np.eye(n)
    matrix[j, :, j] = -np.eye(n) - h[:, None, None] * companion
    np.add.at(matrix[-1, :, :, 0].T, _indices(ts, times), np.transpose(weights))
    rhs = np.zeros((*dW.shape[:-2], steps + 1, n))
    rhs[..., :-1, -1] = dW[..., 0] + h * on_grid(forcing)
    rhs[..., -1, :] = target
    size = (steps + 1) * n
    return np.linalg.solve(matrix.reshape(size, size), rhs.reshape(-1, size).T).T.reshape(rhs.shape)


def haar_collocation(
    problem: Problem, path: BrownianPath, guess: ArrayLike, args: PyTree = None
) -> Float[Array, "*paths points d"]:
    """Wavelet collocation for a linear Stratonovich problem with a vector state.

    The paper does not describe the wavelet method that it cites, so this one is ours. `X'` is
    expanded in Haar wavelets, and meets the equation at the middle of each step, with `W` linear
    there. The grid needs a power of two of steps. `guess` only gives the state's shape.
    """
    ts = _grid(path)
    d = np.size(guess)
    boundary = problem.boundary
    steps = len(ts) - 1
    h = np.diff(ts)[:, None]
    middles = (ts[1:] + ts[:-1]) / 2
    if steps & (steps - 1):
        raise ValueError(f"Haar collocation needs a power of two of steps, but got {steps}.")
    if np.ndim(guess) != 1 or (problem.calculus, problem.noise) != ("stratonovich", "general"):
        raise ValueError(
            "Haar collocation needs a vector state, and the default `calculus` and `noise`."
        )
    haar = np.ones((1, 1))
    while len(haar) < steps:  # the wavelets so far on twice the cells, then a finer level
        haar = np.hstack([np.kron(haar, [[1], [1]]), np.kron(np.eye(len(haar)), [[1], [-1]])])
    times = boundary.points()
    condition_points = np.array([0, steps]) if times is None else _indices(ts, times)

    def change(t: EitherArray, y: Array, h: ArrayLike, dW: Array) -> Array:
        noise = 0 if problem.diffusion is None else problem.diffusion(t, y, args) @ dW
        return h * problem.drift(t, y, args) + noise

    def residual(unknowns: Array, dW: Array) -> tuple[Array, Array]:
        start = unknowns[None, :d]
        rises = h * (haar @ unknowns[d:].reshape(steps, d))
        ys = jnp.concatenate([start, start + jnp.cumsum(rises, axis=0)])
        centres = (ys[1:] + ys[:-1]) / 2
        density = jax.vmap(lambda t, y: boundary.density(t, y, args))(middles, centres)
        integral = jax.tree.map(lambda x: jnp.tensordot(h[:, 0], x, 1), density)
        conditions = jax.tree.leaves(boundary.residual(integral, ys[condition_points], args))
        defects = rises - jax.vmap(change)(middles, centres, h, dW)
        return jnp.concatenate([jnp.ravel(x) for x in (defects, *conditions)]), ys

    def one_path(dW: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((steps + 1) * d)
        matrix, offset = jax.jacfwd(lambda u: (residual(u, dW)[0],) * 2, has_aux=True)(zero)
        left, ys = residual(-jnp.linalg.solve(matrix, offset), dW)
        return ys, jnp.abs(left).max() <= jnp.finfo(left.dtype).eps ** 0.5 * jnp.abs(offset).max()

    ys, solved = jax.lax.map(one_path, path.dW.reshape(-1, *path.dW.shape[-2:]))
    if not solved.all():
        raise ValueError(
            "Haar collocation needs a linear, regular problem. Use `solve` for others."
        )
    return ys if path.dW.ndim == 3 else ys[0]


def _grid(path: BrownianPath) -> np.ndarray:
    return np.atleast_2d(path.ts)[0]


def _indices(ts: np.ndarray, times: ArrayLike | Sequence[float]) -> np.ndarray:
    distances = np.abs(ts[None] - np.asarray(times)[:, None])
    if (distances.min(1) > 64 * np.finfo(ts.dtype).eps * np.abs(ts).max()).any():
        raise ValueError("The conditions' times must be grid points: see grid(..., through=times).")
    return distances.argmin(1)
