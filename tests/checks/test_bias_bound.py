"""The rule of thumb must not clear data whose MPL is biased."""

import numpy as np
import pytest
from panelmpl._checks.foresight import foreseen_bias

from benchmarks.large import Large
from benchmarks.ordinary import Demanding, Ordinary, with_pairs
from panelmpl import StratLogLogistic, StratWeibull
from panelmpl._checks.bias_bound import TOLERATED, foreseen_bound
from panelmpl._estimators.base import Task
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.fit import Options

pytestmark = pytest.mark.newest_only


def model(design, pairs=0.0):
    return design.build(with_pairs(design, pairs, np.random.default_rng(0)))


def task(model, seed=0):
    options = Options("mcmpl", 500, seed)
    return Task(model._setup.layout, options, options.settings)


def bound(model):
    return foreseen_bound(task(model))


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


@pytest.mark.parametrize(
    ("design", "pairs"),
    [
        (Ordinary("PanelLogit", 100, 12), 0.0),
        (Ordinary("PanelProbit", 60, 20), 0.2),
        (Ordinary("PanelAR1", 1000, 20), 0.0),
        (Demanding("DynamicPanelLogit", 30, 30, lag=2.0), 0.0),
        (Large("StratWeibull", 250, 4, follow_up=4.0), 0.0),
        (Large("PanelNegativeBinomial", 250, 4), 0.0),
    ],
)
def test_it_clears_sound_data(design, pairs):
    assert bound(model(design, pairs)) < TOLERATED


def test_it_allows_for_groups_that_are_censored_unequally():
    """In 20 samples, "debiased" moved the shape by 0.47 errors, or 0.27 under equal censoring."""
    data = Large("StratWeibull", 250, 4, follow_up=1.0, longer=10)(np.random.default_rng(0))
    options = {"status": "event", "censoring_groups": "x < 0"}
    assert bound(StratWeibull.from_formula("y ~ x", data, "id", **options)) > 0.9 * 0.47


def test_an_ml_fit_with_no_overdispersion_clears_nothing():
    rng, design = np.random.default_rng(0), Large("PanelNegativeBinomial", 2000, 2)
    data = design(rng)
    sparse = design.build(data.assign(y=rng.binomial(data["y"], 0.12)))
    assert sparse.fit("profile").params["alpha"] == 0
    assert bound(sparse) > TOLERATED


def test_a_covariate_that_separates_only_some_of_the_clusters(monkeypatch):
    monkeypatch.setattr("panelmpl._checks.bias_bound._MOST_ROWS", 1000)
    design = Large("StratLogLogistic", 2000, 2)
    data = design(np.random.default_rng(0))
    is_rare = ~data["event"] & (data["t"] == 0)
    is_rare[data.index[data.groupby("id")["event"].transform("all")][4]] = True
    built = StratLogLogistic.from_formula(
        "y ~ x + rare", data.assign(rare=1.0 * is_rare), "id", status="event"
    )
    assert bound(built) > TOLERATED


def test_a_bias_of_just_over_a_third_is_seldom_lost_in_the_noise():
    """That of alpha is 0.37 standard errors, and one simulation's error is 0.14."""
    built = model(Large("PanelNegativeBinomial", 500, 3))
    assert all(foreseen_bias(task(built, seed), Debiased()).problem for seed in range(4))


def test_the_default_call_mends_uncensored_pairs():
    fit = model(Large("StratLogLogistic", 800, 2, follow_up=np.inf)).fit()
    assert fit.method == "debiased"
    assert fit.params["shape"] == pytest.approx(1.5, abs=2 * fit.bse["shape"])


@pytest.mark.parametrize("law", ["StratWeibull", "StratLogLogistic", "StratGamma"])
def test_the_counts_alone_clear_no_more_than_a_step_would(law, monkeypatch):
    rng, design = np.random.default_rng(0), Large(law, 60, 8, follow_up=np.inf)
    data, uneven = design(rng), Large(law, 60, 8, "spread", 0.5, longer=30)(rng)
    frames = [
        data,
        uneven,
        data.assign(y=data["y"] ** 4),
        data.assign(y=data["y"].clip(upper=0.4), event=data["y"] < 0.4),
        data[(data["id"] % 6 > 0) | (data["t"] == 0)],
    ]

    def bounds(tolerated):
        monkeypatch.setattr("panelmpl._checks.bias_bound.TOLERATED", tolerated)
        return [bound(design.build(own)) for own in frames]

    from_counts, from_a_step = bounds(np.inf), bounds(0.0)
    np.testing.assert_array_less(from_a_step, from_counts)
