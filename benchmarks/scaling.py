"""How time and memory grow with the problem, the number of paths and the number of cores."""

import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import timing

import jaxsbvp as sbvp


def one_path(label, example, steps, rule=None):
    path = example.sample(jax.random.key(0), steps)

    def solve(path):
        return sbvp.solve(
            example.problem, path, example.guess, example.args, segmentation=rule, throw=False
        )

    compiled = jax.jit(solve).lower(path).compile()
    best, _, solution = timing.race({"": lambda: compiled(path)}, rounds=3)[""]
    if not solution.success:
        raise SystemExit(f"{label}: {solution}")
    timing.row(
        label, f"{best * 1e3:,.1f}", f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}"
    )


def simulation(paths):
    example = sbvp.examples.benchmark(20)

    def run(paths):
        inputs = (
            example.problem,
            jax.random.key(0),
            example.grid(512),
            example.guess,
            example.args,
        )
        return sbvp.simulate(*inputs, num_paths=paths, progress=False).count

    first, _ = timing.seconds(lambda: run(1024))
    elapsed, count = timing.seconds(lambda: run(paths))
    return first, elapsed, count


def reaction_diffusion(paths, d=64):
    def drift(t, u, _):
        padded = jnp.pad(u, 1)
        spreading = 0.02 * (d + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])
        return spreading - u - u**3 + 4 * jnp.sin(2 * jnp.pi * t)

    problem = sbvp.Problem(drift, lambda t, u, _: jnp.ones(d), sbvp.Periodic(), noise="diagonal")
    noise = sbvp.BrownianPath.sample(
        jax.random.split(jax.random.key(0), paths), sbvp.grid(0, 1, 512), d
    )
    solve = eqx.filter_jit(lambda noise: sbvp.solve_batch(problem, noise, jnp.zeros(d)))
    best, compiling, solutions = timing.race({"": lambda: solve(noise)}, rounds=1)[""]
    return compiling, best, int(solutions.success.sum())


JOBS = {job.__name__: job for job in (simulation, reaction_diffusion)}


def in_own_process(job, paths, cores):
    """Peak memory and the number of cores belong to a whole process."""
    out = subprocess.check_output(
        [sys.executable, __file__, job, str(paths), str(cores)], text=True
    )
    first, elapsed, solved, peak = json.loads(out.splitlines()[-1])
    timing.row(
        job,
        cores,
        f"{solved:,} of {paths:,}",
        f"{first:.1f}",
        f"{paths / elapsed:,.0f}",
        f"{peak:,.0f}",
    )


def main():
    if len(sys.argv) == 4:
        timing.start(int(sys.argv[3]))
        print(json.dumps([*JOBS[sys.argv[1]](int(sys.argv[2])), timing.peak_megabytes()]))
        return
    timing.table("job", "cores", "paths solved", "compile, s", "paths/s", "peak MB")
    for run in (
        ("simulation", 100_000, 1),
        ("simulation", 100_000, 2),
        ("simulation", 10**6, 2),
        ("reaction_diffusion", 16, 2),
    ):
        in_own_process(*run)

    print()
    timing.start()
    timing.table("one path", "ms", "working memory, MB")
    mild = sbvp.examples.benchmark(1)
    for steps in 10 ** np.arange(4, 7):
        one_path(f"{steps:,} steps", mild, steps)
    for count in (1000, 10_000):
        one_path(f"{count:,} segments of 10 steps", mild, 10 * count, sbvp.Uniform(count))
    for count in (1000, 10_000):
        one_path(
            f"{count:,} switching points, 10 steps apart",
            sbvp.examples.problem1(count + 1),
            10 * count,
        )


if __name__ == "__main__":
    main()
