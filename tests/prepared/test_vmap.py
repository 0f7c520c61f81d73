"""`vmap` takes the batch's route, and a small problem that keeps coming back is compiled whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BRATU, BRATU_FOLD, close, compilations, sample, with_force

import jaxsbvp as sbvp
from jaxsbvp._jax import capture
from jaxsbvp._prepared import solve as solving
from jaxsbvp._runtime import control

TS = sbvp.grid(0, 1, 32)
PATHS = sample(TS, 12)
RATES = jnp.linspace(0.5, 3, 12)
ALONE = sbvp.Newton(retries=False)
slow = pytest.mark.slow


def solve(dW=PATHS.dW[0], rate=1.0, size=0.3, start=0.0, ts=TS):
    """The rate is in `args`, and the size of the noise is closed over."""
    noisy = sbvp.Problem(BRATU.drift, lambda t, y, _: jnp.array([[0.0], [size]]), BRATU.boundary)
    path = sbvp.BrownianPath(ts, dW)
    return sbvp.solve(noisy, path, jnp.array([start, 0]), rate, throw=False, newton=ALONE)


@pytest.fixture
def widths(monkeypatch):
    """The numbers of paths that programs were staged for."""
    seen = []
    staged = solving.shoot_staged
    monkeypatch.setattr(
        solving, "shoot_staged", lambda *x: seen.append(len(x[-1].wanted)) or staged(*x)
    )
    return seen


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("rate", RATES),
        pytest.param("dW", PATHS.dW, marks=slow),
        pytest.param("size", RATES / 10, marks=slow),
        pytest.param("start", RATES / 10, marks=slow),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_mapped_on_one_grid_fills_the_lanes(name, values, widths):
    mapped = jax.vmap(lambda x: solve(**{name: x}))(values)
    assert max(widths) == len(values)
    close(mapped.ys, np.stack([solve(**{name: x}).ys for x in values]), 1e-8)


@slow
def test_maps_nest_and_a_failure_keeps_its_last_iterate_and_spoils_no_gradient(widths):
    rates = jnp.array([1.0, 2.0, 9.0])

    def middle(rate, dW):
        solution = solve(dW, rate)
        return jnp.where(solution.success, solution.ys[16, 0], 0), solution.last

    def total(scale):
        values, last = jax.vmap(jax.vmap(middle, (None, 0)), (0, None))(scale * rates, PATHS.dW)
        return values.sum(), last

    slope, last = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert max(widths) == 36 and np.isfinite(last).all()
    each = jax.vmap(jax.grad(lambda rate, dW: middle(rate, dW)[0]), (None, 0))
    close(slope, sum(rate * each(rate, PATHS.dW).sum() for rate in rates[:2]), 1e-9)
    close(slope, (total(1 + 1e-5)[0] - total(1 - 1e-5)[0]) / 2e-5, 1e-5)


@slow
def test_a_batch_of_grids_is_left_to_jax(widths):
    grids = jnp.stack([TS, TS**1.2])
    mapped = jax.vmap(lambda ts: solve(ts=ts))(grids)
    assert max(widths) == 1
    close(mapped.ys, np.stack([solve(ts=x).ys for x in grids]), 1e-8)


@slow
@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}], ids=["a grid", "tol"])
def test_a_loop_of_solves_is_compiled_once_and_still_sees_globals_and_failures(
    monkeypatch, options
):
    scale = {"of the rate": 1.0}
    problem = with_force(lambda t, u, v, k: -k * 1.5 * scale["of the rate"] * jnp.exp(u) / 1.5)

    def slope(k):
        return sbvp.solve(problem, TS, [0, 0], k, throw=False, **options).ys[0, 1]

    scale["of the rate"] = 1.25
    first = slope(0.8)
    assert np.isnan(slope(4.0))
    monkeypatch.setattr(control, "MANY_SOLVES", 0)
    with compilations() as names:
        close(slope(0.8), first, 1e-12)
        scale["of the rate"] = 2.5
        close(slope(0.4), first, 1e-12)
        assert np.isnan(slope(2.0))
    assert len(names) == 1


@slow
def test_a_branch_that_is_followed_often_stays_the_same():
    branches = [sbvp.follow(BRATU, (0, 1), [0, 0], sbvp.Sweep(0.7, 4), tol=1e-8) for _ in range(3)]
    close(branches[2].values, branches[0].values, 1e-7)
    close(branches[2].folds[0].args, BRATU_FOLD, 1e-8)


@slow
def test_code_that_was_evicted_is_compiled_again_and_gives_the_same(monkeypatch):
    def end(power):
        problem = sbvp.Problem(lambda t, x, _: -(x**power), None, sbvp.Initial(1.0))
        return sbvp.solve(problem, TS, 1.0).ys[-1]

    first = end(21)
    with compilations() as names:
        end(21)
    assert not names
    monkeypatch.setattr(capture, "_REMEMBERED", 2)
    end(22)
    monkeypatch.undo()
    with compilations() as names:
        assert end(21) == first
    assert names
