"""A bias of over a standard error is a warning, and a harmless one is not mentioned."""

import re

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks import designs
from benchmarks.designs import ShortPanel
from benchmarks.studies.short_clusters import build
from panelmpl import DynamicPanelLogit, PanelAR1, PanelLogitMNAR, StratWeibull
from panelmpl._checks.hausman import Estimate
from panelmpl.simulation import BinaryDesign, WeibullDesign
from tests.examples import union_model


def short(*args, **kwargs):
    design = ShortPanel(*args, **kwargs)
    return build(design, design(np.random.default_rng(0)))


def weibull(*args):
    return StratWeibull.from_formula(
        "time ~ x1 + x2", WeibullDesign(*args)(0), "id", status="event"
    )


def mnar(*args):
    return PanelLogitMNAR.from_formula(
        "y ~ x", BinaryDesign(*args)(0), "id", missing_formula="0 + x"
    )


def ar1(N, T):
    data = designs.dynamic("PanelAR1", N, T, np.random.default_rng(0))
    return PanelAR1.from_formula("y ~ 1", data, "id", time="period")


def claimed_bias(model, name, remedy):
    with pytest.warns(SpecificationWarning, match=f"'{name}'.*Use {re.escape(remedy)}") as caught:
        results = model.fit("mpl")
    assert str(caught[0].message) in results.summary().extra_txt
    return float(re.findall(r"roughly (\S+)", str(caught[0].message))[0])


# The biases are those seen over many samples.
@pytest.mark.parametrize(
    ("model", "name", "bias", "remedy"),
    [
        (lambda: short("logit", 3000, 4), "x", 0.059, "method='conditional'"),
        (lambda: short("logit", 1000, 3, lag=0.5), "lag_y", -0.54, "method='orthogonal'"),
        (lambda: short("logit", 3000, 4, missing=(-1.5, 0.5, 0)), "x", 0.06, "method='orthogonal'"),
        (lambda: mnar(5000, 4), "x", -0.14, "method='orthogonal'"),
        (lambda: weibull(5000, 4, 0.4), "shape", -0.023, "method='debiased'"),
        (lambda: ar1(5000, 4), "lag_y", 0.02, "method='orthogonal'"),
    ],
)
def test_a_bias_that_matters(model, name, bias, remedy):
    assert claimed_bias(model(), name, remedy) == pytest.approx(bias, rel=0.5)


def test_large_data_are_judged_on_some_of_their_clusters(monkeypatch):
    monkeypatch.setattr("panelmpl._checks.bias._MOST_ROWS", 8000)
    bias = claimed_bias(short("logit", 8000, 4), "x", "method='conditional'")
    assert bias == pytest.approx(0.059, rel=0.4)


def test_state_dependence_in_union_membership():
    model = union_model("union ~ married + lwage", DynamicPanelLogit, time="year")
    assert claimed_bias(model, "lag_union", "method='orthogonal'") == pytest.approx(-0.28, abs=0.02)


@pytest.mark.parametrize(
    "model",
    [
        lambda: short("logit", 250, 10),
        lambda: short("probit", 3000, 4),
        lambda: short("logit", 50, 8, lag=0.5),
        lambda: mnar(100, 10),
        lambda: weibull(5000, 4, 0.0),
        lambda: weibull(250, 10, 0.4),
        lambda: ar1(250, 8),
    ],
)
def test_a_harmless_one(model):
    assert "bias of" not in model().fit("mpl").summary().extra_txt


def test_long_clusters_are_cleared_with_no_second_fit(monkeypatch):
    monkeypatch.delattr(Estimate, "integrated")
    checks = short("logit", 100, 12).fit("mcmpl").diagnose().set_index("check")
    assert checks.loc["remaining bias", "shift"] == 0
