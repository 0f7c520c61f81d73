"""With `tol`, success means accurate."""

import pickle

import classics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, assert_mean, close, sample

import jaxsbvp as sbvp
from jaxsbvp import examples

BRIDGES = jax.random.key(1)
START = sbvp.TwoPoint(lambda a, b, _: a)
QUICK = {"shock, e = 1e-3", "Troesch, m = 5"}
HARD = {
    "a layer of width 1e-6": classics.right_layer(1e-6),
    "two layers of width 1e-6": classics.two_layers(1e-12),
    "a nonlinear layer of width 1e-6": classics.quadratic_layer(1e-12),
    "a narrow shock": classics.shock(1e-6),
    "a sharp corner": classics.corner(0.01),
}


def between(ts):
    ts = np.asarray(ts)
    return np.r_[ts, ts[:-1] + 0.3 * np.diff(ts)]


def second_order(force, left, right):
    return sbvp.Problem(
        lambda t, y, p: jnp.array([y[1], force(t, y[0], y[1], p)]),
        None,
        sbvp.TwoPoint(lambda a, b, p: (a[0] - left, b[0] - right)),
    )


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=() if name in QUICK else pytest.mark.slow)
        for name, case in (classics.CLASSICS | HARD).items()
    ],
)
def test_the_true_error_is_within_tol_on_and_between_the_points(case):
    for tol in (1e-3, 1e-8) if case in HARD.values() else (1e-3, 1e-6, 1e-10):
        solution = sbvp.solve(case.problem(), case.span, case.line(), tol=tol)
        times = np.resize(between(solution.ts), 8192)  # one size, compiled once
        ys = jax.tree.map(np.asarray, solution).evaluate(times)
        assert case.error(times, np.asarray(ys)) <= tol
        assert solution.stats["error"] <= tol


@pytest.mark.both_widths
def test_points_go_to_the_layer():
    case = classics.right_layer(1e-6)
    solution = sbvp.solve(case.problem(), case.span, case.line(), tol=1e-6)
    assert len(solution.ts) < 400 and np.diff(solution.ts).min() < 1e-6


@pytest.mark.parametrize("at", [1 / 3, 0.5001, 0.03, 0.5])
def test_a_jump_and_a_kink_are_found_even_where_no_stage_looks(at):
    problem = sbvp.Problem(
        lambda t, y, a: jnp.array([jnp.where(t < a, 1.0, -2.0), abs(t - a)]), None, START
    )
    for tol in (1e-4, 1e-10):
        solution = sbvp.solve(problem, (0, 1), [0, 0], at, tol=tol)
        t = np.asarray(solution.ts)
        exact = np.c_[np.where(t < at, t, 3 * at - 2 * t), ((t - at) * abs(t - at) + at**2) / 2]
        close((np.asarray(solution.ys) - exact) / np.abs(exact).max(0), 0, tol)


def pulse_rates(t, y, where):
    """A box, a bump and a tent, each of area 1 and all but zero outside `centre +- 5 width`."""
    u = (t - where[0]) / where[1]
    shapes = [(u > -0.5) & (u < 0.5), jnp.exp(-(u**2)) / np.pi**0.5, jnp.maximum(1 - abs(u), 0)]
    return 1 + where[2:] @ jnp.array(shapes) / where[1]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.3])
def test_a_pulse_between_the_stages_is_found(noise):
    problem = sbvp.Problem(pulse_rates, noise and (lambda t, y, _: noise), sbvp.Initial(0.0))
    rng, tol = np.random.default_rng(0), 1e-3 if noise else 1e-7
    path = sbvp.BrownianPath.sample(KEY, sbvp.grid(0, 1, 8), 1) if noise else (0, 1)
    for centre in (0.5, 0.5 + 1e-6, 0.0, 1.0, *rng.uniform(0.1, 0.9, 6)):
        for shape in np.eye(3):
            where = np.r_[centre, 10 ** rng.uniform(-6, -2), shape]
            solution = sbvp.solve(problem, path, 0.0, where, tol=tol, key=BRIDGES)
            exact = 1.5 if centre in (0, 1) else 2
            exact += noise * np.sum(np.asarray(solution.path.dW)) if noise else 0
            close(np.asarray(solution.ys)[-1], exact, 2 * tol * (3 if noise else 1))


@pytest.mark.parametrize("start", [0.0, 1e-6])
def test_a_singular_end(start):
    solution = sbvp.solve(
        second_order(lambda t, x, v, _: t**-0.5, 0, 0), (start, 1), [0, 0], tol=1e-7
    )
    slope = 2 * start**0.5 - 4 / 3 * (1 - start**1.5) / (1 - start)
    close(solution.ys[0, 1], slope, 1e-6)


@pytest.mark.slow
def test_the_cycloid_is_not_left_on_a_spurious_solution():
    problem = second_order(lambda t, x, v, _: -(1 + v**2) / (2 * x), 0.01, 0.5)
    solution = sbvp.solve(problem, (0, 1), lambda t: [0.01 + 0.49 * t, 0.49], tol=1e-8)
    close([solution.ys[0, 1], solution.evaluate(0.5)[0]], [7.1227142, 0.468859], 1e-6)


SPRING = second_order(lambda t, x, v, k: k * x, 0, 0)


@pytest.mark.parametrize("stepper", [None, pytest.param(sbvp.R3(), marks=pytest.mark.slow)])
def test_a_resonance_that_the_grid_hides_is_singular(stepper):
    guess = sbvp.Guess([0, 2, 4, 7], [[0, 1], [1, 0], [-1, 0], [0, 1]])
    solution = sbvp.solve(
        SPRING, (0, 2 * np.pi), guess, -1.0, tol=1e-3, stepper=stepper, throw=False
    )
    assert solution.result == sbvp.RESULTS.singular


def test_an_impossible_tol_says_where_and_keeps_the_closest_iterate():
    case = classics.right_layer(1e-3)
    inputs = (case.problem(), case.span, case.line())
    short = sbvp.solve(*inputs, tol=1e-10, max_points=30, throw=False)
    assert short.result == sbvp.RESULTS.tolerance_not_met and len(short.ts) <= 30
    assert np.isnan(short.ys).all() and "near t = 0.9" in repr(short)
    assert short.stats["error"] > 1e-10
    rounded = sbvp.solve(*inputs, tol=1e-17, throw=False)
    assert rounded.result == sbvp.RESULTS.tolerance_not_met
    assert case.error(rounded.ts, np.asarray(rounded.last)) < 1e-10


OFF_GRID = sbvp.Problem(
    lambda t, y, k: jnp.array([y[1], k**2 * y[0]]),
    None,
    sbvp.MultiPoint([1 / 3, 1.0], lambda ys, k: (ys[0, 0] - 1, ys[1, 0])),
)


def _solved(k, **options):
    return sbvp.solve(OFF_GRID, (0, 1), [0, 0], k, tol=1e-8, **options)


def _exact(k, t=0.6):
    return jnp.sinh(k * (1 - t)) / jnp.sinh(2 * k / 3)


def test_times_are_put_on_the_grid_and_the_derivative_survives_pickling():
    solution = _solved(5.0)
    assert np.abs(solution.ts - 1 / 3).min() < 1e-15
    slope = jax.grad(_exact, 1)
    for each in (solution, pickle.loads(pickle.dumps(solution))):
        close(each.derivative(0.6), [slope(5.0, 0.6), 25 * _exact(5.0)], 1e-7)


@pytest.mark.slow
def test_under_grad_jit_and_vmap():
    def value(k):
        solution = _solved(k, max_points=200)
        return solution.evaluate(0.6)[0], solution.ts

    ks = jnp.array([2.0, 20.0])
    slopes, ts = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(ks)
    close(slopes, jax.vmap(jax.grad(_exact))(ks), 0, rtol=1e-7)
    assert ts.shape == (2, 200) and np.all(ts[:, -2:] == 1)
    close(jax.grad(lambda k: value(k)[0])(5.0), jax.grad(_exact)(5.0), 0, rtol=1e-7)


@pytest.mark.slow
def test_a_sweep_shares_one_grid():
    ks = np.linspace(1, 20, 30)
    solutions = sbvp.solve_batch(OFF_GRID, (0, 1), [0, 0], sbvp.PerPath(ks), tol=1e-8)
    close(solutions.evaluate(0.6)[:, 0], _exact(ks), 1e-7)


@pytest.mark.parametrize(
    ("stepper", "order"), [(sbvp.Dopri5(), 5), (sbvp.Gauss(2), 4), (sbvp.Gauss(3), 6)]
)
def test_orders_without_noise(stepper, order):
    def error(steps):
        h, y = 1 / steps, jnp.ones(1)
        step = jax.jit(
            lambda t, y: stepper.step(
                lambda t, y: jnp.cos(3 * t) * y**2 / 2, lambda *_: 0 * y, t, h, y, NO_NOISE
            )
        )
        for n in range(steps):
            y = step(n * h, y)
        return abs(y[0] - 1 / (1 - np.sin(3) / 6))

    assert order - 0.3 < np.log2(error(16) / error(32)) < order + 0.7


NO_NOISE = sbvp.BrownianPath([0, 1], np.zeros((1, 0)))


def _true_error(example, solution):
    exact = np.asarray(example.exact(solution.path.refine(jax.random.key(2), 64)))[::64]
    return np.max(np.abs(solution.ys - exact).max(0) / np.abs(exact).max(0))


@pytest.mark.both_widths
def test_with_noise_the_same_path_is_refined():
    example = examples.tanh_flow()
    path = example.sample(KEY, 16)
    solution = sbvp.solve(example.problem, path, example.guess, example.args, tol=1e-3, key=BRIDGES)
    kept = np.searchsorted(solution.ts, path.ts)
    close(solution.path.W[kept], path.W, 1e-14)
    assert _true_error(example, solution) < 3e-3
    with pytest.raises(ValueError, match="no derivative"):
        solution.derivative(0.5)
    with pytest.raises(ValueError, match="needs a `key`"):
        sbvp.solve(example.problem, path, example.guess, example.args, tol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "levy", "tol"),
    [
        (examples.benchmark(5), None, 1e-3),
        (examples.benchmark(5), "space-time", 1e-4),
        (examples.problem3(), "full", 1e-2),
    ],
    ids=["R3", "SRA1", "LogODE"],
)
def test_with_noise_most_paths_are_within_three_times_tol(example, levy, tol):
    errors, inputs = [], (example.guess, example.args)
    stepper = {None: sbvp.R3(), "space-time": sbvp.SRA1(), "full": sbvp.LogODE()}[levy]
    for key, bridges, finer in jax.random.split(KEY, (12, 3)):
        solution = sbvp.solve(
            example.problem, example.sample(key, 16, levy=levy), *inputs, tol=tol, key=bridges
        )
        path = solution.path.refine(finer, 64 if levy != "full" else 16)
        fine = np.asarray(sbvp.solve(example.problem, path, *inputs, stepper=stepper).ys)
        fine = fine[:: (len(fine) - 1) // (len(solution.ts) - 1)]
        errors.append(np.max(np.abs(solution.ys - fine).max(0) / np.abs(fine).max(0)))
    # If 95% pass, three failures in twelve have a chance of 2%.
    assert np.sum(np.array(errors) > 3 * tol) < 3 and np.median(errors) > tol / 10


@pytest.mark.slow
def test_with_noise_a_layer_takes_a_fraction_of_an_even_grid():
    example = examples.benchmark(200)
    inputs = (example.guess, example.args | {"noise": 0.1})
    path = example.sample(KEY, 64)
    solution = sbvp.solve(example.problem, path, *inputs, tol=1e-4, key=BRIDGES)
    even = path.refine(BRIDGES, -(-4 * len(solution.ts) // 64))
    coarse = sbvp.solve(example.problem, even, *inputs).ys
    fine = sbvp.solve(example.problem, even.refine(KEY, 16), *inputs).ys[::16]
    assert np.max(np.abs(coarse - fine).max(0) / np.abs(fine).max(0)) > 1e-4


@pytest.mark.slow
def test_a_noisy_batch_meets_tol_in_the_mean_square():
    example = examples.tanh_flow()
    paths = example.sample(KEY, 16, 60)
    paths = sbvp.BrownianPath(paths.ts, paths.dW.at[7].set(jnp.nan))
    solutions = sbvp.solve_batch(
        example.problem, paths, example.guess, example.args, tol=1e-3, key=BRIDGES
    )
    assert np.flatnonzero(~solutions.success).tolist() == [7]
    exact = example.exact(solutions.path)
    squares = np.delete((np.abs(solutions.ys - exact).max(1) / np.abs(exact).max(1)) ** 2, 7)
    assert squares.mean() < 1e-6 + SIGMAS * squares.std() / np.sqrt(59)


@pytest.mark.parametrize("factor", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_refined_areas_add_up_and_have_their_law(factor):
    coarse = sample(sbvp.grid(0, 1, 2), 4000, 2, levy="full")
    fine = coarse.refine(BRIDGES, factor)
    for name in ("dW", "H", "A"):
        close(getattr(fine.coarsen(factor), name), getattr(coarse, name), 1e-14)
    h, (dW, H, A) = 0.5 / factor, map(np.asarray, (fine.dW, fine.H, fine.A))
    A, cross = A[..., 0, 1], H[..., 0] * dW[..., 1] - H[..., 1] * dW[..., 0]
    assert_mean(np.mean(dW[..., 0] ** 2, 1), h)
    assert_mean(np.mean(A**2, 1), h**2 / 4)
    assert_mean(np.mean((A - cross) ** 2, 1), h**2 / 12)
    assert_mean(A[:, 0] * A[:, 1], 0)
