"""What is read from JAX's insides, and what happens when those change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxsbvp as sbvp
from jaxsbvp._jax import hints
from jaxsbvp._jax.capture import capture

TIME = jax.ShapeDtypeStruct((), float)
JUMPS = {
    "<": lambda t: t < 0.5,
    "<=": lambda t: t <= 0.5,
    ">": lambda t: t > 0.5,
    ">=": lambda t: t >= 0.5,
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "remainder": lambda t: jax.lax.rem(t, 0.3),
    "cast": lambda t: t.astype(int),
    "searchsorted": lambda t: jnp.searchsorted(np.array([0.5]), t),
    "digitize": lambda t: jnp.digitize(t, np.array([0.5])),
    "argmax": lambda t: jnp.argmax(jnp.stack([t, 0.5])),
    "heaviside": lambda t: jnp.heaviside(t, 0.0),
}
POLES = [
    jnp.log,
    jnp.log2,
    jnp.log10,
    jnp.log1p,
    jnp.tan,
    jnp.arctanh,
    jax.lax.rsqrt,
    jax.lax.lgamma,
    lambda t: 1 / t,
    lambda t: t**-2,
    lambda t: t**-0.7,
]


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_seen(name):
    assert capture(JUMPS[name], TIME).jumps_in(0)


@pytest.mark.parametrize("fn", POLES)
def test_a_pole_is_seen(fn):
    assert capture(fn, TIME).divides_by(0)


def test_smooth_arithmetic_has_neither():
    def smooth(t):
        y = jnp.exp(t * np.arange(4.0))
        return jnp.fft.fft(np.ones((4, 4)) @ jnp.sin(y)).real.sum() + jnp.cumsum(y.at[0].add(t))

    captured = capture(smooth, TIME)
    assert not captured.jumps_in(0) and not captured.divides_by(0)


@pytest.mark.parametrize("side", [jnp.greater, jnp.greater_equal])
def test_a_jump_within_a_primitive_that_we_do_not_know(side):
    def switch(t):
        return side(t, 0.5).astype(t.dtype)

    opaque = Primitive("opaque_switch")
    opaque.def_impl(switch)
    opaque.def_abstract_eval(lambda x: x)
    mlir.register_lowering(opaque, mlir.lower_fun(switch, multiple_results=False))
    batching.defvectorized(opaque)
    ad.primitive_jvps[opaque] = lambda x, dot: (opaque.bind(*x), 0 * dot[0])
    problem = sbvp.Problem(lambda t, x, _: opaque.bind(t), None, sbvp.Initial(0.0))
    close(sbvp.solve(problem, sbvp.grid(0, 1, 4), 0.0, stepper=sbvp.Heun()).ys[-1], 0.5, 1e-14)


def test_a_jump_by_searchsorted():
    def drift(t, x, _):
        return jnp.searchsorted(np.array([0.5]), t).astype(float)

    solution = sbvp.solve(sbvp.Problem(drift, None, sbvp.Initial(0.0)), sbvp.grid(0, 1, 4), 0.0)
    close(solution.ys[-1], 0.5, 1e-14)


@pytest.mark.slow
def test_hints_are_given_to_the_series_that_gain(monkeypatch):
    def program(power):
        problem = sbvp.Problem(lambda t, x, _: -(x**power), None, sbvp.Initial(1.0))
        solve = jax.jit(lambda ts: sbvp.solve(problem, ts, 1.0, throw=False).ys)
        return solve.lower(sbvp.grid(0, 1, power)).as_text()

    monkeypatch.setattr(hints, "_SETTING", "")
    monkeypatch.setenv("JAXSBVP_LAYOUT", "cpu")
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 2))
    assert "xla_cpu" in program(11)
    monkeypatch.setattr(jax, "__version_info__", (0, 12, 0))
    jax.clear_caches()
    assert not hints.is_on("compiler options")
    assert "xla_cpu" not in program(13)
