"""A GPU's answers against the CPU's, and its times beside hand-written JAX and Diffrax.

It needs no network, prints each line as it is measured, and leaves out what no longer fits in
`--minutes`. The jitted jobs compile side by side while the answers are compared, and nothing is
timed until all have. Without a GPU it runs a GPU's layout on the CPU, at small sizes. It exits with
1 if an answer differs.
"""

import argparse
import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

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
# The peers' dense Jacobians limit a chunk: to this many entries of the shooting vector in all.
PEER_ENTRIES = 2**21
PEER_UNROLLS = (1, 16)  # steps of a scan that are written out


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


class Job(NamedTuple):
    workload: str
    name: str
    paths: int
    call: Callable | Future  # of increments; or the compiled call and its wait, once it is ready


def jobs_for(name, sizes, compilers):
    """Return what is timed on one workload, with the jitted jobs handed to the compilers."""
    workload = WORKLOADS[name]
    ts = sbvp.grid(0.0, 1.0, STEPS)

    def compiled(job, paths, solve):
        shape = jax.ShapeDtypeStruct((paths, STEPS, 1), float)
        tracing, lowered = timing.seconds(partial(jax.jit(solve).lower, shape))

        def finish():
            compiling, call = timing.seconds(lowered.compile)
            return call, tracing + compiling

        return Job(name, job, paths, compilers.submit(finish))

    def peer(job, make, paths, **options):
        return compiled(job, paths, partial(make(workload, ts, paths, **options), lam=workload.lam))

    solve = peers.jaxsbvp_direct(workload, ts)
    direct = partial(solve, lam=workload.lam)
    middle = sizes[1:3] or sizes
    jitted = [compiled("jit", x, direct) for x in middle]

    widest = min(PEER_ENTRIES // (2 * workload.oscillators * workload.segments), middle[-1])
    widths = {widest, max(widest // 8, 1)}
    plain = [peer("plain JAX", peers.plain_jax, x, unroll=n) for x in widths for n in PEER_UNROLLS]
    diffrax = [peer("Diffrax", peers.diffrax_optimistix, x) for x in widths]

    from_python = [Job(name, "no jit", x, direct) for x in sizes]
    if name == "unstable":
        gradient = jax.grad(lambda lam, dW: jnp.mean(solve(dW, lam) ** 2))
        from_python.append(Job(name, "gradient", middle[0], partial(gradient, workload.lam)))
        from_python.append(Job(name, "one hard path", middle[0], direct))
    return plain + diffrax + jitted + from_python


class Timed(NamedTuple):
    rate: float  # in paths a second
    paths: int
    wait: float  # what the first call took beyond a warm one
    xs: np.ndarray | None  # some of the answers


def timed(job):
    dW = jax.random.normal(jax.random.key(0), (job.paths, STEPS, 1)) / STEPS**0.5
    if job.name == "one hard path":
        dW = dW.at[-1].multiply(30)
    call, compiling = job.call.result() if isinstance(job.call, Future) else (job.call, 0)

    def some_answers():  # since a million trajectories fill a tenth of the card
        ys = jax.block_until_ready(call(dW))
        return ys[:4, -STEPS:, 0] if ys.ndim else None

    ((best, first, xs),) = timing.race({"": some_answers}, rounds=3).values()
    return Timed(job.paths / best, job.paths, compiling + first, xs)


def race(jobs, is_late):
    """Time the jobs of one workload, and return whether the answers agree."""

    def show(name, found):
        lead = f"{found.rate / plain.rate:.2f}"
        cells = (f"{found.paths:,}", f"{found.rate:,.0f}", lead, f"{found.wait:.1f}")
        timing.row(jobs[0].workload, name, *cells)

    names = ("plain JAX", "Diffrax")
    plain, diffrax = (max(timed(x) for x in jobs if x.name == name) for name in names)
    show("plain JAX", plain)
    show("Diffrax", diffrax)
    agrees = True
    for job in (x for x in jobs if x.name not in names and not is_late()):
        found = timed(job)
        show(job.name, found)
        if found.xs is not None:
            agrees &= bool(np.abs(found.xs - plain.xs).max() < 1e-7)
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

    has_gpu = jax.default_backend() != "cpu"
    sizes = [4096, 32_768, 262_144, 2**20] if has_gpu else [64]
    with ThreadPoolExecutor(os.cpu_count()) as compilers:
        with on("gpu"):
            races = [jobs_for(x, sizes, compilers) for x in chosen if x in WORKLOADS]
        agrees = compare(is_past(1 / 2), [int(x) for x in chosen if x.isdigit()])
    timing.table("workload", "job", "paths", "paths/s", "times plain JAX", "first call, s")
    with on("gpu"):
        for jobs in (x for x in races if not is_past(1)()):
            agrees &= race(jobs, is_past(1))
    print("The answers agree." if agrees else "SOME ANSWERS DIFFER.")
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
