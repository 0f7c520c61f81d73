"""The noise and the own parameters of each path: drawn from a key, or as the user gives them."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._flatten.flow import no_noise
from .._flatten.pose import like_own
from .._jax.code import kernel
from .._jax.tracing import EitherArray
from .._model import levy as levy_areas
from .._model.args import Normal, PerPath
from .._model.brownian import BrownianPath, increments_of, map_keys, path_keys
from .._model.draw import normals_behind
from .._model.levy import Increment
from .._runtime.control import on_host, to_numpy
from .._shooting.system import Paths

if TYPE_CHECKING:
    from .prepared import Prepared


def draw_paths(prepared: "Prepared", key: PRNGKeyArray, ts: Array, numbers: EitherArray) -> Paths:
    """Draw as much noise and as many areas as the solve needs. `ts` sets their precision."""
    return (_draw_quickly if prepared.is_long_run else _draw_soon)(prepared, key, ts, numbers)


def _draw(
    prepared: "Prepared",
    key: PRNGKeyArray,
    ts: Float[Array, " points"],
    numbers: Int[Array, " paths"],
) -> Paths:
    dim = prepared.model.layout.noise_dim
    dtype = prepared.guess.dtype
    keys = path_keys(key, numbers)
    increments = map_keys(lambda key: levy_areas.draw(key, jnp.diff(ts), dim, prepared.levy), keys)
    increments = jax.tree.map(lambda x: x.astype(dtype), increments)
    normals = normals_behind(prepared.sources, keys, dtype)
    return Paths(increments, own_values(prepared, numbers, normals))


_draw_quickly = jax.jit(_draw)
_draw_soon = kernel(_draw)  # which compiles in a quarter of the time, and runs a sixth slower


def own_values(prepared: "Prepared", numbers: Array, normals: list[Array | None]) -> list[Array]:
    def values(source: PerPath | Normal, normal: Array | None) -> Array:
        if isinstance(source, PerPath):
            return jnp.take(source.values, numbers, axis=0, mode="clip")
        assert normal is not None
        return source._at(normal).astype(like_own(source, prepared.guess.dtype).dtype)

    return [values(*pair) for pair in zip(prepared.sources, normals, strict=True)]


def require_enough(prepared: "Prepared", num_paths: int, own_guesses: bool = False) -> None:
    """Refuse a guess or data that does not serve every numbered path."""
    if len(prepared.guess) != 1 and not own_guesses:
        raise ValueError("This takes one guess for all paths. Pick one, as in solutions[0].")
    for source in prepared.sources:
        if isinstance(source, PerPath) and len(source.values) < num_paths:
            raise ValueError(
                f"A PerPath in `args` holds {len(source.values)} values, but there are "
                f"{num_paths} paths. Give a value for each."
            )


def given_paths(prepared: "Prepared", path: BrownianPath) -> Paths:
    """Return what the stepper needs of the path or the batch, with a path axis, and their data."""
    single = path.dW.ndim == 2
    dtype = prepared.system.ts.dtype
    path = to_numpy(path) if on_host(path) else path
    increments = _increments(prepared, path)
    increments = jax.tree.map(
        lambda x: (x[None] if single else x).astype(dtype, copy=False), increments
    )
    return Paths(increments, _own_values(prepared, None if single else len(path.dW)))


def _increments(prepared: "Prepared", path: BrownianPath) -> Increment:
    dW, H, A = increments_of(path)
    dim = prepared.model.layout.noise_dim
    levy = prepared.levy
    if prepared.model.callbacks.diffusion is None:
        return no_noise(dW.dtype, levy, *dW.shape[:-1])
    if dW.shape[-1] != dim:
        raise ValueError(
            f"`diffusion` takes {dim} Brownian motion(s), but the path's increments have shape "
            f"{dW.shape}, with {dW.shape[-1]}. Use BrownianPath.sample(key, ts, {dim})."
        )
    if levy and (H if levy == "space-time" else A) is None:
        raise ValueError(
            f"{prepared.stepper_name} needs Levy areas that this path lacks. Draw it with "
            f'BrownianPath.sample(key, ts, dim, levy="{levy}").'
        )
    return Increment(dW, H if levy else None, A if levy == "full" else None)


def _own_values(prepared: "Prepared", count: int | None) -> list[Array]:
    values = []
    for source in prepared.sources:
        if isinstance(source, Normal):
            raise ValueError(
                "A Normal or a Field in `args` is drawn from a key, by simulate, expectation, "
                "probability, condition and calibrate. Here, pass draw(args, key, ts), with a key "
                "for each path in a batch."
            )
        if count is None:
            raise ValueError("PerPath is for solve_batch. For one path, pass that path's value.")
        if len(source.values) != count:
            raise ValueError(
                f"A PerPath in `args` holds {len(source.values)} values, but there are "
                f"{count} paths."
            )
        values.append(source.values)
    return values
