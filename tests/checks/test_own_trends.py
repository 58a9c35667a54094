"""The check for trends of the clusters' own."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from benchmarks.effects import OwnTrends
from benchmarks.ordinary import Ordinary, long, with_pairs


def trending(shared=1.0):
    return OwnTrends("PanelLogit", 100, 20, shared)(np.random.default_rng(1))


def fit(data, **options):
    return panelmpl.PanelLogit.from_formula("y ~ x + t", data, "id", time="t", **options).fit("mpl")


def test_the_warning_measures_the_bias_that_its_remedy_removes():
    with pytest.warns(SpecificationWarning, match="trends of their own.*slopes='t'"):
        biased = fit(trending())
    mended, check = fit(trending(), slopes="t"), biased.diagnose().set_index("check")
    gap = (biased.params["x"] - mended.params["x"]) / biased.bse["x"]
    assert check.loc["own trends", "shift"] == pytest.approx(gap, rel=0.4)
    assert abs(mended.params["x"] - 1) < 2 * mended.bse["x"]
    assert "own trends" not in mended.diagnose()["check"].tolist()


def test_a_few_large_counts_do_not_hide_them():
    design = OwnTrends("PanelPoisson", 100, 20)
    for seed in range(5):
        with pytest.warns(SpecificationWarning, match="trends of their own"):
            design.build(design(np.random.default_rng(seed))).fit()


def test_the_bias_that_a_lag_has_lost_is_no_trend():
    design = OwnTrends("PanelAR1", 3000, 4, shared=0.0, lag=0.5)
    checks = design.build(design(np.random.default_rng(0))).fit("orthogonal").diagnose()
    assert checks.set_index("check").loc["own trends", "pvalue"] > 0.01


def test_pairs_among_long_clusters_are_no_trend():
    design = Ordinary("PanelLogit", 2000, 12)
    data = with_pairs(design, 0.8, np.random.default_rng(0))
    checks = design.build(data, time="t").fit().diagnose().set_index("check")
    assert checks.loc["own trends", "pvalue"] > 0.01


def test_trends_in_the_covariate_alone_pass():
    check = fit(trending(shared=0.0)).diagnose().set_index("check").loc["own trends"]
    assert check["pvalue"] > 0.01
    assert not check["remedy"]


def test_a_term_that_is_itself_a_trend_is_not_judged():
    """The arms' growth curves bend and subjects leave, as in a feeding trial."""
    rng, time = np.random.default_rng(0), np.arange(19.0)
    arm, last = np.arange(80)[:, None] % 3, rng.integers(12, 20, (80, 1))
    y = rng.normal(0, 0.05, (80, 1)) * time + np.exp(-time / 2) + rng.normal(0, 0.2, (80, 19))
    data = long(y=np.where(time < last, y, np.nan), arm=arm)
    results = panelmpl.PanelNormal.from_formula("y ~ t * C(arm)", data, "id", time="t").fit()
    assert "own trends" not in set(results.diagnose()["check"])
