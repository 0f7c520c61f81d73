"""Chebyshev's and the exponential stepper: orders, damping, variances and bases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from helpers import SIGMAS, assert_mean, close, sample
from pdes import rod

import jaxsbvp as sbvp
from jaxsbvp._model.levy import Increment

slow = pytest.mark.slow
BOTH = pytest.mark.parametrize(
    "stepper", [sbvp.Chebyshev(), sbvp.Exponential(-1.0)], ids=["chebyshev", "exponential"]
)


def one_step(stepper, rates, y, dW):
    """Of `dy = rates y dt + dW`, with a step of 1."""
    increment = Increment(np.array([dW]), None, None)
    y = jnp.full(len(rates), y)
    return np.asarray(
        stepper.step(lambda t, y: rates * y, lambda t, y, w: w + 0 * y, 0.0, 1.0, y, increment)
    )


@pytest.mark.parametrize("reach", [3.0, 100.0, 3e4])
def test_every_mode_is_damped_and_gets_its_variance(reach):
    rates = -np.geomspace(1e-3, reach, 400)
    for stepper, allowed in ((sbvp.Exponential(rates), 1e-9), (sbvp.Chebyshev(reach), 0.12)):
        factor = one_step(stepper, rates, 1.0, 0.0)
        assert np.all(np.abs(factor) < np.maximum(0.53, np.exp(rates / 2)))
        variance = one_step(stepper, rates, 0.0, 1.0) ** 2 / (1 - factor**2)
        close(variance * -2 * rates, 1, allowed)


@BOTH
def test_order_two_without_noise(stepper):
    problem = sbvp.Problem(
        lambda t, y, _: -(y**2) + jnp.cos(t) + (2 + jnp.sin(t)) ** 2, None, sbvp.Initial(2.0)
    )
    ends = [
        sbvp.solve(problem, np.linspace(0, 1, n + 1), 2.0, stepper=stepper).ys[-1]
        for n in (64, 128)
    ]
    coarse, fine = np.array(ends) - (2 + np.sin(1))
    close(coarse / fine, 4, 0.2)


@slow
@BOTH
@pytest.mark.parametrize(
    ("calculus", "order"), [("ito", 0.5), ("stratonovich", 1.0), ("additive", 1.0)]
)
def test_strong_orders_in_the_problems_own_calculus(stepper, calculus, order):
    fine = sample(np.linspace(0, 1, 4097), 400)
    dW = np.asarray(fine.dW)[..., 0]
    if calculus == "additive":
        exact = np.exp(-1) + dW @ np.exp(-1 + (np.arange(4096) + 0.5) / 4096)
        problem = sbvp.Problem(lambda t, y, _: -y, lambda t, y, _: 1.0, sbvp.Initial(1.0))
    else:
        exact = np.exp(-1 - (calculus == "ito") / 8 + dW.sum(1) / 2)
        problem = sbvp.Problem(
            lambda t, y, _: -y, lambda t, y, _: y / 2, sbvp.Initial(1.0), calculus=calculus
        )
    errors = []
    for steps in (16, 256):
        paths = sbvp.BrownianPath(fine.ts[:: 4096 // steps], dW.reshape(400, steps, -1, 1).sum(2))
        errors.append(
            np.abs(sbvp.solve_batch(problem, paths, 1.0, stepper=stepper).ys[:, -1] - exact)
        )
    stderr = np.hypot(*(x.std() / x.mean() / 20 for x in errors)) / np.log(16)
    close(np.log(errors[0].mean() / errors[1].mean()) / np.log(16), order, SIGMAS * stderr)


@slow
@pytest.mark.parametrize(
    "stepper", [sbvp.Chebyshev(), sbvp.Exponential(-1e6)], ids=["chebyshev", "exponential"]
)
def test_a_very_fast_mode_keeps_its_small_variance_in_a_periodic_solve(stepper):
    problem = sbvp.Problem(lambda t, y, _: -1e6 * y, lambda t, y, _: 1.0, sbvp.Periodic())
    ys = sbvp.solve_batch(problem, sample(np.linspace(0, 1, 65), 400), 0.0, stepper=stepper).ys
    close(ys[:, 32].var(), 5e-7, 0, SIGMAS * (2 / 400) ** 0.5)


def test_a_steady_state_is_kept_exactly():
    x, laplacian, rates = rod(15)
    steady = x * (1 - x)  # whose second difference is exact in binary
    problem = sbvp.Problem(lambda t, u, _: laplacian(u) + 2, None, sbvp.Initial(steady))
    for stepper in (sbvp.Chebyshev(), sbvp.Exponential(rates, "sine")):
        assert np.all(
            sbvp.solve(problem, np.linspace(0, 1, 5), steady, stepper=stepper).ys == steady[None]
        )


TRANSFORMS = {
    "fourier": (scipy.fft.fftn, scipy.fft.ifftn),
    "sine": (lambda x: scipy.fft.dstn(x, 1), lambda x: scipy.fft.idstn(x, 1)),
    "cosine": (scipy.fft.dctn, scipy.fft.idctn),
}


@pytest.mark.parametrize("basis", TRANSFORMS)
@pytest.mark.parametrize("kind", [float, pytest.param(complex, marks=slow)])
def test_each_basis_has_scipys_order_on_a_plate(basis, kind):
    random = np.random.default_rng(0)
    y = random.normal(size=(4, 5)) + (1j * random.normal(size=(4, 5)) if kind is complex else 0)
    waves = np.meshgrid(np.fft.fftfreq(4), np.fft.fftfreq(5), indexing="ij")
    rates = -30 * (waves[0] ** 2 + waves[1] ** 2)
    rates = rates + (3j * waves[1] if basis == "fourier" or kind is complex else 0)
    forward, back = TRANSFORMS[basis]
    matrix = np.stack([back(rates * forward(x.reshape(4, 5))).ravel() for x in np.eye(20)], 1)
    matrix = matrix.real if kind is float else matrix
    problem = sbvp.Problem(
        lambda t, y, _: (matrix @ y.ravel()).reshape(4, 5), None, sbvp.Initial(y)
    )
    end = sbvp.solve(problem, [0.0, 1.0], y, stepper=sbvp.Exponential(rates, basis)).ys[1]
    close(end, back(np.exp(rates) * forward(y)), 1e-12)


def test_a_basis_of_ones_own_couples_two_fields():
    basis = (
        lambda y: jnp.stack([y["u"] + y["v"], y["u"] - y["v"]]),
        lambda m: {"u": (m[0] + m[1]) / 2, "v": (m[0] - m[1]) / 2},
    )
    start = {"u": 3.0, "v": 1.0}
    problem = sbvp.Problem(
        lambda t, y, _: {"u": 50 * (y["v"] - y["u"]), "v": 50 * (y["u"] - y["v"])},
        None,
        sbvp.Initial(start),
    )
    ys = sbvp.solve(problem, [0, 0.02], start, stepper=sbvp.Exponential([0, -100], basis)).ys
    close(ys["u"][1], 2 + np.exp(-2), 1e-12)


def test_a_fast_wave_fails():
    problem = sbvp.Problem(lambda t, y, _: 100j * y, None, sbvp.Initial(1 + 0j))
    with pytest.raises(RuntimeError, match="grid is too coarse"):
        sbvp.solve(problem, np.linspace(0, 1, 65), 0j, stepper=sbvp.Chebyshev())


@slow
def test_each_path_takes_the_stages_that_it_needs():
    # The solution is `size * t`, and the rate grows with its square.
    def drift(t, y, size):
        return size + 1e3 * ((size * t) ** 3 - y**3)

    problem = sbvp.Problem(drift, None, sbvp.Initial(0.0))
    ts = np.linspace(0, 1, 257)

    def solve(sizes, rate=None):
        options = {"stepper": sbvp.Chebyshev(rate), "args": sbvp.PerPath(sizes)}
        return sbvp.solve_batch(problem, ts, 0.0, **options)

    sizes = np.array([0.1, 1.0, 3.0])
    solutions = solve(sizes)
    close(solutions.ys[:, -1], sizes, 0, 1e-3)
    close(solutions.evaluate(0.999), 0.999 * sizes, 0, 1e-3)
    close(solve(np.full(3, 0.1)).ys[0], solutions.ys[0], 0)
    for slopes in (jax.jacfwd, lambda fn: jax.jit(jax.jacrev(fn))):
        close(slopes(lambda sizes: solve(sizes).ys[:, -1])(sizes), np.eye(3), 1e-2)
    assert (solve(sizes, 1.0).result == sbvp.RESULTS.too_stiff).tolist() == [False, True, True]


@slow
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
def test_a_brief_stiffness_gets_its_stages(wrap):
    x, laplacian, rates = rod(63)

    def drift(t, u, _):
        return jnp.where((t > 0.2) & (t < 0.3), 0.2, 0.01) * laplacian(u)

    problem = sbvp.Problem(drift, None, sbvp.Initial(np.sin(np.pi * x)))
    ts = sbvp.grid(0, 1, 100)
    ys = wrap(lambda: sbvp.solve(problem, ts, 0 * x, stepper=sbvp.Chebyshev()).ys)()
    close(ys[-1, 31], np.exp(0.029 * rates[0]), 1e-4)


@slow
@pytest.mark.parametrize("stepper", [sbvp.Chebyshev(), sbvp.Exponential()], ids=repr)
def test_a_stiff_stratonovich_drift_has_its_mean(stepper):
    problem = sbvp.Problem(
        lambda t, x, _: 1000 * (1 - x), lambda t, x, _: 10 * x, sbvp.Initial(1.0)
    )
    solutions = sbvp.solve_batch(problem, sample(sbvp.grid(0, 1, 64), 2000), 1.0, stepper=stepper)
    assert_mean(solutions.ys[:, -1], 1000 / 950)


@slow
def test_found_rates_give_a_fast_mode_its_variance_and_that_its_derivative():
    problem = sbvp.Problem(lambda t, x, k: -k * x, lambda t, x, _: 1.0, sbvp.Periodic())
    paths = sample(sbvp.grid(0, 1, 64), 2000)

    def squares(k):
        return sbvp.solve_batch(problem, paths, 0.0, k, stepper=sbvp.Exponential()).ys[:, 32] ** 2

    values, slopes = jax.jvp(squares, (1000.0,), (1.0,))
    assert_mean(values, 1 / 2000)
    assert_mean(slopes, -1 / 2e6)


@pytest.mark.parametrize("given", [True, False], ids=["given", "found"])
def test_each_axis_has_a_basis_of_its_own(given):
    # A channel that is periodic along its length, with a flow, and held at zero on its sides.
    _, across, sine_rates = rod(5)
    angles = 2 * np.pi * np.fft.fftfreq(6)

    def drift(t, u, _):
        return jax.vmap(across)(u) + 40 * (jnp.roll(u, 1, 0) - u)

    start = np.random.default_rng(0).normal(size=(6, 5))
    rates = 40 * (np.exp(-1j * angles) - 1)[:, None] + sine_rates[None]
    stepper = sbvp.Exponential(rates if given else None, ("fourier", "sine"))
    problem = sbvp.Problem(drift, None, sbvp.Initial(start))
    matrix = jax.jacfwd(drift, 1)(0, start, None).reshape(30, 30)
    end = sbvp.solve(problem, [0, 0.1], start, stepper=stepper).ys[1]
    close(end.ravel(), scipy.linalg.expm(0.1 * np.asarray(matrix)) @ start.ravel(), 1e-12)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: sbvp.Exponential(np.ones(5), "fourier"), "a rate for each mode"),
        (lambda: sbvp.Exponential(1j * np.ones(8), "sine"), "complex `rates`"),
        (lambda: sbvp.Exponential(1.0, "fft"), "`basis` must be"),
        (lambda: sbvp.Exponential(basis=("sine", "sine")), "names 2 axes"),
        (lambda: sbvp.Exponential(1e3), "negative for decay"),
        (lambda: sbvp.Exponential(np.nan), "finite"),
        (lambda: sbvp.Chebyshev(-3.0), "a number >= 0"),
        (lambda: sbvp.Chebyshev(1e9), "times as many steps"),
    ],
)
def test_bad_options_are_refused(make, text):
    problem = sbvp.Problem(lambda t, y, _: -y, None, sbvp.Periodic())
    with pytest.raises(ValueError, match=text):
        sbvp.solve(problem, [0, 1], np.zeros(8), stepper=make())
