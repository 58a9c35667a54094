"""Failures that are found at visits."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime

import panelmpl
from benchmarks.studies.short_panels import Visits
from panelmpl import PanelResults, datasets
from tests.examples import ML_FITS, allow_bias, assert_as_in_r, assert_same, likelihood_of

pytestmark = allow_bias
SIGNS = datasets.load_liver_signs()
_IS_EXACT = (SIGNS["patient"] % 7 == 0) & SIGNS["first_with"].notna()
SIGNS["lower"] = np.where(_IS_EXACT, SIGNS["first_with"], SIGNS["last_without"])
DATA = Visits(60, 4)(np.random.default_rng(0))
LAWS = ["StratWeibull", "StratLogLogistic", "StratLogNormal", "StratGamma", "StratSpline"]


def build(data=DATA, law="StratWeibull", **options):
    options = {"upper_bound": "upper"} | ({"df": 2} if law == "StratSpline" else {}) | options
    return getattr(panelmpl, law).from_formula("y ~ x", data, "id", **options)


@pytest.mark.parametrize("law", LAWS[:3])
def test_ml_is_that_of_survreg(law):
    model = getattr(panelmpl, law).from_formula(
        "lower ~ sign", SIGNS, SIGNS["patient"] % 20, upper_bound="first_with"
    )
    results, name = model.fit("profile", cov_type="nonrobust"), law[5:].lower()
    assert_as_in_r(results, name)
    scale = results.params.iloc[-1] ** (1 if name == "lognormal" else -1)
    assert scale == pytest.approx(ML_FITS[name]["scale"], rel=1e-6)


def test_the_spline_is_that_of_flexsurv():
    model = panelmpl.StratSpline.from_formula(
        "lower ~ sign", SIGNS, SIGNS["patient"] % 3, upper_bound="first_with", df=2
    )
    assert_as_in_r(model.fit("profile"), "spline_intervals", 5e-4)


@pytest.mark.parametrize("law", LAWS)
def test_the_modified_likelihood_has_its_derivatives_and_its_draws(law):
    model = build(law=law)
    exact, drawn = model.fit("mpl"), model.fit("mcmpl", R=2000)
    assert ((exact.params - drawn.params).abs() < 4 * drawn.mc_bse).all()
    objective, x = likelihood_of(exact).objective, 1.1 * likelihood_of(exact).top.x
    for found, of in [("gradient", "value"), ("hessian", "gradient")]:
        slopes = approx_fprime(x, lambda z, of=of: getattr(objective(z), of), 1e-4, centered=True)
        np.testing.assert_allclose(getattr(objective(x), found), slopes, 1e-3, 1e-3)


def test_narrow_intervals_and_equal_bounds_are_exact_times():
    data = DATA.assign(y=DATA["time"].clip(upper=2), event=DATA["time"] < 2)
    expected = build(data, upper_bound=None, status="event").fit("mpl")
    assert_same(build(data.assign(upper=data["y"].where(data["event"]))).fit("mpl"), expected)
    narrow = build(data.assign(upper=1.0001 * data["y"].where(data["event"]))).fit("mpl")
    assert ((narrow.params - expected.params).abs() < 0.2 * expected.bse).all()


def test_other_ways_to_write_the_bounds():
    other = DATA.assign(upper=DATA["upper"].fillna(np.inf), y=DATA["y"].mask(DATA["y"] == 0))
    assert_same(build(other).fit("mpl"), build().fit("mpl"))


def test_the_default_removes_the_bias():
    design = Visits(1500, 4)
    model = build(design(np.random.default_rng(1)))
    results = model.fit()
    assert ((results.params - pd.Series(design.truth)).abs() < 2.5 * results.bse).all()
    assert model.fit("profile").params["shape"] > 1.5 + 8 * results.bse["shape"]


@allow_bias
def test_subjects_that_are_seen_once():
    rng = np.random.default_rng(5)
    data = Visits(1500, 4)(rng).assign(visit=rng.uniform(0.3, 3, 6000))
    has_failed = data["time"] < data["visit"]
    data = data.assign(y=data["visit"].mask(has_failed, 0), upper=data["visit"].where(has_failed))
    results = build(data).fit("mpl")
    assert ((results.params - [-0.5, 1.5]).abs() < 3 * results.bse).all()


def test_it_works_with_the_rest():
    data = DATA.assign(n=1 + DATA["id"] % 2, place=DATA.index % 4)
    results, file = build(data, weights="n", absorb="place").fit(), io.BytesIO()
    results.save(file)
    loaded = PanelResults.load(io.BytesIO(file.getvalue()))
    assert loaded.lr_test("x = 0").statistic == pytest.approx(results.lr_test("x = 0").statistic)
    assert results.get_means(times=1).summary_frame().notna().all(axis=None)
    assert len(results.plot_survival(by="n").axes[0].lines) == 2
    assert np.isfinite(results.bootstrap(3).params).all()
    assert_same(build(dd.from_pandas(DATA, 2)).fit("mpl"), build().fit("mpl"))


def test_martingale_residuals_are_the_scores_of_the_intercepts():
    residuals = build().fit("profile").resid_martingale
    assert residuals.groupby(DATA["id"]).sum().abs().max() < 1e-5


def test_refusals():
    swapped = DATA.rename(columns={"y": "upper", "upper": "y"}).dropna()
    with pytest.raises(ValueError, match="must lie between zero and upper_bound"):
        build(swapped)
    with pytest.raises(TypeError, match="Leave status out"):
        build(status=DATA["upper"].notna())
    with pytest.raises(ValueError, match="cannot be used with entry"):
        build(entry=0.01)
    with pytest.raises(TypeError, match="upper_bound"):
        build(law="StratCox")
