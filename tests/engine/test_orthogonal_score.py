"""The corrected score has mean zero at fixed intercepts, and the slope that it claims."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.designs import LaggedPanel
from panelmpl import DynamicPanelLogit, PanelProbit
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.orthogonal import batches
from panelmpl._engine.orthogonal import equations as orthogonal
from panelmpl._engine.orthogonal.equations import OrthogonalEquations
from panelmpl._estimators.integrated import integrated_likelihood, with_starting_law
from tests import direct
from tests.examples import allow_shared_gaps, binary_models


def equations_at(model, params, R):
    """Return the equations and the integrated scores, under a standard normal law."""
    layout = model._setup.layout
    likelihood, x = integrated_likelihood(layout), layout.to_engine(np.array(params))
    with_law = with_starting_law(likelihood, x)
    equations = OrthogonalEquations(likelihood, with_law, Draws(R, 0))
    return equations, x, likelihood(with_law).scores[: len(x)]


def params_of(example):
    return [0.8, -0.5] + [0.6, -0.3, 1.0] * example.is_mnar + [0.7] * example.is_dynamic


@binary_models
def test_by_enumeration(example, monkeypatch):
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    patterns = np.array(list(product([0, 1, np.nan][: 2 + example.is_mnar], repeat=4)))
    rows = example.data(1, 4 + example.is_dynamic).assign(y=1.0)
    responses = np.column_stack([np.ones((len(patterns), int(example.is_dynamic))), patterns])
    data = pd.concat(rows.assign(id=k, y=y) for k, y in enumerate(responses))
    equations, x, plain = equations_at(example.build_simplest(data), params_of(example), 500)
    equations._ridge = 1e-9
    levels = [-1.93, -0.41, 0.77, 1.58]
    chances = direct.pattern_probabilities(
        example.model.__name__, rows, params_of(example), levels, patterns
    )
    np.testing.assert_allclose(chances.sum(axis=0), 1)
    scores = equations(x).scores
    assert np.abs(scores @ chances).max() < 2e-4
    assert np.abs(plain @ chances).max() > 0.02
    assert (scores**2 @ chances).min() > 1e-3


@allow_shared_gaps
@pytest.mark.parametrize(("rho", "gap", "size"), [([2.5], 4, 8), ([2.0, -1.5], 7, 11)])
def test_across_a_gap(monkeypatch, rho, gap, size):
    """The chain runs on unseen, so the responses after the gap depend on those before it."""
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    p, x = len(rho), np.random.default_rng(0).normal(size=size)
    paths = np.array([(1,) * p + path for path in product([0, 1], repeat=size - p)])
    ids, period = np.divmod(np.arange(paths.size), size)
    data = pd.DataFrame({"id": ids, "period": period, "x": x[period], "y": paths.ravel()})
    model = DynamicPanelLogit.from_formula(
        "y ~ x", data[period != gap], "id", time="period", lags=p
    )
    equations, at, _ = equations_at(model, [0.8, *rho], 500)
    equations._ridge = 1e-9
    scores = equations(at).scores
    past = sum(own * paths[:, p - k : -k] for k, own in enumerate(rho, start=1))
    for intercept in (-2.5, -1.0, 0.5):
        chances = expit((2 * paths[:, p:] - 1) * (intercept + 0.8 * x[p:] + past)).prod(axis=1)
        assert np.abs(scores @ chances).max() < 2e-4
        assert (scores**2 @ chances).min() > 1e-3


@pytest.mark.large
@allow_shared_gaps
@pytest.mark.parametrize(("rho", "spell"), [((3.0,), 3), ((2.0, -1.5), 6)])
def test_across_many_gaps_with_few_draws(rho, spell):
    design = LaggedPanel("DynamicPanelLogit", 6000, 3 * spell + 2 - len(rho), rho)
    data = design(np.random.default_rng(0)).query(f"period % {spell + 1} != {spell}")
    model = DynamicPanelLogit.from_formula("y ~ x", data, "id", time="period", lags=len(rho))
    results = model.fit("orthogonal", 4)
    assert results.mc_bse.all()
    assert (abs(results.params - [1, *rho]) < 2.5 * results.bse).all()
    assert results.bse["lag_y"] < 0.15


def test_with_few_draws():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 6))
    y = rng.normal(size=x.shape) < 1.7 + x - x.mean(axis=1, keepdims=True)
    model = PanelProbit(y.ravel(), x.ravel(), np.arange(len(x)).repeat(6))
    equations, at, plain = equations_at(model, [1.0], 10)
    assert equations.is_simulated

    def z(scores):
        return abs(scores.sum()) / np.linalg.norm(scores)

    assert z(equations(at).scores) < 2.5 < 8 < z(plain)


@binary_models
@pytest.mark.parametrize("R", [12, 1000])
def test_the_slope_is_the_derivative(example, R, monkeypatch):
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    data = example.data(25, 5).drop([3, 4, 17, 31])
    equations, x, _ = equations_at(
        example.build_simplest(data, offset="fixed"), params_of(example), R
    )
    numerical = approx_fprime(x, lambda x: equations(x).total, 1e-5, centered=True)
    np.testing.assert_allclose(-equations(x).slope, numerical, atol=1e-5)


def test_the_slope_with_three_lags(monkeypatch):
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    data = LaggedPanel("DynamicPanelLogit", 25, 9, (0.5, 0.3, 0.2))(np.random.default_rng(0))
    model = DynamicPanelLogit.from_formula("y ~ x", data.drop([5, 18]), "id", time="period", lags=3)
    equations, x, _ = equations_at(model, [1, 0.5, -0.3, 0.2], 20)
    numerical = approx_fprime(x, lambda x: equations(x).total, 1e-5, centered=True)
    np.testing.assert_allclose(-equations(x).slope, numerical, atol=1e-5)


@binary_models
def test_the_short_terms_are_the_densitys_own(example):
    layout = example.build_simplest()._setup.layout
    family, panel = layout.family, layout.panel
    indices = panel.values(layout.to_engine(np.array(params_of(example))))
    terms, outcomes = family.outcome_terms(panel.y, indices), family.outcome_numbers(panel.y)
    for key, expected in family.derivatives(panel.y, indices).items():
        if len(key) < 3:
            cells = [np.broadcast_to(d.get(key, 0.0), outcomes.shape) for d in terms]
            np.testing.assert_allclose(np.choose(outcomes, cells), expected, atol=1e-12)


@binary_models
def test_draws_that_are_not_kept_are_made_again(example, monkeypatch):
    kept = example.build().fit("orthogonal", R=12)
    monkeypatch.setattr(batches, "_MOST_KEPT", 0)
    assert example.build().fit("orthogonal", R=12).params.equals(kept.params)
