"""Survival rows that nearly join give the fit of rows that do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl import StratLogNormal, StratWeibull, datasets
from tests.examples import allow_bias, allow_dependence, assert_same

pytestmark = [allow_bias, allow_dependence]
YEAR = 365.25


def people(count=600, size=3):
    rng = np.random.default_rng(0)
    ids, x = np.arange(count) // size, rng.normal(size=count)
    failure = 400 * np.exp(rng.normal(0, 0.3, count)[ids] + 0.3 * x) * rng.weibull(1.5, count)
    limit = rng.uniform(300, 1200, count)
    stop = 5 * np.ceil(np.minimum(failure, limit) / 5)
    return pd.DataFrame({"id": ids, "x": x, "stop": stop, "event": failure < limit})


def split(data):
    """Cut each person's follow-up every 90 days, and shuffle the rows."""
    rows = data.loc[data.index.repeat(np.ceil(data["stop"] / 90))].reset_index(names="person")
    start = 90.0 * rows.groupby("person").cumcount()
    rows = rows.assign(start=start, event=rows["event"] & (rows["stop"] <= start + 90))
    return rows.assign(stop=rows["stop"].clip(upper=start + 90)).sample(frac=1, random_state=0)


def fit(data, model=StratWeibull, **options):
    options |= {"entry": "start"} if "start" in data else {}
    return model.from_formula("stop ~ x", data, "id", status="event", **options).fit(
        "mpl", cov_type="nonrobust"
    )


def in_years(data):
    return data.assign(start=data["start"] / YEAR, stop=data["stop"] / YEAR)


NEAR_MISSES = {
    "single precision": lambda d: in_years(d).astype({"start": "float32"}),
    "start rounded": lambda d: in_years(d).round({"start": 2}),
    "six digits": lambda d: in_years(d).assign(
        start=lambda y: y["start"].map("{:.5g}".format).astype(float)
    ),
    "both ends": lambda d: d.assign(start=d["start"] + 1),
    "both ends, from day 0": lambda d: d.assign(start=d["start"] + (d["start"] > 0)),
    "both ends, in years": lambda d: in_years(d.assign(start=d["start"] + 1)),
}


@pytest.mark.parametrize("miss", NEAR_MISSES)
@pytest.mark.parametrize("options", [{}, {"subjects": "person"}])
def test_near_misses_give_the_unsplit_fit(miss, options):
    results, expected = fit(NEAR_MISSES[miss](split(people())), **options), fit(people())
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-3)
    assert results._analysis.description.tallies["Subjects"] == 600
    assert ("were made to start" in results.summary().extra_txt) == (miss != "single precision")


def test_recurrent_events_that_count_both_ends():
    data = datasets.load_cgd().rename(columns={"id": "person", "center": "id", "treated": "x"})
    data = data.assign(event=data["infection"]).query("stop - start > 1")
    expected = fit(data, StratLogNormal)
    assert_same(fit(data.assign(start=data["start"] + 1), StratLogNormal), expected, 0.02)
    assert_same(fit(data, StratLogNormal, subjects="person"), expected, 0.02)


def test_uneven_gaps_warn_and_subjects_mend_them():
    data = split(people())
    gaps = np.random.default_rng(1).uniform(1, 4, len(data))
    data["start"] += gaps * (data["start"] > 0)
    with pytest.warns(ValueWarning, match="Name the subjects with subjects="):
        unlinked = fit(data)
    results, expected = pickle.loads(pickle.dumps(fit(data, subjects="person"))), fit(people())
    assert (np.abs(results.params - expected.params) < 0.6 * expected.bse).all()
    assert (unlinked.params - expected.params)["shape"] > 3 * expected.bse["shape"]
    assert results.bootstrap(2).n_failed == 0


def test_subjects_may_be_numbered_within_clusters():
    data = split(people())
    assert_same(fit(data, subjects=data["person"] % 3), fit(data))


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("decimals", [-1, 0, 8])
def test_true_late_entries_are_left_alone(size, decimals):
    data = people(3000, size)
    data["start"] = np.random.default_rng(2).uniform(0, 300, len(data)).round(decimals)
    data = data.query("start < stop")
    model = StratWeibull.from_formula("stop ~ x", data, "id", status="event", entry="start")
    np.testing.assert_array_equal(model._setup.layout.sample.entry, data["start"])


def test_rows_that_cannot_be_a_history():
    data = split(people())
    inclusive = data.assign(start=data["start"] + 1)
    row = inclusive.query("start > 1 and event").index[0]
    inclusive.loc[row, "stop"] = inclusive.loc[row, "start"]
    with pytest.raises(ValueError, match="subtract one day from every start"):
        fit(inclusive)
    with pytest.raises(ValueError, match="A subject's rows overlap"):
        fit(data, subjects="id")


def test_strangers_whose_follow_up_ends_near_a_birthday_are_left_alone():
    rng = np.random.default_rng(3)
    data = people(4000, 500).assign(start=rng.integers(50, 80, 4000), event=rng.random(4000) < 0.3)
    data["stop"] = data["start"] + np.where(
        data["event"], rng.uniform(1, 12, 4000), rng.normal(12, 0.2, 4000)
    )
    model = StratWeibull.from_formula("stop ~ x", data, "id", status="event", entry="start")
    np.testing.assert_array_equal(model._setup.layout.sample.entry, data["start"])
