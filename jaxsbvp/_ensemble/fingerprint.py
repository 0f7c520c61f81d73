"""Probes: a run's functions at fixed points. They are part of the stored format.

The points are spread over the grid and over four orders of magnitude around the guess. The
values do not depend on the version of JAX, but two functions may agree at all of them.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.capture import Captured
from .._model.brownian import BrownianPath
from .._model.levy import Increment
from .._solving.draw import draw_paths
from .._solving.paths import Flat
from .job import Job, observed

_PROBES = 256  # these three are fixed by the stored format
_TRAJECTORIES = 32
_MOST_NUMBERS = 4096

# What each entry tells apart, in the order in which they are checked.
MEANINGS = {
    "key": "key",
    "ts": "grid",
    "noise": "random number generator",
    "args": "problem (its args)",
    "guess": "problem (its guess)",
    "equation": "problem (its drift or diffusion)",
    "boundary": "problem (its boundary conditions)",
    "times": "problem (the times of its conditions)",
    "step": "stepper",
    "observed": "observable",
}


def fingerprint(job: Job) -> dict[str, np.ndarray]:
    prints = {name: np.asarray(value) for name, value in _probe(job).items()}
    return prints | {"key": np.asarray(jax.random.key_data(job.key)), "ts": np.asarray(job.ts)}


def same(ours: np.ndarray, stored: np.ndarray) -> bool:
    """Equality up to the rounding by which machines and compilers differ."""
    if ours.shape != stored.shape or ours.dtype != stored.dtype:
        return False
    if not np.issubdtype(ours.dtype, np.inexact):
        return bool(np.array_equal(ours, stored))
    rtol = 256 * np.finfo(ours.dtype).eps
    sizes = np.abs(ours[np.isfinite(ours) & (ours != 0)])
    typical = np.median(sizes) if sizes.size else 0
    return bool(np.allclose(ours, stored, rtol=rtol, atol=rtol * typical, equal_nan=True))


@eqx.filter_jit
def _probe(job: Job) -> dict[str, Array]:
    setup = job.setup
    system = job.setup.system
    guess = job.setup.guess[0]
    # Version 1 probed steps with their stages at the grid points, and not just inside.
    model = dataclasses.replace(setup.model, span=None)
    is_later = isinstance(system.advance, Captured) or jax.tree.leaves(system.advance)
    ts = system.ts
    m = model.layout.noise_dim
    own = draw_paths(setup, job.key, job.ts, jnp.zeros(1, np.uint32)).own
    first = [x[0] for x in own]

    def pattern(*shape: int) -> Array:
        """Irregular numbers in (-1, 1), from integer arithmetic that every machine agrees on."""
        i = jnp.arange(1, int(np.prod(shape)) + 1, dtype=jnp.uint32) * np.uint32(2654435761)
        return (((i ^ i >> 15) * np.uint32(2246822519) >> 16).astype(ts.dtype) / 2**15 - 1).reshape(
            shape
        )

    def near(states: Array, count: int) -> Array:
        size = jnp.max(jnp.abs(guess), axis=0, keepdims=True)
        powers = np.resize([1, 0.1, 4, 0.01], count).astype(ts.dtype)[:, None, None]
        return states[None] + powers * jnp.where(size > 0, size, 1)[None] * pattern(
            count, *states.shape
        )

    def at_probe(n: Array, z: Array, w: Array) -> tuple[Array, Array]:
        h = ts[n + 1] - ts[n]
        w = w * jnp.sqrt(ts[n + 1] - ts[n])
        t = (ts[n] + ts[n + 1]) / 2
        area = jnp.outer(w, w[::-1])
        levy = setup.levy
        increment = Increment(w, w / 3 if levy else None, area - area.T if levy == "full" else None)
        fields = [model.drift(t, z, first), model.noise(t, z, w, first)]
        stepped = setup.model if is_later else model
        return jnp.stack(fields), system.advance(stepped, ts[n], h, z, increment, first)

    steps = np.linspace(0, len(ts) - 2, _PROBES // 4).astype(int)
    states = near(guess[steps], 4).reshape(_PROBES, -1)
    equation, step = jax.vmap(at_probe)(jnp.tile(steps, 4), states, pattern(_PROBES, m))

    zs = near(guess, _TRAJECTORIES)
    zeros = jnp.zeros(_TRAJECTORIES, jnp.int32)
    stats: dict[str, Array] = dict.fromkeys(("num_steps", "num_segments"), zeros)
    stats |= dict.fromkeys(("residual", "condition"), zeros.astype(ts.dtype))
    made_up = Flat(zs, zeros, zs[..., 0] > 0, stats, None)
    own = [jnp.repeat(x, _TRAJECTORIES, axis=0) for x in own]
    # The Unknowns' guesses count among `args`, in their places.
    blanks = model.args.interleave(setup.unknown_guesses, [x[0] for x in own])

    def thin(tree: object) -> Array:
        leaves = [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
        flat = jnp.concatenate([jnp.zeros(0, ts.dtype), *map(jnp.ravel, leaves)])
        return flat[np.linspace(0, len(flat) - 1, min(len(flat), _MOST_NUMBERS)).astype(int)]

    return {
        "noise": BrownianPath.sample(jax.random.fold_in(job.key, 0), ts[:5], 1).dW,
        "args": thin(model.args.fill(blanks)),
        "guess": thin(guess),
        "equation": thin(equation),
        "boundary": jax.vmap(lambda zs: model.boundary(zs, first))(zs[:8, system.condition_points]),
        "times": ts[system.condition_points],
        "step": thin(step),
        "observed": thin(observed(setup, job.observe, own, made_up)),
    }
