"""Branches, against closed forms and published values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BRATU, BRATU_FOLD, KEY, close, compilations, loop, sample, with_force
from scipy import optimize

import jaxsbvp as sbvp
from jaxsbvp import Sweep, Unknown

ZERO = np.zeros(2)


def bratu(sweep=None, **options):
    return sbvp.follow(BRATU, (0, 1), ZERO, sweep or Sweep(0.1, 4), tol=1e-8, **options)


@pytest.fixture(scope="module")
def diagram():
    return bratu()


def test_bratus_branch_goes_round_its_fold_and_back(diagram):
    (fold,) = diagram.folds
    close([fold.args, fold.ys[0, 1]], [BRATU_FOLD, 4], 1e-8)
    assert diagram.end == "range" and not diagram.branch_points
    assert diagram.values[0] == diagram.values[-1] == 0.1
    assert np.all(np.diff([x.ys[0, 1] for x in diagram]) > 0)
    for solution in diagram:
        # u = 2 log(cosh(a) / cosh(a (1 - 2 t))), where p = 8 a^2 / cosh(a)^2.
        a = optimize.brentq(lambda a, s=solution: 4 * a * np.tanh(a) - s.ys[0, 1], 0, 9, xtol=1e-14)
        close(solution.args, 8 * a**2 / np.cosh(a) ** 2, 0, 1e-7)


def test_at_gives_every_solution_there(diagram):
    close([x.ys[0, 1] for x in diagram.at(1)], [0.549352728775, 10.8468990194], 0, 1e-8)
    assert [x.args for x in diagram.at(BRATU_FOLD - 1e-6)] == [BRATU_FOLD - 1e-6] * 2
    assert len(diagram.at(0.1)) == 2 and diagram.at(3.6) == []


def test_it_compiles_once_and_ends_where_it_is_told(diagram):
    for _ in range(3):  # after which a branch is compiled as a whole
        bratu(max_steps=1)
    with compilations() as names:
        short = bratu(until=lambda s: np.asarray(s.ys)[:, 0].max() > 2)
        assert bratu(max_steps=3).end == "max_steps"
        assert bratu(Sweep(1, 4, back=2)).values[-1] == 2
        assert bratu(Sweep(3, -5)).values[-1] == -5
    assert not names
    assert short.end == "until" and short[-2].ys[:, 0].max() <= 2 < short[-1].ys[:, 0].max()


def test_an_interrupt_returns_what_there_is():
    def interrupt(solution):
        if solution.args > 2:
            raise KeyboardInterrupt

    with pytest.warns(sbvp.SolverWarning, match="Interrupted"):
        branch = bratu(until=interrupt)
    assert branch.end == "failed" and branch.values[-1] > 2


@pytest.mark.slow
def test_a_stored_branch_keeps_its_solutions_and_its_picture(diagram):
    stored = pickle.loads(pickle.dumps(diagram))
    assert repr(stored) == repr(diagram)
    close(stored.folds[0].evaluate(0.3), diagram.folds[0].evaluate(0.3), 1e-10)
    marks = sbvp.plot.branch(stored, lambda s: s.ys[0, 1]).lines[1]
    close(marks.get_xydata(), [[BRATU_FOLD, 4]], 1e-7)
    with pytest.raises(ValueError, match="lost its problem"):
        stored.at(1)


def test_bad_input_names_its_remedy():
    with pytest.raises(ValueError, match="must hold one Sweep"):
        sbvp.follow(BRATU, (0, 1), ZERO, 1.0, tol=1e-8)
    with pytest.raises(TypeError, match="is for `follow`"):
        sbvp.solve(BRATU, (0, 1), ZERO, Sweep(0, 1), tol=1e-8)
    with pytest.raises(ValueError, match="another `stop`"):
        Sweep(1, 1)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(bratu)()


@pytest.mark.slow
def test_past_the_fold_solve_points_to_follow_and_follow_cannot_start():
    with pytest.raises(RuntimeError, match="`follow`"):
        sbvp.solve(BRATU, sbvp.grid(0, 1, 50), ZERO, 3.52)
    with pytest.raises(RuntimeError, match="at the start of the sweep"):
        sbvp.follow(BRATU, sbvp.grid(0, 1, 50), ZERO, Sweep(4, 5))


@pytest.mark.slow
def test_the_folds_of_a_ball_with_a_singular_centre():
    ends = sbvp.TwoPoint(lambda a, b, _: (a[1], b[0]))
    ball = with_force(lambda r, u, v, p: -2 * v / r - p * jnp.exp(u), ends)
    branch = sbvp.follow(
        ball, (0, 1), ZERO, Sweep(0.1, 4), tol=1e-8, until=lambda s: s.ys[0, 0] > 13
    )
    close([x.args for x in branch.folds], [3.3219921183, 1.6641561898, 2.1085411021], 3e-8)
    assert not branch.branch_points


@pytest.mark.slow
def test_branch_points_and_the_branches_that_cross_there():
    """From the manual of AUTO (Doedel and Oldeman)."""
    problem = with_force(lambda t, u, v, p: -((np.pi * p) ** 2) * u + u * u)
    trivial = sbvp.follow(problem, (0, 1), ZERO, Sweep(0.5, 5.5), tol=1e-8)
    close([x.args for x in trivial.branch_points], [1, 2, 3, 4, 5], 0, 1e-8)
    for k, expected in ((1, []), (2, [2.96314]), (4, [4.97821])):
        halves = [trivial.switch(k, direction) for direction in (1, -1)]
        close([x.args for half in halves for x in half.folds], expected, 1e-5)
        assert halves[0][-1].ys[0, 1] > 1 and halves[1][-1].ys[0, 1] < -1
    assert len(halves[0].at(5.2)) == 1


def algebraic(equation):
    """A constant state that must satisfy `equation(x, args) = 0`."""
    return sbvp.Problem(lambda t, x, p: 0 * x, None, sbvp.TwoPoint(lambda a, b, p: equation(a, p)))


TWO_STEPS = sbvp.grid(0, 1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_closed_loop_is_known(x64):
    with jax.enable_x64(x64):
        circle = algebraic(lambda x, p: (x - 30) ** 2 + p**2 - 1)
        branch = sbvp.follow(circle, sbvp.grid(0, 1, 2), 31.0, Sweep(0, 2, back=-2))
        assert branch.end == "closed" and len(branch.at(0)) == len(branch.at(0.5)) == 2
        close([x.args for x in branch.folds], [1, -1], 1e-10 if x64 else 1e-4)


@pytest.mark.slow
def test_it_keeps_to_its_branch_where_another_comes_close():
    pitchfork = algebraic(lambda x, a: a["p"] * (x - a["c"]) - (x - a["c"]) ** 3 + a["flaw"])
    for flaw in (1e-2, -1e-4, 1e-6):
        for offset in (0.0, 1000.0):
            args = {"p": Sweep(-1, 1), "c": offset, "flaw": flaw}
            branch = sbvp.follow(pitchfork, TWO_STEPS, offset, args)
            close(branch[-1].ys - offset, np.sign(flaw), 0.01)
            assert not branch.branch_points and not branch.folds


@pytest.mark.slow
def test_two_folds_close_together_are_both_seen():
    cubic = algebraic(lambda x, a: x**3 - a["e"] * x - a["p"])
    for e in (1.0, 0.1, 0.01):
        branch = sbvp.follow(cubic, TWO_STEPS, -1.5, {"p": Sweep(-2, 2), "e": e})
        close([x.args["p"] for x in branch.folds], 2 * (e / 3) ** 1.5 * np.array([1, -1]), 1e-10)


@pytest.mark.slow
def test_a_fold_and_a_crossing_where_everything_is_zero():
    both = algebraic(lambda x, a: (x * x - a["p"]) * (1 - a["c"]) + a["c"] * x * (x - a["p"]))
    (fold,) = sbvp.follow(both, TWO_STEPS, 1.0, {"p": Sweep(1, -1), "c": 0.0}).folds
    close([fold.args["p"], fold.ys[0]], 0, 1e-9)
    diagonal = sbvp.follow(both, TWO_STEPS, 1.0, {"p": Sweep(1, -1), "c": 1.0})
    close([x.args["p"] for x in diagonal.branch_points], [0], 1e-9)
    ends = [diagonal.switch(0, direction)[-1] for direction in (1, -1)]
    close([x.ys[0] for x in ends], 0, 1e-9)
    assert sorted(x.args["p"] for x in ends) == [-1, 1]


@pytest.mark.slow
def test_a_branch_that_ends_says_so():
    with pytest.warns(sbvp.SolverWarning, match="may end"):
        branch = sbvp.follow(algebraic(lambda x, p: jnp.sqrt(x) - p), TWO_STEPS, 1.0, Sweep(1, -1))
    assert branch.end == "failed" and 0 <= branch.values[-1] < 0.01


@pytest.mark.slow
def test_van_der_pols_cycle_with_its_period_as_it_stiffens():
    def drift(t, y, a):
        return a["T"] * jnp.array([a["mu"] * (y[1] - y[0] ** 3 / 3 + y[0]), -y[0] / a["mu"]])

    problem = sbvp.Problem(drift, None, sbvp.TwoPoint(lambda a, b, _: (a - b, a[0])))
    branch = sbvp.follow(
        problem, (0, 1), loop(3), {"T": Unknown(6.3), "mu": Sweep(0.5, 50)}, tol=1e-8
    )
    periods = [branch.at(mu)[0].args["T"] for mu in (0.5, 5, 25, 50)]
    close(periods, [6.380675802, 11.612230668, 42.595787192, 82.508333894], 0, 1e-8)


class Midpoint(sbvp.AbstractStepper):
    def step(self, drift, noise, t, h, y, increment):
        return y + h * drift(t + h / 2, y + h / 2 * drift(t, y))


@pytest.mark.slow
def test_a_stepper_and_a_segmentation_of_ones_own():
    options = {"stepper": Midpoint(), "segmentation": sbvp.Uniform(4)}
    branch = sbvp.follow(BRATU, sbvp.grid(0, 1, 400), ZERO, Sweep(1, np.inf), **options)
    close([x.args for x in branch.folds], [BRATU_FOLD], 1e-4)
    close(branch[3].evaluate(0.3001), branch[3].evaluate(0.3), 1e-3)


@pytest.mark.slow
def test_a_pytree_with_an_integral_condition():
    """x' = 1 + x^2 on [0, 1/2], whose integral of x^2 is the parameter."""
    condition = sbvp.Integral(lambda t, y, p: y["x"] ** 2, lambda total, ys, p: total - p["c"])
    problem = sbvp.Problem(lambda t, y, p: {"x": 1 + y["x"] ** 2}, None, condition)
    branch = sbvp.follow(problem, (0, 0.5), {"x": 0.5}, {"c": Sweep(0.5, 0)}, tol=1e-8)
    close([x.args["c"] for x in branch.folds], [2 * np.tan(0.25) - 0.5], 1e-9)


NOISY = sbvp.Problem(
    lambda t, x, c: 1 + x * x,
    lambda t, x, c: 0.2 * (1 + x * x),
    sbvp.TwoPoint(lambda a, b, c: b - a - c),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"tol": 1e-3, "key": KEY}, pytest.param({"max_steps": 99}, marks=pytest.mark.gpu_widths)],
)
def test_a_fold_on_a_given_brownian_path(options):
    path = sample(sbvp.grid(0, 1, 128), 1)[0]
    branch = sbvp.follow(NOISY, path, 0.3, Sweep(2.5, 0), **options)
    close([x.args for x in branch.folds], [2 * np.tan((1 + 0.2 * path.W[-1, 0]) / 2)], 1e-4)


@pytest.mark.slow
def test_conditions_at_an_inner_point():
    symmetric = sbvp.MultiPoint([0, 0.5], lambda ys, p: (ys[0, 0], ys[1, 1]))
    problem = sbvp.Problem(BRATU.drift, None, symmetric)
    (fold,) = sbvp.follow(problem, (0, 1), ZERO, Sweep(0.1, 4), tol=1e-8).folds
    close(fold.args, BRATU_FOLD, 1e-8)


@pytest.mark.slow
def test_a_complex_state_has_the_two_folds_of_a_kerr_cavity():
    """At rest, the pump is F^2 = I (1 + (3 - I)^2) for the intensity I."""
    problem = sbvp.Problem(
        lambda t, a, pump: pump - (1 + 3j) * a + 1j * a * a * jnp.conj(a),
        None,
        sbvp.TwoPoint(lambda a, b, pump: a - b),
    )
    branch = sbvp.follow(problem, sbvp.grid(0, 0.5, 64), 0.1 + 0j, Sweep(0.1, 3))
    intensities = 2 + np.array([-1, 1]) * np.sqrt(2 / 3)
    pumps = np.sqrt(intensities * (1 + (3 - intensities) ** 2))
    close([fold.args for fold in branch.folds], pumps, 1e-7)


@pytest.mark.slow
def test_it_starts_from_the_solution_that_the_guess_picks():
    rod = with_force(lambda t, u, v, p: -p * jnp.sin(u))

    def bent(t):
        return 2 * jnp.array([jnp.sin(t), jnp.cos(t)])

    branch = sbvp.follow(rod, (0, np.pi), bent, sbvp.Sweep(2, 0.5), tol=1e-8, max_steps=2)
    close(branch[0].ys[0, 1], 2.503728128, 1e-7)
