"""What is compiled, and when: never a stale answer, and no wait that is not needed."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close, compilations, run

import jaxsbvp as sbvp
from jaxsbvp._jax.capture import capture
from jaxsbvp._jax.hints import settled
from jaxsbvp._jax.scalars import entrywise
from jaxsbvp._jax.sharing import sharing
from jaxsbvp._jax.trigonometry import cosine, sine
from jaxsbvp._linear.blocks import solve_dense
from jaxsbvp._runtime.chunks import lanes_last, paths_first

TS = sbvp.grid(0, 1, 100)
START = sbvp.TwoPoint(lambda a, b, _: a - 1)
SETTINGS = {"rate": 1.5, "table": np.array([1.0, 0.0]), "scale": 1.0}


def decay():
    return sbvp.Problem(lambda t, x, _: -SETTINGS["rate"] * x, None, START)


def test_a_cell_run_again_a_new_number_and_a_new_length_compile_nothing(monkeypatch):
    sbvp.solve(decay(), TS, lambda t: 1 - t)
    monkeypatch.setitem(SETTINGS, "rate", 2.5)
    with compilations() as compiled:
        solutions = [sbvp.solve(decay(), sbvp.grid(0, 1, n), lambda t: 1 - t) for n in (100, 450)]
    assert compiled == []
    for solution in solutions:
        close(solution.ys, np.exp(-2.5 * solution.ts), 1e-6)


def test_an_edited_drift_compiles_only_its_sweeps():
    sbvp.solve(decay(), TS, 1.0)
    with compilations() as compiled:
        solution = sbvp.solve(sbvp.Problem(lambda t, x, _: -(x**3), None, START), TS, 1.0)
    assert len(compiled) == 3
    close(solution.ys, (1 + 2 * TS) ** -0.5, 1e-6)


def test_another_number_of_paths_compiles_nothing():
    example = sbvp.examples.tanh_flow()
    few, many = (example.sample(KEY, 64, n) for n in (100, 1300))
    run(example, few)
    with compilations() as compiled:
        solutions = run(example, many)
    assert compiled == []
    close(solutions.ys, example.exact(many), 0.05)


class ScaledEuler(sbvp.AbstractStepper):
    def step(self, drift, noise, t, h, y, increment):
        return jax.tree.map(lambda y, f: y + SETTINGS["scale"] * h * f, y, drift(t, y))


def test_no_change_to_a_global_goes_unseen(monkeypatch):
    def drift(t, x, _):
        return -jnp.asarray(SETTINGS["table"]).sum() * x

    problem = sbvp.Problem(drift, None, START)
    monkeypatch.setitem(SETTINGS, "table", np.array([1.0, 0.0]))
    for rate, scale in ((1.0, 1.0), (3.0, 1.0), (3.0, 0.3)):
        SETTINGS["table"][0] = rate  # in place
        monkeypatch.setitem(SETTINGS, "scale", scale)
        solution = sbvp.solve(problem, TS, 1.0, stepper=ScaledEuler())
        close(solution.ys[-1], (1 - rate * scale / 100) ** 100, 1e-12)


def test_an_edited_derivative_rule_is_seen():
    def slope(factor):
        rate = jax.custom_jvp(lambda k: k)
        rate.defjvp(lambda k, dot: (k[0], factor * dot[0]))
        problem = sbvp.Problem(lambda t, x, k: rate(k), None, START)
        return jax.jvp(lambda k: sbvp.solve(problem, TS, 1.0, k).ys[-1], (1.0,), (1.0,))[1]

    close([slope(3.0), slope(4.0)], [3, 4], 1e-12)


MATRIX = np.arange(9.0).reshape(3, 3) - 4
PIECES = [
    lambda y: y[::-1],
    lambda y: MATRIX @ y / 9,
    lambda y: jnp.roll(y, 1) * jnp.array([0.0, 1.0, 2.0]),
    lambda y: y.at[1].set(y.sum()),
    lambda y: y.at[jnp.array([0, 0, 2])].add(y),
    lambda y: y[jnp.array([2, 2, 0])],
    lambda y: jnp.pad(y, 1)[2:] - y.max(),
    lambda y: jnp.outer(y, jnp.sin(y)).T[1],
    lambda y: jnp.where(y > 0, y, jnp.tanh(y)),
    lambda y: jnp.cumsum(y),
    lambda y: y[0] * (0.7 * y) + jnp.exp(y[1]) * (y[2] * (0.7 * y)),
    lambda y: jax.nn.relu(y) + (y * 1j).imag,
    lambda y: jnp.einsum("ij,kj->ik", jnp.stack([y, 0 * y + 1]), MATRIX)[0] / 9,
    lambda y: y * jax.lax.stop_gradient(y).at[1].apply(jnp.square),
    lambda y: y.at[jnp.array([0, 2])].multiply(y[1], unique_indices=True),
    lambda y: y.at[1:].max(y[:2]),
    lambda y: y * jnp.dot(y > 0, y < 0.5),
    lambda y: y / 0.37 + jnp.cos(y) / 3,
    lambda y: y * (np.array([[2, 0, 1]]) @ jnp.floor(y).astype(int)),
    lambda y: jnp.sort(y) * jnp.prod(y),
    lambda y: jnp.take(y, jnp.array([5, -1, 1]), mode="wrap"),
    lambda y: jax.lax.cond(y[0] > 0, jnp.sin, lambda y: y * y, y),
    lambda y: jax.nn.softmax(y) + jnp.logaddexp(y, y[::-1]),
    lambda y: jnp.convolve(y, y, "same") + jnp.diff(y, append=y[0]),
]


def captured(fn):
    return capture(fn, jax.ShapeDtypeStruct((3,), float), guard=0)


@pytest.mark.parametrize("rewrite", [entrywise, sharing, captured])
@hypothesis.settings(max_examples=60)
@hypothesis.given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=4))
def test_rewritten_arithmetic_computes_the_same(rewrite, pieces):
    def fn(y):
        for piece in pieces:
            y = piece(y)
        return y

    y = jnp.array([0.3, -1.2, 0.7])
    close(jax.jvp(rewrite(fn), (y,), (y**2,)), jax.jvp(fn, (y,), (y**2,)), 1e-13, 1e-13)


def test_settling_changes_no_value_and_no_derivative():
    x = np.array([0.0, -0.0, 1 / 3, -1e300, 1e-300, np.inf, np.nan])
    assert np.asarray(jax.jit(settled)(x)).tobytes() == x.tobytes()
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: settled(x**2).sum())))(np.tile(x[:3], (2, 2)))
    assert np.array_equal(slopes, np.tile(2 * x[:3], (2, 2)))


@pytest.mark.parametrize("shape", [(16, 256, 1), (256, 8, 2), (7, 3, 2)])
def test_a_chunk_is_transposed_whatever_its_size(shape):
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)
    assert np.array_equal(jax.jit(lanes_last)(x), np.moveaxis(x, 0, -1))
    assert np.array_equal(jax.jit(paths_first)(x), np.moveaxis(x, -1, 0))


@pytest.mark.parametrize("d", [2, 8, 30])
def test_a_dense_solve_pivots_whatever_the_units(d):
    rng = np.random.default_rng(d)
    a, x = rng.normal(size=(20, d, d)) * (1 - np.eye(d)), rng.normal(size=(20, d, 3))
    units = 10.0 ** rng.integers(-30, 30, (20, d, 1))
    found = jax.jit(solve_dense)(lanes_last(units * a), lanes_last(units * (a @ x)))
    close(paths_first(np.asarray(found)), x, 100 * np.finfo(float).eps * np.linalg.cond(a).max())


def test_the_vectorised_sine_and_cosine_are_right_to_rounding():
    x = np.random.default_rng(0).normal(size=(6, 2000)) * 10.0 ** np.array([[-9, -1, 0, 1, 3, 6]]).T
    x = np.r_[x.ravel(), np.pi / 2 * np.arange(-4, 5)]
    for ours, exact, slope in ((sine, np.sin, np.cos(x)), (cosine, np.cos, -np.sin(x))):
        close(jax.jit(ours)(x), exact(x), 0, rtol=1e-15)
        close(jax.vmap(jax.grad(ours))(x), slope, 0, rtol=1e-15)
        assert ours(0.0) == exact(0.0) and np.isnan(ours(jnp.array([np.inf, np.nan]))).all()


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, x: jnp.linalg.solve(jnp.array([[2.0, t], [0, 1]]), jnp.array([t - 2 * x, 1]))[0],
        lambda t, x: -x * jnp.interp(t, jnp.linspace(0, 1, 9), jnp.ones(9)),
        lambda t, x: -x * jnp.mean(jnp.cos(x * jnp.zeros(5000)) ** 2),
        lambda t, x: jax.lax.fori_loop(0, 4, lambda i, y: y - x / 4, 0 * x),
    ],
    ids=["LAPACK", "a table", "a long sum", "a loop"],
)
def test_any_operation_may_be_in_a_drift(rate):
    solution = sbvp.solve(sbvp.Problem(lambda t, x, _: rate(t, x), None, START), TS, 1.0)
    close(solution.ys, np.exp(-TS), 1e-7)
