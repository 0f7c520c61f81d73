"""Ways that need no search: those of linear entries, and the first guesses for a `PerPath`."""

import numpy as np
from jaxtyping import Float

from .event import Event, Gradients, Points
from .search import Way

_FLAT = 0.02  # the most that an entry may depart from its planes, as a share of its spread


def _distances(points: Points, slopes: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each tangent plane is from the origin, and its normal."""
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(slopes.gradient, axis=1)
        normals = slopes.gradient / steepness[:, None]
        return np.sum(normals * points.z, 1) - slopes.margin / steepness, normals


def flat_ways(
    event: Event, sample: Points, margins: np.ndarray, entries: np.ndarray
) -> tuple[list[Way], np.ndarray]:
    """Return the ways of the entries that are flat all over the sample, and the other entries.

    The event of a linear entry is a half-space, and that of its modulus is two. The tangent planes
    at a point and at its mirror image give both.
    """
    ways = []
    highest = np.full((len(sample.z), len(entries)), -np.inf)
    is_flat = np.zeros(len(entries), bool)
    first = sample.take(slice(1))
    for point in (first, first._replace(z=-first.z)):
        slopes = event.slopes_at(point, entries)
        highest = np.fmax(highest, slopes.margin[None] + (sample.z - point.z) @ slopes.gradient.T)
        distances, normals = _distances(point, slopes)
        ways += [
            Way(d * n, 0, e) for d, n, e in zip(distances, normals, entries, strict=True) if d > 0
        ]
        is_flat = np.all(np.abs(highest - margins[:, entries]) < _FLAT, 0)
        if is_flat.all():
            break
    flat = set(entries[is_flat])
    return [x for x in ways if x.entry in flat], entries[~is_flat]


def row_distances(event: Event, z: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Return about how far the event is for each row, by its tangent plane at `z`."""
    found = []
    for rows in np.array_split(np.arange(event.rows), -(-event.rows // event.size)):
        points = Points(np.tile(z, (len(rows), 1)), rows, np.full(len(rows), -1))
        found.append(_distances(points, event.slopes(points, np.full(len(rows), -1)))[0])
    return np.concatenate(found)
