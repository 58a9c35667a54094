"""The rule of thumb must not clear data whose MPL is biased."""

import numpy as np
import pytest

from benchmarks.large import Large
from benchmarks.ordinary import Demanding, with_pairs
from panelmpl._checks.bias import TOLERATED, upper_bound
from tests.examples import allow_bias

pytestmark = [pytest.mark.newest_only, allow_bias]


def model(design, pairs=0.0):
    return design.build(with_pairs(design, pairs, np.random.default_rng(0)))


def bound(model):
    analysis = model.fit("mpl", cov_type="nonrobust")._analysis
    return upper_bound(analysis.setup.layout, analysis.fit)


# Each bias is the largest over the parameters, in standard errors, from 400 samples.
@pytest.mark.parametrize(
    ("design", "pairs", "bias"),
    [
        (Demanding("DynamicPanelLogit", 60, 15, lag=4.0), 0.0, 0.63),
        (Demanding("DynamicPanelProbit", 80, 12, lag=2.0), 0.0, 0.71),
        (Demanding("PanelProbit", 200, 10, strength=4.0), 0.0, 0.99),
        (Demanding("PanelOrderedLogit", 700, 3, categories=10), 0.0, 0.93),
        (Demanding("PanelLogit", 1000, 30, strength=2.0), 0.9, 2.95),
        (Large("StratLogLogistic", 500, 2, follow_up=np.inf), 0.0, 2.41),
        (Large("StratGamma", 1000, 2, follow_up=np.inf), 0.0, 1.1),
        (Large("StratWeibull", 1000, 20, follow_up=10.0), 0.9, 1.17),
        (Large("PanelNegativeBinomial", 500, 2), 0.0, 0.71),
    ],
)
def test_it_is_above_a_bias_that_matters(design, pairs, bias):
    assert bound(model(design, pairs)) > 0.9 * bias > TOLERATED
