"""Say when a large state that GMRES could not solve is worth the blocks of its Jacobian.

The steppers that do not damp are also used for waves and for elliptic problems. Those have many
modes that grow or never decay, which defeat GMRES, and which an elimination does not mind.
"""

import numpy as np

from .._flatten.model import Stepping
from .._model.results import INVALID_INPUT, SUCCESSFUL, UNSTABLE
from .._runtime.chunks import working_bytes
from .._runtime.memory import available_bytes
from .._shooting.steps import most_tiles
from .._shooting.system import Own, Solver
from .method import Setup
from .stiff import Samples, fastest_rates

_DEAR_BLOCKS = 256  # states, at which a path with blocks takes a gigabyte
_STABLE_DECAY = 3.4  # in a step, past which even Dopri5 turns it into growth
_MOST_FOR_BLOCKS = 1000  # states, at which it takes minutes


def may_take_either(setup: Setup) -> bool:
    """Return whether products are to be tried first, with blocks as the last resort."""
    _, points, d = setup.guess.shape
    damps = setup.stepper_name in ("Chebyshev", "Exponential")
    is_settled = damps or setup.system.solver is Solver.MARCH or setup.model.plane is not None
    if is_settled or not setup.may_be_matrix_free:
        return False
    slots = min(points, most_tiles(points - 1) + 1)
    is_dear = _DEAR_BLOCKS <= d < _MOST_FOR_BLOCKS
    return is_dear and working_bytes(points, slots, d, setup.guess.dtype) <= available_bytes()


def blocks_may_help(setup: Setup, own: Own, codes: np.ndarray) -> bool:
    """Return whether some path failed by products, and not by the fault of the stepper."""
    failed = codes[~np.isin(codes, (SUCCESSFUL, INVALID_INPUT))]
    if not failed.size:
        return False
    return not ((failed == UNSTABLE).all() and _turns_decay_into_growth(setup, own))


def _turns_decay_into_growth(setup: Setup, own: Own) -> bool:
    if not isinstance(setup.system.advance, Stepping):  # the user's may be implicit
        return False
    samples = Samples.of(setup.system.ts, setup.guess[:1])
    rates = np.asarray(fastest_rates(setup.model, samples, [x[:1] for x in own]))
    return bool(np.all(np.real(rates) * samples.hs[None] < -_STABLE_DECAY))
