"""An event study gives its effects, however the dates are coded, or is refused."""

import numpy as np
import pandas as pd
import pytest

from panelmpl import EstimationError, PanelNormal


def staggered(cohorts=(3, 5, np.nan)):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(480) // 8, "t": np.arange(480) % 8})
    data["first"], data["x"] = np.take(cohorts, data["id"] % len(cohorts)), rng.normal(size=480)
    effect = (1 + 0.2 * (data["t"] - data["first"])).where(data["t"] >= data["first"], 0)
    return data.assign(y=effect + np.sin(data["t"]) + data["id"] % 7 + rng.normal(0, 0.01, 480))


def fit(data, terms="event(first)", **options):
    options = {"time": "t", "absorb": "t"} | options
    return PanelNormal.from_formula(f"y ~ {terms}", data, "id", **options).fit()


def assert_true_path(results):
    path = results.params.filter(like="event(")
    since = path.index.str.extract(r"\[T\.(-?\d+)]")[0].astype(int)
    assert 0 in since.values
    np.testing.assert_allclose(path, np.where(since < 0, 0, 1 + 0.2 * since), atol=0.03)


MONTHS = pd.date_range("2020-09-01", periods=9, freq="MS")
QUARTERS = pd.period_range("2020Q2", periods=9, freq="Q")
DAYS = pd.date_range("2020-12-28", periods=9, tz="Asia/Tokyo")
AS_NUMBERS = {
    "months": MONTHS.strftime("%Y%m").astype(int),
    "quarters": QUARTERS.strftime("%Y%q").astype(int),
    "days": DAYS.strftime("%Y%m%d").astype(int),
    "month ends": (MONTHS + pd.offsets.MonthEnd()).strftime("%Y%m%d").astype(int),
}
CODINGS = {name: (own, own) for name, own in AS_NUMBERS.items()} | {
    "first in another zone": (DAYS, DAYS.tz_convert("UTC")),
    "time in another zone": (DAYS.tz_convert("UTC"), DAYS),
    "midnights of two zones": (DAYS.tz_localize(None).tz_localize("UTC"), DAYS),
    "one without a zone": (DAYS, DAYS.tz_localize(None)),
    "dates and periods": (MONTHS, MONTHS.to_period("M")),
    "periods and dates": (MONTHS.to_period("M"), MONTHS + pd.Timedelta(days=9)),
    "two frequencies": (QUARTERS, QUARTERS.asfreq("M")),
    "numbers and dates": (AS_NUMBERS["months"], MONTHS),
}


def recoded(times, firsts):
    data = staggered()
    return data.assign(
        t=data["t"].map(pd.Series(times)), first=data["first"].map(pd.Series(firsts))
    )


@pytest.mark.parametrize("name", CODINGS)
def test_codings_of_time(name, tmp_path):
    data, terms = recoded(*CODINGS[name]), "event(first) + lag(x)"
    results, expected = fit(data, terms), fit(staggered(), terms)
    assert_true_path(results)
    np.testing.assert_allclose(results.params, expected.params, atol=1e-8)
    results.save(tmp_path / "fit")
    loaded = type(results).load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(data), expected.predict(staggered()), atol=1e-8)


@pytest.mark.parametrize(
    ("times", "firsts", "message"),
    [
        (*[[202049, 202050, 202051, 202052, 202101, 202102, 202103, 202104]] * 2, "spell a year"),
        (*[[2020.1, 2020.2, 2020.3, 2020.4, 2021.1, 2021.2, 2021.3, 2021.4]] * 2, "spell a year"),
        (*[[9809, 9810, 9811, 9812, 9901, 9902, 9903, 9904]] * 2, "spell a year"),
        (*[[202001, 202002, 202003, 202004, 202101, 202102, 202103, 202104]] * 2, "spell a year"),
        (QUARTERS, QUARTERS.year, "holds numbers"),
        (range(200, 209), QUARTERS, "holds periods"),
    ],
)
def test_codings_that_cannot_be_read(times, firsts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(recoded(times, firsts))


@pytest.mark.parametrize("after_the_end", [8, 11, 9999, np.inf])
def test_a_cluster_treated_after_the_data_end_is_a_control(after_the_end):
    results = fit(staggered((3, 5, after_the_end)))
    pd.testing.assert_series_equal(results.params, fit(staggered()).params)


@pytest.mark.parametrize(("start", "code"), [(0, 0), (1, 0), (2000, 0), (0, -1), (1, -99)])
def test_a_code_for_the_never_treated_is_refused(start, code):
    data = staggered().assign(t=lambda d: d["t"] + start, first=lambda d: d["first"] + start)
    with pytest.raises(ValueError, match="For the never treated, set it to NaN"):
        fit(data.fillna(code))


def test_months_within_one_year_and_a_start_in_the_last():
    data, months = (
        staggered((-1, 3, 5, np.nan)),
        dict(enumerate([202012, *range(202101, 202109)], -1)),
    )
    assert_true_path(fit(data.assign(t=data["t"].map(months), first=data["first"].map(months))))


def test_zero_is_a_date_where_time_runs_through_it():
    assert_true_path(
        fit(staggered().assign(t=lambda d: d["t"] - 3, first=lambda d: d["first"] - 3))
    )


@pytest.mark.parametrize("terms", ["event(first)", "event(first, window=(-2, 2))"])
@pytest.mark.parametrize("effects", [{}, {"absorb": None}])
def test_nobody_untreated(terms, effects):
    data = staggered((3, 4, 6))
    assert_true_path(fit(data, "event(first)" + " + C(t)" * bool(effects), **effects))
    terms = terms[:-1] + ", pooled=True)"
    with pytest.raises(ValueError, match="Every cluster is treated at some time"):
        fit(data, terms + " + C(t)" * bool(effects), **effects)
    with pytest.raises(ValueError, match="Every cluster is treated at some time"):
        fit(data.assign(year=data["t"] + 2000), terms, absorb="year")
    assert_true_path(fit(data, "event(first, ref=[-1, -3], pooled=True)"))
    assert_true_path(fit(data[data["t"] < 6]))


@pytest.mark.parametrize(
    ("cohorts", "terms"),
    [
        ((3, 5), "event(first, ref=[-1, -3], pooled=True)"),
        ((3, np.nan), "event(first) + I(t >= first.fillna(9))"),
    ],
)
def test_no_column_is_dropped_to_identify_the_path(cohorts, terms):
    with pytest.raises(EstimationError, match="cannot all be told"):
        fit(staggered(cohorts), terms)


def test_a_reference_period_that_is_lost():
    data = staggered()
    with pytest.raises(ValueError, match="seen at the reference, -1 periods"):
        fit(data.assign(y=data["y"].mask(data["t"] == data["first"] - 1)))
    with pytest.raises(ValueError, match="seen at the reference, -1 periods"):
        fit(staggered((1, np.nan)), "event(first) + lag(x)")


@pytest.mark.parametrize("contrast", ["Treatment(1)", "Treatment(reference=1)", "Sum(omit=1)"])
def test_a_reference_level_that_is_lost(contrast):
    data, term = staggered(), f"C(t, {contrast})"
    for own in (data.assign(y=data["y"].mask(data["t"] == 1)), data[data["t"] != 1]):
        with pytest.raises(ValueError, match="The reference level 1 of"):
            fit(own, term, absorb=None)


def test_a_reference_by_its_place_counts_the_levels_that_are_lost():
    data = staggered().assign(wave=lambda d: d["t"].map(dict(enumerate("abcdefgh"))))
    data.loc[data["t"] == 0, "y"] = np.nan
    names = fit(data, "C(wave, Treatment(2))", absorb=None).params.index[:-1]
    assert [name[-2] for name in names] == list("bdefgh")
