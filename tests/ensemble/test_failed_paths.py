"""A biased mean is never reported as one, and the command loses no file."""

import errno
import shutil

import jax
import numpy as np
import pytest
from helpers import BRATU, KEY, ROOT, close

import jaxsbvp as sbvp
from jaxsbvp.__main__ import main

TS = sbvp.grid(0, 1, 16)
PAST_THE_FOLD = """
import jax.numpy as jnp
import jaxsbvp as sbvp
ends = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0]))
problem = sbvp.Problem(lambda t, y, k: jnp.array([y[1], -k * jnp.exp(y[0])]), None, ends)
ts, guess, args = sbvp.grid(0, 1, 16), [0, 0], sbvp.Normal(4, 0.5)
observe, newton = lambda s: s.args, sbvp.Newton(retries=False)
"""


def rates(**options):
    options |= {"observe": lambda s: s.args, "newton": sbvp.Newton(retries=False)}
    return sbvp.simulate(BRATU, KEY, TS, [0, 0], sbvp.Normal(4, 0.5), num_paths=64, **options)


def test_a_biased_mean_raises_and_keeps_its_checkpoint(tmp_path):
    with pytest.raises(RuntimeError, match="biases the statistics") as raised:
        rates(checkpoint=tmp_path / "run.npz")
    held = raised.value.ensemble
    stored = sbvp.Ensemble.load(tmp_path / "run.npz")
    assert not held.success and not stored.success and 0 < held.count == stored.count < 32
    with pytest.warns(sbvp.SolverWarning, match="failed"):
        assert not rates(throw=False).success


def test_the_command_exits_with_1_on_a_biased_mean(tmp_path, capsys):
    (tmp_path / "model.py").write_text(PAST_THE_FOLD)
    with pytest.warns(sbvp.SolverWarning, match="failed"):
        status = main(["run", f"{tmp_path}/model.py", "--paths", "64", "--out", f"{tmp_path}/r"])
    assert status == 1 and "biased" in capsys.readouterr().out


def test_a_picture_never_replaces_a_run(tmp_path):
    run = shutil.copy(ROOT / "tests/data/checkpoint_v3.npz", tmp_path / "r.png")
    before = run.read_bytes()
    new = tmp_path / "new.png"
    assert main(["run", "benchmark", "--paths", "8", "--out", str(new), "--plot", str(new)]) == 2
    assert main(["show", str(run), "--plot", str(run)]) == 2
    assert run.read_bytes() == before and not new.exists()


def test_a_full_disk_leaves_no_broken_file(tmp_path, monkeypatch):
    def fill(stream, **_):
        stream.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = tmp_path / "out"
    folder.mkdir()
    model = PAST_THE_FOLD.replace("Normal(4, 0.5)", "Normal(1, 0.1)")
    (tmp_path / "model.py").write_text(model)
    monkeypatch.setattr(np, "savez", fill)
    assert main(["run", f"{tmp_path}/model.py", "--tol", "0.1", "--out", f"{folder}/e.npz"]) == 2
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("name", "stepper"), [("exponential", sbvp.Exponential(-40.0)), ("chebyshev", sbvp.Chebyshev())]
)
def test_a_stored_run_of_a_stiff_stepper_extends(tmp_path, name, stepper):
    problem = sbvp.Problem(lambda t, x, _: -40 * x, lambda t, x, _: 1.0, sbvp.Periodic())
    options = {"num_paths": 80, "observe": lambda s: s.ys[0], "stepper": stepper}
    file = shutil.copy(ROOT / f"tests/data/{name}_v3.npz", tmp_path)
    extended = sbvp.simulate(problem, jax.random.key(0), TS, 0.0, checkpoint=file, **options)
    close(extended.mean, sbvp.simulate(problem, jax.random.key(0), TS, 0.0, **options).mean, 1e-13)
