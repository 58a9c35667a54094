"""Profile fits against models with a dummy for each cluster."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

import panelmpl.formula.api as pmf
from tests import direct
from tests.examples import (
    EXAMPLES,
    allow_bias,
    assert_same,
    built_in_models,
    each_family,
    every_model,
    for_models,
    likelihood_of,
    survival_models,
)

pytestmark = allow_bias


def with_dummies(example, data, results):
    data = data.assign(lag_y=data.groupby("id")["y"].shift())
    data = data[np.isfinite(results.group_effects[data["id"]]).to_numpy()]
    formula = "y ~ 0 + C(id) + x + w" + " + lag_y" * example.is_dynamic
    if example.kind == "real":
        return smf.ols(formula, data.assign(y=data["y"] - data["shift"])).fit()
    link = sm.families.links.Probit() if "Probit" in example.model.__name__ else None
    data = data.dropna(subset="lag_y") if example.is_dynamic else data
    model = smf.glm(formula, data, family=sm.families.Binomial(link), offset=data["shift"])
    return model.fit(method="newton", tol=1e-12)


@for_models(
    lambda example: (
        example.kind in ("binary", "real") and not (example.is_mnar or example.is_dropout)
    )
)
def test_equals_a_model_with_dummies(example):
    data = example.data()
    data = data[data["period"] < 4 + data["id"] % 3].assign(shift=lambda d: np.sin(d["w"] * 3) / 2)
    results = example.build(data, offset="shift").fit("profile", cov_type="nonrobust")
    expected = with_dummies(example, data, results)

    slopes = results.params.drop("sigma", errors="ignore")
    shrink = np.sqrt(expected.df_resid / expected.nobs) if example.kind == "real" else 1
    np.testing.assert_allclose(slopes, expected.params[slopes.index], atol=1e-6)
    np.testing.assert_allclose(
        results.bse[slopes.index], expected.bse[slopes.index] * shrink, rtol=1e-5
    )
    effects = results.group_effects
    np.testing.assert_allclose(
        effects[np.isfinite(effects)], expected.params[: results.n_groups], atol=1e-5
    )
    assert results.llf == pytest.approx(expected.llf)
    assert results.aic == pytest.approx(expected.aic + 2 * (example.kind == "real"))
    assert results.bic - results.aic == pytest.approx(
        (np.log(results.nobs) - 2) * (results.nobs - results.df_resid)
    )


@survival_models
def test_survival_equals_a_scipy_fit(example):
    data = example.data(n_clusters=6, size=8)
    results, density = (
        example.build(data).fit("profile"),
        direct.survival_density(example.model.__name__),
    )

    def loss(theta):
        eta = theta[data["id"]] + data[["x", "w"]].to_numpy() @ theta[6:8]
        return -density((data["y"].to_numpy(), data["event"]), eta, np.exp(theta[8:])).sum()

    best = optimize.minimize(loss, np.zeros(9), jac="3-point")
    np.testing.assert_allclose(results.params, [*best.x[6:8], np.exp(best.x[8])], atol=1e-4)
    np.testing.assert_allclose(results.group_effects, best.x[:6], atol=1e-4)
    assert results.llf == pytest.approx(-best.fun)


@every_model
def test_model_derivatives_are_those_of_its_loglike(example):
    model = example.build_simplest(example.data().sample(frac=1, random_state=0))
    at = model.fit("profile", cov_type="nonrobust").params.to_numpy() * 0.9
    assert isinstance(model, GenericLikelihoodModel)
    for function, derivative in [
        (model.loglike, model.score),
        (model.score, model.hessian),
        *[(model.loglikeobs, model.score_obs)] * (not example.is_cox),
    ]:
        np.testing.assert_allclose(
            derivative(at), approx_fprime(at, function, 1e-4, centered=True), rtol=1e-4, atol=1e-4
        )
    assert model.loglikeobs(at).sum() == pytest.approx(model.loglike(at)) == -model.nloglike(at)
    np.testing.assert_array_equal(model.information(at), -model.hessian(at))


@for_models(lambda example: not (example.is_own or example.is_cox))
def test_the_cheaper_derivatives_are_part_of_the_full_ones(example):
    layout = example.build()._setup.layout
    family, y = layout.family, layout.panel.y
    eta, *others = indices = layout.panel.values(layout.start + 0.1)
    full, two = family.derivatives(y, indices), family.two_derivatives(y, indices)
    assert two.keys() >= {key for key in full if len(key) <= 2}
    for key, values in two.items():
        np.testing.assert_allclose(values, full[key], atol=1e-12)
    np.testing.assert_allclose(family.log_density(y, indices), full[()])
    slope, curvature = family.score(eta, family.held_fixed(y, others))
    np.testing.assert_allclose(slope, full[0,], atol=1e-12)
    np.testing.assert_allclose(curvature, full[0, 0], atol=1e-12)


@every_model
@pytest.mark.parametrize("R", [4, 50])
def test_derivatives_of_the_modified_likelihood(example, R):
    # With four samples, many clusters fall back on the exact value.
    if R == 4 and example.is_own:
        R = 30
    results = example.build().fit("mcmpl", R=R, cov_type="nonrobust")
    objective, x = likelihood_of(results).objective, likelihood_of(results).top.x * 0.95
    point = objective(x)
    slope = approx_fprime(x, lambda x: objective(x).value, 1e-4, centered=True)
    bend = approx_fprime(x, lambda x: objective(x, rough=True).gradient, 1e-4, centered=True)
    np.testing.assert_allclose(point.gradient, slope, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(point.hessian, bend, atol=5e-4 * np.abs(bend).max())


@each_family
def test_arrays_give_the_same_as_formulas(example):
    data = example.data()
    options = example.options | {
        role: data[name].to_numpy() for role, name in example.columns.items()
    }
    exog = sm.add_constant(data[["x", "w"]].to_numpy())
    results = example.model(data["y"].to_numpy(), exog, data["id"].to_numpy(), **options).fit(
        "mcmpl", R=20
    )
    assert_same(results, example.build().fit("mcmpl", R=20))
    assert list(results.params.index[:2]) == [example.named("x2"), example.named("x3")]


@built_in_models
def test_formula_api(example):
    (twin,) = [
        getattr(pmf, name)
        for name in pmf.__all__
        if name.replace("_", "") == example.model.__name__.lower()
    ]

    def doubled(values):
        return 2 * values

    results = twin("y ~ doubled(x) + w", example.data(), groups="id", **example.options).fit(
        "profile"
    )
    expected = example.build().fit("profile").params[example.named("x")] / 2
    assert results.params[example.named("doubled(x)")] == pytest.approx(expected, abs=1e-6)


@for_models(lambda example: example.is_mnar or example.kind == "time")
def test_an_offset_moves_a_coefficient(example):
    data = example.data()
    moved, plain = example.fit(data, offset=0.25 * data["x"]), example.fit(data)
    np.testing.assert_allclose(
        moved.params + 0.25 * (plain.params.index == "x"), plain.params, atol=1e-5
    )


def test_start_params_do_not_change_the_answer():
    model = EXAMPLES["StratWeibull"].build()
    assert_same(model.fit(start_params={"shape": 4.0, "x": -1.0, "w": 2.0}), model.fit())
