"""`event()` makes the dummies of an event study."""

import json

import numpy as np
import pandas as pd
import pytest

from panelmpl import PanelNormal, PanelPoisson, datasets
from tests.examples import DATA, EXAMPLES, allow_bias, assert_same, each_kind

pytestmark = allow_bias
CASTLE, TERM = datasets.load_castle(), "event(law, window=(-4, 3), pooled=True)"
FROM_PYFIXEST = json.loads((DATA / "event_study.json").read_text())


def linear(term=TERM, data=CASTLE, groups="state", time="year"):
    formula = f"np.log(homicides) ~ {term}"
    model = PanelNormal.from_formula(formula, data, groups, time=time, absorb="year")
    return model.fit(cov_type="nonrobust")


def test_the_estimates_are_pyfixests():
    results = linear()
    assert list(results.params.index[:-1]) == [f"{TERM}[T.{k}]" for k in (-4, -3, -2, 0, 1, 2, 3)]
    assert results.nobs == len(CASTLE)
    np.testing.assert_allclose(results.params[:-1], FROM_PYFIXEST["linear"]["coef"], atol=1e-8)
    np.testing.assert_allclose(results.bse[:-1], FROM_PYFIXEST["linear"]["se"], rtol=1e-6)
    counts = PanelPoisson.from_formula(
        f"homicides ~ {TERM}", CASTLE, "state", time="year", absorb="year"
    )
    np.testing.assert_allclose(counts.fit().params, FROM_PYFIXEST["poisson"]["coef"], atol=1e-6)


@each_kind
def test_every_model_gets_the_dummies_made_by_hand(example):
    data = example.data(90, 5)
    data["first"] = data["fixed"].where(data["fixed"].between(2, 3))
    data["since"] = (data["period"] - data["first"]).clip(-2, 1).fillna(-1)
    ours, expected = (
        example.build(data, f"y ~ x + {term}", time="period").fit("profile")
        for term in ("event(first, window=(-2, 1), pooled=True)", "C(since, Treatment(-1.0))")
    )
    np.testing.assert_allclose(ours.params, expected.params, atol=1e-6)


def test_dates_and_waves_two_years_apart():
    dates = {
        name: pd.to_datetime({"year": CASTLE[name], "month": 1, "day": 1})
        for name in ("year", "law")
    }
    dated = CASTLE.assign(day=dates["year"], law=dates["law"] + pd.Timedelta(days=200))
    assert_same(linear(data=dated, time="day"), linear())
    # A law of the year between two waves counts from the later one.
    spaced = CASTLE.assign(year=2 * CASTLE["year"], law=(2 * CASTLE["law"] - 1).fillna(np.inf))
    assert_same(linear(data=spaced), linear())


def test_clusters_with_many_rows_in_a_period():
    doubled = pd.concat([CASTLE, CASTLE], ignore_index=True)
    np.testing.assert_allclose(linear(data=doubled).params[:-1], linear().params[:-1], atol=1e-8)


def test_two_references_where_all_are_treated():
    results = linear("event(law, ref=[-1, -4], window=(-4, 2))", CASTLE.dropna())
    assert [name.split("T.")[1] for name in results.params.index[:-1]] == [
        "-3]",
        "-2]",
        "0]",
        "1]",
        "2]",
    ]


def test_new_rows_with_and_without_the_data():
    results = linear()
    expected = results.predict()[:40]
    pd.testing.assert_series_equal(results.predict(CASTLE[:40]), expected)
    results.remove_data()
    pd.testing.assert_series_equal(results.predict(CASTLE[:40]), expected)


def test_only_staggered_adoption_is_noted():
    one_cohort = CASTLE[~(CASTLE["law"].notna() & (CASTLE["law"] != 2006))]
    assert "one path of effects is assumed" in linear().summary().extra_txt
    assert "one path" not in linear(data=one_cohort).summary().extra_txt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "Pass that column as time="),
        ({"term": "event(law, windows=3)"}, r"Write event\(first"),
        ({"term": "event(law, ref=0.5)"}, "whole numbers"),
        ({"term": "event(law, window=(0, 3))"}, "that holds ref"),
        (
            {"term": "event(law, ref=-30)"},
            "No treated cluster is seen at the reference, -30 periods",
        ),
        ({"term": "event(law.where(year >= law))"}, "changes within 21 clusters"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        linear(**options)


def test_a_column_may_be_called_event():
    weibull = EXAMPLES["StratWeibull"]
    data = weibull.data().assign(first=lambda d: d["fixed"].where(d["fixed"] == 3))
    assert len(weibull.build(data, "y ~ event(first)", time="period").exog_names) == 6


def test_the_plot():
    results = linear()
    (ax,) = results.plot_event_study(alpha=0.1).axes
    points, _, (bars,) = ax.containers[0]
    assert list(points.get_xdata()) == [-4, -3, -2, 0, 1, 2, 3]
    np.testing.assert_allclose(points.get_ydata().astype(float), results.params[:-1])
    ends = [segment[:, 1] for segment in bars.get_segments()]
    np.testing.assert_allclose(ends, results.conf_int(0.1)[:-1])
    assert f"p = {results.wald_test(np.eye(8)[:3]).pvalue:.3f}" in ax.get_title()
    assert [label.get_text() for label in ax.get_xticklabels()][::7] == ["≤−4", "≥3"]
    split = (
        linear(f"{TERM} + {TERM}:late", CASTLE.assign(late=1 * (CASTLE["law"] > 2005)))
        .plot_event_study()
        .axes[0]
    )
    assert [own.get_label() for own in split.containers] == [
        "main effect",
        "× late",
    ]
    with pytest.raises(ValueError, match="no event"):
        EXAMPLES["PanelLogit"].fit().plot_event_study()
