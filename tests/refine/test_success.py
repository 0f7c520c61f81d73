"""Problems on which a success could be wrong, or a failure needless."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, loop, with_force
from scipy import special

import jaxsbvp as sbvp
from jaxsbvp import Unknown


def cycle(rates, first):
    ends = sbvp.TwoPoint(lambda a, b, _: (a - b, a[0] - first))
    return sbvp.Problem(lambda t, y, period: period * jnp.array(rates(*y)), None, ends)


VAN_DER_POL = cycle(lambda x, y: [y, (1 - x * x) * y - x], 0)
BRUSSELATOR = cycle(lambda x, y: [1 - 4 * x + x * x * y, 3 * x - x * x * y], 1)


@pytest.mark.parametrize(
    ("problem", "point", "centre", "period"),
    [
        (VAN_DER_POL, (1.0, 1.0), (0, 0), 6.663286859),
        pytest.param(BRUSSELATOR, (1.0, 4.0), (1, 3), 7.156919921, marks=pytest.mark.slow),
    ],
)
def test_an_equilibrium_is_no_cycle_and_a_rough_loop_finds_it(problem, point, centre, period):
    with pytest.raises(RuntimeError, match="collapsed to an equilibrium.*rough loop"):
        sbvp.solve(problem, (0, 1), point, Unknown(6.0), tol=1e-8)
    for radius in (0.5, 1, 1.5, 3):
        found = sbvp.solve(problem, (0, 1), loop(radius, centre), Unknown(6.0), tol=1e-8)
        close(found.args, period, 1e-8)


@pytest.mark.slow
def test_an_equilibrium_fails_under_jit_too():
    def solve(guess):
        return sbvp.solve(VAN_DER_POL, sbvp.grid(0, 1, 100), guess, Unknown(6.0), throw=False)

    assert not jax.jit(solve)(jnp.full(2, 0.01)).success


@pytest.mark.slow
def test_a_guess_of_the_wrong_size_finds_its_eigenvalue():
    ends = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0], a[1] - 1))
    well = with_force(lambda x, u, v, energy: (x * x - energy) * u, ends)

    def guess(x):
        return jnp.array([1, -x]) * jnp.exp(-x * x / 2)

    close(sbvp.solve(well, (-6, 2), guess, Unknown(1.0), tol=1e-8).args, 1.0357633946, 1e-8)


@pytest.mark.slow
def test_a_vortex_from_a_constant_guess():
    far = 0.5**0.5
    problem = sbvp.Problem(
        lambda r, y, _: jnp.array([y[1] / r, y[0] / r + r * (2 * y[0] ** 3 - y[0])]),
        None,
        sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - far)),
    )
    close(sbvp.solve(problem, (0, 10), (far, 0.0), tol=1e-8).evaluate(1.0)[0], 0.3677322, 1e-7)


@pytest.mark.slow
def test_bessels_functions_from_their_singular_start_with_and_without_jit():
    problem = sbvp.Problem(
        lambda r, y, n: jnp.array([y[1] / r, n * n * y[0] / r - r * y[0]]),
        None,
        sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - 1)),
    )

    def solve(n):
        return sbvp.solve(problem, (0, 3), (1.0, 0.0), n, tol=1e-8)

    for n, run in ((1.0, solve), (2.0, solve), (3.0, jax.jit(solve))):
        found = run(n)
        close(found.ys[:, 0], special.jv(n, found.ts) / special.jv(n, 3), 2e-8)


@pytest.mark.slow
def test_one_member_of_a_batch_never_spoils_another():
    def drift(t, y, w):
        force = y[0] - y[0] ** 2 - 0.1 * y[1] + 0.06 * jnp.sin(2 * np.pi * t)
        return 2 * np.pi / w * jnp.array([y[1], force])

    problem = sbvp.Problem(drift, None, sbvp.Periodic())
    pair = sbvp.solve_batch(problem, (0, 1), (1.0, 0.0), sbvp.PerPath([0.7, 0.9]), tol=1e-8)
    close(pair.ys[1, 0, 0], 0.45417012, 1e-8)
    many = sbvp.PerPath(np.linspace(0.7, 1, 16))
    assert sbvp.solve_batch(problem, (0, 1), (1.0, 0.0), many, tol=1e-8).success.all()


@pytest.mark.slow
def test_members_without_a_solution_or_with_a_sharp_one_leave_the_others_alone():
    """y'' = -k y with y(0) = 0 and y(1) = 1, which has no solution at k = pi^2."""
    ends = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0] - 1))
    problem = with_force(lambda t, u, v, k: -k * u, ends)
    ks = np.array([1.0, np.pi**2, 1e9, np.nan, 100.0])
    batch = sbvp.solve_batch(problem, (0, 1), np.zeros(2), sbvp.PerPath(ks), tol=1e-8)
    assert batch.success.tolist() == [True, False, False, False, True]
    for k, root in ((0, 1), (4, 10)):
        close(batch.ys[k, :, 0], np.sin(root * batch.ts) / np.sin(root), 2e-8)


def test_a_real_unknown_in_a_complex_problem_is_named():
    ends = sbvp.TwoPoint(lambda a, b, _: (a - 1, b - 1j))
    problem = sbvp.Problem(lambda t, y, k: 1j * k * y, None, ends)
    with pytest.raises(ValueError, match=r"Unknown\(0j\)"):
        sbvp.solve(problem, (0, 1), 1.0, Unknown(0.0), tol=1e-8)


def test_a_wrong_boundary_is_told_of_initial():
    with pytest.raises(TypeError, match="Initial"):
        sbvp.Problem(lambda t, y, _: y, None, 1.0)


@pytest.mark.slow
def test_steps_that_are_lost_in_rounding_are_flagged():
    with jax.enable_x64(False):
        problem = sbvp.Problem(lambda t, y, _: 1e-4 * y, None, sbvp.Initial(1.0))
        found = sbvp.solve(problem, sbvp.grid(0, 1, 1000), 1.0, tol=1e-5, throw=False)
    assert found.result == sbvp.RESULTS.tolerance_not_met
