import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Reacting
from benchmarks.ordinary import Ordinary
from panelmpl import PanelLogit

REACTS = "'x' seems to react to earlier responses.*feedback=True"


def model(design, **options):
    return design.build(design(np.random.default_rng(0)), **options)


def row(fit):
    return fit.diagnose().set_index("check").loc["feedback"]


@pytest.mark.parametrize("name", ["PanelLogit", "PanelPoisson", "PanelOrderedProbit"])
def test_the_warning_gives_the_size_of_the_bias(name):
    design = Reacting(name, 1000, 10)
    with pytest.warns(SpecificationWarning, match=REACTS):
        fit = model(design).fit("conditional" if name == "PanelLogit" else "mpl")
    missed = (design.slopes["x"] - fit.params["x"]) / fit.bse["x"]
    assert 0.5 < row(fit)["shift"] / missed < 2


def test_the_order_of_the_rows_does_not_matter():
    design = Reacting("PanelLogit", 200, 6, reaction=0.0)
    data = design(np.random.default_rng(0))
    ours, shuffled = (
        row(design.build(own).fit("conditional"))
        for own in (data, data.sample(frac=1, random_state=0))
    )
    assert ours["remedy"] == ""
    assert ours["pvalue"] == pytest.approx(shuffled["pvalue"], rel=1e-4)


def test_shocks_that_persist_are_not_feedback():
    design = Ordinary("PanelLogit", 2000, 8, correlation=0.6)
    assert row(model(design, time="t").fit("conditional", cov_type="cluster"))["remedy"] == ""


def test_it_needs_time():
    data = Reacting("PanelLogit", 200, 6)(np.random.default_rng(0))
    fit = PanelLogit.from_formula("y ~ x", data, "id").fit()
    assert "feedback" not in set(fit.diagnose()["check"])
