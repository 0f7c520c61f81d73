"""The piece of a branch between two neighbouring points, and what lies on it.

A point on it is named by its *share* of the chord between them. All are solved on one grid, so that
a test function is smooth in the share, and Brent's method finds its root.
"""

from collections.abc import Callable

import numpy as np

from .corrector import Corrector
from .point import Metric, Point, States, at_value, on_grid_of

_MOST_MISS = 0.3  # of a solution from its prediction, against the chord
_SMOOTH = 0.05  # the largest third difference across a crossing, against the spacing


class Lost(Exception):
    """The two points are not joined by a smooth piece of one branch."""


def crossing_distance(dtype: np.dtype) -> float:
    """Return how near to a branch point a solve may come, in the metric.

    The condition number is its inverse, and the error of a cubic across the gap its fourth power.
    """
    return max(1e-3, 0.5 * float(np.finfo(dtype).eps) ** 0.25)


class Arc:
    def __init__(self, corrector: Corrector, metric: Metric, a: Point, b: Point):
        self._corrector = corrector
        self._metric = metric
        self._finer = max(b, a, key=lambda x: len(x.ts))
        self._ends = [x if x is self._finer else on_grid_of(self._finer, x) for x in (a, b)]
        self._chord = self._ends[1].zs - self._ends[0].zs
        self._length = metric.norm(self._chord)
        self._across = metric.cut(self._finer.ts, self._chord, self._chord)
        self._known = {0.0: self._ends[0], 1.0: self._ends[1]}
        self._lost = 0.5  # the last share that could not be solved

    def at(self, share: float) -> Point:
        if share not in self._known:
            self._known[share] = self._solve(share)
        return self._known[share]

    def fold(self) -> Point:
        """Return the point at which the parameter turns back."""
        parameter = self._metric.parameter
        # The parameter's error is the square of the share's, but the states' is the share's own.
        share = self._root(lambda point: self._slope(point)[0, parameter], self._accuracy)
        return self._inner(share)

    def where(self, value: float) -> Point:
        """Return the point with that value of the parameter, which must not turn back here."""
        parameter = self._metric.parameter

        def excess(point: Point) -> float:
            return point.zs[0, parameter] - value

        try:
            point = self._directly(value) or self._inner(self._root(excess, self._accuracy / 100))
        except Lost:  # branches cross just there, so it is interpolated from both sides
            centre = self._lost
            gap = crossing_distance(self._chord.dtype) / self._length
            a, b = (self._solve(centre + x) for x in (-gap, gap))
            share = excess(a) / (excess(a) - excess(b))
            point = a._replace(flat=a.flat._replace(zs=(a.zs + share * (b.zs - a.zs))[None]))
        zs = np.array(point.flat.zs)
        zs[..., parameter] = value
        return point._replace(flat=point.flat._replace(zs=zs))

    def _directly(self, value: float) -> Point | None:
        """Solve with the parameter held, which takes one solve but may stray if a fold is near."""
        parameter = self._metric.parameter
        rise = self._chord[0, parameter]
        slopes = [self._slope(x)[0, parameter] / rise for x in self._ends]
        if not min(slopes) > 1 / 2:
            return None
        predicted = self._predicted((value - self._ends[0].zs[0, parameter]) / rise)
        cut = at_value(self._finer.ts[0], predicted, parameter, value)
        point = self._corrector.beside(self._finer, predicted, cut)
        if point is None or self._metric.norm(point.zs - predicted) > _MOST_MISS * self._length:
            return None
        return point._replace(
            tangent=np.sign(rise) * point.tangent, sign=np.sign(rise) * point.sign
        )

    def crossing(self) -> Point:
        """Return the point at which the determinant vanishes.

        Nothing can be solved there, so it is interpolated.
        """
        gap = min(0.1, crossing_distance(self._chord.dtype) / self._length)
        self._known[0.0] = self._solve(0.0)
        lower = 0.0
        upper = 1.0
        # Bisection keeps the bracket, and with it the prediction's error, below the distance to
        # the other branch. The secant's trials would come too near too soon.
        while upper - lower > 2 * gap:
            share = self._solvable((lower + upper) / 2, gap / 4)
            same = self.at(share).sign == self.at(lower).sign
            lower, upper = (share, upper) if same else (lower, share)
        below, above = (self._determinant(self.at(x)) for x in (lower, upper))
        centre = lower + (upper - lower) * below / (below - above)

        offsets = np.array([-3.0, -1.0, 1.0, 3.0])
        points = [self._solve(centre + gap * x) for x in offsets]
        third = np.diff([x.zs for x in points], 3, axis=0)[0]
        if self._metric.norm(third) > _SMOOTH * gap * self._length:
            raise Lost  # the step has jumped the gap between two branches that nearly cross
        roots = np.roots(np.polyfit(offsets, [self._determinant(x) for x in points], 3))
        root = roots[np.abs(roots).argmin()].real
        if abs(root) > 1:
            raise Lost
        weights = np.linalg.solve(np.vander(offsets).T, root ** np.arange(3, -1, -1))

        def blend(values: list[States]) -> States:
            return np.tensordot(weights, values, 1).astype(self._chord.dtype)

        return points[1]._replace(
            flat=points[1].flat._replace(zs=blend([x.zs for x in points])[None]),
            tangent=blend([self._slope(x) for x in points]),
            sign=0.0,
            response=blend([x.response * self._determinant(x) for x in points]),
        )

    @property
    def _accuracy(self) -> float:
        tol = self._corrector.tol or 0.0
        return max(tol / 10, float(np.finfo(self._chord.dtype).eps) ** 0.6) / self._length

    def _inner(self, share: float) -> Point:
        """Return a solved point, since an end may be only an interpolation."""
        if 0 < share < 1:
            return self.at(share)
        return self.at(share) if self.at(share).sign == 0 else self._solve(share)

    def _root(self, test: Callable[[Point], float], accuracy: float) -> float:
        from scipy.optimize import brentq  # here, since importing it takes half a second

        if test(self.at(0.0)) * test(self.at(1.0)) > 0:  # within rounding of an end
            return min((0.0, 1.0), key=lambda share: abs(test(self.at(share))))
        return brentq(lambda share: test(self.at(share)), 0.0, 1.0, xtol=accuracy, disp=False)  # pyright: ignore

    def _solvable(self, share: float, nudge: float) -> float:
        """Return the share, nudged if it happens to fall on the crossing itself."""
        try:
            self.at(share)
        except Lost:
            share += nudge
        return share

    def _rate(self, point: Point) -> float:
        """Return the rate of change of the share, along the point's tangent."""
        n = np.searchsorted(point.ts, self._across.time)
        normal = self._across.normal
        return float(normal @ point.tangent[n] / (normal @ self._chord[n]))

    def _slope(self, point: Point) -> States:
        return point.tangent / self._rate(point)

    def _determinant(self, point: Point) -> float:
        """Return the determinant, as a multiple of the finer end's."""
        log = point.log_determinant - self._finer.log_determinant
        return point.sign * float(np.exp(np.clip(log, -300, 300)))

    def _predicted(self, share: float) -> States:
        """Return Hermite's cubic between the nearest known points."""
        shares = sorted(self._known)
        place = int(np.clip(np.searchsorted(shares, share), 1, len(shares) - 1))
        lower, upper = shares[place - 1 : place + 1]
        a = self._known[lower]
        b = self._known[upper]
        width = upper - lower
        x = (share - lower) / width
        rise = b.zs - a.zs
        bend = (1 - x) * (width * self._slope(a) - rise) - x * (width * self._slope(b) - rise)
        return (a.zs + x * rise + x * (1 - x) * bend).astype(a.zs.dtype)

    def _solve(self, share: float) -> Point:
        predicted = self._predicted(share)
        cut = self._metric.cut(self._finer.ts, self._chord, self._ends[0].zs + share * self._chord)
        point = self._corrector.beside(self._finer, predicted, cut)
        if point is None or self._metric.norm(point.zs - predicted) > _MOST_MISS * self._length:
            self._lost = share
            raise Lost
        return point
