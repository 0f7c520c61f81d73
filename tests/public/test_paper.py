"""The paper's tables, and the methods that it compares with."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close, run, sample

import jaxsbvp as sbvp
from jaxsbvp import baselines, examples
from jaxsbvp.__main__ import main

ROWS = [0, *(pytest.param(row, marks=pytest.mark.slow) for row in range(1, 5))]


def assert_reproduces(table, ours, paper, last_digit):
    """Both figures are means over as many paths, and the paper's is rounded."""
    allowed = SIGMAS * np.sqrt(2) * table.stderr[ours] + last_digit / 2
    np.testing.assert_array_less(np.abs(table.columns[ours] - table.columns[paper]), allowed)


@pytest.mark.parametrize("row", ROWS)
def test_table_2(row):
    table = examples.paper_table(2, rows=[row])
    assert_reproduces(table, "adaptive, true", "paper adaptive", 1e-4)
    assert_reproduces(table, "points", "paper points", 1)
    close(table.columns["FD, true"], table.columns["adaptive, true"], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_table_3(row):
    table = examples.paper_table(3, rows=[row])
    assert_reproduces(table, "Euler, same grid", "paper Euler", 1e-4)
    assert_reproduces(table, "FD, same grid", "paper FD", 1e-4)
    assert table.columns["adaptive, same grid"] < 1e-14 < 1e-4 < table.columns["adaptive, true"]


@pytest.mark.slow
def test_table_4():
    table = examples.paper_table(4)
    for moment in ("E x", "E x^2"):
        for method in ("Heun", "FD", "adaptive"):
            name = f"{method} {moment}"
            error = np.abs(table.columns[name] - table.columns[f"exact {moment}"])
            np.testing.assert_array_less(error, SIGMAS * table.stderr[name] + 1e-12)
        assert_reproduces(table, f"adaptive {moment}", f"paper {moment}", 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("row", range(5))
def test_table_5(row):
    table = examples.paper_table(5, rows=[row])
    assert_reproduces(table, "adaptive, X2", "paper adaptive", 1e-4)
    close(table.columns["fixed, X2"], table.columns["adaptive, X2"], 1e-9)
    assert table.columns["adaptive, both, true"] > 10 * table.columns["adaptive, X2"]


@pytest.mark.slow
def test_the_command_prints_every_table_and_saves_both_figures(tmp_path, monkeypatch, capsys):
    # Two rows make a line in a figure, and the tests above check the others.
    two_rows = functools.partial(examples.paper_table, rows=[0, 1])
    monkeypatch.setattr(examples, "paper_table", two_rows)
    assert main(["paper", "--out", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert all(f"Table {number}." in out for number in range(1, 6))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["figure1.png", "figure2.png"]


def test_finite_differences_converge_on_a_third_order_problem():
    # x = exp(t) solves x''' + t x'' - x' + 2 x = (t + 2) exp(t).
    def error(steps):
        path = sbvp.BrownianPath(sbvp.grid(0, 1, steps), jnp.zeros((steps, 1)))
        weights = np.array([[1, 0, 0], [0, 1, 1], [1, 0, -2]])
        ys = baselines.finite_difference(
            [2, -1, lambda t: t],
            [0, 0.5, 1],
            weights,
            weights @ np.exp([0, 0.5, 1]),
            path,
            forcing=lambda t: (t + 2) * np.exp(t),
        )
        return np.abs(ys - np.exp(np.asarray(path.ts))[:, None]).max()

    close(error(100) / error(200), 2, 0.05)


def test_haar_collocation_solves_linear_problems_only():
    example = examples.problem1()
    paths = example.sample(KEY, 16, 3)
    close(
        baselines.haar_collocation(example.problem, paths, example.guess),
        example.exact(paths),
        1e-13,
    )
    # With W linear on each step, collocation at the middles is the implicit midpoint rule.
    example = examples.problem3()
    path = example.sample(KEY, 32)
    haar = baselines.haar_collocation(example.problem, path, example.guess)
    close(haar, run(example, path, stepper=sbvp.ImplicitMidpoint()).ys, 1e-9)
    example = examples.benchmark(1)
    with pytest.raises(ValueError, match="linear"):
        baselines.haar_collocation(example.problem, paths[0], jnp.zeros(2), example.args)


def test_euler_shooting_converges_to_the_stratonovich_solution():
    example, paths = examples.tanh_flow(), sample(sbvp.grid(0, 1, 4096), 4)
    close(
        baselines.simple_shooting(example.problem, paths, 0.0, 1.0).ys, example.exact(paths), 2e-3
    )
