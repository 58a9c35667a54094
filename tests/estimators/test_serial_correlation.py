"""Arellano and Bond's test, which the moment equations of a linear model report."""

import re

import numpy as np
import pandas as pd
import pytest

from panelmpl import PanelNormal


def statistic(seed, memory):
    rng, rows = np.random.default_rng(seed), []
    level, shock, x = rng.normal(size=(3, 150))
    for period in range(6):
        earlier, shock = shock, rng.normal(size=150)
        y = level + x + shock + memory * earlier
        rows.append(pd.DataFrame({"id": range(150), "period": period, "x": x, "y": y}))
        x = 0.3 * y + rng.normal(size=150)
    model = PanelNormal.from_formula("y ~ x", pd.concat(rows), "id", time="period", feedback=True)
    notes = " ".join(model.fit().summary().extra_txt.split())
    assert "The instruments number 1," in notes
    return float(re.search(r"errors: z = (\S+),", notes)[1])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
def test_it_is_standard_normal_unless_the_errors_are_correlated():
    sound = np.array([statistic(seed, 0.0) for seed in range(60)])
    assert abs(sound.mean()) < 3 / np.sqrt(60)
    assert sound.std() == pytest.approx(1, abs=3 / np.sqrt(120))
    assert statistic(0, 0.8) < -4
