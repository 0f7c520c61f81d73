"""The statement of a stochastic boundary value problem."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._runtime.arrays import arrays_from_lists, as_float
from .args import PerPath, leaves_of
from .args import Unknown as Unknown  # stored pickles look for it here
from .boundary import AbstractBoundary
from .brownian import BrownianPath, PathLike, unchecked_path
from .grid import as_grid

Coefficient = Callable[[Array, PyTree, PyTree], PyTree]


class Problem(eqx.Module):
    """The equation `dX = drift dt + diffusion o dW`, with its boundary conditions.

    Attributes:
        drift: `drift(t, y, args)`, with the shape of `y`.
        diffusion: `diffusion(t, y, args)`, with the shape of `y` and a trailing noise axis.
            A scalar state with one noise may return a scalar. `None` for no noise.
        boundary: `TwoPoint`, `MultiPoint`, `Linear`, `Periodic`, `Integral` or `Initial`.
        calculus: `"stratonovich"` or `"ito"`. An Ito equation is solved as the
            Stratonovich equation that has the same initial value solutions.
        noise: `"general"`, or `"diagonal"` if each number in the state has a Brownian
            motion of its own. `diffusion` then returns the shape of `y`.
        bounds: `(lower, upper)`, the domain of the state. Each side is `None`, a number, or
            shaped like the state. Callbacks see only states within it, and `ys` stays within it.
    """

    drift: Coefficient
    diffusion: Coefficient | None
    boundary: AbstractBoundary
    calculus: Literal["stratonovich", "ito"] = eqx.field(
        default="stratonovich", static=True, kw_only=True
    )
    noise: Literal["general", "diagonal"] = eqx.field(default="general", static=True, kw_only=True)
    bounds: tuple[PyTree, PyTree] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.drift):
            raise TypeError("`drift` must be a function of (t, y, args).")
        if not (self.diffusion is None or callable(self.diffusion)):
            raise TypeError(
                "`diffusion` must be None or a function of (t, y, args). For a constant g, "
                "write lambda t, y, args: g."
            )
        if not isinstance(self.boundary, AbstractBoundary):
            raise TypeError(
                "`boundary` must be TwoPoint(fn), MultiPoint(...), Linear(...), Periodic(), "
                f"Integral(...) or Initial(state), but got {self.boundary!r}."
            )
        if not (
            self.bounds is None or isinstance(self.bounds, tuple | list) and len(self.bounds) == 2
        ):
            raise TypeError("`bounds` is a pair (lower, upper), such as (0, None).")
        if self.calculus not in ("stratonovich", "ito"):
            raise ValueError(f'`calculus` is "stratonovich" or "ito", not {self.calculus!r}.')
        if self.noise not in ("general", "diagonal"):
            raise ValueError(f'`noise` is "general" or "diagonal", not {self.noise!r}.')


class AtFold(Problem):
    """What `at_fold` returns."""

    parameter: Callable[[PyTree], object] | None = eqx.field(
        default=None, static=True, kw_only=True
    )


class Guess(eqx.Module):
    """A guess from a table of values, joined by lines and held constant beyond it.

    Args:
        ts: Increasing times, which need not be the grid of the solve.
        ys: The state at each, with time first. SciPy's `y` is `Guess(x, y.T)`.
    """

    ts: Float[Array, " times"]
    ys: PyTree

    def __init__(self, ts: ArrayLike, ys: PyTree):
        self.ts = as_grid(list(ts) if isinstance(ts, tuple) else ts)
        if isinstance(ys, list) and all(hasattr(y, "shape") for y in ys):
            ys = as_float(ys)
        self.ys = jax.tree.map(as_float, arrays_from_lists(ys))
        if isinstance(self.ys, tuple) and all(getattr(y, "ndim", None) == 0 for y in self.ys):
            self.ys = as_float(self.ys)
        for y in jax.tree.leaves(self.ys):
            if y.shape[:1] != self.ts.shape:
                hint = " Pass its transpose." if y.shape[-1:] == self.ts.shape else ""
                raise ValueError(
                    f"Guess takes a state for each of its {len(self.ts)} times, with time first, "
                    f"but `ys` has shape {y.shape}.{hint}"
                )


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem(drift, diffusion, boundary), but got {problem!r}.")


def as_path(
    problem: Problem,
    path: PathLike,
    args: PyTree,
    tol: ArrayLike | None = None,
    max_points: int | None = None,
    batch: bool = False,
) -> BrownianPath:
    """Check the user's path.

    Without diffusion a bare grid will do, also for a `batch` whose `args` has a `PerPath`.

    With `tol`, an interval is a grid of one step.
    """
    if tol is None and max_points is not None:
        raise ValueError("`max_points` limits the refinement that `tol` asks for. Pass `tol` too.")
    require_problem(problem)
    if isinstance(path, BrownianPath):
        return path
    if problem.diffusion is not None:
        raise TypeError(
            "A problem with diffusion needs a BrownianPath as the second argument, not a bare grid "
            "or a key. Draw one with BrownianPath.sample(key, ts, dim), or a batch from many keys."
        )
    ts = as_grid(list(path) if tol is not None and isinstance(path, tuple) else path)
    counts = [len(x.values) for x in leaves_of(args, PerPath) if batch]
    no_noise: Any = np.zeros((*counts[:1], len(ts) - 1, 0), ts.dtype)
    return unchecked_path(ts, no_noise, None, None)


def as_one_path(
    caller: str,
    problem: Problem,
    path: PathLike,
    args: PyTree,
    tol: ArrayLike | None,
    max_points: int | None,
) -> BrownianPath:
    path = as_path(problem, path, args, tol, max_points)
    if path.dW.ndim != 2:
        other = "solve_batch, or " if caller == "solve" else ""
        raise ValueError(f"`{caller}` takes one path, but got a batch. Use {other}paths[k].")
    return path
