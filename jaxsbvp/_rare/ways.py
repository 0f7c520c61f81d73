"""Find the ways that matter, and the evidence that those which are missing do not.

A missed way gives a low answer with a small error bar. So every entry and every row is looked at,
and then a very broad sample scouts for events that no way accounts for.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .event import Event, Normals, Points
from .planes import flat_ways, row_distances
from .proposal import Mixture, evenly, log_chances
from .search import Way, at, distinct, positions, search, with_curvature

_PLAIN_PATHS = 64  # in a first sample of the law itself
_COMMON = 3  # events among those, from which on plain sampling alone would do
_STARTS = 16  # of one search
# A broad sample has so many paths, and is so wide that the nearest way is this many of its standard
# deviations off. Any way as near then shows in 7% of the paths, and where three must meet in 2%.
_SCOUTS = 256
_SCOUTED_DISTANCE = 1.5
_BLIND_WIDTHS = (2.0, 4.0)  # of that sample, while no way is known
_SHORT_OF_A_PLANE = 0.95  # how far a scout may go towards a known way
_LITTLE_NEWS = 0.03  # of the chance, in new ways, at which no more are sought
_MOST_SCOUTINGS = 5
_FEW = 3  # scouts, which may be so by chance
_SEEN = 5  # samples that are expected in a part of the event, if it held the whole chance
_NEGLIGIBLE = 1e-4  # of the chance, over the count of ways if they are many
_WORTH_CURVING = 0.05  # of the chance
_MOST_WAYS = 4096
_MOST_NUMBERS = 2**25  # in all the ways
_ALIKE_ROWS = 0.4  # the difference in their distances, which is half of that between two ways


class _Strays(NamedTuple):
    """The scouts that met the event short of the known planes, and the ways that they led to."""

    gaps: np.ndarray  # from each one's plain point to the plane of its way
    weights: np.ndarray  # of that way, under the proposal of the time
    share: float  # of all the scouts, for which each stands


_NO_STRAYS = _Strays(np.zeros(0), np.zeros(0), 0.0)


def _as_strays(plain: Points, ends: Normals, count: int, proposal: Mixture) -> _Strays | None:
    """Describe those that were followed, of so many, unless many led to no way."""
    is_lost = np.isnan(ends[:, 0])
    if is_lost.sum() >= max(_FEW, len(ends) / 4):
        return None
    plain = plain.take(~is_lost)
    ends = ends[~is_lost]
    distances = np.linalg.norm(ends, axis=1)
    gaps = distances - np.sum(plain.z * ends, 1) / distances
    weights = np.exp(proposal.log_weights(plain._replace(z=ends)))
    return _Strays(gaps, weights, count / len(is_lost) / (_SCOUTS + 1))


def heaviest_usual(distance: float) -> float:
    """Return the largest weight beyond a flat boundary that is covered, over the chance."""
    return 2.5 * (distance + 1)


class Ways:
    """The ways that have been found so far, nearest first.

    Attributes:
        shares: Each way's share of the chance, at a first estimate.
        holds_origin: Whether the event is rare though `z = 0` lies in it, as for a small norm.
    """

    def __init__(self, event: Event, random: np.random.Generator, rtol: float):
        self._event = event
        self._random = random
        self._rtol = rtol
        self._most = min(_MOST_WAYS, _MOST_NUMBERS // max(event.dimension, 1))
        self._count = 0
        self._log_chance = -np.inf
        self._row_distances = np.zeros(event.rows)
        self._row_law = np.full(event.rows, 1 / event.rows)
        self.found: list[Way] = []
        self.shares = np.zeros(0)
        self.sampled = _PLAIN_PATHS

        plain = self._scatter(_PLAIN_PATHS, 1.0)
        plain.z[-1] = 0
        margins = event.margins(plain)
        self.is_common = int(np.sum(margins.max(1) > 0)) >= _COMMON
        self.holds_origin = bool(margins[-1].max() > 0)
        # A common event is sampled mostly by its own law, which misses nothing.
        self._strays = _NO_STRAYS if self.is_common or not event.dimension else None
        is_solved = np.isfinite(margins.sum(1))
        if event.dimension and is_solved.sum() > 1 and (self.is_common or not self.holds_origin):
            spreads = margins[is_solved].std(0)
            event.units = np.where(spreads > 0, spreads, spreads.max() or 1.0)
            self._explore(plain.take(is_solved), margins[is_solved] / event.units[None])

    def _explore(self, plain: Points, margins: np.ndarray) -> None:
        self._follow_entries(plain, margins)
        for width in _BLIND_WIDTHS:
            if not self.found:
                scouts = self._scatter(_SCOUTS, width)
                self.extend(scouts.take(np.argsort(-self._scouted(scouts))[: 3 * _STARTS]))
        if self.is_common:
            return
        if self._event.rows > 1:
            self._follow_rows(self.found[0].z if self.found else plain.z[0])
        if self.found:
            nearest = at(self.found[: _STARTS // 2])
            self.extend(nearest._replace(z=-nearest.z))
            self._scout()

    def _follow_entries(self, plain: Points, margins: np.ndarray) -> None:
        """Find the ways of the entries: the nearest few, then the near ones, then the rest."""
        distances = -margins.mean(0)  # in spreads, which a sample of 64 gives to within a quarter
        order = np.argsort(distances)
        is_far = distances[order] > 1.5 * max(distances.min(), 0) + 3
        # In random order, so that any batch is a fair sample, and one that brings no news tells.
        places = np.where(np.arange(len(order)) < _STARTS // 2, -1, is_far) + self._random.uniform(
            size=len(order)
        )
        entries = order[np.argsort(places)][: self._most]
        if len(entries) > _STARTS // 2 and self._event.rows == 1:
            flat, entries = flat_ways(self._event, plain, margins, entries)
            self._keep(distinct(flat, []))

        # The others are searched in batches that double, for as long as those bring news.
        count = _STARTS // 2
        while len(entries):
            batch = np.resize(entries, count) if count == _STARTS // 2 else entries[:count]
            starts = plain.take(np.arange(len(batch)) % len(plain.z))
            both = Points.joined([starts, starts._replace(z=-starts.z)])
            if self.extend(both, np.tile(batch, 2)) < _LITTLE_NEWS and count > _STARTS // 2:
                break
            entries = entries[count:]
            count *= 2

    def _follow_rows(self, z: np.ndarray) -> None:
        """Weigh each row of a `PerPath` by its own chance, and search from the likely ones."""
        self._row_distances = np.nan_to_num(row_distances(self._event, z), nan=40, posinf=40)
        self._row_law = scipy.special.softmax(scipy.special.log_ndtr(-self._row_distances))
        starts = self._scatter(_STARTS, 1.0)
        self.extend(starts._replace(rows=evenly(self._random, self._row_law, _STARTS)))

    def _scatter(self, count: int, width: float) -> Points:
        z = width * self._random.normal(size=(count, self._event.dimension))
        return Points(z, self._random.integers(self._event.rows, size=count), np.full(count, -1))

    def _scouted(self, scouts: Points) -> np.ndarray:
        self.sampled += len(scouts.z)
        return np.nan_to_num(self._event.margins(scouts, is_search=True).max(1), nan=-np.inf)

    def _scout(self) -> None:
        """Search from the events of broad samples, until those show that little is left."""
        for scouting in range(_MOST_SCOUTINGS):
            plain = self._scatter(_SCOUTS, 1.0)
            # Each stops short of the known planes, so that it is in the event only by another way.
            zs = positions(self.found)
            reach = (plain.z @ zs.T / np.sum(zs**2, 1)[None]).max(1) / _SHORT_OF_A_PLANE
            widths = 1 / np.maximum(reach, min(1, _SCOUTED_DISTANCE / self.distance))
            scouts = plain._replace(z=widths[:, None] * plain.z)
            strays = np.flatnonzero(self._scouted(scouts) > 0)
            if not strays.size:
                self._strays = _NO_STRAYS
                return
            few = scouts.take(strays[: _STARTS // 2])
            if not scouting and self._event.crossings(few, -few.z).has_jump:
                return  # since a gradient cannot see what lies behind it

            followed = strays[: 3 * _STARTS]
            before = self.proposal()
            new, ends = search(
                self._event, scouts.take(followed), np.full(len(followed), -1), self.found
            )
            news = self._keep(new)
            self._strays = _as_strays(plain.take(followed), ends, len(strays), before)
            if news < _LITTLE_NEWS and self.covers(np.exp(self._log_chance) / self._event.rows, 0):
                return

    @property
    def has_evidence(self) -> bool:
        """Whether the scouts could tell how much the ways leave out."""
        return self._strays is not None

    def covers(self, chance: float, samples: int) -> bool:
        """Return whether what so many samples may have missed is under `rtol` of that chance.

        If a share `q` of plain points lie within `r` of a set, its chance is at most that of a
        half-space for which that is so (Gaussian isoperimetry). So ways that are each negligible
        count for much, if there is one near every point.
        """
        if self._strays is None:
            return False
        seen = chance * max(3 * heaviest_usual(self.distance), samples / _SEEN)
        gaps = np.sort(self._strays.gaps[self._strays.weights > seen])
        shares = np.arange(1, len(gaps) + 1) * self._strays.share
        bounds = scipy.special.ndtr(scipy.special.ndtri(shares) - gaps)
        return bool(np.all(bounds[_FEW - 1 :] <= self._rtol * chance))

    def extend(self, starts: Points, entries: np.ndarray | None = None) -> float:
        """Search from those points, and return the share of the chance that is in new ways."""
        entries = np.full(len(starts.z), -1) if entries is None else entries
        return self._keep(search(self._event, starts, entries, self.found).ways)

    def _keep(self, new: list[Way]) -> float:
        first = self._count
        self._count += len(new)
        new = [x._replace(number=first + k) for k, x in enumerate(new)]
        # Mirror images tie, and rounding must not order them, or a key's draws would depend on it.
        ways = sorted(self.found + new, key=lambda x: round(x.distance, 6))[: self._most]
        if not ways or not new and self._event.rows == 1:
            return 0.0
        self._weigh([x._replace(alike_rows=self._rows_like(x)) for x in ways])
        return sum(self.shares[k] for k, x in enumerate(self.found) if x.number >= first)

    def _rows_like(self, way: Way) -> int:
        return int(np.sum(np.abs(self._row_distances - self._row_distances[way.row]) < _ALIKE_ROWS))

    def _weigh(self, ways: list[Way]) -> None:
        logs = log_chances(ways)
        self._log_chance = float(np.logaddexp.reduce(logs))
        shares = np.exp(logs - self._log_chance)
        matters = shares > _NEGLIGIBLE * min(1, 100 / len(ways))
        self.found = [x for x, keeps in zip(ways, matters, strict=True) if keeps]
        self.shares = shares[matters]

    @property
    def distance(self) -> float:
        """How rare the event is: the distance of the nearest way, or 0 if it is common."""
        return self.found[0].distance if self.found and not self.is_common else 0.0

    def beyond(self, z: Normals) -> tuple[np.ndarray, np.ndarray]:
        """Return for each point the way whose plane it is furthest beyond, and how far."""
        if not self.found:
            return np.full(len(z), -1), np.full(len(z), -np.inf)
        distances = np.array([[x.distance for x in self.found]])
        depths = z @ positions(self.found).T / np.maximum(distances, 1e-12) - distances
        return np.array([x.number for x in self.found])[depths.argmax(1)], depths.max(1)

    def proposal(self) -> Mixture:
        """Return the law to sample from, for which the main ways' curvature is measured."""
        main = np.flatnonzero(self.shares > _WORTH_CURVING)
        if main := [k for k in main if self.found[k].variances is None]:
            curved = with_curvature(self._event, [self.found[k] for k in main], self._random)
            for k, way in zip(main, curved, strict=True):
                self.found[k] = way
            self._weigh(self.found)
        return Mixture(
            self.found, self.shares, self._row_law, self._event.dimension, self.is_common
        )
