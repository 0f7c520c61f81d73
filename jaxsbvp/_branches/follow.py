"""The entry point: find the first solution, and set out from it."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._jax.settings import with_own_settings
from .._model.args import Sweep, Unknown, all_leaves
from .._model.brownian import BrownianPath
from .._model.problem import Problem, as_one_path
from .._model.results import INVALID_INPUT, explain, to_code
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._refine.family import Family
from .._runtime.arrays import whole_number
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .branch import Branch, Course, collect
from .corrector import Corrector
from .walker import Walker


@with_own_settings
def follow(
    problem: Problem,
    path: BrownianPath | ArrayLike | tuple[ArrayLike, ArrayLike],
    guess: GuessLike,
    args: PyTree,
    *,
    tol: float | None = None,
    until: Callable[[Solution], ArrayLike] | None = None,
    max_steps: int = 500,
    progress: bool | None = None,
    key: PRNGKeyArray | None = None,
    max_points: int | None = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Branch:
    """Follow a solution as a parameter varies, round its folds.

    It chooses its own steps, and locates the folds and the branch points on the way. If it fails
    or is interrupted, it warns and returns what it has. It runs in Python, so not under `jit`. The
    arguments not listed here are those of `solve`.

    Args:
        guess: For the solution at the start of the sweep.
        args: As for `solve`, with one `Sweep` in place of the parameter.
        tol: Each solution's grid is refined until its error is within this.
        until: A function of each `Solution`. The branch ends with the first for which it is true.
        max_steps: The most steps along the branch.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.

    Raises:
        RuntimeError: If no solution is found at the start.
    """
    path = as_one_path("follow", problem, path, args, tol, max_points)
    if not (until is None or callable(until)):
        raise TypeError(
            "`until` must be a function of a Solution, such as lambda s: s.ys.max() > 9."
        )
    leaves = all_leaves(args)
    places = [i for i, x in enumerate(leaves) if isinstance(x, Sweep)]
    if len(places) != 1:
        raise ValueError(
            f"`args` must hold one Sweep(start, stop), in place of the parameter to vary, but it "
            f"holds {len(places)}."
        )
    sweep = leaves[places[0]]

    def is_sweep(x: object) -> bool:
        return isinstance(x, Sweep)

    args = jax.tree.map(lambda x: Unknown(x.start) if is_sweep(x) else x, args, is_leaf=is_sweep)
    method = Method.of(stepper, segmentation, newton)
    family = Family.of(problem, path, guess, args, method, (tol, key, max_points), places[0])
    corrector = Corrector(family, places[0])
    course = Course(corrector, sweep, until, whole_number("max_steps", max_steps), progress)

    start = corrector.first(sweep.start)
    if isinstance(start, Solution):
        code = int(to_code(start.result))
        raise (ValueError if code == INVALID_INPUT else RuntimeError)(
            f"No solution was found at the start of the sweep, {sweep.start:g}. Start where "
            "`solve` succeeds, and not on a fold or a branch point. " + explain(code, None)
        )
    sense = float(np.sign(sweep.stop - sweep.start))
    zs = np.array(start.flat.zs)
    zs[..., corrector.parameter] = sweep.start  # which rounding may have moved out of the range
    start = start._replace(
        flat=start.flat._replace(zs=zs), tangent=sense * start.tangent, sign=sense * start.sign
    )
    walker = Walker(corrector, sweep, start)
    return collect(course, walker, start, walker.walk(start))
