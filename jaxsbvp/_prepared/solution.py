"""Solutions in the solver's own terms, and in the user's."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._flatten.flow import Flow
from .._flatten.pose import like_own
from .._jax.tracing import EitherArray, is_traced, like, stop_gradient
from .._model.results import Trouble, to_result
from .._model.solution import Solution
from .._runtime.control import namespace, on_host, to_numpy
from .batch import Closest
from .stiff import as_solved

if TYPE_CHECKING:
    from .prepared import Prepared


class Flat(NamedTuple):
    """Solutions in the solver's own terms."""

    zs: Float[Array, "paths points d"]
    code: Int[Array, " paths"]
    nodes: Bool[Array, "paths points"]
    stats: dict[str, Array]
    closest: Closest | None
    sensitivity: Float[Array, " paths"] | None = None  # see `Verdict`
    reach: Float[Array, " paths"] | None = None  # of the stages that `Chebyshev` took

    def failed_as(self, code: int, which: EitherArray) -> "Flat":
        """Return these solutions with some of them withheld."""
        xp = namespace(self, which)
        if xp is np and not which.any():
            return self
        zs = xp.where(which[:, None, None], np.nan, self.zs)
        return self._replace(zs=zs, code=xp.where(which, code, self.code))


def like_solution(prepared: "Prepared", *paths: int) -> Solution:
    """Return the shapes of one solution, or of a batch of so many, to capture a function for."""
    _, points, d = prepared.guess.shape
    dtype = prepared.guess.dtype
    count = max((1, *paths))

    def make(prepared: "Prepared") -> Solution:
        whole = jnp.zeros(count, np.int32)
        real = jnp.zeros(count, dtype)
        stats = {"num_steps": whole, "num_segments": whole, "residual": real, "condition": real}
        flat = Flat(
            jnp.zeros((count, points, d), dtype),
            whole,
            jnp.zeros((count, points), bool),
            stats,
            None,
        )
        own = [
            jnp.zeros((count, *x.shape), x.dtype)
            for x in (like_own(s, dtype) for s in prepared.sources)
        ]
        return to_solution(prepared, own, flat, not paths)

    return like(jax.eval_shape(make, prepared))


def to_solution(prepared: "Prepared", own: list[Array], flat: Flat, single: bool) -> Solution:
    """Return the solution in the user's terms. Arrays that lie on other devices stay there."""
    prepared = as_solved(prepared, flat.reach)
    convert = _to_solution if is_traced(flat) or on_host(flat) else _to_solution_in_place
    return convert(prepared, own, flat, single)


def _to_solution(prepared: "Prepared", own: list[Array], flat: Flat, single: bool) -> Solution:
    model = prepared.model
    system = prepared.system
    trouble = None
    layout = model.layout
    xp = namespace(prepared, flat)

    def states(zs: Array) -> PyTree:
        if model.bounds is not None:
            lower, upper = (xp.broadcast_to(x, zs.shape) for x in to_numpy(model.bounds))
            zs = xp.where(zs < lower, lower, xp.where(zs > upper, upper, zs))
        return layout.unpack(zs)[0]

    if single and flat.closest is not None:
        ys, _, misses, point = jax.tree.map(lambda x: x[0], to_numpy(flat.closest))
        ys, time = stop_gradient((ys, xp.asarray(system.ts)[point]))
        trouble = Trouble(
            states(ys),
            misses,
            time,
            states=layout.state.size,
            has_switch=model.has_switch,
            has_bounds=model.bounds is not None,
            unknowns=layout.unknowns.size,
            hidden=layout.hidden,
            order=prepared.order,
        )
    own_parts = ((flat.zs, flat.code, flat.nodes, flat.stats), own)
    own_parts = to_numpy(own_parts) if xp is np else own_parts
    (zs, code, nodes, stats), own = jax.tree.map(lambda x: x[0], own_parts) if single else own_parts
    blanks = model.args.interleave(layout.unpack(zs[..., 0, :])[1], own)
    flow = (
        None
        if model.callbacks.diffusion is not None
        else Flow(model, system.advance, prepared.levy)
    )
    shown = (system.ts, states(zs), to_result(code), nodes, stats, model.args, blanks)
    leaves, structure = jax.tree.flatten(shown)
    moved = iter(jax.device_put([x for x in leaves if not isinstance(x, jax.Array)]))
    leaves = [x if isinstance(x, jax.Array) else next(moved) for x in leaves]
    return Solution(*structure.unflatten(leaves), _flow=flow, _trouble=trouble)


_to_solution_in_place = eqx.filter_jit(_to_solution)
