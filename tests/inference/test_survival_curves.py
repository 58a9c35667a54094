import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Lifetimes
from panelmpl import datasets
from panelmpl._errors import held_warnings
from tests.examples import EXAMPLES, allow_bias, hiv_model, survival_models
from tests.families.test_delayed_entry import cgd, late, split

pytestmark = allow_bias

WEIBULL, TIMES = EXAMPLES["StratWeibull"], [0, 0.5, 1.5]


@survival_models
def test_curves_are_predictions_and_their_mean(example):
    data = example.data(30)
    results = example.fit(data, offset="fixed")
    own, new = results.survival_curves(times=TIMES), results.survival_curves(data[5:9], TIMES)
    assert list(own.index) == TIMES
    np.testing.assert_allclose(own.loc[1.5], results.predict(which="survival", times=1.5))
    pd.testing.assert_frame_equal(new, own.iloc[:, 5:9])
    for exog, curves in [(None, own), (data[5:9], new)]:
        table = results.survival_curves(exog, TIMES, average=True)
        np.testing.assert_allclose(table["mean"], curves.mean(axis=1))
        assert table.loc[0].tolist() == pytest.approx([1, 1, 0, 1, 1])
        for column in ("mean", "corrected"):
            assert table[column].between(table["lower"], table["upper"]).all()
    assert len(results.survival_curves()) == 101
    results.remove_data()
    pd.testing.assert_frame_equal(results.survival_curves(data[5:9], TIMES), new)


def test_a_row_without_a_cluster_is_averaged_over_the_subjects():
    results, hiv = hiv_model().fit("mpl"), datasets.load_hiv_mac()
    arms = results.survival_curves({"treatment": [0, 1]}, [100, 400])
    for arm in (0, 1):
        everyone = results.survival_curves(hiv.assign(treatment=arm), [100, 400], average=True)
        np.testing.assert_allclose(arms[arm], everyone["corrected"], atol=1e-6)
        alone = results.survival_curves({"treatment": arm}, [100, 400], average=True)
        pd.testing.assert_frame_equal(alone, everyone, atol=1e-6)


def test_in_matched_pairs_only_the_corrected_curve_is_right():
    results = WEIBULL.fit(late(WEIBULL, 3000, 2, late=0.0))
    table = results.survival_curves({"x": 0, "w": 0}, TIMES[1:], average=True)
    scales = np.exp(np.random.default_rng(0).normal(0.5, 0.5, (200_000, 1)))
    truth = np.exp(-((TIMES[1:] / scales) ** 1.5)).mean(axis=0)
    assert (np.abs(table["corrected"] - truth) < 2.5 * table["std_err"]).all()
    assert (np.abs(table["mean"] - truth) > 3 * table["std_err"]).any()


@pytest.mark.large
def test_with_late_entry_the_curve_follows_those_at_risk():
    results = WEIBULL.fit(data := late(WEIBULL, 1500, 4, late=1.0), entry="entry")
    times = data["y"].quantile([0.2, 0.5, 0.8]).to_numpy()
    with held_warnings() as messages:
        table = results.survival_curves(times=times, average=True)
    assert not any("Kaplan-Meier" in str(message) for message in messages)
    steps = SurvfuncRight(data["y"], data["event"], entry=data["entry"])
    expected = np.interp(times, steps.surv_times, steps.surv_prob)
    assert (np.abs(table["corrected"] - expected) < 2 * table["std_err"]).all()


def test_a_curve_far_from_kaplan_meier_warns():
    design = Lifetimes("StratWeibull", 20, 200, "Gompertz")
    results = design.build(design(np.random.default_rng(0))).fit("mpl")
    with pytest.warns(SpecificationWarning, match="departs from the Kaplan-Meier curve"):
        results.survival_curves(average=True)
    with pytest.warns(SpecificationWarning, match="These curves cannot be trusted"):
        results.survival_curves({"x": 1}, average=True)


def test_one_clusters_band_is_that_of_its_prediction():
    results, row = hiv_model().fit("mpl"), {"center": "F", "treatment": 1}
    table = results.survival_curves(row, [365], average=True)
    expected = results.get_prediction(row, "survival", times=365)
    assert table["std_err"].item() == pytest.approx(expected.se.item(), rel=1e-3)


def test_a_subject_counts_once_however_many_rows_it_has():
    data = late(WEIBULL, 100, 4, late=0.5)
    whole, parts = (
        WEIBULL.fit(own, entry="entry").survival_curves(times=TIMES, average=True)["corrected"]
        for own in (data, split(data, 1.0))
    )
    np.testing.assert_allclose(parts, whole, atol=2e-3)


def test_arms_are_drawn_over_kaplan_meier():
    ax = cgd().fit().plot_survival(by="treated").axes[0]
    assert len(ax.collections) == 2
    first = datasets.load_cgd().query("start == 0")
    for arm, fitted, observed in zip((0, 1), ax.lines[::2], ax.lines[1::2], strict=True):
        assert observed.get_label() == f"treated = {arm}, Kaplan-Meier"
        own = first[first["treated"] == arm]
        curve = SurvfuncRight(own["stop"], own["infection"])
        times, survival = observed.get_data()
        steps = survival[np.searchsorted(times, curve.surv_times)]
        np.testing.assert_allclose(steps, curve.surv_prob)
        gaps = np.interp(curve.surv_times, *fitted.get_data()) - curve.surv_prob
        assert np.abs(gaps[curve.surv_times < 250]).max() < 0.15


def test_refusals():
    results = hiv_model().fit("mpl")
    for call, message in [
        (lambda: results.survival_curves(times=[-1]), "none of them negative"),
        (lambda: results.survival_curves(times=np.ones(10**6)), "over the limit"),
        (lambda: results.survival_curves({"treatment": [np.nan]}), "lacks a covariate"),
        (lambda: results.plot_survival({"treatment": 1}, by="treatment"), "either it or exog"),
        (lambda: results.plot_survival(by="time"), "can be drawn"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotImplementedError, match="no survival curve"):
        EXAMPLES["PanelLogit"].fit().survival_curves()
