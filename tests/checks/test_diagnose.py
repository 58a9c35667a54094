import pickle

import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import PanelResults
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


def test_a_remedy_is_taken_or_advised():
    def remedy(results):
        return results.diagnose().set_index("check").loc["dependence", "remedy"]

    model = union_model("union ~ married + lwage")
    assert remedy(model.fit(R=50)) == "Taken: cov_type='cluster'."
    with pytest.warns(SpecificationWarning, match="standard errors are too small") as caught:
        advised = remedy(model.fit("mpl"))
    assert "cov_type='cluster'" in advised
    assert str(caught[0].message).endswith(advised)


def test_a_fit_from_an_earlier_release_is_checked_now():
    results = PanelResults.load(DATA / "saved/format2_StratWeibull_mpl.pickle")
    assert {"convergence", "survival law"} <= set(results.diagnose()["check"])
