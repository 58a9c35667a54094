"""The estimators that are consistent for a fixed cluster size."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import PanelLogit, PanelLogitMNAR
from panelmpl.simulation import BinaryDesign
from tests.examples import (
    EXAMPLES,
    TOENAIL_TERMS,
    fitted_function,
    toenail_model,
)

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* groups")


def test_equals_statsmodels_on_uneven_clusters():
    data = EXAMPLES["PanelLogit"].data(12, 70)
    data = data[data["period"] < 2 + 6 * data["id"]]
    results = PanelLogit.from_formula("y ~ x", data, "id", offset="w").fit("conditional")
    theirs = ConditionalLogit(
        data["y"], data[["x"]], groups=data["id"], offset=data["w"].to_numpy()
    )
    assert results.llf == pytest.approx(theirs.loglike(results.params.to_numpy()), abs=1e-9)
    assert theirs.score(results.params.to_numpy()) == pytest.approx(0, abs=1e-5)
    assert results.lr_test("x = 3").statistic == pytest.approx(
        2 * (results.llf - theirs.loglike(np.array([3.0])))
    )


def test_thousands_of_rows_give_the_noncentral_hypergeometric():
    rng = np.random.default_rng(0)
    x = rng.random(6000) < 0.4
    y = rng.random(6000) < expit(x - 0.3)
    results = PanelLogit(y, x * 1.0, np.zeros(6000)).fit("conditional")
    counts = (x & y).sum(), 6000, x.sum(), y.sum()
    for beta in (results.params.iloc[0], 0.8):
        expected = stats.nchypergeom_fisher.logpmf(*counts, np.exp(beta)) - stats.hypergeom.logpmf(
            *counts
        )
        assert fitted_function(results, [beta]) - fitted_function(results, [0]) == pytest.approx(
            expected
        )


def test_toenail():
    results = toenail_model(missing_formula=TOENAIL_TERMS).fit("conditional")
    assert [*results.params[:2].round(3), *results.bse[:2].round(3)] == [
        -0.392,
        -0.126,
        0.077,
        0.150,
    ]
    assert (results.params["missing_severe"].round(2), results.bse["missing_severe"].round(2)) == (
        -0.11,
        0.5,
    )
    assert f"p = {results.pvalues['missing_severe']:.3f}" in results.summary().extra_txt
    for call in (lambda: results.lr_test("month = 0"), lambda: results.conf_int(method="lr")):
        with pytest.raises(ValueError, match="Wald"):
            call()


@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_equals_the_stacked_equations_written_out():
    data = BinaryDesign(300, 6, (-1.0, 0.5, 0.5))(2).sample(frac=0.9, random_state=0).sort_index()
    data["shift"] = np.cos(np.arange(len(data))) / 3
    ids, x, shift, lost = (
        data["id"],
        data["x"].to_numpy(),
        data["shift"].to_numpy(),
        data["y"].isna().to_numpy(),
    )
    y, z = data["y"].fillna(0).to_numpy(), sm.add_constant(x)
    weight = 1 - sm.Logit(lost, z).fit(disp=0).predict()
    eta = z @ sm.Logit(y[~lost], z[~lost], offset=shift[~lost]).fit(disp=0).params + shift
    own = pd.DataFrame({"r": y - expit(eta), "v": expit(eta) * expit(-eta)}, data.index).mul(
        ~lost, axis=0
    )
    others = own.groupby(ids).transform("sum") - own
    instruments = (
        np.column_stack([z, expit(eta + others["r"] / (1 + others["v"]))]) * weight[:, None]
    )
    seen = [rows[~lost[rows]] for rows in data.groupby("id").indices.values()]

    def conditional_score(rows, eta):
        patterns = (np.arange(2 ** len(rows))[:, None] >> np.arange(len(rows))) & 1
        patterns = patterns[patterns.sum(axis=1) == y[rows].sum()]
        return (y[rows] - np.average(patterns, axis=0, weights=np.exp(patterns @ eta[rows]))) @ x[
            rows
        ]

    def equations(theta):
        a = z @ theta[1:3]
        eta = theta[0] * x + shift + np.logaddexp(0, a) - np.logaddexp(0, a + theta[3])
        u = ~lost * np.exp(a + theta[3] * y) - lost
        moments = pd.DataFrame(instruments * u[:, None], data.index).groupby(ids).sum()
        return np.column_stack(
            [[conditional_score(rows, eta) if len(rows) else 0 for rows in seen], moments]
        )

    root = optimize.root(lambda theta: equations(theta).sum(axis=0), [1, -1, 0.5, 0.5]).x
    influence = np.linalg.solve(
        approx_fprime(root, lambda t: equations(t).sum(axis=0), centered=True), equations(root).T
    )
    results = PanelLogitMNAR.from_formula(
        "y ~ x", data, "id", offset="shift", missing_formula="x"
    ).fit("conditional")
    np.testing.assert_allclose(results.params, root, atol=1e-5)
    np.testing.assert_allclose(results.cov_params(), influence @ influence.T * 300 / 299, rtol=1e-4)


def test_is_consistent_where_the_mpl_is_not():
    model = PanelLogitMNAR.from_formula(
        "y ~ x", BinaryDesign(30_000, 4)(0), "id", missing_formula="0 + x"
    )
    conditional = model.fit("conditional", cov_type="nonrobust")
    with pytest.warns(SpecificationWarning, match="leaves a bias"):
        mpl = model.fit("mpl", cov_type="nonrobust")
    assert (np.abs(conditional.params - [1, 5, 1]) < 3 * conditional.bse).all()
    assert 1 - mpl.params["x"] > 3 * mpl.bse["x"]


def test_solutions_at_infinity_keep_beta_and_are_flagged():
    ends = set()
    for seed in range(12):
        model = PanelLogitMNAR.from_formula(
            "y ~ x", BinaryDesign(60, 4)(seed), "id", missing_formula="x"
        )
        with pytest.warns(SpecificationWarning, match="weakly identified.*Score test"):
            results = model.fit("conditional")
        assert np.isfinite([results.params["x"], results.bse["x"]]).all()
        ends.add(results.params["missing_y"])
    assert {-np.inf, np.inf} <= ends
