"""Grouped binary responses, against the same data with a row for each trial."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import PanelLogit, PanelProbit
from tests.examples import EXAMPLES, allow_bias

pytestmark = allow_bias


def grouped(n_clusters=40, size=3, most=3, noise=0.0):
    rng, data = np.random.default_rng(0), EXAMPLES["PanelNormal"].data(n_clusters, size)
    index = rng.normal(size=n_clusters)[data["id"]] + data["x"] + rng.normal(0, noise, len(data))
    trials = rng.integers(1, most + 1, len(data))
    return data.assign(n=trials, y=rng.binomial(trials, expit(index)))


def expanded(data):
    rows = data.loc[data.index.repeat(data["n"])]
    return rows.assign(y=rows.groupby(level=0).cumcount() < rows["y"]).reset_index(drop=True)


def assert_same(results, expected, tolerance=1e-5):
    np.testing.assert_allclose(results.params / expected.bse, expected.tvalues, atol=tolerance)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=tolerance)
    assert results.n_groups == expected.n_groups


def both(model, data, **options):
    return (
        model.from_formula("y ~ x", data, "id", trials="n", **options),
        model.from_formula("y ~ x", expanded(data), "id", **options),
    )


@pytest.mark.parametrize("model", [PanelLogit, PanelProbit])
@pytest.mark.parametrize("options", [{}, {"absorb": "period", "weights": "I(1 + fixed)"}])
def test_every_method_gives_what_the_expanded_rows_give(model, options):
    models = both(model, grouped(), **options)
    for method in set(EXAMPLES[model.__name__].methods) - {"mcmpl", "debiased"}:
        ours, expected = (own.fit(method) for own in models)
        assert_same(ours, expected, 2e-4)
        assert ours.aic == pytest.approx(expected.aic)
        effects = [fit.get_margeff().summary_frame() for fit in (ours, expected)]
        np.testing.assert_allclose(*effects, rtol=1e-3, atol=1e-6)
    simulated = models[0].fit("mcmpl", R=2000)
    assert abs(simulated.params["x"] - models[1].fit("mpl").params["x"]) < 0.03 * simulated.bse["x"]


def test_own_slopes_and_errors_by_period():
    models = both(PanelLogit, grouped(30, 6, 5), slopes="period")
    split = {"cov_type": "cluster", "cov_kwds": {"groups": "period"}}
    assert_same(*(own.fit("mpl", **split) for own in models), 2e-4)


def test_the_default_call_makes_the_same_choice():
    ours, expected = (own.fit() for own in both(PanelProbit, grouped(2500, 2, 2)))
    assert ours.method == expected.method == "orthogonal"
    assert_same(ours, expected, 2e-4)


def test_a_billion_trials_are_not_expanded():
    data = grouped(most=10**7)
    model = PanelLogit.from_formula("y ~ x", data, "id", trials="n")
    for method in (None, "conditional", "integrated", "orthogonal"):
        assert model.fit(method).params["x"] == pytest.approx(1, abs=1e-3)


def test_predictions_and_residuals_are_those_of_a_binomial_glm():
    data = grouped(most=30).assign(n=lambda d: d["n"] + 1, y=lambda d: d["y"] + d["period"] % 2)
    expected = smf.glm("y + I(n - y) ~ x + C(id)", data, family=sm.families.Binomial()).fit()
    results = PanelLogit.from_formula("y ~ x", data, "id", trials="n").fit("profile")
    results = pickle.loads(pickle.dumps(results))
    for ours, theirs in [
        (results.predict(data[["id", "x"]]), expected.fittedvalues),
        (results.resid_response, data["y"] / data["n"] - expected.fittedvalues),
        (results.resid_pearson, expected.resid_pearson),
        (results.resid_dev, expected.resid_deviance),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    bootstrap = results.bootstrap(30)
    assert bootstrap.bse["x"] == pytest.approx(results.bse["x"], rel=0.4)


@pytest.mark.filterwarnings("error:The counts are overdispersed")
def test_overdispersion_takes_the_sandwich():
    model = PanelLogit.from_formula("y ~ x", grouped(most=40, noise=0.6), "id", trials="n")
    assert model.fit().cov_type == "cluster"
    with pytest.warns(SpecificationWarning, match=r"overdispersed.*Leave cov_type out"):
        model.fit("mpl", cov_type="nonrobust")


def test_forms_of_the_argument():
    data = grouped().assign(n=3)
    expected = PanelLogit.from_formula("y ~ x", data, "id", trials="n").fit("mpl")
    data = pd.concat([data, data[:2].assign(n=0, y=0)], ignore_index=True)
    data["share"] = (data["y"] / data["n"]).fillna(0)
    for model in (
        PanelLogit.from_formula("y ~ x", data[:-2], "id", trials=3),
        PanelLogit(data["y"], data[["x"]], data["id"], trials=data["n"].to_numpy()),
        PanelLogit.from_formula("I(share * n) ~ x", data, "id", trials="I(n + 0)"),
    ):
        assert_same(results := model.fit("mpl"), expected)
    assert results.dropped.loc["no trials", "rows"] == 2


@pytest.mark.parametrize(
    ("formula", "trials", "message"),
    [
        ("y ~ x", "I(n - 1)", "more successes than trials in"),
        ("y ~ x", "I(n + 0.5)", "trials must be whole numbers"),
        ("y ~ x", "I(-n)", "is negative in"),
        ("I(y - 1) ~ x", "n", "is negative in"),
        ("I(y / n) ~ x", "n", "Multiply a proportion by its trials"),
        ("I(y / n) ~ x", None, "holds proportions.*trials="),
        ("y ~ x", None, "If it counts successes, pass trials="),
    ],
)
def test_bad_input(formula, trials, message):
    with pytest.raises(ValueError, match=message):
        PanelLogit.from_formula(formula, grouped(), "id", trials=trials)
