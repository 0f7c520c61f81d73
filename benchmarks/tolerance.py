"""Time against true error on classic problems, beside SciPy's `solve_bvp`, on one core."""

from functools import partial

import jax
import numpy as np
import scipy.integrate
import timing
from classics import CLASSICS

import jaxsbvp as sbvp

TARGET = 1e-8
MAX_POINTS = 513


def with_scipy(case, tol):
    ts, (left, right) = np.linspace(*case.span, 9), case.ends
    guess = np.array([np.linspace(left, right, 9), np.full(9, (right - left) / np.ptp(ts))])
    with np.errstate(all="ignore"):
        solution = scipy.integrate.solve_bvp(
            lambda t, y: np.array([y[1], case.force(np, t, y[0], y[1])]),
            lambda a, b: np.array([a[0] - left, b[0] - right]),
            ts,
            guess,
            tol=tol,
            max_nodes=10**5,
        )
    return solution.x, solution.y.T


def loosest(case, solve):
    """The loosest tolerance, in half decades, at which the true error meets the target."""
    for tol in 10 ** -np.arange(3, 11, 0.5):
        if (error := case.error(*map(np.asarray, solve(tol)))) <= TARGET:
            return tol, error
    return None, np.nan


def compare(name, case):
    problem, guess = case.problem(), case.line()

    def direct(tol):
        solution = sbvp.solve(
            problem, case.span, guess, tol=tol, max_points=MAX_POINTS, throw=False
        )
        return solution.ts, solution.ys

    first = timing.seconds(lambda: direct(TARGET))[0]
    (ours, error), (theirs, their_error) = (
        loosest(case, x) for x in (direct, partial(with_scipy, case))
    )
    if ours is None:
        raise SystemExit(f"{name} did not reach {TARGET}.")
    if theirs is None:
        timing.row(name, f"{error:.0e}", "not reached", "", "", "", "", f"{first:.1f}")
        return np.nan, np.nan
    calls = (
        partial(jax.jit(direct), ours),
        partial(direct, ours),
        partial(with_scipy, case, theirs),
    )
    staged, eager, peer = (x[0] for x in timing.race(dict(enumerate(calls))).values())
    times = (f"{1e3 * x:.1f}" for x in (staged, eager, peer))
    timing.row(
        name, f"{error:.0e}", f"{their_error:.0e}", *times, f"{peer / staged:.1f}", f"{first:.1f}"
    )
    return peer / staged, peer / eager


def main():
    timing.start()
    times = ("ms under jit", "ms without", "SciPy's ms")
    timing.table("problem", "true error", "SciPy's", *times, "lead under jit", "first call, s")
    leads = np.nanmedian([compare(*item) for item in CLASSICS.items()], axis=0)
    print(f"\nThe median lead is {leads[0]:.1f} under jit, and {leads[1]:.2f} without.")


if __name__ == "__main__":
    main()
