"""Several chunks' tries in one compiled call, since Python's share of each would outweigh it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.attempt import Chunk, Outcome, Task, attempt
from .._core.strategies.base import Plan
from .._linear.blocks import at, put
from .._linear.mesh import Slots
from .._runtime.capture import jit_with_functions
from .._runtime.chunks import lanes_last, paths_first
from .._runtime.control import to_numpy
from .._runtime.kernel import quickly_compiled

_BY_PATH = ("resume", "noise", "slack")  # the fields of a `Plan` that may differ between paths


def attempt_together(
    task: Task, slots: Slots, chunk: Chunk, plan: Plan, lanes: int, fixed: bool
) -> Outcome:
    """`attempt`, on `lanes` at a time. A `fixed` plan is compiled in, and any other is data."""
    own = {}
    shared = None
    if not fixed:
        own = {name: np.broadcast_to(getattr(plan, name), chunk.active.shape) for name in _BY_PATH}
        own = {name: x.astype(bool if name == "resume" else float) for name, x in own.items()}
        shared = jax.tree.map(np.asarray, plan._replace(**dict.fromkeys(_BY_PATH)))

    def in_chunks(x: np.ndarray) -> np.ndarray:
        return paths_first(x).reshape(x.shape[-1] // lanes, lanes, *x.shape[:-1])

    def rejoined(x: np.ndarray) -> np.ndarray:
        return lanes_last(x.reshape(len(x) * lanes, *x.shape[2:]))

    count = np.int32(-(-chunk.active.sum() // lanes))
    chunks = jax.tree.map(in_chunks, (chunk, own))
    return jax.tree.map(
        rejoined, to_numpy(_run(task, slots, chunks, count, shared, plan if fixed else None))
    )


@functools.partial(jit_with_functions, jit=quickly_compiled, static_argnums=5)
def _run(
    task: Task,
    slots: Slots,
    chunks: tuple[Chunk, dict[str, Array]],
    count: ArrayLike,
    plan: Plan | None,
    fixed: Plan | None,
) -> Outcome:
    """The first `count` chunks. Either `plan` is given, as data, or `fixed`, to be compiled in."""

    @jax.jit
    def one(chunk: Chunk, own: dict[str, Array]) -> Outcome:
        lanes_plan = fixed if plan is None else plan._replace(**own)
        assert lanes_plan is not None
        return jax.tree.map(
            paths_first, attempt(task, slots, jax.tree.map(lanes_last, chunk), lanes_plan)
        )

    most = len(chunks[0].active)
    shapes = one.eval_shape(*at(chunks, 0))
    blank = jax.tree.map(lambda x: jnp.zeros((most, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, lambda i, out: put(out, i, one(*at(chunks, i))), blank)
