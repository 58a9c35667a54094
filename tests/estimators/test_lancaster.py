import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from benchmarks.designs import LaggedPanel
from benchmarks.ordinary import Demanding
from panelmpl import EstimationError, PanelAR1, datasets
from tests.examples import PLAIN, allow_shared_gaps

EMPLOYMENT = "np.log(emp) ~ np.log(wage) + np.log(capital)"
# Firms that grow go on to invest.
allow_feedback = pytest.mark.filterwarnings("ignore:.*capital.* seems to react")


def employment(formula=EMPLOYMENT):
    return PanelAR1.from_formula(formula, datasets.load_empl_uk(), "firm", time="year")


@allow_feedback
def test_employment():
    model = employment()
    assert model.fit("orthogonal").params["lag_np.log(emp)"] == pytest.approx(0.780, abs=5e-4)
    assert model.fit("profile", cov_type="nonrobust").params["lag_np.log(emp)"] == pytest.approx(
        0.528, abs=5e-4
    )
    with pytest.raises(EstimationError, match="Use method='orthogonal'"):
        model.fit("mcmpl", cov_type="nonrobust")


def test_grunfeld():
    data = sm.datasets.grunfeld.load_pandas().data
    model = PanelAR1.from_formula("invest ~ value + capital", data, "firm", time="year")
    results = model.fit("orthogonal", cov_type="nonrobust")
    assert (
        model.fit("profile", cov_type="nonrobust").params["lag_invest"]
        < results.params["lag_invest"]
        < 1
    )
    assert "11 clusters each hold too large a share" in results.summary().extra_txt
    by_firm = model.fit("orthogonal", cov_type="cluster", cov_kwds=PLAIN)
    assert (np.abs(np.log(results.bse / by_firm.bse)) < 1).all()


def direct_scores(data, params):
    """Return each cluster's profile score less its mean, by a sum over all pairs of rows."""
    *slopes, sigma = params
    impulses = [1.0, slopes[1]]
    for _ in range(20):
        impulses.append(slopes[1] * impulses[-1] + slopes[2] * impulses[-2])
    scores = []
    for _, rows in data.groupby("id"):
        columns = rows[["x", "lag_y", "lag2_y"]].to_numpy()
        residual = rows["y"].to_numpy() - columns @ slopes
        residual -= residual.mean()
        distances = np.subtract.outer(*[rows["period"].to_numpy()] * 2)
        bias = [sum(impulses[d - k] for d in distances[distances >= k]) / len(rows) for k in (1, 2)]
        spread = residual @ residual / sigma**3 - (len(rows) - 1) / sigma
        scores.append([*(residual @ columns / sigma**2 + [0, *bias]), spread])
    return np.array(scores)


def test_against_the_direct_formula_with_gaps_and_two_lags():
    rng = np.random.default_rng(0)
    data = LaggedPanel("PanelAR1", 60, 12)(rng)
    data["y"] = data["y"].mask(rng.random(len(data)) < 0.12)
    model = PanelAR1.from_formula("y ~ x", data.dropna()[::-1], "id", time="period", lags=2)
    results, shift = model.fit("orthogonal"), data.groupby("id")["y"].shift
    data = data.assign(lag_y=shift(1), lag2_y=shift(2)).dropna()

    def total(params):
        return direct_scores(data, params).sum(axis=0)

    root = optimize.fsolve(total, model.fit("profile").params)
    np.testing.assert_allclose(results.params, root, atol=1e-7)
    influence = np.linalg.solve(
        approx_fprime(root, total, centered=True), direct_scores(data, root).T
    )
    np.testing.assert_allclose(results.cov_params(), influence @ influence.T * 60 / 59, rtol=1e-4)


@allow_shared_gaps
def test_it_is_consistent_in_short_spells():
    data = LaggedPanel("PanelAR1", 30_000, 6, (0.7,), "trend")(np.random.default_rng(0))
    model = PanelAR1.from_formula("y ~ x", data.query("period != 3"), "id", time="period")
    results = model.fit("orthogonal")
    assert (np.abs(results.params - [1, 0.7, 1]) < 3 * results.bse).all()
    assert results.bse["lag_y"] < 0.003


def test_without_a_maximum_it_takes_the_least_slope():
    with pytest.warns(SpecificationWarning, match="point of least slope"):
        results = employment("np.log(emp) ~ 1").fit("orthogonal")
    data = datasets.load_empl_uk().assign(y=lambda d: np.log(d["emp"]))
    data = data.assign(lag=data.groupby("firm")["y"].shift()).dropna()
    y, lag = (data[c] - data.groupby("firm")[c].transform("mean") for c in ("y", "lag"))
    sizes = data["firm"].value_counts()

    def slope(rho):
        residual = y - rho * lag
        bias = sum((T - t) * rho ** (t - 1) / T for T in sizes for t in range(1, T))
        return (sizes - 1).sum() * (residual @ lag) / (residual @ residual) + bias

    least = optimize.minimize_scalar(slope, bounds=(0.8, 1.6), method="bounded")
    assert least.fun > 0
    assert results.params.iloc[0] == pytest.approx(least.x, abs=1e-4)
    assert 0.05 < results.bse.iloc[0] < 0.5


@pytest.mark.filterwarnings("ignore:The corrected likelihood has no local maximum")
def test_intervals_cover_near_a_unit_root():
    design, rng = Demanding("PanelAR1", 300, 5, lag=0.95, strength=0.0), np.random.default_rng(0)
    fits = [design.build(design(rng), "1").fit("orthogonal") for _ in range(40)]
    widened = [fit for fit in fits if "the errors were widened" in fit.summary().extra_txt]
    # About one in five has an estimate far too low, where the likelihood is still steep.
    assert len(widened) >= 4
    assert np.mean([fit.params["lag_y"] for fit in widened]) < 0.85
    assert np.mean([fit.conf_int().loc["lag_y", 1] > 0.95 for fit in widened]) >= 0.75


@allow_feedback
def test_the_results_work():
    model, data = employment(), datasets.load_empl_uk()
    results = model.fit("orthogonal")
    by_sector = model.fit("orthogonal", cov_type="cluster", cov_kwds={"groups": "sector"})
    assert by_sector.params.equals(results.params)
    assert "9 groups" in str(by_sector.summary())
    assert results.cov_type == "cluster"
    assert results.resid.groupby(data["firm"]).mean().abs().max() < 1e-12
    assert (results.get_prediction().se.dropna() > 0).all()
    pd.testing.assert_series_equal(results.get_margeff().margeff_se, results.bse[:-1])
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit("orthogonal", maxiter=0).converged
