"""Minus the log-likelihood of one record, as a function of the parameters."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from .._inference.condition import posterior_of, report
from .._runtime.capture import Captured
from .._runtime.control import to_numpy
from .._runtime.kernel import large_program
from .objective import Evaluation

_MOST_CHECKED = 50  # parameters, past which the covariance waits until it is read
_MOST_FORWARD = 8  # parameters, up to which forward mode is as fast, and compiles far sooner


@large_program
def _value_and_gradient(lay_out: Captured, params: PyTree, key: PRNGKeyArray, paths: int) -> Any:
    def loss(params: PyTree) -> Any:
        (_, _, _, failed, _, log_likelihood, _), doubts = posterior_of(lay_out(params), key, paths)
        return -log_likelihood, (-log_likelihood, (failed, doubts))

    few = sum(x.size for x in jax.tree.leaves(params)) <= _MOST_FORWARD
    gradient, out = (jax.jacfwd if few else jax.grad)(loss, has_aux=True)(params)
    return out, gradient


class Likelihood:
    def __init__(self, lay_out: Captured, num_paths: int):
        self._lay_out, self.num_paths = lay_out, num_paths
        self._uncertainty: tuple[np.ndarray, np.ndarray] | None = None

    def _run(self, params: PyTree, key: PRNGKeyArray) -> Any:
        return to_numpy(_value_and_gradient(self._lay_out, params, key, self.num_paths))

    def evaluate(self, params: PyTree, key: PRNGKeyArray, warm_start: bool = False) -> Evaluation:
        (value, (failed, _)), gradient = self._run(params, key)
        return Evaluation(float(value), gradient, int(failed))

    def review(self, params: PyTree, key: PRNGKeyArray) -> None:
        """Say if the likelihood at the fit cannot be trusted, or leaves a parameter free."""
        (value, (_, doubts)), _ = self._run(params, key)
        report(doubts)
        leaves = jax.tree.leaves_with_path(params)
        if not np.isfinite(value) or sum(x.size for _, x in leaves) > _MOST_CHECKED:
            return
        names = [
            f"params{jax.tree_util.keystr(where)}{list(index) if index else ''}"
            for where, x in leaves
            for index in np.ndindex(x.shape)
        ]
        if free := [
            name
            for name, known in zip(names, self.uncertainty(params, key)[1], strict=True)
            if not known
        ]:
            text = (
                f"The data do not determine {', '.join(free)}. Their standard errors are infinite. "
                "Fix one, or observe more. If one has not left its start, as k = 0 cannot in "
                "k**2, start it elsewhere."
            )
            warnings.warn(text, RuntimeWarning, stacklevel=3)

    def uncertainty(self, params: PyTree, key: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the observed information, and which parameters it determines."""
        self._uncertainty = self._uncertainty or _invert(*self._information(params, key))
        return self._uncertainty

    def _information(
        self, params: PyTree, key: PRNGKeyArray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """By central differences of the gradient, which compile nothing more."""
        flat, unravel = ravel_pytree(params)
        flat, eps = np.asarray(flat), float(np.finfo(flat.dtype).eps)

        def slope(i: int, step: float) -> np.ndarray:
            moved = (
                unravel(flat + sign * step * (np.arange(len(flat)) == i).astype(flat.dtype))
                for sign in (1, -1)
            )
            up, down = (
                np.asarray(ravel_pytree(self.evaluate(p, key).gradient)[0], float) for p in moved
            )
            return (up - down) / (2 * step)

        rows = []
        for i, size in enumerate(np.abs(flat)):
            step = eps**0.25 * (float(size) or 1)
            row = slope(i, step)
            # A parameter near zero has no size of its own. Its standard error is one.
            if row[i] > 0 and step < (longer := eps**0.25 / row[i] ** 0.5) / 30 and longer < 1:
                row = slope(i, float(longer))
            rows.append(row)
        return (np.array(rows) + np.array(rows).T) / 2, np.abs(flat), eps


def _invert(
    information: np.ndarray, sizes: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan), np.ones(len(information), bool)
    diagonal = np.diag(information)
    # Curvature at the level of rounding is none.
    felt = diagonal * np.maximum(sizes, 1) ** 2 > eps**0.6
    scale = np.where(felt, 1 / np.sqrt(np.where(felt, diagonal, 1)), 0)
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    kept = values > eps**0.33
    covariance = scale[:, None] * (vectors[:, kept] / values[kept] @ vectors[:, kept].T) * scale
    return covariance, np.sum(vectors[:, ~kept] ** 2, axis=1) < 1e-3
