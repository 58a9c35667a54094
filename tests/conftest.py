import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")

# The quick run tries the shared tests on one model of each kind.
QUICK_MODELS = {"PanelLogit", "PanelLogitMNAR", "StratWeibull", "DynamicPanelProbit"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        example = getattr(getattr(item, "callspec", None), "params", {}).get("example")
        is_extra = example is not None and example.model.__name__ not in QUICK_MODELS
        if is_extra or item.get_closest_marker("newest_only"):
            item.add_marker(pytest.mark.slow)
