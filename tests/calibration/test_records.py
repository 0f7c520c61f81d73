"""The short call, on records with Gaussian errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import KEY, SIGMAS, close, compilations, finish, start_python
from records import (
    STANDARD,
    assert_is_maximum,
    covariance,
    draw_level,
    gaussian_likelihood,
    level,
    maximum,
)
from scipy import integrate, optimize, stats
from statsmodels.datasets import macrodata, nile

import jaxsbvp as sbvp

TRUTH = {"k": -0.5, "m": 3.0, "s": 0.0}
START = {"k": 0.0, "m": 0.0, "s": 0.5}
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.5, 60))


def readings(seed, times=TIMES):
    rng = np.random.default_rng(seed)
    return draw_level(rng, TRUTH, times) + 0.3 * rng.normal(size=len(times))


VALUES = readings(1)


def fit_level(values=VALUES, start=START, **options):
    data = sbvp.Observations(TIMES, values, sigma=0.3)
    return sbvp.calibrate(level, start, data, args=STANDARD, **options)


def exact(p):
    return gaussian_likelihood(p, TIMES, VALUES, 0.3)


@pytest.fixture(scope="module")
def fit():
    return fit_level()


def test_the_short_call_finds_the_maximum_and_prints_it(fit):
    assert_is_maximum(fit, exact)
    assert fit.log_likelihood_stderr == 0 and np.isin(TIMES, fit.ts).all()
    for word in ("converged, reliable", "stderr", f"{fit.params['m']:.6g}"):
        assert word in repr(fit)


def test_residuals_are_the_standardised_innovations(fit):
    root = np.linalg.cholesky(covariance(fit.params, TIMES) + 0.09 * np.eye(60))
    close(fit.residuals, np.linalg.solve(root, VALUES - fit.params["m"]), 5e-3)


def test_an_interval_ends_where_the_profile_has_fallen_by_half_the_quantile(fit):
    for side in fit.interval(0.9):
        held = {"k": float(side["k"])}
        best = maximum(lambda p, held=held: exact(p | held), {"m": 3.0, "s": 0.0})[2]
        close(2 * (fit.log_likelihood - best), stats.chi2.ppf(0.9, 1), 0.05)


def test_a_stored_fit_keeps_its_results_and_its_picture(fit):
    stored = pickle.loads(pickle.dumps(fit))
    assert repr(stored) == repr(fit) and stored.interval() == fit.interval()
    close(stored.residuals, fit.residuals, 0)
    ax = sbvp.plot.fit(stored)
    close(ax.lines[1].get_ydata(), VALUES, 0)
    close(ax.child_axes[0].lines[0].get_ydata(), fit.residuals, 0)
    with pytest.raises(ValueError, match="lost its model"):
        stored.interval(0.5)


def test_gaps_are_left_out_however_they_are_marked():
    gap = np.arange(60) % 7 == 3
    masked = np.ma.masked_array(np.where(gap, -999, VALUES), gap)
    fit = fit_level(masked)
    assert_is_maximum(fit, lambda p: gaussian_likelihood(p, TIMES[~gap], VALUES[~gap], 0.3))
    assert np.array_equal(np.isnan(fit.residuals), gap)
    listed = [None if hole else x for hole, x in zip(gap, VALUES, strict=True)]
    for values in (listed, pd.Series(listed, dtype="Float64"), pd.DataFrame({"x": listed})):
        data = sbvp.Observations(pd.Series(TIMES), values, sigma=np.where(gap, np.nan, 0.3))
        assert np.array_equal(np.isnan(data.values).ravel(), gap)


@pytest.mark.parametrize("unit", ["M8[D]", "m8[s]"])
def test_dates_are_refused_with_the_line_that_converts_them(unit):
    with pytest.raises(TypeError, match=r"np.timedelta64\(1"):
        sbvp.Observations(pd.Series(np.arange(3).astype(unit)), [1, 2, 3])


def test_a_start_that_is_a_numpy_integer_is_fitted(fit):
    close(fit_level(start=START | {"m": np.int64(2)}).params["m"], fit.params["m"], 1e-3)


def test_bounds_hold():
    fit = fit_level(bounds=(None, {"m": 2.5}))
    expected = maximum(lambda p: exact(p | {"m": 2.5}), {"k": 0.0, "s": 0.0})[0]
    close([fit.params["m"], fit.params["k"]], [2.5, expected["k"]], 0.01)
    assert fit.converged and "On a bound" in repr(fit) and fit.interval()[1]["m"] == 2.5
    with pytest.raises(ValueError, match="within its bounds"):
        fit_level(bounds=({"m": 1.0}, None))


def test_a_prior_gives_the_mode_and_stays_out_of_the_likelihood():
    fit = fit_level(log_prior=lambda p: -50 * (p["m"] - 2) ** 2)
    expected = maximum(lambda p: exact(p) - 50 * (p["m"] - 2) ** 2, TRUTH)[0]
    close(fit.params["m"], expected["m"], 0.005)
    close(fit.log_likelihood, exact(fit.params), 0.02)


def test_an_error_in_the_function_of_the_data_is_not_taken_for_a_loss():
    with pytest.raises(KeyError, match="typo"):
        sbvp.calibrate(level, START, lambda p: sbvp.Observations(TIMES, VALUES, sigma=p["typo"]))
    with pytest.raises(KeyError, match="typo"):  # in a function that does not name Observations
        sbvp.calibrate(level, START, lambda p: p["typo"])
    with pytest.raises(TypeError, match="needs all of"):
        sbvp.calibrate(level, START, lambda solution: solution.ys.sum())


@pytest.mark.slow
def test_a_hundred_records_are_covered_as_stderr_and_interval_claim():
    by_stderr, by_profile = [], []
    for seed in range(100):
        data = sbvp.Observations(TIMES, readings(100 + seed), sigma=0.3)
        fit = sbvp.calibrate(lambda s: level(TRUTH | {"s": s}), 0.5, data, args=STANDARD)
        assert fit.converged and fit.reliable
        lower, upper = fit.interval(0.8)
        by_profile.append(lower < TRUTH["s"] < upper)
        by_stderr.append(abs(fit.params - TRUTH["s"]) < stats.norm.ppf(0.9) * fit.stderr)
    for covered in (by_stderr, by_profile):
        assert abs(np.mean(covered) - 0.8) < SIGMAS * np.sqrt(0.8 * 0.2 / 100)


@pytest.mark.slow
def test_records_of_unequal_length_share_one_program():
    lengths = range(3, 15)
    pairs = [(TIMES[:n], readings(n, TIMES[:n])) for n in lengths]
    data = [sbvp.Observations(*pair, sigma=0.3) for pair in pairs]
    with compilations() as names:
        fit = sbvp.calibrate(level, START, data, args=STANDARD)
    assert max(map(names.count, names), default=0) < len(lengths) / 2
    assert_is_maximum(fit, lambda p: sum(gaussian_likelihood(p, *pair, 0.3) for pair in pairs))
    assert [len(x) for x in fit.residuals] == list(lengths) and len(fit.ts) == 12


@pytest.mark.slow
@pytest.mark.parametrize("paths", [None, 8])
def test_an_optimizer_of_ones_own_reaches_the_same_maximum(paths):
    assert_is_maximum(fit_level(key=KEY, num_paths=paths, optimizer=optax.lbfgs()), exact)


@pytest.mark.slow
def test_many_parameters_are_fitted_by_their_gradient():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 80)
    basis = np.cos(np.pi * times[:, None] * np.arange(20))
    values = basis @ rng.normal(size=20) + 0.1 * rng.normal(size=80)
    waves = np.pi * np.arange(20)

    def model(c):
        return sbvp.Problem(
            lambda t, x, _: -(c * waves) @ jnp.sin(waves * t), None, sbvp.Initial(c.sum())
        )

    fit = sbvp.calibrate(model, np.zeros(20), sbvp.Observations(times, values, sigma=0.1))
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(basis.T @ basis)))
    close((fit.params - np.linalg.lstsq(basis, values)[0]) / errors, 0, 0.1)
    close(fit.stderr / errors, 1, 0.01)


@pytest.mark.slow
def test_the_nile():
    table = nile.load().data

    def model(p):
        return sbvp.Problem(
            lambda t, x, z: 0 * x, lambda t, x, z: p["s"], sbvp.Initial(lambda z: z)
        )

    def data(p):
        return sbvp.Observations(table.year, table.volume, sigma=p["e"])

    fit = sbvp.calibrate(model, {"e": 10, "s": 10}, data, args=sbvp.Normal(1000.0, 1e4))
    # Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.10.
    close([fit.params["e"] ** 2 / 15099, fit.params["s"] ** 2 / 1469.1], 1, 2e-3)
    close([2 * fit.params[k] * fit.stderr[k] for k in "es"], [3146, 1280], 0, 0.01)


@pytest.mark.slow
def test_the_bill_rate_under_multiplicative_noise():
    rates = macrodata.load().data.tbilrate.to_numpy()

    def model(p):
        return sbvp.Problem(
            lambda t, x, _: p["k"] * (p["m"] - x),
            lambda t, x, _: p["s"] * jnp.sqrt(x),
            sbvp.Initial(rates[0]),
            calculus="ito",
        )

    def transitions(p):
        kept = np.exp(-p["k"] / 4)
        c = 4 * p["k"] / (p["s"] ** 2 * (1 - kept))
        law = stats.ncx2(4 * p["k"] * p["m"] / p["s"] ** 2, c * kept * rates[:-1], scale=1 / c)
        return law.logpdf(rates[1:]).sum()

    data = sbvp.Observations(np.arange(len(rates)) / 4, rates)
    assert_is_maximum(sbvp.calibrate(model, {"k": 0.5, "m": 5, "s": 1}, data), transitions)


def reverting(x0):
    return lambda p: sbvp.Problem(
        lambda t, x, _: p["k"] * (p["m"] - x), lambda t, x, _: p["s"], sbvp.Initial(x0)
    )


@pytest.mark.slow
def test_a_level_that_starts_far_off_does_not_end_on_a_ridge():
    times = np.arange(50.0)
    x = draw_level(np.random.default_rng(0), {"k": np.log(0.5), "m": 100, "s": 0}, times)

    def transitions(p):
        kept = np.exp(-p["k"])
        spread = p["s"] * np.sqrt((1 - kept**2) / (2 * p["k"]))
        return stats.norm.logpdf(x[1:], p["m"] + kept * (x[:-1] - p["m"]), spread).sum()

    fit = sbvp.calibrate(reverting(x[0]), {"k": 1, "m": 0, "s": 1}, sbvp.Observations(times, x))
    assert_is_maximum(fit, transitions)


@pytest.mark.slow
def test_single_precision_and_a_large_offset():
    rng = np.random.default_rng(0)
    times = np.arange(300) * 0.25
    values = draw_level(rng, {"k": 0, "m": 300, "s": -0.7}, times) + 0.05 * rng.normal(size=300)
    with jax.enable_x64(False):
        data = sbvp.Observations(times, values, sigma=0.05)
        fit = sbvp.calibrate(level, {"k": -2.3, "m": 303, "s": 0.7}, data, args=STANDARD)
    assert fit.params["k"].dtype == np.float32
    assert_is_maximum(fit, lambda p: gaussian_likelihood(p, times, values, 0.05))


HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def in_blood(p):
    absorption, elimination = np.exp(p["ka"]), np.exp(p["ke"])
    shape = np.exp(-elimination * HOURS) - np.exp(-absorption * HOURS)
    return 10 * absorption / (absorption - elimination) * shape


def dosed(p):
    def drift(t, y, _):
        flow = jnp.exp(p["ka"]) * y[0]
        return jnp.array([-flow, flow - jnp.exp(p["ke"]) * y[1]])

    return sbvp.Problem(drift, None, sbvp.Initial([10.0, 0.0]))


@pytest.mark.slow
def test_a_grid_is_refined_if_it_is_ours_and_flagged_if_it_is_given():
    values = in_blood({"ka": 0.5, "ke": -2.5}) + 0.5 * np.random.default_rng(0).normal(size=11)
    data = sbvp.Observations(HOURS, values, lambda y: y[1], 0.5)
    start = {"ka": 0.0, "ke": -2.0}
    fit = sbvp.calibrate(dosed, start, data)
    assert_is_maximum(fit, lambda p: stats.norm.logpdf(values, in_blood(p), 0.5).sum())
    with pytest.warns(sbvp.SolverWarning, match=r"grid is too coarse.*Try \d+ steps") as caught:
        assert not sbvp.calibrate(dosed, start, data, ts=HOURS).reliable
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_cycle_is_fitted_from_a_start_that_is_out_of_step():
    def rates(t, y, p):
        return [(p["a"] - p["b"] * y[1]) * y[0], (p["d"] * y[0] - p["c"]) * y[1]]

    def logs(p):
        options = {"t_eval": np.arange(21), "args": (p,), "rtol": 1e-10}
        return np.log(integrate.solve_ivp(rates, (0, 20), [33, 6], "DOP853", **options).y.T)

    truth = {"a": 0.54, "b": 0.027, "c": 0.8, "d": 0.024}
    values = logs(truth) + 0.2 * np.random.default_rng(0).normal(size=(21, 2))
    fit = sbvp.calibrate(
        lambda p: sbvp.Problem(
            lambda t, y, _: jnp.array(rates(t, y, p)), None, sbvp.Initial([33.0, 6.0])
        ),
        {"a": 1, "b": 0.05, "c": 1, "d": 0.05},
        sbvp.Observations(np.arange(21), values, jnp.log, 0.2),
    )
    best = optimize.least_squares(
        lambda x: (logs(dict(zip(truth, x, strict=True))) - values).ravel(), list(truth.values())
    )
    for name, expected in zip(truth, best.x, strict=True):
        assert abs(fit.params[name] - expected) < 0.1 * fit.stderr[name]


def wall(p):
    return sbvp.Problem(
        lambda t, y, _: jnp.array([y[1], p["a"] * y[1]]),
        None,
        sbvp.TwoPoint(lambda a, b, _: (a[0] - p["top"], b[0] - p["base"])),
    )


@pytest.mark.slow
def test_both_ends_are_fitted_from_zeros_with_the_options_of_solve():
    def profile(p):
        return p["top"] + (p["base"] - p["top"]) * np.expm1(p["a"] * z) / np.expm1(p["a"] * 300)

    z = np.linspace(20, 290, 30)
    truth = {"a": 0.01, "top": -23.0, "base": -18.0}
    values = profile(truth) + 0.05 * np.random.default_rng(0).normal(size=30)
    data = sbvp.Observations(z, values, lambda y: y[0], 0.05)
    start = dict.fromkeys(truth, 0.0)
    options = {"ts": (0, 300), "guess": np.zeros(2), "segmentation": sbvp.Uniform(7)}
    fit = sbvp.calibrate(wall, start, data, **options, newton=sbvp.Newton(max_steps=20))
    assert_is_maximum(fit, lambda p: stats.norm.logpdf(values, profile(p), 0.05).sum())


@pytest.mark.slow
def test_devices_share_the_records():
    program = """
import jax, numpy as np, jaxsbvp as sbvp
x = np.random.default_rng(0).normal(size=(7, 5))
data = [sbvp.Observations(np.arange(6), np.r_[0, row.cumsum()]) for row in x]
model = lambda s: sbvp.Problem(lambda t, x, _: 0 * x, lambda t, x, _: s, sbvp.Initial(0.0))
fit = sbvp.calibrate(model, 2.0, data, devices=jax.devices()[:2])
print(fit.params / np.sqrt(np.mean(x**2)))
"""
    close(float(finish(start_python("-c", program, JAX_NUM_CPU_DEVICES="2"))), 1, 1e-3)


@pytest.mark.slow
def test_a_fit_that_samples_is_the_same_on_two_devices():
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxsbvp as sbvp
rng = np.random.default_rng(0)
counts = rng.poisson(np.exp(0.5 * rng.normal(size=(5, 8)).cumsum(1)))
density = lambda n, x: jax.scipy.stats.poisson.logpmf(n, jnp.exp(x))
data = [sbvp.Observations(np.arange(1, 9), row, log_density=density) for row in counts]
model = lambda s: sbvp.Problem(lambda t, x, _: 0 * x, lambda t, x, _: s, sbvp.Initial(0.0))
for count in (1, 2):
    fit = sbvp.calibrate(model, 1.0, data, ts=(0, 8), devices=jax.devices()[:count])
    assert fit.converged and fit.reliable and fit.log_likelihood_stderr > 0
    print(fit.params)
"""
    one, two = map(float, finish(start_python("-c", program, JAX_NUM_CPU_DEVICES="2")).split())
    close(two, one, 1e-5)
