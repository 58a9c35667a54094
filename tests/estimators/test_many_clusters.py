"""The quick methods for very many clusters: the subsample, and the simulated bias."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.large import Large
from benchmarks.ordinary import Ordinary
from panelmpl._engine.montecarlo import KeyedStreams, are_within
from panelmpl._estimators.simulated_bias import simulated_bias
from panelmpl._layout.rows import cluster_keys
from tests.examples import EXAMPLES, allow_bias, assert_same

pytestmark = [allow_bias, pytest.mark.newest_only]


@pytest.fixture(scope="module")
def probit():
    design = Ordinary("PanelProbit", 4000, 4, "skewed")
    data = design(np.random.default_rng(0))
    return design, data, design.build(data).fit("orthogonal")


def test_a_whole_subsample_is_the_orthogonal_fit(probit):
    design, data, whole = probit
    assert_same(design.build(data).fit("orthogonal", subsample=1), whole, 0.03)


def test_the_errors_allow_for_the_choice_of_the_subsample(probit):
    design, data, whole = probit
    model = design.build(data)
    fits = [model.fit("orthogonal", rng=seed, subsample=0.25) for seed in range(12)]
    gaps = np.array([(fit.params - whole.params) / fit.mc_bse for fit in fits])
    assert abs(gaps.mean()) < 0.8 and 0.55 < gaps.std() < 1.5
    added = np.mean([fit.bse**2 - fit.mc_bse**2 for fit in fits])
    assert added == pytest.approx(whole.bse["x"] ** 2, rel=0.05)


def test_the_default_call_says_how_to_repeat_it_in_any_row_order(monkeypatch):
    monkeypatch.setattr("panelmpl._estimators.subsample._MANY_CLUSTERS", 2000)
    example = EXAMPLES["PanelOrderedLogit"]
    data = example.data(3000, 5)
    results = example.build(data).fit()
    assert "a random 34% of the clusters" in results.summary().extra_txt
    assert_same(example.build(data.sample(frac=1)).fit("orthogonal", subsample=0.34), results)


@pytest.mark.parametrize(
    ("method", "share", "message"),
    [
        ("orthogonal", 0.5, "leaves 30 clusters"),
        ("orthogonal", 2, "a share"),
        ("mpl", 1, "that can are 'orthogonal'"),
    ],
)
def test_a_subsample_that_is_refused(method, share, message):
    with pytest.raises(ValueError, match=message):
        EXAMPLES["PanelProbit"].build().fit(method, subsample=share)


@pytest.mark.large
@pytest.mark.parametrize(
    ("model", "name"), [("StratWeibull", "shape"), ("PanelNegativeBinomial", "alpha")]
)
def test_the_simulated_bias_is_the_mpls(model, name):
    design = Large(model, 36_000, 2, "skewed")
    built = design.build(design(np.random.default_rng(0)))
    modified = built.fit("mpl", cov_type="nonrobust")
    with pytest.warns(SpecificationWarning, match="15% of it may be left"):
        debiased = built.fit("debiased", cov_type="nonrobust")
    assert abs(modified.params[name] - design.slopes[name]) > 2.5 * modified.bse[name]
    left = 0.15 * abs(debiased.params[name] - modified.params[name])
    assert abs(debiased.params[name] - design.slopes[name]) < left + 2 * debiased.bse[name]
    assert (debiased.mc_bse > 0).all()
    plain = debiased._analysis.fit.plain_covariance.diagonal()
    inflation = simulated_bias(built._setup.layout, 0).inflation.of_errors
    np.testing.assert_allclose(debiased.bse**2, inflation**2 * plain + debiased.mc_bse**2)


def test_a_key_depends_on_the_label_and_not_on_its_storage():
    keys = cluster_keys(pd.Index([3, 10**12]))
    for stored in (pd.Index([3.0, 1e12]), pd.Index([3, 10**12], dtype=object)):
        np.testing.assert_array_equal(cluster_keys(stored), keys)
    unseeded, seeded = (cluster_keys(pd.RangeIndex(20_000), *seed) for seed in [(), (0,)])
    assert (are_within(unseeded, 0.5) & are_within(seeded, 0.5)).mean() == pytest.approx(
        0.25, abs=0.01
    )
    draws = KeyedStreams(unseeded).random((20_000, 3))
    np.testing.assert_array_equal(KeyedStreams(unseeded[5:6]).random((1, 3)), draws[5:6])
    np.testing.assert_allclose(np.cov(draws.T), np.eye(3) / 12, atol=0.002)
