"""A Runge-Kutta-Chebyshev method, for a drift with fast decay of which nothing else is known.

On `y' = lambda y`, with `z = h lambda`, its `s` stages multiply the state by

    R(z) = 1 - b T_s(w0) + b T_s(w0 + w1 z),

where `T_s` is Chebyshev's polynomial, and `b` and `w1` give order 2 (Sommeijer, Shampine and
Verwer, J. Comput. Appl. Math. 88, 1997). `T_s` stays within 1 while its argument does, so the step
is stable for decay rates up to a multiple of `s^2 / h`. The stages follow its recurrence.

Noise that enters at the first stage, as in SK-ROCK (Abdulle, Almuslimani and Vilmart, SIAM/ASA JUQ
6, 2018), is damped with the state, and a fast mode is left far too quiet. Here a share of it enters
at each stage. The shares make any polynomial in `z`, so they are chosen to give every mode its true
stationary variance.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._jax.hoist import hoisted
from .._jax.tracing import batch_max, is_traced
from .._model.levy import Increment
from .._runtime.arrays import as_float, concrete
from .base import AbstractStepper, Drift, Noise, at_midpoint, combine

# `T_s(w0)` is its hyperbolic cosine. A step then leaves at most 0.4 of a stiff mode, where the
# usual damping leaves 0.95, at the price of a fifth more stages.
_DAMPING = 3.0
# The numbers of stages on offer. They are few, so that a new rate seldom compiles anything.
_COUNTS = np.unique(np.round(np.geomspace(3, 1024, 72)).astype(int))
_MOST_WHEN_TRACED = 512  # stages, for which a derivative must then make room
_BLOCK = 16  # stages, which are skipped together if they are all padding


class Chebyshev(AbstractStepper):
    """An explicit stepper for a drift with fast decay, such as diffusion on a fine mesh.

    A step evaluates the drift about `1.5 * sqrt(rate * h)` times. It has order 2 without noise,
    and keeps a steady state exactly. It has strong order 1 for additive noise, and gives a fast
    mode about its true variance. It does not suit fast waves.

    Args:
        rate: A bound on the fastest decay: the largest eigenvalue, in size, of the drift's
            Jacobian. By default it is estimated at the guess, and a path that proves stiffer is
            solved again with more stages.
    """

    rate: Array | None

    def __init__(self, rate: ArrayLike | None = None):
        self.rate = None if rate is None else as_float(rate)
        known = None if rate is None else concrete(self.rate)
        if known is not None and not (known.ndim == 0 and np.isreal(known) and 0 <= known < np.inf):
            raise ValueError(
                f"Chebyshev's `rate` is the size of the fastest decay, a number >= 0, not {known}."
            )

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        if self.rate is None:
            raise ValueError("Outside a solve, nothing estimates Chebyshev's `rate`. Pass it.")
        stages = stages_for(h * self.rate, jnp.result_type(h))
        return FlatChebyshev(stages).step(drift, at_midpoint(noise), t, h, y, increment)


class Stages(NamedTuple):
    """The weights of a step. Each stage moves the state on by a sum of four terms."""

    # Of the last move, of `h f`, of the change of `h f` over the step, and of `g dW`.
    weights: Float[Array, "stages 4"]
    share: Float[Array, ""]  # of the way to the last stage, at which the step ends
    reach: Float[Array, ""]  # the largest `h * rate` at which it is stable
    used: Int[Array, ""] | None = None  # stages, if the weights end in padding


def most_reach(traced: bool = False) -> float:
    """Return the largest `h * rate` that any number of stages on offer is stable for."""
    return _reach(int(_counts(traced)[-1]))


def _counts(traced: bool) -> np.ndarray:
    return _COUNTS[_COUNTS <= _MOST_WHEN_TRACED] if traced else _COUNTS


def stages_for(reach: ArrayLike, dtype: np.dtype) -> Stages:
    """Return the fewest stages on offer that have that reach, or else the most."""
    counts = _counts(is_traced(reach))
    reaches = np.array([_reach(int(s)) for s in counts[:-1]])
    if not is_traced(reach):
        stages = _stages(int(counts[np.sum(reaches < np.asarray(reach))]))
        return jax.tree.map(lambda x: np.asarray(x, dtype), stages)

    def padded(stages: Stages) -> Stages:
        padding = ((0, _MOST_WHEN_TRACED - len(stages.weights)), (0, 0))
        return stages._replace(weights=np.pad(stages.weights, padding))

    choice = batch_max(jnp.sum(reaches < lax.stop_gradient(reach)))
    offers = [padded(_stages(int(s))) for s in counts]
    chosen = jax.tree.map(lambda *x: jnp.asarray(np.array(x, dtype))[choice], *offers)
    return chosen._replace(used=jnp.asarray(counts)[choice])


def _shift_and_slope(s: int) -> tuple[float, float]:
    """Return `w0`, and `w1 = T_s'(w0) / T_s''(w0)`."""
    angle = _DAMPING / s
    w0 = np.cosh(angle)
    return w0, np.sinh(angle) ** 2 / (s * np.sinh(angle) / np.tanh(_DAMPING) - w0)


def _reach(s: int) -> float:
    w0, w1 = _shift_and_slope(s)
    return (1 + w0) / w1


@functools.cache
def _stages(s: int) -> Stages:
    w0, w1 = _shift_and_slope(s)
    angle = _DAMPING / s
    j = np.arange(s + 1)
    T = np.cosh(j * angle)
    times = w1 * j * np.tanh(j * angle) / np.sinh(angle)  # of the stages, in steps
    share = 1 / times[-1]
    of_last_move = np.r_[0, T[:-2] / T[2:]]
    of_drift = w1 * np.r_[1, np.full(s - 1, 2)] * T[:-1] / T[1:]

    # Noise that enters at stage j reaches the end as U_(s - j), Chebyshev's polynomial of the
    # second kind. Their sum is fitted to the true variance, at twice as many points as stages.
    z = -_reach(s) * np.sin(np.linspace(0, np.pi / 2, 2 * s)) ** 2
    x = w0 + w1 * z
    U = [np.ones_like(x), 2 * x]
    while len(U) <= s:
        U.append(2 * x * U[-1] - U[-2])
    R = 1 - share + share * (U[s] - x * U[s - 1]) / T[s]
    wanted = np.r_[1, np.sqrt((1 - R[1:] ** 2) / (-2 * z[1:]))]
    # The relative errors are least in the mean square, and at `z = 0` there is none.
    terms = np.stack(U[s - 1 :: -1], 1) / wanted[:, None]
    free, pull = np.linalg.solve(terms.T @ terms, np.stack([terms.sum(0), terms[0]], 1)).T
    fitted = free + pull * (1 - terms[0] @ free) / (terms[0] @ pull)
    of_noise = fitted * T[s] / (share * T[1:])

    weights = np.stack([of_last_move, of_drift, of_drift * (times[:-1] - 1 / 2), of_noise], 1)
    return Stages(weights, share, _reach(s))  # pyright: ignore[reportArgumentType]


class FlatChebyshev(AbstractStepper):
    """`Chebyshev` with its stages chosen, on the Ito form of the equation."""

    stages: Stages
    reads_time: bool = eqx.field(static=True, default=True)  # whether the drift does
    calculus: ClassVar[str] = "ito"
    _noise_memory: ClassVar[float] = 0.85  # `R` is up to 0.4, and what it keeps adds up twice
    _takes_milstein_term: ClassVar[bool] = True

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        # The drift is taken to be linear in time over the step. Then no stage reads a time beyond
        # it, and what depends on the time alone is computed once.
        mid_step = hoisted(lambda y: drift(t + h / 2, y), y)
        change = combine((h, drift(t + h, y)), (-h, drift(t, y))) if self.reads_time else None
        kick = noise(t + h / 2, y, increment.dW) if increment.dW.size else None

        def stage(carry: tuple[PyTree, PyTree], weights: Array) -> tuple[PyTree, PyTree]:
            state, move = carry
            parts = (move, combine((h, mid_step(state))), change, kick)
            move = combine(*((weights[i], x) for i, x in enumerate(parts) if x is not None))
            return combine((1, state), (1, move)), move

        last, _ = _through(self.stages, stage, (y, jax.tree.map(jnp.zeros_like, y)))
        return combine((1, y), (self.stages.share, combine((1, last), (-1, y))))


def _through(stages: Stages, stage: Callable[[PyTree, Array], PyTree], carry: PyTree) -> PyTree:
    """Apply each stage. Those of the padding have no weight, and change nothing."""

    def scan(carry: PyTree, weights: Array) -> PyTree:
        return lax.scan(lambda carry, row: (stage(carry, row), None), carry, weights)[0]

    if stages.used is None:
        return scan(carry, stages.weights)

    # A loop of variable length could not be differentiated in reverse.
    @jax.checkpoint
    def block(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
        is_used, weights = inputs
        return lax.cond(is_used, scan, lambda carry, _: carry, carry, weights), None

    blocks = jnp.reshape(stages.weights, (-1, _BLOCK, 4))
    return lax.scan(block, carry, (_BLOCK * np.arange(len(blocks)) < stages.used, blocks))[0]
