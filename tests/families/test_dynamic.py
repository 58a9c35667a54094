import numpy as np
import pandas as pd
import pytest

from benchmarks import designs
from panelmpl import EstimationError, PanelAR1
from tests.examples import (
    allow_bias,
    allow_shared_gaps,
    assert_same,
    dynamic_models,
    for_models,
    lr_interval,
)

pytestmark = [allow_bias, allow_shared_gaps]


@dynamic_models
def test_a_gap_starts_a_new_spell(example):
    data = example.data(size=9)
    gapped = data[data["period"] != 4]
    results = example.fit(gapped)
    assert results.dropped.loc["first row of a spell", "rows"] == 120
    assert_same(example.fit(data.assign(y=data["y"].mask(data["period"] == 4))), results)
    assert_same(
        example.fit(gapped.assign(period=gapped["period"] + 10 * (gapped["period"] > 4))), results
    )


@dynamic_models
def test_simulated_spells_restart_too(example):
    data = example.data(30, 12)
    model = example.build(data[data["period"] != 5])
    simulated, exact = model.fit("mcmpl", R=8000), model.fit("mpl", cov_type="nonrobust")
    assert (np.abs(simulated.params - exact.params) < 4 * simulated.mc_bse).all()


@dynamic_models
def test_a_row_with_a_missing_covariate_still_gives_its_lag(example):
    data = example.data()
    assert_same(example.fit(data.assign(x=data["x"].mask(data["period"] == 0))), example.fit(data))


@for_models(lambda example: example.is_dynamic, twins=False)
@pytest.mark.parametrize(
    "recode",
    [
        lambda t: pd.date_range("2001-01-31", periods=6, freq="ME")[t],
        lambda t: pd.date_range("2001-01-01", periods=6, freq="YS", tz="UTC")[t],
        lambda t: pd.date_range("2001-01-03", periods=6, freq="7D").date[t],
        lambda t: pd.period_range("2001Q3", periods=6, freq="Q")[t],
        lambda t: pd.Categorical.from_codes(t, list("zyxwvu"), ordered=True),
        lambda t: 1991 + 2 * t,
        lambda t: 1990 + 2 * t + np.arange(len(t)) // 6 % 2,
        lambda t: 2001.5 + t / 2,
        lambda t: np.round(2001 + (t + 9) / 12, 2),
        lambda t: np.float32(2001 + t / 10),
        lambda t: pd.date_range("2001-01-01", periods=6, freq="6MS")[t],
        lambda t: pd.date_range("2001-06-30", periods=6, freq="2YE")[t],
        lambda t: pd.date_range("2001-01-03", periods=6, freq="14D")[t],
    ],
)
def test_evenly_spaced_waves_are_consecutive(example, recode):
    data = example.data()
    recoded = data.assign(period=recode(data["period"].to_numpy()))
    results = example.fit(recoded)
    assert_same(results, example.fit(data))
    assert results.predict(recoded[3:4]).equals(results.predict()[3:4])


@dynamic_models
def test_bad_time(example):
    data = example.data()
    for message, period in {
        "repeats a value of 'period' in 60 rows": data["period"].clip(upper=4),
        "two consecutive periods": data["period"] * 5 // 2,
        "fractional and does not move in equal steps": np.sqrt(data["period"]),
    }.items():
        with pytest.raises(ValueError, match=message):
            example.build(data.assign(period=period))
    with pytest.raises(TypeError, match="time is required"):
        example.build(time=None)
    with pytest.raises(ValueError, match="builds 'lag_y' itself"):
        example.build(data.assign(lag_y=data["w"]), "y ~ lag_y")


def test_ar1_without_a_local_maximum_says_so():
    steps = np.random.default_rng(0).normal(size=(200, 4))
    ids, periods = np.divmod(np.arange(800), 4)
    y = (steps.cumsum(axis=1).cumsum(axis=1) / 3 + steps.cumsum(axis=1)).ravel()
    model = PanelAR1(y, None, ids, time=periods)
    for method in ("mpl", "mcmpl"):
        with pytest.raises(EstimationError, match=r"no local maximum.*method='orthogonal'"):
            model.fit(method)


def test_ar1_biases_and_scale():
    data = designs.dynamic("PanelAR1", 20_000, 4, np.random.default_rng(0))
    model = PanelAR1.from_formula("y ~ 1", data, "id", time="period")
    assert model.fit("profile").params["lag_y"] - 0.5 == pytest.approx(-0.19, abs=0.015)
    assert model.fit("mpl").params["lag_y"] - 0.5 == pytest.approx(0.02, abs=0.02)
    moved = PanelAR1.from_formula("I(1e8 * y + 1e12) ~ 1", data, "id", time="period").fit("mpl")
    np.testing.assert_allclose(moved.params / [1, 1e8], model.fit("mpl").params, rtol=1e-6)


@pytest.mark.slow
def test_the_profile_of_an_ar1_near_its_pole():
    data = designs.dynamic("PanelAR1", 30, 3, np.random.default_rng(1))
    results = PanelAR1.from_formula("y ~ 1", data, "id", time="period").fit(
        "mpl", cov_type="nonrobust"
    )
    assert lr_interval(results, "lag_y")[1] == np.inf
    values, heights = results.profile("lag_y").to_numpy().T
    rising = np.diff(heights) > 0
    assert np.isfinite(heights).all()
    assert rising[values[1:] < results.params["lag_y"]].all()
    assert not rising[values[:-1] > results.params["lag_y"]].any()
    assert (values > results.params["lag_y"]).sum() > 5
