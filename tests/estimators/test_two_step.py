"""The MPL when the missingness model has an intercept."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.designs import ShortPanel
from benchmarks.studies.short_clusters import build
from panelmpl import PanelLogitMNAR, PanelProbitMNAR, PanelResults
from panelmpl._parallel import replicate_rng
from tests.examples import (
    DATA,
    TOENAIL_TERMS,
    allow_dependence,
    lr_interval,
    toenail_model,
)


@pytest.fixture(scope="module")
def model():
    design = ShortPanel("logit", 200, 5, "normal", (-1.5, 1.5, 1.0))
    return build(design, design(np.random.default_rng(2)))


@pytest.mark.parametrize("kind", [PanelLogitMNAR, PanelProbitMNAR])
def test_the_main_call_on_toenail(kind):
    model = toenail_model(kind, missing_formula=TOENAIL_TERMS)
    with pytest.warns(SpecificationWarning, match="'month:treatment' should be about 1.9 times"):
        results = model.fit(method="mcmpl", R=500, cov_type="nonrobust")
    first = model.fit("orthogonal")
    assert results.converged
    assert np.isfinite(results.conf_int()).all(axis=None)
    assert (results.params.iloc[-1], results.bse.iloc[-1]) == pytest.approx(
        (first.params.iloc[-1], first.bse.iloc[-1])
    )
    assert "held at its orthogonal estimate" in results.summary().extra_txt
    assert "Test of missing_severe = 0" in results.summary().extra_txt


def test_the_slope_is_right_where_the_joint_maximum_was_not():
    data = pd.read_csv(DATA / "mnar_needs_intercept.csv")
    model = PanelLogitMNAR.from_formula("y ~ x", data, "id", missing_formula="x")
    results, conditional = model.fit("mpl", 100), model.fit("conditional")
    assert abs(results.params["x"] - 1) < results.bse["x"]
    assert (np.abs(results.params - conditional.params) < 1.5 * results.bse).all()


@pytest.mark.parametrize("method", ["mpl", "mcmpl"])
def test_errors_carry_the_uncertainty_of_gamma2(model, method):
    results = model.fit(method)
    gamma2, error = results.params["missing_y"], results.bse["missing_y"]
    below, held, above = results.sensitivity(gamma2 + np.array([-0.05, 0, 0.05])).itertuples()
    assert held.estimate == pytest.approx(results.params["x"], abs=1e-6)
    slope = (above.estimate - below.estimate) / 0.1
    # A refit also moves the ML fit behind the adjustment, which the errors hold fixed.
    assert results.bse["x"] == pytest.approx(np.hypot(held.std_err, slope * error), rel=0.06)
    assert results.bse["x"] > 1.1 * held.std_err


def test_likelihood_ratios_carry_it_too(model):
    results = model.fit("mpl")
    for name in ("x", "missing_Intercept"):
        near = results.params[name] + 0.05 * results.bse[name]
        assert results.lr_test(f"{name} = {near}").statistic == pytest.approx(0.05**2, rel=0.05)
    assert results.lr_test("missing_y = 0").pvalue == pytest.approx(results.pvalues["missing_y"])
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.lr_test("x = 0.5").statistic == pytest.approx(
        results.lr_test("x = 0.5").statistic
    )


@pytest.mark.slow
def test_likelihood_ratio_intervals(model):
    results = model.fit("mpl", cov_type="nonrobust")
    ends, wald = lr_interval(results, "x"), results.conf_int()
    np.testing.assert_allclose(lr_interval(results, "missing_y"), wald.loc["missing_y"], atol=1e-4)

    grid = np.linspace(*wald.loc["missing_y"], 17)
    for end in ends:
        least = min(results.lr_test(f"x = {end}, missing_y = {g}").statistic for g in grid)
        assert least == pytest.approx(3.84, abs=0.05)
    given = results.sensitivity([results.params["missing_y"]]).iloc[0]
    assert np.ptp(ends) > 1.1 * (given["upper"] - given["lower"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A constrained fit did not converge")
def test_a_second_mode_of_the_mpl_does_not_stop_a_likelihood_ratio():
    design = ShortPanel("probit", 250, 4, "trend", (-1.0, 0.5, -1.0))
    data_rng, fit_rng = (replicate_rng(2989396375, 515, part) for part in (0, 1))
    results = build(design, design(data_rng)).fit("mcmpl", rng=int(fit_rng.integers(2**31)))
    wald = ((results.params["x"] - 1) / results.bse["x"]) ** 2
    assert results.lr_test("x = 1").statistic == pytest.approx(wald, abs=0.25)


def test_robust_errors_are_close_when_the_model_is_right(model):
    plain, robust = model.fit("mpl"), model.fit("mpl", cov_type="cluster")
    np.testing.assert_allclose(robust.bse, plain.bse, rtol=0.25)


def test_the_first_steps_draws_count_as_monte_carlo_error(model):
    assert not model.fit("mpl").mc_bse.any()
    fits = [model.fit("mpl", 60, seed) for seed in range(12)]
    spread = np.std([fit.params for fit in fits], axis=0, ddof=1)
    np.testing.assert_allclose(spread, np.mean([fit.mc_bse for fit in fits], axis=0), rtol=0.55)


@allow_dependence
def test_an_intercept_in_disguise_counts():
    results = toenail_model(missing_formula="0 + C(treatment) + month").fit("mpl")
    assert "held at its orthogonal estimate" in results.summary().extra_txt


def test_plain_ml_warns(model):
    with pytest.warns(SpecificationWarning, match="badly wrong.*Leave method out"):
        results = model.fit("profile", cov_type="nonrobust")
    assert results.llf == pytest.approx(model.loglike(results._analysis.fit.params))


def test_a_fit_saved_before_keeps_its_numbers_and_says_what_they_are_worth():
    results = PanelResults.load(DATA / "saved/format1_without_data.pickle")
    assert results.params["missing_severe"] == np.inf
    assert "badly wrong" in results.summary().extra_txt
