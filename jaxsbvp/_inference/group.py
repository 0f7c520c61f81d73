"""The one layout of records: the stretches of a group, stacked, and the way to map over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._jax.loops import map_rows
from .._model.args import Args, Normal, leaves_of
from .._prepared.prepared import Prepared
from .._runtime.arrays import as_array, concrete, floats_to_arrays, require_digits
from .._runtime.control import namespace, to_numpy
from .._runtime.devices import Placement, on_devices
from .._shooting.tolerance import default_rtol
from .model import make_model
from .observations import Observations
from .plan import Instruments, Plan, Steps, make_plans
from .stretch import LatentModel, Stretch
from .study import Study


def _own_parts(model: LatentModel) -> tuple[PyTree, ...]:
    """Return the parts of a model that may differ from record to record."""
    return model.prepared.model.args.arrays, model.prepared.sources, model.instrument


class Group(NamedTuple):
    """Stretches of one shape, from records that share a compiled program."""

    model: LatentModel  # of the first record
    own: PyTree  # the `_own_parts` of each record, with `None` where they agree
    owners: Int[Array, " stretches"]
    fields: dict[str, Any]  # those of each `Stretch` that hold data
    steps: Any  # `Steps`, which a fit puts in afterwards, since its grid changes

    def stretch(self, number: Any) -> Stretch:
        def take(tree: PyTree, row: Array) -> PyTree:
            return jax.tree.map(lambda x: jnp.asarray(x)[row], tree)

        own = eqx.combine(take(self.own, take(self.owners, number)), _own_parts(self.model))
        fields, (ts, hs, shown) = take((self.fields, self.steps), number)
        stretch = Stretch(eqx.tree_at(_own_parts, self.model, own), number, ts, hs, **fields)
        return stretch.only(shown[:, None]).without_the_given()

    def map(
        self, fn: Callable[..., PyTree], *each: PyTree, shared: tuple = (), mesh: Placement = None
    ) -> PyTree:
        """Stack `fn(stretch, *rows of each, *shared)` over the stretches."""

        def some(common: tuple[Group, tuple], rows: tuple) -> PyTree:
            group, shared = common
            return map_rows(lambda row: fn(group.stretch(row[0]), *row[1:], *shared), rows)

        numbers = jax.lax.iota(np.int32, len(self.owners))
        return on_devices(some, mesh, (self, shared), (numbers, *each))


def lay_out(study: Study, grids: list[np.ndarray]) -> list[Group]:
    """Return the records as groups, on those grids."""
    return [make_group(study, plan) for plan in make_plans(study, grids)]


def make_group(study: Study, plan: Plan, steps: Steps | None = None) -> Group:
    """Return a plan's group, by default on its grids. The study may hold traced parameters."""
    records = [study.records[k] for k in plan.members]
    node_times = np.concatenate([x.grid[x.nodes] for x in plan.schedules])
    times = np.unique(node_times)
    posed = study.posed(plan.members[0], times)
    prepared = Prepared.on_grid(posed, as_array(times), len(times) - 1, study.method)
    instruments = Instruments()
    each = zip(floats_to_arrays([study.args[k] for k in plan.members]), records, strict=True)
    layout = prepared.model.layout
    own = [(Args(x).arrays, leaves_of(x, Normal), instruments(layout, y)) for x, y in each]
    model = make_model(prepared, own[0][-1], study.initial_value)
    guess = jnp.asarray(prepared.guess)[0, np.searchsorted(times, node_times)]
    points = np.stack([x.condition_points for x in plan.schedules])[plan.owners]
    fields = _readings(records, plan, guess) | {
        "guess": guess,
        "condition_points": as_array(points),
    }
    steps = steps or plan.steps(guess.dtype)
    return Group(model, jax.tree.map(_stacked, *own), as_array(plan.owners), fields, steps)


def _stacked(*leaves: Array) -> Array | None:
    if all(x is leaves[0] for x in leaves):
        return None
    return namespace(leaves).stack(to_numpy(leaves))


def _readings(records: list[Observations], plan: Plan, guess: Array) -> dict[str, Any]:
    """Return the fields of the stretches that come from the records' values."""
    offsets = np.cumsum([0] + [len(x.values) for x in records])

    def among_all(tables: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.where(x < 0, -1, x + offsets[k]) for k, x in enumerate(tables)])

    places = among_all([x.rows for x in plan.schedules])
    before = among_all([x.before for x in plan.schedules])
    rows, sigma = (jnp.asarray(x, guess.dtype) for x in _end_to_end(records, guess.dtype))
    values = rows.reshape(len(rows), -1)
    seen = ~jnp.isnan(values[places]) & (places >= 0)[..., None]
    is_first = before < 0
    start = jnp.zeros_like(guess[:, 0]) if is_first.all() else values[before]
    common = {"start": jnp.where(is_first[:, None], 0, start), "is_first": jnp.asarray(is_first)}
    if records[0].log_density is None:
        sigma = jnp.abs(sigma).reshape(values.shape)[places]
        return common | {"values": values[places], "sigma": sigma, "seen": seen, "rows": None}
    # A node without a reading is given a real row, so that the density makes no NaN there.
    fullest = jnp.argmax(jnp.sum(~jnp.isnan(values), axis=1))
    rows = rows[jnp.where(seen.any(-1), places, fullest)]
    seen = jnp.broadcast_to(seen.any(-1, keepdims=True), guess.shape)
    zeros = jnp.zeros_like(guess)
    return common | {"values": zeros, "sigma": zeros + 1, "seen": seen, "rows": rows}


def _end_to_end(records: list[Observations], dtype: np.dtype) -> tuple[Any, Any]:
    """Return all the values and their errors, unless rounding would matter to them."""
    values = to_numpy([x.values for x in records])
    values = namespace(values).concatenate(values)
    sigmas = to_numpy([x.sigma for x in records])
    xp = namespace(sigmas)
    if all(x.ndim == 0 for x in sigmas):  # one operation, and not one for each record
        by_row = xp.repeat(xp.stack(sigmas), np.array([len(x.values) for x in records]))
        sigma = xp.broadcast_to(by_row.reshape(-1, *[1] * (values.ndim - 1)), values.shape)
    else:
        pairs = zip(sigmas, records, strict=True)
        sigma = xp.concatenate([xp.broadcast_to(x, record.values.shape) for x, record in pairs])
    known = concrete(sigma)
    if isinstance(values, np.ndarray) and known is not None and np.isfinite(values).any():
        # Exact readings, and those with a law of their own, are held against their range.
        span = np.nanmax(values) - np.nanmin(values) or np.inf
        allowed = np.where(known > 0, known / 10, default_rtol(dtype) * span)
        require_digits("The observed values", values, dtype, allowed)
    return values, sigma
