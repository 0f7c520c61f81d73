"""Quantiles of many quantities at once, in bounded memory.

This is the sketch of Karnin, Lang and Liberty (FOCS 2016). Level h holds values that each stand
for `2**h` paths, and a level that is full is sorted and passes every other value up. All the
quantities share one schedule, so the work is a few vectorised sorts. Libraries update a value at
a time, which would cost more than solving the path.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

# The rank error then has a standard deviation below 1.5 / _TOP, or 0.04%.
_TOP, _RATIO, _LEAST = 4096, 0.75, 128

Rows = Float[np.ndarray, "quantities values"]


@dataclasses.dataclass(frozen=True)
class Sketch:
    levels: tuple[tuple[Rows, ...], ...] = ()  # each in sorted pieces
    halvings: int = 0

    def add(self, piece: Rows) -> "Sketch":
        """Take in values that are sorted along each row."""
        levels, halvings = [list(x) for x in self.levels] or [[]], self.halvings
        levels[0].append(piece)
        for h, level in enumerate(levels):  # which may grow meanwhile
            count = sum(x.shape[1] for x in level)
            if count <= max(_LEAST, _TOP * _RATIO ** (len(levels) - 1 - h)):
                continue
            rows, halvings = _merged(level), halvings + 1
            # Which half goes up, and from which end an odd value stays, must be as if by chance.
            half, end = np.random.default_rng(halvings).integers(2, size=2)
            odd = count % 2
            level[:] = [rows[:, -1:].copy() if end else rows[:, :1].copy()] * odd
            rows = rows[:, : count - odd] if end else rows[:, odd:]
            if h + 1 == len(levels):
                levels.append([])
            levels[h + 1].append(rows[:, half::2].copy())
        return Sketch(tuple(map(tuple, levels)), halvings)

    def flat(self) -> tuple[Rows, np.ndarray]:
        """All the values, and how many belong to each level."""
        merged = [_merged(list(level)) for level in self.levels if level]
        sizes = [sum(x.shape[1] for x in level) for level in self.levels]
        return np.concatenate(merged, axis=1), np.array(sizes)

    @classmethod
    def of(cls, values: Rows, sizes: np.ndarray, halvings: int) -> "Sketch":
        return cls(tuple((x,) for x in np.split(values, np.cumsum(sizes)[:-1], axis=1)), halvings)

    def quantiles(self, probabilities: np.ndarray) -> Float[np.ndarray, "probabilities quantities"]:
        """Until the first level overflows, exactly those of `np.quantile`."""
        values, sizes = self.flat()
        weights = np.repeat(2.0 ** np.arange(len(sizes)), sizes)
        out = np.full((len(probabilities), len(values)), np.nan)
        for i, row in enumerate(values if weights.size else ()):
            order = np.argsort(row)
            ranks = np.cumsum(weights[order]) - (weights[order] + 1) / 2
            place = np.interp(probabilities * (weights.sum() - 1), ranks, np.arange(len(row)))
            low, high = (
                row[order[np.floor(place).astype(int)]],
                row[order[np.ceil(place).astype(int)]],
            )
            with np.errstate(invalid="ignore"):
                between = low + place % 1 * (high - low)
            out[:, i] = np.where(np.isinf(low), low, np.where(np.isinf(high), high, between))
        return out


def _merged(pieces: list[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    rows = np.concatenate(pieces, axis=1)
    rows.sort(axis=1)
    return rows


def sorted_rows(values: list[np.ndarray]) -> Rows:
    """Leaves with a path axis first, as a row for each number in them."""
    rows = np.concatenate([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)).T for x in values])
    rows = np.ascontiguousarray(rows)
    rows.sort(axis=1)
    return rows
