"""`event()` and `att()` give each cohort its own effects, and report their means."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from panelmpl import EstimationError, PanelLogit, PanelNormal, PanelPoisson, datasets
from tests.examples import EXAMPLES, allow_bias, each_kind

WAGES = datasets.load_minimum_wage()


def counties(term, data=WAGES, **options):
    options = {"time": "year", "absorb": "year"} | options
    return PanelNormal.from_formula(f"lemp ~ {term}", data, "county", **options)


def panel(sizes=(30, 20, 10), controls=30, T=6, seed=0, spread=0.4):
    rng = np.random.default_rng(seed)
    firsts = np.append(np.repeat(2 + np.arange(len(sizes)), sizes), [np.nan] * controls)
    ids, t = np.divmod(np.arange(len(firsts) * T), T)
    data = pd.DataFrame({"id": ids, "t": t, "first": firsts[ids], "x": rng.normal(size=len(t))})
    data["since"] = data["t"] - data["first"]
    data["treated"] = 1 * (data["since"] >= 0)
    effect = (0.3 + spread * (data["since"] + 3 - data["first"])).where(data["since"] >= 0, 0)
    index = 0.5 * data["x"] + 0.1 * t + 0.5 * np.cos(ids) + effect
    cell = (
        "from " + data["first"].fillna(0).astype(int).astype(str) + " at " + data["t"].astype(str)
    )
    return data.assign(
        y=index + rng.normal(size=len(t)),
        count=rng.poisson(np.exp(index)),
        event=1 * (rng.logistic(size=len(t)) < index - 0.7),
        cell=cell.where(data["since"] >= 0, "base"),
        w=1.0 + ids % 3,
    )


def build(data, terms="x + att(first)", model=PanelNormal, response="y", **options):
    options = {"time": "t", "absorb": "t"} | options
    return model.from_formula(f"{response} ~ {terms}", data, "id", **options)


def mean_of_cells(params, data, weights=None):
    rows = data[data["cell"] != "base"]
    effects = params[[f"cell[T.{cell}]" for cell in rows["cell"]]]
    return np.average(effects, weights=None if weights is None else rows[weights])


def test_the_means_are_fixests():
    """From fixest's `sunab`, and from its regression with a dummy for each treated cell."""
    expected = [0.003306, 0.025022, 0.024459, -0.019932, -0.050957, -0.137259, -0.100811]
    np.testing.assert_allclose(counties("event(first)").fit().params[:-1], expected, atol=5e-7)
    plain = counties("att(first)").fit(cov_kwds={"small_sample": False})
    assert plain.params["att(first)"] == pytest.approx(-0.047710, abs=5e-7)
    # fixest also counts its 12 coefficients.
    assert plain.bse["att(first)"] * np.sqrt(2499 / 2488) == pytest.approx(0.013265, abs=5e-7)


@pytest.mark.parametrize("effects", [{}, {"absorb": None}])
def test_an_unbalanced_weighted_panel_against_dummies(effects):
    data = panel().sample(frac=0.85, random_state=1)
    ours = build(data, "x + att(first)" + " + C(t)" * bool(effects), weights="w", **effects).fit()
    theirs = smf.wls("y ~ x + cell + C(t) + C(id)", data, weights=data["w"]).fit()
    assert ours.params["att(first)"] == pytest.approx(mean_of_cells(theirs.params, data, "w"))
    cells = ours.cohort_effects
    names = [f"cell[T.from {first:.0f} at {first + since:.0f}]" for first, since in cells.index]
    np.testing.assert_allclose(cells["estimate"], theirs.params[names], atol=1e-7)
    np.testing.assert_allclose(ours.predict(data), theirs.fittedvalues, atol=1e-7)


def test_errors_and_likelihood_ratios_against_dummies():
    data = panel()
    model = build(data, model=PanelPoisson, response="count")
    theirs = smf.poisson("count ~ x + cell + C(t) + C(id)", data).fit(disp=0, maxiter=200)
    counts = data["cell"].value_counts().drop("base").sort_index()
    names = [f"cell[T.{cell}]" for cell in counts.index]
    shares = pd.Series((counts / counts.sum()).to_numpy(), names)
    test = theirs.t_test(shares.reindex(theirs.params.index, fill_value=0).to_numpy())
    ours = model.fit(cov_type="nonrobust")
    assert ours.params["att(first)"] == pytest.approx(test.effect.item(), rel=1e-6)
    assert ours.bse["att(first)"] == pytest.approx(test.sd.item(), rel=1e-5)
    np.testing.assert_allclose(ours.cohort_effects["std_err"], theirs.bse[names], rtol=1e-5)
    # With the mean at zero, the last cell is minus the others.
    dummies = pd.get_dummies(data["cell"], dtype=float)[counts.index].to_numpy()
    free = dummies[:, :-1] - np.outer(dummies[:, -1], shares[:-1] / shares.iloc[-1])
    exog = np.hstack([free, patsy.dmatrix("x + C(t) + C(id)", data)])
    held = sm.Poisson(data["count"], exog).fit(disp=0, maxiter=200)
    expected = 2 * (theirs.llf - held.llf)
    assert ours.lr_test("att(first) = 0").statistic == pytest.approx(expected, rel=1e-5)


@allow_bias
@each_kind
def test_every_model_gets_the_mean_of_its_cells(example):
    data = example.data(200, 5)
    data["first"] = data["fixed"].where(data["fixed"].between(2, 3))
    cell = "from " + data["fixed"].astype(str) + " at " + data["period"].astype(str)
    data["cell"] = cell.where(data["period"] >= data["first"], "base")
    options = {"time": "period"}
    options |= {"missing_formula": "0 + x"} if "MNAR" in example.model.__name__ else {}
    ours = example.build(data, "y ~ x + att(first)", **options).fit("profile")
    theirs = example.build(data, "y ~ x + cell", **options).fit("profile")
    np.testing.assert_allclose(
        ours.cohort_effects["estimate"], theirs.params.filter(regex="^cell"), atol=1e-4
    )


@pytest.mark.parametrize("method", ["conditional", "orthogonal", "mpl", "debiased"])
def test_the_corrections_of_a_logit(method):
    data = panel((200, 150, 100), 150, spread=0.2)
    ours = build(data, model=PanelLogit, response="event").fit(method)
    theirs = build(data, "x + cell", PanelLogit, "event").fit("conditional")
    gap = ours.params["att(first)"] - mean_of_cells(theirs.params, data)
    assert abs(gap) < (1e-5 if method == "conditional" else 0.3 * ours.bse["att(first)"])
    errors = ours.cohort_effects["std_err"].to_numpy() / theirs.bse.filter(like="cell")
    np.testing.assert_allclose(errors, 1, atol=0.12)


def test_effects_on_the_treated_against_predictions():
    data = panel()
    fit = build(data, model=PanelPoisson, response="count").fit()
    changes = (fit.predict(data) - fit.predict(data.assign(first=np.nan)))[data["treated"] == 1]
    effects = fit.get_margeff().margeff
    assert effects["att(first)"] == pytest.approx(changes.mean())
    np.testing.assert_allclose(effects.filter(like="[T."), changes.groupby(data["since"]).mean())
    by_row = fit.get_margeff(at="all").margeff["att(first)"]
    np.testing.assert_allclose(by_row.dropna(), changes)


@pytest.mark.large
def test_the_errors_of_effects_on_counts_against_the_jackknife():
    def effects(rows):
        return build(rows, model=PanelPoisson, response="count").fit().get_margeff()

    data = panel((100, 100), 100, T=5, spread=0.8)
    data["block"] = data["id"] % 25
    left_out = np.array([effects(data[data["block"] != k]).margeff for k in range(25)])
    np.testing.assert_allclose(effects(data).margeff_se, left_out.std(axis=0) * 24**0.5, rtol=0.35)


def test_a_linear_models_effects_have_the_errors_of_its_coefficients_and_cells():
    path, mean = counties("event(first)").fit(), counties("att(first)").fit()
    np.testing.assert_allclose(path.get_margeff().margeff_se[1:], path.bse[:-1], rtol=1e-4)
    errors = mean.get_margeff().margeff_se
    assert errors["att(first)"] == pytest.approx(mean.bse["att(first)"], rel=1e-4)
    only = mean.cohort_effects.loc[(2004, 3), "std_err"]
    assert errors["att(first)[T.3]"] == pytest.approx(only, rel=0.03)


def changes_in_period_0(data):
    wide = data.pivot(index="id", columns="t", values="y")
    return wide[2] - wide[1], data.groupby("id")["first"].first()


def test_one_treated_cluster_gets_the_pooled_t_test():
    data = panel((1,), 12)
    changes, firsts = changes_in_period_0(data)
    expected = stats.ttest_ind(changes[firsts == 2], changes[firsts.isna()])
    fit = build(data, "event(first)").fit()
    assert fit.pvalues["event(first)[T.0]"] == pytest.approx(expected.pvalue)
    assert "taken to be like that of the controls" in " ".join(str(fit.summary()).split())


def test_cohorts_of_one_vary_about_the_mean_path():
    data = panel((1,) * 8, 400, T=11)
    wide = data.pivot(index="id", columns="t", values="y")
    net = (wide - wide[8:].mean()).to_numpy()
    effects = np.array([net[k, k + 2] - net[k, k + 1] for k in range(8)])
    fit, name = build(data, "event(first)").fit(), "event(first)[T.0]"
    assert fit.params[name] == pytest.approx(effects.mean())
    assert fit.bse[name] == pytest.approx(stats.sem(effects), rel=0.02)
    assert fit.df_inference[name] == pytest.approx(7, abs=0.1)


def test_a_cell_has_welchs_interval():
    data = panel((4, 3), 12)
    changes, firsts = changes_in_period_0(data)
    expected = stats.ttest_ind(changes[firsts == 2], changes[firsts.isna()], equal_var=False)
    cell = build(data, "event(first)").fit().cohort_effects.loc[(2, 0)]
    assert cell["estimate"] / cell["std_err"] == pytest.approx(expected.statistic, rel=0.03)
    reach = (cell["upper"] - cell["estimate"]) / cell["std_err"]
    df = (1 / 4 + 1 / 12) ** 2 / (1 / (4**2 * 3) + 1 / (12**2 * 11))
    assert reach == pytest.approx(stats.t.isf(0.025, df), rel=0.03)


def test_a_cell_with_no_events_is_left_out():
    data = panel((40, 30, 3))
    data.loc[data["cell"] == "from 4 at 5", "count"] = 0
    fit = build(data, model=PanelPoisson, response="count").fit()
    rest = build(data[data["cell"] != "from 4 at 5"], model=PanelPoisson, response="count").fit()
    np.testing.assert_allclose(fit.params, rest.params)
    assert fit.cohort_effects.loc[(4, 1)].isna().all()
    assert "no finite effect: cohort 4.0 in period 1" in " ".join(str(fit.summary()).split())


def test_a_cohort_with_no_events_at_its_reference_is_left_out():
    data = panel((40, 30, 3))
    data.loc[(data["first"] == 4) & (data["t"] == 3), "count"] = 0
    fit, rest = (
        build(own, "event(first)", PanelPoisson, "count").fit()
        for own in (data, data[data["first"] != 4])
    )
    pd.testing.assert_series_equal(fit.params, rest.params)


def test_cells_that_are_mostly_or_all_lost():
    with pytest.warns(SpecificationWarning, match="are in cells with no finite effect"):
        build(panel((10, 1, 1, 1)), model=PanelLogit, response="event")
    with pytest.raises(EstimationError, match="No cell of att"):
        build(panel((1, 1, 1)), model=PanelLogit, response="event")


@pytest.mark.parametrize("term", ["att(first)", "event(first)"])
def test_the_last_cohort_is_the_control_and_the_first_may_have_no_past(term):
    data = panel(controls=0)
    expected = build(data[data["t"] < 4], term).fit()
    always = panel((5,), 0).assign(id=lambda d: d["id"] + 100, first=0.0)
    later = pd.concat([data, always], ignore_index=True).eval("t = t + 1\nfirst = first + 1")
    fit = build(later.assign(t=later["t"] + 2000, first=later["first"] + 2000), term).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    text = " ".join(str(fit.summary()).split())
    assert "costs the periods 2005" in text
    assert "treated from the start (30 rows)" in text


def test_a_window_and_an_interaction_take_means_of_the_same_cells():
    data = WAGES.assign(late=1 * (WAGES["first"] > 2004))
    cells = counties("event(first)").fit().cohort_effects["estimate"]
    sizes = data["first"].value_counts()[cells.index.get_level_values("cohort")].to_numpy()
    after = cells.index.get_level_values("period") >= 1
    term = "event(first, window=(-2, 1))"
    end = counties(term).fit().params[f"{term}[T.1]"]
    assert end == pytest.approx(np.average(cells[after], weights=sizes[after]))
    treated = counties("att(first)").fit().cohort_effects["estimate"]
    split = counties("att(first) + att(first):late", data).fit()
    assert split.params["att(first)"] == pytest.approx(treated[2004].mean())
    np.testing.assert_allclose(split.cohort_effects["estimate"], treated, atol=1e-8)


def test_many_rows_in_a_period():
    data = panel()
    doubled = build(pd.concat([data, data], ignore_index=True)).fit()
    np.testing.assert_allclose(doubled.params[:-1], build(data).fit().params[:-1])
    np.testing.assert_allclose(doubled.bse[:-1], build(data).fit().bse[:-1], rtol=1e-6)


def test_saving_tables_and_dask(tmp_path):
    fit = counties("event(first)").fit()
    fit.save(tmp_path / "fit")
    loaded = type(fit).load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.cohort_effects, fit.cohort_effects)
    assert list(fit.absorbed_effects.index) == list(range(2003, 2008))
    assert "att(first)" in str(panelmpl.compare([counties("att(first)").fit(), loaded]))
    divided = counties("event(first)", dd.from_pandas(WAGES, 3)).fit()
    pd.testing.assert_frame_equal(divided.cohort_effects, fit.cohort_effects)
    loaded.remove_data()
    pd.testing.assert_series_equal(loaded.predict(WAGES), fit.predict())
    with pytest.raises(AttributeError, match="no effects by cohort"):
        _ = counties("event(first, pooled=True)").fit().cohort_effects


@pytest.mark.parametrize(
    "options", [{}, {"time": None}, {"slopes": "t"}, {"model": PanelPoisson, "response": "count"}]
)
def test_a_staggered_dummy_names_att_which_ends_the_matter(options):
    data = panel((100, 100, 100), 20, spread=0.8)
    with pytest.warns(SpecificationWarning, match=r"Write att\(first\)") as caught:
        dummy = build(data, "x + treated", **options).fit()
    assert len(caught) == 1
    mean = build(data, **options | {"time": "t", "slopes": None}).fit()
    if not options:
        gap = dummy.params["treated"] - mean.params["att(first)"]
        assert f"roughly {gap:+.2g}" in str(caught[0].message)


def test_a_staggered_dummy_with_one_effect_passes():
    found = build(panel(spread=0), "x + treated").fit().diagnose()
    assert found.set_index("check").loc["staggered treatment", "pvalue"] > 0.05


def test_what_cells_cannot_take():
    with pytest.raises(ValueError, match="cannot take feedback"):
        build(panel(), feedback=True)
    with pytest.raises(ValueError, match="No cluster is seen both before and after"):
        build(panel().assign(first=np.nan))


def test_errors_where_constant_clusters_count():
    example = EXAMPLES["PanelLogitDropout"]
    data = example.data(200, 6).assign(first=lambda d: d["fixed"].where(d["fixed"].between(2, 4)))
    model = example.build(data, "y ~ x + att(first)", time="period")
    ours, plain = (model.fit(R=30, cov_kwds={"small_sample": own}) for own in (True, False))
    assert 1 <= ours.bse["att(first)"] / plain.bse["att(first)"] < 1.2
