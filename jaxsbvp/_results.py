"""How a solve can end."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int


class RESULTS(eqx.Enumeration):
    """The outcome for a path. `RESULTS[solution.result]` is its message."""

    successful = ""
    singular = (
        "The problem is singular, or too ill-conditioned for this precision: the conditions "
        "fix no solution, or many. Check that they are independent and that they pin down "
        "every free constant. Otherwise try a guess at which the equations are not "
        "degenerate, float64, or the default segmentation."
    )
    not_converged = (
        "Newton's method did not converge, and there may be no solution. Try a better guess "
        "(a function of t, or the Solution of an easier problem), a finer grid, the default "
        "segmentation, ImplicitMidpoint() if the drift is stiff, or a larger "
        "Newton(max_steps=...) or rtol. An rtol below about 1e-6 needs float64."
    )
    nonfinite = (
        "The solve met non-finite values (NaN or infinity). Check that the callbacks and "
        "their derivatives are finite along the guess. Try a finer grid, the default "
        "segmentation, or ImplicitMidpoint() if the drift is stiff or singular at an end."
    )
    invalid_input = (
        "Invalid input. Check that the grid is finite and increasing and the same for all "
        "paths, that the increments and the guess hold no NaN or infinity, and that every "
        "condition's time is a grid point: see grid(t0, t1, steps, through=...)."
    )


# The core and the checkpoint format use these positions as codes: append, never reorder.
NAMES = ("successful", "singular", "not_converged", "nonfinite", "invalid_input")
SUCCESSFUL, SINGULAR, NOT_CONVERGED, NONFINITE, INVALID_INPUT = range(len(NAMES))


def to_result(code: Int[Array, "..."]) -> RESULTS:
    """Wrap integer codes, which follow the order of the members."""
    return jax.tree.map(lambda _: code.astype(jnp.int32), RESULTS.successful)


def to_code(result: RESULTS) -> Int[Array, "..."]:
    """The inverse of `to_result`."""
    (code,) = jax.tree.leaves(result)
    return code


def message(code: int) -> str:
    """The advice that goes with a code."""
    return RESULTS[getattr(RESULTS, NAMES[code])]


def count_failures(codes: Int[np.ndarray, " paths"]) -> str:
    """Count the failures by kind, as in "2 singular, 1 nonfinite"."""
    counts = np.bincount(codes, minlength=len(NAMES))
    return ", ".join(f"{n} {name}" for name, n in zip(NAMES[1:], counts[1:], strict=True) if n)
