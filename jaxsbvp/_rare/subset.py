"""Subset simulation, for an event whose ways cannot be listed or have no gradient.

The chance is a product of large conditional chances, each of which Markov chains estimate (Au and
Beck, Probab. Eng. Mech. 16, 2001). But a level here is not a lower threshold, which can lead the
chains away from the event. It is the set of those `z` for which `scale * z` lies in the event. That
depends on the event alone, however the observable jumps or flattens.
"""

import dataclasses
import math

import numpy as np

from .event import Event, Particles, Points

_POPULATIONS = 16  # in a run. They are independent, and their spread gives the standard error.
_CHAINS = 32  # in each
_LENGTH = 16  # of a chain
_RUN = _POPULATIONS * _CHAINS * _LENGTH
_SHARE = 0.2  # of a level that lies in the next, which costs the least for an error
_WIDEST = 16.0  # scale
_TRIAL_PATHS = 256  # on which a scale is chosen
_BISECTIONS = 7
_MOST_LEVELS = 64  # which reach a chance of 1e-44
_ACCEPTANCE = 0.33  # of the moves, at which chains mix best


@dataclasses.dataclass
class _Level:
    scale: float
    step: float  # the share of fresh noise in a move


class Subsets:
    """Runs of several populations through the same levels.

    `leak` is the share of the levels that lies outside the ones before, and so is not counted.
    """

    def __init__(self, event: Event, random: np.random.Generator, is_two_sided: bool):
        self._event = event
        self._random = random
        self._is_two_sided = is_two_sided  # whether to shrink `z` as well as to stretch it
        self._levels: list[_Level] = []
        self.runs = 0
        self.paths = 0  # that were drawn or tried as a move
        self.leak = 0.0

    def run(self) -> Particles:
        """Return the points of the last level, population after population."""
        points = self._fresh(_RUN)
        chances = np.ones(_POPULATIONS)
        for depth in range(_MOST_LEVELS):
            if not self.runs and (scale := self._next_scale(points)) > 1:
                self._levels.append(_Level(scale, self._levels[-1].step if depth else 0.6))
            if depth == len(self._levels):
                break
            level = self._levels[depth]
            is_new = np.diff(points.z[:, 0], prepend=np.nan) != 0  # most moves are refused
            is_in = self._holds(points.take(is_new), level.scale)[np.cumsum(is_new) - 1]
            is_in = is_in.reshape(_POPULATIONS, -1)
            chances *= is_in.mean(1)
            if not is_in.any():
                break
            points = self._chains(points.take(self._seeds(is_in)), level)
            if depth and not self.runs:
                ends = points.take(slice(_LENGTH - 1, None, _LENGTH))
                self.leak += 1 - self._holds(ends, self._levels[depth - 1].scale).mean()
        self.runs += 1
        weights = np.repeat(chances, _RUN // _POPULATIONS) / _RUN
        return Particles(points, weights, self._event.margins(points).max(1))

    def _fresh(self, count: int) -> Points:
        self.paths += count
        z = self._random.standard_normal((count, self._event.dimension), np.float32)  # for memory
        rows = self._random.integers(self._event.rows, size=count)
        return Points(z, rows, self._random.integers(2**31 - 1, size=count))

    def _holds(self, points: Points, scale: float) -> np.ndarray:
        """Return which points lie in a level. One that cannot be solved may lead to the event."""
        scales = (scale, 1 / scale) if self._is_two_sided else (scale,)
        margins = [self._event.margins(points._replace(z=x * points.z), True) for x in scales]
        return ~(np.max(margins, (0, 2)) <= 0)

    def _next_scale(self, points: Points) -> float:
        """Return the least scale that keeps a good share of the points."""
        trial = points.take(self._random.choice(len(points.z), _TRIAL_PATHS, replace=False))
        if self._holds(trial, 1.0).mean() > _SHARE / 2:
            return 1.0
        low, high = 1.0, self._levels[-1].scale if self._levels else _WIDEST
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            is_enough = self._holds(trial, middle).mean() > _SHARE
            low, high = (low, middle) if is_enough else (middle, high)
        # If the share falls at once, too few are better than no progress.
        return low if self._levels and high == self._levels[-1].scale else high

    def _seeds(self, is_in: np.ndarray) -> np.ndarray:
        """Choose where each population's chains start. One that has died out weighs nothing."""
        places = np.arange(is_in.size).reshape(is_in.shape)
        own = [k[x] if x.any() else places[is_in] for k, x in zip(places, is_in, strict=True)]
        return np.concatenate([np.resize(self._random.permutation(x), _CHAINS) for x in own])

    def _chains(self, here: Points, level: _Level) -> Points:
        """Move by steps that keep the normal law, and stay put where one would leave the level."""
        visited = []
        for _ in range(_LENGTH):
            fresh = self._fresh(len(here.z))
            is_renewed = self._random.uniform(size=len(here.z)) < level.step**2
            trial = _chosen(is_renewed, fresh, here)
            trial = trial._replace(z=math.sqrt(1 - level.step**2) * here.z + level.step * fresh.z)
            is_in = self._holds(trial, level.scale)
            here = _chosen(is_in, trial, here)
            visited.append(here)
            if not self.runs:
                level.step = min(1.0, level.step * math.exp(is_in.mean() - _ACCEPTANCE))
        by_chain = (np.stack(x, 1) for x in zip(*visited, strict=True))
        return Points(*(x.reshape(_RUN, *x.shape[2:]) for x in by_chain))


def _chosen(which: np.ndarray, these: Points, others: Points) -> Points:
    return Points(*(np.where(which, a.T, b.T).T for a, b in zip(these, others, strict=True)))


def by_population(weights: np.ndarray) -> np.ndarray:
    """Return each population's own estimate, from the weights of a run."""
    return weights.reshape(_POPULATIONS, -1).sum(1) * _POPULATIONS
