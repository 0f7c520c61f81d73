"""Estimate the chance: by weighted samples about the ways, and by subsets for what they leave."""

import math
from typing import NamedTuple

import numpy as np

from .event import Event, Particles
from .subset import Subsets, by_population
from .tally import WeightTally, failures_matter
from .ways import Ways, heaviest_usual

_LEAST_ROUND = 256  # paths, between two looks at the weights
_MOST_NORMALS = 2**24  # in a round
_MOST_SEARCHES = 6  # for further ways, once the sampling has begun
_WORTH_A_RESTART = 0.15  # of the chance, in the ways that such a search finds
_SUSPECTS = 32  # heavy paths, from which to search in one round
_TOO_HEAVY = 1.5  # times the usual, which shows a way that the proposal does not cover
_HOPELESS_AFTER = 4096  # paths. If the error then needs this many times the budget, it stops:
_HOPELESS = 4
_DOUBT = 1.15  # by which the spread of populations is raised, as they are few and skewed


class Chance(NamedTuple):
    value: float
    stderr: float
    samples: int
    failed: float  # the chance of the paths that could not be solved
    is_covered: bool  # whether the samples reach the whole event
    tally: WeightTally  # of the samples about the ways
    subsets: Particles | None  # their last run
    leak: float = 0.0  # as in `Subsets`

    @property
    def failures_matter(self) -> bool:
        return failures_matter(self.failed, self.value, self.stderr)


def sample(
    event: Event, ways: Ways, random: np.random.Generator, rtol: float, budget: float
) -> Chance:
    """Estimate the chance to `rtol`, or as nearly as the budget allows."""
    spent = ways.sampled
    patience = _HOPELESS_AFTER * (0.1 / rtol) ** 2
    if ways.has_evidence:
        found = _about_ways(event, ways, random, rtol, budget, spent, is_whole=True)
        if (
            found.is_covered
            or found.failures_matter
            or found.samples >= budget
            or not event.dimension
        ):
            return found
        spent = found.samples
    # Beyond the planes of the known ways, the weights are bounded whatever the event is.
    most = min(budget, spent + patience) if ways.found else 0
    known = _about_ways(event, ways, random, rtol / 2, most, spent, is_whole=False)
    return _with_the_rest(event, ways, random, rtol, budget, known)


def _about_ways(
    event: Event,
    ways: Ways,
    random: np.random.Generator,
    rtol: float,
    budget: float,
    samples: int,
    is_whole: bool,
) -> Chance:
    """Estimate the chance of the whole event, or of its part beyond the planes of the ways."""
    proposal = ways.proposal()
    tally = WeightTally(-(ways.distance**2) / 2)
    searches = 0
    is_seen = not is_whole
    while count := _next_round(tally, event.dimension, rtol, budget - samples, is_seen):
        points = proposal.draw(random, count, samples)
        nearest, depths = ways.beyond(points.z)
        margins = np.where(is_whole | (depths > 0), event.margins(points).max(1), -np.inf)
        weights = tally.add(proposal.log_weights(points), margins, nearest)
        samples += count

        most = max(tally.count, _HOPELESS * _HOPELESS_AFTER)
        if is_whole and tally.count > _LEAST_ROUND and not ways.covers(tally.chance, most):
            break
        is_seen = not is_whole or ways.covers(tally.chance, tally.count)
        suspects = _too_heavy(weights, tally.mean, ways.distance)
        if is_whole and suspects.size and searches < _MOST_SEARCHES and samples < budget:
            searches += 1
            gained = ways.extend(points.take(suspects))
            proposal = ways.proposal()
            # Each round is unbiased, but those that all but missed a way would spoil the rest.
            tally = WeightTally(-(ways.distance**2) / 2) if gained > _WORTH_A_RESTART else tally
    is_covered = is_whole and ways.covers(tally.chance, tally.count) and not tally.is_heavy
    return Chance(tally.chance, tally.stderr, samples, tally.failed, is_covered, tally, None)


def _with_the_rest(
    event: Event,
    ways: Ways,
    random: np.random.Generator,
    rtol: float,
    budget: float,
    known: Chance,
) -> Chance:
    """Add the chance of the event's part that lies beyond no plane."""
    subsets = Subsets(event, random, ways.holds_origin)
    found = known
    estimates = []
    failed = []
    while found.samples < budget:
        run = subsets.run()
        is_new = (run.margin > 0) & (ways.beyond(run.points.z)[1] <= 0)
        estimates.extend(by_population(run.weights * is_new))
        failed.append(run.weights[np.isnan(run.margin)].sum())
        value = known.value + float(np.mean(estimates))
        error = _DOUBT * np.std(estimates, ddof=1) / np.sqrt(len(estimates))
        stderr = math.hypot(error, known.stderr if known.value else 0) if value else np.inf
        samples = known.samples + subsets.paths
        found = Chance(
            value, stderr, samples, sum(failed) / len(failed), True, known.tally, run, subsets.leak
        )
        is_met = stderr <= rtol * value
        if is_met or not run.weights.any() or found.failures_matter or subsets.leak > rtol:
            break
    return found


def _too_heavy(weights: np.ndarray, chance: float, distance: float) -> np.ndarray:
    """Return the paths that must have come by a way which the proposal does not cover."""
    # One such path inflates the estimate of the chance, and would hide behind it.
    usual = min(chance, 10 * np.median(weights[weights > 0])) if weights.any() else 0
    heaviest = np.argsort(-weights)[:_SUSPECTS]
    return heaviest[weights[heaviest] > _TOO_HEAVY * heaviest_usual(distance) * usual]


def _next_round(tally: WeightTally, dimension: int, rtol: float, left: float, is_seen: bool) -> int:
    """Return how many more paths to draw now."""
    most = max(1, _MOST_NORMALS // max(dimension, 1))
    if tally.count < 2 * _LEAST_ROUND and (left > 0 or not tally.count):
        return int(min(_LEAST_ROUND, most, max(left, 2)))
    needed = tally.count * ((tally.relative_error / rtol) ** 2 - 1)
    if needed <= 0 and is_seen and not tally.is_heavy or left < 1:
        return 0
    is_lost = needed > _HOPELESS * left or tally.effective < tally.count**0.5 / 16
    has_failures = failures_matter(tally.failed, tally.chance, tally.stderr)
    if tally.count >= _HOPELESS_AFTER and (has_failures or is_lost and tally.is_heavy):
        return 0
    if needed <= 0 and tally.count >= _HOPELESS * _HOPELESS_AFTER:  # the tail is what is amiss
        return 0
    return int(min(max(_LEAST_ROUND, min(needed / 2, tally.count)), most, left))
