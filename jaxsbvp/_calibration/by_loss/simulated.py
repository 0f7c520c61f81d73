"""A loss on simulated solutions, as a function of the parameters.

The paths are solved from Python, which uses every core and compiles only the retries that they
need. The gradient then goes back through the loss, and through each core's share of the paths.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._jax.callbacks import explained
from ..._jax.capture import Captured, capture, run
from ..._jax.code import kernel, large_program
from ..._jax.tracing import like
from ..._model.results import GRID_TOO_COARSE, SUCCESSFUL
from ..._prepared.prepared import Prepared
from ..._prepared.solution import Flat
from ..._runtime.chunks import padded
from ..._runtime.control import on_host, to_numpy
from ..._runtime.devices import cores, in_threads, is_default, on_devices, replicate
from ..._shooting.system import Paths
from ..coordinates import Coordinates
from ..objective import Evaluation
from .losses import MomentLoss

_MOST_ERROR = 0.04  # of a path's range. In a decay, that moves the fitted rate by a tenth.
_WORTH_A_THREAD = 2**15  # numbers in the trajectories


class SimulatedLoss:
    """An `Objective`. The user's functions are traced here, so later changes go unseen."""

    def __init__(
        self,
        set_up: Captured,
        loss: Any,
        coordinates: Coordinates,
        ts: Float[Array, " points"],
        num_paths: int,
        mesh: Mesh,
    ):
        self._set_up = set_up
        self._ts = ts
        self._mesh = mesh
        self.num_paths = num_paths
        self._warm = None
        self.coordinates = coordinates
        prepared = run(set_up, coordinates.fitted)
        prepared.require_room(num_paths, "Lower `num_paths`, and draw afresh with `resample=True`.")
        solutions = prepared.like_solution(num_paths)
        with explained("`loss`", "loss(solutions) or loss(solutions, params)"):
            self._loss = capture(
                _of_both(loss, coordinates.whole), solutions, like(coordinates.fitted)
            )
        self.is_flat = False  # at the last evaluation: see below
        if self._loss.shapes.shape != ():
            shape = self._loss.shapes.shape
            raise ValueError(f"`loss` must return a scalar, but returned shape {shape}.")
        self._residuals = (
            capture(loss._residuals, solutions) if isinstance(loss, MomentLoss) else None
        )

    def __call__(self, params: PyTree, key: PRNGKeyArray, warm_start: bool) -> Evaluation:
        paths, flat = self._solve(params, key, warm_start)
        value, (direct, zs_bar) = _through_loss(self._set_up, self._loss, params, paths.own, flat)
        # A count or a share moves in steps, so its gradient vanishes far from any optimum.
        self.is_flat = self._loss.jumps_in(0) and bool(value != 0) and not _is_any(zs_bar)
        per_path = (paths, flat._replace(stats={}), zs_bar)
        shares = min(cores(), zs_bar.size // _WORTH_A_THREAD, self.num_paths)
        if shares > 1 and is_default(self._mesh) and on_host(per_path):
            size = -(-self.num_paths // shares)

            def pull_back(start: int) -> PyTree:  # a short last share is filled with failures
                own = jax.tree.map(lambda x: x[start : start + size], to_numpy(per_path))
                code = np.pad(own[1].code, (0, size - len(own[1].code)), constant_values=-1)
                paths, flat, zs_bar = jax.tree.map(lambda x: padded(x, size), own)
                inputs = (paths, flat._replace(code=code), zs_bar)
                return to_numpy(_through_solve(self._set_up, params, inputs, None))

            parts = list(in_threads(pull_back, range(0, self.num_paths, size), shares))
        else:
            parts = [_through_solve(self._set_up, params, per_path, self._mesh)]
        gradient = jax.tree.map(lambda *x: sum(x), *to_numpy([direct, *parts]))
        return Evaluation(float(value), gradient, int(jnp.sum(flat.code != SUCCESSFUL)))

    def share_off_the_grid(self, params: PyTree, key: PRNGKeyArray) -> float:
        """Return the share of the paths whose error would bias a fit."""
        _, flat = self._solve(params, key, False, _MOST_ERROR)
        return float(np.mean(np.asarray(flat.code) == GRID_TOO_COARSE))

    def _solve(
        self, params: PyTree, key: PRNGKeyArray, warm_start: bool, most_error: float | None = None
    ) -> tuple[Paths, Flat]:
        prepared = run(self._set_up, params)
        prepared = prepared if most_error is None else prepared.held_to(most_error)
        paths = prepared.draw(key, self._ts, np.arange(self.num_paths, dtype=np.uint32))
        if warm_start and self._warm is not None:
            prepared = prepared.with_guess(_where_solved(self._warm, prepared.guess))
        flat = prepared.solve(paths, mesh=self._mesh)._replace(closest=None)
        self._warm = flat if warm_start else None
        return paths, flat

    def uncertainty(
        self, params: PyTree, key: PRNGKeyArray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the covariance of simulated moments' estimate, and which parameters it determines.

        To first order the fit is a linear map of the moments' errors, to which each observed and
        each simulated trajectory adds an independent share: the sandwich estimate. The
        Gauss-Newton step that remains is counted too, so that a fit that has not converged does
        not claim to be precise.
        """
        if self._residuals is None:
            return None
        inputs = (self._set_up, self._residuals, params, *self._solve(params, key, False))
        jacobian, residuals, shares = (
            np.asarray(x, float) for x in _linearise(*inputs, self._mesh)
        )
        size = jacobian.shape[1]
        if not np.isfinite(jacobian).all():
            return np.full((size, size), np.nan), np.ones(size, bool)
        scale = np.linalg.norm(jacobian, axis=0)
        scale[scale == 0] = 1
        rcond = float(jnp.finfo(ravel_pytree(params)[0].dtype).eps) ** 0.5
        inverse = np.linalg.pinv(jacobian / scale, rcond=rcond)
        effects = np.vstack([shares, residuals]) @ inverse.T / scale
        return effects.T @ effects, np.isclose(np.diag(inverse @ (jacobian / scale)), 1)


def _of_both(loss: Callable, whole: Callable[[PyTree], PyTree]) -> Callable[..., Array]:
    """Return the loss as a function of the solutions and the fitted parameters."""
    if reads_the_parameters(loss):
        return lambda solutions, fitted: jnp.asarray(loss(solutions, whole(fitted)))
    return lambda solutions, _: jnp.asarray(loss(solutions))


def reads_the_parameters(loss: Callable) -> bool:
    """Return whether a function needs more than one argument."""
    try:
        inspect.signature(loss).bind(None)
    except (TypeError, ValueError) as error:  # the second, if it has no signature to read
        return isinstance(error, TypeError)
    return False


_is_any = kernel(jnp.any)


@jax.jit
def _where_solved(earlier: Flat, guess: Array) -> Array:
    return jnp.where((earlier.code == SUCCESSFUL)[:, None, None], earlier.zs, guess)


@kernel
def _through_loss(
    set_up: Captured, loss: Captured, params: PyTree, own: list[Array], flat: Flat
) -> PyTree:
    def value(params: PyTree, zs: Array) -> Array:
        return loss(set_up(params).solution(own, flat._replace(zs=zs), False), params)

    return jax.value_and_grad(value, (0, 1))(params, flat.zs)


def _solved(prepared: Prepared, paths: Paths, flat: Flat, mesh: Mesh | None) -> Array:
    """Return the trajectories that were found, as a differentiable function of the problem."""

    def attach(prepared: Prepared, own: tuple[Paths, Flat]) -> Array:
        return prepared.with_derivative(*own, None).zs

    return on_devices(attach, mesh, prepared, (paths, flat))


@large_program
def _through_solve(set_up: Captured, params: PyTree, per_path: PyTree, mesh: Mesh | None) -> PyTree:
    paths, flat, zs_bar = jax.tree.map(jnp.asarray, per_path)
    (gradient,) = jax.vjp(lambda p: _solved(set_up(p), paths, flat, mesh), params)[1](zs_bar)
    return gradient if mesh is None else replicate(gradient, mesh)


@large_program
def _linearise(
    set_up: Captured, residuals: Captured, params: PyTree, paths: Paths, flat: Flat, mesh: Mesh
) -> tuple[Array, ...]:
    vector, unravel = ravel_pytree(params)

    def at(vector: Array) -> tuple[Array, tuple[Array, Array]]:
        prepared = set_up(unravel(vector))
        moved = flat._replace(zs=_solved(prepared, paths, flat, mesh))
        both = residuals(prepared.solution(paths.own, moved, False))
        return both[0], both

    jacobian, both = jax.jacfwd(at, has_aux=True)(vector)
    return replicate((jacobian, *both), mesh)
