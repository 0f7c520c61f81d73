import gc
import importlib.metadata
import os

import hypothesis
import jax
import pytest

from jaxsbvp._jax import hints
from jaxsbvp._jax.code import share_in_use

# Nearly all of the suite's time is compilation, so it is compiled with little optimisation.
# Subprocesses and the benchmarks run with XLA's defaults.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers share a GPU
gc.set_threshold(100_000)  # tracing makes so many objects that collecting them took a twentieth

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Without shrinking, which would solve hundreds more problems before it showed a failure.
_PHASES = [hypothesis.Phase.explicit, hypothesis.Phase.generate]
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, phases=_PHASES
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    # The quick tests run little, so the kernels get those flags too. The slow ones need their own.
    if config.option.markexpr == "not slow" and not hints._SETTING:
        hints._SETTING = "-compiler options"


@pytest.fixture(autouse=True)
def _widths(request, monkeypatch):
    if request.node.get_closest_marker("gpu_widths"):
        monkeypatch.setenv("JAXSBVP_LAYOUT", "gpu")


@pytest.fixture(autouse=True, scope="module")
def _room_for_code():
    # The package would drop compiled code too, but perhaps within a test that counts compilations.
    if share_in_use() > 1 / 3:
        jax.clear_caches()
