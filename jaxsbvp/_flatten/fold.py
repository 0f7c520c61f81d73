"""The problem whose solutions are the folds of another (Moore and Spence, SINUM 17, 1980).

At a fold, the linearised problem has a solution `v` in which the parameter does not move. So the
flat state `z` is followed by `v`, and by the integral that fixes its size:

    dv = f'(z) v dt + g'(z) v o dW,      b'(z) v = 0,      the integral of |v|^2 dt = 1.

The components of `v` for the parameters that are *held* are zero, and are left out.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.code import kernel
from .._jax.fusion import fused
from .._linear import blocks
from .._linear.staircase import solve_shooting
from .._runtime.arrays import standard_size
from .._runtime.chunks import padded
from .._runtime.control import to_numpy
from .._runtime.memory import require_blocks
from .._shooting.system import Own, State
from .model import Model

_BLOCKS_A_POINT = 12  # of the staircase: its rows, their factors, and copies


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Folded(Model):
    # Places in the flat state: the fold's parameter, and then any that is being swept.
    held: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, model: Model, held: tuple[int, ...]) -> "Folded":
        hidden = model.layout.size - len(held) + 1
        fields = {x.name: getattr(model, x.name) for x in dataclasses.fields(model)}
        fields["layout"] = dataclasses.replace(model.layout, hidden=hidden)
        if model.bounds is not None:
            free = np.array([[-np.inf] * hidden, [np.inf] * hidden], model.bounds.dtype)
            fields["bounds"] = jnp.concatenate([model.bounds, free], axis=1)
        return cls(**fields, held=held)

    @property
    def original(self) -> Model:
        layout = dataclasses.replace(self.layout, hidden=0)
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(Model)}
        bounds = None if self.bounds is None else self.bounds[:, : layout.size]
        return Model(**fields | {"layout": layout, "bounds": bounds, "plane": None, "box": None})

    @property
    def moving(self) -> list[int]:
        """The components that `v` has."""
        return [i for i in range(self.layout.size - self.layout.hidden) if i not in self.held]

    def _split(self, z: Array) -> tuple[Array, Array]:
        """Return the original state, and `v` with its zeros."""
        d = self.layout.size - self.layout.hidden
        stored = iter(range(d, self.layout.size - 1))
        zero = jnp.zeros_like(z[..., 0])
        parts = [zero if i in self.held else z[..., next(stored)] for i in range(d)]
        return z[..., :d], jnp.stack(parts, axis=-1)

    def _joined(self, value: State, slope: State, last: Array) -> State:
        return jnp.concatenate([value, jnp.stack([*(slope[i] for i in self.moving), last])])

    def drift(self, t: Array, z: State, own: Own, calculus: str = "stratonovich") -> State:
        y, v = self._split(z)
        value, slope = jax.jvp(lambda y: self.original.drift(t, y, own, calculus), (y,), (v,))
        return self._joined(value, slope, blocks.total(v * v))

    def noise(self, t: Array, z: State, w: Array, own: Own) -> State:
        y, v = self._split(z)
        value, slope = jax.jvp(lambda y: self.original.noise(t, y, w, own), (y,), (v,))
        return self._joined(value, slope, jnp.zeros_like(z[0]))

    def _conditions(self, zs: Array, own: Own) -> State:
        ys, vs = self._split(zs)
        both = jax.jvp(lambda ys: self.original._conditions(ys, own), (ys,), (vs,))
        return jnp.concatenate([*both, zs[-2, -1:], zs[-1, -1:] - 1])


def with_null_vector(
    model: Folded,
    ts: Array,
    condition_points: Array,
    own: Own,
    guess: Float[Array, "paths points d0"],
) -> Float[Array, "paths points d"]:
    """Complete a guess for the original problem. `own` are typical values."""
    points = len(ts)
    # Padded as the solve will be, so that other grids compile nothing.
    size = standard_size(points - 1, 512) + 1
    remedy = "For a large state, `follow` finds the folds with no matrix."
    require_blocks("`at_fold`", _BLOCKS_A_POINT * size, guess.shape[2], guess.dtype, remedy)
    inputs = (padded(ts, size, "edge"), condition_points, own, padded(guess, size, "edge", axis=1))
    return to_numpy(_completed(*jax.lax.stop_gradient((model, *inputs))))[:, :points]


@kernel
def _completed(model: Folded, ts: Array, condition_points: Array, own: Own, guess: Array) -> Array:
    def one(zs: Array) -> Array:
        v = _response(model, ts, condition_points, own, zs)[:, np.array(model.moving)]
        v = jnp.nan_to_num(v / jnp.abs(v).max(), nan=1)
        squares = jnp.sum(v * v, 1)
        integral = jnp.cumsum(jnp.diff(ts) * (squares[1:] + squares[:-1]) / 2)
        share = jnp.pad(integral, (1, 0))[:, None] / integral[-1]
        return jnp.concatenate([zs, v / jnp.sqrt(integral[-1]), share], axis=1)

    return jax.lax.map(one, guess)


def _response(
    model: Folded, ts: Array, condition_points: Int[Array, " times"], own: Own, zs: Array
) -> Array:
    """Return the response to the parameter, by the midpoint rule and without noise.

    That is a step of inverse iteration: near a fold, the null vector swamps all else in it.
    """
    original = model.original
    d = zs.shape[1]
    eye = np.eye(d, dtype=zs.dtype)
    hs = jnp.diff(ts)[:, None, None]
    middles = ((ts[1:] + ts[:-1]) / 2, (zs[1:] + zs[:-1]) / 2)
    slopes = jax.vmap(jax.jacfwd(original.drift, 1), (0, 0, None))(*middles, own)
    # A slight disturbance, so that neither a singular guess nor an idle parameter leaves nothing.
    pattern = np.cos(1 + np.arange(d * d, dtype=zs.dtype) ** 2).reshape(1, d, d)
    slight = jnp.finfo(zs.dtype).eps ** 0.5 / (ts[-1] - ts[0])
    halves = hs / 2 * (jnp.nan_to_num(slopes, posinf=0, neginf=0) + slight * pattern)

    B = jax.jacfwd(lambda zs: original.boundary(zs, own, False))(zs[condition_points]).swapaxes(
        0, 1
    )
    pins = np.zeros((len(condition_points), len(model.held), d), zs.dtype)
    pins[-1] = eye[list(model.held)]
    constant = -eye[:, d - len(model.held), None]  # the first of those is 1, and the others 0
    B = jnp.concatenate([B, pins], axis=1)

    by_point = jnp.zeros((len(ts), d, d), zs.dtype).at[condition_points].add(B)
    G, C = ((halves + sign * eye[None])[..., None] for sign in (1, -1))
    return fused(solve_shooting)(G, by_point[..., None], C, None, jnp.asarray(constant))[0][..., 0]
