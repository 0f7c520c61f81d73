"""The cost of `value_and_grad` against the solve, and of drawing the noise, on one core."""

import equinox as eqx
import jax
import jax.numpy as jnp
import peers
import timing
from workloads import STEPS, WORKLOADS

import jaxsbvp as sbvp


def compare(label, solve, params, paths):
    def loss(params, paths):
        return jnp.mean(solve(params, paths).ys[..., 0] ** 2)

    value, both = eqx.filter_jit(loss), eqx.filter_jit(eqx.filter_value_and_grad(loss))
    results = timing.race(
        {"solve": lambda: value(params, paths), "both": lambda: both(params, paths)}
    )
    (alone, _, _), (together, _, out) = results.values()
    if not all(jnp.isfinite(x).all() for x in jax.tree.leaves(out)):
        raise SystemExit(f"A path failed on {label}.")
    timing.row(label, len(paths.dW), f"{alone:.3f}", f"{together:.3f}", f"{together / alone:.2f}")


def main():
    timing.start()
    ts, keys = sbvp.grid(0.0, 1.0, STEPS), jax.random.split(jax.random.key(0), 4096)
    paths, mild = sbvp.BrownianPath.sample(keys, ts, 1), WORKLOADS["mild"]

    def in_lam_and_ends(p, paths):
        ends = sbvp.TwoPoint(lambda a, b, _: jnp.array([a[0], b[0]]) - p[1:])
        return sbvp.solve_batch(
            sbvp.Problem(mild.drift, mild.diffusion, ends), paths, mild.guess, p[0]
        )

    def in_weights(net, paths):
        def drift(t, y, lam):
            return mild.drift(t, y, lam) + jnp.array([0, net(y)])

        problem = eqx.tree_at(lambda p: p.drift, peers.problem_of(mild), drift)
        return sbvp.solve_batch(problem, paths, mild.guess, 1.0)

    timing.table("workload", "paths", "solve, s", "value_and_grad, s", "ratio")
    for name in ("mild", "unstable"):
        compare(name, in_lam_and_ends, jnp.array([WORKLOADS[name].lam, 1.0, 0.5]), paths)
    net = eqx.nn.MLP(2, "scalar", 30, 2, jnp.tanh, key=keys[0])
    compare("mild with a drift of 1,051 weights", in_weights, net, paths[:256])

    timing.table("drawing", "ns per normal", "paths/s")
    draw = jax.jit(lambda keys: sbvp.BrownianPath.sample(keys, ts, 1).dW)
    best = timing.race({"draw": lambda: draw(keys)})["draw"][0]
    timing.row(
        "float64 increments", f"{best / paths.dW.size * 1e9:.0f}", f"{len(keys) / best:,.0f}"
    )


if __name__ == "__main__":
    main()
