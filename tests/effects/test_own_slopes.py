"""A slope for each cluster, against models with dummies and the paper's formula for matrices."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import panelmpl
from benchmarks.effects import OwnTrends
from panelmpl._estimators.resampling import Resampler
from tests.effects.designs import (
    absorbing_models,
    assert_derivatives,
    has_many_effects,
    independent_columns,
    unbalanced,
)
from tests.examples import (
    EXAMPLES,
    PLAIN,
    allow_bias,
    assert_same,
    fitted_function,
    for_models,
)

pytestmark = allow_bias
LOGIT, POISSON, AR1 = (EXAMPLES[f"Panel{name}"] for name in ("Logit", "Poisson", "AR1"))


def fitted_rows(results, data):
    return data.loc[results.model.data.row_labels]


@for_models(lambda example: has_many_effects(example) and not example.is_dynamic)
def test_the_profile_fit_is_that_with_dummies(example):
    data = unbalanced(example, 14, 20)
    ours = example.build(data, slopes="period", absorb="level").fit("profile", cov_type="nonrobust")
    data = fitted_rows(ours, data)
    dummies = example.build(data, "y ~ x + w + level + C(id):period").fit(
        "profile", cov_type="nonrobust"
    )
    np.testing.assert_allclose(ours.params, dummies.params[ours.params.index], atol=1e-6)
    np.testing.assert_allclose(ours.bse, dummies.bse[ours.params.index], rtol=1e-5)
    assert (ours.aic, ours.df_resid) == (pytest.approx(dummies.aic), dummies.df_resid)
    slopes = ours.group_slopes["period"][data["id"].unique()]
    np.testing.assert_allclose(slopes, dummies.params.filter(like="period"), atol=1e-5)
    np.testing.assert_allclose(ours.predict(data), dummies.predict(data), atol=1e-5)


def test_predictions_and_sandwiches_are_those_of_statsmodels():
    data = POISSON.data(20, 12).assign(year=lambda d: d["period"] + 1990, y=lambda d: d["y"] + 1)
    model = POISSON.build(data, "y ~ x", slopes=["year", "w"])
    design = independent_columns(patsy.dmatrix("C(id) * (period + w)", data))
    glm = sm.GLM(data["y"], np.column_stack([data["x"], design]), sm.families.Poisson())
    ours, expected = (
        model.fit("profile", cov_type="nonrobust").get_prediction(data),
        glm.fit(tol=1e-12).get_prediction(),
    )
    np.testing.assert_allclose(ours.predicted, expected.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(ours.se, expected.se_mean, rtol=1e-4)
    for key in ("id", "period"):
        results = model.fit("profile", cov_type="cluster", cov_kwds={"groups": key} | PLAIN)
        options, count = {"groups": data[key], "use_correction": False}, data[key].nunique()
        error = glm.fit(cov_type="cluster", cov_kwds=options, tol=1e-12).bse.iloc[0]
        assert results.bse["x"] == pytest.approx(error * (count / (count - 1)) ** 0.5)


def test_the_modified_probit_by_a_direct_formula():
    example = EXAMPLES["PanelProbit"]
    data = example.data(12, 14)
    results = example.build(data, "y ~ x", slopes="period").fit("mpl", cov_type="nonrobust")
    ml = results.model.fit("profile", cov_type="nonrobust").params["x"]

    def of_cluster(rows, slope):
        z = sm.add_constant(rows[["period"]].to_numpy(float))

        def at(value):
            model = sm.Probit(rows["y"].to_numpy(), z, offset=value * rows["x"].to_numpy())
            fit = model.fit(disp=False)
            return fit, z @ fit.params + model.offset

        (fit, eta), eta_at_ml = at(slope), at(ml)[1]
        weights = stats.norm.pdf(eta_at_ml) * stats.norm.pdf(eta)
        weights /= stats.norm.cdf(eta) * stats.norm.sf(eta)
        j, big_i = -fit.model.hessian(fit.params), z.T * weights @ z
        return fit.llf + np.log(np.linalg.det(j)) / 2 - np.log(np.linalg.det(big_i))

    def direct(slope):
        return sum(of_cluster(rows, slope) for _, rows in fitted_rows(results, data).groupby("id"))

    expected = 2 * (direct(results.params["x"]) - direct(0.1))
    assert results.lr_test("x = 0.1").statistic == pytest.approx(expected, rel=1e-5)


def test_the_modified_autoregression_by_a_direct_formula():
    data = AR1.data(30, 8)
    results = AR1.build(data, "y ~ 1", slopes="period").fit("mpl")
    ml, y = results.model.fit("profile").params["lag_y"], data["y"].to_numpy().reshape(30, 8)
    z, distances = sm.add_constant(np.arange(7.0)), np.subtract.outer(np.arange(7), np.arange(7))
    impulses = np.tril(ml ** (distances - 1.0), -1)

    def direct(rho, sigma):
        residuals = (y[:, 1:] - rho * y[:, :-1]) @ (np.eye(7) - z @ np.linalg.pinv(z))
        big_i = z.T @ (np.eye(7) + (ml - rho) * impulses) @ z / sigma**2
        adjustment = np.log(np.linalg.det(z.T @ z / sigma**2)) / 2 - np.log(np.linalg.det(big_i))
        return stats.norm.logpdf(residuals, 0, sigma).sum() + 30 * adjustment

    ours = fitted_function(results, [0.1, 1.3]) - fitted_function(results, [-0.2, 1.1])
    assert ours == pytest.approx(direct(0.1, 1.3) - direct(-0.2, 1.1))


@absorbing_models
def test_derivatives(example):
    """So few draws put some clusters' I where it is blended with the exact one."""
    data = unbalanced(example, 20, 14)
    model = example.build(data, slopes="period", absorb="arm", weights="I(1 + fixed)")
    assert_derivatives(model.fit("mcmpl", R=8))


@pytest.mark.large
@absorbing_models
def test_the_simulation_tends_to_the_exact_fit(example):
    model = example.build(example.data(20, 14), slopes="period")
    simulated, exact = model.fit("mcmpl", R=1500), model.fit("mpl")
    assert (abs(simulated.params - exact.params) <= 4 * simulated.mc_bse + 1e-7).all()
    assert (simulated.mc_bse < 0.05 * simulated.bse).all()


@pytest.mark.parametrize("slopes", [["period"], ["period", "w"], ["coarse"]])
def test_separated_rows_are_those_that_linear_programming_finds(slopes):
    data = LOGIT.data(50, 8).assign(coarse=lambda d: d["period"] // 3)
    results = LOGIT.build(data, "y ~ x", slopes=slopes).fit("profile")

    def separated(rows):
        signed = sm.add_constant(rows[slopes].to_numpy(float)) * (2 * rows[["y"]].to_numpy() - 1)
        (n, q), bounds = signed.shape, [(None, None)] * signed.shape[1] + [(0, 1)] * len(rows)
        gains = np.append(np.zeros(q), -np.ones(n))
        return (
            optimize.linprog(gains, np.hstack([-signed, np.eye(n)]), np.zeros(n), bounds=bounds).x[
                q:
            ]
            > 0.5
        )

    lost = np.concatenate([separated(rows) for _, rows in data.groupby("id")])
    assert list(results.model.data.row_labels) == list(data.index[~lost])
    assert results.dropped["rows"].sum() == lost.sum()
    assert results.dropped["clusters"].sum() == 50 - results.n_groups
    assert results.predict(data[lost]).tolist() == data["y"][lost].tolist()


def test_a_cluster_in_which_the_covariate_is_constant_has_no_slope():
    data = POISSON.data().assign(
        z=lambda d: np.where(d["id"] == 0, 3.0, d["w"]), y=lambda d: d.y + 1
    )
    results = POISSON.fit(data, "y ~ x", slopes="z")
    assert results.group_slopes["z"].isna().tolist() == [True] + [False] * 59
    assert results.df_resid == len(data) - 1 - 60 - 59
    with pytest.warns(ValueWarning, match="the cluster has no slope"):
        predicted = results.predict(pd.DataFrame({"id": 0, "x": 0.0, "z": [3.0, 4.0]}))
    assert predicted.isna().tolist() == [False, True]


def test_origin_units_order_and_blocks_change_nothing(monkeypatch):
    data = unbalanced(AR1, 20, 12)
    expected = AR1.fit(data, slopes="period", absorb="period")
    monkeypatch.setattr("panelmpl._engine.panels.panel.BLOCK_ROWS", 50)
    data = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e6 * d["y"])
    results = AR1.fit(data, slopes="I(1e9 + 86400 * period)", absorb="period")
    units = [1e6, 1e6, 1, 1e6]
    np.testing.assert_allclose(results.params / units, expected.params, atol=1e-6)
    np.testing.assert_allclose(results.bse / units, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(results.group_slopes * 0.0864, expected.group_slopes, atol=1e-6)
    assert results.df_resid == results.nobs - 4 - 2 * 20 - (11 - 2)


def test_the_poisson_correction_does_not_depend_on_the_unit():
    data = EXAMPLES["PanelNegativeBinomial"].data(100).assign(y=lambda d: 3 * d["y"])
    expected = POISSON.build(data, slopes="period").fit()
    assert abs(expected.params - expected.model.fit("profile").params).max() > 0.002
    for unit in (1e-4, 0.13, 1e6):
        results = POISSON.build(data.assign(y=unit * data["y"]), slopes="period").fit()
        assert_same(results, expected, tolerance=2e-3)


def test_a_term_that_the_slopes_absorb_is_only_noted():
    results = LOGIT.fit(LOGIT.data(30, 12), "y ~ x + period + x:period", slopes="period")
    assert list(results.params.index) == ["x", "x:period"]
    assert "constant or collinear: period" in results.summary().extra_txt
    assert list(results.get_margeff().margeff.index) == ["x"]


def test_saved_fits_are_whole():
    data = unbalanced(LOGIT)
    results = LOGIT.build(data, slopes="period", absorb="arm").fit(R=30)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.group_slopes.equals(results.group_slopes)
    assert loaded.lr_test("x = 0").statistic == pytest.approx(results.lr_test("x = 0").statistic)
    np.testing.assert_allclose(loaded.get_margeff().margeff, results.get_margeff().margeff)
    loaded.remove_data()
    new = data.drop(columns="period")
    np.testing.assert_allclose(loaded.predict(new, slopes=data["period"]), results.predict())


def test_the_array_form_and_missing_values():
    data = LOGIT.data(30, 12)
    arrays = panelmpl.PanelLogit(data["y"], data[["x", "w"]], data["id"], slopes=data["period"])
    assert_same(arrays.fit("mpl", cov_type="nonrobust"), LOGIT.fit(data, slopes="period"))
    unknown = data.assign(period=data["period"].mask(data["x"] > 1.5))
    assert_same(LOGIT.fit(unknown, slopes="period"), LOGIT.fit(unknown.dropna(), slopes="period"))


def test_what_cannot_go_with_slopes_is_refused():
    model = LOGIT.build(slopes="period")
    smaller = LOGIT.fit(formula="y ~ x")
    for message, call in {
        "cannot take slopes": lambda: model.fit("conditional"),
        "the same slopes": lambda: model.fit("mpl").compare_lr_test(smaller),
        "cannot be used with feedback": lambda: LOGIT.build(
            slopes="w", time="period", feedback=True
        ),
        "model cannot take slopes": lambda: EXAMPLES["StratWeibull"].build(slopes="period"),
        "must be numeric": lambda: LOGIT.build(slopes="arm"),
        "fit all 120 informative rows": lambda: AR1.build(AR1.data(60, 3), slopes="period"),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_short_clusters_warn_and_long_ones_do_not():
    with pytest.warns(SpecificationWarning, match="too short.*'debiased'"):
        LOGIT.fit(LOGIT.data(3000, 5), slopes="period")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert LOGIT.build(LOGIT.data(60, 20), slopes="period", time="period").fit().converged


def test_the_laws_of_the_effects_are_found():
    """A trend's deviation is 2.5 / 8, and x's own trend tells four fifths of its variance."""
    design = OwnTrends("PanelLogit", 3000, 8)
    layout = design.build(design(np.random.default_rng(1)), slopes="t")._setup.layout
    sampler, rng = Resampler.of(layout, np.ones(1)), np.random.default_rng(2)
    _, _, (eta,) = sampler.outcomes(rng)
    effects = (eta - layout.sample.values["x"][0, sampler.rows]).reshape(-1, 8)
    trends, levels = np.polyfit(np.arange(8) - 3.5, effects.T, 1)
    assert levels.std() == pytest.approx(1, abs=0.1)
    assert trends.std() == pytest.approx(2.5 / 8, abs=0.04)


@pytest.mark.large
def test_the_default_and_the_bootstrap_remove_the_bias_that_the_mpl_leaves():
    design = OwnTrends("PanelLogit", 8000, 6)
    model = design.build(design(np.random.default_rng(3)), slopes="t")
    default, modified = model.fit(), model.fit("mpl")
    assert default.method == "debiased"
    assert abs(default.params["x"] - 1) < 2 * default.bse["x"]
    # A thousand samples of 500 clusters give the MPL a bias of 0.056.
    assert modified.params["x"] - default.params["x"] == pytest.approx(0.056, abs=0.015)
    corrected = modified.bootstrap(8).params["x"]
    assert corrected == pytest.approx(default.params["x"], abs=default.bse["x"])
