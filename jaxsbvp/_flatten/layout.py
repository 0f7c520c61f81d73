"""Find out, and check, the shapes of a problem. Nothing here computes with values."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem import Problem
from .._solution import Args
from .packing import Packing, arrays_from_lists


@dataclasses.dataclass(frozen=True)
class Layout:
    """The flat state holds the user's state, then the unknowns, then the integrals."""

    state: Packing
    unknowns: Packing
    integrals: Packing
    noise_dim: int

    @property
    def size(self) -> int:
        return self.state.size + self.unknowns.size + self.integrals.size

    def unpack(self, z: Float[Array, "... d"]) -> tuple[PyTree, list[Array], PyTree]:
        first, second = self.state.size, self.state.size + self.unknowns.size
        return (
            self.state.unpack(z[..., :first]),
            self.unknowns.unpack(z[..., first:second]),
            self.integrals.unpack(z[..., second:]),
        )


def find_layout(
    problem: Problem, y: PyTree, args: Args, unknowns: list[Array], dtype: Any
) -> Layout:
    """Call each callback on an abstract state like `y`, and refuse what does not fit."""
    state, parameters = Packing.of(y, dtype), Packing.of(unknowns, dtype)
    if state.size == 0:
        raise ValueError("The guess holds no numbers. It must be a state, such as jnp.zeros(d).")
    found: list[Layout] = []

    def look(state: Packing) -> None:
        t, y = jnp.zeros((), dtype), state.unpack(jnp.zeros(state.size, dtype))
        values = args.fill(parameters.unpack(jnp.zeros(parameters.size, dtype)))
        fields = [_drift(problem, state, t, y, values)]
        noise_dim = 0
        if problem.diffusion is not None:
            fields.append(state.conform(problem.diffusion(t, y, values), "`diffusion`"))
            noise_dim = _noise_dim(problem, state, [g.shape for g in fields[1]])
        integral = arrays_from_lists(problem.boundary.density(t, y, values))
        integrals = Packing.of(integral, dtype)
        times = problem.boundary.points()
        ys = state.unpack(jnp.zeros((2 if times is None else len(times), state.size), dtype))
        integral = integrals.unpack(jnp.zeros(integrals.size, dtype))
        residuals = _residuals(problem.boundary.residual(integral, ys, values), dtype)

        # A real guess for a complex problem is promoted: no imaginary part is ever dropped.
        needed = tuple(
            any(map(jnp.iscomplexobj, x)) for x in zip(jax.tree.leaves(y), *fields, strict=True)
        )
        complex_conditions = residuals.size > residuals.count == state.count + parameters.count
        if complex_conditions and not any(needed + parameters.complex):
            needed = (True,) * len(needed)
        if needed != state.complex:
            return look(dataclasses.replace(state, complex=needed))
        _check_count(residuals, state, parameters)
        found.append(Layout(state, parameters, integrals, noise_dim))

    eqx.filter_eval_shape(lambda: look(state))
    return found[0]


def _drift(problem: Problem, state: Packing, t: Array, y: PyTree, args: PyTree) -> list[Array]:
    leaves = state.conform(problem.drift(t, y, args), "`drift`")
    shapes = tuple(x.shape for x in leaves)
    if shapes != state.shapes:
        raise ValueError(
            f"`drift` returned shape {state.describe(shapes)}, but the state (the guess) has shape "
            f"{state.describe(state.shapes)}. They must be equal: nothing is broadcast. The guess "
            "is a single state, a function of t or a Solution."
        )
    return leaves


def _residuals(returned: PyTree, dtype: Any) -> Packing:
    returned = arrays_from_lists(returned)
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


def _check_count(residuals: Packing, state: Packing, unknowns: Packing) -> None:
    given, needed = residuals.size, state.size + unknowns.size
    if given == needed:
        return
    counts = (
        f"The boundary gives {given} conditions, but the problem needs {needed}: {state.size} for "
        f"the state and {unknowns.size} for Unknown parameters"
    )
    if any(state.complex + unknowns.complex + residuals.complex):
        counts += " (a complex number counts as two)"
    if given < needed:
        raise ValueError(f"{counts}. That is too few: add {needed - given}.")
    raise ValueError(
        f"{counts}. That is too many. Remove {given - needed}, or free as many parameters by "
        "putting Unknown(guess) in args. To pin both ends of a diffusion you want a diffusion "
        "bridge, which is a different problem: here the noise is drawn first."
    )
