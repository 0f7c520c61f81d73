"""A checkpoint never answers another question, and never loses a run."""

import pickle
import shutil
import stat

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, close

import jaxsbvp as sbvp
from jaxsbvp.__main__ import main

DATA = ROOT / "tests/data"
TS = sbvp.grid(0, 1, 16)
NOISE = {"size": 0.5}
PROBLEM = sbvp.Problem(
    lambda t, x, _: -x, lambda t, x, _: NOISE["size"], sbvp.TwoPoint(lambda a, b, _: a + b - 2)
)


def exceeds(level):
    return lambda solution: solution.ys.max() > level


def simulate(num_paths, file=None, observe=exceeds(1.3), **options):  # noqa: B008
    options |= {"observe": observe, "checkpoint": file, "chunk_size": 64}
    return sbvp.simulate(PROBLEM, KEY, TS, 0.0, num_paths=num_paths, **options)


def rewrite(file, **changes):
    with np.load(file) as archive:
        stored = dict(archive)
    np.savez(file, **stored | changes)


@pytest.mark.parametrize("version", [jax.__version__, "another"])
@pytest.mark.parametrize(
    ("first", "second"), [(1.3, 1.7), (9.0, 9.5)], ids=["common", "never seen"]
)
def test_another_threshold_is_refused_and_the_same_resumes(tmp_path, version, first, second):
    file = tmp_path / "run.npz"
    simulate(100, file, exceeds(first))
    rewrite(file, signature_jax=version)
    with pytest.raises(ValueError, match="another observable"):
        simulate(100, file, exceeds(second))
    close(simulate(200, file, exceeds(first)).mean, simulate(200, None, exceeds(first)).mean, 1e-14)


@pytest.mark.parametrize("is_old", [False, True])
def test_another_stepper_is_refused(tmp_path, is_old):
    file = tmp_path / "run.npz"
    options = {"quantiles": [0.1, 0.9]}
    shutil.copy(DATA / "checkpoint_v3.npz", file) if is_old else simulate(
        100, file, None, **options
    )
    with pytest.raises(ValueError, match="stepper"):
        simulate(200, file, None, stepper=sbvp.Heun(), **options)


def test_a_global_that_has_changed_is_refused(tmp_path, monkeypatch):
    simulate(100, tmp_path / "run.npz")
    monkeypatch.setitem(NOISE, "size", 2.0)
    with pytest.raises(ValueError, match="another problem"):
        simulate(200, tmp_path / "run.npz")


def test_a_file_of_version_1_is_checked_by_solving_again(tmp_path):
    file = shutil.copy(DATA / "threshold_v1.npz", tmp_path)
    assert sbvp.Ensemble.load(file).count == 100
    with pytest.raises(ValueError, match="give other values now"):
        simulate(100, file, exceeds(1.7))
    close(simulate(200, file).mean, simulate(200).mean, 1e-14)


def test_a_file_of_version_2_loads_and_extends(tmp_path):
    file, options = shutil.copy(DATA / "checkpoint_v2.npz", tmp_path), {"quantiles": [0.1, 0.9]}
    close(sbvp.Ensemble.load(file).quantiles, simulate(100, None, None, **options).quantiles, 1e-9)
    close(
        simulate(200, file, None, **options).quantiles,
        simulate(200, None, None, **options).quantiles,
        1e-9,
    )


def test_what_the_first_release_pickled_still_loads():
    fit, solution = pickle.loads((DATA / "pickles_v1.pkl").read_bytes())
    assert abs(fit.params - 2) < 4 * fit.stderr < 1 and fit.covariance is None
    assert "Fit: 5 steps" in repr(pickle.loads(pickle.dumps(fit)))
    close(jax.jit(lambda s: s.evaluate(0.0) + s.evaluate(1.0))(solution), 2, 1e-12)


def test_failed_paths_are_tried_again_with_other_options(tmp_path):
    options = {"observe": None, "keep": True}
    with pytest.raises(RuntimeError, match="100 of 100 paths failed"):
        simulate(100, tmp_path / "run.npz", newton=sbvp.Newton(max_steps=0), **options)
    resumed, fresh = simulate(150, tmp_path / "run.npz", **options), simulate(150, **options)
    close(resumed.values, fresh.values, 1e-12)
    close(sbvp.Ensemble.load(tmp_path / "run.npz").variance, fresh.variance, 1e-12)


def test_a_second_run_on_one_file_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".run.npz.lock"), pytest.raises(ValueError, match="in use"):
        simulate(100, tmp_path / "run.npz")


def test_a_link_is_followed_a_mode_kept_a_tilde_expanded_and_litter_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    file, link = tmp_path / "run.npz", tmp_path / "link.npz"
    simulate(100, "~/run.npz")
    file.chmod(0o600)
    link.symlink_to(file)
    (tmp_path / ".run.npz.123.partial").touch()
    simulate(200, link)
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o600
    assert sbvp.Ensemble.load(file).count == 200 and sorted(tmp_path.iterdir()) == [link, file]


def test_an_observable_that_is_not_finite_is_warned_of_by_path():
    def hitting_time(solution):
        return jnp.min(jnp.where(solution.ys > 1.3, solution.ts, jnp.inf))

    with pytest.warns(RuntimeWarning, match="not finite") as caught:
        ensemble = simulate(100, None, hitting_time, keep=True, quantiles=[0.5, 1])
    first = np.flatnonzero(np.isinf(ensemble.values))[:2]
    assert f"({first[0]}, {first[1]}," in str(caught[0].message)
    assert ensemble.mean == ensemble.quantiles[1] == np.inf > ensemble.quantiles[0]


def test_a_stored_run_opens_without_its_model_and_is_shown(tmp_path, capsys):
    def observe(solution):
        return {"end (x)": solution.ys[-1], "pair": (solution.ys[0], {"a]": solution.ys[:2]})}

    file = tmp_path / "run.npz"
    ensemble = simulate(100, file, observe, keep=True, quantiles=[0.25])
    loaded = sbvp.Ensemble.load(file)
    for name in ("mean", "variance", "values", "quantiles"):
        jax.tree.map(lambda a, b: close(a, b, 0), getattr(loaded, name), getattr(ensemble, name))
    assert main(["show", str(file), "--plot", str(tmp_path / "run.png")]) == 0
    assert "100 paths solved" in capsys.readouterr().out
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def forced(table, file, where):
    """Only one step reads the middle of the table."""

    def drift(t, x, args):
        entries = jnp.asarray(table) if args is None else args
        return entries[len(table) // 2 + 1] * 1e-3 * (jnp.abs(t - 0.52) < 0.01) * (x > 5) - x

    problem = sbvp.Problem(drift, PROBLEM.diffusion, PROBLEM.boundary)
    args = table if where == "args" else None
    return sbvp.simulate(problem, KEY, TS, 0.0, args, num_paths=64, checkpoint=file)


@pytest.mark.parametrize(
    ("size", "where", "version"),
    [
        (1000, "closure", jax.__version__),
        (1000, "closure", "another"),
        pytest.param(100_000, "args", jax.__version__, marks=pytest.mark.slow),
    ],
)
def test_the_sign_of_one_entry_of_a_table_counts(tmp_path, size, where, version):
    file = tmp_path / "run.npz"
    table = np.zeros(size)
    table[size // 2 + 1] = 1000
    first = forced(table, file, where)
    rewrite(file, signature_jax=version)
    with pytest.raises(ValueError, match="another problem"):
        forced(np.where(table > 0, -table, table), file, where)
    close(forced(table, file, where).mean, first.mean, 0)


@pytest.mark.slow
def test_a_file_of_version_2_with_a_table_extends_and_refuses_another(tmp_path):
    def run(table, file):
        problem = sbvp.Problem(
            lambda t, x, tau: jnp.asarray(table)[(t * 999).astype(int)] - x / 0.7 / tau,
            lambda t, x, _: 0.5 * (1 + x * x) ** 0.3,
            PROBLEM.boundary,
        )
        options = {"observe": exceeds(1.3), "chunk_size": 64, "checkpoint": file}
        return sbvp.simulate(problem, KEY, TS, 0.0, 1.5, num_paths=150, **options)

    file = shutil.copy(DATA / "table_v2.npz", tmp_path)
    table = np.linspace(0, 1, 1000)
    with pytest.raises(ValueError, match="another problem"):
        run(table[::-1], file)
    close(run(table, file).mean, run(table, None).mean, 1e-14)
    with np.load(file) as archive:
        assert archive["version"] == 4


def test_what_the_second_release_pickled_still_loads_whole():
    stored = pickle.loads((DATA / "pickles_v2.pkl").read_bytes())
    for name, result in pickle.loads(pickle.dumps(stored)).items():
        assert repr(result) == repr(stored[name])
    fit, posterior = stored["fit"], stored["posterior"]
    close([fit.params, fit.stderr], [1.15529, 0.80375], 1e-5)
    assert fit.log_likelihood is None and fit.residuals is None
    close(posterior.log_likelihood, 0.177268, 1e-6)
    close(posterior.mean, np.exp(posterior.log_weights) @ posterior.solutions.ys, 1e-12)
    sbvp.plot.posterior(posterior)
    close(stored["estimate"].mean, 1.46185, 1e-5)
    for solution in (stored["solution"], stored["refined"], stored["batch"][0]):
        close(jax.jit(lambda s: s.evaluate(s.ts[1]))(solution), solution.ys[1], 1e-12)
    assert "closest iterate" in repr(stored["failed"]) and np.isfinite(stored["failed"].last).all()


@pytest.mark.parametrize("version", [3, 4])
def test_a_file_of_a_later_version_loads_and_extends(tmp_path, version):
    file = shutil.copy(DATA / f"checkpoint_v{version}.npz", tmp_path)
    options = {"quantiles": [0.1, 0.9]}
    close(sbvp.Ensemble.load(file).mean, simulate(100, None, None, **options).mean, 1e-13)
    extended = simulate(200, file, None, **options)
    close(extended.quantiles, simulate(200, None, None, **options).quantiles, 1e-9)


@pytest.mark.slow
def test_a_file_of_version_3_knows_its_switches_powers_products_and_rule(tmp_path):
    def drift(t, x, k):
        return (
            -k * x
            + jnp.where(t < 0.4, 0.3, jnp.log2(2 + x**2.0))
            + jnp.interp(t, jnp.linspace(0, 1, 5), jnp.arange(5.0))
            + (jnp.array([[0.1, 0.2], [0.3, 0.4]]) @ jnp.stack([x, x])).sum() / 9
        )

    def run(file):
        problem = sbvp.Problem(drift, lambda t, x, k: 0.5 * jnp.sqrt(1 + x * x), PROBLEM.boundary)
        options = {"observe": exceeds(1.3), "chunk_size": 64, "segmentation": sbvp.Uniform(4)}
        return sbvp.simulate(problem, KEY, TS, 0.0, 1.5, num_paths=150, checkpoint=file, **options)

    close(run(shutil.copy(DATA / "operations_v3.npz", tmp_path)).mean, run(None).mean, 1e-14)


def test_what_the_third_release_pickled_still_loads_whole():
    stored = pickle.loads((DATA / "pickles_v3.pkl").read_bytes())
    for name, result in pickle.loads(pickle.dumps(stored)).items():
        assert repr(result) == repr(stored[name])

    branch = stored["branch"]
    close([branch.folds[0].args, stored["fold"].args], 3.51355993, 1e-8)
    close([x.args for x in branch], branch.values, 0)
    close(stored["refined"].evaluate(0.5)[0], 0.1405392144, 1e-6)
    assert "closest iterate" in repr(stored["failed"])

    fit = stored["fit"]
    close([fit.params, fit.stderr, fit.log_likelihood], [1.926, 0.323, 2.096], 1e-3)
    close(fit.interval(), fit.params + 1.959964 * fit.stderr * np.array([-1, 1]), 1e-3)
    close(stored["loss_fit"].stderr, 0.0544, 1e-4)
    close(stored["posterior"].log_likelihood, 2.06974, 1e-5)
    close(stored["estimate"].mean, 1.46185, 1e-5)
    assert stored["ensemble"].count == 100

    # The same key gives the same paths, and the stored options still serve.
    paths = sbvp.BrownianPath.sample(jax.random.split(KEY, 3), TS, 1, levy="space-time")
    close([paths.dW, paths.H], [stored["paths"].dW, stored["paths"].H], 1e-15)
    newton, segmentation, *_ = stored["options"]
    solutions = sbvp.solve_batch(PROBLEM, paths, 0.0, newton=newton, segmentation=segmentation)
    close(solutions.ys, stored["batch"].ys, 1e-12)


def test_what_the_fourth_release_pickled_gives_back_its_args():
    written = pickle.loads((DATA / "pickles_v4.pkl").read_bytes())
    places = np.linspace(0, 1, 7)
    for stored in (written, pickle.loads(pickle.dumps(written))):
        for solution in (stored["solution"], stored["chance"].likeliest[0]):
            close(solution.args["f"](places), stored["drawn_values"], 1e-13)
        close(stored["drawn"](places), stored["drawn_values"], 1e-13)
        close(stored["posterior"].solutions.args["f"](places), stored["posterior_values"], 1e-13)
        for solution in (stored["module"], stored["branch"][3]):
            close(solution.args[0].weight, stored["weight"], 0)
        for name in ("chance", "ensemble", "estimate", "posterior", "branch"):
            assert repr(stored[name]) == repr(written[name])
