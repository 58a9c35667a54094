"""Weights that vary within clusters."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from panelmpl import datasets
from tests.effects.designs import unbalanced
from tests.examples import EXAMPLES, PLAIN, assert_same, facts, for_models

weighted_models = for_models(lambda example: example.weighs_rows and not example.is_cox)


def with_weights(example):
    data = unbalanced(example)
    return data.assign(n=np.random.default_rng(1).lognormal(size=len(data)))


@weighted_models
@pytest.mark.parametrize("absorb", [None, ["level", "period"]])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_they_are_those_of_statsmodels(example, absorb):
    data = with_weights(example)
    model = example.build(data, weights="n", absorb=absorb)
    results = model.fit("profile", cov_type="cluster", cov_kwds=PLAIN)
    family = sm.families.Poisson() if example.is_poisson else sm.families.Gaussian()
    formula = "y ~ x + w + C(id)" + " + C(level) + C(period)" * bool(absorb)
    expected = smf.glm(formula, data, family=family, var_weights=data["n"]).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}, tol=1e-12
    )
    np.testing.assert_allclose(results.params[:2], expected.params[["x", "w"]], atol=1e-6)
    np.testing.assert_allclose(results.bse[:2], expected.bse[["x", "w"]] * (40 / 39) ** 0.5, 1e-5)
    factor = np.average(expected.fittedvalues, weights=data["n"]) if example.is_poisson else 1
    assert results.get_margeff().margeff["x"] == pytest.approx(expected.params["x"] * factor)


@weighted_models
@pytest.mark.parametrize(
    "options", [{}, {"slopes": "period"}, {"time": "period", "feedback": True}]
)
def test_their_scale_does_not_matter_and_they_are_saved(example, options):
    data = with_weights(example)
    results = example.build(data, weights="n", **options).fit()
    assert results.cov_type == "cluster"
    assert facts(results)["Row weights"] == "n"
    assert abs(results.params["x"] - example.build(data, **options).fit().params["x"]) > 1e-3
    scaled = example.build(data, weights="I(1e6 * n)", **options).fit()
    assert_same(pickle.loads(pickle.dumps(scaled)), results)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("PanelNormal", [-0.8427253604, 0.3561530516]), ("PanelPoisson", [-0.348682669, 0.15648762])],
)
def test_road_deaths_as_in_pyfixest(name, expected):
    """The figures are those of pyfixest 0.60, with `ssc(k_adj=False)`."""
    data, formula = datasets.load_road_deaths(), "I(1e4 * deaths / population) ~ beer_tax"
    model = EXAMPLES[name].build(data, formula, "state", absorb="year", weights="population")
    results = model.fit(cov_type="cluster", cov_kwds=PLAIN)
    assert [results.params["beer_tax"], results.bse["beer_tax"]] == pytest.approx(expected)


def test_sigma_is_unbiased_in_pairs():
    data = EXAMPLES["PanelNormal"].data(8000, 2)
    weights = np.random.default_rng(1).lognormal(size=len(data))
    results = EXAMPLES["PanelNormal"].build(data, weights=weights).fit()
    assert abs(results.params["sigma"] - 1) < 3 * results.bse["sigma"] < 0.04


@weighted_models
def test_zero_and_missing_weights_drop_their_rows(example):
    data = with_weights(example)
    data.loc[[1, 12], "n"], data.loc[3, "n"] = 0.0, np.nan
    results = example.build(data, weights="n").fit()
    assert_same(results, example.build(data[data["n"] > 0], weights="n").fit())
    assert results.dropped.loc[["zero weight", "missing n"], "rows"].tolist() == [2, 1]
    with pytest.raises(ValueError, match="need sandwich errors"):
        results.model.fit(cov_type="nonrobust")


@for_models(lambda example: not example.weighs_rows)
def test_other_models_say_what_to_use(example):
    with pytest.raises(ValueError, match=r"varies within the cluster 0, 1.*PanelPoisson.*trials="):
        example.build(weights="I(period + 1)")
