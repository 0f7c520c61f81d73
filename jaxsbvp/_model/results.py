"""How a solve can end."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

_ADVISED_ERROR = 0.005  # of the range. It leaves room for an order that is not yet reached.
_UNMEASURABLE = 1e30  # times the range, which is as good as infinite in float32


class RESULTS(eqx.Enumeration):
    """The outcome for a path. `RESULTS[solution.result]` is its message."""

    successful = ""
    singular = (
        "The problem is singular, or too ill-conditioned for this precision: the conditions "
        "fix no solution, or many. Check that they are independent and that they pin down "
        "every free constant. Otherwise try a guess at which the equations are not "
        "degenerate, float64, or the default segmentation. If a state varies little about a large "
        "value, solve for its difference from that value."
    )
    not_converged = (
        "Newton's method did not converge, and there may be no solution. Try a better guess "
        "(a function of t, or the Solution of an easier problem), a finer grid, the default "
        "segmentation, ImplicitMidpoint() if the drift is stiff, or a larger "
        "Newton(max_steps=...) or rtol. An rtol below about 1e-6 needs float64. If it solves "
        "at another value of a parameter, it may have passed a fold, where solutions cease to "
        "exist: `follow` traces them round it."
    )
    nonfinite = (
        "The solve met non-finite values (NaN or infinity). Check that the callbacks and "
        "their derivatives are finite along the guess. If a state may leave the domain of a root "
        "or a logarithm, give the Problem `bounds`, such as (0, None). Try a finer grid, the "
        "default segmentation, or ImplicitMidpoint() if the drift is stiff or singular at an end. "
        "For a PDE, use Chebyshev() or Exponential(basis=...). A Field must not be read outside "
        "its span."
    )
    invalid_input = (
        "Invalid input. Check that the grid is finite and increasing and the same for all "
        "paths, that the increments and the guess hold no NaN or infinity, and that every "
        "condition's time is a grid point: see grid(t0, t1, steps, through=...). With `bounds`, "
        "the noise must vanish at any bound that the state reaches, since a bound neither "
        "reflects nor absorbs. Each lower bound must be below its upper one."
    )
    tolerance_not_met = (
        "The error could not be brought within `tol`: the grid reached `max_points`, or rounding "
        "stopped the refinement. Raise `tol` or `max_points`. A `tol` below about 1e-5 needs "
        "float64."
    )
    stalled = (
        "GMRES, which solves the linear problem of a large state, stalled. That happens where many "
        "modes hardly decay over the interval, as with undamped waves, or where the stepper does "
        "not damp them: use Chebyshev() or Exponential(basis=...). There may also be no solution. "
        "With fewer states, or with segmentation=Uniform(...), the solver uses a matrix."
    )
    unstable = (
        "The equation cannot be stepped forward: a disturbance grows too much over the interval "
        "for a state of this size. If the drift is stiff, the stepper is at fault: use Chebyshev() "
        "or Exponential(basis=...). If many modes truly grow, as "
        "in the control of a heat equation, only a small state can be solved for."
    )
    too_stiff = (
        "The drift decays faster along the solution than Chebyshev's stages allow for. Pass a "
        "larger Chebyshev(rate=...), take more steps, or give a guess at which it is as stiff."
    )
    grid_too_coarse = (
        "The grid is too coarse: the discrete equations are solved, but their steps do not follow "
        "the real ones, and the answer would be off by a tenth of its range or more. Take more "
        "steps, or pass `tol`. For a stiff drift, use stepper=Exponential() or Chebyshev(), or "
        "without noise Gauss(2). For a wave, use Dopri5(). If more steps do not help, there may be "
        "no solution, as past a blow-up or at a resonance, or the steps are lost in the rounding "
        "of the state: subtract its offset, or use float64. To study coarse grids, pass "
        "check=False."
    )


# The core and the checkpoint format use these positions as codes: append, never reorder.
NAMES = (
    "successful",
    "singular",
    "not_converged",
    "nonfinite",
    "invalid_input",
    "tolerance_not_met",
    "stalled",
    "unstable",
    "too_stiff",
    "grid_too_coarse",
)
SUCCESSFUL, SINGULAR, NOT_CONVERGED, NONFINITE, INVALID_INPUT, TOLERANCE_NOT_MET = range(6)
STALLED, UNSTABLE, TOO_STIFF, GRID_TOO_COARSE = range(6, len(NAMES))


def to_result(code: Int[Array, "..."]) -> RESULTS:
    """Wrap integer codes, which follow the order of the members."""
    return jax.tree.map(lambda _: code.astype(np.int32), RESULTS.successful)


def to_code(result: RESULTS) -> Int[Array, "..."]:
    """Undo `to_result`."""
    (code,) = jax.tree.leaves(result)
    return code


def message(code: int) -> str:
    """Return the advice that goes with a code."""
    return RESULTS[getattr(RESULTS, NAMES[code])]


class Trouble(eqx.Module):
    """Where the solve of one path was furthest off."""

    last: PyTree
    misses: Float[Array, "2 d"]  # relative: of each component, and of each condition
    times: Float[Array, " d"]  # of the components' misses
    states: int = eqx.field(static=True)  # how many of the components are the user's state
    has_switch: bool = eqx.field(static=True)
    has_bounds: bool = eqx.field(static=True)
    unknowns: int = eqx.field(static=True, default=0)  # components, which follow the state's
    hidden: int = eqx.field(static=True, default=0)  # the last components, of a fold
    order: int = eqx.field(static=True, default=1)  # at which the error falls with the step

    def __setstate__(self, state: dict[str, Any]) -> None:
        # That of an earlier release lacks the last fields.
        vars(self).update({"unknowns": 0, "hidden": 0, "order": 1} | state)

    @property
    def is_at_rest(self) -> bool:
        """Whether the closest iterate is constant, or zero, to a millionth."""
        leaves = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(self.last)]
        ys = np.concatenate(leaves, axis=1)
        size = np.abs(ys).max()
        share = 1e-6 if np.finfo(ys.dtype).bits == 64 else 1e-4
        return bool(size < np.finfo(ys.dtype).eps or np.abs(ys - ys[0]).max() <= share * size)


def explain(code: int, trouble: Trouble | None, error: Array | None = None) -> str:
    """Return the advice that goes with a code, and what is known of this path's failure."""
    if trouble is None or code in (SUCCESSFUL, INVALID_INPUT, UNSTABLE, TOO_STIFF):
        return message(code)
    misses = np.asarray(trouble.misses)
    notes = [message(code)]
    has_iterate = not np.isnan(misses).all()
    if code == GRID_TOO_COARSE:
        notes.append(_how_coarse(trouble))
    elif trouble.unknowns and not trouble.hidden and has_iterate and trouble.is_at_rest:
        notes = [
            "The states have collapsed to an equilibrium, or to zero, which fits any value of an "
            "Unknown and so does not determine it. For a cycle, start from a rough loop about the "
            "equilibrium, such as lambda t: [sin(2 pi t), cos(2 pi t)]. For an eigenfunction, add "
            "a condition that fixes its size."
        ]
    elif np.isnan(misses).all():
        notes.append("No try got past its first sweep, so suspect the guess first, then the grid.")
    else:
        kind, i = np.unravel_index(np.nanargmax(misses), misses.shape)
        other = "an Unknown" if i < trouble.states + trouble.unknowns else "an integral"
        other = "the fold's null vector" if i >= misses.shape[1] - trouble.hidden else other
        name = f"component {i}" if i < trouble.states else other
        where = f"condition {i}" if kind else f"{name} near t = {float(trouble.times[i]):.6g}"
        if code == TOLERANCE_NOT_MET:
            estimate = np.inf if error is None else float(error)
            size = f"about {estimate:.1e}" if np.isfinite(estimate) else "not yet measurable"
            notes.append(f"The error is {size}, and comes mostly from {where}.")
        elif misses[kind, i] > 1e-10:
            notes.append(f"Furthest off is {where}, by {misses[kind, i]:.1e} of its size.")
    if trouble.has_bounds and code == NOT_CONVERGED:
        notes.append("The equation or a condition may ask for a state outside `bounds`.")
    if trouble.unknowns and not trouble.hidden and code in (NOT_CONVERGED, SINGULAR, NONFINITE):
        notes.append(
            "If an Unknown has `bounds`, the root may lie outside them. If it has none, and its "
            "sign matters or it divides, give it some, as in Unknown(guess, bounds=(0.01, 10))."
        )
    if trouble.has_switch and code in (NOT_CONVERGED, SINGULAR):
        notes.append(
            "The equations compare or round the state. A switch such as `sign` or `where` has no "
            "derivative for Newton to follow: smooth it, as by tanh, or solve for its time."
        )
    return " ".join([*notes, "`solution.last` holds the closest iterate."])


def _how_coarse(trouble: Trouble) -> str:
    """Say where the error is largest, and how many steps would make it small."""
    shares = np.asarray(trouble.misses[0], float)
    i = int(shares.argmax())
    name = f"component {i}" if i < trouble.states else "an Unknown"
    where = f"Furthest off is {name} near t = {float(trouble.times[i]):.6g}"
    if not shares[i] < _UNMEASURABLE:
        return f"{where}, where half steps overflow."
    steps = len(jax.tree.leaves(trouble.last)[0]) - 1
    doublings = np.ceil(np.log2(shares[i] / _ADVISED_ERROR) / trouble.order)
    return (
        f"{where}, by {shares[i]:.2g} of its range. With this stepper, about "
        f"{steps * 2 ** int(doublings):,} steps should do."
    )


def count_failures(codes: Int[np.ndarray, " paths"]) -> str:
    """Count the failures by kind, as in "2 singular, 1 nonfinite"."""
    counts = np.bincount(codes, minlength=len(NAMES))
    return ", ".join(f"{n} {name}" for name, n in zip(NAMES[1:], counts[1:], strict=True) if n)
