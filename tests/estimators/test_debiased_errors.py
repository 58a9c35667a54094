"""The errors after "debiased", in pairs, where the MPL's Hessian understates them."""

import numpy as np
import pytest
from scipy import special

from benchmarks.large import Large
from panelmpl import StratWeibull

pytestmark = pytest.mark.newest_only
N, TYPES = 3000, ("nonrobust", "cluster")


def pairs(model):
    design = Large(model, N, 2, follow_up=np.inf)
    return design, design(np.random.default_rng(0))


def squared_gaps(data):
    return np.diff(data["x"].to_numpy().reshape(-1, 2))[:, 0] ** 2


def without_monte_carlo(fit):
    return np.sqrt(fit.bse**2 - fit.mc_bse**2)


# The ratio of a pair's times is free of its intercept, and no estimate can beat that ratio's ML
# fit. Its log is logistic under the Weibull law, and the logit of a beta variable under the gamma.
@pytest.mark.parametrize(
    ("model", "slope_information", "shape_information"),
    [
        ("StratWeibull", lambda a: a**2 / 3, lambda a: (3 + np.pi**2) / (9 * a**2)),
        (
            "StratGamma",
            lambda a: a**2 / (2 * a + 1),
            lambda a: 2 * special.polygamma(1, a) - 4 * special.polygamma(1, 2 * a),
        ),
    ],
)
@pytest.mark.parametrize("cov_type", TYPES)
def test_they_reach_the_information_bound(model, slope_information, shape_information, cov_type):
    design, data = pairs(model)
    fit = design.build(data).fit("debiased", cov_type=cov_type)
    shape = fit.params["shape"]
    totals = [squared_gaps(data).sum() * slope_information(shape), N * shape_information(shape)]
    np.testing.assert_allclose(without_monte_carlo(fit) * np.sqrt(totals), 1.02, atol=0.04)


def test_the_likelihood_ratio_is_widened_too():
    design, data = pairs("StratWeibull")
    fit = design.build(data).fit()
    assert fit.lr_test("x = 0.47").statistic == pytest.approx(
        fit.wald_test("x = 0.47", scalar=True).statistic, rel=0.05
    )


def test_frequency_weights_count_once():
    design, data = pairs("StratWeibull")
    options = {"status": "event", "weights": "w"}
    fourfold = StratWeibull.from_formula("y ~ x", data.assign(w=4), "id", **options)
    fits = (
        fourfold.fit("debiased", cov_type="nonrobust"),
        design.build(data).fit("debiased", cov_type="nonrobust"),
    )
    np.testing.assert_allclose(2 * without_monte_carlo(fits[0]), without_monte_carlo(fits[1]), 0.02)


def test_a_few_long_clusters_keep_the_hessians():
    design = Large("StratWeibull", 20, 20)
    model = design.build(design(np.random.default_rng(0)))
    for seed in range(4):
        np.testing.assert_allclose(model.fit("debiased", rng=seed).bse, model.fit("mpl").bse, 0.04)


def test_the_errors_of_a_few_pairs_reach_their_bound():
    design = Large("StratWeibull", 100, 2, follow_up=np.inf)
    data = design(np.random.default_rng(0))
    fit = design.build(data).fit(cov_type="nonrobust")

    least = np.sqrt(3 / squared_gaps(data).sum()) / fit.params["shape"]
    assert fit.bse["x"] == pytest.approx(least, rel=0.06)
