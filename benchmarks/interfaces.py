"""Each way of calling, cold and warm, small and large, beside what its user would do instead.

A figure is our time over the peer's. Each row is a process of its own. Give names to choose some.
Fits, conditioning and folds are in `fits.py`, `conditioning.py` and `branches.py`.
"""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import peers
import timing
from scipy import integrate, optimize
from workloads import STEPS, Workload

import jaxsbvp as sbvp

TS = np.linspace(0, 1, STEPS + 1)
SPRING = Workload("spring", 11.0, 16, force=lambda x, lam: lam**2 * (x + x * jnp.sqrt(1 + x * x)))
PROBLEM = peers.problem_of(SPRING)
ZERO_ENDS = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0]))
ROD = sbvp.Problem(lambda t, y, k: jnp.array([y[1], -k * (1 + y[0] ** 2)]), None, ZERO_ENDS)
GROWTH = sbvp.Problem(lambda t, y, s: 0.1 * y, lambda t, y, s: s * y, sbvp.Initial(1.0))


def key():
    return jax.random.key(0)


def increments(paths):
    return np.random.default_rng(0).normal(size=(paths, STEPS, 1)) / STEPS**0.5


def middle(entry, dW, lam=SPRING.lam):
    solution = entry(PROBLEM, sbvp.BrownianPath(TS, dW), SPRING.guess, lam)
    return solution.ys[..., STEPS // 2, 0]


def plain_middle():
    plain = peers.plain_jax(SPRING, TS)
    return lambda dW: np.asarray(plain(dW, None))[:, STEPS // 2 - 1, 0]


def rod_by_scipy(k, x=None, y=None):
    x = np.linspace(0, 1, 11) if x is None else x
    y = np.zeros((2, len(x))) if y is None else y

    def rates(t, y):
        return np.array([y[1], -k * (1 + y[0] ** 2)])

    return integrate.solve_bvp(rates, lambda a, b: [a[0], b[0]], x, y, tol=1e-8, max_nodes=10**4)


def loop_of_solves(paths):
    dW, plain = increments(paths), plain_middle()
    return lambda: [middle(sbvp.solve, x) for x in dW], lambda: [plain(x[None])[0] for x in dW]


def batch(paths):
    dW, plain = increments(paths), plain_middle()
    return lambda: middle(sbvp.solve_batch, dW), lambda: plain(dW)


def mapped(paths):
    dW, plain = increments(paths), plain_middle()
    ours = jax.jit(jax.vmap(lambda dW: middle(sbvp.solve, dW)))
    return lambda: ours(dW), lambda: plain(dW)


def difference(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


def gradient(paths):
    dW = increments(paths)

    def loss(lam):
        return jnp.mean(middle(sbvp.solve_batch, dW, lam) ** 2)

    return lambda: jax.grad(loss)(SPRING.lam), lambda: difference(loss, SPRING.lam, 1e-4)


def hopeless_path(paths):
    def slopes(last):
        rates = sbvp.PerPath(np.append(np.linspace(0.1, 4, paths - 1), last))
        return sbvp.solve_batch(ROD, TS, [0, 0], rates).ys[:-1, 0, 1]

    return lambda: slopes(6.0), lambda: slopes(1.0)


def bounded_unknown(paths):
    """The time of a flight, for which Newton's method finds the negative root on a fifth."""
    ends = sbvp.TwoPoint(lambda a, b, p: (a[0] - 5, a[1] - p[1], b[0]))
    flight = sbvp.Problem(lambda s, y, p: p[0] * jnp.array([y[1], -9.81]), None, ends)

    def times(bounds):
        args = (sbvp.Unknown(1.0, bounds), sbvp.PerPath(np.linspace(-8, 7, paths)))
        return sbvp.solve_batch(flight, TS[::8], [5, 5], args).args[0][: paths // 2]

    return lambda: times((0, None)), lambda: times(None)


def tolerance(count):
    rates = np.linspace(0.1, 4.5, count)
    return (
        lambda: [sbvp.solve(ROD, (0, 1), [0, 0], k, tol=1e-8).ys[0, 1] for k in rates],
        lambda: [rod_by_scipy(k).y[1, 0] for k in rates],
    )


def follow(end):
    values = []

    def ours():
        branch = sbvp.follow(ROD, (0, 1), [0, 0], sbvp.Sweep(0.1, end), tol=1e-8)
        values[:] = np.asarray(branch.values)
        return branch[-1].ys[0, 1]

    def stepped():
        last = rod_by_scipy(values[0])
        for k in values[1:]:
            last = rod_by_scipy(k, last.x, last.y)
        return last.y[1, 0]

    return ours, stepped


def solve_all(rate):
    def from_many_starts():
        x = np.linspace(0, 1, 11)
        shape = np.array([np.sin(np.pi * x), np.pi * np.cos(np.pi * x)])
        found = (rod_by_scipy(rate, x, size * shape) for size in np.linspace(-15, 15, 16))
        return max(x.y[1, 0] for x in found if x.success)

    def ours():
        return max(
            x.ys[0, 1] for x in sbvp.solve_all(ROD, (0, 1), [0, 0], rate, key=key(), tol=1e-8)
        )

    return ours, from_many_starts


def simulate(paths):
    plain = plain_middle()
    options = {"num_paths": paths, "observe": lambda s: s.ys[STEPS // 2, 0] ** 2, "progress": False}

    def by_hand():
        random = np.random.default_rng(0)
        chunks = (random.normal(size=(1000, STEPS, 1)) / STEPS**0.5 for _ in range(paths // 1000))
        return np.mean([plain(x) ** 2 for x in chunks])

    return (
        lambda: sbvp.simulate(PROBLEM, key(), TS, SPRING.guess, SPRING.lam, **options).mean,
        by_hand,
    )


def random_media(paths):
    problem = sbvp.Problem(lambda t, x, f: jnp.exp(f(t)), None, sbvp.Initial(0.0))
    lags = 3**0.5 * np.minimum(np.arange(1024), 1024 - np.arange(1024)) / STEPS / 0.03
    amplitudes = 0.3 * np.sqrt(np.fft.rfft((1 + lags) * np.exp(-lags)).real)
    field = sbvp.Field((0, 1), 0.03, std=0.3)
    options = {"num_paths": paths, "observe": lambda s: s.ys[-1], "progress": False}

    def by_fft():
        noise = np.fft.rfft(np.random.default_rng(0).normal(size=(paths, 1024)))
        return np.trapezoid(np.exp(np.fft.irfft(amplitudes * noise)[:, : STEPS + 1]), TS).mean()

    return lambda: sbvp.simulate(problem, key(), TS, 0.0, field, **options).mean, by_fft


def mean_end(size, tol):
    options = {"observe": lambda s: s.ys[-1], "tol": tol, "progress": False}
    return sbvp.expectation(GROWTH, key(), TS[::128], 1.0, size, **options).mean


def expectation(tol):
    def by_heun():
        """With the steps and the paths that this error needs, which its user could not know."""
        steps = max(2, int(0.02 / tol))
        random = np.random.default_rng(0)
        ends = np.ones(int(2 * (0.5 / tol) ** 2))
        for _ in range(steps):
            z = 0.1 / steps + 0.4 * random.normal(size=len(ends)) / steps**0.5
            ends *= 1 + z + z * z / 2
        return ends.mean()

    return lambda: mean_end(0.4, tol), by_heun


def gradient_of_a_mean(tol):
    return lambda: jax.grad(mean_end)(0.4, tol), lambda: difference(
        lambda s: mean_end(s, tol), 0.4, 0.01
    )


def gradient_of_a_chance(steps):
    def log_chance(size):
        options = {"observe": lambda s: s.ys, "above": 8.0, "progress": False}
        found = sbvp.probability(GROWTH, key(), sbvp.grid(0, 1, steps), 1.0, size, **options)
        return jnp.log(found.value)

    return lambda: jax.grad(log_chance)(0.4), lambda: difference(log_chance, 0.4, 0.02)


def design_under_a_quantile(paths):
    """The left end at which the spring is under 1/2 at t = 1/8, nine times in ten."""
    ts = TS[::4]

    def model(left):
        ends = sbvp.TwoPoint(lambda a, b, _: (a[0] - left, b[0]))
        return sbvp.Problem(SPRING.drift, SPRING.diffusion, ends)

    def miss(solutions):
        return jnp.quantile(solutions.ys[:, 16, 0], 0.9) - 0.5

    def ours():
        inputs = (model, 1.0, lambda s: miss(s) ** 2, key(), ts, [0, 0])
        return sbvp.calibrate(*inputs, args=SPRING.lam, num_paths=paths, progress=False).params

    def by_secants():
        noise = sbvp.BrownianPath.sample(jax.random.split(key(), paths), ts, 1)

        def at(left):
            return float(miss(sbvp.solve_batch(model(left), noise, [0, 0], SPRING.lam)))

        return optimize.newton(at, 1.0, tol=1e-4)

    return ours, by_secants


# The job, its peer, its two sizes, and the relative difference that the answers may have.
JOBS = {
    "A loop of `solve`": (loop_of_solves, "plain JAX", (10, 300), 1e-6),
    "`solve_batch`": (batch, "plain JAX", (30, 6000), 1e-6),
    "`jit(vmap(solve))`": (mapped, "plain JAX", (30, 6000), 1e-6),
    "`grad` of a batch": (gradient, "two batches", (30, 6000), 1e-5),
    "One hopeless path": (hopeless_path, "the batch without", (100, 6000), 1e-6),
    "`Unknown(bounds=)`": (bounded_unknown, "the batch without", (100, 6000), 1e-6),
    "A loop with `tol`": (tolerance, "SciPy", (10, 300), 1e-6),
    "`follow`": (follow, "SciPy", (1.0, 4.7), 1e-6),
    "`solve_all`": (solve_all, "SciPy, 16 starts", (1.0, 4.5), 1e-6),
    "`simulate`": (simulate, "plain JAX", (1000, 30_000), 0.25),
    "A `Field`": (random_media, "an FFT", (300, 20_000), 0.03),
    "`expectation`": (expectation, "Heun in NumPy", (1e-2, 5e-4), 0.04),
    "`grad` of a mean": (gradient_of_a_mean, "two calls", (1e-2, 2e-4), 0.1),
    "`grad` of a chance": (gradient_of_a_chance, "two calls", (32, 256), 0.4),
    "A quantile by `calibrate`": (design_under_a_quantile, "secants", (500, 10_000), 0.15),
}


def measure(name, size):
    """Return the seconds of a first call, and of a warm one, for us and for the peer."""
    job, _, _, within = JOBS[name]
    ours, theirs = job(size)
    first, answer = timing.seconds(ours)
    jax.clear_caches()  # so that the peer compiles what it shares with us
    their_first, expected = timing.seconds(theirs)
    np.testing.assert_allclose(answer, expected, 0, within * np.abs(expected).max())
    times = timing.race({"ours": ours, "theirs": theirs}, rounds=3)
    return first, their_first, times["ours"][0], times["theirs"][0]


def main():
    timing.start(cores=2)
    if sys.argv[1:2] == ["--once"]:
        print(json.dumps(measure(sys.argv[2], json.loads(sys.argv[3]))))
        return
    timing.table(
        "call", "peer", "size", "first call, s", "the peer's", "warm, ms", "over the peer's"
    )
    for name, (job, peer, sizes, _) in JOBS.items():
        for size in sizes if job.__name__ in sys.argv or not sys.argv[1:] else ():
            out = subprocess.check_output([sys.executable, __file__, "--once", name, str(size)])
            first, their_first, warm, theirs = json.loads(out.splitlines()[-1])
            cells = (
                f"{first:.1f}",
                f"{their_first:.1f}",
                f"{1e3 * warm:,.0f}",
                f"{warm / theirs:.2f}",
            )
            timing.row(name, peer, f"{size:,}", *cells)


if __name__ == "__main__":
    main()
