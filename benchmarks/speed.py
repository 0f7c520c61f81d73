"""Paths a second against other ways to do the job, on one core, with the answers compared."""

import argparse
from functools import partial

import jax
import numpy as np
import peers
import timing
from workloads import STEPS, WORKLOADS

import jaxsbvp as sbvp

# Each peer with the paths it is given (the slow ones get fewer) and how closely its x must agree.
# Plain JAX solves the same discrete equations. The others differ by their discretisation error.
PEERS = {
    "jaxsbvp": (peers.jaxsbvp, 4096, 0.0),
    "jaxsbvp, no jit": (peers.jaxsbvp_direct, 4096, 1e-9),
    "plain JAX": (peers.plain_jax, 4096, 1e-8),
    "Diffrax": (peers.diffrax_optimistix, 512, 5e-3),
    "SciPy": (peers.scipy_solve_bvp, 64, 5e-3),
    "tinydiffeq": (peers.tinydiffeq_solve_bvp, 256, None),  # its mesh is fixed: only reported
}


def compare(label, workload, most_paths):
    ts = sbvp.grid(0.0, 1.0, STEPS)
    dW = sbvp.BrownianPath.sample(jax.random.split(jax.random.key(0), most_paths), ts, 1).dW
    names = list(PEERS)[: None if label in ("mild", "unstable") else 3]
    solvers = {name: (PEERS[name][0](workload, ts), dW[: PEERS[name][1]]) for name in names}
    results = timing.race(
        {name: partial(*x, workload.lam) for name, x in solvers.items()}, rounds=3
    )
    our_time, _, ours = results["jaxsbvp"]
    for name, (best, compiling, ys) in results.items():
        difference = np.max(np.abs(ys[:, -STEPS:, 0] - ours[: len(ys), 1:, 0]))
        allowed = PEERS[name][2]
        if allowed is not None and not difference <= allowed:  # NaN if any path failed
            raise SystemExit(f"{name} is off by {difference} on {label}, or failed on a path.")
        rate = len(ys) / best
        ratio = len(ours) / our_time / rate
        timing.row(
            label, name, f"{rate:,.0f}", f"{ratio:.1f}", f"{difference:.0e}", f"{compiling:.1f}"
        )


def main():
    choices = [*WORKLOADS, "alone"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=choices, default=choices)
    options = parser.parse_args()
    timing.start()
    timing.table("workload", "solver", "paths/s", "jaxsbvp's lead", "difference in x", "compile, s")
    for name in options.only:
        if name == "alone":
            compare("unstable, one path", WORKLOADS["unstable"], 1)
        else:
            compare(name, WORKLOADS[name], 4096 // WORKLOADS[name].oscillators)


if __name__ == "__main__":
    main()
