import gc
import os
from pathlib import Path

# Tests leave the user's cache alone. The folder is kept between runs, as compiling is most of them.
os.environ["EEQ_CACHE_DIR"] = str(Path(__file__).parents[1] / "build" / "test-cache")
os.environ.setdefault("MPLBACKEND", "Agg")
# The workers fill the cores, so these libraries' threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import jax
import pytest
import support

from eeq.engine.plan import Plan
from eeq.runtime import compiling

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and JAX's caches keep many more for each collection to visit.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def cohort():
    """240 unsorted rows with heavy ties, weights, clusters, strata and delayed entry."""
    return support.frame("models")


@pytest.fixture
def quick_compiler(monkeypatch):
    """For a test whose large programs take far longer to optimise than to run."""
    monkeypatch.setattr(compiling, "_NORMAL", compiling._QUICK)


@pytest.fixture(scope="module", autouse=True)
def compile_on_demand(request):
    """A fit compiles its reverse passes ahead, and many tests of estimates never run them."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name in ("estimators", "models", "simulation", "tables"):
            patch.setattr(Plan, "warm", lambda *_: None)
        yield
