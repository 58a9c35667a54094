"""Cox's ties, weights, curves and test of proportional hazards, against R's survival package."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from benchmarks.studies.means import Centres
from panelmpl import StratCox, datasets
from tests.examples import DATA, EXAMPLES, PLAIN, allow_bias, assert_same, for_models

FROM_R = json.loads((DATA / "cox_curves.json").read_text())
WOMEN = datasets.load_rotterdam().assign(
    month=lambda d: np.ceil(d["dtime"] / 30),
    w=lambda d: 1 + d["pid"] % 4 / 3,
    start=lambda d: d["pid"] % 3 * 5 * (d["pid"] % 3 * 5 < d["month"]),
)
TERMS = "age + nodes + pgr + hormon"
MODELS = {
    "days": {"formula": f"dtime ~ {TERMS}"},
    "efron": {},
    "breslow": {"ties": "breslow"},
    "entry": {"entry": "start", "subjects": "pid"},
    "factor": {"formula": "month ~ size + age + hormon", "groups": None},
    "weights": {"weights": "w"},
    "weights_breslow": {"weights": "w", "ties": "breslow"},
}
every_fit = pytest.mark.parametrize("name", MODELS)
unweighted = pytest.mark.parametrize("name", list(MODELS)[:5])


@cache
def fitted(name):
    given = {"formula": f"month ~ {TERMS}", "groups": "size"} | MODELS[name]
    data = WOMEN.assign(size=pd.Categorical(WOMEN["size"], ["<=20", ">50", "20-50"]))
    errors = {"cov_kwds": PLAIN} if "weights" in given else {"cov_type": "nonrobust"}
    return StratCox.from_formula(data=data, status="death", **given).fit(**errors)


@allow_bias
@every_fit
def test_the_fit(name):
    results, expected = fitted(name), FROM_R[name]
    count = len(WOMEN) if "weights" in name else np.inf
    np.testing.assert_allclose(results.params, expected["params"], rtol=1e-6)
    np.testing.assert_allclose(results.bse * np.sqrt(1 - 1 / count), expected["bse"], rtol=1e-6)
    np.testing.assert_allclose(results.resid_martingale[:6], expected["martingale"], atol=1e-6)


@allow_bias
@unweighted
def test_proportional_hazards(name):
    table = fitted(name).test_proportional_hazards()
    assert list(table.columns) == ["statistic", "df", "pvalue"]
    assert table.index[-1] == "global"
    np.testing.assert_allclose(table, FROM_R[name]["zph"], rtol=1e-5, atol=1e-9)


def test_a_fit_says_that_its_hazards_are_not_proportional():
    with pytest.warns(SpecificationWarning, match="not proportional.*least of all in 'pgr'"):
        results = fitted.__wrapped__("days")
    test = results.test_proportional_hazards().loc["global"]
    assert (round(test["statistic"], 3), test["df"]) == (50.854, 4)
    row = results.diagnose().set_index("check").loc["proportional hazards"]
    assert (row["term"], row["pvalue"]) == ("pgr", test["pvalue"])


@allow_bias
def test_the_scale_of_sampling_weights_does_not_move_the_test():
    model = StratCox.from_formula(
        f"month ~ {TERMS}", WOMEN, "size", status="death", weights="I(50 * w)"
    )
    table = model.fit().test_proportional_hazards()
    pd.testing.assert_frame_equal(table, fitted("weights").test_proportional_hazards())
    assert 0.4 < table["statistic"]["global"] / FROM_R["efron"]["zph"][-1][0] < 1.1


@allow_bias
@unweighted
def test_the_curve_of_one_row(name):
    results, (times, expected) = fitted(name), (FROM_R[name][key] for key in ("times", "one"))
    rows = WOMEN.iloc[[1] * len(times)]
    prediction = results.get_prediction(rows, "survival", times=times).summary_frame()
    np.testing.assert_allclose(prediction, expected, rtol=1e-6)
    curve = results.survival_curves(rows[:1], times, average=True).drop(columns="mean")
    np.testing.assert_allclose(curve, expected, rtol=1e-6)
    np.testing.assert_allclose(results.survival_curves(times=times)[1], curve["corrected"])


@allow_bias
@every_fit
def test_standardised_means(name):
    results, expected = fitted(name), FROM_R[name]
    times, arms = expected["times"], {"hormon": [0, 1]}
    if "weights" in name:
        # R's means are not weighted, so the rows' curves are averaged as new ones.
        for arm, curve in enumerate(expected["survival"]):
            own = results.survival_curves(WOMEN.assign(hormon=arm), times)
            np.testing.assert_allclose(own.mean(axis=1), curve, rtol=1e-6)
            mean = results.get_means({"hormon": arm}, times=times).summary_frame()["estimate"]
            np.testing.assert_allclose(mean, own @ WOMEN["w"] / WOMEN["w"].sum())
        return
    survival = results.get_means(arms, times=times).summary_frame()["estimate"]
    np.testing.assert_allclose(survival, np.ravel(expected["survival"]), rtol=1e-6)
    areas = results.get_means(arms, which="rmst", times=times[-1]).summary_frame()["estimate"]
    np.testing.assert_allclose(areas, expected["rmst"], rtol=1e-6)


@pytest.mark.large
@allow_bias
@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_the_sandwich_of_a_mean_is_that_of_the_jackknife(which):
    data = Centres(2, 40)(np.random.default_rng(0)).assign(w=lambda d: 1 + d.index % 3)

    def means(rows):
        model = StratCox.from_formula("time ~ treated + x", rows, "id", status="event", weights="w")
        return model.fit(cov_kwds=PLAIN).get_means({"treated": [0, 1]}, which=which, times=0.7)

    without = [means(data.drop(row)).summary_frame()["estimate"] for row in data.index]
    errors = np.std(without, axis=0) * np.sqrt(len(data) - 1)
    np.testing.assert_allclose(means(data).summary_frame()["std_err"], errors, rtol=0.1)


def test_small_strata_name_the_model_that_serves():
    results = EXAMPLES["StratCox"].fit()
    for call in (results.survival_curves, lambda: results.get_means(times=0.01)):
        with pytest.warns(SpecificationWarning, match="too small for a baseline.*fit Strat"):
            call()


def test_a_stratum_is_not_carried_beyond_its_follow_up():
    data = Centres(2, 100)(np.random.default_rng(1))
    is_cut = (data["id"] == 0) & (data["time"] > 0.5)
    data = data.assign(time=data["time"].mask(is_cut, 0.5), event=data["event"] & ~is_cut)
    results = StratCox.from_formula("time ~ treated + x", data, "id", status="event").fit()
    with pytest.warns(ValueWarning, match="a stratum is not followed for so long"):
        table = results.get_means(times=[0.5, 0.6]).summary_frame()
    assert table.isna().all(axis=1).tolist() == [False, True]
    curves = results.survival_curves(times=[0.5, 0.6])
    assert curves.loc[0.6].isna().tolist() == (data["id"] == 0).tolist()
    assert curves.loc[0.5].notna().all()


@allow_bias
@for_models(lambda example: example.kind == "time")
def test_no_groups_are_one_stratum(example):
    data = example.data(1, 80)
    without, one = (example.build(data, groups=own).fit() for own in (None, "id"))
    assert_same(without, one)
    new = data[["x", "w"]][:3]
    pd.testing.assert_frame_equal(
        without.survival_curves(new, [0.5]), one.survival_curves(new.assign(id=0), [0.5])
    )
    means = without.get_means(times=0.5).summary_frame()
    assert means["estimate"].item() == pytest.approx(
        one.predict(which="survival", times=0.5).mean()
    )
    assert example.build(data, groups=None).fit(cov_type="cluster").bse.notna().all()
    with pytest.raises(ValueError, match="without strata"):
        without.predict(new, groups=3)


def test_an_unknown_way_with_ties_is_refused():
    with pytest.raises(ValueError, match="'efron', 'breslow'"):
        EXAMPLES["StratCox"].build(ties="exact")
    with pytest.raises(NotImplementedError, match="Fit StratCox"):
        EXAMPLES["StratWeibull"].build().fit("profile").test_proportional_hazards()
