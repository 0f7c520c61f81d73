"""A request that cannot fit is refused at once, and warnings point at the user's line."""

import sys
from pathlib import Path

import pytest
from helpers import KEY, ROOT, finish, start_python

import jaxsbvp as sbvp

PROGRAM = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
import jax, jaxsbvp as sbvp

key, ts = jax.random.key(0), sbvp.grid(0, 1, 1000)
def walk(size=1.0):
    return sbvp.Problem(lambda t, x, _: -x, lambda t, x, _: size, sbvp.Initial(0.0))
calm = sbvp.Problem(lambda t, x, _: -x, None, sbvp.Initial(1.0))
data = sbvp.Observations([1.0], [0.5], sigma=0.1)
loss = sbvp.MomentLoss([1.0], [[0.1], [0.2], [0.4]])
for request in [
    lambda: sbvp.grid(0, 1, 10**10),
    lambda: sbvp.solve(calm, (0, 1), 1.0, tol=1e-4, max_points=10**10),
    lambda: sbvp.BrownianPath.sample(jax.random.split(key, 10**6), ts, 1),
    lambda: sbvp.BrownianPath.sample(key, ts, 1).refine(key, 10**7),
    lambda: sbvp.solve_batch(calm, ts, 1.0, sbvp.PerPath(jax.numpy.zeros(10**6))),
    lambda: sbvp.simulate(walk(), key, ts, 0.0, num_paths=2**31, chunk_size=2**31),
    lambda: sbvp.simulate(walk(), key, ts, 0.0, num_paths=10**7, keep=True),
    lambda: sbvp.condition(walk(), data, key, ts, 0.0, num_paths=2**31),
    lambda: sbvp.calibrate(walk, 1.0, data, key, ts, 0.0, num_paths=2**31),
    lambda: sbvp.calibrate(walk, 1.0, loss, key, ts, 0.0, num_paths=2**31),
]:
    try:
        request()
    except ValueError as error:
        print(error)
print(sbvp.simulate(walk(), key, ts, 0.0, num_paths=1000, observe=lambda s: s.ys[-1]).count)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce the cap")
def test_absurd_sizes_are_refused_under_a_cap_on_memory():
    *refusals, count = finish(start_python("-c", PROGRAM), timeout=120).splitlines()
    assert len(refusals) == 10 and count == "1000"
    assert all("of memory" in line for line in refusals), refusals


WIDE = """
import pathlib, jax, jax.numpy as jnp, numpy as np, jaxsbvp as sbvp
from jaxsbvp._runtime.chunks import working_bytes

jax.config.update("jax_enable_x64", True)

def peak():  # of this program alone: `getrusage` would count the process that started it
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])

def middle(n):
    def drift(t, y, _):
        return jnp.concatenate([y[n:], 9 * y[:n] + jnp.tanh(jnp.roll(y[:n], 1))])

    problem = sbvp.Problem(drift, None, sbvp.TwoPoint(lambda a, b, _: (a[:n] - 1, b[:n])))
    return sbvp.solve(problem, sbvp.grid(0, 1, 64), np.zeros(2 * n)).ys[32, 0]

middle(6)  # which loads the compiler
before = peak()
print(middle(100), peak(), (peak() - before) / working_bytes(65, 33, 200, float))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_wide_state_takes_the_memory_that_the_formula_says():
    middle, peak, ratio = map(float, finish(start_python("-c", WIDE)).split())
    assert abs(middle - 0.1980631) < 1e-6
    assert peak < 0.8e9 and 1 / 2 < ratio < 2


LIMIT = Path("/proc/sys/vm/max_map_count")
CROWDED = """
import mmap, pathlib, jax, jaxsbvp as sbvp
from jaxsbvp._jax import code
from jaxsbvp._jax.code import share_in_use

code._SECONDS_BETWEEN_COUNTS = 0

def likelihood(steps):
    problem = sbvp.Problem(lambda t, x, _: -x**3, lambda t, x, _: 1.0, sbvp.Initial(0.5))
    data = sbvp.Observations([1.0], [0.3], sigma=0.1)
    ts = sbvp.grid(0, 1, steps)
    return sbvp.condition(problem, data, jax.random.key(0), ts, 0.0, num_paths=200).log_likelihood

limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
before = share_in_use()
likelihood(20)
taken = share_in_use() - before
# Leave a third of the mappings that a second such call needs.
ballast = [mmap.mmap(-1, 1) for _ in range(int(limit * (1 - share_in_use() - taken / 3)))]
print(likelihood(40))
"""


@pytest.mark.slow
@pytest.mark.skipif(not LIMIT.exists() or int(LIMIT.read_text()) > 2**17, reason="no low limit")
def test_a_process_that_has_nearly_run_out_of_mappings_goes_on():
    assert -2 < float(finish(start_python("-c", CROWDED), timeout=200)) < 0


def test_every_warning_is_ours_and_points_at_the_caller():
    sources = [x for x in (ROOT / "jaxsbvp").rglob("*.py") if "warnings.warn(" in x.read_text()]
    assert [x.name for x in sources] == ["messages.py"]
    problem = sbvp.Problem(lambda t, x, _: -x, lambda t, x, _: 1.0, sbvp.Initial(0.0))
    with pytest.warns(sbvp.SolverWarning, match="not finite") as caught:
        sbvp.simulate(
            problem, KEY, sbvp.grid(0, 1, 4), 0.0, num_paths=4, observe=lambda s: 1 / s.ys
        )
    assert caught[0].filename == __file__ and issubclass(sbvp.SolverWarning, RuntimeWarning)
