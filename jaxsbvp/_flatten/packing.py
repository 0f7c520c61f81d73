"""Between PyTrees of real or complex arrays and flat real vectors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._jax.tracing import Structure
from .._model.stored import unpickled
from .._runtime.control import namespace


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of a PyTree. A complex leaf packs as its real parts, then its imaginary."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]
    dtype: DTypeLike

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, structure=unpickled(state["structure"]))

    @classmethod
    def of(cls, tree: PyTree, dtype: DTypeLike, leading: int = 0) -> "Packing":
        """Return the packing of a tree whose leaves may have that many `leading` axes."""
        leaves, structure = jax.tree.flatten(tree)
        is_complex = tuple(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves)
        return cls(structure, tuple(x.shape[leading:] for x in leaves), is_complex, dtype)

    @property
    def count(self) -> int:
        """The numbers in the tree, real or complex."""
        return sum(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        """The length of the real vector."""
        return sum(math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.complex, strict=True))

    def pack(self, tree: PyTree, trailing: tuple[int, ...] = ()) -> Float[Array, "size ..."]:
        """Flatten a tree whose leaves may have the extra axes `trailing`."""
        pieces = []
        for leaf, shape, is_complex in zip(
            jax.tree.leaves(tree), self.shapes, self.complex, strict=True
        ):
            leaf = jnp.reshape(leaf, (math.prod(shape), *trailing))
            pieces += [leaf.real, leaf.imag] if is_complex else [leaf]
        pieces = [piece.astype(self.dtype) for piece in pieces]
        return jnp.concatenate(pieces) if pieces else jnp.zeros((0, *trailing), self.dtype)

    def pack_many(self, tree: PyTree, leading: int) -> Float[Array, "... size"]:
        """Flatten a tree whose leaves have that many `leading` axes."""
        xp = namespace(tree)
        pieces = []
        for leaf, is_complex in zip(jax.tree.leaves(tree), self.complex, strict=True):
            leaf = leaf.reshape(*leaf.shape[:leading], math.prod(leaf.shape[leading:]))
            pieces += [leaf.real, leaf.imag] if is_complex else [leaf]
        return xp.concatenate([piece.astype(self.dtype) for piece in pieces], axis=-1)

    def like(self, *leading: int) -> PyTree:
        """Return the shapes and types of the leaves."""
        types = [jnp.result_type(self.dtype, 1j if c else 1.0) for c in self.complex]
        shapes = [(*leading, *shape) for shape in self.shapes]
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, shapes, types))

    def unpack(self, vector: Float[Array | np.ndarray, "... size"]) -> PyTree:
        """Rebuild the tree, keeping any leading axes."""
        leaves = []
        start = 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            n = math.prod(shape)
            leaf = vector if n == vector.shape[-1] else vector[..., start : start + n]
            if is_complex:
                imaginary = vector[..., start + n : start + 2 * n]
                on_host = isinstance(leaf, np.ndarray)
                leaf = leaf + 1j * imaginary if on_host else jax.lax.complex(leaf, imaginary)
            leaves.append(leaf.reshape(vector.shape[:-1] + shape))
            start += n * (1 + is_complex)
        return self.structure.unflatten(leaves)

    def conform(self, value: PyTree, name: str) -> list[Array]:
        """Return the leaves of a callback's result, which must be structured like this tree."""
        structure = self.structure
        if isinstance(value, list | tuple) and structure.num_nodes > 1:
            # Nobody means a list and a tuple of the same parts to be different states.
            template = structure.unflatten([0] * structure.num_leaves)
            value = type(template)(value) if type(template) in (list, tuple) else value
        try:
            return [jnp.asarray(leaf) for leaf in structure.flatten_up_to(value)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must return arrays in the structure of the state (the guess), "
                f"{self.describe(self.shapes)}, but returned {jax.tree.structure(value)}."
            ) from error

    def describe(self, shapes: Sequence[tuple[int, ...]]) -> str:
        """Shapes, arranged like the tree, for an error message."""
        return str(self.structure.unflatten(list(shapes)))
