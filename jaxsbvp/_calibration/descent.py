"""Ways to take a step downhill: any Optax optimiser, or L-BFGS with a line search of our own."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._jax.code import large_program
from .._runtime.control import to_numpy
from .objective import Evaluation

Evaluate = Callable[[PyTree], Evaluation]

_LINE_SEARCHES = (
    optax.ScaleByLBFGSState,
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)
_LBFGS = optax.scale_by_lbfgs(memory_size=20)  # the most that Nocedal and Wright advise


def firm(tree: PyTree) -> PyTree:
    """Drop weak types, which would differ between the first step and the second."""
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype) if eqx.is_array(x) else x, tree)


def _find(state: PyTree, kinds: type | tuple[type, ...]) -> list[PyTree]:
    return [
        x for x in jax.tree.leaves(state, lambda x: isinstance(x, kinds)) if isinstance(x, kinds)
    ]


class OptaxDescent:
    """`point` is where the next gradient is wanted, and `estimate` the best value so far."""

    def __init__(self, optimizer: optax.GradientTransformation | None, params: PyTree):
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError("`optimizer` must be an Optax optimiser, such as optax.adam(0.01).")
        self._optimizer = optimizer
        self._params = params
        if "lookahead" in getattr(optimizer.init, "__qualname__", ""):
            self._params = optax.LookaheadParams.init_synced(params)
        self._state = firm(jax.tree.map(jnp.asarray, optimizer.init(self._params)))
        self.needs_fixed_loss = bool(_find(self._state, _LINE_SEARCHES))
        self._searches = self._calls_the_loss(params)
        # Steps without progress that count as convergence. Some optimisers wait between moves.
        self.patience = 2 if self._searches else 50

    def restart(self) -> bool:
        """Leave the user's optimiser as it is."""
        return False

    def _calls_the_loss(self, params: PyTree) -> bool:
        calls = []
        value = jnp.zeros((), ravel_pytree(params)[0].real.dtype)

        def value_fn(params: PyTree) -> Array:
            calls.append(None)
            return jnp.sum(jnp.abs(ravel_pytree(params)[0]))

        try:
            inputs = (self._params, self._state, value, params)
            jax.eval_shape(functools.partial(_update, self._optimizer, value_fn=value_fn), *inputs)
        except (TypeError, ValueError, AttributeError) as error:
            kinds = {
                type(x).__name__
                for x in jax.tree.leaves(self._state, lambda x: hasattr(x, "_fields"))
            }
            name = "optax.contrib.sophia" if "obj_fn" in str(error) else ", ".join(sorted(kinds))
            raise TypeError(
                f"This optimiser ({name}) needs more than the loss and its gradient, which is all "
                f"that calibrate gives: {error} Use one such as optax.adam, or leave "
                "`optimizer` out."
            ) from error
        return bool(calls)

    @property
    def point(self) -> PyTree:
        return (
            self._params.fast if isinstance(self._params, optax.LookaheadParams) else self._params
        )

    @property
    def estimate(self) -> PyTree:
        if isinstance(self._params, optax.LookaheadParams):
            return self._params.slow
        averaged = _find(self._state, optax.contrib.ScheduleFreeState)
        return (
            optax.contrib.schedule_free_eval_params(averaged[0], self._params)
            if averaged
            else self._params
        )

    def step(self, here: Evaluation, evaluate: Evaluate) -> None:
        dtype = ravel_pytree(self.point)[0].real.dtype
        value = np.asarray(here.value, dtype)
        inputs = (self._optimizer, self._params, self._state, value, here.gradient)
        if not self._searches:
            self._params, self._state = descend(*inputs, None)
            return
        with jax.disable_jit():  # so that the line search is Python's, and can call the loss
            self._params, self._state = _update(*inputs, _as_loss(evaluate, dtype))


def _as_loss(evaluate: Evaluate, dtype: np.dtype) -> Callable[[PyTree], Array]:
    """Return the loss as a function that JAX can differentiate at concrete points."""

    def there(params: PyTree) -> Evaluation:
        with jax.disable_jit(False), jax.core.eval_context():
            return evaluate(params)

    loss = jax.custom_jvp(lambda params: jnp.asarray(there(params).value, dtype))

    @loss.defjvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
        found = there(*primals)
        slope = jnp.sum(ravel_pytree(found.gradient)[0] * ravel_pytree(tangents)[0]).real
        return jnp.asarray(found.value, dtype), slope.astype(dtype)

    return loss


def _update(
    optimizer: optax.GradientTransformation,
    params: PyTree,
    state: PyTree,
    value: Any,
    gradient: PyTree,
    value_fn: Callable[[PyTree], Array] | None,
) -> tuple[PyTree, PyTree]:
    gradient = jax.tree.map(jnp.conj, gradient)  # JAX's convention is not the descent direction
    updates, new_state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, value=value, grad=gradient, value_fn=value_fn
    )
    # Some optimisers change a counter's dtype on their first step, which would compile again.
    state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    return firm(optax.apply_updates(params, updates)), state


descend = large_program(_update)


class QuasiNewton:
    """L-BFGS. Its search backs away from parameters at which the loss is not finite."""

    needs_fixed_loss = True
    patience = 2  # steps without progress that count as convergence

    def __init__(self, params: PyTree):
        self.point = self.estimate = params
        self._state = self._blank = firm(_LBFGS.init(params))
        self._units = jax.tree.map(np.ones_like, params)
        self._restarted = False

    def restart(self) -> bool:
        """Once, go on in units of the parameters' own sizes.

        Beside one of size 1e-5, one of size 1e5 gets steps so short that it seems to be at rest.
        """
        if self._restarted:
            return False
        sizes = jax.tree.map(lambda x: np.abs(x).astype(x.dtype), to_numpy(self.point))
        self._units = jax.tree.map(lambda x: np.asarray(x + (x == 0)), sizes)
        self._state = self._blank
        self._restarted = True
        return True

    def step(self, here: Evaluation, evaluate: Evaluate) -> None:
        inputs = (self.point, here.gradient, self._units)
        direction, self._state = _direction(self._state, *inputs)
        slope = -_inner(here.gradient, direction)
        if not slope < 0:  # the curvature was not positive: start afresh
            direction, self._state = _direction(self._blank, *inputs)
            slope = -_inner(here.gradient, direction)
        # Bisection for the weak Wolfe conditions, which keep the curvature positive.
        low = 0.0
        high = np.inf
        length = 1.0
        best = None
        rounding = 8 * np.finfo(ravel_pytree(direction)[0].dtype).eps * abs(here.value)
        for _ in range(40):
            if not -slope * length > rounding:
                break
            trial = _moved(self.point, direction, length)
            there = evaluate(trial)
            onward = -_inner(there.gradient, direction)
            # Otherwise the loss could be lowered by losing the paths that raise it.
            usable = np.isfinite(onward) and there.failed <= 2 * here.failed + 2
            if not (usable and there.value <= here.value + 1e-4 * length * slope):
                high = length
            else:
                best = trial
                low = length
                if onward >= 0.9 * slope or high < 2 * low:
                    break
            length = 4 * length if high == np.inf else (low + high) / 2 if low else high / 4
        self.point = self.estimate = self.point if best is None else best


@jax.jit
def _direction(
    state: optax.OptState, params: PyTree, gradient: PyTree, units: PyTree
) -> tuple[PyTree, optax.OptState]:
    gradient = jax.tree.map(lambda x, unit: jnp.conj(x) * unit, gradient, units)
    direction, state = _LBFGS.update(gradient, state, jax.tree.map(jnp.divide, params, units))
    return firm((jax.tree.map(jnp.multiply, direction, units), state))


def _inner(gradient: PyTree, direction: PyTree) -> float:
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    return float(sum(np.sum(np.asarray(g) * np.asarray(x)).real for g, x in pairs))


def _moved(params: PyTree, direction: PyTree, length: float) -> PyTree:
    def move(x: Array, by: Array) -> Array:
        return jax.device_put((np.asarray(x) - length * np.asarray(by)).astype(x.dtype))

    return jax.tree.map(move, params, direction)
