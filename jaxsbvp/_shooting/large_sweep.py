"""The sweep of a large state, which leaves a table of slopes in place of a Jacobian."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import long_running
from .._linear.blocks import Vector, Vectors, at
from .._linear.mesh import Slots
from .defects import Range
from .passes import Resets, forward
from .start import Nodes
from .system import Paths, System
from .tables import Table, Tables, slopes_of, state_step


class Swept(NamedTuple):
    """A trajectory, with what it misses by."""

    ys: Vectors
    starts: Vectors  # the states at the slots, of which those at the nodes were given
    r: Vectors
    b: Vector
    span: Range
    slopes: Table

    def at_slots(self) -> "Swept":
        """Drop what is kept by step, so that a kernel which reads the rest serves any drift."""
        return self._replace(ys=None, slopes=None)


@long_running
def sweep(
    system: System, paths: Paths, tables: Tables, slots: Slots, nodes: Nodes, starts: Vectors
) -> Swept:
    """Step from the values at the nodes, keeping every state. The end is never a node."""
    numbers = np.arange(len(starts))[:, None]
    nodes = nodes & (numbers < slots.last)
    resets = Resets(slots, nodes, jnp.where(nodes[:, None], starts, 0))
    step = state_step(system, paths, starts[0], tables)
    passed = forward(system, step, starts[0], resets, keep=True, note=slopes_of(step))
    arrivals = cast(Array, passed.by_slot)
    states = resets.leaving(arrivals)
    states = jnp.where((numbers <= slots.last)[:, None], states, at(states, slots.last)[None])
    r = jnp.where((nodes & (numbers > 0))[:, None], arrivals - starts, 0)
    b = system.misfit(states[slots.condition_points], paths.own, False)
    span = Range.of(jnp.concatenate([states, states + r]))
    return Swept(cast(Array, passed.by_point), states, r, b, span, passed.notes)
