import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import UntilTheEvent
from benchmarks.ordinary import long
from panelmpl import EstimationError, PanelLogit, StratCox

ONCE = "happens at most once.*survival model.*entry="
CHECK = "outcome that happens once"


def until_the_event(model="PanelLogit"):
    design = UntilTheEvent(model, 300, 8)
    return design, design(np.random.default_rng(0))


@pytest.mark.parametrize("model", ["PanelLogit", "PanelProbit", "PanelPoisson"])
@pytest.mark.parametrize("options", [{}, {"time": "t"}], ids=["no time", "time"])
def test_rows_that_end_at_the_event_warn_of_that_alone(model, options):
    design, data = until_the_event(model)
    with pytest.warns(SpecificationWarning, match=ONCE):
        design.build(data, **options).fit()


def test_the_rows_need_no_order():
    design, data = until_the_event()
    with pytest.warns(SpecificationWarning, match=ONCE):
        design.build(data.sample(frac=1, random_state=0)).fit()


def test_a_state_that_is_never_left():
    rng = np.random.default_rng(0)
    y = (rng.random((200, 8)) < 0.15).cumsum(axis=1) > 0
    data = long(y=1 * y, x=rng.normal(size=y.shape))
    with pytest.warns(SpecificationWarning, match="never falls within a cluster"):
        PanelLogit.from_formula("y ~ x", data, "id", time="t").fit()


def test_separation_by_time_names_the_true_cause():
    with pytest.raises(EstimationError, match=ONCE):
        PanelLogit.from_formula("y ~ x + t", until_the_event()[1], "id").fit()


@pytest.mark.parametrize("controls", [1, 4])
@pytest.mark.parametrize("lost", [0.0, 0.15])
def test_matched_sets_that_list_the_case_last_pass(controls, lost):
    rng = np.random.default_rng(controls)
    y = np.tile(np.arange(controls + 1) == controls, (300, 1))
    data = long(y=1 * y, x=rng.normal(0.7 * y)).loc[lambda d: rng.random(len(d)) >= lost]
    checks = PanelLogit.from_formula("y ~ x", data, "id").fit().diagnose().set_index("check")
    assert checks.loc[CHECK, "remedy"] == ""


def test_the_remedy_finds_no_effect():
    data = until_the_event()[1].assign(centre=lambda d: d["id"] % 10, end=lambda d: d["t"] + 1)
    fit = StratCox.from_formula("end ~ x", data, "centre", status="y", entry="t").fit()
    assert abs(fit.tvalues["x"]) < 2
