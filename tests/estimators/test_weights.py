"""A cluster with a whole-number weight counts as that many like clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.examples import (
    EXAMPLES,
    PLAIN,
    allow_bias,
    assert_same,
    dropout_models,
    each_family,
    each_kind,
    facts,
    for_models,
)

# Repeats make chance patterns in the missing responses look significant.
pytestmark = [
    allow_bias,
    pytest.mark.filterwarnings("ignore:Missing a visit"),
]

LOGIT = EXAMPLES["PanelLogit"]


def weighted_and_repeated(example, size=5):
    data = example.data(70, example.size(size))
    data["n"] = np.random.default_rng(0).integers(0, 4, 70)[data["id"]]
    copies = [data[data["n"] > k].assign(id=data["id"] + 100 * k) for k in range(3)]
    return data, pd.concat(copies, ignore_index=True)


def assert_close(results, expected, tolerance):
    errors = expected.bse.fillna(1)
    np.testing.assert_allclose(results.params / errors, expected.params / errors, atol=tolerance)


@pytest.mark.parametrize(("method", "df", "tolerance"), [("profile", 1, 2e-5), ("mpl", 2, 0.05)])
def test_the_spline_differs_only_by_its_quantiles(method, df, tolerance):
    """Its knots, and the grid of its I, are quantiles of the rows as given."""
    example = EXAMPLES["StratSpline"]
    data, repeated = weighted_and_repeated(example, 4)
    expected = example.build(repeated, df=df).fit(method, cov_type="nonrobust")
    assert_close(example.build(data, weights="n", df=df).fit(method), expected, tolerance)


@for_models(lambda example: example.name != "StratSpline", twins=False)
def test_each_deterministic_method(example):
    data, repeated = weighted_and_repeated(example, 4 + example.is_dynamic)
    model, reference = example.build_simplest(data, weights="n"), example.build_simplest(repeated)
    for method in (method for method in example.methods if method not in ("mcmpl", "debiased")):
        # The orthogonal equations take their law from a rough fit.
        expected, tolerance = (
            reference.fit(method, 1000, cov_type="nonrobust"),
            5e-3 if method == "orthogonal" else 2e-5,
        )
        # Under sampling weights, the slopes cost sigma more than a degree of freedom each.
        assert_close(
            model.fit(method, 1000),
            expected,
            tolerance + 0.2 * example.is_least_squares,
        )
        results = pickle.loads(pickle.dumps(model.fit(method, 1000, cov_type="nonrobust")))
        assert_same(results, expected, tolerance)
        assert results.aic == pytest.approx(expected.aic, nan_ok=True)
        if np.isfinite(expected.llf):
            ours, theirs = (
                fit.lr_test(example.named("x = 0.5")).statistic for fit in (results, expected)
            )
            assert ours == pytest.approx(theirs, rel=tolerance * (method == "orthogonal"), abs=1e-4)


@each_kind
def test_the_monte_carlo_fit_and_the_scale_of_the_weights(example):
    data, repeated = weighted_and_repeated(example)
    results = example.build(data, weights="I(n / 7)").fit("mcmpl", R=200)
    assert results.cov_type == "cluster"
    assert facts(results)["Sampling weights"] == "I(n / 7)"
    assert_close(results, example.build(repeated).fit("mcmpl", R=200), 0.25)
    assert_same(
        example.build(data, weights=data["n"] * 10**6).fit("mcmpl", R=200),
        results,
        1e-4,
    )


@pytest.mark.parametrize("method", ["mpl", "orthogonal", "conditional"])
def test_an_intercept_for_missingness(method):
    example = EXAMPLES["PanelLogitMNAR"]
    data, repeated = weighted_and_repeated(example)
    with pytest.warns(UserWarning) if method == "conditional" else np.errstate():
        results = example.build(data, weights="n", missing_formula="x").fit(
            method, cov_type="nonrobust"
        )
        assert_same(results, example.build(repeated, missing_formula="x").fit(method), 1e-2)


def test_sampling_errors_are_those_of_repeats_that_form_one_group():
    data, repeated = weighted_and_repeated(LOGIT)
    together = {"cov_type": "cluster", "cov_kwds": {"groups": repeated["id"] % 100} | PLAIN}
    for method in ("mpl", "conditional", "integrated", "orthogonal"):
        results = LOGIT.build(data, weights="n").fit(method, cov_kwds=PLAIN)
        expected = LOGIT.build(repeated).fit(method, **together)
        np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-3)
        ours, theirs = (
            fit.get_margeff().summary_frame().iloc[:, :2] for fit in (results, expected)
        )
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)
        ours, theirs = (fit.lr_test("x = 0.5").statistic for fit in (results, expected))
        assert ours == pytest.approx(theirs, rel=1e-2)


def test_the_profile_fit_equals_a_weighted_glm():
    data = LOGIT.data().assign(n=lambda d: 0.3 + d["fixed"])
    results = LOGIT.build(data, weights="n").fit("profile")
    data = data[np.isfinite(results.group_effects[data["id"]]).to_numpy()]
    glm = smf.glm("y ~ C(id) + x + w", data, family=sm.families.Binomial(), var_weights=data["n"])
    np.testing.assert_allclose(results.params, glm.fit().params[-2:], rtol=1e-6)


@for_models(lambda example: example.kind != "time" and not example.is_own, twins=False)
def test_partial_effects(example):
    data, repeated = weighted_and_repeated(example, 4 + example.is_dynamic)
    method = "profile" if example.is_dropout else "mpl"
    results = example.build(data, weights="n").fit(method, cov_type="nonrobust")
    expected = example.build(repeated).fit(method, cov_type="nonrobust")
    for arguments in ({}, {"at": "mean", "by": "arm"}, {"at": "median"}):
        ours, theirs = (fit.get_margeff(**arguments).summary_frame() for fit in (results, expected))
        np.testing.assert_allclose(ours.iloc[:, :2], theirs.iloc[:, :2], rtol=1e-3, atol=1e-8)


def test_survival_with_entry_and_its_curves():
    example = EXAMPLES["StratWeibull"]
    (data, repeated), entry = weighted_and_repeated(example), "I(y * (w > 0) / 3)"
    results = example.build(data, weights="n", entry=entry).fit("mpl", cov_type="nonrobust")
    expected = example.fit(repeated, entry=entry)
    assert_same(results, expected)
    for exog in (None, {"x": 0, "w": 1}):
        ours, theirs = (fit.survival_curves(exog, [1], average=True) for fit in (results, expected))
        np.testing.assert_allclose(ours, theirs, rtol=5e-3)
    assert len(results.plot_survival(by="arm").axes[0].lines) == 6


@dropout_models
def test_a_leaver_with_no_weight_does_not_get_the_others(example):
    data = example.data().assign(n=2.0)
    leaver = data["id"] == data.loc[data["y"].isna(), "id"].iloc[0]
    results = example.fit(data.assign(n=data["n"].mask(leaver)), weights="n")
    assert_same(results, example.fit(data[~leaver], weights="n"))
    assert results.dropped.loc["missing n", "rows"] == leaver.sum()


def test_ways_to_give_them():
    data, _ = weighted_and_repeated(LOGIT)
    expected, by_cluster = LOGIT.fit(data, weights="n"), data.groupby("id")["n"].first()
    assert expected.dropped.loc["zero weight", "rows"] == (data["n"] == 0).sum()
    for weights in (by_cluster[::-1], by_cluster.to_dict(), data["n"].where(data["period"] == 2)):
        assert_same(LOGIT.fit(data, weights=weights), expected)
    np.testing.assert_allclose(
        expected.predict(data[:20][["id", "x", "w"]].query("id < 2")), expected.predict()[:10]
    )


@each_family
def test_bad_weights(example):
    data = example.data().assign(n=1.5)
    for weights, message in [
        (data["n"].mask(data["id"] == 2, -1), f"is negative in {example.size(6)} rows"),
        (data["n"].mask(data["id"] == 2, np.inf), "is infinite"),
        (0 * data["n"], "No rows are left"),
        ({0: 1.0}, "no entry for the cluster 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            example.build(data, weights=weights)
    with pytest.raises(ValueError, match="must be whole numbers"):
        example.build(data, weights="n").fit(cov_type="nonrobust")
    message = "no bias" if example.is_cox or example.is_nominal else "Use repeated clusters"
    with pytest.raises(ValueError, match=message):
        example.build(data, weights="I(2 * n)").fit("profile", cov_type="nonrobust").bootstrap()
    unknown = example.fit(data.assign(n=data["n"].mask(data["id"] == 2)), weights="n")
    assert_close(unknown, example.fit(data[data["id"] != 2]), 1e-5)
