"""The exact Jacobian of the shooting equations, as products with it: one pass over the grid each.

`respond` evaluates the linearised equations, condensed as `gmres` describes. `X` holds the
unknowns at the breaks, in the components' units. All else follows from that map and its transpose.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.code import kernel, long_running
from .._jax.tracing import EitherArray, any_lane, is_staging
from .._linear import blocks
from .._linear.blocks import Flags, Vector, Vectors, at
from .._linear.mesh import Slots
from .._runtime.arrays import pattern
from .._runtime.control import bound, when
from .._shooting.system import Paths, System
from .gmres import Condensed, Directions, Goal, Search, gmres
from .passes import Resets, Step, backward, forward
from .sweep import Tables, tangent_step

_PROBES = 8  # of the conditions. They give the size of a row within a factor of 2, as a rule.
_ALIKE = 4.0  # the factor within which those sizes are therefore taken to be equal
_FEW_UNKNOWNS = 8  # each of which costs GMRES about one product, with no preconditioning


class RowSizes(NamedTuple):
    """The size of each condition, for a change of one unit in the states."""

    weight: Vector
    at_start: Vector  # the part of that which is due to the first state
    late: Int[Array, " lanes"]  # how many do not read it, beyond those that fix a few unknowns


class Jacobian(NamedTuple):
    """What the products are taken about."""

    system: System
    paths: Paths
    ys: Vectors
    tables: Tables
    slots: Slots
    breaks: Bool[Array, "slots lanes"]
    unit: Vector
    rows: RowSizes


class Forcing(NamedTuple):
    """The constant terms of the linearised equations."""

    b: Vector  # of the conditions
    jumps: Vectors  # at the slots
    by_step: Vectors | None = None  # with this, the solution is given at every grid point


class Response(NamedTuple):
    misses: Condensed  # of the conditions, and then at each later break
    x: Vectors


def _conditions(system: System, paths: Paths, ys: Vectors, x: Vectors) -> Vector:
    """Return the change of the conditions, for a change `x` of the states that they read."""
    misfit = partial(system.misfit, own=paths.own, exact=False)
    return jax.jvp(misfit, (ys[system.condition_points],), (x,))[1]


def _at_start(system: System, x: Vector) -> Vectors:
    return jnp.where((system.condition_points == 0)[:, None, None], x[None], 0)


@kernel
def weigh_rows(system: System, paths: Paths, ys: Vectors, unit: Vector) -> RowSizes:
    """Return the sizes of the conditions, from their response to a few patterns of signs."""
    times = len(system.condition_points)
    signs = jnp.sign(pattern(_PROBES, times, len(unit), 1)).astype(unit.dtype)
    is_first = (system.condition_points == 0)[None, :, None, None]
    probes = jnp.stack([jnp.where(is_first, signs[:, :1], 0), jnp.where(is_first, 0, signs)])
    change = jax.vmap(jax.vmap(partial(_conditions, system, paths, ys)))
    sizes = jnp.abs(change(probes * unit[None, None, None]))
    at_start, later = jax.vmap(_typical)(sizes)
    weight = jnp.hypot(at_start, later)
    unknowns = len(system.equation.unknown_places)
    late = jnp.sum(at_start == 0, 0, dtype=np.int32) - unknowns * (unknowns <= _FEW_UNKNOWNS)
    return RowSizes(jnp.where(weight > 0, weight, 1), at_start, jnp.maximum(late, 0))


def _typical(sizes: Array) -> Vector:
    """Return each row's size. That of a row which reads one number is exact."""
    largest = sizes.max(0)
    size = largest * jnp.sqrt(jnp.mean((sizes / jnp.where(largest > 0, largest, 1)[None]) ** 2, 0))
    is_rough = sizes.min(0) < largest
    logs = jnp.log(jnp.where(is_rough, size, 1))
    usual = logs.sum(0, keepdims=True) / jnp.maximum(is_rough.sum(0, keepdims=True), 1)
    return jnp.where(is_rough & (jnp.abs(logs - usual) < np.log(_ALIKE)), jnp.exp(usual), size)


def _resets(J: Jacobian, X: Condensed, jumps: Vectors) -> Resets:
    piece = jnp.cumsum(J.breaks, 0, dtype=np.int32) - 1
    starts = X * J.unit[None]
    starts = starts if len(X) == 1 else jnp.take_along_axis(starts, piece[:, None], 0, mode="clip")
    return Resets(J.slots, J.breaks, jnp.where(J.breaks[:, None], starts, jumps))


def _misses(J: Jacobian, X: Condensed, forcing: Forcing, arrivals: Vectors) -> Response:
    x = _resets(J, X, forcing.jumps).leaving(arrivals)
    change = _conditions(J.system, J.paths, J.ys, x[J.slots.condition_points])
    first = ((change + forcing.b) / J.rows.weight)[None]
    if len(X) == 1:
        return Response(first, x)
    later = np.arange(1, len(X), dtype=np.int32)[:, None]
    counts = jnp.cumsum(J.breaks, 0, dtype=np.int32)
    places = jnp.sum(counts[None] <= later[:, None], 1)
    ends = jnp.take_along_axis(arrivals + forcing.jumps, places[:, None], 0, mode="clip")
    is_used = (later < counts[-1:])[:, None]
    return Response(jnp.concatenate([first, X[1:] - jnp.where(is_used, ends / J.unit[None], 0)]), x)


def pushing(
    system: System, paths: Paths, ys: Vectors, tables: Tables, by_step: Vectors | None
) -> Step:
    """Return the step of a tangent along `ys`, perhaps with a forcing."""
    push = tangent_step(system, paths, ys, tables)
    if by_step is None:
        return push
    return lambda n, x: jax.tree.map(jnp.add, push(n, x), blocks.split(at(by_step, n)))


def pulling(system: System, paths: Paths, ys: Vectors, tables: Tables) -> Step:
    """Return the transposed step of a tangent along `ys`."""
    push = tangent_step(system, paths, ys, tables)
    return lambda n, x_bar: jax.vjp(partial(push, n), x_bar)[1](x_bar)[0]  # any point serves


@long_running
def respond(J: Jacobian, X: Condensed, forcing: Forcing) -> Response:
    """Return what the linearised equations miss by, and the tangent that starts from `X`."""
    resets = _resets(J, X, forcing.jumps)
    step = pushing(J.system, J.paths, J.ys, J.tables, forcing.by_step)
    passed = forward(J.system, step, resets.added[0], resets, keep=forcing.by_step is not None)
    assert passed.by_slot is not None
    response = _misses(J, X, forcing, passed.by_slot)
    return response if passed.by_point is None else response._replace(x=passed.by_point)


def respond_transposed(
    J: Jacobian, misses_bar: Condensed, x_bar: Vectors | None
) -> tuple[Condensed, Forcing]:
    """Apply the transpose of `respond`. `x_bar` is given at every grid point, or is zero."""
    blank = no_forcing(J)
    X = jnp.zeros_like(misses_bar)
    _, transposed = jax.vjp(lambda *inputs: _misses(J, *inputs).misses, X, blank, blank.jumps)
    X_bar, forcing_bar, arrivals_bar = transposed(misses_bar)
    step = pulling(J.system, J.paths, J.ys, J.tables)
    passed = backward(J.system, step, J.unit, Resets(J.slots, J.breaks, arrivals_bar), x_bar)
    added_bar = blocks.put(passed.by_slot, 0, passed.vector)
    (further,) = jax.vjp(lambda X: _resets(J, X, blank.jumps).added, X)[1](added_bar)
    return X_bar + further, forcing_bar._replace(by_step=passed.by_point)


def no_forcing(J: Jacobian) -> Forcing:
    """Return zeros, which cost no memory."""
    zero: EitherArray = np.zeros(J.unit.shape, J.unit.dtype)
    return Forcing(zero, np.broadcast_to(zero, (J.breaks.shape[0], *zero.shape)))  # pyright: ignore


@kernel
def _matched(J: Jacobian, misses: Condensed) -> Condensed:
    """Turn what the conditions miss by into a change of the first state that would mend it.

    Where the flow forgets that state, the Jacobian is the conditions' own derivative in it. Its
    transpose, with the rows' sizes put right, inverts that whatever the order, the signs and the
    units of the conditions, and also if they shift or rotate the state.
    """
    system = J.system
    rows = J.rows
    reads = rows.at_start > 0
    at_start = jnp.where(reads, rows.at_start, 1)
    scaled = jnp.where(reads, misses[0] * (rows.weight / at_start) / at_start, 0)

    def change(x: Vector) -> Vector:
        return _conditions(system, J.paths, J.ys, _at_start(system, x * J.unit))

    (first,) = jax.vjp(change, jnp.zeros_like(J.unit))[1](scaled)
    places = system.equation.unknown_places
    if 0 < len(places) <= _FEW_UNKNOWNS:  # no row need read these, so each gets some of all
        mixing = pattern(len(places), len(first), 1).astype(first.dtype) / len(first) ** 0.5
        first = first.at[places].add(jnp.sum(mixing * misses[:1], 1))
    return blocks.put(misses, 0, first)


@kernel
def _matched_transposed(J: Jacobian, X_bar: Condensed) -> Condensed:
    return jax.vjp(partial(_matched, J), X_bar)[1](X_bar)[0]


@kernel
def _with_late_rows(J: Jacobian, misses: Condensed, matched: Condensed) -> Condensed:
    """Add what would mend the conditions that do not read the start: their gradient in it."""
    late = jnp.where(J.rows.at_start > 0, 0, misses[0])[None]
    gradient, _ = respond_transposed(_unbroken(J), late, None)
    return matched.at[:1].add(blocks.where(J.rows.late > 0, gradient, 0))


@kernel
def _with_late_rows_transposed(J: Jacobian, X_bar: Condensed, matched: Condensed) -> Condensed:
    change = respond(_unbroken(J), X_bar[:1], no_forcing(J)).misses
    late = jnp.where(J.rows.at_start[None] > 0, 0, change)
    return matched.at[:1].add(blocks.where(J.rows.late > 0, late, 0))


def _unbroken(J: Jacobian) -> Jacobian:
    return J._replace(breaks=J.breaks & (np.arange(len(J.breaks)) == 0)[:, None])


@long_running
def _transposed_product(J: Jacobian, misses_bar: Condensed) -> Condensed:
    return respond_transposed(J, misses_bar, None)[0]


def search(
    J: Jacobian,
    rhs: Condensed,
    goal: Goal,
    active: Flags,
    transposed: bool = False,
    earlier: Directions | None = None,
) -> tuple[Search, Directions]:
    """Solve the condensed system, or its transpose, for the `X` that cancels `rhs`."""
    may_be_late = bound(J.rows.late, 1) > 0
    blank = no_forcing(J) if is_staging() else jax.device_put(no_forcing(J))

    def product(X: Condensed) -> Condensed:
        if transposed:
            return _transposed_product(J, X)
        return respond(J, X, blank).misses

    def precondition(residual: Condensed) -> Condensed:
        matched = (_matched_transposed if transposed else _matched)(J, residual)
        if not may_be_late:
            return matched
        with_late_rows = _with_late_rows_transposed if transposed else _with_late_rows
        further = partial(with_late_rows, J, residual, matched)
        return when(any_lane(J.rows.late), further, lambda: matched)

    return gmres(product, precondition, rhs, goal, active, earlier)
