"""The entry point for a fold as a problem. Its equations are in `_flatten.fold`."""

import dataclasses
from collections.abc import Callable

from jaxtyping import PyTree

from .._model.problem import AtFold, Problem, require_problem


def at_fold(problem: Problem, parameter: Callable[[PyTree], object] | None = None) -> Problem:
    """Return the problem with one more condition: that its solution be a fold.

    So its `args` hold one more `Unknown`, for the parameter whose value at the fold is sought. The
    guess and `ys` are states of `problem`. It goes wherever a `Problem` goes, and with noise each
    path has a fold of its own. With a `Sweep` in another parameter, `follow` traces a curve of
    folds.

    Args:
        problem: Any problem.
        parameter: Picks that parameter out of `args`, as `lambda args: args["load"]` does. It is
            needed only if there are other `Unknown`s, and the guess is not one of `branch.folds`.
    """
    require_problem(problem)
    if isinstance(problem, AtFold):
        raise ValueError(
            "This problem is already at a fold. For a cusp, `follow` it in another parameter, and "
            "see `branch.folds`."
        )
    if not (parameter is None or callable(parameter)):
        raise TypeError('`parameter` must be a function, such as lambda args: args["load"].')
    fields = {x.name: getattr(problem, x.name) for x in dataclasses.fields(Problem)}
    return AtFold(**fields, parameter=parameter)
