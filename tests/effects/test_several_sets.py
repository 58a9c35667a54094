"""Several absorbed sets, against models with dummies and direct formulas."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

import panelmpl
from benchmarks.effects import Gravity
from panelmpl import PanelProbit, datasets
from tests.effects.designs import (
    absorbing_models,
    assert_derivatives,
    independent_columns,
    trade,
    unbalanced,
)
from tests.examples import EXAMPLES, PLAIN, allow_bias, assert_same

pytestmark = allow_bias
LOGIT, POISSON = EXAMPLES["PanelLogit"], EXAMPLES["PanelPoisson"]
THREE_WAY = ["exporter:year", "importer:year"]
DUMMIES = "C(pair) + C(exporter):C(year) + C(importer):C(year)"


def gravity(data, model=panelmpl.PanelPoisson, formula="flow ~ x", absorb=THREE_WAY):
    return model.from_formula(formula, data, ["exporter", "importer"], absorb=absorb)


@absorbing_models
def test_the_profile_fit_is_that_with_dummies(example):
    data = unbalanced(example)
    ours = example.build(data, absorb=["level", "arm"]).fit("profile", cov_type="nonrobust")
    dummies = example.build(data, "y ~ x + w + level + arm").fit("profile", cov_type="nonrobust")
    np.testing.assert_allclose(ours.params, dummies.params[ours.params.index], atol=1e-6)
    np.testing.assert_allclose(ours.bse, dummies.bse[ours.params.index], rtol=1e-5)
    assert (ours.aic, ours.df_resid) == (pytest.approx(dummies.aic), dummies.df_resid)
    np.testing.assert_allclose(ours.group_effects, dummies.group_effects, atol=1e-5)
    for name in ("level", "arm"):
        expected = [0, *dummies.params.filter(like=name)]
        np.testing.assert_allclose(ours.absorbed_effects[name], expected, atol=1e-5)
    np.testing.assert_allclose(ours.predict(data), dummies.predict(data), atol=1e-5)


def test_three_way_poisson_is_that_of_statsmodels():
    data = trade()
    results = gravity(data).fit("profile", cov_kwds=PLAIN)
    design = np.column_stack([data["x"], independent_columns(patsy.dmatrix(DUMMIES, data))])
    options = {"groups": data["pair"], "use_correction": False}
    expected = sm.GLM(data["flow"], design, sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds=options, tol=1e-12
    )
    count = data["pair"].nunique()
    assert results.params["x"] == pytest.approx(expected.params.iloc[0], abs=1e-8)
    assert results.bse["x"] == pytest.approx(expected.bse.iloc[0] * (count / (count - 1)) ** 0.5)
    assert results.df_resid == expected.df_resid
    np.testing.assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-6)


def test_european_trade_as_in_pyfixest():
    """The figures are those of `fepois` in pyfixest 0.60, with `ssc(k_adj=False)`."""
    data, formula = datasets.load_eu_trade(), "euros ~ np.log(km):I(year / 10 - 200.7)"
    model = POISSON.build(data, formula, ["exporter", "importer"], absorb=THREE_WAY)
    results = model.fit("profile", cov_type="cluster", cov_kwds=PLAIN)
    assert [*results.params, *results.bse] == pytest.approx([0.00741891547, 0.027646618], rel=1e-5)


def test_the_poisson_correction_by_a_direct_formula():
    """The score's mean is expanded to second order in each set's error, one pair at a time."""
    data = trade()
    ml, corrected = (gravity(data).fit(method, cov_type="cluster") for method in ("profile", "mpl"))
    mean, pairs = ml.fittedvalues.to_numpy(), pd.get_dummies(data["pair"], dtype=float).to_numpy()

    def net(lines, design):
        design = np.asarray(design)
        return lines - design @ np.linalg.pinv(design.T * mean @ design, 1e-11) @ (
            design.T * mean @ lines
        )

    x, score = net(data["x"].to_numpy(), patsy.dmatrix(DUMMIES, data)), 0.0
    for name in ("exporter", "importer"):
        levels = net(np.asarray(patsy.dmatrix(f"0 + C({name}):C(year)", data)), pairs)
        pulls = levels.T * (data["flow"].to_numpy() - mean) @ pairs
        errors = levels @ np.linalg.pinv(levels.T * mean @ levels, 1e-11) @ pulls
        score -= mean * x @ (errors * pairs + errors**2 / 2).sum(axis=1)
    bias = score / (mean @ x**2)
    assert ml.params["x"] - corrected.params["x"] == pytest.approx(bias, rel=0.01)
    assert corrected.lr_test({"x": corrected.params["x"]}).statistic == pytest.approx(0, abs=1e-6)


def test_sandwich_errors_are_close_to_the_jackknife():
    data = trade(9, 4)
    results, pairs = gravity(data).fit("profile"), data["pair"].unique()
    design = np.column_stack([data["x"], independent_columns(patsy.dmatrix(DUMMIES, data))])
    mean, residuals = results.fittedvalues.to_numpy(), results.resid_response.to_numpy()

    def without(kept):
        own = design[kept]
        return np.linalg.lstsq(own.T * mean[kept] @ own, own.T @ residuals[kept], rcond=1e-11)[0][0]

    jackknife = np.linalg.norm([without((data["pair"] != pair).to_numpy()) for pair in pairs])
    assert gravity(data).fit("profile", cov_kwds=PLAIN).bse["x"] < 0.75 * jackknife
    assert results.bse["x"] == pytest.approx(jackknife, rel=0.25)


def test_frequency_weights_are_repeated_pairs():
    data = trade().assign(flow=lambda d: (5 * d["flow"]).round(), n=lambda d: 1 + d["pair"] % 2)
    repeated = pd.concat([data, data[data["n"] == 2].assign(pair=lambda d: -d["pair"])])
    fits = (
        POISSON.build(own, "flow ~ x", "pair", absorb=THREE_WAY, weights=weights).fit(
            cov_type="nonrobust"
        )
        for own, weights in [(data, "n"), (repeated.reset_index(), None)]
    )
    assert_same(*fits)


def test_the_modified_three_way_logit_by_a_direct_formula():
    """Exporters, importers and years are each in two sets, and the constant is in all three."""
    data = trade(12, 8)
    results = gravity(data, panelmpl.PanelLogit, "trades ~ x").fit("mpl", cov_type="nonrobust")
    data = data.loc[results.model.data.row_labels].assign(all=0)
    design = independent_columns(patsy.dmatrix(DUMMIES, data))
    signs = {"pair": 1, "exporter year": 1, "importer year": 1, "all": 1}
    signs |= dict.fromkeys(["exporter", "importer", "year"], -1)

    def direct(slope):
        fit = sm.Logit(data["trades"], design, offset=slope * data["x"]).fit(disp=False)
        chance = expit(design @ fit.params + slope * data["x"])
        sums = data.assign(j=chance * (1 - chance))
        logs = (s * np.log(sums.groupby(by.split())["j"].sum()).sum() for by, s in signs.items())
        return fit.llf + sum(logs) / 2

    expected = 2 * (direct(results.params["x"]) - direct(0.2))
    assert results.lr_test("x = 0.2").statistic == pytest.approx(expected)


@absorbing_models
def test_derivatives(example):
    model = example.build(unbalanced(example), absorb=["level", "arm"], weights="I(1 + fixed)")
    assert_derivatives(model.fit("mcmpl", R=50))


def test_nested_and_repeated_sets_change_nothing():
    data = unbalanced(LOGIT).assign(half=lambda d: d["level"] < "s", again=lambda d: d["level"])
    expected = LOGIT.fit(data, absorb="level")
    for sets in (["half", "level"], ["level", "again", "fixed", "half"]):
        results = LOGIT.fit(data, absorb=sets)
        assert_same(results, expected)
        assert results.df_resid == expected.df_resid


def test_sets_that_share_more_than_a_constant_are_counted():
    data = POISSON.data().assign(cohort=lambda d: d["id"] % 4, age=lambda d: d.period - d.cohort)
    results = POISSON.fit(data, absorb=["period", "age"])
    design = patsy.dmatrix("C(id) + C(period) + C(age)", data.loc[results.model.data.row_labels])
    assert results.df_resid == results.nobs - 2 - np.linalg.matrix_rank(design)


def test_infinite_levels_of_any_set_are_dropped():
    data = trade()
    closed = data.eval("importer == 2 and year == 3")
    results = gravity(data.assign(flow=data["flow"].mask(closed, 0.0))).fit("profile")
    assert_same(results, gravity(data[~closed]).fit("profile"))
    assert results.dropped.loc["count always 0 in a level of importer:year", "rows"] == closed.sum()
    assert results.absorbed_effects["importer:year"][2, 3] == -np.inf
    assert (results.predict(data[closed]) == 0).all()


def test_unlinked_parts_give_no_predictions_across_them():
    data = trade(10).query("(exporter < 5) == (importer < 5)")
    results = gravity(data).fit("profile")
    assert "in 2 unlinked parts" in results.summary().extra_txt
    rows = pd.DataFrame({"exporter": 0, "importer": 1, "year": 1, "x": [0.0, 0.0]})
    with pytest.warns(ValueWarning, match="no fitted rows link"):
        predicted = results.predict(rows, absorb=["exporter:year", pd.Series([(1, 1), (7, 1)])])
    assert predicted.isna().tolist() == [False, True]


def test_forms_of_the_argument():
    data = trade()
    expected = gravity(data).fit("profile")
    codes = pd.DataFrame({name: data.groupby(name.split(":")).ngroup() for name in THREE_WAY})
    for absorb in (codes, codes.to_numpy(), [codes.iloc[:, 0], "importer : year"]):
        assert_same(gravity(data, absorb=absorb).fit("profile"), expected)
    with pytest.raises(ValueError, match="Did you mean 'year'"):
        gravity(data, absorb=["exporter:yaer"])
    with pytest.raises(panelmpl.EstimationError, match="no set identifies"):
        gravity(data, absorb=["year", "pair:year"])
    with pytest.warns(CollinearityWarning, match="effects of exporter:year and importer:year"):
        gravity(data, formula="flow ~ x + I(year * exporter**2)")


def test_saved_fits_are_whole():
    data, file = trade(), io.BytesIO()
    results = gravity(data).fit()
    results.save(file)
    loaded = panelmpl.PanelResults.load(io.BytesIO(file.getvalue()))
    assert loaded.absorbed_effects.equals(results.absorbed_effects)
    assert loaded.lr_test("x = 0").statistic == pytest.approx(results.lr_test("x = 0").statistic)
    loaded.remove_data()
    np.testing.assert_allclose(loaded.predict(data), results.fittedvalues)


@pytest.mark.parametrize("most_formed", [0, 1e8])
def test_a_chain_of_levels_is_solved_with_or_without_its_matrix(most_formed, monkeypatch):
    monkeypatch.setattr("panelmpl._engine.joint.system._MOST_FORMED", most_formed)
    data = POISSON.data(120, 6).assign(
        link=lambda d: d["id"] // 2 + d["period"] % 2, y=lambda d: d.y + 1
    )
    results, expected = POISSON.fit(data, absorb="link"), POISSON.fit(data, "y ~ x + w + C(link)")
    np.testing.assert_allclose(results.params, expected.params[["x", "w"]], atol=1e-7)
    np.testing.assert_allclose(results.absorbed_effects[1:], expected.params[:-2], atol=1e-5)


def test_a_solve_that_does_not_end_is_refused(monkeypatch):
    monkeypatch.setattr("panelmpl._engine.joint.system._MOST_FORMED", 0)
    monkeypatch.setattr("panelmpl._engine.joint.system._MOST_ITERATIONS", 1)
    with pytest.raises(panelmpl.EstimationError, match="too loosely linked"):
        gravity(trade())


@pytest.mark.large
def test_many_levels_are_drawn_for_the_default_and_the_bootstrap():
    data = Gravity(30, 8)(np.random.default_rng(0))
    model = PanelProbit.from_formula("trades ~ x", data, "id", absorb=THREE_WAY)
    default, modified = model.fit(), model.fit("mpl")
    assert default.method == "debiased"
    assert abs(default.params["x"] - 1) < 2 * default.bse["x"]
    # The two simulations are independent: one takes the mean gradient, and the other refits.
    bootstrap = modified.bootstrap(11)
    noise = np.hypot(bootstrap.replicates["x"].sem(), default.mc_bse["x"])
    assert bootstrap.params["x"] == pytest.approx(default.params["x"], abs=3 * noise)
