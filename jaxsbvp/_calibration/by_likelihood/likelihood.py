"""The log-likelihood of the records as a function of the parameters, by Laplace's method."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..._inference.group import Group, make_group
from ..._inference.linearised import Path
from ..._inference.log_likelihood import differentiable_total, find_modes
from ..._inference.mode import Mode
from ..._inference.plan import Plan, Steps, make_plans
from ..._inference.schedule import in_parts
from ..._inference.stretch import LatentModel
from ..._inference.study import Study, typical_args
from ..._jax.callbacks import explained
from ..._jax.capture import Captured, capture
from ..._jax.code import large_program
from ..._model.brownian import BrownianPath
from ..._prepared.prepared import solve_given
from ..._runtime.control import to_numpy
from ..._runtime.devices import Placement, cores, in_threads, is_default
from ..._shooting.segmentation import GrowthBound
from ..coordinates import Coordinates, Vector
from .quadratic import Quadratic, by_differences, by_gradients

# Parameters up to which differences of the value beat compiling its gradient.
MOST_DIFFERENCED = 16
_FINEST = 3e-3  # spacing of the differences, in standard errors


class Task(NamedTuple):
    """What the user asks of a fit."""

    study: Callable[[PyTree], Study]  # from the parameters
    log_prior: Callable[[PyTree], ArrayLike] | None
    key: PRNGKeyArray
    num_paths: int | None  # the least sample
    may_refine: bool  # whether the grid is ours
    may_move: bool  # if not, the point that another optimiser reached is only judged
    mesh: Placement

    @property
    def threads(self) -> int:
        """Several devices get one, since their work must start in the same order."""
        return cores() if is_default(self.mesh) else 1


class Traced(NamedTuple):
    groups: list[Group]
    log_prior: Array


class LikeliestPaths(NamedTuple):
    """The records at one value of the parameters, with their likeliest paths."""

    groups: list[Group]
    modes: list[Mode]
    log_prior: float

    @property
    def value(self) -> float:
        total = self.log_prior + sum(np.sum(np.asarray(x.log_likelihood)) for x in self.modes)
        return float(total) if np.isfinite(total) else -np.inf


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A `Surface` over the free coordinates. It never changes: each method returns another."""

    task: Task
    coordinates: Coordinates
    first: Study  # at the start
    grids: list[np.ndarray]
    cuts: list[np.ndarray] | None  # the shooting points of the user's segmentation
    plans: list[Plan]
    prepare: Captured  # the user's functions, traced once, from the parameters to `Traced`
    steps: list[Steps]
    warm: list[Path | None]  # where each search begins. A Gaussian model needs none.
    added: Quadratic | None = None  # a tether, or the correction that sampling found

    steady = 1.25  # see `Surface`

    @classmethod
    def of(cls, task: Task, coordinates: Coordinates, first: Study, grids: list) -> "Likelihood":
        cuts = _cuts(first, grids)
        plans = make_plans(first, grids, cuts)
        # There is room to halve the steps, so that the check of the grid compiles nothing.
        steps = jax.device_put([plan.steps(float, room=2) for plan in plans])

        def prepare(x: Array) -> Traced:
            params = coordinates.whole(coordinates.packing.unpack(x))
            prior = 0.0 if task.log_prior is None else jnp.sum(jnp.asarray(task.log_prior(params)))
            study = task.study(params)
            groups = [make_group(study, *pair) for pair in zip(plans, steps, strict=True)]
            return Traced([x._replace(steps=None) for x in groups], jnp.asarray(prior))

        with explained("`model`", "model(params)"):
            traced = capture(prepare, jax.ShapeDtypeStruct(coordinates.start.shape, float))
        warm = [_no_path(x.model, own) for x, own in zip(traced.shapes.groups, steps, strict=True)]
        return cls(task, coordinates, first, grids, cuts, plans, traced, steps, warm)

    @property
    def models(self) -> list[LatentModel]:
        return [group.model for group in self.prepare.shapes.groups]

    @property
    def inexact(self) -> list[int]:
        """The groups for which Laplace's value is only an approximation."""
        return [k for k, x in enumerate(self.models) if x.is_random and not x.is_gaussian]

    def at(self, u: Vector, thorough: bool = False) -> LikeliestPaths:
        """Return the likeliest paths at that point."""
        groups, log_prior = _run(self.prepare, self.coordinates.bounds.bounded(u))
        groups = _on(groups, self.steps)
        options = (np.asarray(thorough), self.task.mesh)
        modes = [find_modes(*pair, *options) for pair in zip(groups, self.warm, strict=True)]
        return LikeliestPaths(
            groups, modes, float(log_prior) + (self.added.at(u) if self.added else 0)
        )

    def value(self, u: Vector) -> float:
        return self.at(u).value

    def values(self, points: list[Vector]) -> Vector:
        return np.array(list(in_threads(self.value, points, self.task.threads)), float)

    def near(self, u: Vector) -> tuple[Self, float]:
        found = self.at(u)
        return self.starting_from(found), found.value

    def starting_from(self, found: LikeliestPaths) -> Self:
        """Return the same function, whose searches begin at those paths if they were found."""
        warm = [old and mode.path for old, mode in zip(self.warm, found.modes, strict=True)]
        return dataclasses.replace(self, warm=warm) if np.isfinite(found.value) else self

    def expand(self, here: Quadratic, is_near: bool) -> Quadratic | None:
        if len(here.point) <= MOST_DIFFERENCED:
            return here.resolved(lambda x: by_differences(self.values, x, _spacing(x), is_near))

        def gradients(points: list[Vector]) -> np.ndarray:
            return np.array(list(in_threads(self._gradient, points, self.task.threads)))

        return here.resolved(lambda x: by_gradients(gradients, x, _spacing(x)))

    def ridges(self, local: Quadratic) -> np.ndarray:
        # The tangent to a level, curved ridge seems to have curvature, but more on a wider view.
        reach = 2 * _spacing(local)
        return ~(np.abs(local.falls(self.values, reach).sum(0) / reach**2 - 1) < 0.5)

    def _gradient(self, u: Vector) -> Vector:
        bounds = self.coordinates.bounds
        slope = self.value_and_slope(bounds.bounded(u))[1] * bounds.slopes(u)
        return slope + (self.added.slope(u) if self.added else 0)

    def value_and_slope(self, x: Vector) -> tuple[float, Vector]:
        """Return Laplace's value with the prior, and its gradient in the parameters themselves."""
        value, gradient = _value_and_gradient(self.prepare, x, self.steps)
        return float(value), np.asarray(gradient)

    def finer(self, factor: int) -> "Likelihood":
        """Return it on grids with so many times the steps."""
        grids = [in_parts(grid, factor) for grid in self.grids]
        other = Likelihood.of(self.task, self.coordinates, self.first, grids)
        return dataclasses.replace(other, added=self.added)

    def halved(self) -> Self:
        """Return it with each step cut in two, which compiles nothing."""

        def halve(path: Path) -> Path:
            x, steps = to_numpy(path)
            return Path(x, np.repeat(steps, 2, axis=2)[:, :, : steps.shape[2]] / np.sqrt(2))

        steps = [plan.steps(float, parts=2, room=2) for plan in self.plans]
        steps, warm = jax.device_put((steps, [path and halve(path) for path in self.warm]))
        return dataclasses.replace(self, steps=steps, warm=warm)

    def up_to(self, share: float) -> Self:
        """Return the likelihood of the readings in that first share of each stretch."""

        def shortened(steps: Steps, model: LatentModel) -> Steps:
            ts, hs, _ = to_numpy(steps)
            elapsed = np.pad(np.cumsum(hs.sum(2), axis=1), ((0, 0), (1, 0)))
            shown = elapsed <= share * elapsed[:, -1:]
            return Steps(ts, hs * shown[:, 1:, None] if model.initial_value else hs, shown)

        steps = jax.device_put(list(map(shortened, self.steps, self.models)))
        return dataclasses.replace(self, steps=steps)


def _spacing(here: Quadratic) -> float:
    """Return a spacing at which rounding is a ten-thousandth of a second difference."""
    return max(_FINEST, np.sqrt(1e-10 * abs(here.value)))


def _cuts(study: Study, grids: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return the shooting points that the user's segmentation places on the path without noise."""
    if eqx.tree_equal(study.method.segmentation, GrowthBound()):
        return None

    def nodes(number: int, grid: np.ndarray) -> np.ndarray:
        noises = study.posed(number, grid).model.layout.noise_dim
        calm = BrownianPath(grid, np.zeros((len(grid) - 1, noises)))
        args = typical_args(study.args[number], keep_unknowns=True)
        method = study.method._replace(check=False)
        solution = solve_given(study.problem, calm, study.guess_for(number), args, method)
        return grid[np.asarray(solution.nodes)]

    return [nodes(*pair) for pair in enumerate(grids)]


def _no_path(model: LatentModel, steps: Steps) -> Path | None:
    """Return what stands for a warm start before there is one."""
    x = np.full((*np.shape(steps.shown), len(model.is_prior), 1), np.nan)
    normals = np.full((*np.shape(steps.hs), model.noises, 1), np.nan)
    return None if model.is_gaussian else jax.device_put(Path(*map(jnp.asarray, (x, normals))))


def _on(groups: list[Group], steps: list[Steps]) -> list[Group]:
    return [group._replace(steps=own) for group, own in zip(groups, steps, strict=True)]


@large_program
def _run(prepare: Captured, x: Vector) -> Traced:
    return prepare(x)


@large_program
def _value_and_gradient(prepare: Captured, x: Vector, steps: list[Steps]) -> tuple[Array, Array]:
    def value(x: Array) -> Array:
        groups, log_prior = prepare(x)
        return log_prior + differentiable_total(_on(groups, steps))

    return jax.value_and_grad(value)(x)
