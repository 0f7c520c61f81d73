"""Derivatives against closed forms and central differences."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BRATU, KEY, SCREENED, assert_mean, close, sample, screened, with_force
from jax.flatten_util import ravel_pytree

import jaxsbvp as sbvp
from jaxsbvp import examples

SLOW = pytest.mark.slow
TS = sbvp.grid(0, 1, 64)
PATHS = sample(TS, 5)


def check_gradient(loss, inputs):
    """Along a random direction in each leaf."""
    # As NumPy arrays, or a weak type would compile it all a second time.
    evaluate, inputs = jax.jit(jax.value_and_grad(loss)), jax.tree.map(np.asarray, inputs)
    leaves, structure = jax.tree.flatten(inputs)
    gradients, rng = jax.tree.leaves(evaluate(inputs)[1]), np.random.default_rng(0)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        moved = (
            [x + sign * step if j == i else x for j, x in enumerate(leaves)] for sign in (1, -1)
        )
        up, down = (evaluate(structure.unflatten(x))[0] for x in moved)
        assert abs(up - down) > 1e-11
        close(np.sum(gradient * step), (up - down) / 2, 1e-14, rtol=1e-6)


BOUNDARIES = {
    "TwoPoint": lambda c: sbvp.TwoPoint(
        lambda a, b, p: (a[0] - c[0], jnp.sinh(b[0]) - c[1] * p["k"])
    ),
    "MultiPoint": lambda c: sbvp.MultiPoint(
        [0.25, 0.75], lambda ys, p: ys[:, 0] + ys[:, 0] ** 3 - c
    ),
    "Linear": lambda c: sbvp.Linear(
        [0, 0.5, 1], jnp.stack([jnp.diag(c), jnp.ones((2, 2)), jnp.eye(2)]), c
    ),
    "Periodic": lambda c: sbvp.Periodic(),
    "Integral": lambda c: sbvp.Integral(
        lambda t, y, p: c[0] * y[0], lambda mean, ys, p: (mean - c[1], ys[:, 0] - 1), [0, 1]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOUNDARIES)
def test_gradient_for_each_kind_of_boundary(kind):
    def loss(inputs):
        c, k, dW = inputs
        problem = sbvp.Problem(
            lambda t, y, p: jnp.array(
                [y[1], p["k"] ** 2 * (y[0] + y[0] ** 3 / 9) + c[0] * t + p["q"]]
            ),
            lambda t, y, p: jnp.array([[0], [1 + jnp.sin(y[0]) / 2]]),
            BOUNDARIES[kind](c),
        )
        args = {"k": k, "q": sbvp.Unknown(0.0) if kind == "Integral" else 0.0}
        solutions = sbvp.solve_batch(
            problem,
            sbvp.BrownianPath(TS, dW),
            jnp.zeros(2),
            args,
            chunk_size=2,
            newton=sbvp.Newton(1e-12),
        )
        return jnp.mean(jnp.sin(solutions.ys)) + jnp.mean(solutions.args["q"])

    check_gradient(loss, (jnp.array([0.7, 0.4]), jnp.array(3.0), PATHS.dW))


@pytest.mark.slow
def test_gradient_in_the_weights_of_a_module_and_the_grid():
    class Drift(eqx.Module):
        net: eqx.nn.MLP

        def __call__(self, t, y, args):
            return jnp.array([y[1], self.net(y) + t])

    weights, rest = eqx.partition(
        Drift(eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=KEY)), eqx.is_array
    )

    def loss(inputs):
        problem = sbvp.Problem(eqx.combine(inputs[0], rest), SCREENED.diffusion, SCREENED.boundary)
        path = sbvp.BrownianPath(inputs[1], PATHS.dW[0])
        solution = sbvp.solve(
            problem, path, jnp.zeros(2), screened(0, 1), newton=sbvp.Newton(1e-12)
        )
        return jnp.mean(solution.ys**2) + solution.evaluate(0.3)[0]

    check_gradient(loss, (weights, TS))


@pytest.mark.slow
def test_the_derivative_is_as_stable_as_the_solve():
    path = sbvp.BrownianPath.sample(KEY, sbvp.grid(0, 1, 8192), 1)
    at = slice(0, None, 256)

    def solved(x):
        return sbvp.solve(
            SCREENED, path, jnp.zeros(2), screened(0, s=0) | {"k": x[0], "ends": x[1:]}
        ).ys[at, 0]

    def exact(x):
        t = path.ts[at]
        return (x[1] * jnp.sinh(x[0] * (1 - t)) + x[2] * jnp.sinh(x[0] * t)) / jnp.sinh(x[0])

    x = jnp.array([60.0, 1.0, 2.0])
    for jacobian in (jax.jacfwd, jax.jacrev):
        close(jax.jit(jacobian(solved))(x), jax.jacfwd(exact)(x), 1e-12, rtol=1e-5)


FLOW = examples.tanh_flow()
FINE = FLOW.sample(KEY, 2048, 3)


def _through_solve(b, k=0):
    return jnp.mean(sbvp.solve(FLOW.problem, FINE[k], 0.0, b).ys ** 2)


def _exact(b, k=0):
    Z = -FINE.ts + b * FINE.W[k, :, 0]
    return jnp.mean(jnp.tanh(Z - Z[-1] / 2) ** 2)


def _over_paths(f):
    return lambda b: jax.vmap(f, (None, 0))(b, jnp.arange(3))


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(jax.grad, id="eager grad"),
        pytest.param(lambda f: lambda b: jax.jvp(jax.jit(f), (b,), (1.0,))[1], id="jvp of jit"),
        pytest.param(lambda f: jax.jit(_over_paths(jax.grad(f))), id="vmap of grad", marks=SLOW),
        pytest.param(
            lambda f: jax.jit(jax.jacrev(_over_paths(f))), id="jacrev of vmap", marks=SLOW
        ),
        pytest.param(lambda f: jax.jit(jax.hessian(f)), id="hessian"),
        pytest.param(lambda f: jax.jit(jax.grad(jax.grad(f))), id="grad of grad", marks=SLOW),
    ],
)
def test_transformations_compose(transform):
    # The closed form differs from the discrete solution by O(h), with h = 5e-4.
    close(transform(_through_solve)(0.6), transform(_exact)(0.6), 5e-4)


@pytest.mark.both_widths
@pytest.mark.parametrize("road", ["solve_batch", pytest.param("vmap", marks=SLOW)])
def test_a_failed_path_leaves_the_gradient_alone(road):
    example = examples.troesch(2.0)

    def loss(args, dW, weights):
        def solve(entry, dW):
            return entry(
                example.problem, sbvp.BrownianPath(TS, dW), example.guess, args, throw=False
            )

        batch = (
            solve(sbvp.solve_batch, dW)
            if road == "solve_batch"
            else jax.vmap(lambda w: solve(sbvp.solve, w))(dW)
        )
        # Squaring first makes the cotangent of a failed path NaN.
        return jnp.sum(
            jnp.where(batch.success, weights * jnp.mean(batch.ys**2, (1, 2)), 0)
        ), batch.success

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    spoiled = PATHS.dW.at[1, 9].set(1e200).at[3, 0].set(jnp.nan)
    actual, success = gradient(example.args, spoiled, jnp.ones(5))
    expected, _ = gradient(example.args, PATHS.dW, jnp.array([1.0, 0, 1, 0, 1]))
    assert success.tolist() == [True, False, True, False, True]
    close(ravel_pytree(actual)[0], ravel_pytree(expected)[0], 1e-12)


@pytest.mark.slow
def test_a_failed_path_leaves_the_hessian_alone():
    def loss(b):
        batch = sbvp.solve_batch(
            FLOW.problem, sbvp.BrownianPath(FINE.ts, FINE.dW[:2].at[1].set(jnp.inf)), 0.0, b
        )
        return jnp.sum(jnp.where(batch.success, jnp.mean(batch.ys**2, 1), 0))

    close(jax.jit(jax.jacrev(jax.grad(loss)))(0.6), jax.hessian(_exact)(0.6), 5e-4)


@pytest.mark.slow
def test_gradient_through_a_complex_state():
    example = examples.random_slab()

    def transmission(args):
        return jnp.abs(sbvp.solve(example.problem, PATHS[0], example.guess, args).ys[0, 0]) ** 2

    check_gradient(transmission, jax.tree.map(jnp.float64, example.args))


@SLOW
@pytest.mark.gpu_widths
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_solve_and_its_gradient_lower_for_cuda(dtype):
    example, ts = examples.benchmark(), TS.astype(dtype)

    def loss(lam, dW):
        batch = sbvp.solve_batch(
            example.problem, sbvp.BrownianPath(ts, dW), example.guess, example.args | {"lam": lam}
        )
        return jnp.nanmean(batch.ys**2)

    shapes = (jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((1000, 64, 1), dtype))
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(*shapes)
    assert exported.platforms == ("cuda",)
    assert [x.dtype for x in exported.out_avals] == [dtype] * 2
    assert not re.search("callback|lapack|xla_cpu", exported.mlir_module())


@pytest.mark.slow
def test_a_float_power_has_its_curvature_at_zero():
    def end(start, k):
        problem = sbvp.Problem(lambda t, y, k: y**2.0 + k**2.0, None, sbvp.Initial(start))
        return sbvp.solve(problem, sbvp.grid(0, 1, 16), 0.0, k).ys[-1]

    # To second order, the end is start + start^2 + k^2.
    close(jax.hessian(end, (0, 1))(0.0, 0.0), [[2, 0], [0, 2]], 1e-12)


def end_slope(make, at, ts, **options):
    def end(p):
        return jnp.ravel(sbvp.solve(make(p), ts, 0.0, **options).ys[-1])[0]

    return jax.grad(end)(at)


def switching(rate, start=0.0):
    return sbvp.Problem(lambda t, x, _: rate(t, x), None, sbvp.Initial(start))


SWITCHES = {  # a problem of its parameter, where to differentiate, and the slope of the end value
    "a time": (lambda T: switching(lambda t, x: jnp.where(t < T, 1.0, 0.0)), 0.437, 1.0),
    "on a point": (lambda T: switching(lambda t, x: 1.0 * (t <= T)), 0.5, 1.0),
    "a state": (lambda a: switching(lambda t, x: jnp.where(x < 0.5, a, 3.0)), 1.0, 1.5),
    "a level": (lambda c: switching(lambda t, x: jnp.exp(jnp.sign(c - x))), 0.7, 1 - np.exp(-2)),
    "a period": (lambda P: switching(lambda t, x: 1.0 * (t % P < 0.2)), 0.433, -2.0),
    "a thermostat": (lambda c: switching(lambda t, x: jnp.where(x < c, 5.0, 0) - x), 2.0, 1.0),
    "friction": (lambda v: switching(lambda t, x: 1 - 4 * jnp.sign(x), v), 1.0, 0.0),
}


@pytest.mark.parametrize(
    "name", [x if x == "a state" else pytest.param(x, marks=pytest.mark.slow) for x in SWITCHES]
)
def test_a_switch_that_moves_has_its_true_derivative(name):
    make, at, slope = SWITCHES[name]
    close(end_slope(make, at, sbvp.grid(0, 1, 200)), slope, 0.03)


def noisy_slopes(rate, at, steps, paths):
    noise = sbvp.BrownianPath.sample(jax.random.split(KEY, paths), sbvp.grid(0, 1, steps), 1)
    problem = sbvp.Problem(rate, lambda t, x, _: 1.0, sbvp.Initial(0.0))

    def ends(c):
        return sbvp.solve_batch(problem, noise, 0.0, c).ys[:, -1]

    return ends, jax.jvp(ends, (at,), (1.0,))[1]


@pytest.mark.slow
def test_so_it_has_with_noise():
    ends, slopes = noisy_slopes(lambda t, x, T: 1.0 * (t < T) - x, 0.437, 200, 8)
    close(slopes, np.full(8, np.exp(0.437 - 1)), 1 / 200)
    close(jax.grad(lambda T: ends(T).mean())(0.437), slopes.mean(), 1e-12)

    # The slope in the level is 1 - exp(-2 L), with L the local time. By Girsanov's theorem and
    # Pitman's, the mean of that exponential is one of a chi variable with three degrees of freedom.
    _, slopes = noisy_slopes(lambda t, x, c: jnp.sign(c - x), 0.0, 1024, 1000)
    exact = 1 - scipy.stats.chi(3).expect(lambda r: np.exp(-r - 1 / 2))
    close(slopes.mean(), exact, 4 * slopes.std() / 1000**0.5)

    ends, slopes = noisy_slopes(lambda t, x, c: -jnp.where(x > c, x, c), 0.2, 64, 8)
    close(slopes, (ends(0.2 + 1e-7) - ends(0.2 - 1e-7)) / 2e-7, 1e-7)  # a kink adds nothing


@pytest.mark.slow
def test_so_it_has_with_noise_and_more_switches_than_a_step_follows():
    noise = sbvp.BrownianPath.sample(jax.random.split(KEY, 40), sbvp.grid(0, 1, 1024), 20)
    start = np.zeros(20)
    problem = sbvp.Problem(
        lambda t, x, c: jnp.sign(c - x),
        lambda t, x, _: jnp.ones(20),
        sbvp.Initial(start + 1e-9),
        noise="diagonal",
    )

    def ends(c):
        return sbvp.solve_batch(problem, noise, start, c).ys[:, -1].ravel()

    slopes = jax.jvp(ends, (0.0,), (1.0,))[1]
    exact = 1 - scipy.stats.chi(3).expect(lambda r: np.exp(-r - 1 / 2))
    assert_mean(slopes, exact)


@pytest.mark.slow
def test_so_it_has_with_tol_under_jit_and_between_two_conditions():
    make, at, slope = SWITCHES["a state"]
    close(jax.jit(lambda a: end_slope(make, a, (0, 1), tol=1e-8))(1.1), 1.5 / 1.1**2, 1e-5)

    def duty(T):
        return sbvp.Problem(lambda t, x, _: 1.0 * (t < T) - x, None, sbvp.Periodic())

    close(end_slope(duty, 0.3, (0, 1), tol=1e-8), np.exp(0.3) / (np.e - 1), 1e-5)


@pytest.mark.slow
def test_the_time_of_a_condition_has_a_derivative_without_noise():
    def growth(c, diffusion=None):
        ones = sbvp.MultiPoint([c], lambda xs, _: xs[0] - 1)
        return sbvp.Problem(lambda t, x, _: x, diffusion, ones)

    ts = sbvp.grid(0, 1, 100)
    close(end_slope(growth, 0.5, ts), -np.exp(0.5), 1e-5)
    close(jax.grad(lambda c: end_slope(growth, c, ts))(0.5), np.exp(0.5), 1e-5)
    with pytest.raises(TypeError, match="no derivative in time"):
        end_slope(lambda c: growth(c, lambda t, x, _: 1.0), 0.5, sample(ts, 1)[0])


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
def test_tol_resolves_the_tangent_of_a_state_at_rest(wrap):
    def end(a):
        problem = with_force(lambda t, x, v, _: -1e4 * x, sbvp.Initial(jnp.array([a, 0.0])))
        return sbvp.solve(problem, (0, 1), [0, 0], tol=1e-8).ys[-1, 0]

    close(jax.grad(wrap(end))(0.0), np.cos(100), 1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_failure_is_an_error_under_jit_too():
    slope = jax.jit(jax.grad(lambda k: sbvp.solve(BRATU, sbvp.grid(0, 1, 64), [0, 0], k).ys[0, 1]))
    assert slope(1.0) > 0
    with pytest.raises(Exception, match="no solution"):
        slope(5.0).block_until_ready()


@pytest.mark.slow
def test_a_linear_problem_has_a_second_derivative():
    ends = sbvp.TwoPoint(lambda a, b, _: a + b)
    problem = sbvp.Problem(lambda t, x, a: a * a * t - x, None, ends)
    curvature = jax.hessian(lambda a: sbvp.solve(problem, sbvp.grid(0, 1, 100), 0.0, a).ys[0])
    close(curvature(1.0), -2 / (1 + np.e), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [100, 400])
def test_a_root_that_reaches_its_bound_has_the_derivative_of_its_mean(steps):
    paths = sample(sbvp.grid(0, 1, steps), 20_000)

    def ends(start):
        options = {"calculus": "ito", "bounds": (0, None)}
        functions = (lambda t, x, _: 0.5 * (0.04 - x), lambda t, x, _: jnp.sqrt(x))
        problem = sbvp.Problem(*functions, sbvp.Initial(start), **options)
        return sbvp.solve_batch(problem, paths, 0.04).ys[:, -1]

    slopes = jax.jvp(ends, (0.04,), (1.0,))[1]
    assert_mean(slopes, np.exp(-0.5))
    assert slopes.std() < 20


@pytest.mark.slow
@pytest.mark.parametrize("is_noisy", [False, True], ids=["calm", "noisy"])
@pytest.mark.parametrize("kind", ["initial", "two points", "periodic", "integral", "unknown"])
def test_random_gradients_are_those_of_differences(kind, is_noisy):
    def drift(t, y, args):
        p, q = args
        forcing = p[4] * jnp.cos(2 * np.pi * t) + q
        return jnp.array([y[1] - p[0] ** 2 * y[0], (1 + p[1] ** 2) * y[0] + y[0] ** 3 + forcing])

    boundary = {
        "initial": sbvp.Initial(lambda args: args[0][2:4] / 4),
        "two points": sbvp.TwoPoint(lambda a, b, x: (a[0] - x[0][2], jnp.sinh(b[0]) - x[0][3])),
        "periodic": sbvp.Periodic(),
        "integral": sbvp.Integral(
            lambda t, y, x: y[0], lambda mean, ys, x: (mean - x[0][2], ys[0, 1]), [0.5]
        ),
        "unknown": sbvp.TwoPoint(lambda a, b, x: (*(a - x[0][2:4] / 4), b[0])),
    }[kind]
    diffusion = (lambda t, y, x: x[0][5] * jnp.cos(y)[:, None] / 3) if is_noisy else None
    problem = sbvp.Problem(drift, diffusion, boundary)
    path = sample(sbvp.grid(0, 1, 64), 1)[0]
    random = np.random.default_rng(0)
    weights = random.normal(size=(65, 2))

    def loss(p):
        args = (p, sbvp.Unknown(0.0) if kind == "unknown" else 0.0)
        return jnp.sum(weights * sbvp.solve(problem, path, [0, 0], args).ys)

    for p, direction in random.uniform(-1, 1, (10, 2, 6)):
        difference = (loss(p + 1e-5 * direction) - loss(p - 1e-5 * direction)) / 2e-5
        close(jax.grad(loss)(p) @ direction, difference, 1e-5, 1e-5)
