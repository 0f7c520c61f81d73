"""Bad input is refused before compiling, with the cause and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, compilations, finish, start_python

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 8)
PATH = sbvp.BrownianPath.sample(KEY, TS, 1)


def solve(
    drift=lambda t, y, _: -y,
    diffusion=lambda t, y, _: jnp.ones((2, 1)),
    boundary=None,
    path=PATH,
    guess=(0.0, 0.0),
    noise="general",
    **options,
):
    problem = sbvp.Problem(drift, diffusion, boundary or sbvp.Periodic(), noise=noise)
    return sbvp.solve(problem, path, guess, **options)


def calibrate(model, loss):
    sbvp.calibrate(model, 1.0, loss, KEY, TS, 0.0, num_paths=2, optimizer=optax.sgd(1), steps=1)


def at(*times):
    return sbvp.MultiPoint(times, lambda ys, _: ys[0])


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"drift": lambda t, y, _: 1.0}, r"`drift` returned shape \(\).*\(2,\).*broadcast"),
        ({"drift": lambda t, y, _: {"a": y}}, "`drift` must return arrays in the structure"),
        ({"diffusion": lambda t, y, _: jnp.array([1, 0.5])}, r"ambiguous.*None\].*diagonal"),
        ({"diffusion": lambda t, y, _: jnp.ones((3, 1))}, "one trailing noise axis"),
        (
            {"diffusion": lambda t, y, _: jnp.ones((2, 3))},
            r"takes 3 Brownian.*sample\(key, ts, 3\)",
        ),
        ({"drift": lambda t, y: y}, r"called as fn\(t, y, args\)"),
        ({"drift": lambda t, y, _: np.sin(y)}, "use jax.numpy"),
        ({"noise": "diagonal"}, "the two must be equal"),
        ({"boundary": sbvp.TwoPoint(lambda a, b, _: a[0])}, "gives 1.*needs 2.*too few"),
        ({"boundary": sbvp.Linear([0], np.ones((1, 2, 3)), [0, 0])}, "3 columns.*2 numbers"),
        ({"boundary": at(0.3)}, r"0.3 is not a grid point.*through="),
        ({"boundary": at(0.5 + 1e-9)}, "not a grid point"),
        ({"boundary": at(1.5)}, "outside the grid"),
        ({"path": TS}, "needs a BrownianPath"),
        ({"path": sbvp.BrownianPath(TS, np.zeros((3, 8, 1)))}, "solve_batch"),
        ({"diffusion": None, "path": (0, 1)}, "an interval, not a grid"),
        ({"boundary": sbvp.TwoPoint(lambda a, b, _: a == b)}, "booleans"),
        ({"drift": lambda t, y, p: p.rate * y}, "`args` is what was passed.*NoneType"),
        ({"guess": None}, "guess is needed"),
        ({"guess": np.zeros((2, 9))}, "an axis as long as the grid"),
        ({"guess": lambda t: np.array([t, 1])}, r"called as guess\(t\).*jax.numpy"),
        ({"stepper": sbvp.R3}, r"instance such as R3\(\)"),
        ({"stepper": sbvp.SRA1()}, 'levy="space-time"'),
        ({"stepper": sbvp.LogODE()}, 'levy="full"'),
        (
            {
                "stepper": sbvp.SRA1(),
                "diffusion": lambda t, y, _: y[:, None],
                "path": sbvp.BrownianPath.sample(KEY, TS, 1, levy="space-time"),
            },
            "additive noise",
        ),
        (
            {
                "diffusion": lambda t, y, _: 1,
                "boundary": sbvp.TwoPoint(lambda a, b, _: (a, b - 1)),
                "guess": 0,
            },
            "gives 2.*needs 1.*Unknown.*bridge.*`condition`",
        ),
    ],
)
def test_solve_refuses(change, says):
    with (
        compilations() as compiled,
        pytest.raises((ValueError, TypeError, AttributeError), match=says),
    ):
        solve(**change)
    assert len(compiled) <= 2  # a solve has dozens


@pytest.mark.parametrize(
    ("build", "says"),
    [
        (lambda: sbvp.grid(1, 0, 4), "must increase"),
        (lambda: sbvp.grid(0, 1, 0), "at least 1"),
        (lambda: sbvp.grid(0, 1, 4.5), "integer"),
        (lambda: sbvp.grid(0, 1, 4, through=[2]), "must lie in"),
        (lambda: sbvp.grid(0, 1, 2, through=[0.1, 0.2]), "at least 3 steps"),
        (lambda: sbvp.BrownianPath([0, 1, 1], np.zeros((2, 1))), "strictly increasing"),
        (lambda: sbvp.BrownianPath([0, np.nan], np.zeros((1, 1))), "finite"),
        (lambda: sbvp.BrownianPath(TS, np.zeros((9, 1))), "8 steps"),
        (lambda: sbvp.BrownianPath(TS, np.zeros(8)), r"dW\[..., None\]"),
        (lambda: sbvp.BrownianPath.sample(0, TS, 1), "random key"),
        (lambda: sbvp.BrownianPath.sample(KEY, TS, 1, levy="yes"), "`levy` must be"),
        (lambda: sbvp.BrownianPath.sample(KEY, PATH, 1), "Pass its `.ts`"),
        (lambda: calibrate(sbvp.Problem(abs, None, sbvp.Periodic()), abs), "builds a Problem"),
        (lambda: calibrate(abs, sbvp.MomentLoss), r"MomentLoss\(times, data\)"),
        (lambda: PATH.coarsen(3), "must divide"),
        (lambda: sbvp.Problem(abs, 1.0, sbvp.Periodic()), "lambda t, y, args: g"),
        (lambda: sbvp.Problem(abs, None, abs), r"TwoPoint\(fn\)"),
        (lambda: sbvp.Problem(abs, None, sbvp.Periodic(), calculus="Ito"), '"ito"'),
        (lambda: sbvp.Linear([0, 1], np.ones((3, 2, 2)), [0, 0]), "one matrix per time"),
        (lambda: sbvp.GrowthBound(0.5), "above 1"),
        (lambda: sbvp.StopLoss(0, 2), "None turns"),
        (lambda: sbvp.Uniform(0), "at least 1"),
        (lambda: sbvp.Newton(rtol=-1), "rtol"),
        (lambda: sbvp.Tableau([[1]], [[0]], [1], [1]), "lower triangular"),
    ],
)
def test_constructors_refuse(build, says):
    with pytest.raises((ValueError, TypeError), match=says):
        build()


def _from_values(ts, dW, time, guess, throw=False):
    return solve(
        boundary=sbvp.MultiPoint([time], _first),
        path=sbvp.BrownianPath(ts, dW),
        guess=guess,
        throw=throw,
    )


def _first(ys, _):
    return ys[0]


def test_traced_faults_give_a_code_without_a_callback():
    traced = jax.jit(_from_values)
    good = {"ts": TS, "dW": PATH.dW, "time": 0.5 + 1e-16, "guess": jnp.zeros(2)}
    assert traced(**good).success
    assert "callback" not in traced.lower(**good).as_text()
    nan = PATH.dW.at[2].set(jnp.nan)
    for fault in (
        {"ts": TS.at[2].set(0)},
        {"dW": nan},
        {"time": 0.3},
        {"time": 2.0},
        {"guess": jnp.full(2, jnp.inf, float)},
    ):
        solution = traced(**good | fault)
        assert solution.result == sbvp.RESULTS.invalid_input
        assert np.isnan(solution.ys).all()
    with pytest.raises(ValueError, match="NaN"):
        _from_values(**good | {"dW": nan}, throw=True)


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxsbvp, jaxsbvp.examples, jaxsbvp.baselines
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"diffrax", "matplotlib", "optimistix"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
print(jax.device_count())
"""
    assert finish(start_python("-c", program)).strip() == "3"
