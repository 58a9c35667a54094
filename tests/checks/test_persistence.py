"""The note that shocks which persist inflate a discrete model's coefficients."""

import re

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.ordinary import Ordinary, long
from panelmpl import PanelLogit

pytestmark = pytest.mark.filterwarnings(
    "ignore:The clusters are too short", "ignore:The standard errors are too small"
)


def verdict(results):
    return results.diagnose().set_index("check").loc["persistent shocks"]


def persistent(model, N=1500, T=6):
    design = Ordinary(model, N, T, correlation=0.6)
    return design, design(np.random.default_rng(1))


@pytest.mark.large
@pytest.mark.parametrize(
    "model", ["PanelProbit", "PanelOrderedLogit", "PanelLogitMNAR", "PanelLogitDropout"]
)
def test_the_inflation_is_as_reported_and_spares_the_partial_effect(model, monkeypatch):
    monkeypatch.setattr("benchmarks.ordinary._CLUSTERS_FOR_TRUTH", 50_000)
    design, data = persistent(model)
    results = design.build(data).fit("integrated")
    (note,) = (line for line in results.summary().extra_txt.splitlines() if "persist" in line)
    percent = float(re.search(r"(\d+)%", note)[1])
    shared = (0.6 ** np.abs(np.subtract.outer(range(6), range(6))))[np.triu_indices(6, 1)].mean()
    factor = (1 - shared) ** -0.5
    assert results.params["x"] == pytest.approx(
        factor * design.slopes["x"], abs=3 * results.bse["x"]
    )
    assert percent / 100 == pytest.approx(factor - 1, rel=0.45)

    effects = results.get_margeff().summary_frame()
    effect, error = (effects.loc[3] if "Ordered" in model else effects).iloc[0, :2]
    assert effect == pytest.approx(design.effects["x"], abs=2.5 * error)


def test_rows_are_taken_in_the_order_of_time():
    design, data = persistent("PanelLogit", 600)
    shuffled = data.sample(frac=1, random_state=0)
    ordered, timed = (
        verdict(design.build(rows, time="t").fit("conditional")) for rows in (data, shuffled)
    )
    assert ordered["remedy"] == timed["remedy"] != ""
    assert ordered["pvalue"] == pytest.approx(timed["pvalue"])
    assert verdict(design.build(shuffled).fit("conditional"))["remedy"] == ""


def test_frequency_weights_count_as_copies():
    design, data = persistent("PanelLogit", 300)
    data["copies"] = 1 + data["id"] % 3
    copied = data.loc[data.index.repeat(data["copies"])]
    copied = copied.assign(id=3 * copied["id"] + copied.groupby(level=0).cumcount())
    weighted, plain = (
        verdict(model.fit("conditional", cov_type="nonrobust"))
        for model in (design.build(data, weights="copies"), design.build(copied.reset_index()))
    )
    assert np.log(weighted["pvalue"]) == pytest.approx(np.log(plain["pvalue"]), 1e-3)
    assert weighted["shift"] == pytest.approx(plain["shift"], 1e-3)


@pytest.mark.parametrize("x", [[0, 1, 0], [-3, -1, 1], [0, 2, 0, 2], [0, 0, 2, 2]], ids=str)
def test_independent_rows_of_unequal_information_are_quiet(x):
    rng, x = np.random.default_rng(2), np.tile(1.0 * np.array(x), (9000, 1))
    y = rng.random(x.shape) < expit(x + 1.5 * rng.standard_normal((len(x), 1)))
    results = PanelLogit.from_formula("y ~ x", long(y=1 * y, x=x), "id").fit("conditional")
    assert verdict(results)["pvalue"] > 0.05


def test_rows_that_are_sorted_by_their_response_are_not_judged():
    design = Ordinary("PanelLogit", 400, 6)
    data = design(np.random.default_rng(3)).sort_values(["id", "y"])
    assert "persistent shocks" not in set(design.build(data).fit("mpl").diagnose()["check"])
