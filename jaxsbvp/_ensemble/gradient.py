"""The gradient of a mean, from the same paths on the same levels, unless the observable jumps."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.tracing import EitherArray
from .job import Job, observed_numbers
from .level import GridPair, Level, Seeds, draw_pair

_REPLAYED = 2  # one path in so many, since its gradient costs several times its solve
# A jump is looked for on lines through the paths' space. Each is cut into pieces, and the piece
# that is least like its neighbours is cut again. A smooth change shrinks with it, and a jump stays.
_LINES = 32  # at the least
_POINTS = 16  # on a line
_ZOOMS = 4
_REACH = 2.0  # of a line, in units of a path's own distance from the mean path
_LEAST_JUMP = 1e-4  # of the range, which is more than Newton's method leaves

Jobs = list[tuple[Job, Job | None]]  # the fine and the coarse one of each level


def gradient_terms(
    levels: list[Level], cotangents: Float[Array, "levels entries"], is_used: np.ndarray
) -> Iterator[Callable[[Jobs], Array]]:
    """Yield functions whose gradients add up to that of the levels' weighted means."""
    first = levels[0]
    probes = itertools.islice(first.chunks(), -(-_LINES * _POINTS // first.chunk))
    if any(_has_jump(first, x, is_used) for x in probes):
        raise ValueError(
            "The observable jumps from one path to the next, as a digital payoff or an exit time "
            "does, so the mean of its slopes is not the slope of its mean. For a chance, take the "
            "gradient of `probability`. Otherwise smooth the jump, in `observe` or in the drift: "
            "write jax.nn.sigmoid(x / width) for x > 0."
        )
    for k, level in enumerate(levels):
        count = max(1, level.paths // (level.chunk * _REPLAYED))
        solved = count * level.chunk - np.sum(np.less(level.left_out, count * level.chunk))
        for draws in itertools.islice(level.chunks(), count):
            # A path that failed gives its place to one that did not, so that no NaN flows back.
            is_ok = ~np.isin(draws.numbers, level.left_out)
            places = np.where(is_ok, np.arange(level.chunk), is_ok.argmax())
            inputs = tuple(x[places] for x in draws.for_a_solve(level.pair))
            if is_ok.any():
                weights = (is_ok / solved).astype(inputs[2].dtype)[:, None] * cotangents[k][None]
                yield functools.partial(_weighted_sum, k, level.pair, inputs, weights)


def _weighted_sum(k: int, pair: GridPair, inputs: tuple, weights: Array, jobs: Jobs) -> Array:
    fine, coarse = jobs[k]
    pair = pair._replace(fine=fine._replace(key=pair.fine.key), coarse=coarse)
    return jnp.sum(weights * _differences(pair, *inputs)).real


def _differences(pair: GridPair, *inputs: EitherArray) -> Array:
    values = [
        observed_numbers(job, paths.own, job.prepared.solve(paths))
        for job, paths in zip(pair[:2], draw_pair(pair, *inputs), strict=True)
        if job is not None and paths is not None
    ]
    return functools.reduce(jnp.subtract, values)


@np.errstate(invalid="ignore")
def _has_jump(level: Level, seeds: Seeds, is_used: np.ndarray) -> bool:
    numbers, rows, normals = seeds.for_a_solve(level.pair)
    lines = np.arange(level.chunk // _POINTS)
    own = np.repeat(lines * _POINTS, _POINTS)
    places = np.tile(np.linspace(-_REACH, _REACH, _POINTS), (len(lines), 1))
    ranges = np.where(level.range > 0, level.range, 1)[is_used]
    eps = np.finfo(normals.dtype).eps
    least = max(_LEAST_JUMP, 10 * eps**0.5)  # above what rounding leaves
    oddest = []
    for _ in range(_ZOOMS):
        moved = (places.reshape(-1, 1) * normals[own]).astype(normals.dtype)
        values = np.asarray(_differences(level.pair, numbers[own], rows[own], moved))[:, is_used]
        changes = np.diff(values.reshape(len(lines), _POINTS, -1), axis=1)
        # Second differences of the changes, which a parabola lacks, in units of each entry's range.
        odd = np.abs(np.diff(np.pad(changes, ((0, 0), (1, 1), (0, 0)), "edge"), 2, axis=1))
        rounding = 64 * eps * np.nanmax(np.abs(values), 0)
        odd = np.nan_to_num((odd - rounding[None, None]) / ranges[None, None]).max(2, initial=0)
        oddest.append(odd.max(1))
        if not np.any(oddest[-1] > least):
            return False
        piece = odd.argmax(1)
        places = np.linspace(places[lines, piece], places[lines, piece + 1], _POINTS, axis=1)
    return bool(np.any((oddest[-1] > oddest[-2] / 2) & (oddest[-1] > least)))
