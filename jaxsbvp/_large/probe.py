"""The sizes of a large state, and its growth, from one probe of the tangent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.code import kernel
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vectors
from .._linear.mesh import Slots
from .._runtime.arrays import pattern
from .._shooting.defects import Range
from .._shooting.fields import Fields, fields_of
from .._shooting.system import FieldLabels, Paths, System
from .gmres import MOST_BREAKS, Condensed
from .products import Jacobian, RowSizes, no_forcing, respond
from .sweep import Tables

units_of = kernel(Fields.units)


class Surveyed(NamedTuple):
    fields: Fields
    growth: Float[Array, "slots lanes"]  # the logarithm of all that a disturbance has gained so far
    breaks: Bool[Array, "slots lanes"]
    pieces: Int[Array, " lanes"]  # how many breaks there are, with the start
    is_unstable: Flags  # whether more would be needed than there may be


def survey_by_probe(
    system: System,
    paths: Paths,
    ys: Vectors,
    tables: Tables,
    slots: Slots,
    span: Range,
) -> Surveyed:
    """Carry a disturbance along `ys`, and see what it does."""
    fields, probe, first_only, rows = _probe(system.equation.fields(), slots, span)
    J = Jacobian(system, paths, ys, tables, slots, first_only, fields.natural, rows)
    x = respond(J, probe, no_forcing(J)).x
    return _read_probe(fields, slots, span, x)


@kernel
def _probe(
    known: FieldLabels, slots: Slots, span: Range
) -> tuple[Fields, Condensed, Array, RowSizes]:
    peak = span.peak
    d, lanes = peak.shape
    fields = fields_of(known, peak)
    is_state = fields.is_state
    size = fields.largest(peak)
    # A field that is zero gets its size from the others, if they have one.
    has_state = jnp.where(is_state, size, 0).max(0, keepdims=True) > 0
    is_silent = is_state & has_state & (size == 0)
    probe = jnp.where(is_silent, 0, irregular(1, d).astype(size.dtype))
    first_only = jnp.broadcast_to(
        np.arange(len(slots.points))[:, None] == 0, (len(slots.points), lanes)
    )
    rows = RowSizes(jnp.ones_like(size), jnp.ones_like(size), jnp.zeros(lanes, np.int32))
    return fields._replace(natural=jnp.where(size > 0, size, 1)), probe, first_only, rows


def irregular(breaks: int, d: int) -> Condensed:
    """Return a vector with some of every mode, and above all of a constant, which is often slow."""
    return 1 / 2 + pattern(breaks, d, 1)


def most_growth(dtype: np.dtype) -> float:
    """Return the logarithm of the growth between breaks, which costs a third of the digits."""
    return -float(np.log(np.finfo(dtype).eps)) / 3


@kernel
def _read_probe(fields: Fields, slots: Slots, span: Range, x: Vectors) -> Surveyed:
    is_used = (np.arange(len(x)) <= slots.last)[:, None]
    x = jnp.where(is_used[:, None], jnp.abs(x), 0)
    is_finite = jnp.isfinite(x).all((0, 1))
    size = fields.largest(span.peak)
    felt = jnp.maximum(size, fields.largest(blocks.where(is_finite, x.max(0), 0)))
    others = jnp.where(fields.is_state, felt, 0).max(0, keepdims=True)
    fields = fields._replace(natural=jnp.where(felt > 0, felt, jnp.where(others > 0, others, 1)))
    fields = fields._replace(natural=fields.with_state_at(size))

    logs = jnp.log(jnp.where(fields.is_state[None], x / fields.natural[None], 0).max(1))
    rises = jnp.diff(logs, axis=0, prepend=logs[:1])
    growth = jnp.cumsum(jnp.where(is_used & jnp.isfinite(rises), jnp.maximum(rises, 0), 0), 0)
    limit = most_growth(x.dtype)
    is_unstable = ~is_finite | (growth[-1] >= MOST_BREAKS * limit)
    breaks = cuts(slots, blocks.where(~is_unstable, growth, 0), limit)
    return Surveyed(fields, growth, breaks, breaks.sum(0, dtype=np.int32), is_unstable)


def cuts(slots: Slots, growth: Array, limit: Lanes | float) -> Bool[Array, "slots lanes"]:
    """Return the start, and the slots before the end where the growth has added up to `limit`."""
    multiples = jnp.floor(growth / limit)
    is_new = jnp.diff(multiples, axis=0, prepend=multiples[:1] - 1) > 0
    return is_new & (np.arange(len(growth)) < slots.last)[:, None]
