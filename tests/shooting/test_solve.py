"""Properties of the solver that hold whatever the problem."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SCREENED, close, collocate, compilations, largest, run, sample, screened

import jaxsbvp as sbvp
from jaxsbvp import examples

MILD, UNSTABLE = examples.benchmark(1), examples.benchmark(20)
PATHS = MILD.sample(KEY, 512, 300)  # two chunks, the second partly idle


class EveryHundred(sbvp.AbstractSegmentation):
    def place(self, track):
        return jnp.arange(len(track.ts)) % 100 == 0


@pytest.mark.parametrize(
    "rule",
    [
        sbvp.Uniform(1),
        sbvp.StopLoss(lambda t: 1.2 + t, 1.3, norm=2),
        sbvp.IncrementBound(0.3),
        sbvp.ExitProbability(),
        EveryHundred(),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_every_segmentation_gives_one_answer(rule):
    solutions = run(MILD, PATHS[:8], segmentation=rule, throw=True)
    close(solutions.ys, run(MILD, PATHS).ys[:8], 1e-8)
    assert np.array_equal(solutions.stats["num_segments"], solutions.nodes.sum(1) - 1)
    if isinstance(rule, sbvp.IncrementBound):
        for W, nodes in zip(np.asarray(PATHS.W[:8, :, 0]), solutions.nodes, strict=True):
            points = np.flatnonzero(nodes)
            assert np.all(np.abs(np.diff(W[points[:-1]])) >= 0.3)
            assert all(
                np.abs(W[a:b] - W[a]).max() < 0.3 for a, b in zip(points, points[1:], strict=False)
            )


def test_the_probabilistic_rule_cuts_where_the_normal_law_says():
    # About the guess 1, the probe is N(1, t), and lies beyond 1.5 one time in five at t = 0.353.
    problem = sbvp.Problem(
        lambda t, x, _: 0.0, lambda t, x, _: 1.0, sbvp.TwoPoint(lambda a, b, _: a - 1)
    )
    rule = sbvp.ExitProbability(level=0.2)
    solution = sbvp.solve(problem, PATHS[0], lambda t: 1.0, segmentation=rule)
    close(solution.ts[solution.nodes], [0, 0.353, 0.706, 1], 2 / 512)


@pytest.mark.slow
@pytest.mark.both_widths
def test_a_path_does_not_depend_on_its_batch():
    batch = run(UNSTABLE, PATHS, throw=True)
    spoiled = PATHS.dW[::-1].at[:100].mul(300).at[7, 5].set(jnp.nan).at[8, 5].set(1e200)
    other = run(UNSTABLE, sbvp.BrownianPath(PATHS.ts, spoiled))
    assert other[7].result == sbvp.RESULTS.invalid_input
    assert other[8].result == sbvp.RESULTS.nonfinite  # after every retry
    close(other.ys[:99:-1], batch.ys[:200], 1e-12)
    assert np.array_equal(other.nodes[:99:-1], batch.nodes[:200])
    alone = run(UNSTABLE, PATHS[299])
    close(alone.ys, batch.ys[299], 1e-12)
    assert alone.stats["num_steps"] == batch.stats["num_steps"][299]


@pytest.mark.slow
def test_the_chunk_size_changes_nothing():
    example = examples.troesch(5)
    waited, packed = (run(example, PATHS, chunk_size=size) for size in (None, 16))
    for name in ("num_steps", "num_segments"):
        assert np.array_equal(packed.stats[name], waited.stats[name])
    assert len(np.unique(waited.stats["num_steps"])) > 1  # so some lanes wait for others
    close(packed.ys, waited.ys, 1e-12)


@pytest.mark.slow
def test_vmap_over_paths_grids_and_args_under_jit():
    def one(key, span, lam):
        path = sbvp.BrownianPath.sample(key, sbvp.grid(0.0, span, 512), 1)
        return sbvp.solve(MILD.problem, path, MILD.guess, MILD.args | {"lam": lam}, throw=False)

    inputs = (jax.random.split(KEY, 3), jnp.array([1.0, 2.0, -1.0]), jnp.array([1.0, 9.0, 1.0]))
    together = jax.jit(jax.vmap(one))(*inputs)
    assert together[2].result == sbvp.RESULTS.invalid_input
    for k in range(2):
        close(together[k].ys, one(inputs[0][k], float(inputs[1][k]), float(inputs[2][k])).ys, 1e-10)


def test_a_failure_raises_under_jit_too():
    solve = jax.jit(lambda dW: run(MILD, sbvp.BrownianPath(PATHS.ts, dW)).ys)
    assert np.isfinite(solve(PATHS.dW[0])).all()
    with pytest.raises(Exception, match="Invalid input"):
        solve(PATHS.dW[0].at[3].set(jnp.nan)).block_until_ready()


def test_agrees_with_scipy_without_noise():
    ours = sbvp.solve(MILD.problem, PATHS[0], MILD.guess, MILD.args | {"lam": 3.0, "noise": 0.0})
    reference = collocate(
        lambda t, y: np.array([y[1], 9 * (y[0] + y[0] ** 3)]),
        lambda a, b: np.array([a[0] - 1, b[0] - 0.5]),
        np.asarray(PATHS.ts),
        np.ones((2, 513)),
    )
    close(ours.ys, reference, 1e-6)


def test_diffrax_heun_retraces_the_solution_on_an_uneven_grid():
    problem = sbvp.Problem(
        lambda t, y, _: jnp.array([y[1], jnp.sin(t) * y[0], -y[2] * y[0]]),
        lambda t, y, _: jnp.array([[0, t * y[2]], [y[0], 1], [jnp.cos(y[1]), 0]]) / 3,
        sbvp.TwoPoint(
            lambda a, b, _: {"x": (a[0] - 1, b[0] ** 3 + b[0] - 1), "z": a[2] + b[2] - 1}
        ),
    )
    ts = -0.5 + 1.5 * jnp.linspace(0, 1, 65) ** 2
    path = sbvp.BrownianPath.sample(KEY, ts, 2)
    ours = sbvp.solve(problem, path, jnp.ones(3), stepper=sbvp.Heun())
    control = diffrax.ControlTerm(problem.diffusion, diffrax.LinearInterpolation(ts, path.W))
    forward = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(problem.drift), control),
        diffrax.Heun(),
        ts[0],
        ts[-1],
        None,
        ours.ys[0],
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.StepTo(ts),
        max_steps=64,
    )
    close(ours.ys, forward.ys, 1e-8)
    close(jax.tree.leaves(problem.boundary.fn(forward.ys[0], forward.ys[-1], None)), 0, 1e-8)


def test_new_values_compile_nothing():
    def solve(x):
        problem = sbvp.Problem(
            SCREENED.drift, SCREENED.diffusion, sbvp.Linear([0, 1], x * ENDS, [x, 1])
        )
        options = {
            "newton": sbvp.Newton(1e-9 * x, 1e-12 * x, int(50 * x)),
            "segmentation": sbvp.GrowthBound(5 * x),
        }
        return sbvp.solve(problem, PATHS[0], [x, 0.0], screened(x), **options)

    solve(1.0)
    with compilations() as compiled:
        solution = solve(2.0)
    assert compiled == []
    close(solution.ys[-1, 0], 0.5, 1e-10)


ENDS = np.array([[[1.0, 0], [0, 0]], [[0, 0], [1, 0]]])


def _in_units(t, y, p):
    return p["units"] * MILD.problem.drift(t, y / p["units"], p)


RESCALED = sbvp.Problem(
    _in_units,
    lambda t, y, p: p["units"][:, None] * MILD.problem.diffusion(t, y, p),
    sbvp.TwoPoint(
        lambda a, b, p: (a[0] - p["units"][0] * p["left"], b[0] - p["units"][0] * p["right"])
    ),
)


@pytest.mark.parametrize("units", [(1e-12, 1e-12), (1e9, 1e9), (1e-12, 1e9), (1e9, 1e-12)])
@pytest.mark.parametrize("noise", [0.0, 20.0])
def test_units_do_not_matter(units, noise):
    def solve(units):
        args = UNSTABLE.args | {"units": jnp.array(units), "noise": noise}
        solution = sbvp.solve(RESCALED, PATHS[0], jnp.zeros(2), args)
        return solution.ys / jnp.array([units]), solution.stats["num_segments"]

    (ys, segments), (expected, expected_segments) = solve(units), solve((1.0, 1.0))
    close(ys, expected, 1e-8)
    assert segments == expected_segments


@pytest.mark.parametrize("guess", [(0.0, 0.0), (1.0, 0.0), (0.3, -2.0)])
def test_a_solution_that_is_zero_or_constant(guess):
    args = UNSTABLE.args | {"units": jnp.ones(2), "noise": 0.0, "left": 0.0, "right": 0.0}
    close(sbvp.solve(RESCALED, PATHS[0], jnp.array(guess), args).ys, 0, 1e-30)
    for k in (0, 30):
        solution = sbvp.solve(SCREENED, PATHS[0], jnp.array(guess), screened(k, c=0.7, s=0))
        close(solution.ys, np.tile([0.7, 0], (513, 1)), 1e-12)


def test_growth_by_many_orders_is_not_ill_conditioning():
    problem = sbvp.Problem(
        lambda t, x, p: p[0] * x, None, sbvp.TwoPoint(lambda a, b, p: p[1] * a + p[2] * b - 1)
    )
    for args, start in (((50.0, 1.0, 0.0), 0), ((-50.0, 0.0, 1.0), 1)):
        solution = sbvp.solve(problem, sbvp.grid(0, 1, 4096), 0.0, args)
        close(solution.ys, np.exp(args[0] * (solution.ts - start)), 0, rtol=1e-5)


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_max_steps_bounds_all_the_work(steps):
    solution = run(UNSTABLE, PATHS[0], newton=sbvp.Newton(max_steps=steps), throw=False)
    assert solution.result == sbvp.RESULTS.not_converged
    assert solution.stats["num_steps"] == steps
    assert "max_steps" in repr(solution)


def test_a_warm_start_is_used_as_it_is():
    solutions = run(UNSTABLE, PATHS)
    again = sbvp.solve_batch(UNSTABLE.problem, PATHS, solutions, UNSTABLE.args)
    assert again.stats["num_steps"].max() == 0
    close(again.ys, solutions.ys, 1e-8)


@pytest.mark.both_widths
@pytest.mark.parametrize(
    "example",
    [
        examples.troesch(5),
        pytest.param(examples.double_well(), marks=pytest.mark.slow),
        examples.benchmark(50),
    ],
)
def test_hard_problems_are_solved_on_every_path(example):
    assert run(example, PATHS).success.all()


@pytest.mark.parametrize("example", [MILD, UNSTABLE])
def test_float32(example):
    single = sbvp.BrownianPath(PATHS.ts.astype("float32"), PATHS.dW.astype("float32"))
    solutions = run(example, single)
    assert solutions.ys.dtype == jnp.float32
    assert largest(solutions.ys[..., 0] - run(example, PATHS).ys[..., 0]).max() < 1e-3


def test_stop_loss_can_miss_an_instability():
    def solve(c):
        return sbvp.solve(
            SCREENED, PATHS[0], [c, 0.0], screened(60, c), segmentation=sbvp.StopLoss(), throw=False
        )

    assert solve(0.0).success
    assert not solve(10.0).success


def test_error_estimate_exposes_a_grid_that_is_too_coarse():
    def estimate_and_error(k):
        args, path = screened(k, s=0, ends=[1, 0]), PATHS[0]
        error = np.abs(
            sbvp.solve(SCREENED, path, jnp.zeros(2), args, check=False).ys[:, 0]
            - np.exp(-k * path.ts)
        )
        estimate = sbvp.error_estimate(SCREENED, path, jnp.zeros(2), args, norm=lambda y: abs(y[0]))
        return estimate, error.max()

    estimate, error = estimate_and_error(40)
    assert error < estimate < 10 * error < 1e-3  # order 3 makes it 7 times the error
    estimate, error = estimate_and_error(1000)
    assert estimate > error > 0.1


def test_evaluate_and_print():
    solutions = run(MILD, PATHS)
    one = solutions[-1]
    close(one.evaluate(one.ts), one.ys, 0)
    close(solutions.evaluate(1 / 1024), solutions.ys[:, :2].mean(1), 1e-15)
    assert np.isnan(one.evaluate([-0.1, 1.1])).all()
    assert "300 of 300 paths solved" in repr(solutions)
    assert repr(one).startswith("Solution: successful")
    with pytest.raises(IndexError):
        solutions[300]


def test_a_batch_made_by_vmap_is_accepted():
    mapped = jax.vmap(lambda key: sbvp.BrownianPath.sample(key, PATHS.ts, 1))(
        jax.random.split(KEY, 3)
    )
    close(run(MILD, mapped).ys, run(MILD, PATHS).ys[:3], 1e-10)
    close(sample(PATHS.ts, 3).dW, mapped.dW, 0)
