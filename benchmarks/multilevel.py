"""The cost of a mean to a stated error: `expectation` against `simulate`, warm, on two cores.

The mean is that of `X(1)` for the Ito equation `dX = 0.1 X dt + 0.3 X dW`, which is exp(0.1).
`simulate` is given the grid and the number of paths that reach each error at the least cost, and
the better of two large chunk sizes. Its time is scaled up from a run of a million paths at most.
"""

import argparse
from functools import partial

import jax
import numpy as np
import timing

import jaxsbvp as sbvp

PROBLEM = sbvp.Problem(
    lambda t, x, _: 0.1 * x, lambda t, x, _: 0.3 * x, sbvp.Initial(1.0), calculus="ito"
)
EXACT = np.exp(0.1)
VARIANCE = EXACT**2 * np.expm1(0.09)
TOLS = (1e-2, 1e-3, 1e-4)
CHUNKS = (8192, 65_536)


def end(solution):
    return solution.ys[-1]


def bias(steps):
    """R3 multiplies the state by the cubic Taylor polynomial of a normal exponent."""
    mean, variance = 0.055 / steps, 0.09 / steps
    factor = 1 + mean + (mean**2 + variance) / 2 + (mean**3 + 3 * mean * variance) / 6
    return abs(factor**steps - EXACT)


def plain(tol):
    grids = [n for n in range(1, 1000) if bias(n) < tol]
    paths = {n: int(VARIANCE / (tol**2 - bias(n) ** 2)) + 1 for n in grids}
    steps = min(grids, key=lambda n: (n + 16) * paths[n])
    inputs, count = (
        (PROBLEM, jax.random.key(0), sbvp.grid(0, 1, steps), 1.0),
        min(paths[steps], 10**6),
    )
    run = partial(sbvp.simulate, *inputs, num_paths=count, observe=end, progress=False)
    chunks = {str(size): partial(run, chunk_size=min(size, count)) for size in CHUNKS}
    best = min(seconds for seconds, _, _ in timing.race(chunks, 1).values())
    return steps, paths[steps], best * paths[steps] / count


def multilevel(tol):
    def run(key):
        return sbvp.expectation(
            PROBLEM, key, sbvp.grid(0, 1, 4), 1.0, observe=end, tol=tol, progress=False
        )

    results = [timing.seconds(partial(run, key)) for key in jax.random.split(jax.random.key(0), 20)]
    errors = [estimate.mean - EXACT for _, estimate in results]
    return np.sqrt(np.mean(np.square(errors))), np.median([seconds for seconds, _ in results])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    image = parser.parse_args().plot
    timing.start(cores=2)
    timing.table(
        "tol",
        "error over 20 keys",
        "expectation, s",
        "simulate's steps and paths",
        "simulate, s",
        "lead",
    )
    times = []
    for tol in TOLS:
        (error, ours), (steps, paths, theirs) = multilevel(tol), plain(tol)
        timing.row(
            f"{tol:g}",
            f"{error:.1e}",
            f"{ours:.2f}",
            f"{steps}, {paths:,}",
            f"{theirs:.2f}",
            f"{theirs / ours:.1f}",
        )
        times.append((ours, theirs))
    if image:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
        ax.loglog(TOLS, times, "o-", label=["expectation", "simulate"])
        ax.set(xlabel="tol", ylabel="seconds")
        ax.legend()
        figure.savefig(image, dpi=110)


if __name__ == "__main__":
    main()
