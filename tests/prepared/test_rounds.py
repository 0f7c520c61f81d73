"""The two drivers agree, and the one in Python compiles little and seldom waits for its device."""

import hard
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard import Hard
from helpers import BRATU, close, compilations, run, sample, second_order, with_force

import jaxsbvp as sbvp
from jaxsbvp._prepared import stages

LAYOUTS = ["cpu", pytest.param("gpu", marks=pytest.mark.slow)]
PATHS = sample(sbvp.grid(0, 1, 100), 70)


@pytest.fixture
def layout(request, monkeypatch):
    monkeypatch.setenv("JAXSBVP_LAYOUT", request.param)
    return request.param


def solve_cubic(power, k=30.0, paths=PATHS):
    problem = second_order(lambda t, x, v, p: p["k"] * (x + x**power), lambda p: 2.0)
    return sbvp.solve_batch(problem, paths, [1, 0], {"k": k, "ends": np.array([1, 0.5])})


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["cpu", "gpu"], indirect=True)
def test_a_staged_batch_is_the_one_solved_from_python(layout):
    example = sbvp.examples.troesch(5)
    paths = sample(sbvp.grid(0, 1, 200), 70)
    eager, staged = run(example, paths), jax.jit(lambda paths: run(example, paths))(paths)
    close(staged.ys, eager.ys, 1e-10)
    assert np.array_equal(staged.stats["num_steps"], eager.stats["num_steps"])


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["cpu", "gpu"], indirect=True)
def test_they_agree_on_problems_that_need_retries_or_fail(layout):
    cases = [
        Hard("burgers", 200, (3, 3), -1),
        Hard("pendulum", 5, (3, 0.5), 0),
        Hard("lagerstrom", 10, (0, 1), 1, 300),
        Hard("corner", 200, (1, -0.5), 0),
        Hard("mixture", 10, (0.2, 0.7), 1),
        Hard("heat", 50, (1, 0), 1000),
        Hard("heat", -4, (0, 0), 0),  # Bratu's problem, past its fold
    ]
    staged = jax.jit(lambda *inputs: hard.solve_for(*inputs))  # traced anew for each layout
    solved = 0
    for case in cases:
        first, second = hard.solve_for(*hard.inputs(case)), staged(*hard.inputs(case))
        assert first.result == second.result, case
        if first.success:
            assert hard.misfit(case, first.ys) < 1e-6
            close(second.ys, first.ys, 1e-7 * np.abs(first.ys).max())
            solved += 1
    assert solved == len(cases) - 1


@pytest.mark.parametrize("layout", LAYOUTS, indirect=True)
def test_an_edit_compiles_only_the_sweeps_of_a_batch_and_of_its_gradient(layout):
    def loss(k, power):
        return jnp.mean(solve_cubic(power, k).ys ** 2)

    handing_back = 2 if layout == "gpu" else 0  # which NumPy does on a CPU
    jax.grad(loss)(30.0, 3)
    with compilations() as compiled:
        solve_cubic(5)
    assert len(compiled) == 3 + handing_back
    with compilations() as compiled:
        slope = jax.grad(loss)(30.0, 5)
    assert len(compiled) == 2
    close(slope, (loss(30.001, 5) - loss(29.999, 5)) / 0.002, 0, 1e-6)


@pytest.mark.slow
def test_an_edit_of_a_branch_compiles_no_elimination():
    def fold(problem):
        return sbvp.follow(problem, sbvp.grid(0, 1, 64), [0, 0], sbvp.Sweep(1, 6)).folds[0].args

    fold(BRATU)
    with compilations() as compiled:
        found = fold(with_force(lambda t, u, v, p: -p * jnp.exp(2 * u)))
    assert len(compiled) == 4
    close(found, 3.5138307191 / 2, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["cpu", "gpu"], indirect=True)
def test_a_gradient_from_python_is_the_staged_one_in_every_input(layout):
    """Some paths are retried, and one is not valid."""
    problem = second_order(lambda t, x, v, p: p["k"] * jnp.sinh(p["k"] * x), lambda p: p["s"])
    paths = sample(sbvp.grid(0, 1, 100), 9)

    def loss(ks, s, ts, dW):
        args = {"k": sbvp.PerPath(ks), "s": s, "ends": np.array([0.0, 1.0])}
        solutions = sbvp.solve_batch(problem, sbvp.BrownianPath(ts, dW), [0, 0], args)
        xs = jnp.where(solutions.success[:, None], solutions.ys[..., 0], 0)
        return jnp.sum(xs**2 @ jnp.cos(ts)), solutions.success

    inputs = (jnp.linspace(1, 6, 9), 0.5, paths.ts, paths.dW.at[3, 7].set(np.nan))
    gradient = jax.grad(loss, (0, 1, 2, 3), has_aux=True)
    (found, success), (staged, _) = gradient(*inputs), jax.jit(gradient)(*inputs)
    assert success.sum() == 8
    for ours, theirs in zip(found, staged, strict=True):
        close(ours, theirs, 1e-8 * np.abs(theirs).max())


@pytest.mark.slow
def test_a_problem_that_keeps_coming_back_is_staged_and_gives_the_same(monkeypatch):
    monkeypatch.setattr(stages, "MUCH_USED", 100)
    with compilations() as compiled:
        first, second = solve_cubic(7), solve_cubic(7)
        by_kernels = len(compiled)
        third = solve_cubic(7)
    assert len(compiled) == by_kernels + 1
    close(second.ys, first.ys, 0)
    close(third.ys, first.ys, 1e-13)


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSBVP_LAYOUT", "cuda")
    with pytest.raises(ValueError, match='"cpu" or "gpu"'):
        solve_cubic(3)
