"""The Poisson and the negative binomial, against R, statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import EstimationError, PanelNegativeBinomial, PanelPoisson, datasets
from panelmpl._families.counts.base import Counted
from panelmpl._families.counts.negative_binomial import NegativeBinomial
from tests import direct
from tests.examples import EXAMPLES, FROM_R, PLAIN, assert_same, count_models, fitted_function

pytestmark = pytest.mark.filterwarnings("ignore:The clusters are too short")

POISSON, NEGATIVE_BINOMIAL = EXAMPLES["PanelPoisson"], EXAMPLES["PanelNegativeBinomial"]


def epilepsy(model, **options):
    options = options or {"exposure": "weeks"}
    formula = "seizures ~ after + after:treated"
    return model.from_formula(formula, datasets.load_epilepsy(), "patient", **options)


def test_the_poisson_as_in_r():
    with pytest.warns(SpecificationWarning, match="overdispersed.*Leave cov_type out"):
        results = epilepsy(PanelPoisson).fit("profile", cov_type="nonrobust")
    assert results.params.to_dict() == pytest.approx(FROM_R["poisson"]["params"], abs=1e-6)
    assert results.bse.to_dict() == pytest.approx(FROM_R["poisson"]["bse"], abs=1e-6)


def test_the_negative_binomial_as_in_r():
    expected = FROM_R["negative binomial, profile"]
    for options in ({"exposure": "weeks"}, {"offset": "np.log(weeks)"}):
        results = epilepsy(PanelNegativeBinomial, **options).fit("profile")
        assert results.params.to_dict() == pytest.approx(expected["params"], abs=2e-6)
        assert results.llf == pytest.approx(expected["llf"])


def test_the_poisson_needs_no_correction():
    model = POISSON.build()
    for method in ("mcmpl", "mpl", "conditional"):
        results = model.fit(method, cov_type="nonrobust")
        assert results.cov_params().equals(model.fit("profile", cov_type="nonrobust").cov_params())
        assert not results.summary().extra_txt
    assert "biased" not in model.fit("profile", cov_type="nonrobust").summary().extra_txt


@count_models
def test_as_a_glm_with_dummies(example):
    data = example.data(40).assign(size=lambda d: 1 + d["period"] % 2)
    results = example.build(data, exposure="size").fit("profile", cov_type="cluster")
    data = data[data.groupby("id")["y"].transform("sum") > 0]
    family = sm.families.Poisson()
    if "alpha" in results.params:
        family = sm.families.NegativeBinomial(alpha=results.params["alpha"])
    glm = smf.glm("y ~ C(id) + x + w", data, family=family, exposure=data["size"]).fit(tol=1e-12)
    np.testing.assert_allclose(results.rate_ratios()["estimate"], np.exp(glm.params[-2:]), 1e-6)
    for ours, theirs in [
        (results.predict(data), glm.fittedvalues),
        (results.predict(data, exposure=3), 3 * glm.fittedvalues / data["size"]),
        (results.resid_response, glm.resid_response),
        (results.resid_pearson, glm.resid_pearson),
        (results.resid_dev, glm.resid_deviance),
    ]:
        np.testing.assert_allclose(ours[data.index], theirs, atol=1e-5)
    expected = glm.params["x"] * glm.fittedvalues.sum() / 240
    assert results.get_margeff().margeff["x"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 0.37, 1.23e9])
def test_responses_that_are_not_counts(scale):
    data = NEGATIVE_BINOMIAL.data().assign(flow=lambda d: (d["y"] + np.pi * (d["y"] > 2)) * scale)
    model = POISSON.build(data, "flow ~ x + w")
    results, data = model.fit(cov_kwds=PLAIN), data[data.groupby("id")["y"].transform("sum") > 0]
    glm = smf.glm("I(flow / scale) ~ C(id) + x + w", data, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    count = data["id"].nunique()
    np.testing.assert_allclose(results.params, glm.params[-2:], rtol=1e-6)
    np.testing.assert_allclose(results.bse, glm.bse[-2:] * np.sqrt(count / (count - 1)), rtol=1e-5)
    with pytest.warns(SpecificationWarning, match="not a count"):
        model.fit(cov_type="nonrobust")
    with pytest.raises(EstimationError, match="PanelPoisson takes any others"):
        NEGATIVE_BINOMIAL.build(data, "flow ~ x")
    with pytest.raises(EstimationError, match="No finite estimate"):
        POISSON.build(data.assign(z=1 * (data["y"] == 0)), "flow ~ x + z").fit()


@pytest.mark.parametrize("level", [-3, 0, 18])
def test_true_poisson_counts_are_quiet(level):
    data, rng = POISSON.data(400, 4), np.random.default_rng(level + 3)
    for _ in range(5):
        results = POISSON.fit(
            data.assign(y=rng.poisson(np.exp(level + data["x"] + data["fixed"] / 4)))
        )
        assert results.converged
        assert abs(results.params["x"] - 1) < 4 * results.bse["x"]


@pytest.mark.parametrize("alpha", [0.0, 1e-7, 0.004, 0.8, 30.0])
def test_the_density_and_its_derivatives(alpha):
    counts, eta = np.array([0, 1, 7, 900, 5000, 2e6]), np.array([-1, 2, 1.5, 6.7, 8.5, 14.5])
    y, family = Counted.of(counts), NegativeBinomial()
    d, mean = family.derivatives(y, [eta, np.array([alpha])]), np.exp(eta)
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
    np.testing.assert_allclose(d[()], law.logpmf(counts), rtol=1e-5)
    step = np.array([1e-4, max(1e-5 * alpha, 1e-11)])

    def slopes(key):
        def moved(t):
            return family.derivatives(y, [eta + t[0] * step[0], alpha + t[1:] * step[1]])[key]

        return approx_fprime(np.zeros(2), moved, 1.0, centered=True) / step

    for key in [(), (0,), (0, 0), (1,)]:
        for a in range(max(key, default=0), 2):
            np.testing.assert_allclose(d[*key, a], slopes(key)[:, a], rtol=2e-3, atol=1e-3)


@pytest.mark.newest_only
def test_the_exact_mpl_by_summing_over_counts():
    data = NEGATIVE_BINOMIAL.data(25, 8)
    results, ml = NEGATIVE_BINOMIAL.fit(data), NEGATIVE_BINOMIAL.build(data).fit("profile").params
    counts = np.arange(1500)[:, None]

    def density(y, eta, params, rows):
        return stats.nbinom.logpmf(y, 1 / params[-1], 1 / (1 + params[-1] * np.exp(eta)))

    def product(rows, eta, ml_score, score):
        return (
            np.exp(density(counts, eta, ml.to_numpy(), rows)) * ml_score(counts) * score(counts)
        ).sum()

    clusters, params = direct.fitted_clusters(results, data), results.params * 1.2
    expected = direct.modified_loglike(
        density, lambda rows: rows["y"].to_numpy(), clusters, ml, params, product
    )
    assert fitted_function(results, params) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", ["profile", "mpl", "mcmpl"])
def test_alpha_at_zero(method):
    data = POISSON.data()
    data["y"] = np.random.default_rng(0).binomial(6, stats.logistic.cdf(data["x"] / 3))
    results = NEGATIVE_BINOMIAL.build(data).fit(method, cov_type="nonrobust")
    assert results.converged
    assert (results.params["alpha"], results.at_boundary) == (0, ["alpha"])
    assert np.isnan(results.bse["alpha"])
    np.testing.assert_allclose(results.conf_int()[:2], POISSON.fit(data).conf_int(), atol=1e-6)
    assert "alpha is at its least value" in results.summary().extra_txt
    low, high = results.conf_int(method="lr").loc["alpha"]
    assert low == 0 < high < 0.05
    assert results.lr_test("alpha = 0").pvalue == 1
    assert results.get_prediction().se.gt(0).all()
    with pytest.raises(ValueError, match="'alpha' is at the end of its range"):
        results.wald_test("alpha = 0")
    assert results.bootstrap(4, progress=False).n_failed == 0


def test_the_correction_can_lift_alpha_from_zero():
    data, rng = POISSON.data(400, 3), np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(1 + data["x"] / 2) * rng.gamma(12, 1 / 12, len(data)))
    model = NEGATIVE_BINOMIAL.build(data)
    assert model.fit("profile").params["alpha"] == 0
    results = model.fit("mpl")
    assert abs(results.params["alpha"] - 1 / 12) < 2.5 * results.bse["alpha"]
    test = results.lr_test("alpha = 0")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@count_models
def test_bad_counts_and_exposures(example):
    data = example.data().assign(size=1.0)
    zero, positive = (data.index[data["y"] == count][0] for count in (0, 1))
    for column, row, value, message in [
        ("y", 3, -1, "'y' is negative in 1 row"),
        ("size", 3, -1, "exposure 'size' is negative"),
        ("size", positive, 0, "exposure is zero in 1 row"),
    ]:
        with pytest.raises(ValueError, match=message):
            example.build(
                data.assign(**{column: data[column].mask(data.index == row, value)}),
                exposure="size",
            )
    results = example.fit(data.assign(size=1 * (data.index != zero)), exposure="size")
    assert_same(results, example.fit(data.drop(zero)))
    assert (results.dropped.loc["zero exposure", "rows"], results.predict()[zero]) == (1, 0)
    with pytest.raises(ValueError, match="need a column 'size' or exposure="):
        results.predict(pd.DataFrame({"id": [1], "x": 0, "w": 0}))
