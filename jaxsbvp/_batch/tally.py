"""Running statistics, summed up chunk by chunk."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact


class Moments(NamedTuple):
    """Of one leaf of the observable. Deviations, unlike raw squares, survive a large mean."""

    mean: Any
    squares: Any  # the sum of squared deviations from the mean


def moments_of(values: Inexact[Array, "paths ..."], solved: Bool[Array, " paths"]) -> Moments:
    """The moments of the solved paths of a chunk, on the device."""
    mask = solved.reshape(-1, *[1] * (values.ndim - 1))
    # Summing offsets from one of the values keeps float32 accurate, and a constant exact.
    pivot = jnp.where(solved.any(), values[jnp.argmax(solved)], 0)
    count = jnp.maximum(solved.sum(), 1).astype(values.dtype)
    mean = pivot + jnp.where(mask, values - pivot[None], 0).sum(0) / count
    return Moments(mean, jnp.where(mask, jnp.abs(values - mean[None]) ** 2, 0).sum(0))


@dataclasses.dataclass(frozen=True)
class Tally:
    """Everything known about paths `0` to `done - 1`, on the host, in double precision."""

    done: int = 0
    count: int = 0
    moments: tuple[Moments, ...] = ()
    failures: tuple[np.ndarray, ...] = ()  # in pieces, with rows (path number, code)
    values: tuple[list[np.ndarray], ...] = ()  # in pieces, by leaf, if they are kept

    def add(self, codes: np.ndarray, moments: list[Moments], values: list[np.ndarray]) -> "Tally":
        """Take in the next paths, by the pairwise update of Chan, Golub and LeVeque (1983)."""
        solved = codes == 0
        new, count = int(solved.sum()), self.count + int(solved.sum())
        share = new / max(count, 1)

        def merge(a: Moments, b: Moments) -> Moments:
            shift = b.mean - a.mean
            between = np.abs(shift) ** 2 * self.count * share
            return Moments(a.mean + share * shift, a.squares + b.squares + between)

        wide = [Moments(*(x.astype(np.result_type(x, float)) for x in m)) for m in moments]
        failed = np.flatnonzero(~solved)
        failures = (np.stack([self.done + failed, codes[failed]], axis=1),) if failed.size else ()
        return Tally(
            self.done + len(codes),
            count,
            tuple(map(merge, self.moments, wide) if self.moments else wide),
            self.failures + failures,
            self.values + (([x[: len(codes)][solved] for x in values],) if values else ()),
        )

    def all_failures(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2), np.int64), *self.failures])

    def all_values(self) -> list[np.ndarray]:
        return [np.concatenate(pieces) for pieces in zip(*self.values, strict=True)]
