"""The spline baseline, against flexsurv and the Weibull model that it holds."""

import numpy as np
import pytest
from scipy import integrate

from panelmpl import StratSpline, datasets
from tests.examples import EXAMPLES, ML_FITS, allow_bias, assert_as_in_r
from tests.families.test_delayed_entry import cgd, late, split

pytestmark = allow_bias
SPLINE, WEIBULL = EXAMPLES["StratSpline"], EXAMPLES["StratWeibull"]
WOMEN = (
    datasets.load_rotterdam()
    .query("pid <= 900")
    .assign(start=lambda d: d["pid"] % 3 * 100 * (d["pid"] % 3 * 100 < d["dtime"]))
)


@pytest.mark.parametrize("name", ["spline", "spline_entry"])
def test_ml_is_that_of_flexsurv(name):
    options = {"entry": "start", "subjects": "pid"} if "entry" in name else {}
    formula = "dtime ~ I(age / 10) + I(nodes / 10)"
    model = StratSpline.from_formula(formula, WOMEN, "size", status="death", **options)
    results, rows = model.fit("profile", cov_type="nonrobust"), WOMEN.iloc[[1, 1]]
    assert_as_in_r(results, name, 5e-4)
    for which in ("survival", "hazard", "median"):
        times = {} if which == "median" else {"times": [500, 3000]}
        np.testing.assert_allclose(
            results.predict(rows, which, **times), ML_FITS[name][which], 1e-3
        )


@pytest.mark.parametrize("entry", [None, "entry"])
def test_one_degree_of_freedom_is_the_weibull_model(entry):
    data = late(WEIBULL, 150, 4, late=0.5 * bool(entry))
    (ml, ours), (their_ml, theirs) = (
        [own.fit(method, cov_type="nonrobust") for method in ("profile", "mpl")]
        for own in (SPLINE.build(data, entry=entry, df=1), WEIBULL.build(data, entry=entry))
    )
    np.testing.assert_allclose(ml.hazard_ratios(), their_ml.hazard_ratios(), 1e-6)
    assert ml.params["shape1"] == pytest.approx(their_ml.params["shape"], rel=1e-6)
    # The spline's I comes from a rule, where the Weibull's is exact.
    correction = their_ml.params["shape"] - theirs.params["shape"]
    assert abs(ours.params["shape1"] - theirs.params["shape"]) < 0.05 * correction
    np.testing.assert_allclose(ours.predict(which="mean"), theirs.predict(which="mean"), 0.02)


@pytest.mark.parametrize("entry", [None, "entry"])
def test_the_draws_agree_with_the_exact_product(entry):
    model = SPLINE.build(late(WEIBULL, 60, 4, late=0.5 * bool(entry)), entry=entry, df=3)
    exact, drawn = model.fit("mpl"), model.fit("mcmpl", R=4000)
    assert ((exact.params - drawn.params).abs() < 3.5 * drawn.mc_bse + 0.02 * exact.bse).all()


def test_splitting_rows_changes_nothing():
    data = late(WEIBULL, 100, 4, late=0.5)
    whole, parts = (SPLINE.fit(own, entry="entry").params for own in (data, split(data, 1.0)))
    np.testing.assert_allclose(parts, whole, atol=2e-3)


def test_recurrent_events():
    given = {"status": "infection", "entry": "start", "subjects": "id"}
    model = StratSpline.from_formula("stop ~ treated + age", datasets.load_cgd(), "center", **given)
    ours, theirs = (own.fit().hazard_ratios()["estimate"] for own in (model, cgd()))
    assert ours["treated"] == pytest.approx(theirs["treated"], abs=0.02)
    assert model.fit("debiased").converged


def test_the_hazard_stays_positive_across_a_gap():
    data = SPLINE.data(150, 4)
    data["y"] *= np.where(data["y"] > data["y"].quantile(0.4), 3000, 1)
    for method in ("profile", "debiased"):
        results = SPLINE.build(data, df=4).fit(method)
        assert results.converged
        times = np.geomspace(data["y"].min() / 10, data["y"].max() * 10, 3000)
        rows = data.loc[[data["event"].idxmax()] * len(times)]
        hazard = results.predict(rows, "hazard", times=times)
        assert hazard.min() > 0
        # The barrier is at work, so the spline alone would have turned down.
        survival = results.predict(rows, "survival", times=times)
        assert (hazard * times / -np.log(survival.clip(1e-300, 1 - 1e-12))).min() < 0.005


def test_the_mean_time_is_the_area_under_the_curve():
    results, times = SPLINE.fit(df=4), np.append(0, np.geomspace(1e-4, 300, 1000))
    row = SPLINE.data().query("event == 1")[:1]
    area = integrate.trapezoid(results.survival_curves(row, times).iloc[:, 0], times)
    assert results.predict(row, "mean").item() == pytest.approx(area, rel=1e-3)


def test_too_few_events_for_the_knots():
    for data in (SPLINE.data(3, 4), SPLINE.data().assign(y=lambda d: 1 + (d["y"] > 1))):
        with pytest.raises(ValueError, match=r"too few events for the 5 knots.*Lower df"):
            SPLINE.build(data, df=4)
    with pytest.raises(ValueError, match="df must be"):
        SPLINE.build(df=0)
