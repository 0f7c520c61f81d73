"""What several test files share. Sharing a problem and its shapes shares its compilation."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import jaxsbvp as sbvp

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
# A sample mean may be this many standard errors off: a false alarm once in 16,000 checks.
SIGMAS = 4


def close(actual, desired, atol, rtol=0):
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=atol, equal_nan=False)


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    stderr = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), SIGMAS * stderr + 1e-14)


def largest(differences):
    """Of each path."""
    return np.abs(np.asarray(differences)).reshape(len(differences), -1).max(1)


def sample(ts, paths, dim=1, key=KEY, levy=None):
    return sbvp.BrownianPath.sample(jax.random.split(key, paths), ts, dim, levy=levy)


def run(example, paths, **options):
    solve = sbvp.solve_batch if paths.dW.ndim == 3 else sbvp.solve
    return solve(example.problem, paths, example.guess, example.args, **options)


def second_order(force, noise=None):
    """`x'' = force(t, x, v, p) + noise(p) dW`, with the end values `p["ends"]`."""
    return sbvp.Problem(
        lambda t, y, p: jnp.array([y[1], force(t, y[0], y[1], p)]),
        noise and (lambda t, y, p: jnp.array([[0.0], [noise(p)]])),
        sbvp.TwoPoint(lambda a, b, p: (a[0] - p["ends"][0], b[0] - p["ends"][1])),
    )


SCREENED = second_order(lambda t, x, v, p: p["k"] ** 2 * (x - p["c"]), lambda p: p["s"])


ZERO_ENDS = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0]))


def with_force(force, boundary=ZERO_ENDS):
    """`u'' = force(t, u, u', args)`."""
    return sbvp.Problem(lambda t, y, p: jnp.array([y[1], force(t, y[0], y[1], p)]), None, boundary)


BRATU = with_force(lambda t, u, v, p: -p * jnp.exp(u))
BRATU_FOLD = 3.5138307191


def loop(radius, centre=(0, 0)):
    def guess(t):
        x, y = radius * jnp.sin(2 * np.pi * t), radius * jnp.cos(2 * np.pi * t)
        return jnp.array([centre[0] + x, centre[1] + y])

    return guess


def screened(k, c=0.0, s=1.0, ends=None):
    return {"k": float(k), "c": float(c), "s": float(s), "ends": jnp.array(ends or [c, c], float)}


def collocate(rates, conditions, ts, guess, tol=1e-8):
    """SciPy's answer on the grid."""
    reference = scipy.integrate.solve_bvp(rates, conditions, ts, guess, tol=tol, max_nodes=10**5)
    assert reference.success
    return reference.sol(ts).T


@contextlib.contextmanager
def compilations():
    """The list of what XLA compiles meanwhile."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*arguments, cwd=None, **variables):
    """Start a process on the CPU, whose devices a test can multiply."""
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    environment |= {"JAX_PLATFORMS": "cpu"} | variables
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(process, timeout=600):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
