"""The loss as a function of the parameters, and its compiled uses."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._devices import replicate
from .._flatten.guess import Warm
from .._problem import Problem
from .._solution import Solution
from .._solve import Method, draw_paths, prepare, solve_paths
from .losses import MomentLoss


class Objective(eqx.Module):
    model: Callable[[PyTree], Problem]
    frozen: PyTree  # the parts of the parameters that are not floating-point arrays
    loss: Callable[[Solution], Any]
    ts: Float[Array, " points"]
    guess: Any
    args: PyTree
    method: Method
    num_paths: int
    mesh: Mesh = eqx.field(static=True)

    def solve(self, params: PyTree, key: PRNGKeyArray, earlier: Solution | None) -> Solution:
        problem = self.model(eqx.combine(params, self.frozen))
        problem, guess, args = prepare(problem, self.ts, self.guess, self.args)
        paths = draw_paths(
            problem, guess, args, self.method, key, self.ts, jnp.arange(self.num_paths)
        )
        guess = guess if earlier is None else Warm(earlier, guess)
        return solve_paths(problem, guess, args, paths, self.method, None, self.mesh)


@eqx.filter_jit
def descend(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    params: PyTree,
    state: PyTree,
    key: PRNGKeyArray,
    earlier: Solution | None,
) -> tuple[PyTree, PyTree, Solution | None, tuple[Array, Array, Array]]:
    """One step: new parameters, state and warm start, then the loss, failures and finiteness."""

    def evaluate(params: PyTree, earlier: Solution | None) -> tuple[Array, Solution]:
        solutions = objective.solve(params, key, earlier)
        value = jnp.asarray(objective.loss(solutions))
        if value.shape != ():
            raise ValueError(f"`loss` must return a scalar, but returned shape {value.shape}.")
        return value, solutions

    (value, solutions), gradient = jax.value_and_grad(evaluate, has_aux=True)(params, earlier)
    gradient = jax.tree.map(jnp.conj, gradient)  # JAX's convention is not the descent direction
    warm = None if earlier is None else jax.lax.stop_gradient(solutions)

    def value_fn(params: PyTree) -> Array:
        value, solutions = evaluate(params, warm)
        # Otherwise a line search could lower the loss by going where nothing is solved.
        return jnp.where(solutions.success.any(), value, jnp.inf)

    updates, new_state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, value=value, grad=gradient, value_fn=value_fn
    )
    params = optax.apply_updates(params, updates)
    # Some optimisers change a counter's dtype on their first step, which would compile again.
    state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    report = (value, jnp.sum(~solutions.success), jnp.isfinite(ravel_pytree(params)[0]).all())
    return replicate(firm((params, state, warm, report)), objective.mesh)


def firm(tree: PyTree) -> PyTree:
    """Drop weak types, which would differ between the first step and the second."""
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype) if eqx.is_array(x) else x, tree)


def standard_errors(objective: Objective, params: PyTree, key: PRNGKeyArray) -> PyTree:
    """The sandwich estimate for a method of simulated moments.

    To first order the fit is a linear map of the moments' errors, to which each observed and
    each simulated trajectory adds an independent share. The Gauss-Newton step that remains is
    counted too, so that a fit that has not converged does not claim to be precise.
    """
    flat, unravel = ravel_pytree(params)
    jacobian, residuals, shares = (np.asarray(x, float) for x in _linearise(objective, params, key))
    if not np.isfinite(jacobian).all():
        return unravel(jnp.full_like(flat, jnp.nan))
    scale = np.linalg.norm(jacobian, axis=0)
    scale[scale == 0] = 1
    inverse = np.linalg.pinv(jacobian / scale, rcond=float(jnp.finfo(flat.dtype).eps) ** 0.5)
    errors = np.linalg.norm(np.vstack([shares, residuals]) @ inverse.T, axis=0) / scale
    identified = np.isclose(np.diag(inverse @ (jacobian / scale)), 1)
    return unravel(jnp.asarray(np.where(identified, errors, np.inf), flat.dtype))


@eqx.filter_jit
def _linearise(objective: Objective, params: PyTree, key: PRNGKeyArray) -> tuple[Array, ...]:
    loss, (flat, unravel) = objective.loss, ravel_pytree(params)
    assert isinstance(loss, MomentLoss)

    def residuals(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        both = loss._residuals(objective.solve(unravel(flat), key, None))
        return both[0], both

    jacobian, both = jax.jacfwd(residuals, has_aux=True)(flat)
    return replicate((jacobian, *both), objective.mesh)
