import gc
import os
from functools import partial

# Each of pytest's workers has one core, on which BLAS's own threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import pytest

from panelmpl._engine import threads
from panelmpl._estimators import modified
from panelmpl._inference import checked
from panelmpl._inference.effects import bends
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
def one_core(monkeypatch):
    """Time and memory then depend on no machine. A test of threads asks for them."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "core_count", lambda: 1)


@pytest.fixture
def without_ignored_checks(monkeypatch):
    """A named method skips the checks whose warnings `allow_bias` would only throw away."""
    ignored = ["remaining bias", "dependence", "persistent shocks", "survival law"]
    monkeypatch.setattr(checked, "run_checks", partial(checked.run_checks, settled=ignored))


@pytest.fixture
def without_second_fit(monkeypatch):
    """An integrated fit is not set against the consistent one, which takes as long again."""
    settled = ["normal intercepts"]
    monkeypatch.setattr(checked, "run_checks", partial(checked.run_checks, settled=settled))


@pytest.fixture
def without_bends(monkeypatch):
    """They move only the ends of a partial effect's interval, and take most of its time."""
    monkeypatch.setattr(bends, "_MOST_WORK", 0)


@pytest.fixture
def rough_monte_carlo_errors(monkeypatch):
    """Few clusters repeat their draws to measure that error. Its size needs a quarter of them."""
    monkeypatch.setattr(modified, "_CLUSTER_REPLICATES", 100)


def pytest_collection_finish():
    """What is loaded by now stays to the end, so the collector need not search it again."""
    gc.freeze()
    gc.set_threshold(20_000)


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
