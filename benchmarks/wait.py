"""How long a user waits, from a cold process, as a multiple of plain JAX's first call."""

import dataclasses
import json
import subprocess
import sys

import jax
import numpy as np
import peers
import timing
from workloads import STEPS, WORKLOADS

import jaxsbvp as sbvp

UNSTABLE = WORKLOADS["unstable"]
PROCESSES = 2


def waits():
    ts, rng = sbvp.grid(0.0, 1.0, STEPS), np.random.default_rng(0)
    dW = rng.normal(size=(1300, STEPS, 1)) / STEPS**0.5
    path, paths = sbvp.BrownianPath(ts, dW[0]), sbvp.BrownianPath(ts, dW[:1000])

    def solve(path, power=3, lam=UNSTABLE.lam):
        # New functions each time, as in a notebook.
        workload = dataclasses.replace(UNSTABLE, force=lambda x, lam: lam**2 * (x + x**power))
        entry = sbvp.solve_batch if path.dW.ndim == 3 else sbvp.solve
        return entry(peers.problem_of(workload), path, workload.guess, lam).ys

    def on_other_grids():
        grids = (sbvp.grid(0.0, 1.0, steps) for steps in (450, 470, 485, 500, 511))
        return [solve(sbvp.BrownianPath.sample(jax.random.key(0), ts, 1)) for ts in grids]

    gradient = jax.grad(lambda lam, paths: solve(paths, lam=lam).mean())
    calls = {
        "plain JAX": lambda: peers.plain_jax(UNSTABLE, ts)(dW[:1], None),
        "The first `solve`": lambda: solve(path),
        "With an edited drift": lambda: solve(path, 5),
        "The same cell again": lambda: solve(path, 5),
        "Five more grids, with their noise": on_other_grids,
        "The first `solve_batch`, 1,000 paths": lambda: solve(paths),
        "Then 1,300 paths": lambda: solve(sbvp.BrownianPath(ts, dW)),
        "`solve` under `jit`": lambda: jax.jit(solve)(path),
        "`solve_batch` under `jit`": lambda: jax.jit(solve)(paths),
        "Its gradient under `jit`": lambda: jax.jit(gradient)(UNSTABLE.lam, paths),
    }
    return {name: timing.seconds(call)[0] for name, call in calls.items()}


def main():
    timing.start(cores=2)
    if sys.argv[1:] == ["--once"]:
        print(json.dumps(waits()))
        return
    command = [sys.executable, __file__, "--once"]
    runs = [
        json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
        for _ in range(PROCESSES)
    ]
    best = {name: min(run[name] for run in runs) for name in runs[0]}
    timing.table("wait", "seconds", "in first calls of plain JAX")
    for name, seconds in best.items():
        timing.row(name, f"{seconds:.2f}", f"{seconds / best['plain JAX']:.2f}")


if __name__ == "__main__":
    main()
