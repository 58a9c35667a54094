"""This file imports none of the package: the process that only starts the workers would wait."""

import gc
import importlib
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
    *("test_bootstrap", "test_likelihood_ratio", "test_default_call", "test_dependence"),
    *("test_orthogonal", "test_two_step", "test_properties", "test_missingness"),
    *("test_own_slopes", "test_one_set", "test_ordered_dropout", "test_fits"),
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


@pytest.fixture
def skipped_checks(monkeypatch):
    """The names of the checks that a fit skips."""
    checks, names = importlib.import_module("panelmpl._checks"), set()

    class Unskipped(dict):
        def items(self):
            return [pair for pair in super().items() if pair[0] not in names]

    monkeypatch.setattr(checks, "_CHECKS", Unskipped(checks._CHECKS))
    return names


@pytest.fixture
def without_ignored_checks(skipped_checks):
    """`allow_bias` would only throw their warnings away."""
    skipped_checks |= {"remaining bias", "dependence", "persistent shocks", "survival law"}


@pytest.fixture
def with_every_check(skipped_checks, without_ignored_checks):
    """For a test of a warning, in a file whose other tests skip it."""
    skipped_checks.clear()


@pytest.fixture
def without_second_fit(skipped_checks):
    """An integrated fit is not set against the consistent one, which takes as long again."""
    skipped_checks.add("normal intercepts")


@pytest.fixture
def without_bends(monkeypatch):
    """They move only the ends of a partial effect's interval, and take most of its time."""
    monkeypatch.setattr("panelmpl._inference.effects.bends._MOST_WORK", 0)


@pytest.fixture
def rough_monte_carlo_errors(monkeypatch):
    """Few clusters repeat their draws to measure that error. Its size needs a quarter of them."""
    monkeypatch.setattr("panelmpl._estimators.modified._CLUSTER_REPLICATES", 100)


def pytest_collection_finish():
    """What is loaded by now stays to the end, so the collector need not search it again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        example = getattr(getattr(item, "callspec", None), "params", {}).get("example")
        name, folder = example and example.model.__name__, item.path.parent.name
        if example and not example.stands_for_its_kind and folder not in ("public", "saving"):
            item.add_marker(pytest.mark.newest_only)
        is_quick = not example or name in QUICK_MODELS or folder == "families"
        if not is_quick or item.get_closest_marker("newest_only"):
            item.add_marker(pytest.mark.slow)
        if item.path.stem in NUMERICAL:
            item.add_marker(pytest.mark.newest_only)
