"""The entry point: sample about the ways until the error is met, and say what can be trusted."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._ensemble.job import Job, capture_observable, require_concrete
from .._jax.settings import with_own_settings
from .._model.brownian import as_key
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._runtime.devices import Devices, mesh_over
from .._runtime.messages import progress_bar, warn
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .event import Event, Points
from .result import Probability
from .search import Way, at
from .tally import WeightTally
from .ways import Ways

_LEAST_ROUND = 256  # paths, between two looks at the weights
_MOST_NORMALS = 2**24  # in a round
_MOST_SEARCHES = 6  # for further ways, once the sampling has begun
_WORTH_A_RESTART = 0.15  # of the chance, in the ways that such a search finds
_SUSPECTS = 32  # heavy paths, from which to search in one round
# Beyond a flat boundary, no weight is over `2.5 (distance + 1)` times the chance. A path with over
# this many times that much came by a way that the proposal does not cover.
_TOO_HEAVY = 1.5
_HOPELESS_AFTER = 4096  # paths. If the error then needs this many times the budget, it stops:
_HOPELESS = 4
_ALIKE = 0.75  # the cosine between two ways that are reported as one
_WORTH_LISTING = 0.005  # of the chance


@with_own_settings
def probability(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: GuessLike,
    args: PyTree = None,
    *,
    observe: Callable[[Solution], PyTree],
    above: PyTree,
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
    samples. The Brownian path and every random leaf of `args` count. If the answer cannot be
    trusted, `success` is false and there is a warning. The arguments not listed here are those of
    `expectation`.

    Args:
        observe: A function of one `Solution`. If it returns several numbers, the event is that any
            is above its threshold. It must be continuous: a peak, and not a count of peaks.
        above: The threshold: one number, or one for each number in the observable. For a lower
            limit, negate both.
        rtol: The standard error that is wanted, relative to the chance.
        budget: The most paths to sample. A few hundred are always needed to find the ways.
    """
    ts = as_grid(ts)
    key = as_key(key, single=True)
    for name, value in (("rtol", rtol), ("budget", budget)):
        if not (np.ndim(value) == 0 and value > 0):
            raise ValueError(f"`{name}` must be a number above 0, but got {value!r}.")
    require_concrete("probability", problem, key, ts, guess, args, above)
    prepared = Prepared.of(problem, ts, guess, args, Method.of(stepper, segmentation, newton))
    prepared.require_enough(1)
    job = Job(prepared, key, ts, capture_observable(prepared, observe))
    require_concrete("probability", job)
    thresholds = _thresholds(above, job.observe.shapes)
    random = np.random.default_rng(np.asarray(jr.key_data(key)).ravel().tolist())

    with progress_bar(progress, None, "solve") as bar:
        event = Event(job, thresholds, mesh_over(devices), bar.update)
        if event.dimension == 0 and event.rows == 1:
            raise ValueError(
                "Nothing in this problem is random. Give it a `diffusion`, or put a Normal or a "
                "Field in `args`."
            )
        ways = Ways(event, random)
        tally, samples = _sample(event, ways, random, rtol, budget, bar.set_postfix)
        shown, shares = _as_reported(ways.found, tally)
        likeliest = event.solutions(at(shown)) if shown else []

    message = _objection(event, ways, tally, rtol)
    if message:
        warn(message)
    value = min(1.0, tally.mean * math.exp(tally.log_unit))
    stderr = value * tally.relative_error if value else np.inf
    return Probability(
        value, stderr, not message, samples, likeliest, shares, event.solves, message
    )


def _thresholds(above: PyTree, shapes: PyTree) -> np.ndarray:
    """Return one threshold for each number in the observable."""
    leaves, structure = jax.tree.flatten(shapes)
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves):
        raise ValueError("A complex value is above nothing. Observe its modulus, or a part of it.")
    try:
        is_shared = structure.num_nodes == 1 or np.isscalar(above) or hasattr(above, "shape")
        given = [above] * len(leaves) if is_shared else structure.flatten_up_to(above)
        pairs = zip(given, leaves, strict=True)
        flat = np.concatenate(
            [np.broadcast_to(np.asarray(a, float), x.shape).ravel() for a, x in pairs]
        )
    except (TypeError, ValueError):
        wanted = jax.tree.map(lambda x: x.shape, shapes)
        raise ValueError(
            f"`above` must be a number, or shaped like the observable, {wanted}, but got {above!r}."
        ) from None
    if not (flat.size and np.isfinite(flat).all()):
        raise ValueError(f"`above` must be finite, but got {above!r}.")
    return flat


def _sample(
    event: Event,
    ways: Ways,
    random: np.random.Generator,
    rtol: float,
    budget: float,
    report: Callable[..., object],
) -> tuple[WeightTally, int]:
    """Return the tally, and how many paths were sampled in all."""
    samples = ways.sampled
    proposal = ways.proposal()
    tally = WeightTally(-(ways.distance**2) / 2)
    searches = 0
    while count := _next_round(tally, event.dimension, rtol, budget - samples):
        rows = random.integers(event.rows, size=count)
        points = Points(proposal.draw(random, count), rows, samples + np.arange(count))
        margins = event.margins(points).max(1)
        weights = tally.add(proposal.log_weights(points.z), margins, ways.nearest(points.z))
        samples += count
        report(error=f"{tally.relative_error:.1%}", ways=len(ways.found), refresh=False)

        suspects = _too_heavy(weights, tally.mean, ways.distance)
        if suspects.size and searches < _MOST_SEARCHES and samples < budget:
            searches += 1
            gained = ways.extend(points.take(suspects))
            proposal = ways.proposal()
            # Each round is unbiased, but those that all but missed a way would spoil the rest.
            tally = WeightTally(-(ways.distance**2) / 2) if gained > _WORTH_A_RESTART else tally
    return tally, samples


def _too_heavy(weights: np.ndarray, chance: float, distance: float) -> np.ndarray:
    """Return the paths that must have come by a way which the proposal does not cover."""
    # One such path inflates the estimate of the chance, and would hide behind it.
    usual = min(chance, 10 * np.median(weights[weights > 0])) if weights.any() else 0
    heaviest = np.argsort(-weights)[:_SUSPECTS]
    return heaviest[weights[heaviest] > _TOO_HEAVY * 2.5 * (distance + 1) * usual]


def _next_round(tally: WeightTally, dimension: int, rtol: float, left: float) -> int:
    """Return how many more paths to draw now."""
    most = max(1, _MOST_NORMALS // max(dimension, 1))
    if tally.count < 2 * _LEAST_ROUND and (left > 0 or not tally.count):
        return int(min(_LEAST_ROUND, most, max(left, 2)))
    needed = tally.count * ((tally.relative_error / rtol) ** 2 - 1)
    if needed <= 0 and not tally.is_heavy or left < 1:
        return 0
    is_lost = needed > _HOPELESS * left or tally.effective < tally.count**0.5 / 16
    if tally.count >= _HOPELESS_AFTER and (tally.failures_matter or is_lost and tally.is_heavy):
        return 0
    if needed <= 0 and tally.count >= _HOPELESS * _HOPELESS_AFTER:  # the tail is what is amiss
        return 0
    return int(min(max(_LEAST_ROUND, min(needed / 2, tally.count)), most, left))


def _as_reported(ways: list[Way], tally: WeightTally) -> tuple[list[Way], list[float]]:
    """Return the ways that matter, each with its share and that of those which are much like it."""
    total = tally.weights.sum() or 1
    leaders: dict[int, float] = {}
    for k, way in enumerate(ways):
        alike = (j for j in leaders if ways[j].z @ way.z > _ALIKE * ways[j].distance * way.distance)
        leader = next(alike, k)
        leaders[leader] = leaders.get(leader, 0) + float(
            tally.weights[tally.ways == way.number].sum() / total
        )
    listed = [k for k, share in leaders.items() if k == 0 or share >= _WORTH_LISTING]
    return [ways[k] for k in listed], [leaders[k] for k in listed]


def _objection(event: Event, ways: Ways, tally: WeightTally, rtol: float) -> str:
    """Return why the answer cannot be trusted, or nothing."""
    is_met = tally.relative_error <= rtol and not tally.is_heavy
    if tally.failures_matter:
        weight = tally.failed_weight / tally.count * math.exp(tally.log_unit)
        return (
            f"{tally.failed:,} solves failed or gave NaN, on paths whose chance is about "
            f"{weight:.1e}. They are left out, but may belong to the event. Call `simulate` to see "
            "why they fail. If the event is that no solution exists, observe the parameter of "
            "at_fold(problem) instead."
        )
    if is_met:
        return ""
    if not ways.has_slope and event.dimension and event.failures < event.solves:
        return (
            "The observable has no gradient, as a count or a comparison has none, and plain "
            f"sampling met the event only {len(tally.weights):,} times in {tally.count:,}. Observe "
            "the continuous quantity that is compared, and pass its limit as `above`."
        )
    if not ways.found and not ways.is_common:
        failures = f" On the way, {event.failures:,} solves failed." if event.failures else ""
        return (
            "The search found no way to the event. It may be impossible, or lie beyond where the "
            f"problem has a solution.{failures} Try a lower `above`."
        )
    if tally.is_heavy and tally.count >= _HOPELESS_AFTER:
        return (
            f"The weights are poor: {tally.count:,} paths count as only {tally.effective:.0f} "
            "events, or a few of them dominate. The event has too many ways, or a boundary that is "
            "far from smooth, so the answer may be far too low. Try a smoother observable, or "
            "split the event."
        )
    return (
        f"The relative error reached is {tally.relative_error:.2g}, from {tally.effective:.0f} "
        f"effective events, and {rtol:.2g} was wanted. Raise `budget` or `rtol`."
    )
