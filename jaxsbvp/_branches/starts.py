"""Starts for the search of `solve_all`: random ones, and those bred from solutions."""

import numpy as np
from jaxtyping import Float

from .._linear.scaling import OFFSET, ROUNDINGS
from .._model.grid import on_times
from .._prepared.prepared import Prepared
from .comparison import Comparison
from .point import States

_RANDOM_SHARE = 0.25  # of the starts, once there are solutions to breed from
# The shares need only give each kind of start its turn, and are not tuned.
_LIKE_THE_GUESS = 0.7  # of the random starts: in size, and apart from that, in centre
_MIRRORED = 0.15  # of the parents, in time
_MOST_WAVES = 16  # in a random start
_DECADES = (-1.0, 1.5)  # of a random start's size, about that of the guess and the solutions


class Starts:
    def __init__(self, prepared: Prepared, rng: np.random.Generator):
        self._rng = rng
        self._comparison = Comparison(prepared)
        self._ts = np.asarray(prepared.system.ts)
        self._guess = np.asarray(prepared.guess[0])
        self._layout = prepared.model.layout
        self._bounds = prepared.model.bounds
        ts = np.asarray(prepared.system.ts, float)
        self._shares = (ts - ts[0]) / (ts[-1] - ts[0])
        self._seen: list[States] = []
        self._parents: list[States] = []
        self._rounding: np.ndarray | float = 0.0

    def is_new(self, zs: States) -> bool:
        rounding = self._comparison.rounding(self._ts, zs)
        return not any(self._comparison.are_same(zs, x, rounding) for x in self._seen)

    def nearest_first(self, zs: States, solved: np.ndarray) -> np.ndarray:
        """Return the numbers of the solved paths, in the order of their distance from the guess."""
        numbers = np.flatnonzero(solved)
        apart = (zs[numbers] - self._guess[None]) / self._sizes()[None, None]
        return numbers[np.argsort(np.sum(apart**2, (1, 2)))]

    def remember(self, zs: States, breed: bool) -> None:
        self._seen.append(zs)
        self._parents += [zs] * breed
        if breed and len(self._parents) == 1:  # the first solution shows what is only rounding
            self._rounding = ROUNDINGS * self._comparison.rounding(self._ts, zs)

    def draw(self, count: int) -> Float[np.ndarray, "count points d"]:
        sizes = self._sizes()
        starts = np.array([self._one(sizes) for _ in range(count)])
        first = self._layout.state.size
        unknowns = slice(first, first + self._layout.unknowns.size)
        starts[:, :, unknowns] = starts[:, :1, unknowns]
        if self._bounds is not None:
            starts = np.clip(starts, *np.asarray(self._bounds))
        return starts.astype(self._guess.dtype)

    def _sizes(self) -> Float[np.ndarray, " d"]:
        """Return how far to disturb each component: by its typical size, without its offset."""
        known = np.array([self._guess, *self._parents])
        variation = np.ptp(known, axis=1).max(0)
        peaks = np.abs(known).max(1)
        peaks = np.where((variation > 0) & (peaks > OFFSET * variation), variation, peaks)
        sizes = np.maximum(np.median(peaks, axis=0), peaks.max(0) / 4)
        return np.where(sizes > self._rounding, sizes, 1)

    def _one(self, sizes: np.ndarray) -> States:
        rng = self._rng
        if not self._parents or rng.random() < _RANDOM_SHARE:
            sizes = sizes if rng.random() < _LIKE_THE_GUESS else np.ones_like(sizes)
            centre = self._guess if rng.random() < _LIKE_THE_GUESS else 0 * self._guess
            return centre + 10 ** rng.uniform(*_DECADES) * sizes * self._waves()
        parent = self._parent()
        kind = rng.integers(4)
        if kind == 0:  # the beginning of one, and the end of another
            cut = self._shares[:, None] < rng.random()
            return np.where(cut, parent, self._parent())
        if kind == 1:  # a piece of another, from elsewhere, in place of a piece of its own
            begin, end = np.sort(rng.random(2))
            shift = rng.uniform(-begin, 1 - end)
            piece = on_times(self._shares + shift, self._shares, self._parent())
            return np.where(((self._shares > begin) & (self._shares < end))[:, None], piece, parent)
        if kind == 2:  # with a piece repeated or left out, and squeezed to fit
            extra = rng.uniform(-0.3, 0.4)
            stretched = self._shares * (1 + extra)
            times = np.where(stretched < rng.uniform(0.2, 0.9), stretched, stretched - extra)
            return on_times(times, self._shares, parent)
        factor = rng.choice([1, 1, -1, rng.uniform(0, 3)])
        return factor * parent + 10 ** rng.uniform(-1, 0) * sizes * self._waves()

    def _parent(self) -> States:
        parent = self._parents[self._rng.integers(len(self._parents))]
        return parent[::-1] if self._rng.random() < _MIRRORED else parent

    def _waves(self) -> States:
        """Return a smooth random function for each component, of size about 1."""
        count = int(_MOST_WAVES ** self._rng.random())
        angles = np.pi * self._shares[:, None] * np.arange(count + 1)
        basis = np.c_[np.cos(angles[:, :-1]), np.sin(angles[:, 1:])]
        return basis @ self._rng.normal(size=(2 * count, self._guess.shape[1])) / np.sqrt(count)
