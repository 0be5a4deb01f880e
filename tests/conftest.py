import gc
import os
import time
import warnings

import jax
import numpy as np
import pytest
from hypothesis import settings

# The suite's time goes to compiling. Setting XLA_FLAGS, even to nothing, turns this off.
QUICK_COMPILATION = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup():
    if time.time() > float(os.environ.get("SKIP_TESTS_AFTER", "inf")):
        pytest.skip("past the time in SKIP_TESTS_AFTER")


def pytest_collection_modifyitems(items):
    """The longest test goes first, or the other workers end up waiting for it."""
    items.sort(key=lambda item: item.name != "test_four_devices")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def skip_old_objects_when_collecting():
    """JAX's caches hold millions of objects, which tracing and leak checks would keep scanning."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture
def single_precision():
    """JAX's default, in which clean data must raise no warning."""
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
