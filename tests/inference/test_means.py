"""Average predictions and their contrasts."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ValueWarning

import panelmpl
from benchmarks.studies.means import Centres, UnevenTrial
from panelmpl import PanelLogitDropout, PanelNormal, PanelResults, datasets
from tests.examples import DATA, EXAMPLES, allow_bias, for_models, survival_models

pytestmark = allow_bias
LOGIT, WEIBULL, NORMAL = (EXAMPLES[name] for name in ("PanelLogit", "StratWeibull", "PanelNormal"))
BLUES, CELLS = datasets.load_beat_the_blues(), ["treated", "month"]


def blues(formula="I(bdi >= 14) ~ month + month:treated", data=BLUES):
    return PanelLogitDropout.from_formula(formula, data, "patient", time="month").fit()


def estimates(means):
    return means.summary_frame()["estimate"]


@for_models(lambda example: example.kind != "time" and not example.is_own)
def test_a_contrast_of_means_is_a_partial_effect(example):
    data = example.data(40).assign(x=lambda d: 1.0 * (d["x"] > 0))
    results = example.fit(data)
    contrast, effects = results.get_means({"x": [0, 1]}).contrast("x"), results.get_margeff()
    own = effects.margeff.index.get_level_values(-1) == "x"
    table = contrast.summary_frame()
    assert list(table.columns) == ["estimate", "std_err", "lower", "upper", "pvalue"]
    # A dynamic model's first rows have no lag, and so the rows are the same in every model.
    np.testing.assert_allclose(table["estimate"], effects.margeff[own], atol=1e-8)
    np.testing.assert_allclose(table["std_err"], effects.margeff_se[own], rtol=0.15)


@for_models(lambda example: not (example.is_dropout or example.is_mnar), twins=False)
def test_uncorrected_means_are_those_of_the_predictions(example):
    data = example.data(3, 40)
    results, at = example.build(data).fit("profile"), {}
    if example.kind == "time":
        at = {"which": "survival", "times": 0.3}
    predicted = pd.DataFrame(results.predict(**at)).groupby(data["arm"]).mean()
    np.testing.assert_allclose(estimates(results.get_means(by="arm", **at)), np.ravel(predicted))


@pytest.mark.parametrize("absorbs", [False, True])
def test_complete_data_give_each_cells_own_mean_and_error(absorbs):
    """The variance grows by visit, so a cluster's level goes with its part in the slopes."""
    data = NORMAL.data(80, 4).assign(treated=lambda d: d["id"] % 2)
    data["y"] *= 1 + data["period"] * (1 + data["treated"])
    data = data.assign(**{f"d{k}": data["treated"] * (data["period"] == k) for k in (1, 2, 3)})
    formula = "y ~ d1 + d2 + d3" + " + C(period)" * (not absorbs)
    model = NORMAL.build(data, formula, absorb="period" if absorbs else None)
    means = model.fit().get_means(by=["treated", "period"])
    cells, table = data.groupby(["treated", "period"])["y"], means.summary_frame()
    np.testing.assert_allclose(table["estimate"], cells.mean())
    np.testing.assert_allclose(table["std_err"], cells.sem(), rtol=0.02)
    last = data[data["period"] == 3].groupby("treated")["y"]
    welch = stats.ttest_ind(last.get_group(1), last.get_group(0), equal_var=False)
    contrast = means.contrast("treated").summary_frame().loc[1, 3]
    assert contrast["estimate"] / contrast["std_err"] == pytest.approx(welch.statistic, rel=0.02)


def test_in_a_few_centres_the_rows_are_sampled():
    data = NORMAL.data(2, 600).assign(treated=lambda d: d["period"] % 2)
    data["y"] = (data["y"] - data["x"]) * (1 + 3 * data["treated"]) + 5 * data["id"]
    means = NORMAL.build(data, "y ~ treated").fit().get_means(by="treated")
    assert "rows, but not the clusters" in means.summary().extra_txt
    cells = data.groupby("treated")["y"]
    np.testing.assert_allclose(means.summary_frame()["std_err"], cells.sem(), rtol=0.03)


def test_those_who_left_count():
    design = UnevenTrial(3000)
    data = design(np.random.default_rng(0))
    model = PanelLogitDropout.from_formula(
        "y ~ visit + visit:treated", data, "id", time="visit", missing_formula="treated"
    )
    table = model.fit().get_means(by=["treated", "visit"]).summary_frame().xs(4, level="visit")
    intercepts = design.intercepts(np.random.default_rng(1), 10**6)
    truth = [expit(intercepts - 4 * slope).mean() for slope in (0.4, 0.7)]
    assert (np.abs(table["estimate"] - truth) < 2.5 * table["std_err"]).all()
    seen = data.query("visit == 4 and treated == 0")["y"].mean()
    assert truth[0] - seen > 4 * table["std_err"][0]


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: blues(data=data),
        lambda data: PanelNormal.from_formula("bdi ~ C(month) * treated", data, "patient").fit(),
        lambda data: panelmpl.PanelPoisson.from_formula(
            "bdi ~ month:treated", data, "patient", absorb="month"
        ).fit(),
        lambda data: panelmpl.PanelLogit.from_formula("I(bdi > 13) ~ month", data, "patient").fit(),
    ],
)
def test_a_missed_visit_needs_no_row(fit):
    whole, attended = (fit(own).get_means(by=CELLS) for own in (BLUES, BLUES.dropna(subset="bdi")))
    pd.testing.assert_frame_equal(attended.summary_frame(), whole.summary_frame(), rtol=1e-4)
    assert "over 500 rows" in attended.summary().extra_txt


def test_visits_whose_covariates_are_unknown_are_noted():
    data = NORMAL.data().query("period + fixed < 8")
    means = NORMAL.fit(data).get_means(by="period")
    assert "no row at some values of period" in means.summary().extra_txt


@survival_models
def test_the_restricted_mean_is_the_area_under_the_curve(example):
    results, times = example.fit(example.data(30)), np.linspace(0, 1.5, 61)
    curve = estimates(results.get_means({"x": 0.5}, times=times))
    area = estimates(results.get_means({"x": 0.5}, which="rmst", times=1.5))
    assert area.item() == pytest.approx(integrate.simpson(curve, x=times), rel=1e-3)


def test_means_of_survival_are_its_curves():
    results = WEIBULL.fit(WEIBULL.data(700, 3))
    curve = results.survival_curves(times=[0.5, 1], average=True).drop(columns="mean")
    table = results.get_means(times=[1, 0.5]).summary_frame()
    np.testing.assert_allclose(table.iloc[:, :2], curve.iloc[:, :2], rtol=1e-6)


@pytest.mark.large
def test_survival_in_small_strata():
    design = Centres(1500, 4)
    data = design(np.random.default_rng(2))
    results = panelmpl.StratWeibull.from_formula(
        "time ~ treated + x", data, "id", status="event"
    ).fit()
    for which, noun in [("survival", "survival"), ("rmst", "restricted mean")]:
        means = results.get_means({"treated": [0, 1]}, which=which, times=1)
        row = means.contrast("treated").summary_frame().iloc[0]
        assert abs(row["estimate"] - design.truth[f"{noun} difference"]) < 2.5 * row["std_err"]


def test_ratios_and_contrasts_of_contrasts():
    means = blues().get_means(by=CELLS)
    risks = estimates(means).unstack()
    ratios = means.contrast("treated", ratio=True).summary_frame()
    np.testing.assert_allclose(ratios["estimate"], risks.loc[1] / risks.loc[0])
    np.testing.assert_allclose(ratios["lower"] * ratios["upper"], ratios["estimate"] ** 2)
    errors = means.summary_frame()["std_err"].unstack() / risks
    np.testing.assert_allclose(
        ratios["std_err"] / ratios["estimate"], np.hypot(*errors.values), rtol=0.05
    )
    p = ratios["pvalue"].iloc[-1]
    assert means.contrast("treated", True).summary_frame(p)["upper"].iloc[-1] == pytest.approx(1)
    changes = means.contrast("month").contrast("treated")
    expected = (risks.loc[1] - risks.loc[0]).pipe(lambda own: own[1:] - own[0])
    np.testing.assert_allclose(estimates(changes), expected)
    assert "treated = 1 vs 0, month = 8 vs 0" in str(changes.summary())


def test_cells_are_sorted_and_a_categorical_sets_the_reference():
    data = LOGIT.data().assign(arm=lambda d: pd.Categorical(d["arm"], ["c", "a", "b"]))
    means = LOGIT.fit(data, "y ~ x + arm").get_means({"arm": ["a", "c"], "x": [1, 0]})
    assert estimates(means).index.tolist() == [("c", 0), ("c", 1), ("a", 0), ("a", 1)]
    assert estimates(means.contrast("arm")).index.tolist() == [("a", 0), ("a", 1)]


def test_categories():
    results = EXAMPLES["PanelOrderedLogit"].fit()
    chances = estimates(results.get_means(by="arm")).unstack()
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    below = results.get_means(by="arm", which="cumprob")
    np.testing.assert_allclose(estimates(below).unstack(), chances.cumsum(axis=1), atol=1e-6)
    assert len(below.plot().axes) == 4


def test_a_subjects_arm_can_be_set_only_from_a_baseline():
    contrast = blues().get_means({"treated": [0, 1]}, "month").contrast("treated").summary_frame()
    assert contrast.iloc[0, :4].tolist() == [0, 0, 0, 0]
    for formula, data in [
        ("bdi ~ month * treated", BLUES),
        ("bdi ~ month + month:treated", BLUES.query("month > 0")),
    ]:
        results = PanelNormal.from_formula(formula, data, "patient").fit()
        with pytest.raises(ValueError, match=r"constant within clusters.*by='treated'"):
            results.get_means({"treated": [0, 1]})


def test_what_the_data_lack_is_a_gap():
    cut = BLUES.assign(bdi=BLUES["bdi"].mask(BLUES.eval("treated == 1 and month == 8")))
    results = blues(data=cut)
    for given in ({"by": CELLS}, {"atexog": {"treated": [0, 1]}, "by": "month"}):
        with pytest.warns(ValueWarning, match="No mean for treated = 1, month = 8: no such row"):
            means = results.get_means(**given)
        for table in (means.summary_frame(), means.contrast("treated").summary_frame()):
            assert table.iloc[:, :4].isna().any(axis=1).tolist() == [False] * (len(table) - 1) + [
                True
            ]
    with pytest.warns(ValueWarning, match="month = 12"):
        assert estimates(results.get_means({"month": [4, 12]})).isna().tolist() == [False, True]
    with pytest.warns(ValueWarning, match="beyond the follow-up"):
        assert estimates(WEIBULL.fit().get_means(times=[1, 99])).isna().tolist() == [False, True]


def test_refusals():
    logit, weibull = LOGIT.fit(), WEIBULL.fit()
    absorbed = NORMAL.build(formula="y ~ x + x:period", absorb="period").fit()
    for call, message in [
        (lambda: weibull.get_means(times=99), "beyond the follow-up"),
        (lambda: weibull.get_means(times=-1), "none of them negative"),
        (lambda: weibull.get_means(times="y"), "list of finite numbers"),
        (lambda: logit.get_means(times=1), "times has no effect"),
        (lambda: logit.get_means(which="rmst"), "'mean', 'linear'"),
        (lambda: logit.get_means(by="y"), "chosen by the response"),
        (lambda: logit.get_means(by=["x", "w"]), "too many"),
        (lambda: logit.get_means({"xx": 1}), "Did you mean 'x'"),
        (lambda: logit.get_means({"x": []}), "at least one value"),
        (lambda: logit.get_means({"x": 1}, by="x"), "each once"),
        (lambda: logit.get_means(by="id"), "one cluster says nothing"),
        (lambda: logit.get_means().contrast("x"), "nothing to contrast"),
        (lambda: logit.get_means({"x": 1}).contrast("x"), "one value here"),
        (lambda: logit.get_means(by="arm").contrast("arms"), "'arm'"),
        (lambda: absorbed.get_means({"period": [0, 1]}), "absorbed levels"),
        (lambda: absorbed.get_means({"x": [-1, 1]}).contrast("x", ratio=True), "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_tipping_point_follows_a_contrast():
    results = blues()
    for ratio in (False, True):
        contrast = results.get_means(by=CELLS).contrast("treated", ratio)
        table = results.sensitivity([0, 3], by="treated", contrast=contrast)
        at_random = table.query("gamma2_0 == 0 and gamma2_1 == 0")
        np.testing.assert_allclose(at_random.iloc[:, 3:], contrast.summary_frame(), atol=1e-3)
        last = table[table["term"] == "treated = 1 vs 0, month = 8"].set_index(
            ["gamma2_0", "gamma2_1"]
        )
        # If the treated left when depressed, the therapy looks worse.
        assert last["estimate"][0, 3] > last["estimate"][0, 0] > last["estimate"][3, 0]
        assert len(table.plot(last["term"].iloc[0]).axes) == 2
    with pytest.raises(TypeError, match="must be a contrast"):
        results.sensitivity(contrast=results.get_means())


def test_plots_show_the_table():
    means = blues().get_means(by=CELLS)
    table, ax = means.summary_frame(), means.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "treated = 0",
        "treated = 1",
    ]
    for arm, (line, _, (bars,)) in enumerate(ax.containers):
        np.testing.assert_allclose(line.get_ydata(), table.loc[arm, "estimate"])
        np.testing.assert_allclose(
            np.array(bars.get_segments())[..., 1], table.loc[arm].iloc[:, 2:]
        )
    curves = WEIBULL.fit().get_means({"x": [0, 1]}).contrast("x").plot().axes[0]
    assert (curves.get_xlabel(), len(curves.collections)) == ("y", 1)


def test_saved_results_and_saved_means():
    results, file = blues(), io.BytesIO()
    results.save(file)
    means = results.get_means(by=CELLS)
    expected = means.contrast("treated").summary_frame()
    loaded = PanelResults.load(io.BytesIO(file.getvalue())).get_means(by=CELLS)
    guarded = pickle.loads((DATA / "saved" / "format9_means.pkl").read_bytes())
    for own in (loaded, pickle.loads(pickle.dumps(means)), guarded):
        pd.testing.assert_frame_equal(
            own.contrast("treated").summary_frame(), expected, atol=2e-3, check_index_type=False
        )
