"""Averages vary with the clusters only if those are a sample, and never with absorbed levels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.examples import EXAMPLES, allow_bias

pytestmark = allow_bias
LOGIT, POISSON = EXAMPLES["PanelLogit"], EXAMPLES["PanelPoisson"]


@pytest.mark.parametrize("example", [LOGIT, POISSON])
def test_absorbed_periods_give_the_errors_of_their_dummies(example):
    data = example.data(400, 2)
    absorbed, dummies = (
        model.fit("profile").get_margeff()
        for model in (
            example.build(data, "y ~ x", absorb="period"),
            example.build(data, "y ~ x + C(period)"),
        )
    )
    assert absorbed.margeff_se["x"] == pytest.approx(dummies.margeff_se["x"], rel=0.01)
    assert np.isinf(absorbed.df_inference["x"])


@pytest.mark.parametrize(("example", "theirs"), [(LOGIT, smf.logit), (POISSON, smf.poisson)])
def test_two_strata_give_the_partial_effects_of_statsmodels(example, theirs):
    data = example.data(2, 400)
    ours = example.build(data, "y ~ x").fit("profile", cov_type="nonrobust").get_margeff()
    expected = theirs("y ~ x + C(id)", data).fit(disp=0).get_margeff()
    assert ours.margeff_se["x"] == pytest.approx(expected.margeff_se[-1], rel=1e-3)


@pytest.mark.parametrize("late", [False, True])
def test_two_strata_give_about_the_band_of_kaplan_meier(late):
    weibull = EXAMPLES["StratWeibull"]
    data = weibull.data(2, 400).assign(event=1, y=lambda d: d["y"] * (1 + 9 * d["id"]))
    entry = {"entry": data["y"].min() / 2} if late else {}
    results = weibull.build(data, "y ~ w", **entry).fit()
    curve = results.survival_curves(average=True, times=[data["y"].median()]).iloc[0]
    assert 0.7 < (curve["upper"] - curve["lower"]) / (2 * 1.96 * 0.5 / 800**0.5) < 1.2


def test_a_partial_effects_test_inverts_its_interval():
    effects = LOGIT.build(LOGIT.data(12, 4), "y ~ x + w").fit().get_margeff()
    assert "bend" in effects.summary().extra_txt
    for name, p in effects.pvalues.items():
        assert np.abs(effects.conf_int(p).loc[name]).min() == pytest.approx(0, abs=1e-9)
