"""Steps along a branch, by pseudo-arclength continuation (Keller, 1977).

Each step predicts along the tangent, and solves on a cut across it. A step is taken only if the
solution is near the prediction and the tangent has turned little, which is what keeps to one
branch. A fold shows as a change of sign of the parameter's slope, and a crossing as one of the
determinant.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._linear.scaling import OFFSET, ROUNDINGS
from .._model.args import Sweep
from .._model.results import GRID_TOO_COARSE, NOT_CONVERGED, TOLERANCE_NOT_MET
from .arc import Arc, Lost, crossing_distance
from .corrector import Corrector
from .point import Metric, Point, States, chord, shared

# Lengths are in the metric, in which the whole sweep is at least 1.
_FIRST_STEP = 0.02
_LONGEST_STEP = 0.2  # which keeps a diagram smooth to the eye
_LONGEST_IN_THE_PARAMETER = 0.08  # which bounds how close two crossings can be, and both be seen
_WANTED_TURN = 0.25  # of the tangent in a step, in radians. A step with twice that is refused.
_MOST_MISS = 0.25  # of the solution from its prediction, against the step
_MOST_HALVINGS = 4  # of the grid at a crossing, which at order 8 gain ten digits
_LEFT_THE_START = 1.5  # steps away from it, after which a return closes the branch
_MOST_DETOUR = 1.2  # through the start, against the step. An arc that turns so little has 1.01.
_SHORTEST_WITH_TWO_FOLDS = 1e-3  # below which two folds in a step are taken for a cusp
_DEPARTURES = (1, 0.1, 5, 0.01)  # the distances at which to look for the other branch, in turn
_FAR_BOUND = 1e3  # times the starting value, beyond which `stop` is only a bound
_MOST_GROWTH = 100.0  # of the parameter within its first unit
_FEW_POINTS = 256  # of a grid, which are not worth clearing

Kind = Literal["plain", "fold", "crossing", "range", "closed"]


class Found(NamedTuple):
    point: Point
    kind: Kind  # the last two end the branch


class Stuck(Exception):
    """No step is short enough. The message says why."""


class Walker:
    def __init__(self, corrector: Corrector, sweep: Sweep, origin: Point):
        self._corrector = corrector
        self._sweep = sweep
        self._parameter = corrector.parameter
        self._origin = origin
        self.metric = Metric(self._first_units(origin), self._parameter)
        self._length = _FIRST_STEP
        self._points_when_cleared = len(origin.ts)

    def walk(self, start: Point) -> Iterator[Found]:
        """Yield the points after `start`, in order, until one that ends the branch."""
        last = start
        has_left = False
        while True:
            new, events = self._advance(last)
            closes = has_left and self._passes(last, new, start)
            step = self.metric.norm(chord(last, new))
            has_left |= self.metric.norm(chord(start, new)) > _LEFT_THE_START * step
            if closes:
                reach = self.metric.norm(chord(last, start))
                events = [x for x in events if self.metric.norm(chord(last, x.point)) <= reach]
            before = last
            for found in [*events, Found(start, "closed") if closes else Found(new, "plain")]:
                if (end := self._end_between(before, found.point)) is not None:
                    yield Found(end, "range")
                    return
                yield found
                before = found.point
            if closes:
                return
            self._grow_units(new)
            last = new

    def leave(self, crossing: Point, direction: int) -> Point:
        """Return the first point on the other branch, from a cut parallel to the known one."""
        metric = self.metric
        along = crossing.tangent / metric.norm(crossing.tangent)
        # A cut reads one time, so it is there that it must be parallel.
        overlaps = (
            (crossing.response * along) @ metric.weights / (along**2 @ metric.weights + 1e-12)
        )
        sizes = (crossing.response - overlaps[:, None] * along) ** 2 @ metric.weights
        across = crossing.response - overlaps[sizes.argmax()] * along
        across *= direction * _leading_sign(across * metric.weights**0.5) / metric.norm(across)
        only_there = np.where(np.arange(len(sizes))[:, None] == sizes.argmax(), across, 0)
        for factor in _DEPARTURES:
            length = factor * crossing_distance(crossing.zs.dtype)
            predicted = (crossing.zs + length * across).astype(crossing.zs.dtype)
            cut = metric.cut(crossing.ts, only_there, predicted)
            point = self._corrector.beside(crossing, predicted, cut)
            if point is not None and metric.norm(point.zs - crossing.zs) < _FIRST_STEP * 5:
                self._length = 4 * length
                return point
        raise Stuck("No other branch was found at that point. More than two may cross there.")

    def _first_units(self, origin: Point) -> np.ndarray:
        """Return each state's size, but no more than the sweep is likely to change it by.

        Otherwise a large offset would hide its changes, and with them a jump to another branch.
        """
        sweep = self._sweep
        eps = np.finfo(origin.zs.dtype).eps
        value = abs(origin.zs[0, self._parameter])
        span = abs(sweep.stop - sweep.start)
        unit = _unit_of_the_parameter(value, span)
        is_state = np.arange(origin.zs.shape[1]) != self._parameter
        peak = np.abs(origin.zs).max(0)
        # Each is held against its own guess and its own rounding, so that none hides another.
        guessed = np.abs(self._corrector.guess).max(0)
        if np.all(peak[is_state] < eps**0.75 * guessed[is_state].max()):
            peak = 0 * peak
        rounding = 10 * ROUNDINGS * eps * origin.sizes
        peak = np.where(peak > rounding, peak, 0)
        rate = max(abs(origin.tangent[0, self._parameter]), np.finfo(float).tiny ** 0.25)
        reach = np.abs(origin.tangent).max(0).astype(float) * unit / rate
        responds = reach > rounding
        # What does not respond at first may do so later. What does need only be told from rounding.
        variation = np.maximum(reach, np.ptp(origin.zs, axis=0))
        size = np.where(responds, np.minimum(peak, OFFSET * variation), peak)
        least = np.maximum(max(1e-3, 100 * eps**0.5) * size, 4 * eps**0.5 * peak)
        units = np.maximum(np.clip(peak, reach / 20, reach), least)

        # A component that stays zero, but for rounding, has no unit of its own.
        has_unit = is_state & ((peak > 0) | responds & (reach > eps * unit))
        moving = units[has_unit & responds]
        borrowed = moving.max() if moving.size else units[has_unit].max(initial=0) or 1.0
        return np.where(is_state, np.where(has_unit, units, borrowed), unit)

    def _grow_units(self, new: Point) -> None:
        reach = np.abs(chord(self._origin, new)).max(0)
        self.metric = Metric(np.maximum(self.metric.units, reach), self._parameter)

    def _advance(self, last: Point) -> tuple[Point, list[Found]]:
        """Take one step, and find the folds and crossings within it."""
        shortest = float(np.finfo(last.zs.dtype).eps) ** 0.6
        afresh = len(last.ts) > max(_FEW_POINTS, 2 * self._points_when_cleared)
        code = NOT_CONVERGED
        while self._length > shortest:
            new = self._step(last, afresh)
            if isinstance(new, Point) and (turn := self._turn(last, new)) < 2 * _WANTED_TURN:
                try:
                    events = self._events(last, new)
                except Lost:
                    self._length /= 3
                    continue
                self._points_when_cleared = len(new.ts) if afresh else self._points_when_cleared
                self._choose_length(last, new, turn)
                return new, events
            if not isinstance(new, Point) and new == code == TOLERANCE_NOT_MET:
                raise Stuck("`tol` could not be met there. Raise `tol` or `max_points`.")
            if not isinstance(new, Point) and new == code == GRID_TOO_COARSE:
                raise Stuck("The grid is too coarse beyond there. Take more steps, or pass `tol`.")
            code = NOT_CONVERGED if isinstance(new, Point) else new
            self._length /= 2 if isinstance(new, Point) else 3
            afresh = code == TOLERANCE_NOT_MET
        raise Stuck(
            "No step from there was short enough. The branch may end, have a corner, or be too "
            "sharp for the grid, which `tol` would refine."
        )

    def _step(self, last: Point, afresh: bool) -> Point | int:
        metric = self.metric
        predicted = last.zs + self._length * last.tangent / metric.norm(last.tangent)
        predicted = predicted.astype(last.zs.dtype)
        ts = self._corrector.starting_times(last, afresh)
        kept = np.searchsorted(last.ts, ts)
        cut = metric.cut(ts, last.tangent[kept], predicted[kept])
        return self._corrector.next(last, predicted[kept], cut, ts)

    def _turn(self, last: Point, new: Point) -> float:
        """Return the tangent's turn, or infinity if the step may have passed over something."""
        metric = self.metric
        in_last, in_new = shared(last, new)
        before = last.tangent[in_last]
        after = new.tangent[in_new]
        moved = chord(last, new)
        miss = metric.norm(moved - self._length * before / metric.norm(last.tangent))
        # Each point has its own error, which no shorter step would remove.
        errors = 10 * (self._corrector.tol or 0) * self._size(new)
        if not miss <= _MOST_MISS * self._length + errors or not np.isfinite(after).all():
            return np.inf
        # Two folds in one step leave the slope's sign as it was, but show in the cubic between.
        slopes = [
            x[0, self._parameter] * metric.norm(moved) / metric.norm(x) for x in (before, after)
        ]
        rise = moved[0, self._parameter]
        x = np.linspace(0, 1, 21)
        inner = (
            slopes[0] * (1 - x) * (1 - 3 * x) + slopes[1] * x * (3 * x - 2) + 6 * rise * x * (1 - x)
        )
        signs = self._signs(last, new)
        turns_twice = signs[0] * signs[1] > 0 and np.any(inner * signs[0] < 0)
        if turns_twice and self._length > _SHORTEST_WITH_TWO_FOLDS:
            return np.inf
        return float(np.arccos(np.clip(metric.cosine(before, after), -1, 1)))

    def _size(self, point: Point) -> float:
        """Return the norm of a point, without its large offsets."""
        return self.metric.norm(
            np.minimum(np.abs(point.zs).max(0), OFFSET * self.metric.units)[None]
        )

    def _slope(self, point: Point) -> float:
        """Return the slope of the parameter along the branch."""
        rate = point.tangent[0, self._parameter] / self.metric.units[self._parameter]
        return float(rate / self.metric.norm(point.tangent))

    def _signs(self, *points: Point) -> list[float]:
        """Return the signs of those slopes.

        On a vertical branch they are rounding, and count as 0.
        """
        least = float(np.finfo(points[0].zs.dtype).eps) ** 0.6 + (self._corrector.tol or 0) / 10
        slopes = [self._slope(x) for x in points]
        return [np.sign(x) * (max(map(abs, slopes)) > least) for x in slopes]

    def _events(self, last: Point, new: Point) -> list[Found]:
        before, after = self._signs(last, new)
        if last.sign * new.sign >= 0:
            if before * after >= 0:
                return []
            return [Found(Arc(self._corrector, self.metric, last, new).fold(), "fold")]
        crossing = self._crossing(last, new)
        # The parameter turns back at a pitchfork too, but that is no fold.
        if before * after >= 0 or abs(self._slope(crossing)) < crossing_distance(last.zs.dtype):
            return [Found(crossing, "crossing")]
        raise Lost  # a shorter step will tell the two apart

    def _crossing(self, last: Point, new: Point) -> Point:
        """Locate a crossing to `tol`.

        That needs a check of its own, since it depends on the disturbances too.
        """
        metric = self.metric
        crossing = Arc(self._corrector, metric, last, new).crossing()
        tol = self._corrector.tol
        for _ in range(0 if tol is None else _MOST_HALVINGS):
            finer = self._corrector.halved(new, metric.cut(new.ts, new.tangent, new.zs))
            if finer is None or tol is None:
                break
            new = finer
            coarse = crossing
            crossing = Arc(self._corrector, metric, last, new).crossing()
            before, after = (x.zs[0, self._parameter] for x in (coarse, crossing))
            scale = max(abs(after), _FIRST_STEP * metric.units[self._parameter])
            if abs(after - before) <= tol * scale:
                break
        return crossing

    def _choose_length(self, last: Point, new: Point, turn: float) -> None:
        taken = self.metric.norm(chord(last, new))
        length = self._length * np.clip(_WANTED_TURN / max(turn, 1e-9), 0.5, 2)
        longest = min(_LONGEST_STEP, _LONGEST_IN_THE_PARAMETER / max(abs(self._slope(new)), 1e-9))
        # Two roots close together look like a double one, which a step of the secant never passes.
        logs = [x.log_determinant + np.log(self.metric.norm(x.tangent)) for x in (last, new)]
        if last.sign == new.sign and logs[1] < logs[0]:
            to_root = taken / np.expm1(min(logs[0] - logs[1], 30))
            longest = min(longest, max(2 * to_root, longest / 8))
        self._length = min(length, longest)

    def _passes(self, last: Point, new: Point, start: Point) -> bool:
        """Return whether the step goes through the start of the branch, in the same direction."""
        metric = self.metric
        length = metric.norm(chord(last, new))
        if metric.norm(chord(last, start)) + metric.norm(chord(start, new)) > _MOST_DETOUR * length:
            return False
        in_start, in_new = shared(start, new)
        if metric.cosine(start.tangent[in_start], new.tangent[in_new]) < 0.5:
            return False
        # A spiral passes close by too. So solve on the start's own cut, from this side.
        cut = metric.cut(start.ts[in_start], start.tangent[in_start], start.zs[in_start])
        there = self._corrector.beside(new, new.zs, cut)
        same = max(100 * (self._corrector.tol or 0), float(np.finfo(new.zs.dtype).eps) ** 0.4)
        if there is None:
            return False
        return metric.norm(chord(start, there)) < same * (1 + self._size(start))

    def _end_between(self, a: Point, b: Point) -> Point | None:
        sweep = self._sweep
        sense = np.sign(sweep.stop - sweep.start)
        before, after = (float(x.zs[0, self._parameter]) for x in (a, b))
        for limit, outward in ((sweep.stop, sense), (sweep.back, -sense)):
            if outward * (before - limit) <= 0 < outward * (after - limit):
                try:
                    return Arc(self._corrector, self.metric, a, b).where(limit)
                except Lost:
                    raise Stuck(
                        f"No solution was found at {limit:g}, the end of the range."
                    ) from None
        return None


def _unit_of_the_parameter(value: float, span: float) -> float:
    """Return the span of the sweep, or less where `stop` lies far beyond the starting value."""
    if span > _FAR_BOUND * max(value, 1):  # which says nothing of the scale
        return _MOST_GROWTH * (value or 1)
    least = span / 20  # so that the sweep takes no more than a few hundred steps
    return float(np.clip(_MOST_GROWTH * value, least, span)) if value else span


def _leading_sign(direction: States) -> float:
    """Return the sign of the first component that moves, where it first moves much.

    Rounding cannot change it.
    """
    sizes = np.abs(direction).max(0)
    column = direction[:, np.argmax(sizes > 1e-4 * sizes.max())]
    return float(np.sign(column[np.argmax(np.abs(column) > np.abs(column).max() / 2)]))
