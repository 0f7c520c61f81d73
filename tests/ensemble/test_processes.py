"""Several devices, several hosts, and the command line, each in processes of their own."""

import socket
import time

import numpy as np
import pytest
from helpers import close, finish, start_python

import jaxsbvp as sbvp
from jaxsbvp.__main__ import main

MODEL = """
import jaxsbvp as sbvp
problem = sbvp.examples.tanh_flow().problem
ts, guess, args = sbvp.grid(0, 1, 64), 0.0, 0.8
"""

ON_FOUR_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, optax, jaxsbvp as sbvp
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
flow, key = sbvp.examples.tanh_flow(), jax.random.key(0)
paths = flow.sample(key, 32, 10)
paths = sbvp.BrownianPath(paths.ts, paths.dW.at[0, 0].set(jnp.nan))

def everything(devices):
    def loss(b):
        return jnp.nanmean(sbvp.solve_batch(flow.problem, paths, 0.0, b, devices=devices).ys ** 2)

    def model(c):
        ends = sbvp.TwoPoint(lambda a, b, _: a + b - c)
        return sbvp.Problem(flow.problem.drift, flow.problem.diffusion, ends)

    ensemble = sbvp.simulate(
        flow.problem, key, paths.ts, 0.0, 1.0,
        num_paths=37, chunk_size=4, keep=True, devices=devices,
    )
    fit = sbvp.calibrate(
        model, 0.5, lambda s: jnp.mean(s.ys**2), key, paths.ts, 0.0, args=0.5,
        num_paths=10, optimizer=optax.sgd(0.5), steps=3, resample=False, devices=devices,
    )
    gradient = jax.jit(jax.value_and_grad(loss))(1.0)
    return gradient, ensemble.mean, ensemble.variance, ensemble.values, fit.params

compare = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12, equal_nan=False)
jax.tree.map(compare, everything(jax.devices()), everything(jax.devices()[:1]))
mesh = jax.make_mesh((4,), ("mine",), (jax.sharding.AxisType.Explicit,))
spread = jax.device_put(paths.dW[2:], jax.NamedSharding(mesh, jax.P("mine")))
solve = lambda dW: sbvp.solve_batch(flow.problem, sbvp.BrownianPath(paths.ts, dW), 0.0, 1.0).ys
ys = jax.jit(solve)(spread)
compare(ys, solve(paths.dW[2:]))
assert len(solve(spread).addressable_shards) == 4
print([shard.data.shape for shard in ys.addressable_shards])
"""


def command(folder, out, *more, paths=3000):
    model = folder / "model.py"
    model.write_text(MODEL)
    return ["run", str(model), "--paths", str(paths), "--out", str(folder / out), *map(str, more)]


def assert_same_file(a, b):
    with np.load(a) as first, np.load(b) as second:
        assert first["done"] == second["done"]
        close(first["mean_0"], second["mean_0"], 1e-12)
        close(first["squares_0"], second["squares_0"], 0, rtol=1e-10)


@pytest.mark.slow
def test_four_devices_give_the_one_device_result():
    assert finish(start_python("-c", ON_FOUR_DEVICES)).strip() == str([(2, 33)] * 4)


@pytest.mark.slow
def test_two_hosts_resume_to_the_one_host_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert main(command(tmp_path, "two.npz", paths=1000)) == 0
    cluster = command(
        tmp_path, "two.npz", "--chunk-size", 300, "--coordinator", address, "--num-processes", 2
    )
    hosts = [start_python("-m", "jaxsbvp", *cluster, "--process-id", i) for i in range(2)]
    try:
        assert ["3,000 paths solved" in finish(host) for host in hosts] == [True, False]
    finally:
        hosts[1].kill()
    assert main(command(tmp_path, "one.npz")) == 0
    assert_same_file(tmp_path / "one.npz", tmp_path / "two.npz")


@pytest.mark.slow
def test_a_host_whose_peer_is_lost_saves_and_exits(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    file = tmp_path / "lost.npz"
    cluster = command(
        tmp_path, file.name, "--coordinator", address, "--num-processes", 2, paths=10**9
    )
    hosts = [start_python("-m", "jaxsbvp", *cluster, "--process-id", i) for i in range(2)]
    try:
        deadline = time.monotonic() + 300
        while not file.exists() and hosts[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        first = sbvp.Ensemble.load(file).count
        time.sleep(0.7)  # less than the time between saves
        hosts[1].kill()
        hosts[0].communicate(timeout=60)  # JAX itself would wait for 100 s or more
    finally:
        for host in hosts:
            host.kill()
            host.communicate()
    assert hosts[0].returncode == 2 and sbvp.Ensemble.load(file).count > first


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    process = start_python("-m", "jaxsbvp", *command(tmp_path, "killed.npz", paths=10**8))
    deadline = time.monotonic() + 300
    while (
        not (tmp_path / "killed.npz").exists()
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.01)
    process.kill()
    process.communicate()
    with np.load(tmp_path / "killed.npz") as archive:
        paths = int(archive["done"]) + 2500
    assert main(command(tmp_path, "killed.npz", "--plot", tmp_path / "band.png", paths=paths)) == 0
    assert main(command(tmp_path, "whole.npz", paths=paths)) == 0
    assert_same_file(tmp_path / "killed.npz", tmp_path / "whole.npz")
    assert (tmp_path / "band.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("model", "source", "more", "says"),
    [
        ("nothing", None, [], "neither a file nor an example (benchmark"),
        ("benchmark", None, ["--paths", "0"], "at least 1"),
        ("benchmark", None, ["--process-id", "0"], "together"),
        ("m.py", "problem = 1", [], "must define ts, guess"),
        ("m.py", "1 / 0", [], "raised ZeroDivisionError"),
        ("m.py", "problem, ts, guess = 1, [0, 1], 0", [], "Expected a Problem"),
        (
            "m.py",
            MODEL + "observe = lambda s: {}['missing']",
            [],
            "KeyError: 'missing' Raised in `observe`, which is called as observe(solution), for "
            "one path, at m.py, line 5",
        ),
    ],
)
def test_bad_input_exits_with_one_line(tmp_path, monkeypatch, capsys, model, source, more, says):
    monkeypatch.chdir(tmp_path)
    if source:
        (tmp_path / model).write_text(source)
    assert main(["run", model, "--paths", "5", "--out", "out.npz", *more]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert says in line
    assert not (tmp_path / "out.npz").exists()


def test_an_explicit_coordinator_means_no_detection_and_that_address_alone(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *a, **k: calls.append((a, k)))
    cluster = ["--coordinator", "127.0.0.1:1", "--num-processes", 1, "--process-id", 0]
    assert main(command(tmp_path, "out.npz", *cluster, paths=0)) == 2
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": "127.0.0.1:1"}
    assert calls == [(("127.0.0.1:1", 1, 0), options)]


@pytest.mark.slow
def test_sigterm_saves_the_run_and_leaves_nothing_else(tmp_path):
    file = tmp_path / "ended.npz"
    process = start_python("-m", "jaxsbvp", *command(tmp_path, file.name, paths=10**9))
    deadline = time.monotonic() + 300
    while not file.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    first = sbvp.Ensemble.load(file).count
    time.sleep(0.7)  # less than the time between saves
    process.terminate()
    process.communicate(timeout=120)
    assert process.returncode == 143 and sbvp.Ensemble.load(file).count > first
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_a_scalar_is_plotted_and_estimated(tmp_path, capsys):
    model = tmp_path / "scalar.py"
    model.write_text(MODEL + "observe = lambda s: s.ys[0] + s.ys[-1] + 3")
    out = ["--out", str(tmp_path / "run.npz"), "--plot", str(tmp_path / "run.png")]
    assert main(["run", str(model), "--paths", "50", *out]) == 0
    assert (tmp_path / "run.png").exists()
    capsys.readouterr()
    assert main(["run", str(model), "--tol", "1e-3"]) == 0
    assert "mean = 3 " in capsys.readouterr().out
