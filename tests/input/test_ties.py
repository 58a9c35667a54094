"""Survival times that are equal but for rounding, and failures on day 0."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from panelmpl._input.time.ties import tie_rounded
from tests.examples import EXAMPLES, assert_same

COX = EXAMPLES["StratCox"]


def in_days():
    data = COX.data(20, 12)
    return data.assign(y=np.ceil(30 * data["y"].rank(pct=True) ** 2))


@pytest.mark.parametrize("unit", [1, 12, 365.25])
@pytest.mark.parametrize("kind", [np.float32, float])
def test_differences_of_single_precision_ages(unit, kind):
    data = in_days()
    age = np.random.default_rng(0).uniform(30, 90, len(data))
    years = (age + data["y"] / 365.25).astype(np.float32) - age.astype(np.float32)
    rounded = data.assign(y=years.astype(kind) * unit)
    assert rounded["y"].nunique() > 2 * data["y"].nunique()
    assert_same(COX.fit(rounded), COX.fit(data))


def test_times_that_truly_differ_are_left():
    rng = np.random.default_rng(1)
    samples = [rng.lognormal(0, spread, n) for spread in (0.01, 1, 5) for n in (5, 50, 5000)]
    for times in [
        *samples,
        np.append(rng.uniform(5, 6, 500), 1e5),
        np.array([365.0, 366, 730, 731]),
    ]:
        copy = times.copy()
        assert not tie_rounded(copy, None)
        np.testing.assert_array_equal(copy, times)


def test_cox_takes_failures_on_day_zero():
    data = in_days().assign(y=lambda d: d["y"] - 1)
    assert set(data.loc[data["y"] == 0, "event"]) == {0, 1}
    results = COX.build(data, "y ~ x + w").fit()
    expected = PHReg(data["y"], data[["x", "w"]], data["event"], strata=data["id"], ties="efron")
    np.testing.assert_allclose(results.params, expected.fit().params, rtol=1e-6)
    assert results.resid_martingale.sum() == pytest.approx(0, abs=1e-6)
    assert len(results.diagnose())
