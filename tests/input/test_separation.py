"""`separation="drop"`, against leaving the rows and the term out by hand."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import panelmpl
from benchmarks.designs import Trial
from benchmarks.effects import THREE_WAY
from panelmpl import EstimationError, PanelLogit
from tests.effects.designs import trade
from tests.examples import EXAMPLES, allow_bias, assert_same, for_models

pytestmark = allow_bias
LOGIT, POISSON = EXAMPLES["PanelLogit"], EXAMPLES["PanelPoisson"]


def separated(example):
    """Where d is 1, the response is at its lowest, or there is no event."""
    data = example.data(40, 7).assign(d=lambda d: 1 * ((d["period"] == 6) & (d["id"] % 2 == 0)))
    name = "event" if example.kind == "time" else "y"
    return data.assign(**{name: data[name].mask((data["d"] == 1) & data[name].notna(), 0)})


@for_models(lambda example: example.kind not in ("real", "nominal"), twins=False)
def test_it_is_the_fit_without_those_rows(example):
    data, options = separated(example), {"missing_formula": "0 + x"} if example.is_mnar else {}
    with pytest.raises(panelmpl.EstimationError, match=r"'d'.*separation='drop'"):
        example.fit(data, "y ~ x + d", **options)
    results = example.fit(data, "y ~ x + d", separation="drop", **options)
    if not example.is_dropout:
        assert_same(results, example.fit(data[data["d"] == 0], "y ~ x", **options), 1e-4)
    assert results.dropped.loc["predicted perfectly by 'd'", "rows"] == 20
    assert "No finite estimate exists for 'd'" in results.summary().extra_txt
    linear = pickle.loads(pickle.dumps(results)).predict(which="linear")
    assert linear[data["d"] == 1].isna().all()
    assert linear[(data["d"] == 0) & (data["period"] > 0) & data["y"].notna()].notna().all()


def test_sound_data_lose_nothing():
    assert_same(LOGIT.build(separation="drop").fit(), LOGIT.build().fit())
    with pytest.raises(ValueError, match="separation"):
        LOGIT.build(separation=True)


def test_constant_clusters_lose_those_rows_too():
    data = separated(LOGIT)
    data.loc[data["id"] == 0, "y"] = 1
    ours = LOGIT.build(data, "y ~ x + d", separation="drop", absorb="arm").fit("orthogonal")
    assert_same(ours, LOGIT.build(data[data["d"] == 0], "y ~ x", absorb="arm").fit("orthogonal"))


def test_gravity_with_a_combination_of_terms_and_effects():
    data = trade().assign(embargo=lambda d: (d["pair"] % 9 == 1) & (d["year"] > 3))
    data["flow"] = data["flow"].mask(data["embargo"], 0)
    data["z"] = data["x"] + 3 * data["embargo"] + data["exporter"] * data["year"]
    with pytest.raises(EstimationError, match="'x', 'z': they are infinite together"):
        POISSON.build(data, "flow ~ x + z", "pair", absorb=THREE_WAY, separation="drop")
    formula = "flow ~ x + I(z - x)"
    model = POISSON.build(data, formula, "pair", absorb=THREE_WAY, separation="drop")
    results = model.fit()
    kept = POISSON.build(data[~data["embargo"]], "flow ~ x", "pair", absorb=THREE_WAY)
    assert_same(results, kept.fit())
    results.remove_data()
    predicted = pickle.loads(pickle.dumps(results)).predict(data)
    pd.testing.assert_series_equal(predicted.isna(), data["embargo"], check_names=False)


@pytest.mark.parametrize("example", [LOGIT, POISSON], ids=["logit", "Poisson"])
def test_parts_that_only_zeros_link(example):
    data = example.data(40, 8).assign(level=lambda d: d["period"] + 8 * (d["id"] >= 20))
    links = (data["id"] < 3) & (data["period"] == 7)
    data.loc[links, ["level", "y"]] = 12, 0
    results = example.fit(data, absorb="level", separation="drop")
    assert_same(results, example.fit(data[~links], absorb="level"))
    assert "by the absorbed effects together" in results.summary().extra_txt


@pytest.mark.filterwarnings("ignore:Left out .* collinear")
@pytest.mark.parametrize("visit", [0, 2, 4])
def test_a_visit_at_which_one_arm_never_responds(visit):
    data = Trial(200)(np.random.default_rng(1))
    cell = (data["visit"] == visit) & (data["treated"] == 1)
    data.loc[cell & data["y"].notna(), "y"] = 0
    build = partial(panelmpl.PanelLogitDropout.from_formula, time="visit", separation="drop")
    with pytest.raises(EstimationError, match="If a reference level never varies, choose another"):
        build(f"y ~ C(visit, Treatment({visit})) * treated", data, "id")
    results = build("y ~ C(visit, Treatment(1)) * treated", data, "id").fit()
    assert results.converged
    assert results.bse.max() < 2
    assert results.params.index.str.contains(":treated").sum() == 3
    assert results.predict()[cell].isna().all()


def test_an_absorbed_visit_and_arm():
    data = Trial(200)(np.random.default_rng(1))
    cell = (data["visit"] == 4) & (data["treated"] == 1)
    data.loc[cell & data["y"].notna(), "y"] = 0
    data["x"] = data["id"] % 3 * data["visit"]
    options = {"time": "visit", "separation": "drop"}
    build = panelmpl.PanelLogitDropout.from_formula
    results = build("y ~ x", data, "id", absorb="visit:treated", **options).fit(R=30)
    expected = build("y ~ x + C(visit) * treated", data, "id", **options).fit(R=30)
    assert results.params["x"] == pytest.approx(expected.params["x"], abs=1e-3)
    pd.testing.assert_series_equal(results.predict(data).isna(), cell, check_names=False)


def test_no_partial_effect_reaches_those_rows():
    data = separated(LOGIT).assign(late=lambda d: d["period"] == 6, even=lambda d: 1 - d["id"] % 2)
    effects = LOGIT.fit(data, "y ~ x + late * even", separation="drop").get_margeff()
    assert list(effects.margeff.index) == ["x"]
    assert "No effect for" in str(effects.summary())


def test_a_term_that_predicts_every_row():
    data = LOGIT.data().assign(y=lambda d: d["x"] > 0)
    with pytest.raises(panelmpl.EstimationError, match=r"Too little is left.*'x'"):
        LOGIT.build(data, "y ~ x", separation="drop")


def crossover():
    """Nobody who had the treatment first improves in the second period."""
    outcomes = [(0, 0, 1)] * 8 + [(0, 1, 0)] * 4 + [(1, 1, 0)] * 6 + [(1, 1, 1)] * 3
    rows = [
        (subject, period, int(period != first), y[period])
        for subject, (first, *y) in enumerate(outcomes)
        for period in (0, 1)
    ]
    return pd.DataFrame(rows, columns=["id", "period", "treated", "y"])


def test_dropping_rows_never_changes_what_another_term_means():
    with pytest.raises(EstimationError, match="'treated', 'period': they are infinite together"):
        PanelLogit.from_formula("y ~ treated + period", crossover(), "id", separation="drop").fit()


@pytest.mark.parametrize("name", ["StratWeibull", "StratCox", "PanelPoisson", "PanelLogit"])
@pytest.mark.parametrize("arm", ["a", "c"])
def test_the_arm_without_events_is_named(name, arm):
    data = EXAMPLES[name].data()
    data.loc[data["arm"] == arm, "event" if "Strat" in name else "y"] = 0
    with pytest.raises(EstimationError, match=f"No event occurs where arm = {arm}\\."):
        EXAMPLES[name].build(data, "y ~ x + arm").fit()


@pytest.mark.parametrize("name", ["DynamicPanelLogit", "DynamicPanelProbit"])
def test_three_waves_are_too_few_for_a_binary_lag(name):
    with pytest.raises(EstimationError, match="needs more waves: at least 4"):
        EXAMPLES[name].build(EXAMPLES[name].data(200, 3)).fit()
    assert EXAMPLES[name].build(EXAMPLES[name].data(200, 4)).fit().converged
