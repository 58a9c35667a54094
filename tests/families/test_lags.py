"""Several lags, against models with dummies and against sums over every path."""

import pickle
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.tools.numdiff import approx_hess

from benchmarks.designs import LaggedPanel
from tests import direct
from tests.examples import (
    EXAMPLES,
    allow_bias,
    dynamic_models,
    fitted_function,
    for_models,
)

pytestmark = allow_bias

NAMES = ["lag_y", "lag2_y", "lag3_y"]


def with_lags(data, count):
    shift = data.groupby("id")["y"].shift
    return data.assign(**{name: shift(k) for k, name in enumerate(NAMES[:count], start=1)})


@dynamic_models
@pytest.mark.parametrize("count", [2, 3])
def test_the_profile_fit_equals_one_with_dummies(example, count):
    data = example.data(40, 11)
    data.loc[[5, 16, 30], "y"] = np.nan
    results = example.build(data.sample(frac=1, random_state=0), lags=count).fit("profile")
    data = with_lags(data, count).dropna()
    data = data[np.isfinite(results.group_effects[data["id"]]).to_numpy()]
    names = ["x", "w", *NAMES[:count]]
    formula = "y ~ C(id) + " + " + ".join(names)
    if example.kind == "real":
        expected = smf.ols(formula, data).fit()
    else:
        link = sm.families.links.Probit() if "Probit" in example.model.__name__ else None
        expected = smf.glm(formula, data, family=sm.families.Binomial(link)).fit(tol=1e-12)
    np.testing.assert_allclose(results.params[names], expected.params[names], atol=1e-6)
    np.testing.assert_allclose(results.predict()[data.index], expected.fittedvalues, atol=1e-6)
    assert results.llf == pytest.approx(expected.llf)
    assert results.dropped.loc[f"first {count} rows of a spell", "rows"] >= 40 * count


@for_models(lambda example: example.kind == "binary" and example.is_dynamic)
def test_the_binary_mpl_by_listing_every_path(example):
    data, density = example.data(40, 9), direct.binary_density(example.model.__name__)
    model = example.build(data, lags=2)
    results, ml = model.fit("mpl"), model.fit("profile").params.to_numpy()
    paths, rho = np.array(list(product([0, 1], repeat=7))), results.params.to_numpy()[2:]

    def expected_product(rows, eta, ml_score, score):
        observed = rows[NAMES[:2]].to_numpy()
        whole = np.column_stack([np.tile(observed[0, ::-1], (len(paths), 1)), paths])
        change = np.stack([whole[:, 1:-1], whole[:, :-2]], axis=-1) - observed
        chance = np.exp(density(paths, eta + change @ ml[2:], ml, rows).sum(axis=1))
        return chance @ (
            ml_score(paths, change @ ml[2:]).sum(1) * score(paths, change @ rho).sum(1)
        )

    clusters = direct.fitted_clusters(results, with_lags(data, 2).dropna())
    value = direct.modified_loglike(
        density, lambda rows: rows["y"].to_numpy(), clusters, ml, results.params,
        expected_product, ["x", "w", *NAMES[:2]],
    )  # fmt: skip
    assert results.llf == pytest.approx(value, abs=1e-3)


@pytest.mark.large
@dynamic_models
def test_the_simulated_mpl_has_the_exact_one_as_its_limit(example):
    model = example.build(example.data(30, 14).drop([6, 20, 49]), lags=3)
    simulated, exact = (
        model.fit("mcmpl", R=2000, cov_type="nonrobust"),
        model.fit("mpl", cov_type="nonrobust"),
    )
    assert (np.abs(simulated.params - exact.params) < 4 * simulated.mc_bse).all()
    hessian = approx_hess(exact.params.to_numpy(), lambda p: fitted_function(exact, p), 1e-3)
    np.testing.assert_allclose(np.linalg.inv(-hessian), exact.cov_params(), rtol=2e-3, atol=1e-6)


@pytest.mark.newest_only
@for_models(lambda example: example.is_dynamic and "Probit" not in example.name)
def test_every_method_finds_three_lags(example):
    design = LaggedPanel(example.model.__name__, 300, 20, (0.5, -0.4, 0.3), "normal")
    model = example.build(design(np.random.default_rng(0)), "y ~ x", lags=3)
    for method in set(example.methods) - {"profile"}:
        results = model.fit(method, R=30)
        assert (np.abs(results.params[NAMES] - list(design.lags)) < 3 * results.bse[NAMES]).all(), (
            method
        )


@dynamic_models
def test_samples_carry_their_own_lags(example):
    layout = example.build(example.data(30, 10).drop([4, 25]), lags=2)._setup.layout
    y, rng = layout.panel.y, np.random.default_rng(0)
    drawn = layout.family.sample(rng, y, layout.panel.values(layout.start + 0.1))
    seen, response = (own.value if example.kind == "real" else own.sign > 0 for own in (y, drawn))
    for lag, earlier in zip(drawn.lags, [response, drawn.lags[0]], strict=True):
        np.testing.assert_allclose(lag[y.continues], np.roll(earlier, 1)[y.continues], atol=1e-12)
    np.testing.assert_array_equal(drawn.lags[:, ~y.continues], y.lags[:, ~y.continues])
    assert (response != seen).mean() > 0.2


@dynamic_models
def test_prediction_and_saving(example):
    data = example.data(40, 9)
    results = pickle.loads(pickle.dumps(example.fit(data, lags=2)))
    fitted, last = results.predict(), data["period"] == 8
    assert fitted.isna().sum() == 80
    for rows in [
        data[last],
        data[last].drop(columns="y"),
        with_lags(data, 2)[last].drop(columns="period"),
    ]:
        np.testing.assert_allclose(results.predict(rows), fitted[last])
    ahead = data[last].assign(period=9).drop(columns="y")
    by_hand = ahead.assign(lag_y=data["y"], lag2_y=data["y"].shift())
    np.testing.assert_allclose(results.predict(ahead), results.predict(by_hand))
    results.remove_data()
    np.testing.assert_allclose(results.predict(data), fitted)
    with pytest.raises(ValueError, match="need a column 'lag_y'"):
        results.predict(ahead.assign(lag2_y=0))


@dynamic_models
def test_bad_lags(example):
    for lags, message in [(0, "at least 1"), ([1, 2], "whole number"), (99, "over the limit")]:
        with pytest.raises(ValueError, match=message):
            example.build(lags=lags)
    with pytest.raises(ValueError, match=r"4 consecutive periods.*fewer lags"):
        example.build(example.data(size=3), lags=3)
    with pytest.raises(TypeError, match="no argument 'lags'"):
        EXAMPLES["PanelLogit"].build(lags=2)
