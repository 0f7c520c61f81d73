"""Whether the steps follow the real equation, judged by what their defects do to the answer.

To first order, the error `e` of a solution solves the linearised problem that its defects force:

    e[n + 1] = A[n] e[n] + defect[n],        sum_j B[j] e[points[j]] = 0.

That shows an unstable step and a wave that fades alike, and a resonance, whose defects are small
and whose response is not. Most solutions have defects so small that no response could matter,
and skip that solve.

Where the conditions fix the start alone, the flow may be chaotic, or the noise may tip a path into
another well. No grid then has the pathwise answer, and the errors that the flow magnifies are not
held against this one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import kernel
from .._jax.fusion import fused
from .._jax.loops import fold
from .._jax.tracing import EitherArray, any_lane
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors, at, put
from .._linear.scaling import relative
from .._runtime.arrays import pattern
from .._runtime.control import RARELY_RUN, when
from .defects import Check, Defects, Range
from .fields import by_field
from .system import FieldLabels
from .tangent import Solved
from .tolerance import Tolerance
from .verdict import Accuracy

_ROUNDINGS = 32  # of a component, twice what Newton's method may leave
# A component that should vanish, or stay constant, has no range of its own to be held to. It is
# given this share of what the ranges of the others feed into it, over so many time scales.
_FED = 0.03
_FED_BY_CHANCE = 0.5  # since noise that multiplies leaves some paths a small range by chance
_TIME_SCALES = 16
_PROBED = np.arange(1, 9) * (np.sqrt(5) - 1) / 2 % 1  # shares of the grid, which fit no period
# From the first half of the interval to the whole, an error that grows as a power of the time gains
# 8 or so. One that gains more than this grows exponentially.
_EXPONENTIAL = 30


class Errors(NamedTuple):
    """The estimated errors at each grid point."""

    whole: Vectors
    unmagnified: Vectors  # without those that the flow has magnified more than a few times
    one_sided: Flags  # whether the conditions fix the start alone
    lacks_whole: Array | bool = False  # whether there was no way to find `whole`


def judge(
    check: Check | None,
    tolerance: Tolerance,
    solved: Solved,
    span: Range,
    size: Vector,
    defects: Defects | None,
    amplification: Lanes,
    carry: Callable[[Vectors, Vector, Flags], Errors],
) -> Accuracy | None:
    """Estimate the errors of a chunk, in which defects may add up to so many times their sum.

    That number is zero for a lane that is not to be judged. `size` is what Newton's method counted
    with, less any offset. `carry(defects, ranges, suspects)` solves for the errors.
    """
    if check is None or defects is None:
        return None
    most = tolerance.most_error
    labels = solved.system.equation.fields()
    ranges, suspects, passed = _screen(
        labels, span, defects.total, defects.bend, amplification, most
    )

    def estimated() -> Accuracy:
        errors = carry(defects.by_step, ranges, suspects)
        return _assess(check, solved, span, size, ranges, defects, errors, suspects, most)

    with jax.named_scope(RARELY_RUN):
        return when(any_lane(suspects), estimated, lambda: passed, usually=False)


def is_zero(span: Range, size: Vector) -> Flags:
    """Return whether all is far below the least sizes that Newton's method counted with."""
    return relative(span.peak, size) < 0.01


@kernel
@fused
def _screen(
    labels: FieldLabels,
    span: Range,
    total: Vector,
    bend: Vector | None,
    amplification: Lanes,
    most: Array,
) -> tuple[Vector, Flags, Accuracy]:
    """Return the ranges, the lanes whose defects could matter, and the accuracy of the others."""
    ranges = by_field(labels, span.high - span.low)
    is_harmless = relative(total, ranges) * amplification <= most
    if bend is not None:
        is_harmless &= relative(bend, ranges) <= most
    passed = Accuracy(jnp.zeros_like(ranges), jnp.zeros(ranges.shape, np.int32))
    return ranges, (amplification > 0) & ~is_harmless, passed


@kernel
def _assess(
    check: Check,
    solved: Solved,
    span: Range,
    size: Vector,
    ranges: Vector,
    defects: Defects,
    errors: Errors,
    suspects: Flags,
    most: Array,
) -> Accuracy:
    """Measure the errors against each component's range."""
    equation = solved.system.equation
    labels = equation.fields()
    moved = solved.ys - solved.ys[:1]
    is_sensitive = check.is_noisy | errors.lacks_whole | _is_chaotic(solved, errors.whole, ranges)
    error = blocks.where(errors.one_sided & is_sensitive, errors.unmagnified, errors.whole)
    # A large defect counts as it is. The step's Jacobian, which would carry it, is as far off.
    sizes = jnp.maximum(jnp.abs(error), jnp.abs(defects.by_step))
    largest = sizes.max(0)
    if defects.kick is not None:
        largest = jnp.maximum(largest - check.noise_memory * by_field(labels, defects.kick), 0)
    largest /= 1 - 0.5**check.order  # Richardson's rule, since halving leaves some of the error

    peak = by_field(labels, span.peak)
    rounding = _ROUNDINGS * float(jnp.finfo(peak.dtype).eps) * peak
    share = most * (_FED_BY_CHANCE if check.is_multiplicative else _FED) / _TIME_SCALES
    is_constant = jnp.ptp(error, axis=0) + ranges <= jnp.maximum(rounding, largest / 100)
    fed, of_constants = _fed(solved, rounding + share * ranges, jnp.where(is_constant, largest, 0))
    floor = rounding + by_field(labels, fed)

    # One that should be flat is held to its size. But a constant may be near zero by chance, and
    # its error then counts only if it would move the others.
    is_flat = by_field(labels, jnp.ptp(moved + error, axis=0)) <= floor
    scale = jnp.where(is_flat | is_constant, jnp.maximum(peak, ranges), ranges)
    scale = jnp.maximum(scale, floor / most)
    is_felt = relative(of_constants, scale) > most
    shares = jnp.where(is_constant & ~is_felt[None] | (largest == 0), 0, largest / scale)
    if defects.bend is not None:
        shares = jnp.fmax(shares, defects.bend / scale)
    is_judged = np.arange(len(peak)) < labels.size + len(equation.unknown_places)
    shares = jnp.nan_to_num(shares, nan=np.inf)
    is_leftover = peak <= _ROUNDINGS * float(jnp.finfo(peak.dtype).eps) * size  # of a zero
    shares = jnp.where(
        is_judged[:, None] & ~is_leftover & suspects[None] & (shares > most), shares, 0
    )
    points = jnp.zeros(shares.shape, np.int32)
    if len(suspects) == 1:  # only on a failure, since XLA does not vectorise this search
        is_coarse = any_lane(blocks.largest(shares) > 0)
        points = when(is_coarse, lambda: jax.lax.argmax(sizes, 0, np.int32), lambda: points)
    return Accuracy(shares, points)


def _is_chaotic(solved: Solved, errors: Vectors, ranges: Vector) -> Flags:
    """Return whether the errors grow exponentially, beyond what the solution itself does."""
    is_early = np.arange(len(errors)) <= solved.system.steps // 2

    def size(x: Vectors, counted: EitherArray) -> Lanes:
        largest = jnp.where(counted[:, None, None], jnp.abs(x), 0).max(0)
        return relative(jnp.where(ranges > 0, largest, 0), ranges)

    early = size(errors, is_early) / size(solved.ys - solved.ys[:1], is_early)
    whole = size(errors, jnp.ones_like(is_early))
    return ~jnp.isfinite(whole) | (whole > _EXPONENTIAL * early)


def _fed(solved: Solved, uncertainty: Vector, offset: Vector) -> tuple[Vector, Vector]:
    """Return how far two disturbances of the state would move each component while they last.

    Of the first, only what acts linearly counts. A drift that bends within the rounding of the
    state is beyond this precision, and no excuse for an error.
    """
    system, paths, ys = solved
    uncertainty *= 1 + pattern(len(offset), 1).astype(offset.dtype) / 2  # so that none cancel
    shifts = jnp.stack([jnp.zeros_like(offset), uncertainty, -uncertainty, offset])
    steps = system.steps.astype(ys.dtype)

    def effects(n: Array) -> tuple[Vector, Vector]:
        y = at(ys, n)

        def move(shift: Vector) -> Vector:
            start = y + shift
            return blocks.join(system.stepping(paths, n)(blocks.split(start))) - start

        def respond(shifts: Vectors, _: None) -> tuple[Vectors, Vectors]:
            moves = fold(len(shifts), lambda i, out: put(out, i, move(at(shifts, i))), shifts)
            return moves - moves[:1], moves - moves[:1]

        (_, up, down, shifted), (_, twice, *_) = jax.lax.scan(respond, shifts, length=2)[1]
        own_rounding = 4 * float(jnp.finfo(y.dtype).eps) * jnp.abs(y)
        linear = jnp.abs(up - down) / 2 - jnp.abs(up + down) - own_rounding
        rate = relative(twice, uncertainty + jnp.abs(up))
        lasting = jnp.fmin(steps, _TIME_SCALES / jnp.maximum(rate, rate * rate))[None]
        return lasting * jnp.fmax(linear, 0), steps * jnp.abs(shifted)

    linear, shifted = jax.lax.map(effects, (_PROBED.astype(ys.dtype) * steps).astype(np.int32))
    return linear.max(0), shifted.max(0)
