"""Effective samples a second, against a bootstrap particle filter and NUTS, on one core.

The model is `dX = -(X + X^3) dt + dW / 2`, observed after every ten steps. A filter's effective
size is taken from the variance of its log-likelihood, which is 1 / size for independent draws.
NUTS gives no likelihood, so its size is the median over the states between the observations.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import timing
from jax.scipy.stats import norm

import jaxsbvp as sbvp

H, BETWEEN, SPREAD = 0.01, 10, 0.3
PROBLEM = sbvp.Problem(lambda t, x, _: -x - x**3, lambda t, x, _: 0.5, sbvp.Initial(0.0))
KEY = jax.random.key(0)


def advance(x, normals):
    """Euler's steps, which all three use."""
    return jax.lax.scan(lambda x, z: (x - H * (x + x**3) + H**0.5 / 2 * z,) * 2, x, normals)


def record(count, sigma):
    rng = np.random.default_rng(0)
    xs = advance(0.0, rng.normal(size=count * BETWEEN))[1][BETWEEN - 1 :: BETWEEN]
    return np.asarray(xs) + sigma * rng.normal(size=count)


def ours(values, sigma, paths):
    ts = np.arange(len(values) * BETWEEN + 1) * H
    data = sbvp.Observations(ts[BETWEEN::BETWEEN], values, sigma=sigma)

    def run(key):
        posterior = sbvp.condition(
            PROBLEM, data, key, ts, 0.0, num_paths=paths, stepper=sbvp.Euler()
        )
        return posterior.ess, posterior.log_likelihood, posterior.reliable

    compiled = jax.jit(run).lower(KEY).compile()
    best, _, (ess, log_likelihood, reliable) = timing.race({"": lambda: compiled(KEY)}, 2)[""]
    if not reliable:
        raise SystemExit("The weights cannot be trusted.")
    return best, float(ess), float(log_likelihood), compiled.memory_analysis().temp_size_in_bytes


def bootstrap(values, sigma, particles=16_384, repeats=24):
    def assimilate(xs, inputs):
        value, (noise, shift) = inputs[0], jax.random.split(inputs[1])
        xs = advance(xs, jax.random.normal(noise, (BETWEEN, particles)))[0]
        log_weights = norm.logpdf(value, xs, sigma)
        places = (jnp.arange(particles) + jax.random.uniform(shift)) / particles
        rows = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), places)
        return xs[rows], jax.nn.logsumexp(log_weights) - np.log(particles)

    @jax.jit
    def run(key):
        inputs = (values, jax.random.split(key, len(values)))
        return jax.lax.scan(assimilate, jnp.zeros(particles), inputs)[1].sum()

    times, estimates = zip(
        *(timing.seconds(lambda k=k: run(k)) for k in jax.random.split(KEY, repeats)), strict=True
    )
    return min(times), 1 / np.var(estimates, ddof=1), np.mean(estimates)


def nuts(values, sigma, draws=300):
    def log_density(z):
        seen = advance(0.0, z)[1][BETWEEN - 1 :: BETWEEN]
        return norm.logpdf(values, seen, sigma).sum() - z @ z / 2

    warmup = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = warmup.run(KEY, jnp.zeros(len(values) * BETWEEN), 400)
    kernel = blackjax.nuts(log_density, **tuned).step

    @jax.jit
    def run():
        def step(state, key):
            state = kernel(key, state)[0]
            return state, advance(0.0, state.position)[1][BETWEEN // 2 :: BETWEEN]

        return jax.lax.scan(step, state, jax.random.split(KEY, draws))[1]

    best, _, states = timing.race({"": run}, 1)[""]
    return best, float(np.median(blackjax.ess(states[None])))


def main():
    timing.start()
    rates = ("jaxsbvp", "filter", "NUTS", "lead on the filter", "lead on NUTS")
    timing.table("error, as a share of the spread", *rates, "log-likelihood", "the filter's")
    for share in (0.01, 1.0, 10.0):
        values, sigma = record(50, share * SPREAD), share * SPREAD
        results = (ours(values, sigma, 2048), bootstrap(values, sigma), nuts(values, sigma))
        own, *others = (result[1] / result[0] for result in results)
        leads, likelihoods = (
            (f"{own / x:,.2f}" for x in others),
            (f"{x[2]:.2f}" for x in results[:2]),
        )
        timing.row(f"{share:.0%}", *(f"{x:,.0f}" for x in (own, *others)), *leads, *likelihoods)

    timing.table("observations", "seconds for 64 paths", "working memory, MB", "effective paths")
    for count in (50, 500, 5000):
        seconds, ess, _, memory = ours(record(count, 0.003), 0.003, 64)
        timing.row(f"{count:,}", f"{seconds:.2f}", f"{memory / 1e6:,.0f}", f"{ess:.0f}")


if __name__ == "__main__":
    main()
