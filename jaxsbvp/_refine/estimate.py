"""What the two ways of estimating the error are given, and what they give back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._linear.scaling import ROUNDINGS, without_offset
from .._prepared.prepared import Prepared
from .._prepared.solution import Flat
from .._runtime.control import namespace
from .grid import Counts, Grid


class Round(NamedTuple):
    """A solve on one grid."""

    prepared: Prepared  # its guess is the last round's solution, carried over to this grid
    grid: Grid
    own: list[Array]
    flat: Flat
    solved: Bool[Array, " paths"]


class ErrorEstimate(NamedTuple):
    errors: Float[Array, " paths"]  # relative; infinite where there is no estimate yet
    accepted: Bool[Array, ""]
    counts: Counts
    hopeless: Bool[Array, ""]  # whether splitting has stopped helping
    defects: Float[Array, "steps d"]  # of each step, relative, to say where the trouble is
    memory: PyTree  # what the estimator wants back in the next round


def sizes_of(zs: Array, rounding: Array, least: Array, tol: Array) -> Float[Array, "paths 1 d"]:
    """Return what each component's error is measured against: its size, without a large offset.

    One that is zero but for the `rounding` of the others has no digits to get right.
    """
    xp = namespace(zs)
    eps = np.finfo(zs.dtype).eps
    peak = xp.abs(zs).max(1, keepdims=True)
    size = without_offset(peak, xp.ptp(zs, axis=1, keepdims=True), tol)
    return xp.where(peak > xp.maximum(ROUNDINGS * eps * rounding, least), size, np.inf)


def can_split(grid: Grid, parts: Counts | int) -> Bool[Array, " capacity"]:
    """Return whether the parts of each step would be well above the rounding of their times."""
    xp = namespace(grid.ts)
    info = np.finfo(grid.ts.dtype)
    reach = xp.maximum(xp.maximum(-grid.ts[:-1], grid.ts[1:]), info.tiny**0.2)
    return xp.diff(grid.ts) > 8 * parts * info.eps * reach
