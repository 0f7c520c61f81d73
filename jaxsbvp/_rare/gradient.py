"""The gradient of a chance, which is an integral over the boundary of its event.

With the margin `m`, the boundary moves at `dm / |slope|` along any line through it. So each sample
takes a step, and if that crosses the boundary, the sample is moved there and weighted by the
density there. Since the crossing itself is found, it does not matter how the margin bends.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from .event import Crossings, Event, Particles, Points
from .sampling import Chance
from .search import at
from .ways import Ways

_MOST_SAMPLES = 2  # times those that the chance took
_HALF_WIDTH = 0.25  # of the kernel for a common event, whose bias is then at most half of `rtol`
_JUMP = (
    "The observable jumps where the event begins, so its slope does not give the gradient of the "
    "chance. Observe a continuous quantity: the one that is compared, not a comparison or a count."
)


class _OnBoundary(NamedTuple):
    points: Points
    entries: np.ndarray
    weights: np.ndarray  # by which their margins' gradients add up to the chance's


def gradient_terms(
    event: Event, ways: Ways, found: Chance, random: np.random.Generator, rtol: float
) -> Iterator[Callable[[PyTree], Array]]:
    """Yield functions of the job and the thresholds, whose gradients add up to the chance's."""
    if found.subsets:
        parts = _along_rays(event, found.subsets, found.value)
    else:
        parts = _about_ways(event, ways, found, random, rtol) if ways.found else []
    if not any(x.weights.any() for x in parts):
        raise ValueError(_JUMP)
    points = Points.joined([x.points for x in parts])
    entries = np.concatenate([x.entries for x in parts])
    weights = np.concatenate([x.weights for x in parts])
    for start in range(0, len(weights), event.size):
        own = slice(start, start + event.size)
        yield functools.partial(event.weighted_sum, points.take(own), entries[own], weights[own])


def _moved(event: Event, starts: Points, steps: np.ndarray) -> tuple[Crossings, Points, np.ndarray]:
    """Return the crossings, their points, and the log of the density there over the start's."""
    crossings = event.crossings(starts, steps)
    if crossings.has_jump:
        raise ValueError(_JUMP)
    starts = starts.take(crossings.lines)
    z = starts.z + crossings.shares[:, None] * steps[crossings.lines]
    return crossings, starts._replace(z=z), np.sum(starts.z**2 - z**2, 1) / 2


def _about_ways(
    event: Event, ways: Ways, found: Chance, random: np.random.Generator, rtol: float
) -> list[_OnBoundary]:
    """Draw samples until those that cross give the boundary's integral to `rtol`."""
    proposal = ways.proposal()
    length = _HALF_WIDTH * min(1, np.sqrt(rtol / 0.1)) if ways.is_common else _depth(event, ways)
    parts = []
    count = 0
    while count < _MOST_SAMPLES * found.samples:
        points = proposal.draw(random, event.size, found.samples + count)
        count += event.size
        move = _along_slopes if ways.is_common else functools.partial(_along_ways, ways)
        parts.append(move(event, points, proposal.log_weights(points), length))
        weights = np.concatenate([x.weights for x in parts]) / found.value
        if 0 < np.sum(weights**2) <= (rtol**2 + 1 / count) * weights.sum() ** 2:
            break
    return [x._replace(weights=x.weights / count) for x in parts]


def _depth(event: Event, ways: Ways) -> float:
    """Return a step of up to 1 that does not pass right through the event."""
    lengths = 0.5 ** np.arange(10)
    points = at(ways.found[:1] * len(lengths))
    beyond = points._replace(z=points.z * (1 + lengths / ways.distance)[:, None])
    return float(lengths[np.argmax(event.margins(beyond, True).max(1) > 0)])


def _along_ways(
    ways: Ways, event: Event, points: Points, log_weights: np.ndarray, length: float
) -> _OnBoundary:
    """Step back along the nearest way. A point of the boundary counts for its own way alone."""
    normals = {x.number: x.z / x.distance for x in ways.found}
    nearest = ways.beyond(points.z)[0]
    crossings, moved, gain = _moved(
        event, points, -length * np.stack([normals[x] for x in nearest])
    )
    is_own = ways.beyond(moved.z)[0] == nearest[crossings.lines]
    weights = is_own * np.exp(log_weights[crossings.lines] + gain) / crossings.slopes
    return _OnBoundary(moved, crossings.entries, weights)


def _along_slopes(
    event: Event, points: Points, log_weights: np.ndarray, length: float
) -> _OnBoundary:
    """Step along each point's own gradient, since the ways of a common event are not all sought.

    Those lines are not parallel, so this is a kernel: the share of the samples that are so near.
    """
    slopes = event.slopes(points, np.full(len(points.z), -1))
    sizes = np.maximum(np.linalg.norm(slopes.gradient, axis=1), np.finfo(float).tiny)
    steps = np.nan_to_num(
        slopes.gradient / sizes[:, None] * (-length * np.sign(slopes.margin))[:, None]
    )
    crossings, moved, _ = _moved(event, points, steps)
    weights = np.exp(log_weights[crossings.lines]) / (2 * crossings.slopes)
    return _OnBoundary(moved, crossings.entries, weights)


def _along_rays(event: Event, run: Particles, chance: float) -> list[_OnBoundary]:
    """Shrink and stretch the points of the event that subset simulation ended with."""
    points = run.points.take(run.margin > 0)
    weights = run.weights[run.margin > 0]
    weights = weights * chance / weights.sum()  # which all the runs know better than this one
    # So little that the event's chance, and the density of a point, change by a modest factor.
    stretch = 0.5 / max(-2 * np.log(chance), np.sqrt(2 * event.dimension))
    parts = []
    for step in (-stretch, stretch):
        crossings, moved, gain = _moved(event, points, step * points.z)
        gain += event.dimension * np.log1p(step * crossings.shares)  # since rays spread out
        own = weights[crossings.lines] * np.exp(gain) / crossings.slopes
        parts.append(_OnBoundary(moved, crossings.entries, own))
    return parts
