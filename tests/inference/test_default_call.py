"""With no method named, a fit follows the rule that its docstring states."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from benchmarks.assumptions import Reacting
from benchmarks.large import Large
from benchmarks.ordinary import Centres, Endpoints, Ordinary, Policy
from panelmpl import PanelLogit, PanelProbit, compare, datasets
from tests.examples import EXAMPLES, every_model, hiv_model, toenail_model

SHORT = {
    "PanelLogit": (Ordinary("PanelLogit", 400, 2), "conditional"),
    "PanelProbit": (Ordinary("PanelProbit", 400, 3), "orthogonal"),
    "PanelOrderedProbit": (Ordinary("PanelOrderedProbit", 400, 2), "orthogonal"),
    "DynamicPanelLogit": (Ordinary("DynamicPanelLogit", 200, 3), "orthogonal"),
    "PanelAR1": (Ordinary("PanelAR1", 300, 3, lag=0.8), "orthogonal"),
    "PanelLogitMNAR": (Ordinary("PanelLogitMNAR", 500, 4, missing="paper"), "orthogonal"),
}
short = pytest.mark.parametrize(("design", "method"), SHORT.values(), ids=SHORT)
quiet = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def drawn(design, seed=0):
    return design(np.random.default_rng(seed))


def built(design, **options):
    return design.build(drawn(design), **options)


def errors(results):
    return results.default_model_infos["Standard errors"](results)


def rule(name):
    """Return the method in long clusters, and in others."""
    own = {"PanelLogit": "conditional", "PanelPoisson": "ppml", "PanelNormal": "within"}
    own |= {"StratCox": "partial", "PanelMultinomialLogit": "conditional", "OwnNormal": "mcmpl"}
    if name in own:
        return own[name], own[name]
    if any(word in name for word in ("Dynamic", "AR1", "MNAR", "Dropout")):
        return "orthogonal", "orthogonal"
    return "mpl", "orthogonal" if name.endswith(("Logit", "Probit")) else "debiased"


@every_model
@quiet
def test_the_method_is_as_stated_and_its_name_repeats_the_fit(example):
    for n_clusters, method in zip((25, 26), rule(example.name), strict=True):
        model = example.build(example.data(n_clusters, 5), "y ~ x")
        results = model.fit(R=20)
        assert (results.method, results.cov_type) == (method, "cluster")
    again = model.fit(results.method, R=20)
    assert again.params.equals(results.params)
    assert again.cov_params().equals(results.cov_params())


@short
def test_short_clusters_leave_no_bias_and_no_warning(design, method):
    results = built(design).fit()
    assert results.method == method
    assert len(results.summary().extra_txt.splitlines()) <= 3
    for name, value in design.slopes.items():
        assert abs(results.params[name] - value) < 3 * results.bse[name]


@quiet
def test_the_responses_the_seed_and_the_order_have_no_say():
    """Most clusters of the second sample have no event, and say nothing."""
    design = Large("StratWeibull", 26, 5)
    samples = drawn(design), drawn(replace(design, follow_up=0.3)), drawn(design)[::-1]
    fits = [design.build(data).fit(rng=seed) for seed, data in enumerate(samples)]
    assert fits[1].n_groups < 20
    assert {(fit.method, errors(fit)) for fit in fits} == {("debiased", "by id")}
    assert design.build(samples[2]).fit().bse.tolist() == pytest.approx(fits[0].bse.tolist())


@pytest.mark.parametrize(
    ("sizes", "method"),
    [([5] * 25 + [1] * 50, "mpl"), ([2] * 15 + [100] * 10, "orthogonal")],
    ids=["single rows do not count", "the mean is harmonic"],
)
@quiet
def test_clusters_of_unequal_size(sizes, method):
    rng, ids = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    data = pd.DataFrame(
        {"id": ids, "x": rng.normal(size=len(ids)), "y": rng.random(len(ids)) < 0.5}
    )
    assert PanelProbit.from_formula("y ~ x", data, "id").fit(R=20).method == method


@quiet
def test_trials_and_frequencies_count_and_split_follow_up_does_not():
    data = drawn(Ordinary("PanelProbit", 25, 5)).assign(n=4)
    assert (
        PanelProbit.from_formula("y ~ x", data[data["t"] < 2], "id", trials="n").fit().method
        == "mpl"
    )
    repeated = PanelProbit.from_formula("y ~ x", data, "id", weights="n")
    assert (repeated.fit().method, repeated.fit(cov_type="nonrobust").method) == (
        "mpl",
        "orthogonal",
    )
    pairs = drawn(Large("StratWeibull", 40, 2)).assign(person=range(80))
    pieces = pd.concat(
        pairs.assign(
            start=pairs["y"] * (k / 8),
            y=pairs["y"] * ((k + 1) / 8),
            event=pairs["event"] & (k == 7),
        )
        for k in range(8)
    )
    for named in ({}, {"subjects": "person"}):
        model = panelmpl.StratWeibull.from_formula(
            "y ~ x", pieces, "id", status="event", entry="start", **named
        )
        assert model.fit().method == "debiased"


@pytest.mark.parametrize(
    ("options", "given", "method"),
    [
        ({"slopes": "t"}, {}, "debiased"),
        ({"absorb": "level"}, {}, "debiased"),
        ({}, {"cov_type": "nonrobust"}, "mpl"),
        ({}, {"cov_kwds": {"groups": "level"}}, "mpl"),
    ],
)
@quiet
def test_what_stands_in_for_a_method_that_cannot_take_the_arguments(options, given, method):
    design = Ordinary("PanelProbit", 200, 8)
    data = drawn(design).assign(level=np.random.default_rng(1).integers(41, size=1600))
    assert design.build(data, **options).fit(**given).method == method


@pytest.mark.parametrize(("n_clusters", "method"), [(32, "mpl"), (33, "debiased")])
@quiet
def test_each_slope_counts_as_an_effect(n_clusters, method):
    design = Ordinary("PanelLogit", n_clusters, 16)
    assert design.build(drawn(design), slopes="t").fit().method == method


@pytest.mark.parametrize("method", [None, "mcmpl", "mpl"])
@pytest.mark.parametrize(
    ("name", "own", "title"),
    [
        ("PanelNormal", "within", "within estimator"),
        ("StratCox", "partial", "partial likelihood"),
        ("PanelPoisson", "ppml", "Poisson pseudo-maximum likelihood"),
    ],
)
def test_a_fit_is_named_for_what_ran(name, own, title, method):
    results = EXAMPLES[name].build().fit(method)
    assert results.method == own
    assert title in str(results.summary())
    assert "mpl" not in str(results.summary()) + str(compare([results]))


def test_the_papers_trials():
    hiv = hiv_model().fit()
    assert (hiv.method, hiv.cov_type) == ("mpl", "nonrobust")
    assert [hiv.params["treatment"], hiv.bse["treatment"]] == pytest.approx(
        [-0.991, 0.564], abs=1e-3
    )
    toenail = toenail_model().fit(method="mcmpl", R=500)
    assert toenail.bse["month:treatment"].round(2) == 0.15
    assert "missing_Intercept" in toenail.params


@pytest.mark.parametrize(
    ("model", "few"),
    [("PanelLogit", "Hessian"), ("StratWeibull", "Hessian"), ("PanelPoisson", "by row")],
)
@pytest.mark.parametrize("method", [None, "mcmpl", "profile"])
def test_errors_are_by_cluster_from_twenty_clusters_on(model, few, method):
    assert errors(built(Centres(model, 19)).fit(method, R=20)) == few
    assert errors(built(Centres(model, 20)).fit(method, R=20)) == "by id"


@pytest.mark.parametrize("options", [{"time": "t"}, {"absorb": "t"}, {"slopes": "t"}])
def test_a_panel_has_errors_by_cluster_however_few(options):
    data = drawn(Policy("PanelPoisson", 8, 4))
    assert (
        errors(panelmpl.PanelPoisson.from_formula("y ~ x", data, "id", **options).fit()) == "by id"
    )
    one = panelmpl.PanelPoisson.from_formula("y ~ x", data[data["id"] == 0], "id", time="t")
    assert errors(one.fit()) == "by row"


def test_errors_by_row_are_those_of_least_squares_with_dummies():
    data = drawn(design := Centres("PanelNormal", 4))
    expected = smf.ols("y ~ x + C(id)", data).fit(cov_type="HC2").bse["x"]
    assert design.build(data).fit().bse["x"] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("given", [{}, {"cov_type": "cluster"}, {"method": "mpl"}])
@pytest.mark.parametrize("model", ["StratCox", "StratWeibull"])
def test_subjects_across_strata(model, given):
    model = built(Endpoints(model, 150, 6))
    results, expected = model.fit(**given), model.fit(cov_kwds={"groups": "id"})
    assert errors(results) == "by id"
    assert results.bse.tolist() == pytest.approx(expected.bse.tolist())
    assert results.bse["x"] > 1.5 * model.fit(cov_type="nonrobust").bse["x"]


def test_subjects_within_a_few_centres_or_numbered_afresh_in_many():
    options = {"status": "infection", "entry": "start"}
    build = panelmpl.StratCox.from_formula
    unnamed = build("stop ~ treated", datasets.load_cgd(), "center", **options)
    named = build("stop ~ treated", datasets.load_cgd(), "center", subjects="id", **options).fit()
    assert named.bse.item() == pytest.approx(unnamed.fit(cov_kwds={"groups": "id"}).bse.item())
    eyes = drawn(Large("StratWeibull", 100, 2))
    assert errors(build("y ~ x", eyes, "id", status="event", subjects="t").fit()) == "by id"


@pytest.mark.parametrize(
    ("static", "dynamic"),
    [
        ("PanelLogit", "DynamicPanelLogit"),
        ("PanelProbit", "DynamicPanelProbit"),
        ("PanelNormal", "PanelAR1"),
    ],
)
@pytest.mark.parametrize("terms", ["x + lag(y)", "lag(y, 2) + x + lag(y, k=1)"])
def test_a_lag_of_the_response_gives_the_dynamic_model(static, dynamic, terms):
    data = drawn(design := Ordinary(dynamic, 150, 5))
    model = getattr(panelmpl, static).from_formula(f"y ~ {terms}", data, "id", time="t")
    results = pickle.loads(pickle.dumps(model.fit()))
    expected = design.build(data, lags=terms.count("lag")).fit()
    assert set(terms.split(" + ")) <= set(results.params.index)
    np.testing.assert_allclose(results.conf_int(), expected.conf_int())
    np.testing.assert_allclose(results.predict(data[:12]), expected.predict(data[:12]))


def test_a_further_lag_joins_those_of_a_dynamic_model():
    data = drawn(design := Ordinary("PanelAR1", 150, 5))
    results = design.build(data, "x + lag(y, 2)").fit()
    assert list(results.params.index) == ["x", "lag_y", "lag(y, 2)", "sigma"]
    np.testing.assert_allclose(results.params, design.build(data, lags=2).fit().params)


@pytest.mark.parametrize(
    ("design", "formula", "method"),
    [
        (Reacting("PanelPoisson", 300, 6, 0.0, 0.4), "y ~ x + np.log1p(lag(y))", "gmm"),
        (Reacting("PanelNormal", 300, 6, 0.0, 0.4), "I(y - lag(y)) ~ x + lag(y)", "gmm"),
        (Reacting("PanelLogit", 200, 12, 0.0, 0.5), "y ~ x * lag(y)", "jackknife"),
        (Reacting("PanelOrderedLogit", 200, 12, 0.0, 0.5), "y ~ x + lag(y)", "jackknife"),
    ],
)
def test_any_other_function_of_it_is_feedback(design, formula, method):
    build = getattr(panelmpl, design.model).from_formula
    model, expected = (
        build(formula, drawn(design), "id", time="t", feedback=f) for f in (None, True)
    )
    results = model.fit()
    assert results.method == method
    assert results.params.equals(expected.fit(method).params)


def test_a_lag_of_part_of_the_response_is_not():
    formula = "I(deaths / population) ~ beer_tax + lag(np.log(population))"
    model = panelmpl.PanelNormal.from_formula(
        formula, datasets.load_road_deaths(), "state", time="year"
    )
    assert model.fit().method == "within"


@short
@pytest.mark.slow
def test_every_member_answers_in_short_clusters(design, method):
    data = design(np.random.default_rng(0)).assign(z=lambda d: np.sin(np.arange(len(d))))
    model = design.build(data)
    results = pickle.loads(pickle.dumps(model.fit()))
    assert np.isfinite([results.llf, results.aic, results.bic]).all()
    low, high = results.conf_int(method="lr").loc["x"]
    assert low < results.params["x"] < high
    assert results.lr_test("x = 0").pvalue < 1e-3
    assert np.isfinite(results.profile("x", [low, high])).all(axis=None)
    assert results.bootstrap(3, progress=False).n_failed == 0
    assert np.isfinite(results.get_margeff().margeff_se).all()


def test_nested_fits_are_compared_in_short_clusters():
    data = Ordinary("PanelProbit", 400, 3)(np.random.default_rng(0))
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    larger, smaller = (
        PanelProbit.from_formula(f, data, "id").fit() for f in ("y ~ x + z", "y ~ x")
    )
    assert larger.compare_lr_test(smaller)[1] == pytest.approx(larger.lr_test("z = 0").pvalue, 1e-3)
    assert "robust score" in larger.plot_profile("x").axes[0].get_legend().get_texts()[0].get_text()


def matched_pairs():
    exposed = np.random.default_rng(0).random((300, 2)) < [0.85, 0.7]
    return pd.DataFrame(
        {"id": np.arange(300).repeat(2), "x": 1 * exposed.ravel(), "y": [1, 0] * 300}
    )


def test_matched_pairs_give_the_conditional_logit():
    data = matched_pairs()
    model = PanelLogit.from_formula("y ~ x", data, "id")
    expected = ConditionalLogit(data["y"], data[["x"]], groups=data["id"]).fit(method="newton")
    np.testing.assert_allclose(
        model.fit(cov_type="nonrobust").conf_int(), expected.conf_int(), rtol=1e-4
    )
    with pytest.warns(SpecificationWarning) as caught:
        model.fit("integrated")
    assert any("as in matched sets" in str(warning.message) for warning in caught)
