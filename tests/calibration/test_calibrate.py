"""Fitting parameters, the ready losses, and the standard errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.spatial.distance
from helpers import KEY, SIGMAS, assert_mean, close, compilations, sample

import jaxsbvp as sbvp
from jaxsbvp import examples

DATA_KEY = jax.random.key(1)
LBFGS = optax.lbfgs()
TS = sbvp.grid(0, 1, 8)
TIMES = TS[::4]


def shifted(p):
    """X = c + s (W - W(1) / 2)."""
    return sbvp.Problem(
        lambda t, x, _: 0.0, lambda t, x, _: p["s"], sbvp.Linear([0, 1], [0.5, 0.5], p["c"])
    )


def shifted_data(key, rows):
    W = np.asarray(sample(TS, rows, key=key).W[:, ::4, 0])
    data = 2 + 0.5 * (W - W[:, -1:] / 2)
    data[::5, 1] = np.nan
    return data


def fit_shifted(loss, key=KEY, start=None, **options):
    options = {"num_paths": 200, "optimizer": LBFGS, "steps": 10} | options
    return sbvp.calibrate(shifted, start or {"c": 1, "s": 1.0}, loss, key, TS, 0.0, **options)


@pytest.mark.slow
def test_a_run_compiles_once_and_new_data_not_again():
    fit_shifted(sbvp.MomentLoss(TIMES, shifted_data(DATA_KEY, 200)), optimizer=None, steps=50)
    loss = sbvp.MomentLoss(TIMES, shifted_data(KEY, 200))
    with compilations() as compiled:
        fit = fit_shifted(loss, optimizer=None, steps=50)
    assert compiled == []
    assert pickle.loads(pickle.dumps(fit)).stderr == fit.stderr
    assert f"{fit.params['c']:.6g}" in repr(fit)


@pytest.mark.slow
def test_standard_errors_cover_the_truth_over_repeated_data_sets():
    # As few paths as data, so that leaving out either noise would shrink the errors by sqrt(2).
    scores = []
    for data_key, key in jax.random.split(DATA_KEY, (200, 2)):
        loss = sbvp.MomentLoss(TIMES, shifted_data(data_key, 200))
        fit = fit_shifted(loss, key, optimizer=None, steps=None)
        truth = {"c": 2, "s": 0.5}
        scores.append([(abs(fit.params[k]) - truth[k]) / fit.stderr[k] for k in truth])
    assert_mean(np.square(scores), 1)
    close(np.mean(np.abs(scores) < 1.96, axis=0), 0.95, SIGMAS * np.sqrt(0.95 * 0.05 / 200))


def test_an_unused_parameter_has_an_infinite_standard_error():
    fit = fit_shifted(
        sbvp.MomentLoss(TIMES, shifted_data(DATA_KEY, 200)),
        start={"c": 2, "s": 0.5, "unused": 1},
        optimizer=optax.sgd(0.01),
        steps=1,
    )
    assert np.isinf(fit.stderr["unused"]) and np.isfinite(fit.stderr["c"])


@pytest.mark.slow
def test_recovers_the_ends_and_the_noise_of_the_unstable_problem():
    example, ts = examples.benchmark(20), sbvp.grid(0, 1, 128)

    def model(p):
        return sbvp.Problem(
            example.problem.drift,
            lambda t, y, _: jnp.array([[0.0], [20 * p[2]]]),
            sbvp.TwoPoint(lambda a, b, _: (a[0] - p[0], b[0] - p[1])),
        )

    truth, at = jnp.array([1.0, 0.5, 1.0]), np.array([4, 12, 64, 116, 124])
    data = sbvp.solve_batch(
        model(truth), sample(ts, 500, key=DATA_KEY), example.guess, example.args
    ).ys
    loss = sbvp.MomentLoss(ts[at], data[:, at, 0], lambda y: y[0])
    fit = sbvp.calibrate(
        model,
        jnp.array([0.7, 0.8, 1.5]),
        loss,
        KEY,
        ts,
        example.guess,
        args=example.args,
        num_paths=1000,
        optimizer=LBFGS,
        steps=30,
    )
    np.testing.assert_array_less(np.abs(fit.params - truth), 3 * fit.stderr)
    assert fit.stderr.max() < 0.03
    assert fit.stopped is None and not fit.failed.any()


@pytest.mark.slow
def test_recovers_the_target_of_a_linked_asset_on_fresh_paths():
    example = examples.linked_asset(target=1.2)
    paths = example.sample(DATA_KEY, 16, 400)
    fit = sbvp.calibrate(
        lambda target: examples.linked_asset(target=target).problem,
        1.0,
        sbvp.MomentLoss([0, 0.5, 1], example.exact(paths)[:, ::8]),
        KEY,
        paths.ts,
        1.0,
        args=example.args,
        num_paths=256,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.03, 150)),
        steps=150,
    )
    assert abs(fit.params - 1.2) < 3 * fit.stderr < 0.03
    assert np.std(fit.losses[-10:]) > 0.1 * np.mean(fit.losses[-10:])  # the paths do change


def test_losses_match_their_definitions_and_leave_out_failed_paths():
    paths = sample(TS, 12)
    paths = sbvp.BrownianPath(TS, paths.dW.at[4].set(jnp.nan))
    solutions = sbvp.solve_batch(shifted({"c": 1.5, "s": 1.0}), paths, 0.0)
    x, data = np.delete(solutions.ys[:, ::4], 4, axis=0), shifted_data(DATA_KEY, 10)

    mean, variance, share = (
        np.nanmean(data, 0),
        np.nanvar(data, 0, ddof=1),
        np.isfinite(data).mean(0),
    )
    terms = (x.mean(0) - mean) ** 2 / variance + (x.var(0, ddof=1) / variance - 1) ** 2 / 2
    close(sbvp.MomentLoss(TIMES, data)(solutions), np.mean(share * terms) / 2, 1e-12)

    # Ten rows pair the eleven paths at every offset, which is the complete estimate.
    distance, data[:, 1] = scipy.spatial.distance, np.nan
    x, y = x[:, ::2], data[:, ::2]
    energy = 2 * distance.cdist(x, y).mean() - distance.pdist(x).mean() - distance.pdist(y).mean()
    close(sbvp.EnergyLoss(TIMES, data)(solutions), energy, 1e-12)


@pytest.mark.slow
def test_energy_distance_fits_data_with_gaps():
    fit = fit_shifted(
        sbvp.EnergyLoss(TIMES, shifted_data(DATA_KEY, 400)),
        num_paths=400,
        optimizer=optax.adam(0.05),
        steps=150,
        resample=False,
    )
    # The standard errors of a mean and of a standard deviation, from two samples of 400.
    close(fit.params["c"], 2, SIGMAS * 0.25 * np.sqrt(2 / 400))
    close(fit.params["s"], 0.5, SIGMAS * 0.5 * np.sqrt(1 / 400))
    assert fit.stderr is None


def _with_a_fold(c):
    """Paths with W(1) > c + 1/4 have no solution."""
    return sbvp.Problem(
        lambda t, x, _: 0.0, lambda t, x, _: 1.0, sbvp.TwoPoint(lambda a, b, _: a**2 + b - c)
    )


def _descend_in_unit_steps(loss, optimizer=None):
    constant = optax.stateless(lambda gradient, _: -jnp.sign(gradient))
    return sbvp.calibrate(
        _with_a_fold,
        5.0,
        loss,
        KEY,
        TS,
        1.0,
        num_paths=20,
        optimizer=optimizer or constant,
        steps=20,
        resample=False,
    )


@pytest.mark.slow
def test_failed_paths_are_counted_and_none_solved_stops_the_run():
    with pytest.warns(RuntimeWarning) as caught:
        fit = _descend_in_unit_steps(lambda s: jnp.nansum(s.ys[:, 0]))
    assert "No path was solved" in fit.stopped and "bias" in str(caught[-1].message)
    ends = np.array(
        [sbvp.BrownianPath.sample(jax.random.fold_in(KEY, k), TS, 1).W[-1, 0] for k in range(20)]
    )
    levels = 5.0 - np.arange(len(fit.failed))
    assert fit.failed.tolist() == [np.sum(ends > c + 0.25) for c in levels]
    assert fit.params == levels[-2]


def test_a_loss_that_is_not_finite_stops_the_run():
    with pytest.warns(RuntimeWarning):
        fit = _descend_in_unit_steps(lambda s: jnp.mean(s.ys))
    assert "leave out failed paths" in fit.stopped
    assert fit.params == 5 - (len(fit.losses) - 2)


def test_an_interrupt_returns_the_last_good_parameters(monkeypatch):
    loss, calls = sbvp.MomentLoss(TIMES, shifted_data(DATA_KEY, 200)), iter(range(99))

    def interrupt(bar, n=1):
        if next(calls) == 2:
            raise KeyboardInterrupt

    expected = fit_shifted(loss, steps=2)
    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.warns(RuntimeWarning, match="Interrupted after 3 steps"):
        assert fit_shifted(loss).params == expected.params


def test_bad_data_is_refused():
    data = shifted_data(DATA_KEY, 10)
    with pytest.raises(ValueError, match=r"\(trajectories, 3, ...\)"):
        sbvp.MomentLoss(TIMES, data.T)
    with pytest.raises(ValueError, match="observation time 0.3 is not a grid point"):
        fit_shifted(sbvp.MomentLoss([0, 0.3, 1], data))
    with pytest.raises(ValueError, match="Pass `observe`"):
        fit_shifted(sbvp.EnergyLoss(TIMES, np.ones((10, 3, 2))))


@pytest.mark.slow
def test_a_component_without_noise_does_not_take_all_the_weight():
    def model(p):
        return sbvp.Problem(
            lambda t, y, _: jnp.array([0, p["rate"]]),
            lambda t, y, _: jnp.array([[p["s"]], [0.0]]),
            sbvp.Initial([0.0, 0.1]),
        )

    W = np.asarray(sample(TS, 300, key=DATA_KEY).W[:, 4::4, 0])
    data = np.stack([0.5 * W, 0.1 + 0 * W + np.array([0.5, 1]) / 3], axis=-1).round(3)
    loss, start = sbvp.MomentLoss([0.5, 1], data), {"rate": 1.0, "s": 1.0}
    fit = sbvp.calibrate(model, start, loss, KEY, TS, [0, 0], num_paths=2000)
    assert fit.converged
    close(fit.params["rate"], 1 / 3, 1e-3)
    close(abs(fit.params["s"]), 0.5, SIGMAS * fit.stderr["s"])


@pytest.mark.both_widths
def test_the_standard_error_is_that_of_the_model_as_it_was_fitted():
    scale, loss = [1.0], sbvp.MomentLoss(TIMES, shifted_data(DATA_KEY, 200))
    fit = sbvp.calibrate(
        lambda p: shifted(p | {"c": scale[0] * p["c"]}),
        {"c": 1, "s": 1.0},
        loss,
        KEY,
        TS,
        0.0,
        num_paths=200,
    )
    scale[0] = 14.0
    close(fit.stderr["c"], fit_shifted(loss, optimizer=None, steps=None).stderr["c"], 0, rtol=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.05), 2),
        optax.lookahead(optax.sgd(0.05), 3, 0.8),
        optax.contrib.schedule_free_sgd(0.1),
    ],
    ids=["MultiSteps", "lookahead", "schedule-free"],
)
def test_wrapped_optimisers_reach_the_minimum(optimizer):
    loss = sbvp.MomentLoss(TIMES, shifted_data(DATA_KEY, 200))
    start = {"c": 1.9, "s": 0.55}
    fit = fit_shifted(loss, start=start, optimizer=optimizer, steps=80, resample=False)
    best = fit_shifted(loss, start=start, optimizer=None, steps=None)
    close(list(fit.params.values()), list(best.params.values()), 2e-3)


def test_an_optimiser_that_needs_more_is_refused_by_name():
    with pytest.raises(TypeError, match="sophia"):
        fit_shifted(
            sbvp.MomentLoss(TIMES, shifted_data(KEY, 9)), optimizer=optax.contrib.sophia(0.1)
        )


@pytest.mark.slow
def test_a_flux_of_many_knots_solves_the_normal_equations():
    from large import rod

    ts = np.linspace(0, 1, 401)

    def readings(flux):
        return sbvp.solve(rod(flux, 0), ts, np.zeros(8)).ys[4::4, 2]

    design = np.asarray(jax.jacfwd(readings)(np.zeros(101))) / 0.01
    values = readings(np.sin(np.linspace(0, 5, 101))) + 0.01 * np.random.default_rng(0).normal(
        size=100
    )
    walk = np.diff(np.eye(101), axis=0, prepend=0) / 0.2
    covariance = np.linalg.inv(design.T @ design + walk.T @ walk)

    data = sbvp.Observations(ts[4::4], values, observe=lambda u: u[2], sigma=0.01)
    options = {"ts": ts, "guess": np.zeros(8), "log_prior": lambda q: -jnp.sum((walk @ q) ** 2) / 2}
    fit = sbvp.calibrate(lambda flux: rod(flux, 0), np.zeros(101), data, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.params, covariance @ design.T @ values / 0.01, atol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=1e-3)
