"""Ordered responses, against R, the binary models and sums over every pattern."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl import EstimationError, datasets
from panelmpl._engine.orthogonal import equations as orthogonal
from tests import direct
from tests.engine.test_orthogonal_score import equations_at
from tests.examples import (
    EXAMPLES,
    FROM_R,
    allow_bias,
    assert_same,
    fitted_function,
    ordered_models,
)

pytestmark = allow_bias


def link_of(example):
    return "logit" if "Logit" in example.model.__name__ else "probit"


def density_of(example):
    cdf = {"logit": stats.logistic, "probit": stats.norm}[link_of(example)].cdf

    def density(y, eta, params, rows=None):
        cuts, y = np.array([-np.inf, 0, *params[2:], np.inf]), np.asarray(y, int)
        return np.log(cdf(cuts[y + 1] - eta) - cdf(cuts[y] - eta) + 1e-300)

    return density


@ordered_models
def test_wine_as_in_r(example):
    expected = FROM_R[f"ordered {link_of(example)}, profile"]
    results = example.build(datasets.load_wine(), "rating ~ warm + contact", "judge").fit("profile")
    np.testing.assert_allclose(
        results.params, [*expected["params"].values(), *expected["cuts_less_first"]], atol=1e-5
    )
    assert results.bse[:2].to_dict() == pytest.approx(expected["bse"], abs=1e-5)
    assert results.llf == pytest.approx(expected["llf"])


@ordered_models
def test_two_categories_give_the_binary_fit(example):
    binary = EXAMPLES[f"Panel{link_of(example).title()}"]
    for method in example.methods:
        expected = binary.build().fit(method, R=40)
        results = example.build(binary.data(), "I(3 + 4 * y) ~ x + w").fit(method, R=40)
        assert_same(results, expected, 1e-4)
        np.testing.assert_allclose(results.predict()[7], expected.predict(), atol=1e-5)
        ours, theirs = (fit.get_margeff().summary_frame() for fit in (results, expected))
        np.testing.assert_allclose(ours.loc[7], theirs, atol=1e-3)
    assert "conditional" not in example.methods


@ordered_models
@pytest.mark.newest_only
def test_the_exact_mpl_by_the_papers_formulas(example):
    data, density = example.data(25), density_of(example)
    results, ml = example.fit(data), example.build(data).fit("profile").params.to_numpy()
    values = np.arange(4)[:, None]

    def expected_product(rows, eta, ml_score, score):
        return (np.exp(density(values, eta, ml)) * ml_score(values) * score(values)).sum()

    clusters, params = direct.fitted_clusters(results, data), results.params * 0.8
    expected = direct.modified_loglike(
        density, lambda rows: rows["y"].to_numpy(), clusters, ml, params, expected_product
    )
    assert fitted_function(results, params) == pytest.approx(expected, abs=1e-3)


@ordered_models
def test_the_orthogonal_score_has_mean_zero(example, monkeypatch):
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    patterns, rows = np.array(list(product(range(4), repeat=3))), example.data(1, 3)
    data = pd.concat(rows.assign(id=k, y=y) for k, y in enumerate(patterns))
    params = [0.8, -0.5, 0.9, 2.0]
    equations, x, plain = equations_at(example.build(data), params, 500)
    equations._ridge, eta = 1e-9, rows[["x", "w"]].to_numpy() @ params[:2]
    for level in (-1.2, 0.4, 1.5):
        chances = np.exp(density_of(example)(patterns, eta + level, params).sum(axis=1))
        assert (
            np.abs(equations(x).scores @ chances).max()
            < 2e-4
            < 0.02
            < np.abs(plain @ chances).max()
        )
    slope = -(equations(x + 1e-5).total - equations(x - 1e-5).total) / 2e-5
    np.testing.assert_allclose(equations(x).slope.sum(axis=1), slope, rtol=1e-4)


@ordered_models
def test_predictions_and_effects_are_by_category(example):
    data, labels = example.data(), ["poor", "fair", "good", "best"]
    data.loc[data["id"] == 0, "y"] = 3
    data["grade"] = pd.Categorical.from_codes(data["y"].astype(int) + 1, ["unused", *labels], True)
    results = example.build(data, "grade ~ x + w").fit("profile")
    assert_same(results, example.build(data).fit("profile"))
    assert "poor < fair < good < best" in results.summary().extra_txt
    chances, eta = results.predict(), results.predict(which="linear").to_numpy()
    assert (list(chances.columns), chances.iloc[0].tolist()) == (labels, [0, 0, 0, 1])
    expected = density_of(example)(
        np.arange(4), eta[:, None].clip(-99, 99), results.params.to_numpy()
    )
    np.testing.assert_allclose(chances, np.exp(expected), atol=1e-12)
    np.testing.assert_allclose(results.predict(which="cumprob"), chances.cumsum(axis=1), atol=1e-12)

    intervals = results.get_prediction(data[6:8]).summary_frame()
    assert intervals.loc[(7, "good"), "predicted"] == pytest.approx(chances.loc[7, "good"])
    assert (
        intervals["predicted"]
        .between(intervals["ci_lower"], intervals["ci_upper"], "neither")
        .all()
    )
    effects = results.get_margeff()
    slopes = (results.predict(data.assign(x=data["x"] + 1e-6)) - chances).mean() / 1e-6
    np.testing.assert_allclose(effects.margeff.xs("x", level=1), slopes, atol=1e-5)
    assert "grade = best: x" in str(effects.summary())
    by_arm, rows = results.get_margeff(by="arm").margeff, results.get_margeff("all").margeff
    assert by_arm["b", "fair", "w"] == pytest.approx(rows["fair", "w"][data["arm"] == "b"].mean())


@ordered_models
@pytest.mark.parametrize(("value", "label"), [(5, "3 or 5"), (-1, "-1 or 0")])
def test_a_category_that_only_dropped_clusters_have(example, value, label):
    data = example.data()
    with pytest.warns(CollinearityWarning, match="Merged the categories"):
        model = example.build(data.assign(y=data["y"].mask(data["id"] == 0, value)))
    assert_same(model.fit("mpl", cov_type="nonrobust"), example.fit(data[data["id"] > 0]))
    assert model.fit("mpl", cov_type="nonrobust").predict().loc[0, label] == 1
    merged = data.assign(y=data["y"].mask(data["id"] == 0, np.clip(value, 0, 3)))
    assert_same(model.fit("orthogonal", R=20), example.build(merged).fit("orthogonal", R=20))


@ordered_models
def test_bad_responses(example):
    data = example.data()
    for response, message in [
        (data["arm"], "whose order is not known.*ordered=True"),
        (data["arm"].astype("category"), "whose order is not known"),
        (data["y"] / 2, "must hold whole numbers"),
        (data.index, "at most 25"),
    ]:
        with pytest.raises(ValueError, match=message):
            example.build(data.assign(y=response))
    with pytest.raises(EstimationError, match="responses on both sides of it"):
        example.build(data.assign(y=(data["y"] > 1) + data["id"] % 2)).fit()
