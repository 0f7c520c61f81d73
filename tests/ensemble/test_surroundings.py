"""Far tails, large chunks, containers, other systems' files, and calls that cannot be traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close, finish, start_python

import jaxsbvp as sbvp
from jaxsbvp._ensemble.sketch import Sketch
from jaxsbvp._inference.weights import most_tail_index
from jaxsbvp._runtime import memory

TS = sbvp.grid(0, 1, 2)


def test_far_quantiles_are_those_of_the_sample():
    values = np.random.default_rng(0).normal(size=(1, 300_000))
    sketch = Sketch()
    for piece in np.split(values, 300, axis=1):
        sketch = sketch.add(piece)
    furthest = np.array([0, 1e-5, 1e-4, 0.9999, 0.99999, 1])
    close(sketch.quantiles(furthest)[:, 0], np.quantile(values, furthest), 1e-12)
    tails = np.array([1e-3, 3e-3, 1e-2, 0.1])
    close((values > sketch.quantiles(1 - tails)).mean(1), tails, 0, 0.05)


@pytest.mark.slow
def test_a_large_chunk_is_summed_right():
    rng = np.random.default_rng(0)
    rates = rng.normal(size=(20_000, 3))
    A = rng.normal(size=(3, 3))
    problem = sbvp.Problem(lambda t, y, a: a, None, sbvp.Initial(np.zeros(3)))
    options = {"num_paths": 20_000, "chunk_size": 20_000, "keep": True}
    options["observe"] = lambda solution: jnp.sum((A @ solution.ys[-1]) ** 2)
    ensemble = sbvp.simulate(problem, KEY, TS, np.zeros(3), sbvp.PerPath(rates), **options)
    close(ensemble.values, np.sum((rates @ A.T) ** 2, 1), 1e-11)


@pytest.mark.parametrize("entry", ["simulate", "expectation"])
def test_a_transformed_stream_names_solve_batch(entry):
    def mean(k):
        problem = sbvp.Problem(lambda t, x, _: -k * x, lambda t, x, _: 1.0, sbvp.Initial(1.0))
        options = {"num_paths": 4} if entry == "simulate" else {"tol": 0.1}
        return getattr(sbvp, entry)(problem, KEY, TS, 1.0, observe=lambda s: s.ys[-1], **options)

    with pytest.raises(TypeError, match="solve_batch"):
        (jax.grad if entry == "simulate" else jax.jit)(lambda k: mean(k).mean)(1.0)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "memory.max": "max",
                "slurm/job/memory.max": "4000",
                "slurm/job/step/memory.max": "max",
            },
        ),
        (
            "5:cpu,cpuacct:/job\n4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": "4000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_a_container_or_a_job_are_seen(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert min(memory._linux_limits()) == 4000


def test_a_small_sample_is_held_to_a_lighter_tail():
    close([most_tail_index(n) for n in (100, 1000, 10_000)], [1 / 2, 2 / 3, 0.7], 1e-15)


@pytest.mark.slow
def test_the_products_in_a_drift_keep_their_digits_unless_the_user_chose():
    def precisions():
        def drift(t, y, A):
            return A @ y + jax.lax.cond(t > 0.5, jax.checkpoint(lambda: A.T @ y), lambda: y)

        problem = sbvp.Problem(drift, None, sbvp.Initial(np.ones(16)))
        solve = jax.jit(lambda A: sbvp.solve(problem, TS, np.ones(16), A, throw=False).ys)
        products = [x for x in solve.lower(np.eye(16)).as_text().splitlines() if "dot_general" in x]
        return {x.split("precision = [")[1].split(",")[0] for x in products}

    assert precisions() == {"HIGHEST"}
    with jax.default_matmul_precision("bfloat16"):
        assert "DEFAULT" in precisions()


ON_TWO_DEVICES = """
import jax, jaxsbvp as sbvp

first, second = jax.devices()
problem = sbvp.Problem(lambda t, x, _: -x, lambda t, x, _: 1.0, sbvp.Periodic())
with jax.default_device(second):
    paths = sbvp.BrownianPath.sample(jax.random.split(jax.random.key(0), 2), sbvp.grid(0, 1, 8), 1)
    here = sbvp.solve_batch(problem, paths, 0.0).ys
    there = sbvp.solve_batch(problem, paths, 0.0, devices=[first]).ys
assert (here.devices(), there.devices()) == ({second}, {first})
assert (jax.device_get(here) == jax.device_get(there)).all()
"""


@pytest.mark.slow
def test_the_devices_that_are_named_do_the_work_whatever_the_default():
    finish(start_python("-c", ON_TWO_DEVICES, JAX_NUM_CPU_DEVICES="2"))
