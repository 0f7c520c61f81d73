"""`follow` against pseudo-arclength written by hand on SciPy, and a batch of folds against solves.

Both follow Bratu's problem from 0.1 round its fold and back, and find the fold to 1e-8.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import timing
from scipy import integrate, optimize

import jaxsbvp as sbvp

FOLD = 3.5138307191
TOL = 1e-8
BRATU = sbvp.Problem(
    lambda t, y, p: jnp.array([y[1], -p * jnp.exp(y[0])]),
    None,
    sbvp.TwoPoint(lambda a, b, p: (a[0], b[0])),
)


def ours():
    branch = sbvp.follow(BRATU, (0, 1), np.zeros(2), sbvp.Sweep(0.1, 4), tol=TOL)
    return float(branch.folds[0].args), len(branch)


def by_hand(tol):
    """With exact Jacobians, a secant predictor, and arclength in the plane of u'(0) and p."""

    def rates(t, y, p):
        return np.array([y[1], -p[0] * np.exp(y[0])])

    def slopes(t, y, p):
        zero, heat = 0 * t, np.exp(y[0])
        return np.array([[zero, zero + 1], [-p[0] * heat, zero]]), np.array([[zero], [-heat]])

    def solve(ts, ys, point, normal):
        def ends(a, b, p):
            return np.array([a[0], b[0], normal @ ([a[1], p[0]] - point)])

        def end_slopes(a, b, p):
            first = np.array([[1, 0], [0, 0], [0, normal[0]]])
            return first, np.array([[0, 0], [1, 0], [0, 0]]), np.array([[0], [0], [normal[1]]])

        options = {"fun_jac": slopes, "bc_jac": end_slopes, "tol": tol, "max_nodes": 10**5}
        return integrate.solve_bvp(rates, ends, ts, ys, point[1:], **options)

    def place(found):
        return np.array([found.y[1, 0], found.p[0]])

    ts = np.linspace(0, 1, 11)
    branch = [solve(ts, np.zeros((2, 11)), np.array([0, p]), np.array([0, 1])) for p in (0.1, 0.2)]
    while branch[-1].p[0] > 0.1:
        old, last = branch[-2:]
        chord = place(last) - place(old)
        length = np.linalg.norm(chord)
        factor = min(2, 0.6 / length)
        guess = last.y + factor * (last.y - old.sol(last.x))
        branch.append(solve(last.x, guess, place(last) + factor * chord, chord / length))
        if not branch[-1].success:
            raise SystemExit("SciPy lost the branch.")
    top = np.argmax([found.p[0] for found in branch])
    near = branch[top]

    def lowered(slope):
        return -solve(near.x, near.y, np.array([slope, near.p[0]]), np.array([1, 0])).p[0]

    bracket = [place(found)[0] for found in branch[top - 1 : top + 2]]
    return -optimize.minimize_scalar(lowered, bracket, tol=1e-5).fun, len(branch)


def first_call(name):
    calls = {"follow": ours, "solve": lambda: sbvp.solve(BRATU, (0, 1), np.zeros(2), 1.0, tol=TOL)}
    return timing.seconds(calls[name])[0]


def batches():
    """dX = (1 + X^2)(dt + 0.05 o dW), and Bratu's problem with noise in its heat."""
    keys = jax.random.split(jax.random.key(0), 4096)
    paths = sbvp.BrownianPath.sample(keys, sbvp.grid(0, 1, 256), 1)
    scalar = sbvp.Problem(
        lambda t, x, c: 1 + x * x,
        lambda t, x, c: 0.05 * (1 + x * x),
        sbvp.TwoPoint(lambda a, b, c: b - a - c),
    )
    heated = sbvp.Problem(BRATU.drift, lambda t, y, p: jnp.array([[0.0], [0.3]]), BRATU.boundary)
    timing.table("4,096 paths", "solves, ms", "folds, ms", "ratio")
    for name, problem, guess, value in (
        ("scalar", scalar, 0.3, 2.5),
        ("Bratu", heated, np.zeros(2), 3.0),
    ):
        folded = (sbvp.at_fold(problem), paths, guess, sbvp.Unknown(value))
        plain = (problem, paths, guess, value)
        calls = [lambda x=x: sbvp.solve_batch(*x, throw=True).ys for x in (plain, folded)]
        solves, folds = (x[0] for x in timing.race(dict(enumerate(calls))).values())
        timing.row(name, f"{1e3 * solves:.0f}", f"{1e3 * folds:.0f}", f"{folds / solves:.1f}")


def main():
    timing.start(cores=2)
    if sys.argv[1:]:
        print(first_call(sys.argv[1]))
        return
    # The loosest tolerance that still finds the fold, and the one that `follow` is given.
    loosest = next(x for x in 10.0 ** -np.arange(3, 9) if abs(by_hand(x)[0] - FOLD) < TOL * FOLD)
    calls = {"follow": ours}
    calls |= {f"SciPy, tol {x:g}": lambda x=x: by_hand(x) for x in (loosest, TOL)}
    results = timing.race(calls)
    timing.table("Bratu's diagram", "solutions", "the fold's error", "warm, ms", "against follow")
    for name, (best, _, (fold, count)) in results.items():
        ratio = best / results["follow"][0]
        timing.row(name, count, f"{abs(fold - FOLD):.0e}", f"{1e3 * best:.0f}", f"{ratio:.1f}")

    solve, follow = (
        float(subprocess.check_output([sys.executable, __file__, name], text=True).split()[-1])
        for name in ("solve", "follow")
    )
    timing.table("first solve, s", "first follow, s", "ratio")
    timing.row(f"{solve:.1f}", f"{follow:.1f}", f"{follow / solve:.1f}")
    batches()


if __name__ == "__main__":
    main()
