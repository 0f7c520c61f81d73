"""The chance of an event: its value, its error bar, its ways, and when it must not be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, SIGMAS, close
from matplotlib.figure import Figure
from rare_events import AT_REST, CASES, Case, any_of, of_normals, peak_of_a_walk, tanh_flow
from scipy.stats import binom, chi2, norm

import jaxsbvp as sbvp

slow = pytest.mark.slow
WAYS = {"energy": 2, "paraboloid": 1, "paraboloid of 300": 1, "product": 4, "flow": 1, "fold": 1}
QUICK = ("paraboloid", "product")


def assert_right(found, chance):
    assert found.success
    assert found.stderr <= 0.1 * found.value
    close(found.value, chance, SIGMAS * found.stderr)


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=slow) for x in CASES])
def test_known_chances_from_a_few_thousand_samples(name):
    case = CASES[name]
    found = case.run(KEY)
    assert_right(found, case.chance)
    assert found.samples <= 5000
    assert len(found.likeliest) == WAYS.get(name, len(found.likeliest))
    close(np.max(case.observe(found.likeliest[0])), case.above, 0, 0.01)


@slow
@pytest.mark.parametrize(
    "case",
    [peak_of_a_walk(12), any_of(np.full(300, 5.0))],
    ids=["a maximum over time", "any of 300"],
)
def test_two_standard_errors_cover_the_truth(case):
    runs = [case.run(jax.random.key(k)) for k in range(100)]
    assert sum(abs(x.value - case.chance) <= 2 * x.stderr for x in runs) >= 90


OTHERS = {
    "a way that typical paths do not point to": (
        lambda x: jnp.maximum(x[0] - 5, 10 * (x[1] - 4.9)),
        0,
        norm.sf(5) + norm.sf(4.9),
    ),
    "a corner": (lambda x: jnp.minimum(x[0], x[1]), 3, norm.sf(3) ** 2),
    "a circle of ways": (lambda x: jnp.sum(x**2), 30, chi2.sf(30, 2)),
    "a steep exponential": (lambda x: jnp.exp(4 * x[0]), np.exp(24), norm.sf(6)),
    "behind a jump": (lambda x: x[0] + 20 * (x[1] > 3.5), 5, norm.sf(3.5) + norm.sf(5)),
    "a rare count": (lambda x: jnp.sum(x > 4.5), 0.5, 2 * norm.sf(4.5)),
    "a common event": (lambda x: x[0], -0.5, norm.sf(-0.5)),
    "a common count": (lambda x: jnp.sum(x > 1), 0.5, 1 - norm.cdf(1) ** 2),
    "entries in other units": (
        lambda x: {"a": 1e5 + 1e3 * x[0], "b": 1e-6 * x[1]},
        {"a": 1.05e5, "b": 4.6e-6},
        norm.sf(5) + norm.sf(4.6),
    ),
}


@slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_shapes_of_event(name):
    case = of_normals(2, *OTHERS[name])
    assert_right(case.run(KEY), case.chance)


SQUARES = chi2.isf(1e-4, 199)
MANY = {
    "squares beside a plane": (
        200,
        lambda x: jnp.array([x[0] - 4.5, jnp.sum(x[1:] ** 2) - SQUARES]),
        0,
        norm.sf(4.5) + 1e-4,
    ),
    "a small norm": (20, lambda x: -jnp.sum(x**2), -chi2.ppf(1e-4, 20), 1e-4),
    "three of ten": (10, lambda x: jnp.sort(x)[-3], 3, binom.sf(2, 10, norm.sf(3))),
    "a maximum of 1,000": (1000, jnp.max, 5, 1000 * norm.sf(5)),
    "curved entries": (300, jnp.exp, np.exp(5), 300 * norm.sf(5)),
}


@slow
@pytest.mark.parametrize("name", MANY)
def test_many_things_at_once(name):
    case = of_normals(*MANY[name])
    assert_right(case.run(KEY), case.chance)


@pytest.mark.parametrize("ways", [1, 1000, *(pytest.param(x, marks=slow) for x in (7, 100))])
def test_any_number_of_equal_or_unequal_ways_at_one_cost(ways):
    random = np.random.default_rng(ways)
    for spread in (0, 0.3, 2):
        case = any_of(random.uniform(4.5, 6) + spread * random.uniform(size=ways))
        found = case.run(KEY)
        assert_right(found, case.chance)
        assert found.solves < 3000
        assert len(str(found).splitlines()) < 10


@slow
def test_the_first_passage_of_an_oscillator():
    """The reference draws from each time's half-space, and divides by the count of passages."""
    problem = sbvp.Problem(
        lambda t, y, _: jnp.array([y[1], -0.314 * y[1] - 7.85**2 * y[0]]),
        lambda t, y, _: jnp.array([[0.0], [(2 * np.pi) ** 0.5]]),
        sbvp.Initial([0.0, 0.0]),
    )
    ts = np.linspace(0, 30, 1501)
    kick = sbvp.BrownianPath(ts, 0.02**0.5 * np.eye(1500, 1))
    response = np.tril(scipy.linalg.toeplitz(sbvp.solve(problem, kick, [0, 0]).ys[1:, 0]))
    spreads = np.linalg.norm(response, axis=1)
    chances = norm.sf(2.4 / spreads)
    random = np.random.default_rng(0)
    times = random.choice(1500, 4000, p=chances / chances.sum())
    normals = response[times] / spreads[times, None]
    z = random.normal(size=normals.shape)
    depths = norm.isf(random.uniform(size=len(z)) * chances[times])
    z += (depths - np.sum(z * normals, 1))[:, None] * normals
    chance = 2 * chances.sum() * np.mean(1 / np.sum(abs(z @ response.T) > 2.4, 1))
    found = Case(problem, ts, [0, 0], None, lambda s: abs(s.ys[:, 0]), 2.4, chance).run(KEY)
    assert_right(found, chance)
    assert len(sbvp.plot.probability(found, ax=Figure().subplots()).lines) == 5


@slow
@pytest.mark.parametrize("rare", [2.0, -2.0])
def test_one_row_in_a_thousand_holds_the_chance(rare):
    args = (sbvp.PerPath(np.r_[np.ones(999), rare]), sbvp.Normal(0.0, 1.0))
    case = Case(AT_REST, [0, 1], 0.0, args, lambda s: s.args[0] * s.args[1], 6, norm.sf(3) / 1000)
    for seed in range(4):
        assert_right(case.run(jax.random.key(seed)), case.chance)


def test_a_lower_limit_and_its_index():
    found = of_normals(2, lambda x: x[0], None, None).run(KEY, below=-5)
    assert_right(found, norm.sf(5))
    close(found.index, norm.isf(found.value), 1e-12)
    with pytest.raises(TypeError, match="either `above` or `below`"):
        of_normals(2, lambda x: x[0], 5, None).run(KEY, below=-5)


def test_unequal_ways_are_listed_in_order_with_their_shares():
    found = of_normals(2, lambda x: jnp.maximum(x[0] + 0.4, -x[0]), 5, None).run(KEY, rtol=0.03)
    close([x.args[0] for x in found.likeliest], [4.6, -5], 0.01)
    share = norm.sf(5) / (norm.sf(5) + norm.sf(4.6))
    close(found.shares[1], share, SIGMAS * 0.03 * share**0.5)
    assert f"way 1: {found.shares[1]:.1%}" in str(found)
    axes = sbvp.plot.probability(found, ax=Figure().subplots())
    assert len(axes.lines) == 2


@slow
@pytest.mark.both_widths
def test_the_cost_hardly_grows_with_the_rarity():
    cases = [tanh_flow(norm.isf(x)) for x in (1e-4, 1e-10)]
    common, rare = (x.run(KEY) for x in cases)
    assert_right(common, 1e-4)
    assert_right(rare, 1e-10)
    assert rare.solves < 2 * common.solves


@slow
def test_scouts_on_a_grid_too_coarse_for_them_raise_no_false_alarm():
    case = tanh_flow(6.0)._replace(ts=np.linspace(0, 1, 129))
    for seed in range(4):
        found = case.run(jax.random.key(seed))
        assert_right(found, case.chance)
        assert found.solves < 2300


@slow
def test_levy_areas_and_data_by_path():
    problem = sbvp.Problem(lambda t, y, _: -y, lambda t, y, size: size, sbvp.Initial(0.0))
    sizes = np.array([1.0, 0.95])
    options = {"observe": lambda s: s.ys[-1], "above": 3.0, "stepper": sbvp.SRA1()}
    found = sbvp.probability(
        problem, KEY, np.linspace(0, 1, 33), 0.0, sbvp.PerPath(sizes), **options
    )
    assert_right(found, norm.sf(3 / sizes / np.sqrt((1 - np.exp(-2)) / 2)).mean())


@pytest.mark.parametrize(
    ("function", "above", "options", "text"),
    [
        (lambda x: jnp.floor(x[0]) == 4, 0.5, {}, "leave it again"),
        (lambda x: jnp.tanh(x[0]), 1.5, {}, "no way to the event"),
        (lambda x: x[0], 5, {"budget": 400, "rtol": 0.01}, "Raise `budget`"),
        (lambda x: jnp.where(x[0] > 5.2, jnp.nan, x[0]), 5, {}, "failed or gave NaN"),
    ],
)
def test_success_is_withheld_with_the_cause(function, above, options, text):
    with pytest.warns(sbvp.SolverWarning, match=text):
        found = of_normals(2, function, above, None).run(KEY, **options)
    assert not found.success
    assert text in found.message


@slow
def test_solves_that_fail_within_the_event_are_not_counted_as_no():
    problem = sbvp.Problem(lambda t, y, x: jnp.sqrt(5.2 - x) + 0 * y, None, sbvp.Initial(0.0))
    with pytest.warns(sbvp.SolverWarning, match="solves failed"):
        found = sbvp.probability(
            problem, KEY, [0, 1], 0.0, sbvp.Normal(0, 1), observe=lambda s: s.args, above=5
        )
    assert not found.success


@pytest.mark.parametrize(
    ("args", "options", "text"),
    [
        (1.0, {}, "Nothing in this problem is random"),
        (sbvp.Normal(0, 1), {"above": [1, 2, 3]}, "shaped like the observable"),
        (sbvp.Normal(0, 1), {"above": np.nan}, "finite"),
        (sbvp.Normal(0, 1), {"rtol": 0}, "above 0"),
        (sbvp.Normal(0, 1), {"observe": lambda s: 1j * s.args}, "complex"),
    ],
)
def test_bad_input_is_refused(args, options, text):
    options = {"observe": lambda s: s.ys, "above": 1.0} | options
    with pytest.raises(ValueError, match=text):
        sbvp.probability(AT_REST, KEY, [0, 1], 0.0, args, **options)
