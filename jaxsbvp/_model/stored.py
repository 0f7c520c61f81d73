"""Mend what pickling does to the structure of a PyTree."""

import equinox as eqx
import jax

from .._jax.tracing import Structure


class _Blank(eqx.Module):
    """A module whose structure shows the marker that Equinox uses for "not set"."""


def unpickled(structure: Structure) -> Structure:
    """Return a structure that was read from a pickle, able to rebuild its modules again.

    Equinox tells its marker by identity, and a pickle holds a copy of it.
    """
    node = structure.node_data()
    if node is None:
        return structure
    kind, static = node
    if issubclass(kind, eqx.Module):
        blank: Structure = jax.tree.structure(_Blank())
        marker = blank.node_data()[1][0]
        static = tuple(marker if type(x) is type(marker) else x for x in static)
    children = [unpickled(child) for child in structure.children()]
    registry = jax.tree_util.default_registry
    return structure.from_node_data_and_children(registry, (kind, static), children)
