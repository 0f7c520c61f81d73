"""Work against true error: R3 beside SRA1 on problem 2, and beside LogODE on problem 3."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import timing

import jaxsbvp as sbvp

PATHS = 256
TRUE_STEPS = 2**18
STUDIES = (
    (
        "problem 2",
        sbvp.examples.problem2(),
        1e-3,
        {sbvp.R3: (64, 256, 1024), sbvp.SRA1: (2, 8, 32)},
    ),
    (
        "problem 3",
        sbvp.examples.problem3(),
        1e-2,
        {sbvp.R3: (256, 4096, 32768), sbvp.LogODE: (16, 64, 256)},
    ),
)


def measure(example, stepper, steps):
    """The time to draw and solve, and the mean largest error against a far finer path."""

    def solve(paths):  # unchecked, since the coarsest grids are meant to be far off
        inputs = (example.problem, paths, example.guess, example.args)
        return sbvp.solve_batch(*inputs, stepper=stepper, check=False).ys

    @jax.jit
    def coarse_and_true(key):
        fine = example.sample(key, TRUE_STEPS)
        # The fine path is taken as linear on each step, so it has no areas of its own.
        areas = (0 * fine.dW, 0 * fine.dW[:, :, None] * fine.dW[:, None])
        coarse = sbvp.BrownianPath(fine.ts, fine.dW, *areas).coarsen(TRUE_STEPS // steps)
        return coarse, example.exact(fine)[:: TRUE_STEPS // steps]

    paths, true = jax.lax.map(coarse_and_true, jax.random.split(jax.random.key(0), PATHS))
    error = np.abs(solve(paths) - true).max(axis=(1, 2)).mean()
    job = jax.jit(lambda key: solve(example.sample(key, steps, PATHS, levy=stepper.levy)))
    return timing.race({"": lambda: job(jax.random.key(1))}, rounds=3)[""][0], error


def time_to_reach(target, times, errors):
    if not np.isfinite(errors).all() or errors[-1] > target:
        raise SystemExit(f"The grids reach only {errors}.")
    return np.exp(np.interp(-np.log(target), -np.log(np.minimum.accumulate(errors)), np.log(times)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="work-precision.png")
    options = parser.parse_args()
    timing.start()
    timing.table("problem", "true error", "stepper", f"ms for {PATHS} paths", "against R3")
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
    for ax, (name, example, target, grids) in zip(axes, STUDIES, strict=True):
        needed = {}
        for stepper, sizes in grids.items():
            times, errors = np.array([measure(example, stepper(), steps) for steps in sizes]).T
            needed[stepper] = time_to_reach(target, times, errors)
            ax.loglog(
                times * 1e3,
                errors,
                "o-",
                label=f"{stepper.__name__}, {sizes[0]} to {sizes[-1]:,} steps",
            )
            lead = f"{needed[sbvp.R3] / needed[stepper]:.0f}"
            timing.row(name, target, stepper.__name__, f"{needed[stepper] * 1e3:,.1f}", lead)
        ax.axhline(target, color="0.5", linestyle=":", label="target")
        ax.set(title=name, xlabel=f"ms to draw and solve {PATHS} paths", ylabel="true error")
        ax.xaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18))
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
