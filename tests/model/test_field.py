"""A random function in `args`: its covariance, and its use wherever a `Normal` can go."""

import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import KEY, ROOT, SIGMAS, assert_mean, close
from rare_events import AT_REST
from scipy.stats import multivariate_normal, norm

import jaxsbvp as sbvp

slow = pytest.mark.slow
TS = np.linspace(0, 1, 65)
# The flux `q` through a medium with the conductivity exp(field), from the level 1 down to 0.
MEDIUM = sbvp.Problem(
    lambda x, u, args: -args["flux"] * jnp.exp(-args["field"](x)),
    None,
    sbvp.TwoPoint(lambda a, b, _: (a - 1, b)),
)
INTEGRAL = sbvp.Problem(lambda x, y, field: field(x), None, sbvp.Initial(0.0))


def matern(distance, smoothness):
    if smoothness == np.inf:
        return np.exp(-(distance**2) / 2)
    x = np.sqrt(2 * smoothness) * np.maximum(np.abs(distance), 1e-12)
    return (
        2 ** (1 - smoothness)
        / scipy.special.gamma(smoothness)
        * x**smoothness
        * scipy.special.kv(smoothness, x)
    )


def variance_of_the_integral(length):
    x = (np.arange(500) + 0.5) / 500
    return matern((x[None] - x[:, None]) / length, 1.5).mean()


@pytest.mark.parametrize(
    "smoothness", [1.5, *(pytest.param(x, marks=slow) for x in (0.5, 0.8, 4.0, np.inf))]
)
@pytest.mark.parametrize("lengths", [0.01, 1, 100])
def test_the_covariance_is_materns_to_two_percent(smoothness, lengths):
    length = 5 / lengths
    field = sbvp.Field((-2, 3), length, std=3.0, mean=7.0, smoothness=smoothness)
    x = -2 + 5 * np.r_[0, np.geomspace(1e-5, 1, 200)]
    basis = eqx.tree_at(lambda f: f._normals, field, np.eye(field._normals.shape[0]))
    terms = np.asarray(jax.jit(lambda f: f(x))(basis)) - 7
    close(terms.T @ terms / 9, matern((x[None] - x[:, None]) / length, smoothness), 0.02)


def test_a_finer_grid_adds_detail_to_the_same_function():
    field = sbvp.Field((0, 1), 0.2, smoothness=0.5)
    keys = jax.random.split(KEY, 20)
    drawn = [sbvp.draw(field, keys, np.linspace(0, 1, n + 1)) for n in (256, 1024, 4096)]
    coarse, fine, finest = (np.array([one_of(x, k)(TS) for k in range(20)]) for x in drawn)
    # The variance beyond a frequency falls as its inverse, so each step here adds half as much.
    close(np.std(finest - fine) / np.std(fine - coarse), 0.5, SIGMAS * 0.5 / 1300**0.5)
    assert 0 < np.std(fine - coarse) < 0.15


def one_of(batch, k):
    is_leaf = lambda x: isinstance(x, sbvp.PerPath)  # noqa: E731
    return jax.tree.map(lambda x: x.values[k] if is_leaf(x) else x, batch, is_leaf=is_leaf)


def test_draw_gives_what_simulate_does_also_under_jit_and_grad():
    args = (sbvp.Field((0, 1), 0.2), sbvp.Normal(1.0, 2.0))

    def read(args):
        return args[0](0.37) + args[1]

    options = {"num_paths": 3, "keep": True, "observe": lambda s: read(s.args)}
    values = sbvp.simulate(AT_REST, KEY, TS, 0.0, args, **options).values
    drawn = jax.jit(jax.vmap(lambda k: read(sbvp.draw(args, jax.random.fold_in(KEY, k), TS))))
    close(drawn(np.arange(3)), values, 1e-12)

    def at(length):
        return sbvp.draw(sbvp.Field((0, 1), length), KEY, TS)(0.37)

    close(jax.grad(at)(0.2), (at(0.2 + 1e-6) - at(0.2 - 1e-6)) / 2e-6, 1e-6)


def test_a_reading_outside_the_span_is_an_error_even_in_a_comparison():
    field = sbvp.Field((0, 1), 0.2)
    with pytest.raises(ValueError, match="outside its `span`"):
        sbvp.draw(field, KEY, TS)(1.5)
    compared = sbvp.Problem(lambda t, y, f: jnp.where(f(t) > 0, 1.0, 0.0), None, sbvp.Initial(0.0))
    with pytest.raises((ValueError, RuntimeError), match="Field"):
        sbvp.simulate(compared, KEY, 2 * TS, 0.0, field, num_paths=3)


OSCILLATOR = sbvp.Problem(
    lambda t, y, f: jnp.array([y[1], 100 * (f(t) - y[0]) - y[1]]), None, sbvp.Initial([0.0, 0.0])
)


@slow
def test_a_resonance_at_ten_over_the_length_has_materns_variance():
    ts = np.linspace(0, 12, 1025)
    options = {"num_paths": 4000, "keep": True, "observe": lambda s: s.ys[-1, 1] ** 2}
    found = sbvp.simulate(OSCILLATOR, KEY, ts, [0, 0], sbvp.Field((0, 12), 1.0), **options)
    lags = (np.arange(3000) + 0.5) * 12 / 3000
    root = np.sqrt(100 - 0.25)
    response = 100 * np.exp(-lags / 2) * (np.cos(root * lags) - np.sin(root * lags) / (2 * root))
    response *= 12 / 3000
    assert_mean(found.values, response @ matern(lags[None] - lags[:, None], 1.5) @ response)


@slow
def test_a_posterior_that_feels_the_scales_left_out_is_not_reliable():
    ts = np.linspace(0, 6, 257)
    readings = sbvp.Observations(ts[64::64], np.zeros(4), sigma=0.05, observe=lambda y: y[1])
    with pytest.warns(sbvp.SolverWarning, match="too short for its terms"):
        found = sbvp.condition(
            OSCILLATOR, readings, KEY, ts, [0, 0], sbvp.Field((0, 6), 1.0), num_paths=64
        )
    assert not found.reliable


def test_a_stored_run_of_the_old_law_is_kept_and_not_extended(tmp_path):
    problem = sbvp.Problem(lambda t, x, a: a["f"](t) - x, lambda t, x, a: 0.3, sbvp.Initial(0.0))
    inputs = (problem, KEY, sbvp.grid(0, 1, 16), 0.0, {"f": sbvp.Field((0, 1), 0.3, 2.0, 1.0)})
    file = Path(shutil.copy(ROOT / "tests/data/field_v3.npz", tmp_path))
    before = file.read_bytes()
    assert sbvp.Ensemble.load(file).count == 50
    with pytest.raises(ValueError, match="another"):
        sbvp.simulate(*inputs, num_paths=80, observe=lambda s: s.ys[-1], checkpoint=file)
    assert file.read_bytes() == before


@slow
def test_the_flux_through_a_lognormal_medium():
    args = {"field": sbvp.Field((0, 1), 0.2, std=0.8, mean=0.5), "flux": sbvp.Unknown(1.0)}
    x = np.linspace(0, 1, 2049)

    def observe(solution):
        resistance = jnp.trapezoid(jnp.exp(-solution.args["field"](x)), x)
        return jnp.array([solution.args["flux"] * resistance, 1 / solution.args["flux"]])

    found = sbvp.simulate(
        MEDIUM, KEY, np.linspace(0, 1, 257), 0.5, args, num_paths=2000, observe=observe, keep=True
    )
    close(found.values[:, 0], 1, 1e-4)
    assert_mean(found.values[:, 1], np.exp(-0.5 + 0.32))
    estimate = sbvp.expectation(
        MEDIUM, KEY, TS, 0.5, args, observe=lambda s: 1 / s.args["flux"], tol=0.005
    )
    close(estimate.mean, np.exp(-0.5 + 0.32), SIGMAS * 0.005)


@slow
def test_a_rare_integral_and_the_field_that_gives_it():
    spread = variance_of_the_integral(0.3) ** 0.5
    found = sbvp.probability(
        INTEGRAL,
        KEY,
        TS,
        0.0,
        sbvp.Field((0, 1), 0.3),
        observe=lambda s: s.ys[-1],
        above=4 * spread,
    )
    close(found.value, norm.sf(4), SIGMAS * found.stderr)
    close(found.likeliest[0].args(0.5), 4 * matern((TS - 0.5) / 0.3, 1.5).mean() / spread, 0, 0.02)


@slow
def test_conditioning_on_the_integral():
    readings = sbvp.Observations([1.0], [0.8], sigma=0.1)
    posterior = sbvp.condition(
        INTEGRAL, readings, KEY, TS, 0.0, sbvp.Field((0, 1), 0.5), num_paths=200
    )
    spread = (variance_of_the_integral(0.5) + 0.01) ** 0.5
    close(posterior.log_likelihood, norm.logpdf(0.8, 0, spread), 0.01)


@slow
def test_the_length_and_the_size_are_fitted():
    """The state is the integral of the field, so the exact likelihood is a Gaussian's."""
    import scipy.optimize

    times = np.linspace(0.1, 1, 10)
    x = (np.arange(200) + 0.5) / 200
    sums = (x[None] < times[:, None]) / 200

    def law(length, std):
        covariance = std**2 * sums @ matern((x[None] - x[:, None]) / length, np.inf) @ sums.T
        return multivariate_normal(np.zeros(10), covariance + 0.01**2 * np.eye(10))

    data = law(0.25, 2.0).rvs(8, np.random.default_rng(0))
    exact = scipy.optimize.minimize(
        lambda p: -law(*np.exp(p)).logpdf(data).sum(), [-1.0, 0.0], method="Nelder-Mead"
    )

    def records(params):
        field = sbvp.Field((0, 1), *jnp.exp(params), smoothness=np.inf)
        return [sbvp.Observations(times, y, sigma=0.01, args=field) for y in data]

    fit = sbvp.calibrate(lambda _: INTEGRAL, np.array([-1.0, 0.0]), records, ts=(0, 1), guess=0.0)
    assert fit.converged
    np.testing.assert_array_less(np.abs(fit.params - exact.x), fit.stderr / 3)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: sbvp.Field((1, 0), 0.1), "a < b"),
        (lambda: sbvp.Field((0, 1), 0.0), "`length`"),
        (lambda: sbvp.Field((0, 1), 0.1, std=-1), "`std`"),
        (lambda: sbvp.Field((0, 1), 0.1, smoothness=0.3), "0.5 or more"),
        (lambda: sbvp.Field((0, 1), 1e-9), "white noise"),
        (lambda: sbvp.solve(INTEGRAL, TS, 0.0, sbvp.Field((0, 1), 0.1)), "drawn from a key"),
    ],
)
def test_bad_input_is_refused(make, text):
    with pytest.raises(ValueError, match=text):
        make()
