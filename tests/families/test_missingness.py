"""Maxima in gamma2, the check of the missingness model, and sensitivity analysis."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import PanelLogit, PanelLogitMNAR, PanelProbit, PanelProbitMNAR, datasets
from panelmpl.simulation import BinaryDesign
from tests.examples import (
    DATA,
    TOENAIL_TERMS,
    allow_bias,
    allow_far_gamma2,
    assert_same,
    mnar_models,
    toenail_model,
)

pytestmark = allow_bias


def case(name, **options):
    options.setdefault("missing_formula", "0 + x")
    return PanelLogitMNAR.from_formula("y ~ x", pd.read_csv(DATA / f"{name}.csv"), "id", **options)


def test_supremum_along_a_ray():
    results = case("mnar_needs_intercept", missing_formula="x").fit("profile")
    assert results.params["x"] == pytest.approx(1.0809, abs=1e-4)
    assert results.llf == pytest.approx(-3131.644, abs=1e-3)
    assert list(results.params[results.at_boundary]) == [-np.inf, np.inf]
    assert results.at_boundary == ["missing_Intercept", "missing_y"]
    assert np.isfinite(results.t_test("missing_Intercept + missing_y").sd).all()


@pytest.mark.parametrize("method", ["profile", "mpl"])
@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize("seed", range(4))
def test_no_gamma2_does_better(method, formula, seed):
    data = BinaryDesign(60, 4, "mcar")(seed)
    results = PanelLogitMNAR.from_formula("y ~ x", data, "id", missing_formula=formula).fit(method)
    heights = results.profile("missing_y", [-30, -8, -4, -2.5, -1.5, -0.5, 0.5, 1.5, 2.5, 4, 8, 30])
    assert (heights["relative_loglike"] <= 0).all()


def test_start_on_the_wrong_tail():
    model = case("mnar_interior")
    assert_same(
        model.fit("mpl", start_params=[0.0, 1.0, -25.0], cov_type="nonrobust"),
        model.fit("mpl", cov_type="nonrobust"),
    )


@pytest.mark.parametrize("method", ["profile", "mcmpl", "conditional"])
@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_a_misfit_is_reported_with_its_remedy(method):
    with pytest.warns(SpecificationWarning, match="missing_formula='x'") as caught:
        results = case("mnar_needs_intercept").fit(method, cov_type="nonrobust")
    assert "does not fit" in results.summary().extra_txt
    assert caught[0].filename == __file__


def test_an_omitted_covariate_is_a_misfit():
    with pytest.warns(SpecificationWarning, match="lacks a covariate"):
        case("mnar_interior", missing_formula="1").fit("profile")


def test_sound_models_draw_no_warning():
    for model in (case("mnar_interior"), toenail_model(missing_formula=TOENAIL_TERMS)):
        assert "does not fit" not in model.fit().summary().extra_txt


def test_the_summary_offers_no_test_of_mcar():
    summary = case("mnar_interior").fit("mpl", cov_type="nonrobust").summary2()
    assert summary.tables[1].loc["missing_y", ["z", "P>|z|"]].isna().all()
    assert "stays biased" in str(summary)


@pytest.mark.parametrize("method", ["mpl", "conditional"])
@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_a_visit_that_is_never_missed(method):
    results = toenail_model(missing_formula="C(visit)").fit(method)
    assert "no finite estimate for 'missing_Intercept'" in results.summary().extra_txt
    assert results.params["missing_Intercept"] == -np.inf
    assert np.isfinite(results.bse[:2]).all()


@pytest.mark.parametrize(
    ("model", "complete", "method"),
    [
        (PanelLogitMNAR, PanelLogit, "mpl"),
        (PanelProbitMNAR, PanelProbit, "profile"),
        (PanelLogitMNAR, PanelLogit, "conditional"),
    ],
)
@allow_far_gamma2
def test_sensitivity_at_zero_is_the_complete_case_fit(model, complete, method):
    results = toenail_model(model, missing_formula=TOENAIL_TERMS).fit(method)
    table = results.sensitivity(gamma2=[-np.inf, -30, 0, 30, np.inf]).set_index("gamma2")
    np.testing.assert_allclose(
        table.loc[0, "estimate"], toenail_model(complete).fit(method).params, atol=1e-6
    )
    for sign in (-1, 1):
        np.testing.assert_allclose(
            table.loc[sign * np.inf, "estimate"], table.loc[sign * 30, "estimate"], atol=1e-5
        )


@pytest.mark.parametrize("value", [0, 1])
@allow_far_gamma2
def test_sensitivity_at_an_end_fills_in_the_missing_rows(value):
    results = toenail_model(missing_formula=TOENAIL_TERMS).fit("profile")
    data = datasets.load_toenail()
    data = data[np.isfinite(results.group_effects[data["patient"]]).to_numpy()].fillna(value)
    filled = PanelLogit.from_formula(f"severe ~ {TOENAIL_TERMS}", data, "patient").fit("profile")
    table = results.sensitivity([np.inf if value else -np.inf])
    np.testing.assert_allclose(
        table[["estimate", "std_err"]].T, [filled.params, filled.bse], atol=1e-6
    )
    np.testing.assert_allclose(table[["lower", "upper"]], filled.conf_int(), atol=1e-6)


@mnar_models
def test_sensitivity_without_an_intercept_reaches_both_ends(example):
    table = example.fit().sensitivity([-np.inf, np.inf])
    assert np.isfinite(table[["estimate", "std_err"]]).all(axis=None)


def test_the_default_has_an_intercept_and_the_responses_terms():
    results = case("mnar_needs_intercept", missing_formula=None).fit("mcmpl")
    assert results.params.equals(
        case("mnar_needs_intercept", missing_formula="x").fit("mcmpl").params
    )
    assert abs(results.params["x"] - 1) < 2 * results.bse["x"]
