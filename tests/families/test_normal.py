"""The static linear model, against least squares with dummies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Attrition, Reacting
from panelmpl import PanelNormal, datasets
from tests.effects.designs import assert_derivatives, unbalanced
from tests.examples import EXAMPLES, PLAIN

NORMAL, SLOPES = EXAMPLES["PanelNormal"], ["x", "w"]
EFFECTS = [
    ({}, ""),
    ({"absorb": ["level", "period"]}, " + C(level) + C(period)"),
    ({"absorb": "level", "slopes": "period"}, " + C(level) + C(id):period"),
]


@pytest.mark.parametrize(("options", "dummies"), EFFECTS)
def test_it_is_least_squares_with_dummies(options, dummies):
    data = unbalanced(NORMAL)
    expected = smf.ols(f"y ~ x + w + C(id){dummies}", data).fit()
    model = NORMAL.build(data, **options)
    for results in (model.fit(cov_type="nonrobust"), model.fit("mpl", cov_type="nonrobust")):
        np.testing.assert_allclose(results.params, [*expected.params[SLOPES], expected.scale**0.5])
        np.testing.assert_allclose(results.bse[SLOPES], expected.bse[SLOPES], rtol=1e-6)
    np.testing.assert_allclose(results.resid, expected.resid, atol=1e-6)
    np.testing.assert_allclose(results.get_margeff().margeff, expected.params[SLOPES], rtol=1e-6)
    assert model.fit("profile", cov_type="nonrobust").llf == pytest.approx(expected.llf)
    assert_derivatives(results)


def test_few_rows_take_students_t():
    data = NORMAL.data(6, 3)
    results, expected = (
        NORMAL.build(data).fit(cov_type="nonrobust"),
        smf.ols("y ~ x + w + C(id)", data).fit(),
    )
    np.testing.assert_allclose(results.conf_int().loc[SLOPES], expected.conf_int().loc[SLOPES])
    assert "P>|t|" in str(results.summary())


def test_wages_as_in_pyfixest():
    """The figures are those of `feols` in pyfixest 0.60, with `ssc(k_adj=False)`."""
    model = PanelNormal.from_formula(
        "lwage ~ union", datasets.load_union(), "person", absorb="year"
    )
    results = model.fit("mpl", cov_type="cluster", cov_kwds=PLAIN)
    assert [results.params["union"], results.bse["union"]] == pytest.approx(
        [0.0851315289, 0.0232182389], rel=1e-6
    )


def test_feedback_is_found_and_removed():
    design = Reacting("PanelNormal", 1500, 5)
    data = design(np.random.default_rng(0))
    with pytest.warns(SpecificationWarning, match="seems to react"):
        biased = design.build(data).fit()
    mended = design.build(data, feedback=True).fit()
    assert abs(biased.params["x"] - 0.3) > 4 * biased.bse["x"]
    assert (np.abs(mended.params - [0.3, 1]) < 3 * mended.bse).all()


@pytest.mark.parametrize("time", ["t", None])
def test_dropout_after_a_high_response_warns(time):
    data = Attrition(3000, 5)(np.random.default_rng(0))
    with pytest.warns(SpecificationWarning, match="leave because of.*MixedLM"):
        results = PanelNormal.from_formula("y ~ x", data, "id", time=time).fit()
    shift = results.diagnose().set_index("check").loc["attrition", "shift"]
    assert shift == pytest.approx(abs(results.params["x"] + 0.4) / results.bse["x"], rel=0.4)


def test_dropout_by_level_is_harmless():
    design = Attrition(400, 5, by_response=False)
    checks = design.build(design(np.random.default_rng(0))).fit().diagnose()
    assert checks.set_index("check").loc["attrition", "pvalue"] > 0.01


def test_rows_sorted_by_the_response_are_no_dropout():
    results = NORMAL.build(unbalanced(NORMAL, 1000, 5).sort_values("y")).fit()
    assert "attrition" not in results.diagnose()["check"].tolist()
