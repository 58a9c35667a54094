"""lag() gives what a merge on cluster and period does, and a shared gap is a warning."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl import PanelLogit
from tests.examples import (
    EXAMPLES,
    allow_bias,
    assert_same,
    dynamic_models,
    each_family,
    facts,
)

pytestmark = allow_bias

LOGIT, AR1 = EXAMPLES["PanelLogit"], EXAMPLES["PanelAR1"]


def earlier(data, column, k=1):
    wanted = pd.MultiIndex.from_arrays([data["id"], data["period"] - k])
    return data.set_index(["id", "period"])[column].reindex(wanted).set_axis(data.index)


def gapped(example):
    data = example.data(120, 8)
    return data.sample(frac=1 if example.is_dropout else 0.9, random_state=0)


@each_family
@pytest.mark.filterwarnings("ignore:.*hides missingness")
def test_in_every_model(example):
    data, options = gapped(example), {"missing_formula": "0 + x"} if example.is_mnar else {}
    results = example.read(data, "y ~ x + lag(w, 2)", time="period", **options)
    expected = example.read(data.assign(z=earlier(data, "w", 2)), "y ~ x + z", **options)
    assert_same(results, expected)
    loaded = pickle.loads(pickle.dumps(results))
    for rows in (data, data[:40], data[:40].drop(columns="w")):
        np.testing.assert_allclose(
            loaded.predict(rows), expected.predict().loc[rows.index], rtol=1e-5
        )
    assert facts(loaded)["Lag"].startswith("one")


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("lag(x)", "x1"),
        ("lag(x, k=2) + lag(x, reach - 1)", "x2 + x1"),
        ("lag(lag(x))", "I(x2 + 0 * x1)"),
        ("lag(x, -1)", "next_x"),
        ("lag(arm)", "arm1"),
        ("lag(x > 0)", "I(x1 > 0)"),
        ("lag(np.exp(x))", "np.exp(x1)"),
        ("lag(center(x))", "x1"),
        ("bs(lag(x), df=3)", "bs(x1, df=3)"),
        ("lag(x) + I(lag(x)**2) + lag(x):C(lag(arm))", "x1 + I(x1**2) + x1:C(arm1)"),
        ("I(x - lag(x))", "I(x - x1)"),
    ],
)
def test_a_term_equals_the_column_computed_beforehand(term, plain):
    data, reach = gapped(LOGIT), 2  # noqa: F841
    results = PanelLogit.from_formula(f"y ~ x + {term}", data, "id", time="period").fit(
        "profile", cov_type="nonrobust"
    )
    columns = {"x1": ("x", 1), "x2": ("x", 2), "next_x": ("x", -1), "arm1": ("arm", 1)}
    by_hand = data.assign(**{name: earlier(data, *own) for name, own in columns.items()})
    expected = LOGIT.read(by_hand, f"y ~ x + {plain}")
    assert_same(results, expected)
    np.testing.assert_allclose(results.predict(data[:50]), expected.predict()[:50], atol=1e-6)
    np.testing.assert_allclose(
        results.get_margeff().summary_frame(), expected.get_margeff().summary_frame(), atol=1e-5
    )


def test_in_the_response_and_the_offset():
    data = gapped(AR1)
    results = AR1.fit(data, "I(y - lag(y)) ~ x", offset="lag(w)")
    by_hand = data.assign(change=data["y"] - earlier(data, "y"), shift=earlier(data, "w"))
    expected = AR1.fit(by_hand, "change ~ x", offset="shift")
    assert_same(results, expected)
    np.testing.assert_allclose(results.predict(data[:50]), expected.predict()[:50])


def test_new_rows_come_before_the_fitted_ones():
    data = LOGIT.data()
    results = LOGIT.fit(data, "y ~ lag(x)", time="I(1990 + 2 * period)")
    (beta,), rows = results.params, data[data["id"] == 4]
    level = results.group_effects[4]
    np.testing.assert_allclose(
        results.predict(rows[2:].assign(x=3), "linear"),
        level + beta * np.array([rows["x"].iloc[1], 3, 3, 3]),
    )
    assert results.predict({"id": 4, "lag(x)": 2}, "linear").item() == pytest.approx(
        level + 2 * beta
    )
    scenarios = pd.DataFrame({"id": 4, "period": 6, "x": [0, 1]})
    np.testing.assert_allclose(
        results.predict(scenarios, "linear"), level + beta * rows["x"].iloc[-1]
    )
    assert results.predict(scenarios.assign(period=7)).isna().all()
    with pytest.raises(ValueError, match="repeats a value"):
        results.predict(pd.concat([rows, rows]))
    with pytest.raises(ValueError, match=r"no column 'period'.*a column 'lag\(x\)'"):
        results.predict(rows.drop(columns="period"))


def test_a_visit_that_has_no_row_gets_its_lag():
    example = EXAMPLES["PanelLogitDropout"]
    data = example.data(150).assign(dose=lambda d: d["period"] ** 2 % 5)
    expected = example.fit(data.assign(z=earlier(data, "dose")), "y ~ z")
    assert_same(example.fit(data.dropna(), "y ~ lag(dose)"), expected)


def test_time_alone_changes_nothing():
    data = gapped(LOGIT)
    data.iloc[:5, 1] = np.nan
    results = LOGIT.build(data, time="period").fit()
    assert results.params.equals(LOGIT.build(data).fit().params)
    assert "time only orders rows" in results.summary().extra_txt


def test_the_users_own_lag_keeps_its_meaning():
    def lag(values):
        return 2 * values

    data = LOGIT.data().assign(lag=lambda d: d["w"])
    assert_same(
        PanelLogit.from_formula("y ~ lag(x) + lag", data, "id").fit("mpl", cov_type="nonrobust"),
        LOGIT.fit(data, "y ~ I(2 * x) + w"),
    )


def test_bad_calls():
    with pytest.raises(TypeError, match="Pass that column as time="):
        LOGIT.build(formula="y ~ lag(x)")
    for term, message in {
        "lag(x, 1.5)": "whole number",
        "lag(x, w)": "whole number",
        "lag(x, 1, 2)": r"Write lag\(x\)",
        "lag(x, n=2)": r"Write lag\(x\)",
        "lag(C(arm))": "Put the lag inside",
        "lag(bs(x, df=3))": "Put the lag inside",
        "lag(z)": "no column 'z'",
        "lag(x, 9)": "No rows are left",
    }.items():
        with pytest.raises(ValueError, match=message):
            LOGIT.build(formula=f"y ~ {term}", time="period")


@dynamic_models
@pytest.mark.parametrize(
    ("waves", "says"),
    [
        ([202049, 202050, 202051, 202052, 202101, 202102, 202103, 202104], "202052 and 202101"),
        ([1994, 1995, 1996, 1997, 1999, 2001, 2003, 2005], r"3 more.* 240 rows \(57%\)"),
        (pd.bdate_range("2024-01-02", periods=8), "2024-01-05.* and 2024-01-08.* 60 rows"),
        ([2020.1, 2020.2, 2020.3, 2020.4, 2021.1, 2021.2, 2021.3, 2021.4], "2020.4 and 2021.1"),
    ],
)
def test_a_gap_that_all_clusters_share(example, waves, says):
    data = example.data(size=8)
    data["wave"] = np.array(waves)[data["period"]]
    with pytest.warns(ValueWarning, match=says) as caught:
        example.build(data, time="wave")
    assert "'wave'" in str(caught[0].message)
    assert_same(example.fit(data, time="wave.rank(method='dense')"), example.fit(data))


def test_other_shared_gaps():
    data = AR1.data(size=8)
    with pytest.warns(ValueWarning, match="between 3 and 5.* 120 rows"):
        AR1.build(data.assign(y=data["y"].mask(data["period"] == 4)), lags=2)
    with pytest.warns(ValueWarning, match="between 3 and 5.* 60 rows"):
        LOGIT.build(LOGIT.data(size=8).query("period != 4"), "y ~ lag(x)", time="period")
