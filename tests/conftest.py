import gc
import os

# Each of pytest's workers has one core, on which BLAS's own threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import pytest

from tests.examples import ONE_OF_EACH_KIND

matplotlib.use("Agg")

# The shared tests run on fewer models in the quick run, and under the oldest dependencies.
QUICK_MODELS = {"PanelLogit", "StratWeibull"}
# These check numbers. What they call is tried under the oldest dependencies by the other tests.
NUMERICAL = {
    *("test_bootstrap", "test_likelihood_ratio", "test_default_call", "test_dependence"),
    *("test_orthogonal", "test_two_step", "test_properties", "test_missingness"),
    *("test_own_slopes", "test_one_set", "test_ordered_dropout", "test_fits"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def at_most_two_threads(monkeypatch):
    """Memory grows with the threads, so a test that wants more asks for them."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("panelmpl._engine.threads._MOST_THREADS", 2)


def pytest_collection_finish():
    """What is loaded by now stays to the end, so the collector need not search it again."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        example = getattr(getattr(item, "callspec", None), "params", {}).get("example")
        name, folder = example and example.model.__name__, item.path.parent.name
        if example and name not in ONE_OF_EACH_KIND and folder not in ("public", "saving"):
            item.add_marker(pytest.mark.newest_only)
        is_quick = not example or name in QUICK_MODELS or folder == "families"
        if not is_quick or item.get_closest_marker("newest_only"):
            item.add_marker(pytest.mark.slow)
        if item.path.stem in NUMERICAL:
            item.add_marker(pytest.mark.newest_only)
