import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from kedict_jax.embeddings import registry
from kedict_jax.runtime import padding
from kedict_jax.runtime.releases import enable_x64

# The suite's time is nearly all compilation, which these flags cut to a third. Users have
# none of them, so `make test` runs the tests marked `optimised` with XLA_FLAGS empty.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters "
    "--xla_llvm_disable_expensive_passes=true",
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores already
gc.set_threshold(200_000, 50, 100)  # tracing makes millions of small objects
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.enable_x64 = enable_x64  # so that tests can use its present name on every release

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionfinish():
    gc.freeze()  # the collections at exit would visit every traced program


@pytest.fixture
def small_heap():
    """Hides the objects of earlier tests from `gc.collect`, which takes seconds to visit them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def private_registry():
    """Forgets the formulas that a test registers."""
    saved = [(table, dict(table)) for table in (registry.MEANS, registry.DOUBLE_MEANS)]
    yield
    for table, contents in saved:
        table.clear()
        table.update(contents)
    registry.has_own_formula.cache_clear()


@pytest.fixture(autouse=True)
def no_frequent_sizes():
    """What a test compiles must not depend on the calls of earlier ones."""
    padding._trips.cache_clear()
