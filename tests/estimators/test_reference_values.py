"""Published numbers, and those of an independent implementation."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from tests.examples import (
    AS_PUBLISHED,
    DATA,
    ROOT,
    allow_dependence,
    hiv_model,
    lr_interval,
    toenail_model,
    union_model,
)

REFERENCE = [
    (case, method)
    for case in json.loads((DATA / "fits.json").read_text())
    for method in case["fits"]
]
the_papers_missingness_model = pytest.mark.filterwarnings(
    "ignore:The missingness model does not fit"
)


@the_papers_missingness_model
@pytest.mark.parametrize(
    ("case", "method"), REFERENCE, ids=[f"{c['model']}-{c['data']}-{m}" for c, m in REFERENCE]
)
@allow_dependence
def test_independent_implementation(case, method):
    folder, name = case["data"].split("/")
    data = pd.read_csv((ROOT / "datasets" if folder == "data" else DATA) / name)
    options = {"status": case["status"]} if "status" in case else {}
    if "MNAR" in case["model"]:
        options["missing_formula"] = f"0 + {case['formula'].partition('~')[2]}"
    model = getattr(panelmpl, case["model"]).from_formula(
        case["formula"], data, case["groups"], **options
    )
    results, expected = model.fit(method, cov_type="nonrobust"), case["fits"][method]

    infinite = {name: float(value) for name, value in expected.get("at_boundary", {}).items()}
    assert results.params.to_dict() == pytest.approx(expected["params"] | infinite, abs=1e-4)
    assert results.bse.dropna().to_dict() == pytest.approx(expected["bse"], rel=1e-3)
    assert results.at_boundary == list(infinite)
    assert (results.nobs, results.n_groups) == (expected["nobs"], expected["n_groups"])
    assert results.converged
    if "llf" in expected:
        assert results.llf == pytest.approx(expected["llf"], abs=1e-3)
    for name, pvalue in expected.get("lr_pvalue", {}).items():
        assert results.lr_test(f"{name} = 0").pvalue == pytest.approx(pvalue, abs=1e-5)
    for name, ends in expected.get("lr_interval", {}).items():
        assert list(lr_interval(results, name)) == pytest.approx(ends, abs=1e-4)


@the_papers_missingness_model
@pytest.mark.parametrize(
    ("model", "method", "printed"),
    [
        (panelmpl.PanelLogit, "profile", [-0.482, -0.184, 0.057, 0.094]),
        (panelmpl.PanelLogit, "mpl", [-0.396, -0.122, 0.048, 0.077]),
        (panelmpl.PanelLogit, "mcmpl", [-0.396, -0.122, 0.048, 0.077]),
        (panelmpl.PanelLogitMNAR, "profile", [-0.495, -0.197, 0.056, 0.095]),
        (panelmpl.PanelLogitMNAR, "mcmpl", [-0.409, -0.140, 0.048, 0.079]),
    ],
)
@allow_dependence
def test_toenail_table(model, method, printed):
    options = {"missing_formula": AS_PUBLISHED} if "MNAR" in model.__name__ else {}
    results = toenail_model(model, **options).fit(method, R=500, cov_type="nonrobust")
    assert [*results.params[:2].round(3), *results.bse[:2].round(3)] == printed


@allow_dependence
def test_toenail_boundary_is_explained():
    with pytest.warns(SpecificationWarning, match="missing_formula"):
        results = toenail_model(missing_formula=AS_PUBLISHED).fit("mcmpl")
    assert results.params["missing_severe"] == -np.inf
    assert "missing_severe is -inf" in str(results.summary())


@pytest.mark.parametrize("seed", range(3))
def test_hiv_monte_carlo(seed):
    params = hiv_model().fit("mcmpl", R=500, rng=seed).params
    assert params["treatment"] == pytest.approx(-0.981, abs=0.03)
    assert params["shape"] == pytest.approx(1.051, abs=0.01)


@pytest.mark.parametrize(("method", "ends"), [("profile", [1.074, 9.523]), ("mpl", [0.961, 8.384])])
def test_hiv_hazard_ratio(method, ends):
    ratio = hiv_model().fit(method).hazard_ratios().loc["treatment"]
    assert list(ratio[["lower", "upper"]]) == pytest.approx(ends, abs=1e-3)
    assert ratio["estimate"] == pytest.approx(3.198 if method == "profile" else 2.838, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "params", "error", "llf"),
    [
        (panelmpl.StratLogNormal, [-1.12239, 1.606], 0.59208, -133.655),
        (panelmpl.StratLogLogistic, [-1.07988, 1.27317], 0.52826, -132.471),
    ],
)
def test_survreg(model, params, error, llf):
    results = hiv_model(model).fit("profile")
    assert list(results.params) == pytest.approx(params, abs=5e-4)
    assert results.bse["treatment"] == pytest.approx(error, abs=1e-4)
    assert results.llf == pytest.approx(llf, abs=1e-3)


@allow_dependence
def test_clogit():
    union = union_model().fit("conditional", cov_type="nonrobust")
    assert list(union.params) == pytest.approx([0.219249, 0.677308, -0.083308], abs=1e-6)
    assert list(union.bse) == pytest.approx([0.170254, 0.165639, 0.026559], abs=1e-6)
    toenail = toenail_model(panelmpl.PanelLogit).fit("conditional", cov_type="nonrobust")
    assert list(toenail.params) == pytest.approx([-0.391228, -0.126207], abs=1e-6)
    assert list(toenail.bse) == pytest.approx([0.048436, 0.078042], abs=1e-6)


def test_bife_partial_effects():
    effects = union_model().fit("profile").get_margeff().margeff
    assert list(effects) == pytest.approx([0.019042, 0.058587, -0.007194], abs=1e-5)


def test_data_sets():
    toenail, hiv = panelmpl.datasets.load_toenail(), panelmpl.datasets.load_hiv_mac()
    assert (len(toenail), toenail["severe"].isna().sum()) == (294 * 7, 150)
    assert list(hiv.groupby("treatment")["death"].sum()) == [5, 13]
    assert len(panelmpl.datasets.load_union()) == 545 * 8
