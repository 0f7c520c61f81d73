"""Inputs that once gave a wrong success, a leak, or a message that missed the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BRATU, KEY, close, compilations, sample, with_force

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 32)
DECAY = sbvp.Problem(lambda t, x, _: -x, None, sbvp.Initial(1.0))
LINE = sbvp.Problem(lambda t, x, c: c, None, sbvp.TwoPoint(lambda a, b, _: (a, b - 3)))


def test_traced_bounds_that_are_reversed_fail():
    @jax.jit
    def result(lower, upper):
        return sbvp.solve(LINE, TS, 0.0, sbvp.Unknown(1.0, (lower, upper)), throw=False).result

    assert result(5.0, 0.0) == sbvp.RESULTS.invalid_input
    assert result(0.0, 5.0) == sbvp.RESULTS.successful


def test_a_root_outside_its_bounds_names_them():
    with pytest.raises(RuntimeError, match="root may lie outside"):
        sbvp.solve(LINE, TS, 0.0, sbvp.Unknown(1.0, bounds=(0, 2)))


def test_a_root_of_a_noisy_state_names_bounds():
    problem = sbvp.Problem(lambda t, x, _: -1.0, lambda t, x, _: jnp.sqrt(x), sbvp.Initial(0.01))
    with pytest.raises(RuntimeError, match="`bounds`"):
        sbvp.solve(problem, sample(TS, 1)[0], 0.01)


@pytest.mark.slow
def test_a_hanging_chain_is_solved_with_the_bounds_that_its_failure_names():
    chain = sbvp.Problem(
        lambda t, y, a: jnp.array([y[1], jnp.sqrt(1 + y[1] ** 2) / a]),
        None,
        sbvp.Integral(
            lambda t, y, a: jnp.sqrt(1 + y[1] ** 2),
            lambda length, ys, a: (ys[:, 0], length - 1.25),
            times=[0.0, 1.0],
        ),
    )
    free = sbvp.solve(chain, TS, [0, 0], sbvp.Unknown(1.0), throw=False)
    assert abs(abs(free.args) - 0.422752349) < 1e-4 or "bounds=" in repr(free)
    bounded = sbvp.solve(chain, TS, [0, 0], sbvp.Unknown(1.0, bounds=(0.01, 10)))
    close(bounded.args, 0.422752349, 1e-4)


def test_a_drift_that_draws_its_own_numbers_is_refused():
    problem = sbvp.Problem(lambda t, x, _: np.random.normal() - x, None, sbvp.Initial(1.0))
    with pytest.raises(ValueError, match="Normal"):
        sbvp.simulate(problem, KEY, TS, 0.0, num_paths=4)


def test_evaluate_compiles_nothing_for_most_new_lengths():
    sbvp.solve(DECAY, sbvp.grid(0, 1, 100), 1.0).evaluate(0.5)
    solutions = [sbvp.solve(DECAY, sbvp.grid(0, 1, n), 1.0) for n in range(101, 110)]
    with compilations() as names:
        values = [x.evaluate(0.5) for x in solutions]
    assert not names
    close(values, np.exp(-0.5), 1e-6)


def test_what_cannot_fit_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="memory"):
        sbvp.solve(DECAY, sbvp.grid(0, 1, 10**4), np.zeros(10**7, np.float32))
    wide = sbvp.Normal(np.zeros(3 * 10**7, np.float32), 1.0)
    problem = sbvp.Problem(lambda t, x, w: w[0] - x, None, sbvp.Initial(1.0))
    with pytest.raises(ValueError, match="memory"):
        sbvp.simulate(problem, KEY, TS, 0.0, wide, num_paths=10**4, chunk_size=10**4)


def test_without_retries_a_path_gets_its_first_try_alone():
    alone = sbvp.solve(BRATU, TS, [0, 0], 5.0, throw=False, newton=sbvp.Newton(retries=False))
    assert not alone.success and alone.stats["num_steps"] <= 12
    assert sbvp.solve(BRATU, TS, [0, 0], 1.0, newton=sbvp.Newton(retries=False)).success


@pytest.mark.slow
def test_a_sweep_that_ends_on_a_crossing_ends_there():
    rod = with_force(lambda t, u, v, p: -p * jnp.sin(u))
    branch = sbvp.follow(rod, (0, np.pi), [0, 0], sbvp.Sweep(0.5, 1), tol=1e-8)
    assert branch.end == "range" and branch.values[-1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_what_single_precision_cannot_see_is_no_success(tol):
    def mixed(t, y, _):
        slope = y[1] - y[0]
        return jnp.array([slope, slope + t * slope / 0.02])

    with jax.enable_x64(False):
        ends = sbvp.TwoPoint(lambda a, b, _: (a[0] - 1, b[0] - 2))
        resonant = sbvp.Problem(mixed, None, ends)
        found = sbvp.solve(resonant, sbvp.grid(-1, 1, 512), [0, 0], throw=False, tol=tol)
        assert not found.success or abs(found.evaluate(0.0)[0] - 1.5) < 0.1
        ends = sbvp.TwoPoint(lambda a, b, _: (a[0] - 1e6, b[0] - 1e6))
        offset = with_force(lambda t, u, v, k: -k * jnp.exp(u - 1e6), ends)
        assert not sbvp.solve(
            offset, sbvp.grid(0, 1, 100), [1e6, 0], 5.0, throw=False, tol=tol
        ).success


@pytest.mark.slow
def test_interleaved_fields_of_very_different_sizes_are_each_solved():
    units = np.tile([1, 1e-10], 512)

    def drift(t, y, _):
        v = y / units
        return units * np.tile([0, 10], 512) - units * (v + v**3)

    problem = sbvp.Problem(drift, None, sbvp.Periodic())
    solution = sbvp.solve(problem, sbvp.grid(0, 1, 64), np.ones(1024) * units)
    close(solution.ys[0, 1::2] / 1e-10, 2, 1e-6)
