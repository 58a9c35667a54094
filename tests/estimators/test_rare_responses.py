"""A rare response that is missing completely at random."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from panelmpl import PanelLogitMNAR


def trial(intercepts, seed, count=500):
    rng, size = np.random.default_rng(seed), len(intercepts)
    rows = np.arange(count * size)
    data = pd.DataFrame({"id": rows // size, "visit": rows % size, "x": rng.normal(size=len(rows))})
    chance, levels = rng.random(len(rows)), rng.normal(size=count)[data["id"]]
    y = 1.0 * (chance < expit(np.tile(intercepts, count) + levels + data["x"]))
    return data.assign(y=y.mask(rng.random(len(rows)) < 0.2))


@pytest.mark.parametrize(("intercept", "seed"), [(-5, 29), (-3.5, 6)])
def test_the_fit_does_not_hide_the_events_among_the_gaps(intercept, seed):
    results = PanelLogitMNAR.from_formula("y ~ x", trial([intercept] * 6, seed), "id").fit()
    assert abs(results.params["x"] - 1) < 2.5 * results.bse["x"]
    assert "too rare for a test" in results.summary().extra_txt
    assert "p = " not in results.summary().extra_txt
    assert np.isnan(results.summary2().tables[1].iloc[-1, 3])


def test_predictions_follow_the_means_of_the_visits():
    data = trial([-2, -0.5, 0.5, 2], 0, 1500)
    results = PanelLogitMNAR.from_formula("y ~ x + C(visit)", data, "id").fit()
    means = data.assign(fitted=results.predict()).groupby("visit").mean()
    np.testing.assert_allclose(means["fitted"], means["y"], atol=0.05)
