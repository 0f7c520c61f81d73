"""Problems and habits that real users bring."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, close, sample

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 100)
ENDS = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - 1))


def with_force(force, boundary=ENDS):
    return sbvp.Problem(lambda t, y, _: jnp.array([y[1], force(t, y)]), None, boundary)


@pytest.mark.parametrize(
    "speed",
    [
        lambda v: jnp.sqrt(v**2),
        lambda v: jnp.linalg.norm(jnp.array([v, 0 * v])),
        lambda v: (v * v) ** 0.5,
        lambda v: jax.lax.cond(v < 99, lambda: jnp.sqrt(v**2), lambda: v),
    ],
)
def test_drag_from_a_guess_at_its_kink(speed):
    solution = sbvp.solve(with_force(lambda t, y: -speed(y[1]) * y[1]), TS, [0, 0])
    close(solution.ys[0, 1], np.e - 1, 1e-5)


@pytest.mark.parametrize(("p", "slope"), [(10.0, -148.406), (14.0, -1096.63)])
def test_a_double_layer_from_a_guess_that_overflows(p, slope):
    problem = with_force(
        lambda t, y: jnp.sinh(y[0]), sbvp.TwoPoint(lambda a, b, p: (a[0] - p, b[1]))
    )
    solution = sbvp.solve(problem, 5 * np.linspace(0, 1, 101) ** 3, [p, 0], p)
    close(solution.ys[0, 1], slope, 0, rtol=5e-3)


def test_a_switch_is_named_and_not_called_singular():
    problem = sbvp.Problem(
        lambda t, y, _: jnp.array([jnp.sign(y[1] - t), 0.0]),
        None,
        sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - 0.3123)),
    )
    solution = sbvp.solve(problem, TS, [0, 0.2], throw=False)
    assert solution.result == sbvp.RESULTS.not_converged and "switch" in repr(solution)


def test_a_failure_names_what_is_furthest_off_and_keeps_the_closest_iterate():
    problem = sbvp.Problem(lambda t, x, _: 0.0, None, sbvp.TwoPoint(lambda a, b, _: a**2 + 1))
    solution = sbvp.solve(problem, TS, 1.0, newton=sbvp.Newton(max_steps=30), throw=False)
    assert "Furthest off is condition 0" in repr(solution)
    assert solution.last.shape == solution.ys.shape and np.isfinite(solution.last).all()


@pytest.mark.parametrize("before", [lambda t, a: t < a, lambda t, a: t <= a])
@pytest.mark.parametrize("at", [0.5, 0.3])  # the second is a grid point only up to rounding
def test_a_jump_at_a_grid_point_does_not_depend_on_the_inequality(before, at):
    problem = sbvp.Problem(
        lambda t, y, a: jnp.array([-y[1] / jnp.where(before(t, a), 1, 0.1), 0]),
        None,
        sbvp.TwoPoint(lambda a, b, _: (a[0] - 1, b[0])),
    )
    solution = sbvp.solve(problem, sbvp.grid(0, 1, 10), [0, 0], at, stepper=sbvp.Heun())
    close(solution.ys[0, 1], 1 / (at + 10 * (1 - at)), 1e-14)


@pytest.mark.parametrize(
    "boundary",
    [
        sbvp.Initial(0.02),
        pytest.param(sbvp.TwoPoint(lambda a, b, _: a - 0.02), marks=pytest.mark.slow),
    ],
)
def test_a_square_root_diffusion_finishes_with_the_right_mean(boundary):
    problem = sbvp.Problem(
        lambda t, x, s: 0.1 * (0.042 - x),
        lambda t, x, s: s * jnp.sqrt(x),
        boundary,
        calculus="ito",
        bounds=(0, None),
    )
    paths = sample(sbvp.grid(0, 5, 250), 4000)
    for s in (0.09, 0.3):
        solutions = sbvp.solve_batch(problem, paths, 0.02, s, throw=True)
        assert solutions.ys.min() == 0
        assert_mean(solutions.ys[:, -1], 0.042 - 0.022 * np.exp(-0.5))


def test_bounds_keep_callbacks_in_their_domain_but_hide_no_wrong_answer():
    def solve(rate, guess):
        problem = sbvp.Problem(rate, None, sbvp.TwoPoint(lambda a, b, _: b - 0.5), bounds=(0, 2))
        return sbvp.solve(problem, TS, guess, throw=False, newton=sbvp.Newton(max_steps=60))

    close(solve(lambda t, x, _: x * jnp.log(x), -1.0).ys, 0.5 ** np.exp(TS - 1), 1e-6)
    escaping = solve(lambda t, x, _: 1.0, 0.5)
    assert not escaping.success and "`bounds`" in repr(escaping)


def test_a_start_that_is_fixed_is_stepped_forward_however_chaotic():
    def lorenz(t, y, _):
        return jnp.array(
            [10 * (y[1] - y[0]), (28 - y[2]) * y[0] - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    problem = sbvp.Problem(lorenz, None, sbvp.TwoPoint(lambda a, b, _: a - jnp.array([1, 1, 20])))
    # So few steps that only stepping forward can do it, and no later strategy.
    options = {"stepper": sbvp.Heun(), "newton": sbvp.Newton(max_steps=20)}
    ys = sbvp.solve(problem, sbvp.grid(0, 80, 8000), [1, 1, 20], **options).ys
    rates = jax.vmap(lorenz, (None, 0, None))
    first = rates(0, ys[:-1], None)
    close(ys[1:], ys[:-1] + (first + rates(0, ys[:-1] + first / 100, None)) / 200, 1e-9)


def test_a_table_is_a_guess_on_any_grid_and_scipys_layout_is_caught():
    bratu = sbvp.Problem(
        lambda t, y, _: jnp.array([y[1], -jnp.exp(y[0])]),
        None,
        sbvp.TwoPoint(lambda a, b, _: jnp.array([a[0], b[0]])),
    )
    x, y = np.linspace(0, 1, 5), np.array([[0, 3, 4, 3, 0], [0] * 5])
    close(sbvp.solve(bratu, TS, sbvp.Guess(x, y.T)).ys[0, 1], 10.8468990194, 1e-3)
    with pytest.raises(ValueError, match="time first.*transpose"):
        sbvp.Guess(x, y)
    with pytest.raises(RuntimeWarning, match=r"Guess\(x, y.T\)"):
        sbvp.solve(bratu, x, y)


@pytest.mark.parametrize(
    ("force", "says"),
    [
        (lambda t, y: np.exp(y[0]), r"`drift`.*line \d+.*jnp.exp for np.exp"),
        (lambda t, y: np.interp(t, [0, 1], [1, 2]), "jnp.interp for np.interp"),
        (lambda t, y: math.sin(t), "jnp.sin for math.sin"),
        (lambda t, y: 1 if t < 0.5 else 2, r"`drift`.*line \d+.*jnp.where"),
        (lambda t, y: y[2], r"Index 2 is out of range.*test_real_inputs.py:\d+"),
        (lambda t, y: y[-3], "Index -3 is out of range"),
        (lambda t, y: y[jnp.array([0, 2])].sum(), "Index 2 is out of range"),
        (lambda t, y: y.at[2].set(1.0)[0], "Index 2 is out of range"),
    ],
)
def test_a_habit_from_numpy_is_named_with_its_line(force, says):
    with pytest.raises((TypeError, ValueError), match=says):
        sbvp.solve(with_force(force), TS, [0, 0])


def test_the_error_estimate_can_be_relative():
    problem = with_force(lambda t, y: y[0], sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - 1e9)))
    estimate = sbvp.error_estimate(problem, TS, [0, 0], relative=True)
    assert 1e-9 < estimate < 1e-6 < sbvp.error_estimate(problem, TS, [0, 0])


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_a_path_depends_on_its_key_alone(impl):
    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    close(
        sbvp.BrownianPath.sample(keys, TS, 2).dW[2], sbvp.BrownianPath.sample(keys[2], TS, 2).dW, 0
    )


def test_a_key_gives_the_normals_that_it_always_has():
    path = sbvp.BrownianPath.sample(KEY, TS, 2, levy="space-time")
    close(path.dW, jax.random.normal(KEY, (100, 2)) / 10, 1e-15)
    close(path.H, -jax.random.normal(jax.random.fold_in(KEY, 1), (100, 2)) / 1200**0.5, 1e-15)


def test_a_diffrax_tree_that_is_too_coarse_is_refused():
    with pytest.raises(ValueError, match="`tol` is longer than a step"):
        sbvp.BrownianPath.from_diffrax(diffrax.VirtualBrownianTree(0, 1, 0.1, (), KEY), TS)
