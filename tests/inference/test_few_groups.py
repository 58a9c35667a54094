"""Errors and degrees of freedom of estimates that rest on few groups."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import InvalidTestWarning, SpecificationWarning

from benchmarks.ordinary import Centres, Policy
from panelmpl import PanelNegativeBinomial, PanelPoisson
from tests.examples import EXAMPLES, PLAIN, allow_bias, each_kind

pytestmark = allow_bias


def states(G, treated):
    return Policy("PanelPoisson", G, treated)(np.random.default_rng(0))


def over(groups, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **more}}


def bell_and_mccaffrey(glm, groups, name):
    """Return the error and its degrees of freedom, from the hat matrix of a fit with dummies."""
    root = np.sqrt(glm.mu)
    X, residuals = glm.model.exog * root[:, None], glm.resid_response.to_numpy() / root
    lines = np.linalg.pinv(X)
    maker, line = np.eye(len(X)) - X @ lines, lines[glm.model.exog_names.index(name)]
    columns = []
    for rows in (np.flatnonzero(groups == g) for g in np.unique(groups)):
        sizes, axes = np.linalg.eigh(maker[np.ix_(rows, rows)])
        kept = axes[:, sizes > 1e-8]
        columns.append(maker[:, rows] @ (kept / np.sqrt(sizes[sizes > 1e-8])) @ kept.T @ line[rows])
    G = np.array(columns)
    return np.linalg.norm(G @ residuals), np.trace(G @ G.T) ** 2 / ((G @ G.T) ** 2).sum()


@pytest.mark.parametrize("groups", ["id", "region"])
@pytest.mark.parametrize(("terms", "options"), [("x + C(t)", {}), ("x", {"absorb": "t"})])
def test_the_correction_is_bell_and_mccaffreys(terms, options, groups):
    data = states(12, 6).assign(region=lambda d: d["id"] // 2)
    results = PanelPoisson.from_formula(f"y ~ {terms}", data, "id", **options).fit(**over(groups))
    glm = smf.glm("y ~ x + C(t) + C(id)", data, family=sm.families.Poisson()).fit()
    expected = bell_and_mccaffrey(glm, data[groups].to_numpy(), "x")
    assert results.bse["x"] == pytest.approx(expected[0], rel=1e-4)
    # A state with next to no leverage counts as having none.
    assert results.df_inference["x"] == pytest.approx(expected[1], rel=1e-3)


@each_kind
def test_every_method_has_it(example):
    data = example.data(90, 6).assign(region=lambda d: d["id"] % 6)
    model = example.build(data)
    for method in example.methods:
        results, plain = (model.fit(method, 30, **over("region", **more)) for more in ({}, PLAIN))
        assert 3.5 < results.df_inference["x"] < 5.01, method
        assert results.bse["x"] == pytest.approx(plain.bse["x"], rel=0.2)
        assert np.isinf(plain.df_inference).all()


def test_many_groups_keep_the_plain_sandwich():
    model = EXAMPLES["PanelLogit"].build(EXAMPLES["PanelLogit"].data(300))
    results, plain = (model.fit("mpl", cov_type="cluster", cov_kwds=more) for more in (None, PLAIN))
    assert results.conf_int().equals(plain.conf_int())
    assert np.isinf(results.df_inference).all()


@pytest.mark.parametrize("name", ["PanelLogit", "StratWeibull"])
def test_the_degrees_of_freedom_run_through_everything(name):
    design = Centres(name, 4)
    data = design(np.random.default_rng(0))
    results = pickle.loads(pickle.dumps(design.build(data).fit("mpl", cov_type="cluster")))
    df, t = results.df_inference["x"], results.tvalues["x"]
    pvalue, ends = 2 * stats.t.sf(abs(t), df), results.conf_int().loc["x"]
    assert df == pytest.approx(3, abs=0.1)
    assert list(ends) == pytest.approx(
        stats.t.interval(0.95, df, results.params["x"], results.bse["x"])
    )
    tests = results.t_test("x = 0"), results.wald_test("x = 0", scalar=True)
    assert [results.pvalues["x"], *(float(test.pvalue) for test in tests)] == pytest.approx(
        [pvalue] * 3
    )
    ratio = results.lr_test("x = 0")
    assert ratio.pvalue == pytest.approx(stats.f.sf(ratio.statistic, 1, df))
    assert "P>|t|" in str(results.summary())
    stars = "*" * sum(pvalue < level for level in (0.1, 0.05, 0.01))
    assert (
        f"{results.params['x']:.4f}{stars} "
        in str(summary_col([results], stars=True, include_r2=False)) + " "
    )
    ratios = results.odds_ratios() if name == "PanelLogit" else results.time_ratios()
    assert list(ratios.loc["x", ["lower", "upper"]]) == pytest.approx(list(np.exp(ends)))
    row = results.get_prediction(data[:1], which="linear").summary_frame().iloc[0]
    assert row["ci_upper"] - row["predicted"] >= stats.norm.ppf(0.975) * row["se"] - 1e-12
    if name == "PanelLogit":
        assert results.get_margeff().df_inference["x"] < 5


@pytest.mark.parametrize(("treated", "groups"), [(1, "id"), (6, "region")])
def test_one_treated_group_warns_and_has_an_error(treated, groups):
    data = states(12, treated).assign(region=lambda d: d["id"] // 6)
    model = PanelPoisson.from_formula("y ~ x", data, "id", absorb="t")
    with pytest.warns(SpecificationWarning, match="too few for sandwich errors"):
        results = model.fit(**over(groups))
    assert results.df_inference["x"] == 1
    assert results.bse["x"] > 0.01


def test_a_joint_test_is_an_f_test_or_warns():
    design, terms = Centres("PanelLogit", 15), "x + z1 + z2 + z3"
    data = design(np.random.default_rng(0))
    results = design.build(data, terms).fit(cov_type="cluster")
    test, names = results.wald_test("z1, z2, z3", scalar=True), ["z1", "z2", "z3"]
    form = results.params[names] @ np.linalg.solve(
        results.cov_params().loc[names, names], results.params[names]
    )
    # In like groups it is Hotelling's test of 15 means.
    assert test.pvalue == pytest.approx(stats.f.sf(form * 12 / (3 * 14), 3, 12), rel=0.1)
    with pytest.warns(InvalidTestWarning, match="too few for a joint test of 3"):
        design.build(data[data["id"] < 5], terms).fit(cov_type="cluster").wald_test(
            "z1, z2, z3", scalar=True
        )


def test_dependence_is_seen_in_fifteen_clusters():
    data = Policy("PanelNegativeBinomial", 15, 7, shocks=0.3)(np.random.default_rng(0))
    model = PanelNegativeBinomial.from_formula("y ~ x", data, "id", absorb="t")
    assert model.fit(R=50).cov_type == "cluster"
    with pytest.warns(SpecificationWarning, match="too small: that of 'x'"):
        model.fit("mpl", cov_type="nonrobust")
