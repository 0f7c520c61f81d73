"""The user's `args`, and the leaves of it that are not plain data."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree, Shaped

from .._jax.tracing import Structure
from .._runtime.arrays import as_array, as_float, concrete
from .._runtime.control import namespace
from .stored import unpickled

Blank = TypeVar("Blank")  # a value for one of the marked leaves, or its shape, or its number


class Unknown(eqx.Module):
    """A leaf of `args` that is solved for, against one more condition per number.

    Callbacks see its value, and so does `solution.args`.

    Args:
        guess: Where the search starts.
        bounds: `(lower, upper)`, each a number, an array or `None`. The search stays within them,
            and so does every success.
    """

    guess: Inexact[Array, "..."]
    bounds: tuple[Array | None, Array | None] | None = None

    def __init__(self, guess: ArrayLike | Sequence, bounds: tuple[Any, Any] | None = None):
        self.guess = as_float(guess)
        self.bounds = None if bounds is None else _checked_bounds(self.guess, bounds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # That of an earlier release has no bounds.
        vars(self).update({"bounds": None} | state)


def _checked_bounds(guess: Array, bounds: object) -> tuple[Array | None, Array | None]:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError("An Unknown's `bounds` is a pair (lower, upper), such as (0, None).")
    if np.iscomplexobj(guess):
        raise ValueError("A complex Unknown cannot have `bounds`. Write it as two real ones.")

    def side(limit: Any, free: float) -> Array | None:
        if isinstance(limit, list | tuple):
            limit = [free if x is None else x for x in limit]
        limit = None if limit is None else as_float(limit)
        sizes = zip(np.shape(limit)[::-1], guess.shape[::-1], strict=False)
        if np.ndim(limit) > guess.ndim or any(a not in (1, b) for a, b in sizes):
            raise ValueError(
                "Each side of an Unknown's `bounds` must be None, a number, or shaped like its "
                f"guess, {guess.shape}, but got shape {np.shape(limit)}."
            )
        return limit

    lower = side(bounds[0], -np.inf)
    upper = side(bounds[1], np.inf)
    low = concrete(-np.inf if lower is None else lower)
    high = concrete(np.inf if upper is None else upper)
    start = concrete(guess)
    if low is not None and high is not None:
        is_inside = start is None or not np.any((start < low) | (start > high))
        if not (np.all(low < high) and is_inside):
            raise ValueError(
                f"An Unknown needs lower < upper, with its guess between them, but got the guess "
                f"{start} and the bounds ({low}, {high})."
            )
    return lower, upper


class PerPath(eqx.Module):
    """A leaf of `args` with a value for each path, along its first axis.

    Callbacks see their own path's entry, and so does `solution.args`.
    """

    values: Shaped[Array, "paths ..."]

    def __init__(self, values: ArrayLike | Sequence):
        self.values = as_array(values)
        if self.values.ndim == 0 or len(self.values) == 0:
            raise ValueError(
                "PerPath takes an array with an entry for each path, on its first axis."
            )


class Normal(eqx.Module):
    """A leaf of `args` that is drawn anew for each path, independently of the Brownian motion.

    `mean` and `std` broadcast to its shape, and its entries are independent. For another law,
    transform it in the callbacks, as in `jnp.exp(x)` or `jax.scipy.special.ndtr(x)`.
    """

    mean: Inexact[Array, "..."]
    std: Inexact[Array, "..."]

    def __init__(self, mean: ArrayLike | Sequence, std: ArrayLike | Sequence):
        self.mean = as_float(mean)
        self.std = as_float(std)
        known = concrete(self.std)
        if known is not None and not np.all(np.isreal(known) & (known >= 0) & np.isfinite(known)):
            raise ValueError(f"Normal's `std` must be finite and >= 0, but got {known}.")
        try:
            np.broadcast_shapes(self.mean.shape, self.std.shape)
        except ValueError:
            raise ValueError(
                f"Normal's `mean` {self.mean.shape} and `std` {self.std.shape} must broadcast."
            ) from None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.mean.shape, self.std.shape)

    def _at(self, normals: Array | np.ndarray) -> Array:
        xp = namespace(self, normals)
        mean, std = (xp.broadcast_to(x, normals.shape) for x in (self.mean, self.std))
        return mean + std * normals


class Sweep(eqx.Module):
    """The one scalar leaf of `args` that `follow` varies.

    It heads from `start` towards `stop`. The branch ends on passing `stop`, or on coming back past
    `back`, which is `start` by default.
    """

    start: float = eqx.field(static=True)
    stop: float = eqx.field(static=True)
    back: float = eqx.field(static=True)

    def __init__(self, start: float, stop: float, back: float | None = None):
        given = (start, stop, start if back is None else back)
        known = [concrete(x) for x in given]
        if not all(x is not None and x.ndim == 0 and x.dtype.kind in "iuf" for x in known):
            raise TypeError(f"Sweep takes real numbers that are not traced, but got {given}.")
        self.start, self.stop, self.back = (float(x) for x in given)
        if not (np.isfinite(self.start) and (self.stop - self.start) * (self.stop - self.back) > 0):
            raise ValueError(
                "Sweep needs a finite `start`, another `stop`, and a `back` on the same side of "
                f"`stop` as `start` is, but got {given}."
            )


def _is_blank(node: PyTree) -> bool:
    return isinstance(node, Unknown | PerPath | Normal)


def leaves_of(args: PyTree, kind: Any) -> list[Any]:
    return [x for x in all_leaves(args) if isinstance(x, kind)]


def all_leaves(args: PyTree) -> list[PyTree]:
    return jax.tree.leaves(args, is_leaf=lambda x: _is_blank(x) or isinstance(x, Sweep))


class Args(eqx.Module):
    """The user's `args`, held so that plain `jax.jit` can return them whatever they contain.

    Blanks are left for the leaves that differ from path to path: the `Unknown`s, and the others,
    which are a path's own.
    """

    arrays: list[Array | None]
    others: tuple[object, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    own: tuple[int, ...] = eqx.field(static=True, default=())  # which of the blanks

    def __init__(self, args: PyTree):
        leaves, self.structure = jax.tree.flatten(args, is_leaf=_is_blank)
        self.arrays = [x if eqx.is_array(x) else None for x in leaves]
        self.others = tuple(None if eqx.is_array(x) or _is_blank(x) else x for x in leaves)
        blanks = filter(_is_blank, leaves)
        self.own = tuple(i for i, x in enumerate(blanks) if not isinstance(x, Unknown))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, structure=unpickled(state["structure"]))

    def interleave(self, unknowns: list[Blank], own: list[Blank]) -> list[Blank]:
        """Return the values of all the blanks, in order."""
        rest = iter(unknowns), iter(own)
        return [next(rest[i in self.own]) for i in range(len(unknowns) + len(own))]

    def separate(self, blanks: list[Blank]) -> tuple[list[Blank], list[Blank]]:
        """Undo `interleave`."""
        return [x for i, x in enumerate(blanks) if i not in self.own], [blanks[i] for i in self.own]

    def fill(self, blanks: list[PyTree], arrays: list[PyTree] | None = None) -> PyTree:
        """Rebuild `args` with these values in the blanks, and perhaps with other arrays."""
        values = iter(blanks)
        arrays = self.arrays if arrays is None else arrays
        known = [x if y is None else y for x, y in zip(self.others, arrays, strict=True)]
        return self.structure.unflatten([next(values) if x is None else x for x in known])

    @property
    def unknown_places(self) -> list[int]:
        """Among the leaves."""
        pairs = enumerate(zip(self.others, self.arrays, strict=True))
        return self.separate([i for i, (other, array) in pairs if other is array is None])[0]

    @property
    def kind(self) -> str:
        root = self.structure.node_data()
        return "array" if root is None else root[0].__name__


class MarkedArgs(Args):
    """Those of a solution on a branch or at a fold, which know the parameter in question."""

    parameter: int = eqx.field(static=True, default=0)  # its place among the leaves

    def __init__(self, args: PyTree, parameter: int):
        super().__init__(args)
        self.parameter = parameter
