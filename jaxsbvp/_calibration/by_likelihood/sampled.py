"""The log-likelihood by importance sampling. With the same draws at every point, it is smooth."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._inference import guided, push, windows
from ..._inference.group import Group
from ..._inference.linearised import Path
from ..._inference.proposal import Proposal
from ..._inference.stretch import PseudoObservations, Stretch
from ..._inference.windows import Terms, Weighed
from ..._jax.code import large_program
from ..._jax.settings import on_accelerator
from ..._runtime.devices import Placement, in_threads
from ..._runtime.memory import require_memory
from ..coordinates import Vector
from .likelihood import Likelihood
from .quadratic import Quadratic, by_differences

FEWEST_PATHS = 256  # whose weights show their own spread to within a tenth
SPACING = 0.1  # of the differences, which is wide enough that a path that fails hardly shows
_PUSH_COST = 16  # of a nonlinear path that is pushed on to the data, against the others
_SAME_CURVATURE = 0.1  # a share, which moves a standard error by 5%
_LEAST_FALL = 0.1  # in a standard error, where a parabola falls by 0.5 and a ridge hardly at all


class SampledValue(NamedTuple):
    wide: Weighed  # with the chosen windows
    narrow: Weighed  # with those of half the width
    failed: float  # a share of the paths


class _Design(NamedTuple):
    """How one group is sampled."""

    number: int
    proposal: Proposal
    pseudo: PseudoObservations | None
    width: int = 1  # of the windows, in nodes


@dataclasses.dataclass(frozen=True)
class Sampled:
    """A `Surface`. The proposals and the windows are chosen at its centre."""

    likelihood: Likelihood
    centre: Vector
    paths: int
    designs: list[_Design]
    follows_laplace: bool  # whether Laplace's value has a maximum, and so gave a true basis
    known: dict[tuple[bytes, int], SampledValue]  # only to save work

    steady = 2.0  # see `Surface`

    @classmethod
    def about(
        cls, likelihood: Likelihood, centre: Vector, paths: int, follows_laplace: bool
    ) -> Self:
        found = likelihood.at(centre)
        likelihood = likelihood.starting_from(found)
        each = ((k, found.groups[k], found.modes[k].path) for k in likelihood.inexact)
        designs = [_design(likelihood, *x) for x in each]
        return cls(likelihood, centre, paths, designs, follows_laplace, {})

    @property
    def work(self) -> int:
        """The cost of one path, in nodes of a linear model."""
        total = 0
        for k, proposal, *_ in self.designs:
            is_dear = proposal is push.paired and not self.likelihood.models[k].linear
            total += np.size(self.likelihood.steps[k].shown) * (_PUSH_COST if is_dear else 1)
        return total

    def estimate(self, u: Vector) -> SampledValue:
        name = (u.tobytes(), self.paths)
        if name not in self.known:
            self.known[name] = self._estimate(u)
        return self.known[name]

    def _estimate(self, u: Vector) -> SampledValue:
        groups, modes, log_prior = self.likelihood.at(u)
        exact = [x.log_likelihood for k, x in enumerate(modes) if k not in self.likelihood.inexact]
        wide = narrow = Weighed(
            log_prior + sum(map(np.sum, exact)), np.zeros(self.paths // 2), np.inf
        )
        failed = 0.0
        for design in self.designs:
            path = modes[design.number].path
            is_plain = 2 * design.width >= path.x.shape[1]
            half = design._replace(width=path.x.shape[1] if is_plain else design.width // 2)
            terms = _terms(self.likelihood, half, groups[design.number], path, self.paths)
            failed = max(failed, np.isnan(terms).any(2).mean())
            own = windows.weigh(terms)
            narrow = narrow.joined(own)
            wide = wide.joined(own if is_plain else windows.weigh(windows.summed(terms, 2)))
        return SampledValue(wide, narrow, failed)

    def value(self, u: Vector) -> float:
        return float(self.estimate(u).wide.log_likelihood)

    def values(self, points: list[Vector]) -> Vector:
        return np.array([self.value(u) for u in points])

    def near(self, u: Vector) -> tuple[Self, float]:
        is_there = np.array_equal(u, self.centre)
        other = (
            self if is_there else self.about(self.likelihood, u, self.paths, self.follows_laplace)
        )
        return other, other.value(u)

    def curves_as_laplace(self, here: Quadratic) -> bool:
        bends = np.diag(by_differences(self.values, here, SPACING, None).curvature)
        return self.follows_laplace and bool(np.abs(bends - 1).max() < _SAME_CURVATURE)

    def expand(self, here: Quadratic, is_near: bool) -> Quadratic | None:
        # If the others agree, the mixed differences are small too, and they are most of the work.
        local = by_differences(
            self.values, here, SPACING, None if self.curves_as_laplace(here) else True
        )
        return local if np.isfinite(local.curvature).all() else None

    def ridges(self, local: Quadratic) -> np.ndarray:
        if self.follows_laplace:
            return np.zeros(len(local.gradient), bool)
        return ~(local.falls(self.values, 1).min(0) > _LEAST_FALL - np.abs(local.gradient))


def _design(likelihood: Likelihood, number: int, group: Group, modes: Path) -> _Design:
    """Choose the cheapest proposal whose weights are even in a pilot sample, and its windows."""
    model = group.model
    pseudo = _fit_pseudo_observations(group, modes, likelihood.task.key)
    has_exact = np.any(np.asarray(group.fields["seen"]) & (np.asarray(group.fields["sigma"]) == 0))
    may_be_guided = model.initial_value and not (model.linear or has_exact)
    for proposal in [guided.paired] * may_be_guided + [push.paired]:
        design = _Design(number, proposal, pseudo)
        paths = FEWEST_PATHS if proposal is guided.paired or model.linear else push.MOST_LANES
        terms = _terms(likelihood, design, group, modes, paths)
        width = windows.choose_width(terms)
        if proposal is push.paired or windows.are_even(terms, width, exempt=0.02):
            return design._replace(width=width if width < terms.shape[2] else modes.x.shape[1])
    raise AssertionError("The push is always accepted.")


def _terms(likelihood: Likelihood, design: _Design, group: Group, modes: Path, paths: int) -> Terms:
    """Return the log weights of so many paths, summed over the design's windows."""
    task = likelihood.task
    stretches, *shape = np.shape(group.steps.hs)
    fitting = push.lanes_that_fit(modes.x.shape[2], group.fields["values"].shape[2], tuple(shape))
    most = (
        min(paths, 16 * fitting // stretches) if on_accelerator() else min(push.MOST_LANES, fitting)
    )
    lanes = max(2, most // 2 * 2)  # even, since the draws come in pairs
    needed = 6 * 8 * paths * stretches * (shape[0] // design.width + 1)
    require_memory(needed, f"Weighing {paths:,} paths", "Lower `num_paths`, or leave it out.")

    def chunk(number: int) -> Terms:
        inputs = (group, modes, design.pseudo, task.key, np.array([design.number, number]))
        terms = np.asarray(_log_weights(*inputs, design.proposal, lanes, task.mesh))
        return windows.summed(terms, design.width)[:, np.arange(lanes).reshape(2, -1).T.ravel()]

    # The first call, which compiles, is for one chunk alone.
    chunks = in_threads(chunk, range(-(-paths // lanes)), task.threads)
    return np.concatenate(list(chunks), axis=1)[:, :paths]


@large_program
def _fit_pseudo_observations(group: Group, modes: Path, key: Array) -> PseudoObservations | None:
    return group.map(
        lambda x, mode: push.fit_pseudo_observations(x, mode, jr.fold_in(key, x.number)), modes
    )


@large_program
def _log_weights(
    group: Group,
    modes: Path,
    pseudo: PseudoObservations | None,
    key: PRNGKeyArray,
    stream: ArrayLike,
    proposal: Proposal,
    lanes: int,
    mesh: Placement,
) -> Array:
    """Draw one chunk. `stream` holds the numbers of the group and of the chunk."""

    def one(stretch: Stretch, mode: Path, pseudo: PseudoObservations | None, key: Array) -> Array:
        key = jr.fold_in(key, stretch.number)
        return proposal(stretch._replace(pseudo=pseudo), mode, key, lanes).log_weights

    key = functools.reduce(jr.fold_in, stream, key)  # pyright: ignore
    return group.map(one, modes, pseudo, shared=(key,), mesh=mesh)
