"""Partial effects of dynamic models, at chosen covariates, and within subgroups."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.designs import LaggedPanel
from benchmarks.ordinary import Ordinary, long
from panelmpl._estimators.fit import Intercepts
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.partial_effects import AveragedEffects, EffectOptions
from tests.examples import (
    EXAMPLES,
    allow_bias,
    dropout_models,
    dynamic_models,
    for_models,
)

pytestmark = allow_bias

LOGIT = EXAMPLES["PanelLogit"]


def varying(example):
    data = example.data(60, 8).assign(d=lambda d: 1 * (d["w"] > 0.3))
    later = data[data["period"] > 0].groupby("id")["y"].nunique()
    return data[data["id"].map(later) == 2]


@pytest.mark.parametrize("name", ["PanelLogit", "DynamicPanelProbit"])
@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero", "all"])
@pytest.mark.parametrize("atexog", [None, {0: 1.5}, {"d": 1}])
def test_as_in_statsmodels_with_dummies(name, at, atexog):
    example = EXAMPLES[name]
    data, terms = varying(example), ["x", "d", "lag_y"][: 2 + example.is_dynamic]
    results = example.build(data, "y ~ x + d").fit("profile")
    ours = results.get_margeff(at, dummy=False, atexog=atexog).margeff
    data = data.assign(lag_y=data.groupby("id")["y"].shift()).dropna(subset=terms)
    model = smf.probit if "Probit" in name else smf.logit
    fit = model("y ~ 0 + C(id) + " + " + ".join(terms), data).fit(disp=False, tol=1e-12)
    values = dict(data[terms].agg(at)) if at in ("mean", "median") else {}
    values |= {"x" if key == 0 else key: value for key, value in (atexog or {}).items()}
    values |= dict.fromkeys(terms, 0.0) if at == "zero" else {}
    positions = {fit.model.exog_names.index(term): value for term, value in values.items()}
    theirs = fit.get_margeff("all" if at == "all" else "overall", atexog=positions or None).margeff
    ours = ours.loc[data.index] if at == "all" else ours
    np.testing.assert_allclose(ours, theirs[..., -len(terms) :], rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_held_variables_run_through_every_term():
    data = varying(LOGIT)
    results = LOGIT.build(data, "y ~ x + I(x**2) + x:fixed + I(x * d) + d + arm + np.exp(w)").fit(
        "profile"
    )
    shares = data["arm"].value_counts(normalize=True)

    def probability(x, d, arms, w):
        sides = ((a, b, s * t) for a, s in arms.items() for b, t in [(0, 1 - d), (1, d)])
        linear = (
            share * results.predict(data.assign(x=x, d=b, arm=a, w=w), "linear")
            for a, b, share in sides
        )
        return expit(sum(linear)).mean()

    def expected(x, d, arms, w):
        return {
            "x": (probability(x + 1e-6, d, arms, w) - probability(x - 1e-6, d, arms, w)) / 2e-6,
            "d": probability(x, 1, arms, w) - probability(x, 0, arms, w),
            "arm[T.c]": probability(x, d, {"c": 1}, w) - probability(x, d, {"a": 1}, w),
        }

    for arguments, values in [
        (
            {"at": "mean"},
            (data["x"].mean(), data["d"].mean(), shares, np.log(np.exp(data["w"]).mean())),
        ),
        ({"at": "median"}, (data["x"].median(), 0, {shares.idxmax(): 1}, data["w"].median())),
        ({"atexog": {"x": 4, "d": 1, "arm": "b", "w": -1}}, (4, 1, {"b": 1}, -1)),
        ({"at": "mean", "atexog": {"d": 0, "w": 0.5}}, (data["x"].mean(), 0, shares, 0.5)),
    ]:
        effects = results.get_margeff(**arguments).margeff[["x", "d", "arm[T.c]"]]
        assert effects.to_dict() == pytest.approx(expected(*values), rel=1e-3), arguments


@for_models(lambda e: e.kind == "binary" and not e.is_dropout, twins=False)
@pytest.mark.parametrize("method", ["mpl", "orthogonal", "integrated"])
def test_subgroups_add_up(example, method):
    data = example.data(80)
    results = example.build(data).fit(method, R=30)
    whole, rows = results.get_margeff(), results.get_margeff("all").margeff
    np.testing.assert_allclose(rows.mean(), whole.margeff)
    for by in ("fixed", "arm"):
        parts, means = results.get_margeff(by=by), rows.groupby(data[by]).mean()
        # Unless the law is trusted, each subgroup is corrected for its own departure from it.
        allowed = 1e-10 if method == "integrated" else parts.margeff_se
        assert (np.abs(parts.margeff - means.to_numpy().ravel()) < allowed).all()
        shares = rows["x"].groupby(data[by]).count() / rows["x"].count()
        weights = np.kron(shares, np.eye(rows.shape[1]))
        np.testing.assert_allclose(weights @ parts.margeff, whole.margeff)
        errors = np.sqrt(np.diag(weights @ parts.margeff_cov @ weights.T))
        np.testing.assert_allclose(errors, whole.margeff_se, rtol=0.02)
    assert list(parts.margeff.index) == list(means.stack().index)
    if method == "integrated":
        assert parts.margeff["b", "x"] == pytest.approx(means.loc["b", "x"])
    assert "arm = b: x" in str(parts.summary())


def test_a_subgroup_with_levels_of_its_own():
    rng, arm = np.random.default_rng(0), np.arange(6000)[:, None] % 2
    x = rng.normal(size=(6000, 2))
    chance = expit(2 * arm + rng.normal(0, 0.5, arm.shape) + x)
    data = long(y=1 * (rng.random(x.shape) < chance), x=x, arm=arm)
    effects = LOGIT.build(data, "y ~ x").fit().get_margeff(by="arm")
    truth = [np.mean((chance * (1 - chance))[own::2]) for own in (0, 1)]
    assert (np.abs(effects.margeff - truth) < 2 * effects.margeff_se).all()
    assert (effects.margeff_se < 0.01).all()


def test_means_are_taken_within_subgroups():
    data = varying(LOGIT)
    results = LOGIT.build(data).fit("mpl")
    means = data.groupby("d")[["x", "w"]].mean()
    np.testing.assert_allclose(
        results.get_margeff("mean", by="d").margeff[1],
        results.get_margeff("overall", "dydx", means.loc[1].to_dict(), by=data["d"]).margeff[1],
    )


@dropout_models
def test_subgroups_of_visits_that_have_no_row(example):
    data = example.data(100)
    whole, attended = (example.build(d, "y ~ period").fit() for d in (data, data.dropna()))
    for by in ("period", "fixed"):
        np.testing.assert_allclose(
            attended.get_margeff(by=by).margeff, whole.get_margeff(by=by).margeff, rtol=1e-4
        )
    with pytest.raises(ValueError, match="only what its subject or its time sets"):
        attended.get_margeff(by="arm")


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("PanelProbitMNAR", "integrated"),
        ("DynamicPanelLogit", "integrated"),
        ("PanelAR1", "mpl"),
        ("PanelOrderedProbit", "integrated"),
        ("PanelOrderedLogit", "profile"),
        ("PanelNegativeBinomial", "mpl"),
    ],
)
@pytest.mark.slow
def test_the_errors_use_the_derivative(name, method):
    results = EXAMPLES[name].build(formula="y ~ x * w").fit(method)
    assert_errors_use_the_derivative(results, EffectOptions("mean", {"w": 1}, True, "arm"), 5e-3)


def test_the_correction_of_the_law_has_its_derivative_on_average():
    design = Ordinary("PanelLogit", 3000, 2, "trend")
    results = design.build(design(np.random.default_rng(0))).fit("orthogonal")
    assert_errors_use_the_derivative(results, EffectOptions("overall", None, True, None), 0.04)


def assert_errors_use_the_derivative(results, request, tolerance):
    analysis = results._analysis

    def effects(**changes):
        if "params" in changes and results.method in ("mpl", "profile"):
            layout = analysis.setup.layout
            changes["intercepts"] = Intercepts.at(layout.profile_at(changes["params"]), layout)
        fit = replace(analysis.fit, **changes)
        found = AveragedEffects(Analysis(analysis.setup, fit), request).averages()
        return found.values, found.errors(fit)[0]

    params, covariance = analysis.fit.params, analysis.fit.covariance
    slopes = approx_fprime(params, lambda p: effects(params=p)[0].to_numpy(), 1e-3, centered=True)
    through_params = effects()[1] - effects(covariance=0 * covariance)[1]
    np.testing.assert_allclose(through_params, slopes @ covariance @ slopes.T, tolerance, 1e-7)


@dynamic_models
def test_the_lags_effects_are_near_the_truth(example):
    design = LaggedPanel(example.model.__name__, 400, 14, (0.6, -0.3))
    model = example.build(design(np.random.default_rng(0)), "y ~ x", lags=2)
    truth = design.truth if example.kind == "real" else design.effects(np.random.default_rng(0))
    for method in ("orthogonal", "mpl"):
        effects = model.fit(method, R=30).get_margeff().summary_frame()[1:]
        assert (np.abs(effects["dy/dx"] - list(truth.values())) < 2.5 * effects["Std. Err."]).all()
        assert (effects["Std. Err."] < 0.016).all()


def test_static_effects_over_the_posterior_are_near_the_truth():
    effects = LOGIT.build(LOGIT.data(300)).fit("integrated").get_margeff()
    eta = np.random.default_rng(0).normal(0, 1.035, 10**5)
    truth = np.mean(expit(eta) * expit(-eta)) * np.array([0.7, -0.3])
    assert (np.abs(effects.margeff - truth) < 2.5 * effects.margeff_se).all()


def test_refusals():
    data = LOGIT.data(80).assign(
        size=lambda d: np.exp(d["w"]), gaps=lambda d: d["arm"].mask(d["x"] > 2)
    )
    results = LOGIT.build(data, "y ~ x + I(x**2) + x:fixed + arm + np.log(size)").fit("mpl")
    for arguments, message in [
        ({"atexog": {"fixed": 1}}, "Pass by='fixed'"),
        ({"atexog": {"z": 1}}, "is not available"),
        ({"atexog": {17: 1}}, "position 17"),
        ({"atexog": {"x": [1, 2]}}, "one value"),
        ({"atexog": {"arm": "q"}}, "has the level 'q'"),
        ({"atexog": {"I(x ** 2)": 1}}, "follows 'x'"),
        ({"atexog": {"size": -1}}, "undefined"),
        ({"by": "id"}, "at least two"),
        ({"by": "y"}, "chosen by the response"),
        ({"by": "gaps"}, "is missing in"),
        ({"at": "means"}, "Did you mean 'mean'"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.get_margeff(**arguments)
    with pytest.raises(ValueError, match="gives no errors"):
        results.get_margeff("all").summary()


@for_models(lambda example: example.kind in ("binary", "ordered", "count", "real"))
def test_the_derivatives_of_the_mean(example):
    family, eta = example.build()._setup.layout.family, np.linspace(-3, 3, 7)
    cuts = [np.array([0.5]), np.array([1.7])]
    below, here, above = (family.mean_terms([eta + step, *cuts]) for step in (-1e-4, 0, 1e-4))
    assert bool(here) == (not example.is_own)
    for low, d, high in zip(below, here, above, strict=True):
        np.testing.assert_allclose(d[0,], (high[()] - low[()]) / 2e-4, atol=1e-6)
        np.testing.assert_allclose(d.get((0, 0), 0), (high[0,] - low[0,]) / 2e-4, atol=1e-6)
