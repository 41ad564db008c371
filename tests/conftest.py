import gc
import os

import jax
import pytest

# Nearly all of the tests' time is compilation, and these flags cut most of it. The second is gone
# after JAX 0.10. Setting XLA_FLAGS, even to nothing, turns them off.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# Importing spey would otherwise look for updates on the network.
os.environ["SPEY_CHECKUPDATE"] = "OFF"
# Tracing makes many objects and little garbage.
gc.set_threshold(200_000)


def pytest_report_header():
    return f"JAX {jax.__version__}, XLA_FLAGS={os.environ['XLA_FLAGS']!r}"


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Keep the tests out of the user's cache folder, and let their workers share compiled code."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(run / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
