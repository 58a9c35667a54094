"""The multinomial logit, against dummies, enumeration and the binary logit."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.studies.short_panels import Choosing
from panelmpl import EstimationError, PanelMultinomialLogit, datasets
from panelmpl._inference.effects.over_vectors import _standard_nodes
from tests.examples import EXAMPLES, allow_bias, assert_as_in_r, assert_same, likelihood_of

pytestmark = allow_bias
NOMINAL, LOGIT = EXAMPLES["PanelMultinomialLogit"], EXAMPLES["PanelLogit"]


def test_ml_is_that_of_a_fit_with_dummies():
    data = datasets.load_crackers().query("household <= 30")
    model = PanelMultinomialLogit.from_formula("brand ~ I(price_nabisco / 100)", data, "household")
    assert_as_in_r(model.fit("profile"), "multinomial", 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_conditional_likelihood_by_enumeration(seed):
    rng = np.random.default_rng(seed)
    data = NOMINAL.data(30, 6, seed).assign(
        y=rng.integers(4, size=180), n=lambda d: 1 + d["id"] % 3
    )
    data = data[rng.random(180) < 0.8]
    results = NOMINAL.build(data, weights="n").fit("conditional", cov_type="nonrobust")
    slopes, total = np.pad(results.params.to_numpy().reshape(3, 2), ((1, 0), (0, 0))), 0.0
    for _, rows in data.groupby("id"):
        utility, places = rows[["x", "w"]].to_numpy() @ slopes.T, np.arange(len(rows))
        others = utility[places, list(set(permutations(rows["y"])))].sum(axis=1)
        total += rows["n"].iloc[0] * (
            utility[places, rows["y"]].sum() - np.logaddexp.reduce(others)
        )
    assert results.llf == pytest.approx(total)
    objective, x = likelihood_of(results).objective, rng.normal(size=6) / 2
    for found, of in [("gradient", "value"), ("hessian", "gradient")]:
        slopes = approx_fprime(x, lambda z, of=of: getattr(objective(z), of), 1e-4, centered=True)
        np.testing.assert_allclose(getattr(objective(x), found), slopes, 1e-5, 1e-6)


@pytest.mark.parametrize("method", ["profile", "mpl", "mcmpl", "conditional"])
def test_two_categories_are_the_logit(method):
    data = LOGIT.data()
    ours, theirs = (own.build(data).fit(method) for own in (NOMINAL, LOGIT))
    assert list(ours.params.index) == ["1:x", "1:w"]
    assert_same(ours, theirs)
    assert ours.aic == pytest.approx(theirs.aic)
    np.testing.assert_allclose(ours.predict()[1], theirs.predict(), atol=1e-6)
    errors = ours.get_prediction().se[1], theirs.get_prediction().se
    np.testing.assert_allclose(*errors, rtol=1e-4)
    effects, expected = ours.get_margeff(), theirs.get_margeff()
    assert ((effects.margeff[1] - expected.margeff).abs() < 0.2 * expected.margeff_se).all()
    np.testing.assert_allclose(effects.margeff_se[1], expected.margeff_se, rtol=0.06)


@pytest.mark.parametrize("method", ["mpl", "conditional"])
def test_the_reference_only_moves_the_origin(method):
    data = NOMINAL.data(60, 4).assign(y=lambda d: d["y"].map({0: "$a$", 1: "b", 2: "c"}))
    other = data.assign(y=pd.Categorical(data["y"], ["c", "unused", "$a$", "b"]))
    ours, moved = (NOMINAL.build(own).fit(method, cov_type="nonrobust") for own in (data, other))
    assert list(moved.params.index) == ["$a$:x", "$a$:w", "b:x", "b:w"]
    assert moved.params["b:x"] == pytest.approx(ours.params["b:x"] - ours.params["c:x"], rel=1e-5)
    assert moved.bse["$a$:x"] == pytest.approx(ours.bse["c:x"], rel=1e-3)
    for member in ("predicted", "se"):
        own, theirs = (getattr(fit.get_prediction(), member) for fit in (moved, ours))
        np.testing.assert_allclose(own[theirs.columns], theirs, atol=1e-5)


def test_predictions_return_each_clusters_counts():
    data, results = NOMINAL.data(), NOMINAL.build(absorb="period").fit()
    counts = pd.crosstab(data["id"], data["y"])
    np.testing.assert_allclose(results.predict().groupby(data["id"]).sum(), counts, atol=1e-5)
    np.testing.assert_array_equal(np.isfinite(results.group_effects), counts > 0)
    dummies = NOMINAL.build(formula="y ~ x + w + C(period)").fit()
    np.testing.assert_allclose(results.params, dummies.params[results.params.index], 1e-5)


def test_the_default_and_its_partial_effect():
    design = Choosing(2000, 3)
    model = NOMINAL.build(design(np.random.default_rng(0)), "y ~ x")
    results = model.fit()
    effects = results.get_margeff()
    assert results.method == "conditional"
    assert abs(results.params["1:x"] - 1) < 2.5 * results.bse["1:x"]
    assert model.fit("profile").params["1:x"] > 1.4
    assert abs(effects.margeff[1, "x"] - design.truth["effect"]) < 2.5 * effects.margeff_se[1, "x"]
    assert effects.margeff.sum() == pytest.approx(0, abs=1e-8)


def test_very_long_clusters_take_the_mpl():
    model = NOMINAL.build(NOMINAL.data(3, 1500))
    results = model.fit()
    assert results.method == "mpl"
    with pytest.raises(ValueError, match="too long, for so many categories"):
        model.fit("conditional")
    errors = results.get_means().summary_frame()["std_err"]
    shares = NOMINAL.data(3, 1500)["y"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(errors, np.sqrt(shares * (1 - shares) / 4500), rtol=0.02)


def test_refusals():
    data = NOMINAL.data()
    with pytest.raises(EstimationError, match="category 7 of 'y' never varies within a cluster"):
        NOMINAL.build(data.assign(y=data["y"].mask(data["id"] == 3, 7)))
    with pytest.raises(ValueError, match="up to 20 categories"):
        NOMINAL.build(formula="w ~ x")
    with pytest.raises(ValueError, match="cannot take an offset"):
        NOMINAL.build(offset="w")
    with pytest.raises(EstimationError, match="2:rare"):
        NOMINAL.build(
            data.assign(rare=1 * (data["w"] > 1) * (data["y"] != 2)), "y ~ x + rare"
        ).fit()


@pytest.mark.parametrize("count", [1, 2, 3, 6, 19])
def test_the_nodes_have_the_moments_of_a_normal_vector(count):
    nodes, logs = _standard_nodes(count)
    line = np.random.default_rng(0).normal(size=count)
    values = line @ nodes / np.linalg.norm(line)
    moments = [np.average(values**k, weights=np.exp(logs)) for k in range(1, 6)]
    np.testing.assert_allclose(moments, [0, 1, 0, 3, 0], atol=1e-10)


def test_partial_effects_in_clusters_of_three():
    design = Choosing(9000, 3)
    effects = design.build(design(np.random.default_rng(2))).fit().get_margeff()
    assert abs(effects.margeff.iloc[1] - design.truth["effect"]) < 2.5 * effects.margeff_se.iloc[1]
