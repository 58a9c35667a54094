"""Absorbed levels as parameters that are not shown, against a factor in the formula."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

from tests.effects.designs import has_many_effects, unbalanced
from tests.examples import EXAMPLES, allow_bias, assert_same, each_family, facts

pytestmark = allow_bias
LOGIT, WEIBULL = EXAMPLES["PanelLogit"], EXAMPLES["StratWeibull"]


def both(example, method, data=None, **options):
    data = example.data(60, example.size(7)) if data is None else data
    data = data.assign(level=data["period"] % 3)
    options |= {"missing_formula": "0 + x"} if example.is_mnar else {}
    models = (
        example.build(data, absorb="level", **options),
        example.build(data, "y ~ C(level) + x + w", **options),
    )
    return *(model.fit(method, R=30) for model in models), data


def assert_shown(ours, expected, tolerance=1e-4):
    names = [name for name in expected.params.index if "level" not in name]
    assert list(ours.params.index) == ours.model.exog_names == names
    np.testing.assert_allclose(ours.params, expected.params[names], atol=tolerance)
    np.testing.assert_allclose(ours.cov_params(), expected.cov_params(column=names), atol=tolerance)
    assert (ours.nobs, ours.df_resid) == (expected.nobs, expected.df_resid)


@each_family
def test_every_model_and_method(example):
    joint = {"profile", "mpl", "mcmpl"} if has_many_effects(example) else {"profile", "mpl"}
    for method in sorted(set(example.methods) - joint - {"debiased"}):
        ours, expected, data = both(example, method)
        assert_shown(ours, expected, 2e-3)
        levels = [0, *expected.params.filter(like="level")]
        if not example.is_nominal:
            np.testing.assert_allclose(ours.absorbed_effects, levels, atol=2e-3)
        data["lag_y"] = 1.0
        np.testing.assert_allclose(ours.predict(data), expected.predict(data), 5e-3, 2e-3)
        assert "level =" not in str(ours.summary())
        assert facts(ours)["Absorbed"] == "level"


def test_the_simulated_bias_differs_only_by_its_draws():
    ours, expected, _ = both(EXAMPLES["PanelNegativeBinomial"], "debiased")
    assert ((ours.params - expected.params[ours.params.index]).abs() < 4 * ours.mc_bse).all()


@pytest.mark.parametrize(("example", "method"), [(LOGIT, "conditional"), (WEIBULL, "mpl")])
def test_inference_is_over_the_parameters_that_are_shown(example, method):
    ours, expected, data = both(example, method)
    names, k = ours.params.index, len(ours.params)
    for ask in (
        lambda fit: fit.conf_int().loc[names],
        lambda fit: fit.conf_int(method="lr").loc[names],
        lambda fit: fit.pvalues[names],
        lambda fit: fit.lr_test("x = 0, w = 0").statistic,
        lambda fit: fit.wald_test_terms().table.loc[["x", "w"]],
        lambda fit: fit.profile("w", [0.1]),
        lambda fit: fit.get_prediction(data).se,
        lambda fit: fit.bootstrap(3).params[names],
    ):
        np.testing.assert_allclose(ask(ours), ask(expected), rtol=1e-4, atol=1e-9)
    assert ours.t_test(np.eye(k), cov_p=np.eye(k)).sd.tolist() == [1] * k
    assert ours.wald_test_terms().table.index.tolist() == ["x", "w"]
    assert list((ours.odds_ratios if example is LOGIT else ours.hazard_ratios)().index) == [
        "x",
        "w",
    ]
    assert len(ours.plot_profile().axes) == k
    assert_same(ours.model.fit(method, start_params=ours.params), ours)
    for other in ("profile", method):
        smaller = example.build(data, "y ~ x", absorb="level").fit(other)
        assert ours.compare_lr_test(smaller)[0] == pytest.approx(ours.lr_test("w = 0").statistic)
    loaded = pickle.loads(pickle.dumps(ours))
    assert loaded.lr_test("w = 0").statistic == pytest.approx(ours.lr_test("w = 0").statistic)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(ours.summary())
    np.testing.assert_allclose(loaded.predict(data), ours.predict())


def test_a_fit_that_absorbs_can_be_compared_with_one_that_does_not():
    data = unbalanced(LOGIT)
    full, smaller = LOGIT.fit(data, absorb="level"), LOGIT.build(data, "y ~ x", absorb="level")
    statistic = full.compare_lr_test(smaller.fit("conditional"))[0]
    assert statistic == pytest.approx(full.lr_test("w = 0").statistic)


def test_effects_curves_and_sensitivity():
    ours, expected, _ = both(LOGIT, "orthogonal")
    assert list(ours.get_margeff().margeff.index) == ["x", "w"]
    np.testing.assert_allclose(
        ours.get_margeff().margeff, expected.get_margeff().margeff[-2:], 2e-3
    )
    curves = (fit.survival_curves(times=[1.0], average=True) for fit in both(WEIBULL, "mpl")[:2])
    np.testing.assert_allclose(*curves, rtol=1e-4)
    tables = [fit.sensitivity([0.5]) for fit in both(EXAMPLES["PanelLogitDropout"], "mpl")[:2]]
    pd.testing.assert_frame_equal(tables[0], tables[1][2:].reset_index(drop=True), atol=1e-4)


def test_the_models_likelihood_profiles_the_levels_out():
    results = both(WEIBULL, "profile")[0]
    model, params = results.model, results.params.to_numpy() + 0.05
    assert model.loglike(results.params) == pytest.approx(results.llf)
    np.testing.assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, 1e-5, centered=True), 1e-4
    )
    np.testing.assert_allclose(
        model.hessian(params), approx_fprime(params, model.score, 1e-5, centered=True), 1e-4
    )
    np.testing.assert_allclose(model.predict(results.params), results.predict(), rtol=1e-5)


def test_feedback():
    assert_shown(*both(EXAMPLES["PanelPoisson"], None, time="period", feedback=True)[:2])


def test_a_combination_is_filled_in_after_dropout():
    example = EXAMPLES["PanelLogitDropout"]
    data = example.data(120, 4).assign(treated=lambda d: d["id"] % 2)
    fits = (
        example.fit(own, "y ~ fixed:period", absorb="treated:period")
        for own in (data, data.dropna())
    )
    assert_same(*fits)


@pytest.mark.parametrize(
    ("example", "method"), [(LOGIT, "conditional"), (EXAMPLES["StratCox"], "mpl")]
)
def test_infinite_levels_are_dropped(example, method):
    data = unbalanced(example)
    data.loc[data["level"] == "r", "event" if example.is_cox else "y"] = 0
    results = example.build(data, absorb="level").fit(method)
    assert_same(results, example.build(data.query("level != 'r'"), absorb="level").fit(method))
    assert results.absorbed_effects["r"] == -np.inf
    assert results.dropped["rows"].filter(like="level of level").item() == (data.level == "r").sum()


def test_absorbed_terms_are_named():
    data = WEIBULL.data().assign(age=lambda d: d["id"] + d["period"])
    with pytest.warns(CollinearityWarning, match="'age': absorbed by the effects of period"):
        results = WEIBULL.fit(data, "y ~ age + x + w", absorb="period")
    assert_same(results, WEIBULL.fit(data, absorb="period"))


def test_the_default_call_takes_its_own_advice():
    example = EXAMPLES["DynamicPanelLogit"]
    model = example.build(example.data(300, 5), absorb="period")
    with pytest.warns(SpecificationWarning, match="too short.*Use method='orthogonal'"):
        model.fit("mpl")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = model.fit()
    assert results.params.equals(model.fit("orthogonal").params)


def test_many_levels_warn_and_then_are_refused():
    data = LOGIT.data(400, 6).assign(level=lambda d: np.arange(len(d)) * 7919 % 151)
    with pytest.warns(SpecificationWarning, match="levels are too many.*method='mpl'"):
        LOGIT.build(data, absorb="level").fit("conditional", cov_type="nonrobust")
    with pytest.raises(ValueError, match="over the limit of 500"):
        WEIBULL.build(WEIBULL.data(400).assign(level=lambda d: d.index % 601), absorb="level")
