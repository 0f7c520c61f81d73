"""What the weights of a sample say of the chance, and whether that can be trusted."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from .._inference.weights import most_tail_index, tail_index

_FEWEST_EFFECTIVE = 30  # events, below which a standard error is itself too uncertain


@dataclasses.dataclass
class WeightTally:
    """The paths that were drawn from one proposal. Weights are in units of `exp(log_unit)`."""

    log_unit: float  # about that of the chance, so that the squares do not underflow
    count: int = 0
    weights: Float[np.ndarray, " events"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    ways: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))  # of the events
    failed_weight: float = 0.0

    def add(self, log_weights: np.ndarray, margins: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Enter some paths. Return their weights, or 0 for those that did not meet the event."""
        weights = np.exp(np.minimum(log_weights - self.log_unit, 300))
        is_event = margins > 0
        self.count += len(weights)
        self.weights = np.append(self.weights, weights[is_event])
        self.ways = np.append(self.ways, ways[is_event])
        self.failed_weight += weights[np.isnan(margins)].sum()
        return np.where(is_event, weights, 0)

    @property
    def mean(self) -> float:
        return float(self.weights.sum() / self.count)

    @property
    def chance(self) -> float:
        return self.mean * math.exp(self.log_unit)

    @property
    def effective(self) -> float:
        """How many events of equal weight would give as good an estimate."""
        return float(self.weights.sum() ** 2 / (np.sum(self.weights**2) or np.inf))

    @property
    def relative_error(self) -> float:
        """The standard error over the mean, with the variance raised by its own standard error.

        Weights are skewed, so a sample that has missed its share of large ones has both too low a
        mean and too low a variance. And sampling stops just when the error looks small.
        """
        if not self.effective:
            return np.inf
        squares = (self.weights / self.weights.max()) ** 2
        doubt = max(np.sum(squares**2) / squares.sum() ** 2 - 1 / self.count, 0) ** 0.5
        # If every path met the event, one in so many might still have missed it.
        variance = max(1 / self.effective - 1 / self.count, self.count**-2)
        return float(variance * (1 + doubt)) ** 0.5

    @property
    def is_heavy(self) -> bool:
        """Whether a few weights dominate, or would in a larger sample."""
        if self.effective < _FEWEST_EFFECTIVE:
            return True
        # Weights that are all but equal, or that reach their bound, have no tail to fit.
        if self.weights.max() < 10 * self.weights.mean():
            return False
        return not tail_index(self.weights) < most_tail_index(len(self.weights))  # pyright: ignore

    @property
    def stderr(self) -> float:
        return self.chance * self.relative_error if self.chance else np.inf

    @property
    def failed(self) -> float:
        """The chance of the paths that could not be solved."""
        return self.failed_weight / self.count * math.exp(self.log_unit)


def failures_matter(failed: float, chance: float, stderr: float) -> bool:
    """Return whether the chance would move by half its error if the failed paths met the event."""
    return failed > 0 and failed >= (stderr if chance else 0) / 2
