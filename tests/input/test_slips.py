"""Data and formulas that are easy to get wrong give the right fit, or a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from panelmpl import PanelLogit
from tests.examples import EXAMPLES, allow_bias, assert_same, for_models

pytestmark = allow_bias
LOGIT, POISSON = EXAMPLES["PanelLogit"], EXAMPLES["PanelPoisson"]
DYNAMIC, ORDERED = EXAMPLES["DynamicPanelLogit"], EXAMPLES["PanelOrderedLogit"]


@pytest.mark.parametrize("table", [pl.from_pandas, lambda frame: pa.table(frame.to_dict("list"))])
def test_tables_of_other_libraries_are_read_whole(table):
    data = LOGIT.data().assign(a=lambda d: d["id"] // 6, b=lambda d: d["id"] % 6)
    data.index = data.index[::-1]
    assert_same(LOGIT.fit(data, groups=table(data[["a", "b"]])), LOGIT.fit(data))
    assert_same(LOGIT.fit(data, groups=table(data[["id"]])), LOGIT.fit(data))
    ours, expected = (
        LOGIT.build(data).fit("mpl", cov_type="cluster", cov_kwds={"groups": groups})
        for groups in (table(data[["id", "period"]]), data[["id", "period"]])
    )
    assert_same(ours, expected)
    with pytest.raises(ValueError, match=r"it has shape \(360, 2\)"):
        PanelLogit(table(data[["y", "a"]]), data[["x"]], data["id"])


def trial():
    return POISSON.data().assign(treated=lambda d: d["id"] % 2)


@pytest.mark.parametrize(("terms", "options"), [("", {"absorb": "period"}), ("C(period) + ", {})])
def test_a_named_reference_is_the_level_left_out(terms, options):
    term = "C(period, Treatment(1))"
    results = POISSON.fit(trial(), f"y ~ {terms}treated:{term}", **options)
    expected = POISSON.fit(trial(), f"y ~ treated * {term}")
    np.testing.assert_allclose(results.params[-5:], expected.params[-5:], atol=1e-6)
    assert f"treated:{term}[1]" in "".join(
        results.summary().extra_txt.split("collinear:")[1:]
    ).replace("\n    ", " ")


@pytest.mark.parametrize("options", [{}, {"absorb": "period"}])
@pytest.mark.parametrize("formula", ["treated * C(period)", "period * C(treated)"])
def test_a_main_effect_that_came_with_its_interaction_is_only_noted(formula, options):
    assert (
        "Left out as constant"
        in POISSON.fit(trial(), f"y ~ {formula}", **options).summary().extra_txt
    )
    with pytest.warns(CollinearityWarning, match="Left out 'fixed': constant"):
        POISSON.build(trial(), f"y ~ {formula} + fixed", **options)


def test_a_term_that_drops_the_controls():
    data = trial().assign(first=lambda d: (2 + d["id"] % 3).where(d["treated"] == 1))
    with pytest.warns(ValueWarning, match=r"30 of the 60 clusters.*first.fillna\(np.inf\)"):
        POISSON.build(data, "y ~ I(period >= first)")
    assert POISSON.fit(data, "y ~ I(period >= first.fillna(np.inf))").n_groups == 60


@pytest.mark.parametrize(("example", "formula"), [(POISSON, "y ~ lag(x)"), (DYNAMIC, "y ~ x")])
def test_a_subset_that_stretches_a_lag(example, formula):
    data = example.data(60, 10)
    with pytest.raises(ValueError, match="a lag reaches back 2 units of period"):
        example.build(data, formula, time="period", subset=data["period"] % 2 == 0)
    example.build(data, formula, time="period", subset=data["period"] > 2)


@pytest.mark.parametrize("code", [-8, -1, 9, 99])
def test_a_code_for_no_answer(code):
    data = ORDERED.data().assign(y=lambda d: (d["y"] + 1).mask(d.index % 20 == 0, code))
    with pytest.raises(ValueError, match=f"has the value {code}, far outside"):
        ORDERED.build(data)
    ORDERED.build(data.assign(y=pd.Categorical(data["y"], ordered=True)))


@pytest.mark.parametrize("scale", [[0, 25, 50, 100], [1, 2, 3, 5], [-2, -1, 1, 2], [1, 2, 5, 10]])
def test_uneven_scales_are_no_codes(scale):
    data = ORDERED.data()
    assert_same(
        ORDERED.fit(data.assign(y=np.take(scale, data["y"].astype(int)))), ORDERED.fit(data)
    )


@pytest.mark.parametrize("days", [30, 35, 91, 364])
@pytest.mark.parametrize("staggered", [0, 11])
def test_even_steps_of_days_are_periods(days, staggered):
    data = DYNAMIC.data(40, 14)
    elapsed = pd.to_timedelta(days * data["period"] + staggered * data["id"], "D")
    dated = data.assign(period=pd.Timestamp("2010-01-03") + elapsed)
    assert_same(DYNAMIC.fit(dated), DYNAMIC.fit(data))


@pytest.mark.parametrize("name", ["DynamicPanelLogit", "PanelLogitDropout"])
def test_visits_in_words_get_the_line_that_orders_them(name):
    example = EXAMPLES[name]
    data = example.data().assign(period=lambda d: "Week " + (4 * d["period"]).astype(str))
    with pytest.raises(TypeError, match="must be numeric or ordered") as refusal:
        example.build(data)
    exec(str(refusal.value).split("write ")[1], {"pd": pd, "data": data})
    assert_same(example.fit(data), example.fit())


@for_models(lambda e: e.kind not in ("real", "nominal") and not (e.is_mnar or e.is_dropout))
def test_an_outlier_that_is_predicted_rightly_is_left_out(example):
    data, sign = example.data(), -1 if example.kind in ("count", "limited") else 1
    wants_more = (
        data["event"] == 0 if "event" in data else sign * data["y"] == (sign * data["y"]).max()
    )
    row = data.index[wants_more & (data["period"] == 5)][0]
    outlying = data.assign(x=data["x"].mask(data.index == row, sign * 999999))
    results = example.build(outlying).fit(R=20)
    assert_same(results, example.build(data.drop(row)).fit(R=20))
    assert results.dropped.loc["predicted with certainty by an outlying covariate", "rows"] == 1
    wrong = data.assign(x=data["x"].mask(data.index == row, -sign * 999))
    assert example.build(wrong)._setup.layout.sample.modelled[row]


def test_editing_the_data_changes_no_result():
    data = LOGIT.data()
    results = LOGIT.fit(data)
    before = results.get_margeff(by="fixed").summary_frame()
    data.loc[:100, ["fixed", "x", "y", "id"]] = 1
    pd.testing.assert_frame_equal(results.get_margeff(by="fixed").summary_frame(), before)
