"""What a GPU would meet, counted on a CPU."""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BRATU, close, compilations, finish, sample, second_order, start_python

import jaxsbvp as sbvp
from jaxsbvp._prepared import rounds
from jaxsbvp._prepared.stages import Workload, plan_stages
from jaxsbvp._shooting.attempt import BLOCKS

pytestmark = pytest.mark.gpu_widths
TS = sbvp.grid(0, 1, 64)


@pytest.mark.slow
def test_no_batch_crosses_the_bus():
    shares = json.loads(finish(start_python(Path(__file__).with_name("bus.py"))))
    # The last two jobs move one batch each, which shows that both ways are counted.
    assert shares.pop("a fetch") >= 1 and shares.pop("a copy back") >= 1
    assert max(shares.values()) < 1 / 2, shares


def stages_for(paths, staged):
    options = {"adaptive": True, "tiled": True, "is_long_run": False, "has_retries": True}
    sizes = {"points": 513, "d": 2, "dtype": np.dtype(float), "inner_conditions": 0}
    return plan_stages(
        Workload(paths, **sizes, **options, chunk_size=2**15, staged=staged, solver=BLOCKS)
    )


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("paths", [4096, 20_000, 47_911, 10**6])
def test_few_lanes_idle_and_a_lone_retry_moves_less_than_the_first_try(paths, staged):
    first, *_, last = stages_for(paths, staged)
    assert -paths % first.lanes <= paths / 8
    assert last.least == 1 and last.lanes * last.slots <= first.lanes * first.slots / 2


@pytest.mark.slow
def test_one_hard_path_is_retried_in_a_narrow_chunk(monkeypatch):
    widths = []
    runner = rounds.runner

    def watched(*inputs):
        run = runner(*inputs)
        return lambda *args: widths.append(len(args[2].active)) or run(*args)

    monkeypatch.setattr(rounds, "runner", watched)
    rates = sbvp.PerPath(np.r_[5.0, np.ones(1023)])
    solutions = sbvp.solve_batch(BRATU, TS, [0, 0], rates, newton=sbvp.Newton(max_steps=30))
    assert solutions.success.sum() == 1023 and widths[0] == 1024 and set(widths[1:]) == {64}


@pytest.mark.slow
def test_placed_arrays_compile_each_kernel_once_and_the_results_are_donated():
    problem = second_order(lambda t, x, v, p: 7 * x + x**5, lambda p: 1.0)
    paths = jax.device_put(sample(TS, 24), jax.devices()[0])
    with compilations() as names, warnings.catch_warnings():
        warnings.simplefilter("error")  # JAX warns of a donation that it cannot use
        assert sbvp.solve_batch(problem, paths, [0, 0], {"ends": np.ones(2)}).success.all()
    again = second_order(lambda t, x, v, p: 7 * x + x**7, lambda p: 1.0)
    paths = sample(TS, 40)
    with compilations() as unplaced:
        sbvp.solve_batch(again, paths, [0, 0], {"ends": np.ones(2)}).success.all()
    # Two small kernels first get flags from the host, and later placed ones.
    assert len(unplaced) <= len(names) <= len(unplaced) + 2


@pytest.mark.slow
def test_it_solves_as_many_paths_as_a_cpus(monkeypatch):
    spring = second_order(lambda t, x, v, p: -12 * (x + x**3), lambda p: 6.0)

    def solved():
        args = {"ends": np.array([0.0, 1.0])}
        return int(sbvp.solve_batch(spring, sample(TS, 32), [0, 0], args).success.sum())

    on_a_gpu = solved()
    monkeypatch.setenv("JAXSBVP_LAYOUT", "cpu")
    assert on_a_gpu >= solved() >= 28


@pytest.mark.slow
def test_an_unrolled_batch_and_its_gradient_are_the_cpus(monkeypatch):
    problem = second_order(lambda t, x, v, p: p["k"] * (x + x**3), lambda p: 2.0)
    paths = sample(sbvp.grid(0, 1, 128), 2048)

    def loss(k):
        args = {"k": k, "ends": np.array([1, 0.5])}
        options = {"newton": sbvp.Newton(retries=False), "chunk_size": 2048}
        return jnp.mean(sbvp.solve_batch(problem, paths, [1, 0], args, **options).ys ** 2)

    unrolled = jax.jit(jax.value_and_grad(loss))(30.0)
    monkeypatch.setenv("JAXSBVP_LAYOUT", "cpu")
    close(unrolled, jax.value_and_grad(loss)(30.0), 0, 1e-8)


RESUME = """
import sys, jax, jax.numpy as jnp, jaxsbvp as sbvp
jax.config.update("jax_enable_x64", True)
e = sbvp.examples.benchmark()
guess = lambda t: jnp.array([0.3 * t * t - 0.1 * t + jnp.sin(3 * t), 0.0])
print(sbvp.simulate(e.problem, jax.random.key(0), e.grid(128), guess, e.args,
    num_paths=int(sys.argv[1]), checkpoint=sys.argv[2]).count)
"""


@pytest.mark.slow
def test_a_machine_that_fuses_no_multiply_and_add_extends_a_checkpoint(tmp_path):
    inputs = ("-c", RESUME, 16, tmp_path / "run.npz")
    finish(start_python(*inputs, JAXSBVP_LAYOUT="cpu"))
    other = start_python(*inputs[:2], 32, inputs[3], XLA_FLAGS="--xla_cpu_max_isa=AVX")
    assert finish(other).strip() == "32"
