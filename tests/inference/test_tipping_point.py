"""A gamma2 for each arm, and the figures of a trial."""

import pickle

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from benchmarks.designs import Trial
from benchmarks.studies.dropout import TRENDS
from panelmpl import PanelLogit, PanelLogitDropout, PanelLogitMNAR, datasets
from tests.examples import TOENAIL_TERMS, allow_bias, allow_far_gamma2, toenail_model

pytestmark = allow_bias


@pytest.fixture(scope="module")
def data():
    return Trial(200)(np.random.default_rng(1)).assign(
        arm=lambda d: np.where(d["treated"], "new", "old")
    )


def dropout(data, formula=TRENDS, **options):
    options = {"missing_formula": "arm"} | options
    return PanelLogitDropout.from_formula(formula, data, "id", time="visit", **options)


@pytest.mark.parametrize("method", ["orthogonal", "integrated", "mpl", "profile"])
@allow_far_gamma2
def test_a_held_gamma2_is_the_same_however_it_is_held(data, method):
    results = dropout(data).fit(method)
    table = results.sensitivity([0, 1.5], by="arm")
    assert list(table.columns[:3]) == ["gamma2_new", "gamma2_old", "term"]
    assert len(table) == 2 * 2 * 2
    diagonal = table.query("gamma2_new == gamma2_old")[["estimate", "std_err"]]
    np.testing.assert_allclose(diagonal[:2].T, [results.params[:2], results.bse[:2]], atol=1e-6)
    held = dropout(data, informative=True).fit(method).sensitivity([0, 1.5])
    np.testing.assert_allclose(diagonal, held[["estimate", "std_err"]], atol=2e-3)


@allow_far_gamma2
def test_each_arm_gets_its_own(data):
    """With nothing shared between the arms, a fit of both is a fit of each."""
    both = dropout(data, "y ~ visit:arm").fit("profile").sensitivity([-np.inf, np.inf], by="arm")
    first_missed = data["y"].isna() & data.groupby("id")["y"].shift().notna()
    varies = data.groupby("id")["y"].transform("std") > 0
    for row in both.itertuples():
        arm = "new" if "new" in row.term else "old"
        filled = data.assign(
            y=data["y"].mask(first_missed, 1 * (getattr(row, f"gamma2_{arm}") > 0))
        )
        alone = PanelLogit.from_formula("y ~ visit", filled[varies & (data["arm"] == arm)], "id")
        assert row.estimate == pytest.approx(alone.fit("profile").params["visit"], abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*weakly identified")
@pytest.mark.parametrize("method", ["conditional", "mpl"])
@pytest.mark.slow
def test_the_mnar_models(method):
    terms = "C(treatment):month"
    toenail = datasets.load_toenail()

    def fit(data, terms, missing_formula):
        model = PanelLogitMNAR.from_formula(
            f"severe ~ {terms}", data, "patient", missing_formula=missing_formula
        )
        return model.fit(method)

    table = fit(toenail, terms, f"C(treatment) + {terms}").sensitivity([-1, 2], by="treatment")
    for arm, rows in toenail.groupby("treatment"):
        alone = fit(rows, "month", "month").sensitivity([-1, 2]).set_index("gamma2")["estimate"]
        own = table[table["term"] == f"C(treatment)[{arm}]:month"]
        np.testing.assert_allclose(own["estimate"], alone[own[f"gamma2_{arm}"]], atol=1e-4)


@pytest.mark.slow
def test_the_corners_are_best_and_worst_case_imputation_or_the_fit_warns():
    toenail, model = datasets.load_toenail(), toenail_model(missing_formula="month * treatment")
    table = model.fit("orthogonal").sensitivity([-np.inf, np.inf], by="treatment")
    for row in table.query("term == 'month:treatment' and gamma2_0 != gamma2_1").itertuples():
        assumed = 1.0 * (toenail["treatment"] == (row.gamma2_1 > 0))
        filled = toenail.assign(severe=toenail["severe"].fillna(assumed))
        imputed = PanelLogit.from_formula(f"severe ~ {TOENAIL_TERMS}", filled, "patient")
        assert row.estimate == pytest.approx(imputed.fit("conditional").params.iloc[1], abs=0.01)

    results = model.fit("mpl")
    results.sensitivity([-1, 1], by="treatment")
    with pytest.warns(SpecificationWarning, match=r"\(-inf, inf\), \(inf, -inf\).*'orthogonal'"):
        results.sensitivity([-np.inf, np.inf], by="treatment")


def test_what_by_must_be(data):
    results = dropout(data).fit()
    expected = results.sensitivity([0, 1], by="arm")
    assert pickle.loads(pickle.dumps(results)).sensitivity([0, 1], by="arm").equals(expected)
    for by, message in [
        ("visit", "changes within the cluster"),
        ("id", "over the limit"),
        ("army", "no column"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.sensitivity(by=by)
    with pytest.warns(ConvergenceWarning, match=r"\(0.0, inf\).*an intercept for each level"):
        table = dropout(data, missing_formula="1").fit().sensitivity([0, np.inf], by="arm")
    assert table["estimate"].notna().sum() == 4


def test_the_heat_map(data):
    table = dropout(data).fit().sensitivity([-3, 0, 3], by="arm")
    panel = table.plot("visit:treated").axes[0]
    rows = table.query("term == 'visit:treated'").pivot(index="gamma2_old", columns="gamma2_new")
    np.testing.assert_allclose(panel.images[0].get_array(), rows["estimate"].astype(float))
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("γ₂ for arm = new", "γ₂ for arm = old")
    significant = rows["pvalue"].to_numpy(float) < 0.05
    edges = sum(np.diff(significant, axis=axis).sum() for axis in (0, 1))
    assert sum(len(lines.get_segments()) for lines in panel.collections) == edges > 0


def test_three_arms_get_a_map_for_each_value_of_the_third(data):
    table = dropout(data).fit().sensitivity([0, 1], by=data["id"] % 3)
    assert sum(bool(ax.images) for ax in table.plot("visit").axes) == 2


def test_the_patterns_of_missed_visits():
    toenail = datasets.load_toenail()
    options = {"time": "month", "missing_formula": "month"}
    attended = PanelLogitDropout.from_formula(
        f"severe ~ {TOENAIL_TERMS}", toenail.dropna(), "patient", **options
    )
    for model in (attended, toenail_model(missing_formula=TOENAIL_TERMS)):
        panels = model.fit().plot_missing("treatment").axes
        for panel, (_, rows) in zip(panels, toenail.groupby("treatment"), strict=True):
            shown = (panel.images[0].get_array() == 0).sum(axis=0)
            assert list(shown) == list(rows.groupby("month")["severe"].count())
        assert [label.get_text() for label in panel.get_xticklabels()][-2:] == ["9", "12"]
