"""The fixed shape of the solver, read from its programs. Each check is shown to fail too."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, run, sample, second_order

import jaxsbvp as sbvp
from jaxsbvp._jax import loops
from jaxsbvp._jax.hints import is_on
from jaxsbvp._jax.program import inner_jaxprs
from jaxsbvp._linear.mesh import Strips
from jaxsbvp._prepared import stages


class Site(NamedTuple):
    eqn: object
    loops: tuple  # that enclose it, from the outermost in


def sites(jaxpr, loops=(), without=()):
    for eqn in jaxpr.eqns:
        if not any(scope in str(eqn.source_info.name_stack) for scope in without):
            yield Site(eqn, loops)
            within = (*loops, eqn) if eqn.primitive.name in ("scan", "while") else loops
            for inner in inner_jaxprs(eqn.params):
                yield from sites(inner, within, without)


def comes_from(eqn, file, function):
    frames = eqn.source_info.traceback.frames
    return any(x.file_name.endswith(file) and x.function_name.endswith(function) for x in frames)


def loops_over_steps():
    """Where the drift is evaluated, and where the survey joins tiles."""
    # Only the drift takes an `erf`.
    problem = second_order(lambda t, x, v, p: jax.lax.erf(x), lambda p: 1.0)
    paths = sample(sbvp.grid(0, 1, 100), 8)
    args = {"ends": np.ones(2)}
    jaxpr = jax.make_jaxpr(lambda paths: sbvp.solve_batch(problem, paths, [0, 0], args).ys)(paths)
    # The verdict takes steps that do not wait for one another.
    everything = list(sites(jaxpr.jaxpr, without=["defects", "retry"]))
    steps = [x for x in everything if x.eqn.primitive.name == "erf"]
    joins = [x for x in everything if comes_from(x.eqn, "survey.py", "allowed_growth")]
    assert steps and joins
    return steps + joins


def is_in_a_masked_scan(site):
    loop = site.loops[-1]
    body = [x.eqn for inner in inner_jaxprs(loop.params) for x in sites(inner)]
    return loop.primitive.name == "scan" and any(x.primitive.name == "select_n" for x in body)


@pytest.fixture
def afresh():
    """For a test that breaks the core, whose traces must not be kept."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
def test_the_steps_and_the_survey_run_under_a_masked_scan(layout, monkeypatch):
    monkeypatch.setenv("JAXSBVP_LAYOUT", layout)
    assert all(map(is_in_a_masked_scan, loops_over_steps()))


@pytest.mark.slow
def test_that_check_fails_for_a_while_loop(afresh, monkeypatch):
    fold = loops.fold
    monkeypatch.setattr(loops, "fold", lambda count, *rest: fold(jnp.int32(count), *rest))
    assert not any(map(is_in_a_masked_scan, loops_over_steps()))


def traced_gradient(steps):
    example = sbvp.examples.benchmark()
    gradient = jax.jit(jax.grad(lambda paths: jnp.sum(run(example, paths).ys)))
    return gradient.trace(example.sample(KEY, steps, 8))


def walks_the_grid(traced):
    """Whether any loop of the first try is longer than a tile, or open, but for the iterations."""
    everything = [x.eqn for x in sites(traced.jaxpr.jaxpr, without=["retry"])]
    lengths = [x.params["length"] for x in everything if x.primitive.name == "scan"]
    open_loops = [x for x in everything if x.primitive.name == "while"]
    iterations = 3  # Newton's, the chord steps' and the estimate of the condition
    return max(lengths) > 16 or len(open_loops) != iterations


def lowered_for_cuda(traced):
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def suits_a_gpu(module):
    return not re.search("callback|xla_cpu", module)


@pytest.mark.gpu_widths
def test_on_a_gpu_no_loop_of_the_first_try_or_its_gradient_walks_the_grid():
    traced = traced_gradient(4096)
    assert not walks_the_grid(traced)
    assert suits_a_gpu(lowered_for_cuda(traced))


@pytest.mark.slow
@pytest.mark.gpu_widths
@pytest.mark.parametrize("masked", [True, False], ids=["a long scan", "an open loop"])
def test_that_check_fails_for_one_long_strip(afresh, monkeypatch, masked):
    monkeypatch.setattr(stages.Strips, "of_length", lambda *_: Strips(masked=masked))
    assert walks_the_grid(traced_gradient(4096))


@pytest.mark.slow
@pytest.mark.skipif(not is_on("fusion"), reason="no hint is given")
def test_the_check_of_the_module_fails_for_the_layout_of_a_cpu(monkeypatch):
    monkeypatch.setenv("JAXSBVP_LAYOUT", "cpu")
    assert not suits_a_gpu(lowered_for_cuda(traced_gradient(64)))
