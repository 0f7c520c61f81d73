"""Streaming statistics and checkpoints."""

import re
import shutil
import types

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, close

import jaxsbvp as sbvp
from jaxsbvp._ensemble.tally import Moments, Piece, Tally
from jaxsbvp._runtime.chunks import most_lanes

TS = sbvp.grid(0, 1, 16)
# X = X(0) + s W with X(0)^2 + X(1) = c, which has no solution where s W(1) > c + 1/4.
PROBLEM = sbvp.Problem(
    lambda t, x, p: 0.0, lambda t, x, p: p["s"], sbvp.TwoPoint(lambda a, b, p: a**2 + b - p["c"])
)
EASY = {"s": 1.0, "c": 9.0}


def observe(solution):
    x = solution.ys
    return {"start": x[0], "far": 1e9 + x, "high": x[-1] > 2.5, "wave": jnp.exp(1j * x[0])}


def simulate(num_paths, args=EASY, problem=PROBLEM, key=KEY, ts=TS, **options):
    options = {"observe": observe, "keep": True, "chunk_size": 16} | options
    return sbvp.simulate(problem, key, ts, 1.0, args, num_paths=num_paths, **options)


def exact(num_paths, c):
    W = np.array(
        [
            sbvp.BrownianPath.sample(jax.random.fold_in(KEY, k), TS, 1).W[:, 0]
            for k in range(num_paths)
        ]
    )
    with np.errstate(invalid="ignore"):
        return W + np.sqrt(0.25 + c - W[:, -1:]) - 0.5


def assert_same(a, b):
    assert a.count == b.count
    for name in ("mean", "variance", "values", "failed"):
        jax.tree.map(lambda x, y: close(x, y, 1e-12, rtol=1e-6), getattr(a, name), getattr(b, name))


@pytest.mark.both_widths
def test_statistics_are_those_of_the_numbered_paths(capfd):
    ensemble, x = simulate(101), exact(101, 9)
    close(ensemble.values["start"], x[:, 0], 1e-10)
    close(ensemble.mean["high"], np.mean(x[:, -1] > 2.5), 1e-14)
    close(ensemble.variance["far"], x.var(0, ddof=1), 0, rtol=1e-5)
    close(ensemble.variance["wave"], np.exp(1j * x[:, 0]).var(ddof=1), 1e-12)
    close(ensemble.stderr["start"], x[:, 0].std(ddof=1) / np.sqrt(101), 1e-12)
    assert "101 paths solved" in repr(ensemble)
    assert capfd.readouterr() == ("", "")
    assert_same(simulate(101, chunk_size=None), ensemble)


def test_a_progress_bar_shows_rate_and_time_left(capfd):
    simulate(40, progress=True)
    assert re.search(r"40/40 .*<00:00.*(path/s|s/path)", capfd.readouterr().err)


def test_failed_paths_are_listed_warned_about_and_left_out():
    x = exact(50, 0.5)[:, 0]
    with pytest.warns(RuntimeWarning, match=f"{np.isnan(x).sum()} of 50 paths failed"):
        ensemble = simulate(50, {"s": 1.0, "c": 0.5}, throw=False)
    assert ensemble.failed.tolist() == np.flatnonzero(np.isnan(x)).tolist()
    assert set(ensemble.reasons) <= {"not_converged", "singular"}  # Newton ends at the fold
    close(ensemble.mean["start"], np.nanmean(x), 1e-9)
    assert len(ensemble.values["start"]) == ensemble.count == 50 - len(ensemble.failed)


def test_a_stepper_gets_the_areas_that_it_needs():
    example = sbvp.examples.problem1()
    ensemble = sbvp.simulate(
        example.problem, KEY, TS, example.guess, num_paths=1, stepper=sbvp.SRA1()
    )
    path = sbvp.BrownianPath.sample(jax.random.fold_in(KEY, 0), TS, 1, levy="space-time")
    close(ensemble.mean, example.exact(path), 1e-13)
    assert np.isnan(ensemble.variance).all()


@hypothesis.given(
    st.lists(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=5), min_size=1, max_size=6)
)
def test_any_division_into_chunks_gives_the_same_moments(chunks):
    tally, whole = Tally(), np.concatenate(chunks)
    for chunk in map(np.array, chunks):
        codes, moments = (
            np.zeros(len(chunk), int),
            [Moments(chunk.mean(), chunk.var() * len(chunk))],
        )
        tally = tally.add(Piece(np.arange(len(chunk)), codes, moments, [], codes[:0], None))
    close(tally.moments[0], [whole.mean(), whole.var() * len(whole)], 1e-9, rtol=1e-9)


def test_a_finished_run_is_extended_without_solving_again(tmp_path):
    file = tmp_path / "run.npz"
    simulate(21, checkpoint=file)
    assert_same(simulate(70, checkpoint=file), simulate(70))
    with np.load(file, allow_pickle=False) as archive:
        stored = dict(archive)
    assert (stored["version"], stored["done"]) == (4, 70)
    stored["values_2"][3] = 123
    np.savez(file, **stored)
    assert simulate(80, checkpoint=file).values["start"][3] == 123
    assert list(tmp_path.iterdir()) == [file]


def test_a_checkpoint_of_format_1_still_opens(tmp_path):
    file = shutil.copy(ROOT / "tests/data/checkpoint_v1.npz", tmp_path)
    with pytest.warns(RuntimeWarning, match="paths failed"):
        resumed = simulate(30, {"s": 1.0, "c": 0.5}, checkpoint=file, throw=False)
        assert_same(resumed, simulate(30, {"s": 1.0, "c": 0.5}, throw=False))


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"ts": TS**2}, "another grid"),
        ({"args": {"s": 1.0, "c": 9.000001}}, "another problem"),
        (
            {
                "problem": sbvp.Problem(
                    lambda t, x, p: 1e-6 * x, PROBLEM.diffusion, PROBLEM.boundary
                )
            },
            "another problem",
        ),
        (
            {"problem": sbvp.Problem(PROBLEM.drift, PROBLEM.diffusion, sbvp.Periodic())},
            "another problem",
        ),
        ({"observe": lambda s: observe(s) | {"start": s.ys[1]}}, "another observable"),
        ({"keep": False}, "keep=True"),
        ({"num_paths": 19}, "already holds 20"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_untouched(tmp_path, change, says):
    file = tmp_path / "run.npz"
    simulate(20, checkpoint=file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=says):
        simulate(**{"num_paths": 40, "checkpoint": file} | change)
    assert file.read_bytes() == before


def test_a_damaged_or_newer_checkpoint_is_refused_and_left_untouched(tmp_path):
    file = tmp_path / "run.npz"
    simulate(20, checkpoint=file)
    whole = file.read_bytes()
    with np.load(file) as archive:
        stored = dict(archive)
    flipped = whole.replace(stored["mean_0"].tobytes(), bytes(stored["mean_0"].nbytes))
    np.savez(file, **stored | {"version": 5})
    for content in (file.read_bytes(), b"", b"text", whole[:-100], flipped):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged|newer jaxsbvp"):
            simulate(40, checkpoint=file)
        assert file.read_bytes() == content
    with pytest.raises(ValueError, match="writable folder"):
        simulate(20, checkpoint=tmp_path / "missing" / "run.npz")


def test_chunks_follow_the_platform_and_its_memory():
    def gpu(gigabytes):
        return types.SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )

    assert (
        most_lanes(513, 64, float) < most_lanes(513, 2, float) < most_lanes(513, 2, float, gpu(8))
    )
    close(most_lanes(513, 2, "float32", gpu(16)) / most_lanes(513, 2, float, gpu(8)), 4, 0)
