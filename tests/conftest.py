"""This file imports none of the package: the process that only starts the workers would wait."""

import gc
import os
import sys

import pytest

# Each of pytest's workers has one core, on which BLAS's own threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

os.environ["MPLBACKEND"] = "Agg"

# The shared tests run on fewer models in the quick run, and under the oldest dependencies.
QUICK_MODELS = {"PanelLogit", "StratWeibull"}
# These check numbers. What they call is tried under the oldest dependencies by the other tests.
NUMERICAL = {
    *("engine", "families", "estimators", "effects", "test_bootstrap", "test_likelihood_ratio"),
    *("test_default_call", "test_dependence", "test_fits", "test_tipping_point"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """Time and memory then depend on no machine. A test of threads asks for them."""
    monkeypatch.setattr("panelmpl._engine.threads._most_threads", lambda: 1)


@pytest.fixture
def use_threads(monkeypatch):
    return lambda count: monkeypatch.setattr(
        "panelmpl._engine.threads._most_threads", lambda: count
    )


def pytest_collection_finish():
    """What is loaded by now stays to the end, so the collector need not search it again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        example = getattr(getattr(item, "callspec", None), "params", {}).get("example")
        name, folder = example and example.model.__name__, item.path.parent.name
        is_repeat = example and not example.stands_for_its_kind
        if item.get_closest_marker("large") or (is_repeat and folder not in ("public", "saving")):
            item.add_marker(pytest.mark.newest_only)
        is_quick = not example or name in QUICK_MODELS or folder == "families"
        if not is_quick or item.get_closest_marker("newest_only"):
            item.add_marker(pytest.mark.slow)
        if {folder, item.path.stem} & NUMERICAL:
            item.add_marker(pytest.mark.newest_only)
