"""Offsets, scales and huge neighbours: the answer moves to match, or the call is flagged."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BRATU_FOLD, KEY, close

import jaxsbvp as sbvp

# Bratu's solution has u'(0) = a tanh(a / 4), where a = sqrt(2 k) cosh(a / 4).
SLOPE_AT_3 = 2.3196022581
MIDDLES_AT_1 = [0.1405392144, 4.0914672462]
UNITS = st.fixed_dictionaries(
    {
        "offset": st.sampled_from([0.0, -1e3, 1e5, 1e9]),
        "scale": st.sampled_from([1.0, 1e-9, 1e7]),
        "epoch": st.sampled_from([0.0, 1.7e9]),
        "duration": st.sampled_from([1.0, 3600.0]),
        "density": st.sampled_from([1.0, 1e12, 2.5e19]),
        "shift": st.sampled_from([0.0, 1e9]),
    }
)
PLAIN = {"offset": 0.0, "scale": 1.0, "epoch": 0.0, "duration": 1.0, "density": 1.0, "shift": 0.0}


def plain_u(y, p):
    return y[..., 0] / p["scale"] - p["offset"]


def drift(t, y, p):
    """Bratu's problem in other units, beside a constant that its rate is in proportion to."""
    rate = (p["k"] - p["shift"]) * y[2] / p["density"]
    return jnp.array([p["scale"] * y[1], -rate * jnp.exp(plain_u(y, p)), 0]) / p["duration"]


def ends(a, b, p):
    return plain_u(a, p), plain_u(b, p), a[2] - p["density"]


BRATU = sbvp.Problem(drift, None, sbvp.TwoPoint(ends))
WITH_SLOPE = sbvp.Problem(
    drift, None, sbvp.TwoPoint(lambda a, b, p: (*ends(a, b, p), a[1] - SLOPE_AT_3))
)


def inputs(p, k, steps=64):
    ts = sbvp.grid(p["epoch"], p["epoch"] + p["duration"], steps)
    return ts, [p["scale"] * p["offset"], 0.0, p["density"]], p | {"k": k}


@hypothesis.given(UNITS)
def test_a_solve_in_other_units(p):
    close(sbvp.solve(BRATU, *inputs(p, p["shift"] + 3)).ys[0, 1], SLOPE_AT_3, 1e-4)


@hypothesis.settings(max_examples=6)
@hypothesis.given(UNITS)
@pytest.mark.slow
def test_no_solution_is_found_in_any_units(p):
    newton = sbvp.Newton(max_steps=100)
    assert not sbvp.solve(BRATU, *inputs(p, p["shift"] + 5), throw=False, newton=newton).success


@pytest.mark.slow
@hypothesis.given(UNITS)
def test_an_unknown_in_other_units(p):
    solution = sbvp.solve(WITH_SLOPE, *inputs(p, sbvp.Unknown(p["shift"] + 1)))
    close(solution.args["k"] - p["shift"], 3, 1e-4)


@pytest.mark.slow
@hypothesis.settings(max_examples=12)
@hypothesis.given(UNITS)
def test_a_tolerance_in_other_units(p):
    solution = sbvp.solve(BRATU, *inputs(p, p["shift"] + 3, steps=1), tol=1e-4)
    close(solution.ys[0, 1], SLOPE_AT_3, 1e-4 * SLOPE_AT_3)


@pytest.mark.slow
@hypothesis.settings(max_examples=12)
@hypothesis.given(UNITS)
@hypothesis.example(PLAIN | {"density": 2.5e19})
def test_a_fold_in_other_units(p):
    branch = sbvp.follow(BRATU, *inputs(p, sbvp.Sweep(p["shift"] + 0.5, p["shift"] + 4)))
    close([x.args["k"] - p["shift"] for x in branch.folds], [BRATU_FOLD], 1e-4)
    assert branch.end == "range"


@pytest.mark.slow
@hypothesis.settings(max_examples=3)
@hypothesis.given(UNITS)
@hypothesis.example(PLAIN | {"density": 1e12})
def test_both_solutions_in_other_units(p):
    found = sbvp.solve_all(BRATU, *inputs(p, p["shift"] + 1), key=KEY)
    close([plain_u(x.ys[32], p) for x in found], MIDDLES_AT_1, 2e-3)


@pytest.mark.parametrize(("offset", "k"), [(1e5, 3.0), (1e5, 5.0), (3e4, 3.0)])
@pytest.mark.slow
def test_an_offset_that_single_precision_cannot_hold_is_flagged(offset, k):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        sbvp.solve(BRATU, *inputs(PLAIN | {"offset": offset}, k), newton=sbvp.Newton(max_steps=100))


@pytest.mark.parametrize(("offset", "k"), [(1e6, 3.0), (1e6, 5.0), (1e9, 3.0)])
@pytest.mark.slow
def test_a_variation_that_is_all_lost_in_rounding_is_flagged(offset, k):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        sbvp.solve(BRATU, *inputs(PLAIN | {"offset": offset}, k))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_constant_solution_that_is_not_a_float_is_solved(x64):
    boundary = sbvp.TwoPoint(lambda a, b, _: (a[1], b[1]))
    problem = sbvp.Problem(
        lambda t, y, p: jnp.array([y[1], p[0] * (y[0] ** 2 - p[1] ** 2 * 2)]), None, boundary
    )
    rng = np.random.default_rng(0)
    with jax.enable_x64(x64):
        for _ in range(100):
            level = 10 ** rng.uniform(-3, 6)
            args = (10 ** rng.uniform(-2, 2.5) / level, level)
            ts = sbvp.grid(0, 1, int(rng.integers(64, 512)))
            ys = sbvp.solve(problem, ts, [level, 0.0], args).ys
            close(ys[:, 0], level * 2**0.5, 0, 1e-10 if x64 else 1e-5)


def test_times_that_single_precision_would_move_are_refused():
    decay = sbvp.Problem(lambda t, x, _: -x, None, sbvp.Initial(1.0))
    with jax.enable_x64(False):
        for request in (
            lambda: sbvp.grid(1.7e9, 1.7e9 + 1740, 8),
            lambda: sbvp.solve(decay, (1.7e9, 1.7e9 + 1740), 1.0, tol=1e-3),
            lambda: sbvp.solve(decay, 1.7e9 + 600 * np.arange(4), 1.0),
        ):
            with pytest.raises(ValueError, match="Subtract their offset"):
                request()


@pytest.mark.slow
@pytest.mark.parametrize(("epoch", "level"), [(1.7e9, 0.0), (0.0, 1e7)])
def test_a_fit_without_x64_gets_every_digit_of_its_data(epoch, level):
    seconds = np.arange(0, 1800, 60)
    table = pd.DataFrame({"t": int(epoch) + seconds, "x": level + 5 * np.exp(-seconds / 300)})

    def model(k):
        return sbvp.Problem(lambda t, x, _: k * (level - x), None, sbvp.Initial(level + 5))

    with jax.enable_x64(False):
        data = sbvp.Observations(table.t, table.x, sigma=0.01)
        fit = sbvp.calibrate(model, 0.002, data)
        assert fit.converged and abs(fit.params - 1 / 300) < fit.stderr / 10
        with pytest.raises(ValueError, match="Subtract their offset"):
            sbvp.log_likelihood(model(0.002), data, np.asarray(table.t), level)


@pytest.mark.slow
def test_a_parameter_with_an_offset_is_fitted_or_flagged():
    readings = np.random.default_rng(0).normal(size=20)

    def fit(offset):
        data = sbvp.Observations(np.arange(20), offset + readings, sigma=1.0)
        return sbvp.calibrate(
            lambda x: sbvp.Problem(lambda t, x, _: 0.0, None, sbvp.Initial(x)), offset + 3, data
        )

    found = fit(1e9)
    close([found.params - 1e9, found.stderr], [readings.mean(), 20**-0.5], 20**-0.5 / 10)
    with jax.enable_x64(False), pytest.warns(sbvp.SolverWarning, match="float32"):
        assert not fit(1e9).reliable
