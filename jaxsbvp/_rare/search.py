"""The likeliest ways to an event: the points of its boundary that are nearest to `z = 0`.

At such a point, `z` lies along the gradient of the margin. It is found by sequential quadratic
programming. The first step, to the nearest point of the boundary's tangent plane, is that of
Hasofer and Lind, and is exact if the boundary is flat. Later ones learn its curvature from the
turning of the gradient, by L-BFGS (Nocedal and Wright, Numerical Optimization, chapters 7 and 18).
All starts move together, as one batch of solves.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .event import Event, Normals, Points

# Distances are in standard deviations.
_LONGEST_STRIDE = 3.0  # towards the boundary, whose tangent plane may be far from it
_FARTHEST = 38.0  # at which the chance underflows
_ON_THE_BOUNDARY = 2e-3
_NEAR_THE_BOUNDARY = 0.2  # which serves for sampling, as where a corner stops the search
_ALIGNED = 0.02  # the part of `z` across the gradient
_SAME = 0.8  # the distance within which one normal law covers two ways nearly as well as two
_MEMORY = 6  # steps, from which the curvature is learnt
_LEAST_BEND = 0.2  # Powell's damping, which keeps the model convex
_SHRINKING = 2.5  # of a step that was rejected, and the growth after one that was not
_SHORTEST = 1e-3  # share of a step, at which a start is given up
_MOST_STEPS = 40
_PATIENCE = 8  # steps without a nearer point of the boundary, after which a start is given up
_HESSIAN_DIRECTIONS = 6  # few matter, whatever the grid (Tong and Stadler, arXiv:2209.06278)
# The variances that a curved boundary may ask of the proposal. Past 1, it bends towards the origin.
_VARIANCES = (0.01, 4.0)


class Way(NamedTuple):
    z: Float[np.ndarray, " normals"]
    row: int
    entry: int  # of the observable
    number: int = -1  # in the order in which the ways were found
    alike_rows: int = 1  # of a `PerPath`, for which the event is about as near
    # The directions in which the boundary curves, and the variance of `z` along each in the event.
    directions: Float[np.ndarray, "directions normals"] | None = None
    variances: Float[np.ndarray, " directions"] | None = None

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.z))


def positions(ways: Sequence["Way | _Walker"]) -> Normals:
    return np.stack([x.z for x in ways])


def are_near(zs: Normals, others: Normals) -> Bool[np.ndarray, "zs others"]:
    """Return which points one normal law about each of the others would cover."""
    sizes = np.sum(others**2, 1)[None]
    squares = np.sum(zs**2, 1)[:, None] - 2 * zs @ others.T + sizes
    return squares <= np.minimum(_SAME**2, sizes / 4) + 1e-12


def distinct(ways: list[Way], known: list[Way]) -> list[Way]:
    """Return the ways that are near no known one, and no earlier one that is kept."""
    if not ways:
        return []
    near = are_near(positions(ways), positions(known + ways))
    is_kept = np.arange(len(known) + len(ways)) < len(known)
    for k, row in enumerate(near):
        is_kept[len(known) + k] = not np.any(row & is_kept)
    return list(itertools.compress(ways, is_kept[len(known) :]))


class _Point(NamedTuple):
    z: np.ndarray
    margin: float
    normal: np.ndarray  # the direction of the gradient
    steepness: float  # and its size

    @property
    def gap(self) -> float:
        """The distance to the boundary's tangent plane."""
        return -self.margin / self.steepness


@dataclasses.dataclass
class _Walker:
    """One start on its way."""

    z: np.ndarray  # to be tried next
    row: int
    entry: int
    here: _Point | None = None  # the last point that was accepted
    pairs: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)
    multiplier: float = 0.0  # Lagrange's, of the distance to the boundary
    share: float = 1.0  # of the whole step
    best: Way | None = None  # the nearest point that was near the boundary
    idle: int = 0  # steps since then
    has_arrived: bool = False
    has_merged: bool = False

    @property
    def is_done(self) -> bool:
        if self.here is None:
            return True
        is_stuck = self.share < _SHORTEST or self.idle >= _PATIENCE
        return self.has_arrived or is_stuck or float(self.here.z @ self.here.normal) > _FARTHEST

    def advance(self, margin: float, gradient: np.ndarray, entry: int) -> None:
        """Take in what was found at `z`, and choose the next."""
        steepness = float(np.linalg.norm(gradient))
        self.idle += self.best is not None
        is_better = False
        if np.isfinite(margin) and 0 < steepness < np.inf:
            trial = _Point(self.z, margin, gradient / steepness, steepness)
            self.entry = entry
            is_better = self.here is None or self._learn(self.here, trial)
            if is_better:
                self._accept(trial)
        self.share = min(1, self.share * _SHRINKING) if is_better else self.share / _SHRINKING
        if self.here is not None:
            self.z = self.here.z + self.share * self._step(self.here)

    def _learn(self, here: _Point, trial: _Point) -> bool:
        """Note the curvature between two points, and return whether the second is the better."""
        moved = trial.z - here.z
        turned = moved - self.multiplier * (trial.normal - here.normal)
        shortfall = _LEAST_BEND - moved @ turned / max(moved @ moved, np.finfo(float).tiny)
        if moved.any():
            self.pairs = [*self.pairs, (moved, turned + max(shortfall, 0) * moved)][-_MEMORY:]
        # An exact penalty: the price of a distance from the boundary exceeds the multiplier.
        price = 2 * max(abs(self.multiplier), 1) / here.steepness
        before, after = (x.z @ x.z / 2 + price * abs(x.margin) for x in (here, trial))
        return bool(after < before)

    def _accept(self, point: _Point) -> None:
        self.here = point
        way = Way(point.z, self.row, self.entry)
        across = float(np.linalg.norm(point.z - (point.z @ point.normal) * point.normal))
        self.has_arrived = abs(point.gap) < _ON_THE_BOUNDARY and across < _ALIGNED
        is_nearer = (
            self.best is None or way.distance + point.gap < self.best.distance - _ALIGNED / 2
        )
        if self.has_arrived or abs(point.gap) < _NEAR_THE_BOUNDARY and is_nearer:
            self.best = way
            self.idle = 0

    def _step(self, here: _Point) -> np.ndarray:
        """Return the step to the model's minimum, on the tangent plane or a stride towards it."""
        stride = np.clip(here.gap, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        inwards = -self._solved(here.z)
        outwards = self._solved(here.normal)
        self.multiplier = (stride - inwards @ here.normal) / (outwards @ here.normal)
        return inwards + self.multiplier * outwards

    def _solved(self, x: np.ndarray) -> np.ndarray:
        """Apply the inverse of the model's Hessian, by the two loops of L-BFGS."""
        weights = []
        for moved, turned in reversed(self.pairs):
            weights.append(moved @ x / (moved @ turned))
            x = x - weights[-1] * turned
        for (moved, turned), weight in zip(self.pairs, reversed(weights), strict=True):
            x = x + (weight - turned @ x / (moved @ turned)) * moved
        return x


class Searched(NamedTuple):
    ways: list[Way]  # that are new
    ends: Normals  # the way that each start led to, new or not. It is NaN if there was none.


def search(event: Event, starts: Points, entries: np.ndarray, known: list[Way]) -> Searched:
    """Return the ways that the starts lead to. Each follows that entry, or for -1 its largest."""
    everyone = [_Walker(*x) for x in zip(starts.z.astype(float), starts.rows, entries, strict=True)]
    walkers = everyone
    ways: list[Way] = []
    for _ in range(_MOST_STEPS):
        slopes = event.slopes(at(walkers), np.array([x.entry for x in walkers]))
        for walker, *slope in zip(walkers, *slopes, strict=True):
            walker.advance(*slope)
        arrived = [x.best for x in walkers if x.has_arrived and x.best is not None]
        ways += distinct(arrived, known + ways)
        walkers = _apart([x for x in walkers if not x.is_done], known + ways)
        if not walkers:
            break
    unsettled = [x.best for x in everyone if x.best and not (x.has_arrived or x.has_merged)]
    ways += distinct(sorted(unsettled, key=lambda x: round(x.distance, 6)), known + ways)
    ends = [x.z if x.has_merged else x.best.z if x.best else np.nan * x.z for x in everyone]
    return Searched(ways, np.stack(ends))


def _apart(walkers: list[_Walker], ways: list[Way]) -> list[_Walker]:
    """Stop the starts that are about to come upon a way, or upon another start of their entry."""
    if not walkers:
        return []
    near = are_near(positions(walkers), positions(ways + walkers))
    entries = np.array([x.entry for x in walkers])
    follows = np.tril(near[:, len(ways) :] & (entries[:, None] == entries[None]), -1)
    for walker, merges in zip(walkers, near[:, : len(ways)].any(1) | follows.any(1), strict=True):
        walker.has_merged = merges
    return [x for x in walkers if not x.has_merged]


def at(ways: list[Way] | list[_Walker]) -> Points:
    """Return those points, with no Levy areas."""
    rows = np.array([x.row for x in ways])
    return Points(positions(ways), rows, np.full(len(rows), -1))


def with_curvature(event: Event, ways: list[Way], random: np.random.Generator) -> list[Way]:
    """Return the ways with the main curvatures of the boundary, by Lanczos's method.

    In the event, `z` has the variance `1 / (1 + distance * curvature)` across the gradient. The
    products with the Hessian are differences of gradients, which compiles nothing new.
    """
    points = at(ways)
    entries = np.array([x.entry for x in ways])
    gradients = event.slopes(points, entries).gradient
    steepness = np.linalg.norm(gradients, axis=1, keepdims=True)
    multipliers = np.array([[x.distance] for x in ways]) / steepness
    step = float(np.finfo(event.dtype).eps) ** 0.2

    bases = [gradients / steepness]
    images = []
    image = random.normal(size=gradients.shape)
    for _ in range(min(_HESSIAN_DIRECTIONS, event.dimension - 1)):
        # A little noise lets it find a second direction with the same curvature.
        direction = _unit(image) + 1e-3 * _unit(random.normal(size=image.shape))
        for earlier in bases * 2:
            direction -= np.sum(direction * earlier, 1, keepdims=True) * earlier
        bases.append(_unit(direction))
        moved = event.slopes(points._replace(z=points.z + step * bases[-1]), entries).gradient
        image = np.nan_to_num(-multipliers * (moved - gradients) / step)
        images.append(image)
        if np.abs(image).max() < 1e-3 / np.sqrt(event.dimension):  # the boundary is flat
            break

    def curved(k: int) -> Way:
        basis = np.reshape([x[k] for x in bases[1:]], (-1, event.dimension))
        hessian = basis @ np.reshape([x[k] for x in images], basis.shape).T
        bends, mixes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        variances = 1 / np.clip(1 + bends, 1 / _VARIANCES[1], 1 / _VARIANCES[0])
        matters = np.abs(np.log(variances)) > 0.1
        return ways[k]._replace(directions=(mixes.T @ basis)[matters], variances=variances[matters])

    return [curved(k) for k in range(len(ways))]


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(float).tiny)
