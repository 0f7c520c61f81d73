"""The sum of the corrections that finer grids would add, where they plainly have order 1/2.

An exit time, a barrier or a maximum that is read on a grid is off by a multiple of the root of the
step (Broadie, Glasserman and Kou, Math. Finance 7, 1997). Each halving of that bias costs four
times the steps, so it pays to add the rest of the series, as Richardson would.
"""

from typing import NamedTuple

import numpy as np

from .level import Level

_RATIO = 2**-0.5  # of successive corrections
_LEVELS = (4, 5)  # the fewest and the most corrections that the order is read from
_ABOVE_ORDER_ONE = 0.58  # a ratio that order 1, at 0.5, does not reach by chance
# The share of the rest that is still counted as bias. It covers any true ratio from 0.64 to 0.75.
_DOUBT = 0.25


class Rest(NamedTuple):
    """With an entry for each observed number."""

    total: np.ndarray
    bias: np.ndarray  # an upper estimate of its error, which is infinite if the order is in doubt
    noise: np.ndarray  # the part of that which more paths would remove
    shares: np.ndarray  # a row for each correction: the factor by which it enters `total`


@np.errstate(all="ignore")
def rest_of_the_series(corrections: list[Level]) -> Rest:
    """Fit a geometric series to the last corrections, and sum what follows them."""
    last = corrections[-_LEVELS[1] :]
    means = np.array([x.mean for x in last])
    errors = np.sqrt([x.variance for x in last])
    before_the_end = np.arange(len(last))[::-1, None]

    # The ratio, from a line through the logarithms.
    precisions = (np.abs(means) / errors) ** 2
    places = before_the_end - np.sum(precisions * before_the_end, 0) / precisions.sum(0)
    information = np.sum(precisions * places**2, 0)
    log_ratio = -np.sum(precisions * places * np.log(np.abs(means)), 0) / information
    lowest, highest = (np.exp(log_ratio + sigmas / np.sqrt(information)) for sigmas in (-2, 2))

    # Not by the variances that were seen: a count that is low by chance has a low one too.
    carried = _RATIO**before_the_end
    weights = np.array([x.paths for x in last])[:, None] / carried
    weights /= weights.sum(0)
    at_the_end = np.sum(weights * carried * means, 0)
    fits = np.abs(carried * means - at_the_end) < 3 * carried * errors + _DOUBT * np.abs(at_the_end)
    has_the_order = (lowest > _ABOVE_ORDER_ONE) & (lowest < _RATIO) & (highest > _RATIO)
    is_plain = has_the_order & fits.all(0) & (len(last) >= _LEVELS[0])

    factor = _RATIO / (1 - _RATIO)
    noise = 2 * factor * np.linalg.norm(weights * carried * errors, axis=0)
    bias = _DOUBT * factor * np.abs(at_the_end) + noise
    shares = np.pad(factor * weights * carried, ((len(corrections) - len(last), 0), (0, 0)))
    return Rest(factor * at_the_end, np.where(is_plain, bias, np.inf), noise, shares)
