"""The share of paths solved on hard problems, by segmentation, and in float32."""

import jax
import jax.numpy as jnp
import timing

import jaxsbvp as sbvp

PATHS = 1024
RULES = {
    "default": None,
    "simple shooting": sbvp.Uniform(1),
    "16 equal segments": sbvp.Uniform(16),
    "StopLoss()": sbvp.StopLoss(),
    "ExitProbability()": sbvp.ExitProbability(),
}


def main():
    timing.start(cores=2)
    examples = sbvp.examples
    paths = examples.benchmark().sample(jax.random.key(0), 512, PATHS)

    def solve(example, paths, rule=None):
        return sbvp.solve_batch(
            example.problem, paths, example.guess, example.args, segmentation=rule
        )

    timing.table("problem", *RULES)
    hard = {
        "troesch(5)": examples.troesch(5),
        "double_well()": examples.double_well(),
        "benchmark(50)": examples.benchmark(50),
    }
    for name, example in hard.items():
        timing.row(
            name, *(f"{solve(example, paths, rule).success.mean():.2%}" for rule in RULES.values())
        )

    timing.table("float32", "solved", "largest difference from float64 in x")
    single = jax.tree.map(lambda x: x.astype(jnp.float32), paths)
    for name, lam in (("mild", 1), ("unstable", 20)):
        low, high = (solve(examples.benchmark(lam), p) for p in (single, paths))
        timing.row(
            name, f"{low.success.mean():.2%}", f"{jnp.nanmax(abs(low.ys - high.ys)[..., 0]):.0e}"
        )


if __name__ == "__main__":
    main()
