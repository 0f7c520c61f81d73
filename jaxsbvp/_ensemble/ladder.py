"""The levels of a multilevel estimate: their errors, and which to sample, add or drop next.

The method is that of M. B. Giles, Acta Numerica 24 (2015). The first level holds the observable,
and each other the correction from halving the steps. The bias is the rest of their series.
"""

from collections.abc import Callable

import numpy as np

from .extrapolation import Rest, rest_of_the_series
from .level import Level

# Shares of `tol`, which leave room for the noise in the estimates of the errors themselves.
BIAS = 0.65
STDERR = 0.6
_BOTH = 0.75
_MOST_DROPPED = 8  # first grids, each of which doubles the cost of a path
_ORDER_ONE = 0.5  # the ratio of successive corrections
_ORDER_HALF = 0.72  # as for a barrier, an exit time or a maximum
_SLOWEST = 0.9  # ratio that is believed, lest the rest of the series be infinite


class Ladder:
    """`new_level(halvings, gap)` is against the grid halved `gap` times less, or alone for 0."""

    def __init__(self, new_level: Callable[[int, int], Level], budget: float):
        self._new_level = new_level
        self._budget = budget
        self._wasted = 0.0  # on levels that were dropped
        self.first = 0  # halvings of the user's grid
        pair = new_level(1, 1)
        following = new_level(2, 1)
        while not (pair.is_coupled and following.is_coupled) and self.first < _MOST_DROPPED:
            # Failures and mismatches that finer grids do not cure are the problem's own.
            is_incurable = self.first >= 2 and 0 < pair.lost < min(0.5, 1.5 * following.lost)
            if is_incurable or 4 * following.cost * following.chunk > budget:
                break
            self.first += 1
            pair = following
            following = new_level(self.first + 2, 1)
        self.levels = [new_level(self.first, 0), pair, following]

    @property
    def left(self) -> float:
        return self._budget - self._wasted - sum(x.paths * x.cost for x in self.levels)

    @property
    def lost(self) -> float:
        return max(x.lost for x in self.levels)

    def are_losses_harmless(self, tol: float) -> bool:
        return self.lost < 0.25 and self.lost * max(np.max(x.range) for x in self.levels) <= tol / 4

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bias and the standard error."""
        self._foresee_jumps()
        return self.rest().bias, np.sqrt(sum(x.variance for x in self.levels))

    def rest(self) -> Rest:
        """Return what to add for the grids beyond the finest: nothing, unless that is surer."""
        added = rest_of_the_series(self.levels[1:])
        left_out = Rest(0 * added.total, *self._bias(), 0 * added.shares)
        pairs = zip(added, left_out, strict=True)
        return Rest(*(np.where(added.bias < left_out.bias, *pair) for pair in pairs))

    def _foresee_jumps(self) -> None:
        """Allow for a threshold that so few paths cross on a fine grid that a sample shows none.

        But the largest difference of a discontinuous observable does not shrink from level to
        level, as a smooth one's does. So it can be foreseen from the coarser levels.
        """
        sizes = [x.largest for x in self.levels[:2]]
        for level in self.levels[2:]:
            with np.errstate(all="ignore"):
                level.foreseen = sizes[-1] * np.fmin(1, sizes[-1] / sizes[-2])
            sizes.append(np.maximum(level.largest, level.foreseen))

    @np.errstate(all="ignore")
    def _bias(self) -> tuple[np.ndarray, np.ndarray]:
        """Return an upper estimate of the bias, and the part that more paths would remove.

        The run ends as soon as this is small, so it must not be small by chance. Hence it pools
        three levels and adds their noise, and takes the order to be 1/2 unless they show better.
        """
        corrections = self.levels[1:][-3:]
        means = np.abs([x.mean for x in corrections])
        errors = np.sqrt([x.variance + 2 * x.unseen**2 for x in corrections])

        def ratio_off_by(sigmas: float) -> np.ndarray:
            last = np.maximum(means[-1] + sigmas * errors[-1], 0)
            first = np.maximum(means[0] - sigmas * errors[0], 0)
            return np.nan_to_num((last / first) ** (1 / (len(means) - 1)), nan=1)

        ratio = np.clip(ratio_off_by(2), _ORDER_ONE, _ORDER_HALF)
        ratio = np.maximum(ratio, np.minimum(ratio_off_by(-2), _SLOWEST))
        carried = ratio ** np.arange(len(means))[::-1, None]  # to the finest level
        # Not by the variances that were seen: a count that is low by chance has a low one too.
        weights = np.array([x.paths for x in corrections])[:, None] / carried
        weights /= weights.sum(0)
        pooled = np.sum(weights * carried * means, 0)
        noise = np.linalg.norm(weights * carried * errors, axis=0)
        # The last may be small because the corrections change sign there.
        beyond_doubt = np.max((carried * (means - 2 * errors))[-2:], axis=0)
        rest = ratio / (1 - ratio)
        return rest * np.maximum(pooled + 2 * noise, beyond_doubt), rest * 2 * noise

    def next_to_double(self, bias: np.ndarray, stderr: np.ndarray, tol: float) -> Level | None:
        """Return the level to sample further, or `None` for a finer one, or if all is done."""
        if bias.max() > BIAS * tol:
            # Only a correction that stands out of its noise is a reason for a finer grid.
            worst = bias.argmax()
            if self.rest().noise[worst] > bias[worst] / 3:
                return min(self.levels[1:][-3:], key=lambda x: x.paths * x.cost**0.5)
            if stderr.max() < bias.max():
                return None
        elif stderr.max() <= STDERR * tol and np.hypot(bias, stderr).max() <= _BOTH * tol:
            return None
        return max(self.levels, key=lambda x: x.variance[stderr.argmax()] / (x.paths * x.cost))

    def can_afford_another(self) -> bool:
        return 2 * self.levels[-1].cost * self.levels[-1].chunk <= self.left

    def extend(self) -> None:
        self.levels.append(self._new_level(self.first + len(self.levels), 1))

    def starts_too_coarse(self, tol: float) -> bool:
        """Return whether a large sample shows a few paths failing there, and not on finer grids."""
        base, pair, following = self.levels[:3]
        if self.first >= _MOST_DROPPED or not self.can_afford_another():
            return False
        curable = following.lost < max(base.lost, pair.lost) / 2
        if curable and not self.are_losses_harmless(tol):
            return True
        # What it would cost to bring each variance to 1. At strong order 2, it falls by 8 a level.
        works = [np.max(x.variance) * x.paths * x.cost for x in (base, pair, following)]
        return pair.paths > 8 * pair.chunk and works[1] > max(works[0], 20 * works[2])

    def drop_first(self) -> None:
        self._wasted += sum(x.paths * x.cost for x in self.levels[:2])
        self.first += 1
        self.levels = [self._new_level(self.first, 0), *self.levels[2:]]
        if len(self.levels) < 3:
            self.extend()
