import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Reacting
from benchmarks.effects import OwnTrends
from benchmarks.large import Large
from benchmarks.ordinary import Policy
from panelmpl import PanelResults, _checks
from tests.examples import DATA, allow_bias, each_family, union_model


@each_family
@allow_bias
def test_passed_checks_are_listed_and_outlive_the_data(example):
    results = example.fit(example.data(30))
    table = results.diagnose()
    assert list(table.columns) == ["check", "term", "pvalue", "shift", "remedy"]
    assert table.set_index("check").loc["convergence", "remedy"] == ""
    assert table["pvalue"].dropna().between(0, 1).all()
    results.remove_data()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).diagnose(), table)


def test_the_remedy_is_that_of_the_warning():
    model = union_model("union ~ married + lwage")
    with pytest.warns(SpecificationWarning, match="standard errors are too small") as caught:
        checks = model.fit(cov_type="nonrobust").diagnose().set_index("check")
    assert checks.loc["dependence", "remedy"] == "Use cov_type='cluster'."
    assert str(caught[0].message).endswith("Use cov_type='cluster'.")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize(
    "design",
    [
        Reacting("PanelLogit", 300, 10),
        OwnTrends("PanelLogit", 100, 20),
        Large("StratWeibull", 200, 2, longer=10),
        Policy("PanelPoisson", 30, 15),
    ],
    ids=lambda design: type(design).__name__,
)
def test_checks_change_nothing_in_any_order(design, monkeypatch):
    def fit(checks):
        monkeypatch.setattr(_checks, "_CHECKS", dict(checks))
        return design.build(design(np.random.default_rng(0))).fit("mpl", cov_type="nonrobust")

    every = list(_checks._CHECKS.items())
    forward, backward, unchecked = fit(every), fit(every[::-1]), fit([])
    assert (forward.diagnose()["remedy"] != "").any()
    pd.testing.assert_frame_equal(
        forward.diagnose(), backward.diagnose()[::-1].reset_index(drop=True)
    )
    assert forward.params.equals(unchecked.params)
    assert forward.cov_params().equals(unchecked.cov_params())


def test_a_fit_from_an_earlier_release_is_checked_now():
    results = PanelResults.load(DATA / "saved/format2_StratWeibull_mpl.pickle")
    assert {"convergence", "survival law"} <= set(results.diagnose()["check"])
