"""The stratified Cox model, against R's coxph and the partial likelihood written out."""

import json

import numpy as np
import pandas as pd
import pytest

from panelmpl import EstimationError, StratCox, datasets
from tests.examples import DATA, EXAMPLES, PLAIN, allow_dependence, assert_same

pytestmark = allow_dependence

COXPH = json.loads((DATA / "cox.json").read_text())
COX = EXAMPLES["StratCox"]
CGD = datasets.load_cgd()
CGD = CGD.assign(
    since=CGD["start"] // 30, to=CGD["stop"] // 30, w=1 + CGD["center"].str.len() % 3 / 2
)
MONTHS = CGD[CGD["to"] > CGD["since"]]


def cgd(formula="to ~ treated + age", data=MONTHS, **options):
    return StratCox.from_formula(formula, data, "center", status="infection", **options)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("entry", lambda: cgd("stop ~ treated + age", CGD, entry="start")),
        ("ties", cgd),
        ("offset", lambda: cgd("to ~ treated", entry="since", offset="I(age / 50)")),
    ],
)
def test_equals_coxph(name, model):
    results, expected = model().fit(cov_type="nonrobust"), COXPH[name]
    for member in ("params", "bse", "llf", "aic"):
        np.testing.assert_allclose(getattr(results, member), expected[member], rtol=1e-6)
    np.testing.assert_allclose(results.resid_martingale[:12], expected["martingale"], atol=1e-6)
    np.testing.assert_allclose(results.hazard_ratios()["estimate"], np.exp(results.params))


@pytest.mark.parametrize(
    ("name", "options", "groups"), [("subjects", {}, "id"), ("weights", {"weights": "w"}, "center")]
)
def test_the_plain_sandwich_is_that_of_coxph(name, options, groups):
    model = cgd(entry="since", **options)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": groups, **PLAIN})
    count = MONTHS.loc[model.data.row_labels, groups].nunique()
    np.testing.assert_allclose(results.params, COXPH[name]["params"], rtol=1e-6)
    np.testing.assert_allclose(results.bse * np.sqrt(1 - 1 / count), COXPH[name]["bse"], rtol=1e-6)


def efron(data, beta):
    total, risk = 0.0, np.exp(data[["x", "w"]] @ beta)
    for (stratum, time), tied in data[data["event"] == 1].groupby(["id", "y"]):
        at_risk = risk[(data["id"] == stratum) & (data["start"] < time) & (data["y"] >= time)].sum()
        own, shares = risk[tied.index], np.arange(len(tied)) / len(tied)
        total += np.log(own).sum() - np.log(at_risk - shares * own.sum()).sum()
    return total


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_written_out(seed):
    rng, data = np.random.default_rng(seed), COX.data(10, 8, seed)
    data["id"], data["y"] = rng.geometric(0.3, len(data)), np.ceil(4 * data["y"])
    data["start"] = rng.integers(data["y"]) * (rng.random(len(data)) < 0.5)
    model = COX.build(data, entry="start", subjects=np.arange(len(data)))
    assert model.loglike([0.4, -2.0]) == pytest.approx(efron(data, [0.4, -2.0]))


def test_only_the_order_of_the_times_matters():
    data = COX.data()
    assert_same(COX.fit(data.assign(y=np.exp(data["y"] ** 0.3 * (1 + data["id"])))), COX.fit(data))


def test_times_that_differ_by_rounding_are_tied():
    nudged = MONTHS.assign(to=MONTHS["to"] * (1 + 1e-12 * np.arange(len(MONTHS)) % 1e-11))
    assert_same(cgd(data=nudged).fit(), cgd().fit())


def test_errors_by_row_are_not_too_small_in_pairs():
    """With no effect each row shows half of its pair's score, which halves the plain variance."""
    data = COX.data(3000, 2).assign(x=np.random.default_rng(0).normal(size=6000))
    model, rows = COX.build(data, "y ~ x"), {"groups": np.arange(6000)}
    ours, plain = (model.fit(cov_type="cluster", cov_kwds=rows | own) for own in ({}, PLAIN))
    np.testing.assert_allclose(plain.bse / model.fit().bse, 0.5**0.5, rtol=0.05)
    assert (ours.bse / model.fit().bse).between(0.97, 1.1).all()


def test_an_arm_with_no_event_has_no_estimate():
    data = COX.data()
    with pytest.raises(EstimationError, match="'treated': it separates"):
        COX.fit(data.assign(treated=(data["event"] == 0) * (data["w"] > 0) * 1), "y ~ x + treated")


def test_risks_are_relative_to_the_stratum():
    data = COX.data()
    results = COX.fit(data)
    net = data[["x", "w"]] - data.groupby("id")[["x", "w"]].transform("mean")
    expected = np.exp(net @ results.params) * data.groupby("id")["event"].transform("max")
    pd.testing.assert_series_equal(results.predict(which="risk"), expected)


def test_what_needs_a_law_is_refused():
    results = COX.fit()
    with pytest.raises(NotImplementedError, match="Use hazard_ratios"):
        results.time_ratios()
    with pytest.raises(ValueError, match="no bias to remove"):
        results.bootstrap()
