"""The entry point: sample about the ways until the error is met, and say what can be trusted."""

import copy
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._ensemble.job import Job, capture_observable, require_concrete, with_gradient
from .._jax.settings import with_own_settings
from .._jax.tracing import EitherArray, stop_gradient
from .._model.brownian import as_key, numpy_generator
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._runtime.arrays import require_above
from .._runtime.control import namespace
from .._runtime.devices import Devices, mesh_over
from .._runtime.messages import progress_bar, warn
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .event import Event, Points
from .gradient import gradient_terms
from .result import Probability
from .sampling import Chance, sample
from .search import at
from .ways import Ways

_ALIKE = 0.75  # the cosine between two ways that are reported as one
_WORTH_LISTING = 0.005  # of the chance
_LISTED = (3, 32)  # the fewest and the most ways, if there are so many
_FEW_WAYS = 8  # whose shares a sample gives better than their planes do


@with_own_settings
def probability(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: GuessLike,
    args: PyTree = None,
    *,
    observe: Callable[[Solution], PyTree],
    above: PyTree = None,
    below: PyTree = None,
    rtol: float = 0.1,
    budget: float = 1e6,
    progress: bool | None = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Probability:
    """Return the chance, on that grid, that `observe(solution) > above`, however small it is.

    It finds the likeliest ways to the event by gradients, samples about them, and weighs the
    samples. Where ways may be missing, subset simulation adds the rest. The Brownian path and every
    random leaf of `args` count. If the answer cannot be trusted, `success` is false and there is a
    warning. `jax.grad` of its `value` works outside `jit`. The arguments not listed here are those
    of `expectation`.

    Args:
        observe: A function of one `Solution`. If it returns several numbers, the event is that any
            is above its threshold. A continuous one is far cheaper: a peak, not a count of peaks.
        above: The threshold: one number, or one for each number in the observable.
        below: In place of `above`, for the event that any number is below its threshold.
        rtol: The standard error that is wanted, relative to the chance.
        budget: The most paths to sample. A few hundred are always needed to find the ways.
    """
    ts = as_grid(ts)
    key = as_key(key, single=True)
    require_above("`rtol`", rtol, 0)
    require_above("`budget`", budget, 0)
    if (above is None) == (below is None):
        raise TypeError("Give either `above` or `below`. For both, observe (x, -x) above (a, -b).")
    require_concrete("probability", stop_gradient((problem, key, ts, guess, args, above, below)))
    prepared = Prepared.of(problem, ts, guess, args, Method.of(stepper, segmentation, newton))
    prepared.require_enough(1)
    job = Job(prepared, key, ts, capture_observable(prepared, observe))
    inputs = (job, _thresholds(below if above is None else above, job.observe.shapes))
    require_concrete("probability", stop_gradient(inputs))
    random = numpy_generator(key)

    with progress_bar(progress, None, "solve") as bar:
        job, thresholds = stop_gradient(inputs)
        event = Event(job, thresholds, below is not None, mesh_over(devices), bar.update)
        if event.dimension == 0 and event.rows == 1:
            raise ValueError(
                "Nothing in this problem is random. Give it a `diffusion`, or put a Normal or a "
                "Field in `args`."
            )
        ways = Ways(event, random, rtol)
        found = sample(event, ways, random, rtol, budget)
        shown, shares = _as_reported(ways, found)
        likeliest = event.solutions(Points.joined(shown)) if shown else []
    if message := _objection(event, found, rtol):
        warn(message)

    def terms(cotangent: Array) -> Iterator[Callable[[PyTree], Array]]:
        if message:
            raise ValueError(f"This chance has no gradient, since it has no `success`. {message}")
        for term in gradient_terms(event, ways, found, copy.deepcopy(random), rtol):
            yield lambda inputs, term=term: cotangent * term(inputs)

    value = with_gradient(min(1.0, found.value), inputs, terms)
    return Probability(
        value, found.stderr, not message, found.samples, likeliest, shares, event.solves, message
    )


def _thresholds(above: PyTree, shapes: PyTree) -> EitherArray:
    """Return one threshold for each number in the observable."""
    leaves, structure = jax.tree.flatten(shapes)
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves):
        raise ValueError("A complex value is above nothing. Observe its modulus, or a part of it.")
    xp = namespace(above)
    try:
        is_shared = structure.num_nodes == 1 or np.isscalar(above) or hasattr(above, "shape")
        given = [above] * len(leaves) if is_shared else structure.flatten_up_to(above)
        pairs = zip(given, leaves, strict=True)
        flat = xp.concatenate(
            [xp.broadcast_to(xp.asarray(a, float), x.shape).ravel() for a, x in pairs]
        )
    except (TypeError, ValueError):
        wanted = jax.tree.map(lambda x: x.shape, shapes)
        raise ValueError(
            f"A threshold is a number, or shaped like the observable, {wanted}, not {above!r}."
        ) from None
    if not (flat.size and np.isfinite(stop_gradient(flat)).all()):
        raise ValueError(f"The threshold must be finite, but got {above!r}.")
    return flat


def _as_reported(ways: Ways, found: Chance) -> tuple[list[Points], list[float]]:
    """Return the ways that matter, each with its share and that of those which are much like it."""
    tally = found.tally
    known = tally.chance / found.value if found.value else 1.0
    shares = ways.shares
    if len(shares) <= _FEW_WAYS and tally.weights.any():
        shares = np.array([tally.weights[tally.ways == x.number].sum() for x in ways.found])
    shares = known * shares / (shares.sum() or 1)

    groups = []
    normals = np.array([x.z / max(x.distance, 1e-12) for x in ways.found])
    is_left = np.ones(len(shares), bool)
    while is_left.any() and len(groups) < _LISTED[1]:
        leader = int(is_left.argmax())
        is_alike = is_left & (normals @ normals[leader] > _ALIKE)
        is_alike[leader] = True
        groups.append((at([ways.found[leader]]), float(shares[is_alike].sum())))
        is_left &= ~is_alike
    fewest = _LISTED[0] if len(shares) > _FEW_WAYS and not found.subsets else 1
    groups = [
        x
        for k, x in enumerate(groups)
        if k < fewest * (known > _WORTH_LISTING) or x[1] >= _WORTH_LISTING
    ]

    if found.subsets:  # what they add is shown by its path that is nearest to the threshold
        run = found.subsets
        is_new = (run.margin > 0) & (ways.beyond(run.points.z)[1] <= 0)
        if is_new.any():
            nearest = np.argsort(np.where(is_new, run.margin, np.inf))[:1]
            groups.insert(0 if known < 0.5 else len(groups), (run.points.take(nearest), 1 - known))
    return [x for x, _ in groups], [x for _, x in groups]


def _objection(event: Event, found: Chance, rtol: float) -> str:
    """Return why the answer cannot be trusted, or nothing."""
    if found.failures_matter:
        return (
            f"Some solves failed or gave NaN, on paths of the chance {found.failed:.1e}. They "
            "are left out, but may belong to the event. Call `simulate` to see why they fail. If "
            "the event is that no solution exists, observe the parameter of at_fold(problem)."
        )
    if found.leak > rtol:
        return (
            "The event's ways could not all be found, and larger disturbances leave it again, so "
            "the answer may be far too low. State it as one quantity that grows with the "
            "disturbance, or take a band as the difference of two chances."
        )
    if not found.value and (found.subsets or not event.dimension):
        failures = f" On the way, {event.failures:,} solves failed." if event.failures else ""
        return (
            "The search found no way to the event. It may be impossible, or lie beyond where the "
            f"problem has a solution.{failures} Try a threshold that is nearer."
        )
    if found.is_covered and found.stderr <= rtol * found.value:
        return ""
    reached = found.stderr / found.value if found.value else np.inf
    doubt = "" if found.is_covered else " Parts of the event may be missing."
    return (
        f"The relative error reached is {reached:.2g}, and {rtol:.2g} was wanted.{doubt} "
        "Raise `budget` or `rtol`."
    )
