"""Between PyTrees of real or complex arrays and flat real vectors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


def _is_number(x: Any) -> bool:
    return isinstance(x, int | float | complex | np.number) or getattr(x, "ndim", None) == 0


def _is_array_literal(x: Any) -> bool:
    return isinstance(x, list) and bool(x) and all(_is_number(y) or _is_array_literal(y) for y in x)


def arrays_from_lists(tree: PyTree) -> PyTree:
    """Read lists of numbers as arrays, as NumPy does, and every other leaf as an array."""
    return jax.tree.map(jnp.asarray, tree, is_leaf=_is_array_literal)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of a PyTree. A complex leaf packs as its real parts, then its imaginary."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]
    dtype: Any

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        is_complex = tuple(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves)
        return cls(structure, tuple(x.shape for x in leaves), is_complex, dtype)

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

    def unpack(self, vector: Float[Array, "... size"]) -> PyTree:
        """Rebuild the tree, keeping any leading axes."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            n = math.prod(shape)
            leaf = vector[..., start : start + n]
            if is_complex:
                leaf = jax.lax.complex(leaf, vector[..., start + n : start + 2 * n])
            leaves.append(leaf.reshape(vector.shape[:-1] + shape))
            start += n * (1 + is_complex)
        return self.structure.unflatten(leaves)

    def conform(self, value: PyTree, name: str) -> list[Array]:
        """The leaves of a callback's result, which must be structured like this tree."""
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

    def describe(self, shapes: Any) -> str:
        """Shapes, arranged like the tree, for an error message."""
        return str(self.structure.unflatten(list(shapes)))
