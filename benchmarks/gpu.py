"""A GPU's answers against the CPU's, and its times beside hand-written JAX and Diffrax.

It needs no network, prints each line as it is measured, and leaves out what no longer fits in
`--minutes`. Without a GPU it runs a GPU's layout on the CPU, at small sizes. It exits with 1 if an
answer differs.
"""

import argparse
import contextlib
import os
import sys
import tempfile
import time
from functools import partial

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.pop("JAX_PLATFORMS", None)  # the CPU is needed too

import jax
import jax.numpy as jnp
import numpy as np
import peers
import timing
from workloads import STEPS, WORKLOADS

import jaxsbvp as sbvp

UNSTABLE = WORKLOADS["unstable"]
PEER_CHUNKS = (4096, 32_768)  # paths at a time. Their dense Jacobians limit the peers.


@contextlib.contextmanager
def on(platform):
    """Work on the CPU in its own layout, or on the default device in a GPU's."""
    os.environ["JAXSBVP_LAYOUT"] = platform
    with jax.default_device(jax.devices("cpu" if platform == "cpu" else None)[0]):
        yield [jax.default_device.value]


def increments(paths, steps=STEPS):
    return np.random.default_rng(0).normal(size=(paths, steps, 1)) / steps**0.5


def batch(lam=UNSTABLE.lam, steps=128, **options):
    paths = sbvp.BrownianPath(sbvp.grid(0, 1, steps), increments(64, steps))
    return sbvp.solve_batch(peers.problem_of(UNSTABLE), paths, UNSTABLE.guess, lam, **options)


def relaxing(k):
    return sbvp.Problem(lambda t, x, _: -k * (x + x**3), lambda t, x, _: 0.5, sbvp.Initial(1.0))


def resumed(devices):
    """The first paths come from a checkpoint that the CPU wrote."""
    inputs = (relaxing(1.0), jax.random.key(0), sbvp.grid(0, 1, 32), 0.0)
    layout = os.environ["JAXSBVP_LAYOUT"]
    with tempfile.TemporaryDirectory() as folder:
        run = partial(sbvp.simulate, *inputs, checkpoint=f"{folder}/run.npz", progress=False)
        with on("cpu") as cpus:
            run(num_paths=64, devices=cpus)
        os.environ["JAXSBVP_LAYOUT"] = layout
        return run(num_paths=256, devices=devices).mean


def fitted(devices):
    def loss(solutions):
        return (jnp.mean(solutions.ys[:, -1]) - 0.3) ** 2

    inputs = (loss, jax.random.key(0), sbvp.grid(0, 1, 32), 0.0)
    return sbvp.calibrate(relaxing, 2.0, *inputs, num_paths=64, devices=devices).params


def refined(_):
    ends = sbvp.TwoPoint(lambda ya, yb, _: (ya[0], yb[0]))
    bratu = sbvp.Problem(lambda t, y, _: jnp.array([y[1], -3 * jnp.exp(y[0])]), None, ends)
    return sbvp.solve(bratu, (0, 1), [0, 0], tol=1e-4).evaluate(0.5)[0]


def large(_):
    def drift(t, u, _):
        return 50 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) - u - u**3 + jnp.cos(2 * np.pi * t)

    ring = sbvp.Problem(drift, lambda t, u, _: jnp.ones(128), sbvp.Periodic(), noise="diagonal")
    path = sbvp.BrownianPath.sample(jax.random.key(0), sbvp.grid(0, 1, 32), 128)
    return sbvp.solve(ring, path, np.zeros(128), stepper=sbvp.Exponential(basis="fourier")).ys


def rare(devices):
    inputs = (relaxing(1.0), jax.random.key(0), sbvp.grid(0, 1, 32), 0.0)
    options = {"observe": lambda s: s.ys[-1], "above": 1.3, "rtol": 0.02, "devices": devices}
    return sbvp.probability(*inputs, **options).value


def conditioned(_):
    data = sbvp.Observations([0.5, 1.0], [0.6, 0.1], sigma=0.1)
    inputs = (jax.random.key(0), sbvp.grid(0, 1, 32), 0.0)
    return sbvp.condition(relaxing(1.0), data, *inputs, num_paths=64).log_likelihood


# Each with the share of its size by which it may differ in float64 and in float32. Those for a
# chance are four standard errors of the difference, since rounding can change its draws.
CHECKS = {
    "a batch": (lambda _: batch().ys, 1e-7, 2e-3),
    "its gradient": (lambda _: jax.grad(lambda x: jnp.mean(batch(x).ys ** 2))(20.0), 1e-7, 2e-3),
    "`simulate`, resumed from a CPU's checkpoint": (resumed, 1e-7, 2e-3),
    "`calibrate` by a loss": (fitted, 1e-5, 1e-2),
    "`tol`": (refined, 2e-4, 2e-4),
    "a large state": (large, 1e-7, 2e-3),
    "`probability`": (rare, 0.12, 0.12),
    "`condition`": (conditioned, 1e-6, 2e-3),
}


def compare(is_late, precisions):
    """Return whether all the answers agree."""
    timing.table("answer", "precision", "difference from the CPU", "allowed")
    agrees = True
    for bits in precisions:
        for name, (job, *allowed) in CHECKS.items():
            if is_late():
                timing.row(name, f"float{bits}", "no time was left", "")
                continue
            answers = []
            for platform in ("cpu", "gpu"):
                with jax.enable_x64(bits == 64), on(platform) as devices:
                    answers.append(np.asarray(job(devices)))
            difference = np.abs(answers[1] - answers[0]).max() / np.abs(answers[0]).max()
            agrees &= bool(difference <= allowed[bits == 32])
            timing.row(name, f"float{bits}", f"{difference:.0e}", f"{allowed[bits == 32]:.0e}")
    return agrees


def rate_of(call, dW):
    """Return the paths a second, what the first call took beyond that, and some of the answers."""
    ((best, first, ys),) = timing.race({"": lambda: call(dW)}, rounds=2).values()
    return len(dW) / best, first, np.asarray(ys[:256, -STEPS:, 0]) if ys.ndim else None


def race(name, sizes, is_late):
    """Time one workload at those sizes, and return whether the answers agree."""
    workload = WORKLOADS[name]
    ts = sbvp.grid(0.0, 1.0, STEPS)
    direct = partial(peers.jaxsbvp_direct(workload, ts), lam=workload.lam)
    dW = jax.random.normal(jax.random.key(0), (max(sizes), STEPS, 1)) / STEPS**0.5

    def fastest(make):
        chunks = {min(x, max(sizes)) for x in PEER_CHUNKS}
        runs = (
            (partial(make(workload, ts, chunk), lam=workload.lam), dW[:chunk]) for chunk in chunks
        )
        return max((rate_of(*run) for run in runs), key=lambda found: found[0])

    def show(job, paths, rate, first, _):
        timing.row(
            name, job, f"{paths:,}", f"{rate:,.0f}", f"{rate / plain[0]:.2f}", f"{first:.1f}"
        )

    plain = fastest(peers.plain_jax)
    show("plain JAX", min(max(sizes), PEER_CHUNKS[-1]), *plain)
    jobs = [("no jit", direct, x) for x in sizes] + [
        ("jit", jax.jit(direct), x) for x in sizes[1:3] or sizes
    ]
    if name == "unstable":
        middle = sizes[min(1, len(sizes) - 1)]
        solve = peers.jaxsbvp_direct(workload, ts)
        gradient = partial(jax.grad(lambda lam, dW: jnp.mean(solve(dW, lam) ** 2)), workload.lam)
        jobs += [("gradient", gradient, middle)]
        jobs += [("one hard path", lambda dW: direct(dW.at[-1].multiply(30)), middle)]
    agrees = True
    for job, call, paths in (x for x in jobs if not is_late()):
        found = rate_of(call, dW[:paths])
        show(job, paths, *found)
        if found[2] is not None:
            agrees &= bool(np.abs(found[2][:16] - plain[2][:16]).max() < 1e-7)
    if not is_late():
        show("Diffrax", min(max(sizes), PEER_CHUNKS[-1]), *fastest(peers.diffrax_optimistix))
    return agrees


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=8.5, help="after which nothing is begun")
    parser.add_argument("--only", nargs="+", choices=["64", "32", "unstable", "mild", "d4"])
    options = parser.parse_args()
    chosen = options.only or ["64", "32", "unstable", "mild", "d4"]
    timing.start(cores=None)
    began = time.monotonic()

    def is_past(share):
        return lambda: time.monotonic() - began > 60 * options.minutes * share

    agrees = compare(is_past(1 / 2), [int(x) for x in chosen if x.isdigit()])
    has_gpu = jax.default_backend() != "cpu"
    sizes = [4096, 32_768, 262_144, 2**20] if has_gpu else [64]
    timing.table("workload", "job", "paths", "paths/s", "times plain JAX", "first call, s")
    with on("gpu"):
        for name in (x for x in chosen if x in WORKLOADS and not is_past(1)()):
            agrees &= race(name, sizes, is_past(1))
    print("The answers agree." if agrees else "SOME ANSWERS DIFFER.")
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
