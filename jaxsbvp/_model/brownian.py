"""Brownian paths on a grid."""

import functools
from collections.abc import Callable
from numbers import Integral
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._jax.settings import with_own_settings
from .._runtime.arrays import as_float, concrete, standard_size, whole_number
from .._runtime.control import on_host, to_numpy
from .._runtime.memory import require_memory
from . import levy as levy_areas
from .bridge import split_evenly
from .grid import as_grid
from .levy import Increment

Levy = Literal["space-time", "full"] | None

_join = eqx.filter_jit(levy_areas.join)


@functools.partial(jax.jit, static_argnums=3)
def _split(key: PRNGKeyArray, coarse: Increment, fine_ts: Array, factor: int) -> Increment:
    if coarse.A is None or coarse.dW.shape[-1] < 2:
        return levy_areas.split(key, coarse, fine_ts, factor)
    key = jr.fold_in(key, levy_areas.REFINEMENT_STREAM + len(fine_ts))
    return split_evenly(key, jnp.diff(fine_ts[::factor]), coarse, factor)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw_paths(key: PRNGKeyArray, ts: Array, dim: int, levy: Levy) -> Increment:
    def draw(key: PRNGKeyArray) -> Increment:
        return levy_areas.draw(key, jnp.diff(ts), dim, levy)

    return map_keys(draw, key) if key.ndim else draw(key)


def map_keys(fn: Callable[..., PyTree], keys: PRNGKeyArray, *more: PyTree) -> PyTree:
    """Map as `vmap` does, but so that each result depends on its own key alone, even for `rbg`."""
    if "rbg" in str(jr.key_impl(keys)):
        return jax.lax.map(lambda inputs: fn(*inputs), (keys, *more))
    return jax.vmap(fn)(keys, *more)


class BrownianPath(eqx.Module):
    """The increments of a Brownian motion on a grid, for one path or a batch.

    Attributes:
        ts: The grid, `(steps + 1,)`.
        dW: The increments, `(steps, m)`, or `(paths, steps, m)` for a batch.
        H: `None`, or the space-time Levy areas, shaped like `dW`. Over a step of length
            `h` from `s`, the time integral of `W - W(s)` is `h * (dW / 2 + H)`.
        A: `None`, or the areas between components, with one more axis than `dW`.
            `A[i, j]` is half the integral of `W_i dW_j - W_j dW_i`, with `W` measured
            from the start of the step.
    """

    ts: Float[Array, " points"]
    dW: Float[Array, "*paths steps m"]
    H: Float[Array, "*paths steps m"] | None
    A: Float[Array, "*paths steps m m"] | None

    def __init__(
        self, ts: ArrayLike, dW: ArrayLike, H: ArrayLike | None = None, A: ArrayLike | None = None
    ):
        self.ts = as_grid(ts)
        self.dW = as_float(dW)
        self.H = None if H is None else as_float(H)
        self.A = None if A is None else as_float(A)
        steps = len(self.ts) - 1
        shape = self.dW.shape
        if len(shape) not in (2, 3) or shape[-2] != steps:
            raise ValueError(
                f"A grid of {steps + 1} times has {steps} steps, so the increments dW must have "
                f"shape ({steps}, m), or (paths, {steps}, m) for a batch, but got {shape}. For "
                "one noise use dW[..., None]; for values of W take their differences."
            )
        if jnp.iscomplexobj(self.dW):
            raise ValueError("Increments must be real: give complex noise as two components.")
        for name, area, wanted in (("H", self.H, shape), ("A", self.A, shape + shape[-1:])):
            if area is not None and area.shape != wanted:
                raise ValueError(f"{name} must have shape {wanted} to fit dW, not {area.shape}.")

    @classmethod
    @with_own_settings
    def sample(
        cls, key: PRNGKeyArray, ts: ArrayLike, dim: int, *, levy: Levy = None
    ) -> "BrownianPath":
        """Draw a path, or a batch of paths from a 1-D array of keys.

        Args:
            key: A JAX random key, or one per path.
            ts: The grid, whose dtype the increments take.
            dim: The number of independent Brownian motions.
            levy: `"space-time"` also draws `H`, and `"full"` both `H` and `A`. `dW` is the
                same either way. The areas draw on `fold_in(key, 1)` and up, which are also
                the keys of `split(key)`: do not use `key` for anything else.
        """
        ts = as_grid(ts)
        key = as_key(key)
        dim = whole_number("dim", dim, least=0)
        _check_levy(levy, (None, "space-time", "full"))

        areas = {None: 1, "space-time": 2, "full": 2 + dim}[levy]
        # The generator's bits take as much room again, twice over.
        needed = 3 * key.size * len(ts) * dim * areas * ts.dtype.itemsize
        what = f"Drawing {key.size:,} path(s) of {len(ts) - 1:,} steps"
        require_memory(needed, what, "Draw fewer at a time, or stream them with `simulate`.")

        # A longer draw with the default generator starts with the same numbers. So grids of many
        # lengths can share compiled code.
        prefixes = (
            "threefry" in str(jr.key_impl(key)) and jax.config.values["jax_threefry_partitionable"]
        )
        if key.ndim or levy == "full" or not (prefixes and on_host((key, ts))):
            return cls(ts, *_draw_paths(key, ts, dim, levy))
        longer = np.pad(ts, (0, standard_size(len(ts) - 1, 512) + 1 - len(ts)), "edge")
        drawn = to_numpy(_draw_paths(key, longer, dim, levy))
        return cls(ts, *jax.tree.map(lambda x: x[: len(ts) - 1], drawn))

    @classmethod
    def from_diffrax(
        cls, tree: Any, ts: ArrayLike, *, levy: Literal["space-time"] | None = None
    ) -> "BrownianPath":
        """Read a `diffrax.VirtualBrownianTree` of shape `()` or `(m,)` on a grid.

        Space-time areas come along if the tree has them; `levy="space-time"` insists.
        """
        times = as_grid(ts)
        _check_levy(levy, (None, "space-time"))
        # The tree would silently clamp times outside its interval.
        outside = (times[0] < tree.t0) | (times[-1] > tree.t1)
        times = eqx.error_if(times, outside, "The grid must lie within the tree's span.")
        # Below its tolerance the tree only interpolates, which loses the quadratic variation.
        coarse = tree.tol * (tree.t1 - tree.t0) > 1.001 * jnp.diff(times).min()
        advice = "The tree's `tol` is longer than a step. Build it with a `tol` below the shortest."
        if concrete(coarse):
            raise ValueError(advice)
        times = eqx.error_if(times, coarse, advice)
        steps = jax.vmap(lambda s, t: tree.evaluate(s, t, use_levy=True))(times[:-1], times[1:])
        if not eqx.is_array(steps.W) or steps.W.ndim > 2:
            raise ValueError("Build the VirtualBrownianTree with shape=() or shape=(m,).")
        H = getattr(steps, "H", None)
        if levy and H is None:
            raise ValueError("Build the tree with levy_area=diffrax.SpaceTimeLevyArea.")
        shape = (len(times) - 1, -1)
        return cls(times, steps.W.reshape(shape), None if H is None else H.reshape(shape))

    @property
    def W(self) -> Float[Array, "*paths points m"]:
        """The path at the grid points, starting from zero."""
        start = jnp.zeros_like(self.dW[..., :1, :])
        return jnp.concatenate([start, jnp.cumsum(self.dW, axis=-2)], axis=-2)

    def __getitem__(self, index: ArrayLike | slice) -> "BrownianPath":
        """Select paths from a batch."""
        if self.dW.ndim != 3:
            raise TypeError("Only a batch of paths can be indexed.")
        if isinstance(index, Integral):
            index = range(len(self.dW))[int(index)]  # JAX would clamp instead of raising
        return BrownianPath(grid_of(self), *jax.tree.map(lambda x: x[index], increments_of(self)))

    @with_own_settings
    def coarsen(self, factor: int) -> "BrownianPath":
        """Return the same Brownian motion on every `factor`-th grid point, areas included."""
        factor = whole_number("factor", factor)
        steps = self.dW.shape[-2]
        if steps % factor:
            raise ValueError(f"The factor {factor} must divide the number of steps, {steps}.")
        return restrict(self, factor)

    @with_own_settings
    def refine(self, key: PRNGKeyArray, factor: int) -> "BrownianPath":
        """Return the same Brownian motion with each step cut into `factor` by a Brownian bridge.

        `coarsen` undoes it, areas included. Those between components have the right conditional
        means and variances, which is what strong order 1 needs, but not their exact law.
        """
        key = as_key(key)
        factor = whole_number("factor", factor)
        ts = grid_of(self)
        needed = 4 * factor * sum(x.nbytes for x in jax.tree.leaves(self))
        remedy = "Use a smaller factor, or fewer paths at a time."
        require_memory(needed, f"Cutting each step into {factor:,}", remedy)
        fractions = jnp.arange(factor, dtype=ts.dtype) / factor
        inner = ts[:-1, None] + jnp.diff(ts)[:, None] * fractions[None]
        fine_ts = jnp.append(inner, ts[-1])
        if self.dW.ndim == 3 and key.ndim == 0:
            key = jax.vmap(jr.fold_in, (None, 0))(key, jnp.arange(len(self.dW)))

        def split(key: PRNGKeyArray, coarse: Increment) -> Increment:
            return _split(key, coarse, fine_ts, factor)

        inputs = (key, increments_of(self))
        fine: Any = map_keys(split, *inputs) if self.dW.ndim == 3 else split(*inputs)
        return BrownianPath(fine_ts, *fine)


# Without noise, a grid will do, and with `tol` the two ends of the interval.
PathLike = BrownianPath | ArrayLike | tuple[ArrayLike, ArrayLike]


def as_key(key: PRNGKeyArray, single: bool = False) -> PRNGKeyArray:
    """Accept both typed keys and the raw ones of `jax.random.PRNGKey`."""
    if not eqx.is_array(key) or key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.number):
        raise TypeError(f"Expected a JAX random key such as jax.random.key(0), but got {key!r}.")
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jr.wrap_key_data(key)
    if key.ndim > (0 if single else 1):
        raise ValueError(f"Expected a single random key, but got an array of shape {key.shape}.")
    return key


def numpy_generator(key: PRNGKeyArray, *stream: int) -> np.random.Generator:
    """Return NumPy's generator for a key, for the draws that Python makes."""
    return np.random.default_rng([*np.asarray(jr.key_data(key)).ravel().tolist(), *stream])


def unchecked_path(ts: Array, dW: Array, H: Array | None, A: Array | None) -> BrownianPath:
    """Return a path on a grid that may repeat its last time."""
    path = object.__new__(BrownianPath)
    for name, value in {"ts": ts, "dW": dW, "H": H, "A": A}.items():
        object.__setattr__(path, name, value)
    return path


def grid_of(path: BrownianPath) -> Float[Array, " points"]:
    """Return the grid, also of a batch made by `vmap`, which repeats it for each path."""
    return path.ts[0] if path.ts.ndim == 2 else path.ts


def increments_of(path: BrownianPath) -> Increment:
    return Increment(path.dW, path.H, path.A)


def restrict(path: BrownianPath, keep: Int[Array, " kept"] | int) -> BrownianPath:
    """Return the same Brownian motion on the grid points `keep`, or on every `keep`-th."""
    ts = grid_of(path)
    join = _per_path(path, lambda fine: _join(fine, ts, keep))
    return BrownianPath(
        ts[::keep] if isinstance(keep, int) else ts[keep], *join(increments_of(path))
    )


def _per_path(path: BrownianPath, fn: Callable[..., Increment]) -> Callable[..., Increment]:
    return jax.vmap(fn) if path.dW.ndim == 3 else fn


def _check_levy(levy: object, choices: tuple[str | None, ...]) -> None:
    if levy not in choices:
        raise ValueError(f"`levy` must be one of {choices}, but got {levy!r}.")


def path_keys(key: PRNGKeyArray, numbers: Int[Array, " paths"]) -> PRNGKeyArray:
    return map_keys(jr.fold_in, jnp.broadcast_to(key, numbers.shape), numbers)
