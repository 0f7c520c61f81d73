"""Trace the callbacks, and from them find out and check the shapes of a problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._jax.callbacks import capture_repeatable, explained, require_arguments
from .._jax.capture import Captured, capture
from .._jax.tracing import like
from .._model.args import Args
from .._model.boundary import AbstractBoundary
from .._model.problem import AtFold, Problem
from .._runtime.arrays import arrays_from_lists
from .packing import Packing

TIME, STATE = 0, 1  # places among the arguments of a captured drift or diffusion


@dataclasses.dataclass(frozen=True)
class Layout:
    """The flat state holds the user's state, then the unknowns, the integrals and any others."""

    state: Packing
    unknowns: Packing
    integrals: Packing
    noise_dim: int
    hidden: int = 0  # components that the user never sees, such as a fold's null vector

    @property
    def size(self) -> int:
        return self.state.size + self.unknowns.size + self.integrals.size + self.hidden

    def unpack(self, z: Float[Array | np.ndarray, "... d"]) -> tuple[PyTree, list[Array], PyTree]:
        first = self.state.size
        second = self.state.size + self.unknowns.size
        return (
            self.state.unpack(z if first == self.size else z[..., :first]),
            self.unknowns.unpack(z[..., first:second]) if second > first else [],
            self.integrals.unpack(z[..., second : self.size - self.hidden]),
        )


class Callbacks(NamedTuple):
    """Each takes two arguments of its own, and last the arrays and the blanks of `Args`."""

    drift: Captured
    diffusion: Captured | None
    density: Captured
    residual: Captured

    @property
    def of_time(self) -> list[Captured]:
        """The callbacks whose first argument is the time."""
        return [fn for fn in (self.drift, self.diffusion, self.density) if fn is not None]


def find_layout(
    problem: Problem,
    state: Packing,
    args: Args,
    unknowns: Packing,
    own: list[jax.ShapeDtypeStruct],
    added: int,
) -> tuple[Layout, Callbacks]:
    """Call each callback on an abstract state, and refuse what does not fit.

    So many conditions will be `added` to the user's.
    """
    if state.size == 0:
        raise ValueError("The guess holds no numbers. It must be a state, such as jnp.zeros(d).")
    t = jax.ShapeDtypeStruct((), state.dtype)
    y = state.like()
    boundary = problem.boundary
    parameters = (like(args.arrays), args.interleave(unknowns.like(), own))
    about = (
        f"States are shaped like the guess, here {state.describe(state.shapes)}, and `args` is "
        f"what was passed to the solve, here of type {args.kind}."
    )

    def trace(
        name: str, call: str, fn: Callable[..., PyTree], *first: PyTree, field: bool
    ) -> Captured:
        def callback(a: PyTree, b: PyTree, parameters: tuple[list[Array], list[Array]]) -> PyTree:
            value = fn(a, b, args.fill(parameters[1], parameters[0]))
            return state.conform(value, name) if field else arrays_from_lists(value)

        with explained(name, call, about):
            if field:
                require_arguments(name, fn, call)
                return capture_repeatable(name, callback, *first, parameters, guard=STATE)
            return capture(callback, *first, parameters, guard=STATE)

    drift = trace("`drift`", "fn(t, y, args)", problem.drift, t, y, field=True)
    _check_drift(state, tuple(x.shape for x in drift.shapes))
    diffusion = None
    noise_dim = 0
    fields = [drift.shapes]
    if problem.diffusion is not None:
        diffusion = trace("`diffusion`", "fn(t, y, args)", problem.diffusion, t, y, field=True)
        noise_dim = _noise_dim(problem, state, [g.shape for g in diffusion.shapes])
        fields.append(diffusion.shapes)
    density = _nothing()
    if type(boundary).density is not AbstractBoundary.density:
        density = trace("the integrand", "fn(t, y, args)", boundary.density, t, y, field=False)
    integrals = Packing.of(density.shapes, state.dtype)
    times = boundary.points()
    ys = state.like(2 if times is None else len(times))
    call = getattr(boundary, "_call", "residual(integral, ys, args)")
    require_arguments(
        "The boundary function", hasattr(boundary, "_call") and getattr(boundary, "fn", None), call
    )
    residual = trace(
        "the boundary function", call, boundary.residual, integrals.like(), ys, field=False
    )
    _require_forward_mode(Callbacks(drift, diffusion, density, residual))
    residuals = _residuals(residual.shapes, state.dtype)

    # A real guess for a complex problem is promoted: no imaginary part is ever dropped.
    needed = tuple(
        any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves)
        for leaves in zip(jax.tree.leaves(y), *fields, strict=True)
    )
    complex_conditions = residuals.size > residuals.count == state.count + unknowns.count - added
    if complex_conditions and not any(needed + unknowns.complex):
        needed = (True,) * len(needed)
    if needed != state.complex:
        promoted = dataclasses.replace(state, complex=needed)
        return find_layout(problem, promoted, args, unknowns, own, added)
    _check_count(residuals, state, unknowns, added, isinstance(problem, AtFold))
    layout = Layout(state, unknowns, integrals, noise_dim)
    return layout, Callbacks(drift, diffusion, density, residual)


@functools.cache
def _nothing() -> Captured:
    return capture(lambda: None)


def _require_forward_mode(callbacks: Callbacks) -> None:
    for name, fn in callbacks._asdict().items():
        if fn is not None and fn.is_reverse_only:
            raise TypeError(
                f"The {name} passes the state through a jax.custom_vjp, but Newton's method needs "
                "forward derivatives. Give that function a jax.custom_jvp in its place, which "
                "serves both directions, or call it without its custom rule."
            )


def _check_drift(state: Packing, shapes: tuple[tuple[int, ...], ...]) -> None:
    if shapes != state.shapes:
        raise ValueError(
            f"`drift` returned shape {state.describe(shapes)}, but the state (the guess) has shape "
            f"{state.describe(state.shapes)}. They must be equal: nothing is broadcast. The guess "
            "is a single state, a function of t, a Guess(ts, ys) or a Solution."
        )


def _residuals(returned: PyTree, dtype: DTypeLike) -> Packing:
    if any(x.dtype == bool for x in jax.tree.leaves(returned)):
        raise ValueError(
            "The boundary function returned booleans. Return residuals that must vanish: "
            "ya[0] - 1, not ya[0] == 1."
        )
    return Packing.of(returned, dtype)


def _noise_dim(problem: Problem, state: Packing, shapes: list[tuple[int, ...]]) -> int:
    returned = (
        f"`diffusion` returned shape {state.describe(shapes)} for a state of shape "
        f"{state.describe(state.shapes)}"
    )
    like_state = tuple(shapes) == state.shapes
    if like_state and (problem.noise == "diagonal" or state.count == 1):
        return state.count
    if problem.noise == "diagonal":
        raise ValueError(f'{returned}. With noise="diagonal" the two must be equal.')
    if like_state:
        raise ValueError(
            f"{returned}, which is ambiguous. For one Brownian motion shared by all components, "
            "add a trailing noise axis: g[..., None]. For an independent one per component, pass "
            'noise="diagonal" to Problem.'
        )
    dims = {shape[-1:] for shape in shapes}
    if tuple(shape[:-1] for shape in shapes) != state.shapes or len(dims) != 1 or () in dims:
        raise ValueError(
            f"{returned}. It must be the state's shape with one trailing noise axis, such as "
            f"{state.describe([(*shape, 1) for shape in state.shapes])} for one Brownian motion."
        )
    return shapes[0][-1]


def _check_count(
    residuals: Packing, state: Packing, unknowns: Packing, added: int, is_fold: bool
) -> None:
    given = residuals.size
    needed = state.size + unknowns.size - added
    if given == needed:
        return
    counts = (
        f"The boundary gives {given} conditions, but the problem needs {needed}: {state.size} for "
        f"the state and {max(unknowns.size - added, 0)} for Unknown parameters"
    )
    if is_fold and given == needed + 1:
        raise ValueError(
            "`at_fold` adds a condition, so `args` must hold one more Unknown: write "
            "Unknown(guess) for the parameter whose value at the fold is sought."
        )
    if any(state.complex + unknowns.complex + residuals.complex):
        counts += " (a complex number counts as two)"
    if given > needed and any(state.complex) and not all(unknowns.complex):
        raise ValueError(
            f"{counts}. An Unknown with a real guess is real. For a complex one, such as an "
            "eigenvalue, write Unknown(0j), or add 0j to your guess."
        )
    if given < needed:
        raise ValueError(f"{counts}. That is too few: add {needed - given}.")
    raise ValueError(
        f"{counts}. That is too many. Remove {given - needed}, or free as many parameters by "
        "putting Unknown(guess) in args. To pin both ends of a diffusion you want a diffusion "
        "bridge: state the start with Initial, and pass the end to `condition` as Observations."
    )
