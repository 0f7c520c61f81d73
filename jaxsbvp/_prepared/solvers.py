"""Choose how to deal with the Jacobian: by its blocks, by products with it, or not at all.

The steppers that do not damp are also used for waves and for elliptic problems. Those have many
modes that grow or never decay, which defeat GMRES, and which an elimination does not mind.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._flatten.model import Model, Stepping
from .._large.attempt import PRODUCTS
from .._large.march import MARCHING
from .._model.results import INVALID_INPUT, SUCCESSFUL, UNSTABLE
from .._runtime.chunks import working_bytes
from .._runtime.memory import available_bytes
from .._shooting.attempt import BLOCKS
from .._shooting.segmentation import AbstractSegmentation, GrowthBound
from .._shooting.steps import most_tiles
from .._shooting.system import Own, Solver
from .._steppers.base import AbstractStepper
from .._steppers.chebyshev import Chebyshev
from .._steppers.exponential import Exponential
from .._steppers.gauss import Gauss
from .stiff import Samples, fastest_rates

if TYPE_CHECKING:
    from .prepared import Prepared

_DEAR_BLOCKS = 256  # states, at which a path with blocks takes a gigabyte
_STABLE_DECAY = 3.4  # in a step, past which even Dopri5 turns it into growth
_MOST_FOR_BLOCKS = 1000  # states, at which it takes minutes
# States, from which on Newton's method does without a matrix. If the stepper damps fast modes,
# GMRES is soon the quicker. With any other it may stall, so the blocks are kept while they fit.
_LARGE_IF_DAMPED = 48
_TOO_LARGE_FOR_BLOCKS = 400


def solvers_for(
    model: Model, stepper: AbstractStepper, segmentation: AbstractSegmentation, is_marched: bool
) -> tuple[Solver, Solver | None]:
    """Return the solver, and another if Python may try both."""
    if is_marched:
        return MARCHING, None
    d = model.layout.size
    has_own_matrix = isinstance(stepper, Gauss) or model.layout.hidden
    if has_own_matrix or type(segmentation) is not GrowthBound:
        return BLOCKS, None
    if isinstance(stepper, Chebyshev | Exponential):
        return PRODUCTS if d >= _LARGE_IF_DAMPED else BLOCKS, None
    first, other = (PRODUCTS, BLOCKS) if d >= _TOO_LARGE_FOR_BLOCKS else (BLOCKS, PRODUCTS)
    return first, other if _DEAR_BLOCKS <= d < _MOST_FOR_BLOCKS and model.plane is None else None


def in_turn(prepared: "Prepared") -> list["Prepared"]:
    """Return the problem for each solver that Python tries: products first, and then blocks."""
    _, points, d = prepared.guess.shape
    slots = min(points, most_tiles(points - 1) + 1)
    needed = working_bytes(points, slots, d, prepared.guess.dtype)
    if not prepared.other_strategies or needed > available_bytes():
        return [prepared]
    has_blocks = prepared.system.solver.has_blocks
    other = prepared.with_system(solver=PRODUCTS if has_blocks else BLOCKS)
    other = dataclasses.replace(other, strategies=prepared.other_strategies)
    return [other, prepared] if has_blocks else [prepared, other]


def blocks_may_help(prepared: "Prepared", own: Own, codes: np.ndarray) -> bool:
    """Return whether some path failed by products, and not by the fault of the stepper."""
    failed = codes[~np.isin(codes, (SUCCESSFUL, INVALID_INPUT))]
    if not failed.size:
        return False
    return not ((failed == UNSTABLE).all() and _turns_decay_into_growth(prepared, own))


def _turns_decay_into_growth(prepared: "Prepared", own: Own) -> bool:
    if not isinstance(prepared.system.advance, Stepping):  # the user's may be implicit
        return False
    samples = Samples.of(prepared.system.ts, prepared.guess[:1])
    rates = np.asarray(fastest_rates(prepared.model, samples, [x[:1] for x in own]))
    return bool(np.all(np.real(rates) * samples.hs[None] < -_STABLE_DECAY))
