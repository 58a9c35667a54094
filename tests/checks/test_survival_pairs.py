"""The MPL's own errors are too small in survival pairs, and a fit that keeps them says so."""

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.large import Large
from panelmpl import StratLogNormal


def uncensored(T=2):
    design = Large("StratWeibull", 100, T, follow_up=np.inf)
    data = design(np.random.default_rng(0))
    return design.build(data), data


@pytest.mark.parametrize("method", ["mpl", "mcmpl"])
def test_a_named_method_warns_and_both_remedies_work(method):
    model, data = uncensored()
    remedies = "Use method='debiased'"
    with pytest.warns(SpecificationWarning, match=f"errors are too small.*{remedies}") as caught:
        fit = model.fit(method, cov_type="nonrobust")
    assert len(caught) == 1
    # The log ratio of a pair's times is logistic, which bounds the error of any estimate.
    gaps = np.diff(data["x"].to_numpy().reshape(-1, 2))
    least = np.sqrt(3 / (gaps**2).sum()) / fit.params["shape"]
    assert fit.bse["x"] < 0.93 * least
    for mended in (
        model.fit("debiased", cov_type="nonrobust"),
        model.fit(method, cov_type="cluster"),
    ):
        assert mended.bse["x"] > 0.95 * least


def test_triples_are_left_alone():
    assert "survival pairs" not in set(
        uncensored(T=3)[0].fit("mpl", cov_type="nonrobust").diagnose()["check"]
    )


def test_log_normal_pairs_keep_the_errors_of_a_paired_regression():
    rng, data = np.random.default_rng(1), uncensored()[1]
    data["y"] = np.exp(0.5 * data["x"] + data["id"] % 3 + rng.standard_normal(len(data)))
    fit = StratLogNormal.from_formula("y ~ x", data, "id", status="event").fit(
        "mpl", cov_type="nonrobust"
    )
    gaps = [np.diff(own.to_numpy().reshape(-1, 2)) for own in (np.log(data["y"]), data["x"])]
    assert fit.bse["x"] == pytest.approx(OLS(*gaps).fit().bse[0], rel=0.02)


def test_a_bias_is_the_one_warning_where_there_is_one():
    design = Large("StratLogLogistic", 500, 2, follow_up=np.inf)
    with pytest.warns(SpecificationWarning, match="leaves a bias") as caught:
        design.build(design(np.random.default_rng(0))).fit("mpl")
    assert len(caught) == 1
