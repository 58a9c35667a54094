import numpy as np
import pytest
import statsmodels.formula.api as smf

from panelmpl import PanelLogit, datasets
from tests.examples import (
    EXAMPLES,
    PLAIN,
    TOENAIL_TERMS,
    allow_bias,
    each_family,
    hiv_model,
    likelihood_of,
    toenail_model,
    union_model,
)

pytestmark = allow_bias


@pytest.fixture(scope="module")
def pair():
    """Our profile fit, and statsmodels' logit with dummies."""
    data = EXAMPLES["PanelLogit"].data()
    data = data[data.groupby("id")["y"].transform("std") > 0]
    ours = PanelLogit.from_formula("y ~ C(arm) + x + w - 1", data, "id")
    return data, ours, smf.logit("y ~ C(id) + C(arm) + x + w", data)


def test_tests_equal_statsmodels(pair):
    ours, theirs = pair[1].fit("profile", cov_type="nonrobust"), pair[2].fit(disp=0)
    joint = "x + w = 0.2, C(arm)[T.b] = 0"
    np.testing.assert_allclose(
        ours.t_test(joint).summary_frame(), theirs.t_test(joint).summary_frame(), atol=1e-5
    )
    assert ours.wald_test(joint).pvalue == pytest.approx(
        theirs.wald_test(joint, scalar=True).pvalue, rel=1e-5
    )
    assert ours.f_test(joint).pvalue == pytest.approx(theirs.f_test(joint).pvalue, rel=1e-5)
    terms = ours.wald_test_terms().table
    np.testing.assert_allclose(
        terms, theirs.wald_test_terms(scalar=True).table.loc[terms.index].astype(float), rtol=1e-4
    )
    assert list(ours.wald_test_terms(skip_single=True).table.index) == ["C(arm)"]
    np.testing.assert_allclose(
        ours.odds_ratios()[["lower", "upper"]],
        np.exp(theirs.conf_int().loc[ours.params.index]),
        rtol=1e-5,
    )


@pytest.mark.parametrize("coarse", [False, True])
def test_sandwich_equals_statsmodels(pair, coarse):
    data, ours, theirs = pair
    groups = data["id"] // (4 if coarse else 1)
    results = ours.fit(
        "profile", cov_type="cluster", cov_kwds=PLAIN | ({"groups": groups} if coarse else {})
    )
    expected = theirs.fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    factor = np.sqrt(groups.nunique() / (groups.nunique() - 1))
    np.testing.assert_allclose(results.bse, expected.bse[results.params.index] * factor, rtol=1e-5)


@each_family
def test_cluster_scores_balance_and_agree_with_the_hessian(example):
    model = example.build_simplest(example.data(400))
    plain, robust = (
        model.fit("mcmpl", R=20, cov_type="nonrobust"),
        model.fit("mcmpl", R=20, cov_type="cluster"),
    )
    assert robust.cov_type == "cluster"
    likelihood = likelihood_of(robust)
    scores = likelihood.objective.cluster_scores(likelihood.top)
    np.testing.assert_allclose(scores.sum(axis=1), 0, atol=1e-3)
    np.testing.assert_allclose(
        robust.bse[example.named("x")], plain.bse[example.named("x")], rtol=0.3
    )


def test_a_coarser_grouping():
    assert union_model().fit("mpl", cov_type="cluster", cov_kwds={"groups": "educ"}).bse.gt(0).all()
    with pytest.raises(ValueError, match="at least two"):
        union_model().fit(
            cov_type="cluster", cov_kwds={"groups": np.ones(len(datasets.load_union()))}
        )


def test_beside_an_infinite_estimate():
    results = toenail_model(missing_formula=TOENAIL_TERMS).fit("profile")
    assert results.at_boundary
    assert results.t_test("month = 0").pvalue == pytest.approx(results.pvalues["month"])
    assert results.wald_test("month:treatment = 0").pvalue == pytest.approx(
        results.pvalues["month:treatment"]
    )
    np.testing.assert_allclose(results.wald_test_terms().table["pvalue"], results.pvalues[:-1])
    np.testing.assert_allclose(results.t_test(np.eye(6)).effect, results.params)
    np.testing.assert_allclose(np.diag(results.cov_params()), results.bse**2)
    with pytest.raises(ValueError, match=r"'missing_severe' is at the end of its range.*lr_test"):
        results.wald_test("missing_severe = 0")


def test_joint_tests_survive_extreme_scales():
    scaled = union_model("union ~ I(lwage * 1e8) + I(exper / 1e8)").fit("mpl").wald_test(np.eye(2))
    assert scaled.statistic == pytest.approx(
        union_model("union ~ lwage + exper").fit("mpl").wald_test(np.eye(2)).statistic
    )


def test_ratios_where_the_model_has_them():
    results = hiv_model().fit("mpl")
    np.testing.assert_allclose(
        results.time_ratios()[["lower", "upper"]], np.exp(results.conf_int()[:1])
    )
    with pytest.raises(NotImplementedError, match="time_ratios"):
        results.odds_ratios()
    with pytest.raises(NotImplementedError, match="no constant hazard"):
        EXAMPLES["StratLogNormal"].fit().hazard_ratios()


def test_t_and_f_take_their_degrees_of_freedom_from_the_groups():
    example = EXAMPLES["PanelNormal"]
    model = example.build(example.data(40))
    results = model.fit(cov_type="cluster", cov_kwds={"small_sample": False})
    assert results.f_test("x = 0").df_denom == results.t_test("x = 0", use_t=True).df_denom == 39
    assert model.fit(cov_type="nonrobust").f_test("x = 0").df_denom <= results.df_resid
