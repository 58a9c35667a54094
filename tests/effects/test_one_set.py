"""One absorbed set, against models with dummies, R's alpaca and direct formulas."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

import panelmpl
from tests.effects.designs import absorbing_models, assert_derivatives, unbalanced
from tests.examples import (
    DATA,
    EXAMPLES,
    FROM_R,
    PLAIN,
    allow_bias,
    assert_same,
)

pytestmark = allow_bias
LOGIT = EXAMPLES["PanelLogit"]


def firms():
    data = pd.read_csv(DATA / "two_way.csv")
    return panelmpl.PanelProbit.from_formula("y ~ x + z", data, "firm", absorb="year")


@absorbing_models
@pytest.mark.parametrize("weights", [None, "I(1 + fixed)"])
def test_the_profile_fit_is_that_with_dummies(example, weights):
    data = unbalanced(example)
    ours = example.build(data, absorb="level", weights=weights).fit("profile")
    dummies = example.build(data, "y ~ x + w + level", weights=weights).fit("profile")
    names = ours.params.index
    np.testing.assert_allclose(ours.params, dummies.params[names], atol=1e-6)
    np.testing.assert_allclose(ours.bse, dummies.bse[names], rtol=1e-5)
    np.testing.assert_allclose([ours.llf, ours.aic], [dummies.llf, dummies.aic], rtol=1e-8)
    assert (ours.nobs, ours.df_resid) == (dummies.nobs, dummies.df_resid)
    np.testing.assert_allclose(ours.group_effects, dummies.group_effects, atol=1e-5)
    levels = dummies.params.filter(like="level")
    np.testing.assert_allclose(ours.absorbed_effects, [0, *levels], atol=1e-5)
    np.testing.assert_allclose(ours.predict(data), dummies.predict(data), atol=1e-6)
    effects, expected = ours.get_margeff(), dummies.get_margeff()
    np.testing.assert_allclose(effects.margeff, expected.margeff[effects.margeff.index], atol=1e-6)


def test_alpaca():
    model, profile = firms(), FROM_R["two-way probit, profile"]
    np.testing.assert_allclose(
        model.fit("profile", cov_type="nonrobust").params, [*profile["params"].values()], atol=1e-5
    )
    corrected = pd.DataFrame({k: FROM_R["two-way probit, corrected"][k] for k in ("params", "bse")})
    for method in ("mpl", "mcmpl"):
        results = model.fit(method, cov_type="nonrobust")
        assert (abs(results.params - corrected["params"]) < corrected["bse"] / 2).all()
        np.testing.assert_allclose(results.bse, corrected["bse"], rtol=0.05)


def test_the_modified_logit_by_a_direct_formula():
    """In a logit I is free of the parameters, so only the three sets of j remain."""
    data = unbalanced(LOGIT)
    results = LOGIT.build(data, "y ~ x", absorb="level").fit("mpl", cov_type="nonrobust")
    data = data.loc[results.model.data.row_labels]

    def direct(slope):
        fit = smf.logit("y ~ C(id) + level", data, offset=slope * data["x"]).fit(disp=False)
        chance = expit(fit.model.exog @ fit.params + slope * data["x"])
        j = chance * (1 - chance)
        logs = sum(np.log(j.groupby(data[key]).sum()).sum() for key in ("id", "level"))
        return fit.llf + (logs - np.log(j.sum())) / 2

    top = results.params["x"]
    assert results.lr_test("x = 0.2").statistic == pytest.approx(2 * (direct(top) - direct(0.2)))
    assert direct(top + 1e-3) - direct(top - 1e-3) == pytest.approx(0, abs=1e-6)


@absorbing_models
def test_derivatives(example):
    model = example.build(unbalanced(example), absorb="level", weights="I(1 + fixed)")
    assert_derivatives(model.fit("mpl"))


@pytest.mark.parametrize("name", ["PanelProbit", "PanelNegativeBinomial", "PanelOrderedLogit"])
def test_the_two_sets_can_change_places(name):
    example = EXAMPLES[name]
    data = unbalanced(example)
    first = example.build(data, absorb="level").fit("mpl", cov_type="nonrobust")
    second = example.build(data, groups="level", absorb="id").fit("mpl", cov_type="nonrobust")
    np.testing.assert_allclose(first.params, second.params, atol=1e-5)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-4)
    np.testing.assert_allclose(first.get_margeff().margeff, second.get_margeff().margeff, atol=1e-5)


@absorbing_models
def test_one_level_changes_nothing(example):
    data = example.data().assign(level=1)
    ours, expected = example.fit(data, absorb="level"), example.fit(data)
    np.testing.assert_allclose(ours.params, expected.params, atol=2e-3)


def test_blocks_change_nothing(monkeypatch):
    expected = firms().fit("mpl", cov_type="cluster")
    monkeypatch.setattr("panelmpl._engine.panels.panel.BLOCK_ROWS", 100)
    results = firms().fit("mpl", cov_type="cluster")
    np.testing.assert_allclose(results.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-5)


def test_infinite_effects_are_dropped_with_further_effects():
    data = unbalanced(LOGIT)
    expected = LOGIT.fit(data, absorb="level")
    # Without the level "ones", cluster 100 is constant; without that, so is the level "late".
    rows = [(100, "ones", 1), (1, "ones", 1), (100, "late", 0), (100, "p", 0), (2, "late", 1)]
    extra = pd.DataFrame(rows, columns=["id", "level", "y"]).assign(x=0.1, w=0.2)
    results = LOGIT.fit(pd.concat([data, extra], ignore_index=True), absorb="level")
    np.testing.assert_allclose(results.params, expected.params, atol=1e-7)
    assert results.dropped["rows"].sum() == expected.dropped["rows"].sum() + 5
    assert results.dropped.loc["response always 1 in a level of level", "rows"] == 3
    assert results.absorbed_effects[["ones", "late"]].tolist() == [np.inf, np.inf]
    assert results.group_effects[100] == -np.inf
    assert results.predict(extra).tolist() == extra["y"].tolist()


def test_disconnected_halves():
    data = unbalanced(LOGIT, 60)
    data["level"] += (data["id"] % 2).astype(str)
    results = LOGIT.build(data, absorb="level").fit("profile")
    used = data.loc[results.model.data.row_labels]
    expected = smf.logit("y ~ x + w + C(id) + level", used.replace({"p1": "p0"})).fit(disp=False)
    np.testing.assert_allclose(results.params, expected.params[["x", "w"]], atol=1e-6)
    assert results.df_resid == expected.df_resid
    with pytest.warns(ValueWarning, match="no fitted rows link"):
        predicted = results.predict(pd.DataFrame({"id": 2, "level": ["q0", "q1"], "x": 0, "w": 0}))
    assert predicted.isna().tolist() == [False, True]


def test_levels_that_hold_whole_clusters_change_nothing():
    data = LOGIT.data()
    results, expected = LOGIT.fit(data, absorb="fixed"), LOGIT.fit(data)
    np.testing.assert_allclose(results.params, expected.params, atol=1e-6)
    assert results.df_resid == expected.df_resid


def test_absorbed_terms_are_named():
    data = LOGIT.data().assign(price=lambda d: d["period"] ** 2, age=lambda d: d.id + d.period)
    with pytest.warns(CollinearityWarning) as caught:
        results = LOGIT.fit(data, "y ~ x + w + fixed + price + age", absorb="period")
    first, second = (str(warning.message) for warning in caught[:2])
    assert "'fixed': constant within" in first
    assert "'price', 'age': absorbed by the effects of period" in second
    np.testing.assert_allclose(results.params, LOGIT.fit(data, absorb="period").params)


def test_forms_of_the_argument():
    data = unbalanced(LOGIT)
    expected, shuffled = LOGIT.fit(data, absorb="level"), data.sample(frac=1, random_state=0)
    arrays = panelmpl.PanelLogit(data["y"], data[["x", "w"]], data["id"], absorb=data["level"])
    for results in (
        LOGIT.fit(shuffled, absorb=data["level"]),
        LOGIT.fit(shuffled.set_index(["id", "level"]), absorb="level"),
        LOGIT.fit(data, absorb=["level"]),
        arrays.fit("mpl"),
    ):
        np.testing.assert_allclose(results.params, expected.params, atol=1e-7)
    unknown = data.assign(level=data["level"].mask(data["x"] > 1.5))
    results, expected = (
        LOGIT.fit(unknown, absorb="level"),
        LOGIT.fit(unknown.dropna(), absorb="level"),
    )
    np.testing.assert_allclose(results.params, expected.params)


@pytest.mark.parametrize("groups", [["id"], ["level"], ["id", "level"]])
def test_sandwich_errors_are_those_of_statsmodels(groups):
    data = unbalanced(LOGIT)
    results = LOGIT.build(data, "y ~ x", absorb="level").fit(
        "profile", cov_type="cluster", cov_kwds={"groups": groups} | PLAIN
    )
    used = data.loc[results.model.data.row_labels]
    variance = 0
    for sign, keys in [(1, [key]) for key in groups] + [(-1, groups)] * (len(groups) - 1):
        codes = used.groupby(keys).ngroup()
        options = {"groups": codes, "use_correction": False}
        fit = smf.logit("y ~ x + C(id) + level", used).fit(
            disp=False, cov_type="cluster", cov_kwds=options
        )
        variance += sign * fit.cov_params().loc["x", "x"] * (codes.max() + 1) / codes.max()
    assert results.bse["x"] ** 2 == pytest.approx(variance, rel=1e-5)


@absorbing_models
def test_saved_fits_are_whole(example):
    data, file = unbalanced(example), io.BytesIO()
    results = example.build(data, absorb="level").fit(R=30)
    results.save(file)
    loaded = panelmpl.PanelResults.load(io.BytesIO(file.getvalue()))
    assert loaded.absorbed_effects.equals(results.absorbed_effects)
    assert loaded.lr_test("x = 0").statistic == pytest.approx(results.lr_test("x = 0").statistic)
    np.testing.assert_allclose(loaded.get_margeff().margeff, results.get_margeff().margeff)
    row = data.iloc[:5].assign(lag_y=1)
    loaded.remove_data()
    np.testing.assert_allclose(loaded.predict(row), results.predict(row))


def test_nested_fits_need_the_same_levels():
    data = unbalanced(LOGIT)
    full = LOGIT.fit(data, absorb="level")
    statistic = full.compare_lr_test(LOGIT.fit(data, "y ~ x", absorb="level"))[0]
    assert statistic == pytest.approx(full.lr_test("w = 0").statistic)
    with pytest.raises(ValueError, match="Give both one absorb"):
        full.compare_lr_test(LOGIT.fit(data, "y ~ x"))


def test_long_clusters_do_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert firms().fit().converged


@pytest.mark.large
@pytest.mark.parametrize("name", ["PanelProbit", "PanelNegativeBinomial"])
def test_the_short_cuts_of_large_data_change_nothing(name, monkeypatch):
    example = EXAMPLES[name]
    data = unbalanced(example, 12_000, 12)
    for module in ("joint.profile", "newton"):
        monkeypatch.setattr(f"panelmpl._engine.{module}.LARGE", 100_000)
    results = example.fit(data, absorb="level")
    monkeypatch.undo()
    monkeypatch.setattr("panelmpl._engine.search._ROWS", 10**9)
    assert_same(results, example.fit(data, absorb="level"), tolerance=5e-3)
