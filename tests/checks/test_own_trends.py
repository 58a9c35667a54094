"""The check for trends of the clusters' own."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl


def trending(shared=1.0, n=100, size=20):
    """The covariate has a trend in each cluster, and the response has `shared` times that too."""
    rng, (ids, periods) = np.random.default_rng(1), np.divmod(np.arange(n * size), size)
    trend = rng.normal(0, 2.5 / size, n)[ids] * (periods - size / 2)
    x = rng.normal(size=n * size) + trend
    y = rng.random(n * size) < expit(rng.normal(size=n)[ids] + shared * trend + x)
    return pd.DataFrame({"id": ids, "t": periods, "x": x, "y": 1 * y})


def fit(data, **options):
    return panelmpl.PanelLogit.from_formula("y ~ x + t", data, "id", time="t", **options).fit("mpl")


def test_the_warning_measures_the_bias_that_its_remedy_removes():
    with pytest.warns(SpecificationWarning, match="trends of their own.*slopes='t'"):
        biased = fit(trending())
    mended, check = fit(trending(), slopes="t"), biased.diagnose().set_index("check")
    gap = (biased.params["x"] - mended.params["x"]) / biased.bse["x"]
    assert check.loc["own trends", "shift"] == pytest.approx(gap, rel=0.4)
    assert abs(mended.params["x"] - 1) < 2 * mended.bse["x"]
    assert "own trends" not in mended.diagnose()["check"].tolist()


def test_trends_in_the_covariate_alone_pass():
    check = fit(trending(shared=0.0)).diagnose().set_index("check").loc["own trends"]
    assert check["pvalue"] > 0.01
    assert not check["remedy"]
