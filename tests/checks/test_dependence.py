"""The warning that errors from the Hessian are too small."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from benchmarks.designs import LateEntry
from benchmarks.studies.dependence import serial_panel
from panelmpl import PanelLogit, PanelPoisson, PanelProbit, StratLogLogistic

pytestmark = pytest.mark.filterwarnings("ignore:The clusters are too short")


def repeated(N, times):
    """Copies of a row add nothing, so errors that count them are too small by sqrt(times)."""
    data = serial_panel("PanelProbit", N, 10, 0.0, np.random.default_rng(1))
    return pd.concat([data] * times, ignore_index=True)


def reported_factor(model, *args, **options):
    with pytest.warns(SpecificationWarning, match="standard errors are too small") as caught:
        model.fit(*args, cov_type="nonrobust", **options)
    (factor,) = re.findall(r"about (\S+) times", " ".join(str(w.message) for w in caught))
    return float(factor)


@pytest.mark.parametrize("method", ["mpl", "mcmpl", "conditional", "integrated"])
def test_repeated_rows_are_noticed(method):
    model = PanelLogit.from_formula("y ~ x", repeated(300, 4), "id")
    assert reported_factor(model, method, R=100) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("name", "N"), [("PanelProbit", 150), ("PanelProbit", 8000), ("StratLogNormal", 150)]
)
@pytest.mark.filterwarnings("ignore:.*or a cluster's times are dependent")
def test_the_factor_is_that_of_the_remedy(name, N):
    data = serial_panel(name, N, 10, 0.8, np.random.default_rng(2))
    model = getattr(panelmpl, name).from_formula("y ~ x", data, "id")
    factor, robust = reported_factor(model, "mpl"), model.fit("mpl", cov_type="cluster")
    with pytest.warns(SpecificationWarning):
        plain = model.fit("mpl", cov_type="nonrobust")
    assert factor == pytest.approx((robust.bse / plain.bse).max(), abs=0.06)
    assert "too small" in pickle.loads(pickle.dumps(plain)).summary().extra_txt


def test_counts_that_are_dependent_but_not_overdispersed():
    data = repeated(300, 4)
    data["y"] = np.tile(np.random.default_rng(3).poisson(np.exp(1 + data["x"][:3000])), 4)
    model = PanelPoisson.from_formula("y ~ x", data, "id")
    assert reported_factor(model, "profile") == pytest.approx(2, abs=0.25)


def test_a_second_set_of_effects():
    data = repeated(200, 4)
    data["level"] = np.tile(np.random.default_rng(4).integers(8, size=2000), 4)
    model = PanelLogit.from_formula("y ~ x", data, "id", absorb="level")
    assert reported_factor(model, "mpl") == pytest.approx(2, abs=0.3)


def test_frequency_weights_are_no_dependence():
    sound, dependent = (
        PanelProbit.from_formula("y ~ x", repeated(300, times), "id", weights="I(3 + id % 5)")
        for times in (1, 4)
    )
    assert "too small" not in sound.fit("mpl", cov_type="nonrobust").summary().extra_txt
    assert reported_factor(dependent, "mpl") == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("method", ["mpl", "profile"])
def test_sound_pairs_are_quiet_though_their_direct_scores_are_large(method):
    data = LateEntry("StratLogLogistic", 1000, 2, 0.0)(np.random.default_rng(5))
    model = StratLogLogistic.from_formula("time ~ x1 + x2", data, "id", status="event")
    assert "too small" not in model.fit(method, cov_type="nonrobust").summary().extra_txt
