"""The correlated random-effects likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from benchmarks.designs import ShortPanel
from panelmpl import PanelLogit, PanelProbit
from tests import direct
from tests.examples import (
    EXAMPLES,
    FROM_R,
    TOENAIL_TERMS,
    allow_dependence,
    assert_same,
    binary_models,
    likelihood_of,
    lr_interval,
    toenail_model,
    union_model,
)


@allow_dependence
def test_equals_glmer():
    results, glmer = (
        union_model("union ~ married + lwage").fit("integrated", cov_type="nonrobust"),
        FROM_R["integrated logit"],
    )
    assert results.params.to_dict() == pytest.approx(glmer["params"], abs=1e-5)
    assert results.bse.to_dict() == pytest.approx(glmer["bse"], rel=1e-4)
    assert results.llf == pytest.approx(glmer["llf"], abs=2e-4)
    assert f"standard deviation {glmer['sd']:.3f}" in results.summary().extra_txt
    assert (results.nobs, results.n_groups, len(results.dropped)) == (4360, 545, 0)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * 6)


def direct_loglike(example, data):
    """Return the log-likelihood as a function of the parameters and then the law's."""
    name, nodes = example.model.__name__, np.linspace(-7, 7, 57)
    weights = stats.norm.pdf(nodes) * (nodes[1] - nodes[0])

    def cluster(rows, theta):
        params, (*coefficients, sd) = np.split(theta, [-4 - example.is_dynamic])
        modelled = rows[int(example.is_dynamic) :]
        traits = [1, *modelled[["x", "w"]].mean(), *rows["y"][: int(example.is_dynamic)]]
        levels = np.dot(coefficients, traits) + sd * nodes
        pattern = modelled["y"].to_numpy()[None]
        return np.log(direct.pattern_probabilities(name, rows, params, levels, pattern) @ weights)

    clusters = [rows for _, rows in data.groupby("id")]
    return lambda theta: sum(cluster(rows, theta).item() for rows in clusters)


@binary_models
def test_equals_the_likelihood_written_out(example):
    data = example.data(30, 6).drop([4, 5, 29])
    results = example.build_simplest(data).fit("integrated", cov_type="nonrobust")
    top, p = likelihood_of(results).top, len(results.params)
    # Our law is of the levels, on other predictors; regression finds the plain coefficients.
    modelled = data[data["period"] >= example.is_dynamic]
    traits = sm.add_constant(modelled.groupby("id")[["x", "w"]].mean())
    means = (
        likelihood_of(results).objective.mean_levels(top.x)
        - traits[["x", "w"]] @ results.params[:2]
    )
    if example.is_dynamic:
        traits["initial"] = data.groupby("id")["y"].first()
        means -= results.params["lag_y"] * data.groupby("id")["y"].shift().mean()
    theta = np.concatenate(
        [results.params, np.linalg.lstsq(traits, means, rcond=None)[0], top.x[-1:]]
    )
    prior = example.is_mnar * theta[p - 1] ** 2 / 18
    assert direct_loglike(example, data)(theta) - prior == pytest.approx(results.llf, abs=1e-5)


@binary_models
@pytest.mark.filterwarnings("ignore:The normal law")
def test_derivatives(example):
    likelihood = likelihood_of(example.build(offset="fixed").fit("integrated"))
    objective, x = likelihood.objective, 0.9 * likelihood.top.x + 0.1
    point = objective(x)
    for claimed, of in [
        (point.gradient, "value"),
        (point.hessian, "gradient"),
        (point.drift.T, "intercepts"),
    ]:
        numerical = approx_fprime(
            x, lambda x, of=of: getattr(objective(x), of), 1e-4, centered=True
        )
        np.testing.assert_allclose(claimed, numerical, atol=2e-3, rtol=1e-4)


def test_likelihood_ratios_refit_the_law():
    data = ShortPanel("logit", 80, 4)(np.random.default_rng(1))
    x, y = (data[name].to_numpy().reshape(80, 4) for name in "xy")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def loss(theta):
        eta = theta[0] * x + theta[1] + theta[2] * x.mean(axis=1, keepdims=True)
        chances = expit((2 * y - 1) * (eta + theta[3] * nodes[:, None, None])).prod(axis=2)
        return -np.log(weights @ chances / weights.sum()).sum()

    free = optimize.minimize(loss, [1, 0, 0, 1])
    held = optimize.minimize(lambda law: loss([0.6, *law]), [0, 0, 1])
    results = PanelLogit.from_formula("y ~ x", data, "id").fit("integrated", cov_type="nonrobust")
    assert results.lr_test("x = 0.6").statistic == pytest.approx(
        2 * (held.fun - free.fun), abs=1e-4
    )
    assert results.bse["x"] ** 2 == pytest.approx(
        np.linalg.inv(approx_hess(free.x, loss))[0, 0], rel=1e-3
    )
    for end in lr_interval(results, "x"):
        assert results.lr_test(f"x = {end}").pvalue == pytest.approx(0.05, abs=1e-4)


def test_levels_that_do_not_vary_give_the_pooled_fit():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"id": np.arange(300).repeat(4), "x": rng.normal(size=1200)})
    data["y"] = 1 * (rng.normal(size=1200) < data["x"])
    data["mean"] = data.groupby("id")["x"].transform("mean")
    results = PanelProbit.from_formula("y ~ x", data, "id").fit("integrated", cov_type="nonrobust")
    pooled = sm.Probit.from_formula("y ~ x + mean", data).fit(disp=0)
    assert "standard deviation 0.000" in results.summary().extra_txt
    assert (results.params["x"], results.bse["x"], results.llf) == pytest.approx(
        (pooled.params["x"], pooled.bse["x"], pooled.llf), rel=1e-5
    )
    np.testing.assert_allclose(results.predict(), pooled.predict(), atol=1e-5)
    np.testing.assert_allclose(results.get_prediction().se, pooled.get_prediction().se, rtol=1e-3)


@pytest.mark.parametrize("method", ["integrated", "orthogonal"])
@binary_models
def test_an_offset_moves_its_coefficient(example, method):
    data = example.data(50, 4).assign(half=lambda d: d["x"] / 2 + 3)
    plain, moved = (example.build(data, offset=offset).fit(method) for offset in (None, "half"))
    shift = 0.5 * (plain.params.index == "x")
    np.testing.assert_allclose(moved.params + shift, plain.params, atol=2e-3)
    np.testing.assert_allclose(moved.predict(), plain.predict(), atol=2e-3)


def test_the_order_of_the_rows_does_not_matter():
    example = EXAMPLES["DynamicPanelProbit"]
    shuffled = example.data().sample(frac=1, random_state=0)
    for method in ("integrated", "orthogonal"):
        assert_same(example.build(shuffled).fit(method), example.build().fit(method))


@allow_dependence
def test_the_test_of_mcar_names_its_assumption():
    notes = toenail_model(missing_formula=TOENAIL_TERMS).fit("integrated").summary().extra_txt
    assert "only if the normal law does" in notes
