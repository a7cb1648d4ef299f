"""Most of the tests' time goes in compiling programs that then run for a moment."""

import functools
import gc
import os
from importlib.metadata import version
from pathlib import Path

# Tests leave the user's cache alone. The folder is kept between runs.
os.environ["EEQ_CACHE_DIR"] = str(Path(__file__).parents[1] / "build" / "test-cache")
os.environ.setdefault("EEQ_CACHE_MB", "1000")
os.environ.setdefault("MPLBACKEND", "Agg")
# The workers fill the cores, so these libraries' threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The cheapest compilation, also for JAX's own operations and in subprocesses.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    # Later versions lack this flag, and an unknown one ends the process.
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest
import support

from eeq.engine import rooms
from eeq.engine.plan import Plan
from eeq.runtime import compiling
from eeq.tables.table import padded_size

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and JAX's caches keep many more for each collection to visit.
gc.set_threshold(100_000, 20, 100)

# What users get where eeq optimises: the level is XLA's default, which the flags above replace.
OPTIMISED = {"xla_backend_optimization_level": 3, **compiling._NORMAL}
# The longest files start first, so that the workers end together.
FIRST = ("test_docs.py", "estimators/*", "simulation/*", "models/*")


def pytest_collection_modifyitems(items):
    def turn(item):
        return next((k for k, each in enumerate(FIRST) if item.path.match(each)), len(FIRST))

    items.sort(key=turn)
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Applies the marks that pyproject.toml lists, to a test and to the fixtures that it makes."""
    optimised = item.get_closest_marker("optimised")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_NORMAL", OPTIMISED if optimised else compiling._QUICK)
        patch.setattr(compiling, "_LOOPS", compiling._LOOPS if optimised else {})
        if mark := item.get_closest_marker("padded_to"):
            patch.setattr(rooms, "padded_size", functools.partial(_first_to_fit, mark.args))
        return (yield)


def _first_to_fit(sizes, rows):
    return next((size for size in sizes if rows <= size), padded_size(rows))


@pytest.fixture(scope="session")
def cohort():
    """240 unsorted rows with heavy ties, weights, clusters, strata and delayed entry."""
    return support.frame("models")


@pytest.fixture(scope="module", autouse=True)
def compile_on_demand(request):
    """A fit compiles its reverse passes ahead, and many tests of estimates never run them."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name in ("estimators", "models", "simulation", "tables"):
            patch.setattr(Plan, "warm", lambda *_: None)
        yield
