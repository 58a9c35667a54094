"""Each warning of a fit is set off, and then ended by doing just what it says."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ModelWarning

import panelmpl
from benchmarks.assumptions import Attrition, Lifetimes, Reacting, UntilTheEvent
from benchmarks.effects import OwnTrends
from benchmarks.large import Large
from benchmarks.ordinary import Ordinary, Policy
from tests.checks.test_dependence import repeated
from tests.inference.test_default_call import drawn, matched_pairs

pytestmark = pytest.mark.newest_only
OF_FIT = {"method", "cov_type", "maxiter"}
HESSIAN, SURVIVAL, TIMED = {"cov_type": "nonrobust"}, {"status": "event"}, {"time": "t"}


def fit(model, data, formula="y ~ x", **given):
    own = {name: given.pop(name) for name in OF_FIT & given.keys()}
    return getattr(panelmpl, model).from_formula(formula, data, "id", **given).fit(**own)


def heard(phrase, call, *args, **given):
    with pytest.warns(ModelWarning) as caught:
        call(*args, **given)
    (message,) = (str(own.message) for own in caught if re.search(phrase, str(own.message)))
    return message


def of(design, **given):
    return design.model, lambda: drawn(design), given


def with_levels(design, count):
    rng = np.random.default_rng(1)
    return drawn(design).assign(level=lambda data: rng.integers(count, size=len(data)))


WITH_ARGUMENTS = {
    "leaves a bias": of(Ordinary("PanelLogit", 4000, 4), method="mpl"),
    "leaves a bias.*lag_y": of(Ordinary("DynamicPanelLogit", 500, 3), method="mcmpl", **TIMED),
    "leaves a bias.*shape": of(
        Large("StratLogLogistic", 500, 2, follow_up=np.inf), method="mpl", **SURVIVAL
    ),
    "In pairs": of(
        Large("StratWeibull", 100, 2, follow_up=np.inf), method="mpl", **HESSIAN, **SURVIVAL
    ),
    "errors are too small": ("PanelLogit", lambda: repeated(100, 4), HESSIAN),
    "too small: that": ("PanelPoisson", lambda: drawn(Policy("PanelPoisson", 18, 9, 0.4)), {}),
    "as in matched sets": ("PanelLogit", matched_pairs, {"method": "integrated"}),
    "does not fit the data": of(Ordinary("PanelLogitMNAR", 300, 6), missing_formula="0 + x"),
    "too weakly identified": of(Ordinary("PanelLogitMNAR", 60, 4), method="conditional"),
    "Censoring differs": of(Large("StratWeibull", 250, 4, follow_up=1.0, longer=10), **SURVIVAL),
    "seems to react": of(Reacting("PanelLogit", 500, 10), **TIMED),
    "react to earlier": of(Reacting("PanelPoisson", 500, 4), **TIMED),
    "trends of their own": of(OwnTrends("PanelLogit", 100, 20), **TIMED),
    "levels are too many": (
        "PanelLogit",
        lambda: with_levels(Ordinary("PanelLogit", 100, 20), 250),
        {"absorb": "level", "method": "conditional"},
    ),
}


@pytest.mark.parametrize("phrase", WITH_ARGUMENTS)
def test_the_arguments_that_a_warning_spells_out(phrase):
    model, data, given = WITH_ARGUMENTS[phrase]
    message = heard(phrase, fit, model, data(), **given)
    named = re.findall(r"(\w+)=('[^']*'|True)", message)
    assert named
    assert fit(model, data(), **given | {k: ast.literal_eval(v) for k, v in named}).converged


@pytest.mark.parametrize(
    ("design", "argument", "value"),
    [
        (Policy("PanelPoisson", 30, 15), "cov_type", "nonrobust"),
        (Ordinary("PanelLogitMNAR", 100, 6), "method", "profile"),
    ],
)
def test_an_argument_that_is_to_be_left_out(design, argument, value):
    heard(f"Leave {argument} out", fit, design.model, drawn(design), **{argument: value})
    assert fit(design.model, drawn(design)).converged


def test_too_few_steps():
    data = drawn(Ordinary("PanelLogit", 50, 6))
    heard("Raise maxiter", fit, "PanelLogit", data, maxiter=1)
    assert fit("PanelLogit", data, maxiter=50).converged


@pytest.mark.parametrize(
    "design", [Ordinary("DynamicPanelLogit", 300, 5), Reacting("PanelPoisson", 300, 6, 0.0, 0.4)]
)
def test_a_lag_made_by_hand(design):
    data = drawn(design).assign(last=lambda d: d.groupby("id")["y"].shift())
    model, term = design.model.removeprefix("Dynamic"), "np.log1p({})" if design.lag < 0.5 else "{}"
    heard(
        r"Write lag\(y\) in its place, and give time=",
        fit,
        model,
        data,
        "y ~ x + " + term.format("last"),
    )
    formula = "y ~ x + " + term.format("lag(y)")
    heard("without feedback=False", fit, model, data, formula, feedback=False, **TIMED)
    results = fit(model, data, formula, **TIMED)
    assert abs(results.params.iloc[1] - design.lag) < 3 * results.bse.iloc[1]


def test_feedback_in_short_binary_clusters():
    data = drawn(Reacting("PanelLogit", 3000, 5))
    heard("fit PanelNormal with feedback=True", fit, "PanelLogit", data, **TIMED)
    heard("Fit PanelNormal or PanelPoisson", fit, "PanelLogit", data, feedback=True, **TIMED)
    for model in ("PanelNormal", "PanelPoisson"):
        assert fit(model, data, feedback=True, **TIMED).method == "gmm"


@pytest.mark.large
def test_own_slopes_in_short_clusters(monkeypatch):
    data = drawn(Ordinary("PanelLogit", 3000, 6)).assign(region=lambda d: d["id"] % 4)
    assert fit("PanelLogit", data, slopes="t").method == "debiased"
    # A bias that is large enough for this takes many more clusters.
    monkeypatch.setattr("panelmpl._checks.bias._LEFT", 1.0)
    heard(r"as in C\(region\):year", fit, "PanelLogit", data, slopes="t")
    results = fit("PanelLogit", data, "y ~ x + C(region):t")
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"]


@pytest.mark.large
def test_many_levels_in_short_clusters(monkeypatch):
    data = with_levels(Ordinary("PanelLogit", 6000, 3), 300)
    results = fit("PanelLogit", data, absorb="level")
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"]
    monkeypatch.setattr("panelmpl._checks.bias._LEFT", 1.0)
    heard("Merge absorbed levels", fit, "PanelLogit", data, absorb="level")
    assert fit("PanelLogit", data, absorb=data["level"] // 30).method == "conditional"


def test_an_outcome_that_happens_once():
    data = drawn(UntilTheEvent("PanelLogit", 500, 8))
    heard("such as StratCox.*entry=.*wider units", fit, "PanelLogit", data)
    results = fit(
        "StratCox", data.assign(id=data["id"] % 10), "I(t + 1) ~ x", status="y", entry="t"
    )
    assert abs(results.tvalues["x"]) < 2.5


def test_attrition_in_a_linear_model():
    data = drawn(Attrition(600, 5))
    heard("MixedLM", fit, "PanelNormal", data)
    mixed = smf.mixedlm("y ~ x", data, groups="id").fit()
    assert abs(mixed.params["x"] + 0.4) < 2.5 * mixed.bse["x"]


def test_dropout_taken_for_missed_visits():
    data = drawn(Ordinary("PanelLogitDropout", 300, 6))
    heard("Fit PanelLogitDropout.*time=", fit, "PanelLogitMNAR", data)
    assert fit("PanelLogitDropout", data, **TIMED).converged


def test_a_wrong_law():
    data = drawn(Lifetimes("StratWeibull", 1000, 4, "Gompertz"))
    heard("Fit StratSpline", fit, "StratWeibull", data, **SURVIVAL)
    results = fit("StratSpline", data, **SURVIVAL)
    assert abs(results.params["x"] + 0.7) < 2.5 * results.bse["x"]


def test_small_groups_for_censoring():
    data = drawn(Large("StratWeibull", 60, 10))
    heard("Merge those", fit, "StratWeibull", data, censoring_groups="id", **SURVIVAL)
    assert fit("StratWeibull", data, censoring_groups="id % 2", **SURVIVAL).converged


@pytest.mark.filterwarnings("ignore:The hazards are not proportional")
def test_a_bias_too_large_to_simulate():
    data = drawn(Large("StratLogLogistic", 3000, 2, follow_up=np.inf))
    heard("Fit StratCox, which has no such bias", fit, "StratLogLogistic", data, **SURVIVAL)
    assert fit("StratCox", data, **SURVIVAL).converged


def test_late_entry_that_leaves_no_adjustment():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(300) // 2, "x": rng.normal(size=300), "event": 1})
    data["entry"] = rng.uniform(10, 20, 300)
    data["time"] = data["entry"] * (1 + rng.pareto(2, 300))
    given = {"formula": "time ~ x", "entry": "entry", "method": "mpl", **SURVIVAL}
    heard("Fit StratWeibull or StratCox", fit, "StratLogLogistic", data, **given)
    assert fit("StratCox", data, **given).converged


def test_one_treated_state_is_sent_nowhere():
    data = drawn(Policy("PanelPoisson", 30, 1))
    message = heard("too few for sandwich errors", fit, "PanelPoisson", data, absorb="t")
    assert message.endswith("Report the estimate without one.")
