"""Whatever plain JAX computes from the user's functions, so does the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close, compilations

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 16)


def from_(start, drift, ts=TS, args=None, **options):
    return sbvp.solve(sbvp.Problem(drift, None, sbvp.Initial(start)), ts, start, args, **options)


def test_an_array_of_integers_may_be_edited_after_a_solve():
    def end(S, ts):
        return from_([1.0, 0.0], lambda t, y, _: S @ y, ts).ys[-1]

    S = np.array([[-1, 0], [1, -1]])
    end(S, TS)
    S[1, 0] = 0
    close(end(np.array([[-1, 0], [1, -1]]), sbvp.grid(0, 1, 1000)), np.exp(-1), 1e-9)


def test_a_result_shares_no_memory_with_an_input():
    room = np.ones(16)
    rate = room[-room.ctypes.data % 64 // 8 :][:1]  # aligned, so that JAX could adopt it
    solution = from_(1.0, lambda t, y, p: -p[0] * y, args=rate, tol=1e-8)
    rate[0] = 5
    close([solution.args[0], solution.evaluate(0.51)], [1, np.exp(-0.51)], 1e-8)


def test_an_update_by_a_function_and_a_product_of_booleans():
    def drift(t, y, k):
        return k.at[1].apply(jnp.square) * y * jnp.dot(y > 0, y > 0)

    solution = from_([1.0, 1.0], drift, sbvp.grid(0, 1, 400), jnp.array([1.0, 2.0]))
    close(solution.ys[-1], np.exp([1, 4]), 0, 1e-6)


def test_debugging_aids_do_not_flag_a_healthy_problem():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        solution = from_(1.0, lambda t, y, _: -y)
    close(solution.ys[-1], np.exp(-1), 1e-5)


def test_a_custom_vjp_is_refused_with_the_remedy():
    rate = jax.custom_vjp(lambda y: -y)
    rate.defvjp(lambda y: (-y, None), lambda _, bar: (-bar,))
    with pytest.raises(TypeError, match="custom_jvp in its place"):
        from_(1.0, lambda t, y, _: rate(y))


@pytest.mark.slow
def test_an_edit_to_a_rule_within_a_rule_is_seen():
    def bend(factor):
        slope = jax.custom_jvp(lambda k: 2 * k)
        slope.defjvp(lambda k, dot: (2 * k[0], factor * dot[0]))
        square = jax.custom_jvp(lambda k: k * k)
        square.defjvp(lambda k, dot: (k[0] * k[0], slope(k[0]) * dot[0]))
        end = lambda k: from_(1.0, lambda t, y, k: square(k), args=k).ys[-1]  # noqa: E731
        return jax.jacfwd(jax.jacfwd(end))(1.0)

    close([bend(7.0), bend(2.0)], [7, 2], 1e-12)


@pytest.mark.slow
def test_threads_keep_the_callers_settings():
    problem = sbvp.Problem(lambda t, x, _: 0.0, lambda t, x, _: 1.0, sbvp.Initial(0.0))
    with jax.threefry_partitionable(False):
        values = sbvp.simulate(problem, KEY, TS, 0.0, num_paths=40, chunk_size=8, keep=True).values
        close(
            values[33], sbvp.BrownianPath.sample(jax.random.fold_in(KEY, 33), TS, 1).W[:, 0], 1e-12
        )


def test_a_new_divisor_compiles_nothing():
    def end(tau):
        return from_(1.0, lambda t, y, _: -y / tau).ys[-1]

    end(1.7)
    with compilations() as names:
        ends = [end(tau) for tau in (2.3, 3.1, 4.7)]
    assert not names
    close(ends, np.exp(-1 / np.array([2.3, 3.1, 4.7])), 1e-5)
