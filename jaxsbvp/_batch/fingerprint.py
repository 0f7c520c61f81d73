"""What a checkpoint records to recognise its run. It is part of the stored format.

Functions have no identity that outlasts a process or an upgrade of JAX. So they are recognised
by their values at fixed probe points, spread over the grid and over four orders of magnitude
around the guess.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._brownian import BrownianPath
from .._flatten.equations import flat_system
from .._flatten.guess import read_guess
from .._levy import Increment
from .._results import to_result
from .._shooting import blocks
from .._solution import Args, Solution
from .job import Job

_PROBES = 256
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
    layout, guess, _ = read_guess(job.problem, job.guess, job.args, job.ts, job.ts.dtype)
    guess, ts, known, m = guess[0], job.ts.astype(guess.dtype), Args(job.args), layout.noise_dim
    system, _ = flat_system(job.problem, known, layout, job.method.stepper, ts)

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
        y, w = blocks.split(z), w * jnp.sqrt(ts[n + 1] - ts[n])
        t = (ts[n] + ts[n + 1]) / 2
        area = jnp.outer(w, w[::-1])
        fields = [blocks.join(system.drift(t, y)), blocks.join(system.noise(t, y, w))]
        return jnp.stack(fields), blocks.join(system.step(n, y, Increment(w, w / 3, area - area.T)))

    steps = np.linspace(0, len(ts) - 2, _PROBES // 4).astype(int)
    states = near(guess[steps], 4).reshape(_PROBES, -1)
    equation, step = jax.vmap(at_probe)(jnp.tile(steps, 4), states, pattern(_PROBES, m))

    zs, zeros = near(guess, _TRAJECTORIES), jnp.zeros(_TRAJECTORIES, jnp.int32)
    stats: dict[str, Array] = dict.fromkeys(
        ("num_steps", "num_segments", "residual", "condition"), zeros
    )
    ys, unknowns, nodes = layout.unpack(zs)[0], layout.unpack(zs[:, 0])[1], zs[..., 0] > 0
    made_up = Solution(ts, ys, to_result(zeros), nodes, stats, known, unknowns)

    def thin(tree: object) -> Array:
        leaves = [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
        flat = jnp.concatenate([jnp.zeros(0, ts.dtype), *map(jnp.ravel, leaves)])
        return flat[np.linspace(0, len(flat) - 1, min(len(flat), _MOST_NUMBERS)).astype(int)]

    return {
        "noise": BrownianPath.sample(jax.random.fold_in(job.key, 0), ts[:5], 1).dW,
        "args": thin(job.args),
        "guess": thin(guess),
        "equation": thin(equation),
        "boundary": jax.vmap(system.boundary)(zs[:8, system.anchors]),
        "times": ts[system.anchors],
        "step": thin(step),
        "observed": thin(job.observed(made_up)),
    }
