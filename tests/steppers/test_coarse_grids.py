"""A solution that is grossly off fails, with advice that works, and ordinary ones do not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import BRATU, close, sample, with_force
from pdes import rod
from scipy.integrate import solve_ivp

import jaxsbvp as sbvp

slow = pytest.mark.slow
COARSE = sbvp.RESULTS.grid_too_coarse
DECAY = sbvp.Problem(lambda t, x, k: -k * x, None, sbvp.Initial(1.0))


def linear(boundary):
    return sbvp.Problem(lambda t, y, p: p["A"] @ y + p["f"] * jnp.cos(3 * t), None, boundary)


def ou(boundary, **options):
    return sbvp.Problem(lambda t, x, k: -k * x, lambda t, x, _: 1.0, boundary, **options)


def advised_steps(problem, ts, guess, args=None, **options):
    with pytest.raises(RuntimeError, match="grid is too coarse.*near t = ") as caught:
        sbvp.solve(problem, ts, guess, args, **options)
    return int(re.search(r"about ([\d,]+) steps", str(caught.value))[1].replace(",", ""))


class Midpoint(sbvp.AbstractStepper):
    def step(self, drift, noise, t, h, y, increment):
        middle = y + (h * drift(t, y) + noise(t, y, increment.dW)) / 2
        return y + h * drift(t + h / 2, middle) + noise(t + h / 2, middle, increment.dW)


@pytest.mark.both_widths
@pytest.mark.parametrize("stepper", [sbvp.R3(), pytest.param(Midpoint(), marks=slow)])
def test_an_unstable_step_fails_and_the_advice_works(stepper):
    ts = sbvp.grid(0, 1, 100)
    steps = advised_steps(DECAY, ts, 1.0, 300.0, stepper=stepper)
    solution = sbvp.solve(DECAY, sbvp.grid(0, 1, steps), 1.0, 300.0, stepper=stepper)
    close(solution.ys, np.exp(-300 * solution.ts), 0.02)
    assert abs(sbvp.solve(DECAY, ts, 1.0, 300.0, stepper=stepper, check=False).ys[-1]) > 1e30


def test_under_jit_the_coarse_paths_fail_alone():
    rates = jnp.array([1.0, 300.0, 20.0])
    solve = jax.jit(lambda k: sbvp.solve_batch(DECAY, sbvp.grid(0, 1, 100), 1.0, sbvp.PerPath(k)))
    solutions = solve(rates)
    assert (solutions.result == COARSE).tolist() == [False, True, False]
    assert np.isnan(solutions.ys[1]).all()


def test_there_is_no_solution_past_a_blow_up():
    problem = sbvp.Problem(lambda t, x, _: x * x, None, sbvp.Initial(1.0))
    assert sbvp.solve(problem, sbvp.grid(0, 1.01, 100), 1.0, throw=False).result == COARSE
    close(sbvp.solve(problem, sbvp.grid(0, 0.9, 100), 1.0).ys[-1], 10, 0.01)


@pytest.mark.both_widths
@pytest.mark.parametrize("rule", [None, pytest.param(sbvp.Uniform(1), marks=slow)])
def test_a_resonance_that_the_grid_detunes_fails_and_one_nearby_is_solved(rule):
    problem = with_force(lambda t, x, v, k: 1 - k**2 * x)
    ts = sbvp.grid(0, 1, 100)
    assert sbvp.solve(problem, ts, [0, 0], np.pi, segmentation=rule, throw=False).result == COARSE
    k = np.pi - 1e-3
    middle = sbvp.solve(problem, ts, [0, 0], k, segmentation=rule).ys[50, 0]
    close(middle, (1 - 1 / np.cos(k / 2)) / k**2, 0, 1e-3)


def test_a_wave_that_fades_fails():
    problem = with_force(lambda t, x, v, _: -4 * np.pi**2 * x, sbvp.Initial([1.0, 0.0]))
    steps = advised_steps(problem, sbvp.grid(0, 100, 1600), [0, 0])
    close(sbvp.solve(problem, sbvp.grid(0, 100, steps), [0, 0]).ys[-1, 0], 1, 0.03)


@slow
def test_an_orbit_whose_phase_drifts_fails():
    def kepler(t, y, _):
        return jnp.concatenate([y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3])

    start = np.array([0.2, 0, 0, 3])  # with the eccentricity 0.8, and the period 2 pi
    problem = sbvp.Problem(kepler, None, sbvp.Initial(start))
    inputs = (problem, sbvp.grid(0, 20 * np.pi, 4000), start)
    assert np.abs(sbvp.solve(*inputs, check=False).ys[-1] - start).max() > 1
    assert sbvp.solve(*inputs, throw=False).result == COARSE


@pytest.mark.parametrize(
    ("stepper", "k", "boundary"),
    [
        (sbvp.R3(), 245.0, sbvp.Initial(0.0)),
        pytest.param(sbvp.Euler(), 150.0, sbvp.Initial(0.0), marks=slow),
        pytest.param(sbvp.R3(), 245.0, sbvp.Periodic(), marks=slow),
        pytest.param(sbvp.ImplicitMidpoint(), 1e6, sbvp.Periodic(), marks=slow),
        pytest.param(sbvp.Exponential(-900.0), 1500.0, sbvp.Periodic(), marks=slow),
        pytest.param(sbvp.Exponential(-5000.0), 1500.0, sbvp.Periodic(), marks=slow),
    ],
)
def test_stiff_noise_with_the_wrong_law_fails(stepper, k, boundary):
    paths = sample(sbvp.grid(0, 1, 100), 64)
    assert (sbvp.solve_batch(ou(boundary), paths, 0.0, k, stepper=stepper).result == COARSE).all()


@slow
@pytest.mark.parametrize(("sigma", "steps", "solved"), [(1.0, 32, True), (10.0, 10, False)])
def test_euler_is_judged_by_the_usual_size_of_its_noise(sigma, steps, solved):
    price = sbvp.Problem(
        lambda t, x, s: x / 20, lambda t, x, s: s * x, sbvp.Initial(1.0), calculus="ito"
    )
    paths = sample(sbvp.grid(0, 1, steps), 4000)
    assert np.all(
        sbvp.solve_batch(price, paths, 1.0, sigma, stepper=sbvp.Euler()).success == solved
    )


@slow
def test_rates_or_a_basis_that_do_not_fit_fail_and_found_rates_are_right():
    x, laplacian, rates = rod(63)
    start = np.sin(np.pi * x) + 0.3 * np.sin(7 * np.pi * x)
    problem = sbvp.Problem(lambda t, u, _: laplacian(u), None, sbvp.Initial(start))

    def solve(*options):
        stepper = sbvp.Exponential(*options)
        return sbvp.solve(problem, sbvp.grid(0, 0.1, 50), start, stepper=stepper, throw=False)

    for options in ((-2 * 64.0**2,), (0.3 * rates, "sine"), (rates,), ()):
        assert solve(*options).result == COARSE
    exact = np.exp(rates[0] / 10) - 0.3 * np.exp(rates[6] / 10)
    close(solve(None, "sine").ys[-1, 31], exact, 1e-12)


@slow
def test_chebyshev_fails_on_a_rough_start_and_under_advection():
    options = {"stepper": sbvp.Chebyshev(), "throw": False}
    assert sbvp.solve(DECAY, sbvp.grid(0, 1, 10), 1.0, 1e4, **options).result == COARSE

    def drift(t, u, speed):
        padded = jnp.concatenate([jnp.sin(2 * np.pi * t)[None], u, u[-1:]])
        return 0.01 * 200**2 * jnp.diff(padded, 2) - speed * 200 * (u - padded[:-2])

    inputs = (sbvp.Problem(drift, None, sbvp.Periodic()), sbvp.grid(0, 1, 64), np.zeros(200))
    assert np.abs(sbvp.solve(*inputs, 1.0, **options).ys).max() < 1
    assert sbvp.solve(*inputs, 2.2, **options).result == COARSE


@slow
def test_steps_that_are_lost_in_single_precision_fail():
    offset = 1e6
    ends = sbvp.TwoPoint(lambda a, b, _: (a[0] - offset, b[0] - offset))
    bratu = with_force(lambda t, u, v, k: -k * jnp.exp(u - offset), ends)
    with jax.enable_x64(False):
        pressure = sbvp.Problem(lambda t, x, _: 101320 - x, None, sbvp.Initial(101325.0))
        with pytest.raises(RuntimeError, match="subtract its offset"):
            sbvp.solve(pressure, sbvp.grid(0, 1, 1000), 0.0)
        solve = jax.jit(
            lambda k: sbvp.solve(bratu, sbvp.grid(0, 1, 100), [offset, 0], k, throw=False)
        )
        assert not solve(5.0).success


@slow
@pytest.mark.parametrize("as_initial", [True, False])
@pytest.mark.parametrize("end", [5, 10, 20, 200])
def test_a_chaotic_initial_value_succeeds(as_initial, end):
    def lorenz(t, y, _):
        return jnp.array(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    start = sbvp.Initial(np.ones(3)) if as_initial else sbvp.TwoPoint(lambda a, b, _: a - 1)
    ys = sbvp.solve(sbvp.Problem(lorenz, None, start), sbvp.grid(0, end, 100 * end), np.ones(3)).ys
    assert np.abs(ys).max() < 60


@slow
def test_noise_that_tips_a_path_into_another_well_is_no_fault_of_the_grid():
    well = sbvp.Problem(lambda t, x, _: x - x**3, lambda t, x, _: 0.7, sbvp.Initial(1.0))
    paths = sample(sbvp.grid(0, 100, 5000), 500)
    assert sbvp.solve_batch(well, paths, 1.0, stepper=sbvp.Euler()).success.all()


def test_a_state_at_rest_and_a_jump_in_the_drift_succeed():
    ts = sbvp.grid(0, 1, 100)
    close(sbvp.solve(BRATU, ts, [0, 0], 0.0).ys, 0, 0)
    rest = sbvp.Problem(lambda t, x, _: 300 * (2 - x * x), None, sbvp.Periodic())
    close(sbvp.solve(rest, ts, 1.4).ys, 2**0.5, 1e-12)
    jump = sbvp.Problem(lambda t, x, _: jnp.where(t < 0.437, 1.0, -1.0), None, sbvp.Initial(0.0))
    close(sbvp.solve(jump, ts, 0.0).ys[-1], -0.126, 0.01)


@slow
def test_an_unknown_that_is_near_zero_by_chance_is_no_error():
    ends = sbvp.TwoPoint(lambda a, b, _: (a, b))
    problem = sbvp.Problem(lambda t, x, q: q - jnp.sin(3 * x), lambda t, x, _: 1.0, ends)
    solutions = sbvp.solve_batch(problem, sample(sbvp.grid(0, 1, 16), 4000), 0.0, sbvp.Unknown(0.0))
    assert solutions.success.all() and np.abs(solutions.args).min() < 1e-3


@slow
def test_noise_that_does_not_vanish_at_a_bound_fails_the_paths_that_reach_it():
    problem = sbvp.Problem(
        lambda t, x, _: 0.0, lambda t, x, _: 1.0, sbvp.Initial(0.2), bounds=(0, None)
    )
    paths = sample(sbvp.grid(0, 1, 100), 200)
    solutions = sbvp.solve_batch(problem, paths, 0.2)
    assert np.array_equal(solutions.success, paths.W.min((1, 2)) > -0.2)
    with pytest.raises(ValueError, match="neither reflects nor absorbs"):
        sbvp.solve_batch(problem, paths, 0.2, throw=True)


def off_by(ys, exact):
    """The largest error of a component, over its range."""
    return np.nan_to_num((np.abs(ys - exact).max(0) / np.ptp(exact, axis=0)).max(), nan=np.inf)


def assert_judged(outcomes):
    errors, solved = np.array(outcomes).T
    assert np.sum(errors < 0.02) > 10 and np.sum(errors > 1 / 3) > 10
    assert solved[errors < 0.02].all(), errors[(errors < 0.02) & (solved == 0)]
    assert not solved[errors > 1 / 3].any(), errors[(errors > 1 / 3) & (solved == 1)]


STEPPERS = [
    sbvp.R3(),
    *(pytest.param(x, marks=slow) for x in (sbvp.Euler(), sbvp.ImplicitMidpoint(), Midpoint())),
]


@pytest.mark.parametrize("stepper", STEPPERS, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("is_initial", [True, False], ids=["initial", "two points"])
def test_random_linear_problems_are_judged_by_their_true_error(stepper, is_initial):
    random = np.random.default_rng(0)
    ends = sbvp.TwoPoint(lambda a, b, p: (a[0] - p["y"][0], b[1] - p["y"][1]))
    problem = linear(sbvp.Initial(lambda p: p["y"]) if is_initial else ends)
    ts = np.linspace(0, 1, 41)
    outcomes = []
    for _ in range(300):
        units = 10 ** random.uniform(-3, 3, 2)
        A = random.normal(size=(2, 2)) * 10 ** random.uniform(-0.5, 2.2)
        A -= np.eye(2) * max(0, np.linalg.eigvals(A).real.max() - 8)
        f, y = random.normal(size=(2, 2))
        # The forcing is two more components of one linear flow.
        whole = np.zeros((4, 4))
        whole[:2, :2], whole[:2, 2], whole[2, 3], whole[3, 2] = A, f, -3, 3
        flows = np.array([scipy.linalg.expm(t * whole) for t in ts])
        start = np.r_[y, 1, 0]
        start[1] += 0 if is_initial else (y[1] - flows[-1, 1] @ start) / flows[-1, 1, 1]
        if not is_initial and abs(flows[-1, 1, 1]) < 1e-3:
            continue
        args = {"A": units[:, None] * A / units, "f": units * f, "y": units * y}
        inputs = (problem, ts, np.zeros(2), args)
        unjudged = sbvp.solve(*inputs, stepper=stepper, throw=False, check=False)
        solved = sbvp.solve(*inputs, stepper=stepper, throw=False).success
        outcomes.append((off_by(unjudged.ys / units[None], (flows @ start)[:, :2]), solved))
    assert_judged(outcomes)


@slow
def test_random_nonlinear_oscillators_are_judged_by_their_true_error():
    def rates(t, y, p):
        return jnp.array([y[1], -p[0] * jnp.sin(y[0]) - p[1] * (y[0] ** 2 - 1) * y[1]])

    random = np.random.default_rng(1)
    problem = sbvp.Problem(rates, None, sbvp.Initial(lambda p: jnp.array([p[2], 0])))
    ts = np.linspace(0, 10, 201)
    quick = jax.jit(rates)
    outcomes = []
    for _ in range(150):
        p = np.array(
            [10 ** random.uniform(0, 2.6), random.choice([0, 1, 5]), random.uniform(0.1, 2.5)]
        )
        exact = solve_ivp(quick, (0, 10), [p[2], 0], "DOP853", ts, args=(p,), rtol=1e-7).y.T
        unjudged = sbvp.solve(problem, ts, [0, 0], p, throw=False, check=False)
        solved = sbvp.solve(problem, ts, [0, 0], p, throw=False).success
        outcomes.append((off_by(unjudged.ys, exact), solved))
    assert_judged(outcomes)


@pytest.mark.both_widths
def test_random_noisy_flows_are_judged_by_their_true_error():
    problem = sbvp.Problem(
        lambda t, x, b: x * x - 1,
        lambda t, x, b: b * (1 - x * x),
        sbvp.TwoPoint(lambda a, b, _: a + b),
    )
    paths = sample(sbvp.grid(0, 1, 8), 600)
    b = np.geomspace(0.2, 5, 600)
    Z = b[:, None] * paths.W[..., 0] - paths.ts[None]
    exact = np.tanh(Z - Z[:, -1:] / 2)
    options = {"args": sbvp.PerPath(b), "newton": sbvp.Newton(max_steps=60)}
    unjudged = np.asarray(sbvp.solve_batch(problem, paths, 0.0, check=False, **options).ys)
    judged = sbvp.solve_batch(problem, paths, 0.0, **options)
    # A path that is judged may go on from a spurious solution to the right one.
    ys = np.where(judged.success[:, None], judged.ys, unjudged)
    errors = [off_by(x[:, None], y[:, None]) for x, y in zip(ys, exact, strict=True)]
    errors, solved = np.array(errors), np.asarray(judged.success)
    # Where one kick crosses most of the range, an estimate of first order can fall short.
    is_wild = np.abs(b[:, None] * paths.dW[..., 0]).max(1) > 1
    assert solved[errors < 0.02].all() and not solved[(errors > 1 / 3) & ~is_wild].any()
    assert np.sum(errors > 1 / 3) > 30 and solved[errors > 1 / 3].mean() < 1 / 4
