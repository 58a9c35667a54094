"""A log-normal fit with few events warns of its Wald intervals."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.large import Large


def pairs(N, law="StratLogNormal", follow_up=np.inf):
    design = Large(law, N, 2, follow_up=follow_up)
    return design.build(design(np.random.default_rng(0)))


def test_the_remedy_is_near_the_exact_interval_and_walds_is_not():
    # Uncensored pairs leave sigma a chi-squared law, on 12 degrees of freedom less the slope's.
    with pytest.warns(SpecificationWarning, match=r"events are too few.*sigma is 2\d%") as caught:
        fit = pairs(12).fit("mpl")
    assert len(caught) == 1
    exact_top = fit.params["sigma"] * np.sqrt(12 / stats.chi2(11).ppf(0.025))
    wald, lr = (fit.conf_int(method=method).loc["sigma", 1] for method in ("wald", "lr"))
    assert 0 < exact_top - lr < 0.6 * (exact_top - wald)


@pytest.mark.parametrize("arguments", [{}, {"cov_type": "cluster"}, {"method": "debiased"}])
def test_censoring_makes_enough_pairs_too_few(arguments):
    assert (
        pairs(30).fit(**arguments).diagnose().set_index("check").loc["few events", "remedy"] == ""
    )
    with pytest.warns(SpecificationWarning, match="events are too few"):
        pairs(30, follow_up=1.5).fit(**arguments)


def test_a_shape_is_left_alone():
    assert "few events" not in set(pairs(12, "StratWeibull").fit().diagnose()["check"])
