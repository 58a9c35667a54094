"""The orthogonal estimator, on real data and at the extremes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    SpecificationWarning,
)

from benchmarks.designs import ShortPanel
from benchmarks.studies.short_clusters import STEEP, build
from panelmpl import DynamicPanelLogit, PanelLogit, PanelLogitMNAR, PanelProbit, datasets
from tests.examples import (
    EXAMPLES,
    FROM_R,
    PLAIN,
    TOENAIL_TERMS,
    allow_dependence,
    allow_shared_gaps,
    binary_models,
    toenail_model,
    union_model,
)

UNION = "union ~ married + lwage"


def test_the_logit_is_the_conditional_one():
    model = union_model(UNION)
    results, conditional = model.fit("orthogonal"), model.fit("conditional", cov_type="cluster")
    assert (np.abs(results.params - conditional.params) < 0.01 * conditional.bse).all()
    np.testing.assert_allclose(results.bse, conditional.bse, rtol=0.01)
    assert (results.nobs, results.n_groups, results.cov_type) == (4360, 545, "cluster")
    assert not results.mc_bse.any()


@pytest.mark.parametrize(
    ("model", "estimates", "errors"),
    [
        (lambda: union_model(UNION, PanelProbit), [0.005, 0.273], [0.101, 0.113]),
        (
            lambda: union_model(UNION, DynamicPanelLogit, time="year"),
            [0.10, 0.45, 1.48],
            [0.20, 0.22, 0.18],
        ),
    ],
)
def test_union_as_in_a_direct_implementation(model, estimates, errors):
    results = model().fit("orthogonal")
    np.testing.assert_allclose(results.params, estimates, atol=0.005)
    # Those errors take the expected slope of the equations, and ours the observed one.
    np.testing.assert_allclose(results.bse, errors, rtol=0.12)


def test_the_dynamic_logit_agrees_with_cquad():
    cquad = FROM_R["dynamic logit, pseudo conditional"]
    results = union_model(UNION, DynamicPanelLogit, time="year").fit("orthogonal")
    gaps = results.params - list(cquad["params"].values())
    assert (np.abs(gaps) < list(cquad["bse"].values())).all()


def test_toenail_as_in_a_direct_implementation():
    results = toenail_model(missing_formula=TOENAIL_TERMS).fit("orthogonal")
    gaps = results.params.iloc[[0, 1, -1]] - [-0.34, -0.17, 0.85]
    assert (np.abs(gaps) < np.array([0.07, 0.15, 0.49]) / 3).all()
    # Both arms' patterns are all summed, so nothing is random.
    assert not results.mc_bse.any()
    assert "Test of missing_severe = 0" in results.summary().extra_txt


@pytest.mark.large
def test_is_consistent_where_the_law_is_wrong():
    design = ShortPanel("logit", 6000, 4, "spread", STEEP)
    model = build(design, design(np.random.default_rng(0)))
    with pytest.warns(SpecificationWarning, match="The normal law for the clusters' levels"):
        results, integrated = model.fit("orthogonal"), model.fit("integrated")
    assert (np.abs(results.params - [1, *STEEP]) < 3 * results.bse).all()
    assert 1 - integrated.params["x"] > 5 * integrated.bse["x"]


def panel(rng, levels, sizes, cdf=expit):
    ids = np.arange(len(levels)).repeat(sizes)
    x = rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "x": x, "y": 1 * (rng.random(len(ids)) < cdf(levels[ids] + x))})


EXTREMES = {
    "rare outcomes": lambda rng: (rng.normal(-4.5, 1, 3000), 4),
    "no spread": lambda rng: (np.zeros(500), 4),
    "wide spread": lambda rng: (rng.normal(0, 4, 800), 5),
    "one huge cluster": lambda rng: (rng.normal(0, 1, 200), [5000] + [4] * 199),
    "a huge outlying cluster": lambda rng: (np.r_[3, rng.normal(0, 0.2, 199)], [5000] + [4] * 199),
    "pairs and singletons": lambda rng: (rng.normal(0, 1, 1500), [1, 2] * 750),
    "a few long clusters": lambda rng: (rng.normal(0, 1, 6), [60, 90, 140, 200, 30, 70]),
}


@pytest.mark.parametrize("extreme", EXTREMES)
@pytest.mark.parametrize("method", ["orthogonal", "integrated"])
def test_extremes(extreme, method):
    rng = np.random.default_rng(0)
    model = PanelLogit.from_formula("y ~ x", panel(rng, *EXTREMES[extreme](rng)), "id")
    results, conditional = model.fit(method), model.fit("conditional")
    assert results.converged
    assert abs(results.params["x"] - conditional.params["x"]) < conditional.bse["x"]
    assert results.bse["x"] == pytest.approx(conditional.bse["x"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("extreme", ["rare outcomes", "wide spread", "one huge cluster"])
def test_extremes_of_the_probit(extreme):
    rng = np.random.default_rng(0)
    levels, sizes = EXTREMES[extreme](rng)
    data = panel(rng, levels + 1.5 * (extreme == "rare outcomes"), sizes, ndtr)
    results = PanelProbit.from_formula("y ~ x", data, "id").fit("orthogonal")
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.5


@pytest.mark.slow
def test_monte_carlo_errors_are_the_spread_over_seeds():
    model = EXAMPLES["PanelLogitMNAR"].build_simplest()
    fits = [model.fit("orthogonal", 100, seed) for seed in range(30)]
    ratios = np.std([fit.params for fit in fits], axis=0, ddof=1) / np.mean(
        [fit.mc_bse for fit in fits], axis=0
    )
    assert ((ratios > 0.65) & (ratios < 1.45)).all()


@pytest.mark.parametrize("method", ["orthogonal", "integrated"])
def test_counts_say_what_was_used(method):
    example = EXAMPLES["DynamicPanelLogit"]
    data = example.data()
    data.loc[data["id"] == 0, ["y", "arm"]] = [0, "z"]
    with pytest.warns(CollinearityWarning):
        results = example.build(data, "y ~ x + arm").fit(method)
    assert (results.nobs, results.n_groups) == (295, 59)
    assert results.dropped.to_dict("index") == {
        "first row of a spell": {"rows": 60, "clusters": 0},
        "a level that was left out": {"rows": 5, "clusters": 1},
    }
    assert np.isfinite(results.group_effects).sum() == 59


@pytest.mark.parametrize("method", ["orthogonal", "integrated"])
@binary_models
def test_coarser_clustering(example, method):
    data = example.data(40, 4)
    doubled = pd.concat([data, data.assign(id=data["id"] + 40)]).assign(pair=lambda d: d["id"] % 40)
    model = example.build_simplest(doubled)
    plain = model.fit(method, cov_type="cluster", cov_kwds=PLAIN)
    paired = model.fit(method, cov_type="cluster", cov_kwds={"groups": "pair"} | PLAIN)
    assert paired.bse["x"] / plain.bse["x"] == pytest.approx(np.sqrt(2), rel=0.02)
    assert "cluster (40 groups)" in str(paired.summary())


def test_a_prior_that_matters_is_reported():
    def notes(N, T):
        design = ShortPanel("logit", N, T, "normal", (-1.5, 0.5, 0.0))
        results = build(design, design(np.random.default_rng(0))).fit("orthogonal", 100)
        assert np.isfinite(results.conf_int()).all(axis=None)
        return results.summary().extra_txt

    assert "its prior" in notes(60, 3)
    assert "its prior" not in notes(500, 8)


def test_no_test_of_mcar_without_an_intercept():
    for method in ("orthogonal", "integrated", "conditional"):
        summary = (
            EXAMPLES["PanelLogitMNAR"]
            .build_simplest(EXAMPLES["PanelLogitMNAR"].data(200))
            .fit(method, 50, cov_type="nonrobust")
            .summary2()
        )
        assert "at random" not in str(summary)
        assert summary.tables[1].loc["missing_y", ["z", "P>|z|"]].isna().all()


@pytest.mark.parametrize("method", ["orthogonal", "integrated"])
@allow_dependence
def test_a_visit_that_is_never_missed(method):
    results = toenail_model(missing_formula="C(visit)").fit(method)
    assert "no finite estimate for 'missing_Intercept'" in results.summary().extra_txt
    assert results.params["missing_Intercept"] == -np.inf
    assert np.isfinite(results.bse.iloc[[0, 1, -1]]).all()


@pytest.mark.parametrize("method", ["orthogonal", "integrated"])
def test_sensitivity(method):
    design = ShortPanel("logit", 150, 4, "normal", (-1.0, 0.5, 0.5))
    data = design(np.random.default_rng(0))
    results = PanelLogitMNAR.from_formula("y ~ x", data, "id", missing_formula="x").fit(method)
    table = results.sensitivity([-np.inf, np.inf, results.params["missing_y"]])
    filled = [PanelLogit.from_formula("y ~ x", data.fillna(y), "id").fit(method) for y in (0, 1)]
    expected = [fit.params["x"] for fit in (*filled, results)]
    np.testing.assert_allclose(table["estimate"], expected, atol=2e-3)


def test_survival_models_refuse_it():
    with pytest.raises(ValueError, match="'orthogonal' is not available"):
        EXAMPLES["StratWeibull"].build().fit("orthogonal")


@allow_shared_gaps
def test_spells_too_short_to_identify_anything_warn():
    def fit(*absent):
        union = datasets.load_union()
        union = union[~union["year"].isin(absent)]
        model = DynamicPanelLogit.from_formula("union ~ lwage", union, "person", time="year")
        return model.fit("orthogonal")

    assert fit(1983).converged
    with pytest.warns(SpecificationWarning, match="almost nothing within clusters about 'lwage'"):
        fit(1982, 1985)
