"""The law that paths are drawn from: a mixture of normal laws about the ways, and about 0."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .event import Points
from .search import Way, positions

# The law itself keeps a share, which bounds every weight by its inverse.
_PLAIN = 0.03
_PLAIN_IF_COMMON = 0.7
_EVENLY = 0.1  # of the ways' share, since their chances are only first estimates
# Of a curved way's share, the part with the variance 1. Far out, the boundary may be flat.
_FLAT = 0.25
# Many ways are taken for samples of a continuum, such as a sphere, and one law that spans them all
# gets this share.
_MANY = range(9, 513)  # ways. More come only from entries, which leave no gaps to span.
_SPANNING = 0.3


class _Component(NamedTuple):
    share: float
    mean: Float[np.ndarray, " normals"]
    directions: Float[np.ndarray, "directions normals"]
    variances: Float[np.ndarray, " directions"]


def log_chances(ways: list[Way]) -> Float[np.ndarray, " ways"]:
    """Return each way's part of the chance, as if its boundary were a plane or a paraboloid.

    Ways that tend to happen together, as neighbouring times do, divide one part among them (Au and
    Beck, Probab. Eng. Mech. 16, 2001). With a `PerPath`, the parts are sums over its rows.
    """
    distances = np.array([x.distance for x in ways])
    normals = positions(ways) / np.maximum(distances, 1e-12)[:, None]
    cosines = np.clip(normals @ normals.T, -1, 1)
    reached = cosines * (distances + 1 / (1 + distances))[:, None] - distances[None]
    company = scipy.special.ndtr(reached / np.sqrt(1 - cosines**2 + 1e-12)).sum(1)
    widths = [0 if x.variances is None else np.log(x.variances).sum() / 2 for x in ways]
    rows = np.array([x.alike_rows for x in ways])
    return scipy.special.log_ndtr(-distances) + widths + np.log(rows / np.maximum(company, 1))


def _spanning(ways: list[Way], shares: np.ndarray, share: float) -> _Component:
    """Return the normal law that has the mean and the covariance of the ways' own mixture."""
    zs = positions(ways)
    mean = shares @ zs
    spread = np.sqrt(shares)[:, None] * (zs - mean[None])
    _, sizes, directions = np.linalg.svd(spread, full_matrices=False)
    return _Component(share, mean, directions, 1 + sizes**2)


class Mixture:
    """Draws points, and gives the logarithm of their weight. Rows are drawn on their own."""

    def __init__(
        self,
        ways: list[Way],
        shares: np.ndarray,
        row_law: np.ndarray,
        dimension: int,
        is_common: bool,
    ):
        plain = _PLAIN_IF_COMMON if is_common else _PLAIN
        flat = (np.zeros((0, dimension)), np.zeros(0))
        components = [_Component(plain if ways else 1.0, np.zeros(dimension), *flat)]
        shares = (1 - _EVENLY) * shares + _EVENLY / max(len(ways), 1)
        rest = 1 - plain
        if len(ways) in _MANY:
            components.append(_spanning(ways, shares, rest * _SPANNING))
            rest *= 1 - _SPANNING
        for way, share in zip(ways, shares, strict=True):
            share *= rest
            if way.directions is not None and way.variances is not None and way.variances.size:
                components.append(
                    _Component(share * (1 - _FLAT), way.z, way.directions, way.variances)
                )
                share *= _FLAT
            components.append(_Component(share, way.z, *flat))
        self._components = components
        self._row_law = (1 - _EVENLY) * row_law + _EVENLY / len(row_law)
        self._means = np.stack([x.mean for x in components])
        self._shares = np.array([x.share for x in components])

    def draw(self, random: np.random.Generator, count: int, first: int) -> Points:
        """Return so many points, which are numbered from `first`."""
        chosen = evenly(random, self._shares, count)
        z = random.normal(size=(count, self._means.shape[1]))
        for k, (_, _, directions, variances) in enumerate(self._components):
            if variances.size:
                along = z[chosen == k] @ directions.T
                z[chosen == k] += (along * (np.sqrt(variances) - 1)[None]) @ directions
        rows = random.permutation(evenly(random, self._row_law, count))
        return Points(z + self._means[chosen], rows, first + np.arange(count))

    def log_weights(self, points: Points) -> Float[np.ndarray, " paths"]:
        """Return the logarithm of the true density over this law's."""
        z = points.z
        logs = z @ self._means.T + (np.log(self._shares) - np.sum(self._means**2, 1) / 2)[None]
        for k, (_, mean, directions, variances) in enumerate(self._components):
            if variances.size:
                along = z @ directions.T - (directions @ mean)[None]
                logs[:, k] -= (along**2 @ (1 / variances - 1) + np.log(variances).sum()) / 2
        row_odds = self._row_law[points.rows] * len(self._row_law)
        return -scipy.special.logsumexp(logs, axis=1) - np.log(row_odds)


def evenly(random: np.random.Generator, shares: np.ndarray, count: int) -> np.ndarray:
    """Draw so many indices, of which each has its share to within one."""
    places = (np.arange(count) + random.uniform()) / count * shares.sum()
    return np.minimum(np.searchsorted(np.cumsum(shares), places), len(shares) - 1)
