"""A first fit from a cold process, with both its checks, against filters written by hand.

The Nile comes with statsmodels. The other records are simulated, in the likeness of 27 yearly
counts of birds, 1,859 daily returns of an index, and a drug trial on 12 subjects.
"""

import json
import subprocess
import sys

import filters
import jax
import jax.numpy as jnp
import numpy as np
import timing
from jax.scipy import stats
from statsmodels.datasets import nile

import jaxsbvp as sbvp

RIVER = nile.load().data
VOLUMES = RIVER.volume.to_numpy()
STANDARD = sbvp.Normal(0.0, 1.0)


def level(p):
    k, s = jnp.exp(p["k"]), jnp.exp(p["s"])
    start = sbvp.Initial(lambda z: p["m"] + s / jnp.sqrt(2 * k) * z)
    return sbvp.Problem(lambda t, x, z: k * (p["m"] - x), lambda t, x, z: s, start)


def hidden(rng, count, k, m, s):
    x = [rng.normal()]
    for z in rng.normal(size=count - 1):
        x.append(np.exp(-k) * x[-1] + np.sqrt(1 - np.exp(-2 * k)) * z)
    return m + s / np.sqrt(2 * k) * np.array(x)


def walk(p):
    return sbvp.Problem(
        lambda t, x, z: 0 * x, lambda t, x, z: jnp.exp(p["s"]), sbvp.Initial(lambda z: z)
    )


def river(p):
    return sbvp.Observations(RIVER.year, VOLUMES, sigma=jnp.exp(p["e"]), args=sbvp.Normal(1e3, 1e4))


def the_nile():
    start = {"s": 4.0, "e": 4.0}
    return (
        lambda: sbvp.calibrate(walk, start, river),
        lambda: filters.fit(lambda p: filters.random_walk(p, VOLUMES), start),
    )


def both_ways(values, density, start, steps):
    data = sbvp.Observations(np.arange(len(values)), values, log_density=density, args=STANDARD)
    return (
        lambda: sbvp.calibrate(level, start, data),
        lambda: filters.fit(lambda p: filters.laplace(p, values, density, steps), start),
    )


def counts():
    def density(n, x):
        return stats.poisson.logpmf(n, jnp.exp(x))

    rng = np.random.default_rng(0)
    values = 1.0 * rng.poisson(np.exp(hidden(rng, 27, 1.0, 5.25, 0.4)))
    return both_ways(values, density, {"k": 0.0, "m": 5.0, "s": -0.7}, 20)


def volatility():
    def density(r, x):
        return stats.norm.logpdf(r, 0, jnp.exp(x / 2))

    rng = np.random.default_rng(0)
    values = np.exp(hidden(rng, 1859, 0.04, -0.25, 0.22) / 2) * rng.normal(size=1859)
    return both_ways(values, density, {"k": -3.0, "m": 0.0, "s": -1.6}, 1)


def trial(subjects):
    def model(p):
        def drift(t, y, z):
            ka = jnp.exp(p["ka"] + p.get("ka_spread", 0) * z[0])
            volume = jnp.exp(p["volume"] + p.get("volume_spread", 0) * z[1])
            return jnp.array([-ka * y[0], ka * y[0] / volume - jnp.exp(p["ke"]) * y[1]])

        return sbvp.Problem(drift, None, sbvp.Initial([4.5, 0.0]))

    rng = np.random.default_rng(0)
    hours = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    ka, volume = np.exp(rng.normal([0.5, -0.8], [0.65, 0.17], (subjects, 2))).T[..., None]
    levels = 4.5 / volume * ka / (ka - 0.085) * (np.exp(-0.085 * hours) - np.exp(-ka * hours))
    levels += 0.7 * rng.normal(size=levels.shape)
    start = {"ka": 0.0, "ke": -2.0, "volume": -1.0, "error": 1.0}
    effects = np.zeros(2)
    if subjects > 1:
        start |= {"ka_spread": 0.5, "volume_spread": 0.5}
        effects = sbvp.Normal(effects, 1.0)

    def in_blood(y):
        return y[1]

    def data(p):
        return [sbvp.Observations(hours, row, in_blood, p["error"]) for row in levels]

    return lambda: sbvp.calibrate(model, start, data, args=effects)


def of_size(records, readings):
    rng = np.random.default_rng(0)
    lengths = rng.integers(readings // 2, 3 * readings // 2, records) if records > 1 else [readings]
    rows = [hidden(rng, n, 0.5, 1.0, 1.0) + 0.3 * rng.normal(size=n) for n in lengths]
    data = [sbvp.Observations(np.arange(len(row)), row, sigma=0.3) for row in rows]
    return lambda: sbvp.calibrate(level, {"k": 0.0, "m": 0.0, "s": 0.5}, data, args=STANDARD)


RIVALS = {"The Nile": the_nile, "Counts": counts, "Volatility": volatility}
ALONE = {
    "One subject": lambda: trial(1),
    "12 subjects, with random effects": lambda: trial(12),
    "2,000 readings": lambda: of_size(1, 2000),
    "20,000 readings": lambda: of_size(1, 20_000),
    "100 records of 5 to 14 readings": lambda: of_size(100, 10),
    "1,000 records of 5 to 14 readings": lambda: of_size(1000, 10),
}


def measure(name, side):
    jax.jit(jnp.sin)(1.0)  # which starts the backend
    seconds, fit = timing.seconds(ALONE[name]() if name in ALONE else RIVALS[name]()[side])
    if not side and not (fit.converged and fit.reliable):
        raise SystemExit(f"{name}: {fit}")
    params, stderr = fit if side else (fit.params, fit.stderr)
    return seconds, timing.peak_megabytes(), jax.tree.map(float, (params, stderr))


def cold(name, side=0):
    out = subprocess.check_output([sys.executable, __file__, name, str(side)], text=True)
    return json.loads(out.splitlines()[-1])


def warm_gradient():
    point = {"s": jnp.array(3.6), "e": jnp.array(4.8)}
    years = RIVER.year.to_numpy()
    ours = jax.jit(jax.value_and_grad(lambda p: sbvp.log_likelihood(walk(p), river(p), years)))
    theirs = jax.jit(jax.value_and_grad(lambda p: filters.random_walk(p, VOLUMES)))
    results = timing.race({0: lambda: ours(point), 1: lambda: theirs(point)}, rounds=200)
    (own, compiling, value), (other, _, expected) = results.values()
    np.testing.assert_allclose(jax.tree.leaves(value), jax.tree.leaves(expected), rtol=1e-6)
    timing.table("the Nile's gradient, ms", "by hand, ms", "ratio", "compile, s")
    timing.row(f"{1e3 * own:.2f}", f"{1e3 * other:.3f}", f"{own / other:.0f}", f"{compiling:.1f}")


def main():
    timing.start(cores=2)
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        return
    timing.table("first fit", "seconds", "by hand", "ratio", "difference, in standard errors")
    for name in RIVALS:
        (own, _, (params, stderr)), (other, _, (expected, _)) = cold(name), cold(name, 1)
        apart = max(abs(params[k] - expected[k]) / stderr[k] for k in params)
        timing.row(name, f"{own:.1f}", f"{other:.1f}", f"{own / other:.1f}", f"{apart:.2f}")
    timing.table("first fit", "seconds", "peak MB")
    for name in ALONE:
        seconds, megabytes, _ = cold(name)
        timing.row(name, f"{seconds:.1f}", f"{megabytes:.0f}")
    warm_gradient()  # last, since a child inherits its parent's peak of memory


if __name__ == "__main__":
    main()
