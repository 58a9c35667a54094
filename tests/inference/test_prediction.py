import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ValueWarning

from tests import direct
from tests.examples import (
    CONSTANT,
    EXAMPLES,
    TOENAIL_TERMS,
    allow_bias,
    assert_identical,
    each_single_index,
    hiv_model,
    survival_models,
    toenail_model,
    union_model,
)

pytestmark = allow_bias

LOGIT = EXAMPLES["PanelLogit"]


def test_predictions_and_residuals_equal_a_glm_with_dummies():
    data = LOGIT.data()
    data = data[data.groupby("id")["y"].transform("std") > 0]
    ours = LOGIT.build(data, "y ~ x + C(arm)").fit("profile", cov_type="nonrobust")
    theirs = smf.glm("y ~ C(id) + x + C(arm)", data, family=sm.families.Binomial()).fit(tol=1e-12)
    new = data.head(20).assign(x=0.5)
    np.testing.assert_allclose(
        ours.get_prediction(new).summary_frame(),
        theirs.get_prediction(new).summary_frame(),
        atol=1e-5,
    )
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    for own, other in [("response", "response"), ("pearson", "pearson"), ("dev", "deviance")]:
        np.testing.assert_allclose(
            getattr(ours, f"resid_{own}"), getattr(theirs, f"resid_{other}"), atol=1e-5
        )


@survival_models
def test_survival_quantities_equal_scipy(example):
    data = example.data()
    results = example.fit(data)
    eta = results.group_effects[data["id"]].to_numpy() + data[["x", "w"]] @ results.params[:2]
    law, arguments = direct.time_law(example.model.__name__, eta, results.params.iloc[-1])
    np.testing.assert_allclose(results.predict(), law.median(*arguments))
    np.testing.assert_allclose(results.predict(which="mean"), law.mean(*arguments))
    np.testing.assert_allclose(
        results.predict(data, "survival", times=0.7), law.sf(0.7, *arguments), atol=1e-12
    )
    hazard = np.exp(law.logpdf(data["y"], *arguments) - law.logsf(data["y"], *arguments))
    np.testing.assert_allclose(results.predict(which="hazard"), hazard)
    np.testing.assert_allclose(
        results.resid_martingale, data["event"] + law.logsf(data["y"], *arguments), atol=1e-9
    )
    assert (results.predict(which="survival", times=0) == 1).all()
    with pytest.raises(ValueError, match="positive times"):
        results.predict(which="hazard", times=0)


def test_survival_intervals_use_the_full_information():
    example = EXAMPLES["StratWeibull"]
    data = example.data(5, 8)
    results, density = (
        example.build(data, "y ~ x").fit("profile"),
        direct.survival_density("StratWeibull"),
    )
    theta = np.concatenate([results.group_effects, results.params])

    def eta(theta):
        return theta[data["id"]] + theta[5] * data["x"].to_numpy()

    hessian = approx_hess(theta, lambda t: density((data["y"], data["event"]), eta(t), t).sum())
    slopes = approx_fprime(
        theta, lambda t: np.exp(-((0.8 / np.exp(eta(t))) ** t[6])), centered=True
    )
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(-hessian, slopes.T)))
    np.testing.assert_allclose(
        results.get_prediction(which="survival", times=0.8).se, errors, rtol=1e-3
    )
    np.testing.assert_allclose(results.resid_martingale.groupby(data["id"]).sum(), 0, atol=1e-8)


def test_probability_of_being_missing():
    example = EXAMPLES["PanelLogitMNAR"]
    data = example.data()
    results = example.fit(data)
    p, a = results.predict(), data[["x", "w"]] @ results.params[2:4].to_numpy()
    expected = (1 - p) * expit(a) + p * expit(a + results.params["missing_y"])
    np.testing.assert_allclose(results.predict(data, which="missing"), expected)
    table = (
        toenail_model(missing_formula=TOENAIL_TERMS)
        .fit("mcmpl")
        .get_prediction(which="missing")
        .summary_frame()
    )
    assert table["se"].gt(0).sum() == 805


@each_single_index
def test_new_rows_use_the_training_encoding(example):
    data = example.data()
    results = example.fit(
        data,
        "y ~ center(x) + C(arm) + bs(w, df=3)",
        offset="fixed",
        **({"missing_formula": "0 + x"} if example.is_mnar else {}),
        **({"missing_formula": CONSTANT} if example.is_dropout else {}),
    )
    part = data[data["id"] < 3] if example.is_dynamic else data[data["arm"] == "b"].head(7)
    assert_identical(results.predict(part), results.fittedvalues.loc[part.index])
    assert_identical(results.model.predict(results.params, part), results.predict(part), rtol=1e-5)
    with pytest.warns(ValueWarning, match="cluster 99 was not in the data"):
        assert results.predict(part.head(2).assign(id=99)).isna().all(axis=None)
    with pytest.raises(ValueError, match="has the level 'z'"):
        results.predict(part.assign(arm="z"))
    with pytest.raises(ValueError, match="offset"):
        results.predict(part.drop(columns="fixed"))


def test_dropped_clusters_predict_their_limits():
    results = hiv_model().fit()
    row = {"center": "B", "treatment": 1}
    assert results.predict(row).item() == np.inf
    assert results.predict(row, "survival", times=100).item() == 1
    assert results.predict({"treatment": [1]}, "hazard", groups="B", times=100).item() == 0
    assert results.get_prediction(row).conf_int().isna().all(axis=None)
    assert set(union_model().fit().predict().round(12)) >= {0.0, 1.0}


def test_array_form_predicts_from_arrays():
    data = LOGIT.data()
    exog = sm.add_constant(data[["x", "w"]].to_numpy())
    results = LOGIT.model(data["y"], exog, data["id"]).fit()
    np.testing.assert_allclose(
        results.predict(exog[:9], groups=data["id"].to_numpy()[:9]), results.predict()[:9]
    )


def test_partial_effects_run_through_every_term():
    data = LOGIT.data(150).assign(flag=lambda d: 1 * (d["w"] > 0))
    results = LOGIT.build(data, "y ~ x + I(x**2) + x:fixed + flag * C(arm) + bs(w, df=3)").fit(
        "profile"
    )

    def change(before, after):
        return (
            results.predict(data.assign(**after)) - results.predict(data.assign(**before))
        ).mean()

    inner = data["w"].clip(data["w"].min() + 1e-5, data["w"].max() - 1e-5)
    assert results.get_margeff().margeff.to_dict() == pytest.approx(
        {
            "x": change({"x": data["x"] - 1e-6}, {"x": data["x"] + 1e-6}) / 2e-6,
            "w": change({"w": inner - 1e-6}, {"w": inner + 1e-6}) / 2e-6,
            "flag": change({"flag": 0}, {"flag": 1}),
            "C(arm)[T.b]": change({"arm": "a"}, {"arm": "b"}),
            "C(arm)[T.c]": change({"arm": "a"}, {"arm": "c"}),
        },
        abs=1e-6,
    )
    assert "interactions included" in results.get_margeff().summary().extra_txt
