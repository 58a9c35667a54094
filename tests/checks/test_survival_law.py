import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Lifetimes
from tests.examples import allow_bias


def model(hazard, name="StratWeibull", N=2000, T=4):
    design = Lifetimes(name, N, T, hazard)
    return design.build(design(np.random.default_rng(0)))


@allow_bias
@pytest.mark.parametrize("hazard", ["Gompertz", "own shapes"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_a_wrong_law_warns_whatever_the_errors(hazard, cov_type):
    with pytest.warns(SpecificationWarning, match="do not follow this law.*StratSpline"):
        model(hazard).fit("mpl", cov_type=cov_type)


@pytest.mark.parametrize("hazard", ["Gompertz", "own shapes"])
def test_the_remedy_works(hazard):
    fit = model(hazard, "StratCox").fit()
    assert fit.params["x"] == pytest.approx(-0.7, abs=2.5 * fit.bse["x"])


# Over many samples, the MPL's shape is 1.1 standard errors too high in these pairs.
@pytest.mark.filterwarnings("ignore:The clusters are too short")
@pytest.mark.parametrize(("N", "T"), [(1000, 2), (500, 4), (10, 200)])
def test_the_right_law_passes(N, T):
    checks = model("Weibull", N=N, T=T).fit("mpl").diagnose().set_index("check")
    assert checks.loc["survival law", "remedy"] == ""
