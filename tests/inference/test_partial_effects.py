"""AveragedEffects through expressions are those of the equivalent plain formula, or are refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.ordinary import Ordinary
from panelmpl._inference.reference import critical_value
from tests.examples import EXAMPLES, allow_bias, for_models

pytestmark = allow_bias
static_families = for_models(lambda e: e.name in ("PanelLogit", "PanelLogitMNAR"))


def effects(example, formula):
    return effects_in(example.name, formula)


@cache
def effects_in(name, formula):
    example = EXAMPLES[name]
    data, rng = example.data(150), np.random.default_rng(0)
    data = data.assign(age=rng.integers(55, 75, len(data)), d=rng.integers(0, 2, len(data)))
    data = data.assign(
        old=1 * (data["age"] >= 65), group=pd.Categorical(data["arm"], list("cba"), True)
    )
    data = data.assign(z=data["x"].mask(data["w"] > 1), near=data["x"][20] + 6e-6)
    data = data.assign(filled=data["z"].fillna(0), gap=data["z"].isna())
    data["above"] = 1 * (data["x"] > data["near"])
    options = {"missing_formula": "0 + x"} if example.is_mnar else {}
    results = example.build(data, f"y ~ {formula}", **options).fit("mpl")
    return results.get_margeff().summary_frame().iloc[:, :2]


@for_models(lambda example: example.name == "PanelLogit")
@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("I(x - x.mean()) + I((x - x.mean())**2)", "x + I(x**2)"),
        ("age + np.where(age >= 65, 1, 0)", "age + old"),
        ("age + I(1 * (age > 64.5))", "age + old"),
        ("z.fillna(0) + z.isna()", "filled + gap"),
        ("x + I(1 * (x > near))", "x + above"),
        ("x + C(d) + x:d", "x + C(d) + x:C(d)"),
        ("x + d + I(x * d)", "x + d + x:d"),
        ("x + d + x:I(d == 1)", "x + C(d) + x:C(d)"),
        ("x + arm + I(x * (arm == 'a')) + I(x * (arm == 'b'))", "x + arm + x:arm"),
        ("x + group + I(x * (group > 'c')) + I(x * (group > 'b'))", "x + group + x:group"),
        ("I(age + 1945) + I((age + 1945)**2)", "age + I(age**2)"),
    ],
)
def test_equivalent_formulas(example, formula, plain):
    ours, expected = (effects(example, f).sort_values("dy/dx") for f in (formula, plain))
    np.testing.assert_allclose(ours, expected, rtol=2e-3, atol=1e-6)


@static_families
@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("age + I(age * (age >= 65))", "has no derivative"),
        ("period + np.sqrt(period)", "has no derivative"),
        ("x + x.rank()", "depends on other rows"),
        ("x + I(x * x.groupby(id).transform('mean'))", "depends on other rows"),
    ],
)
def test_refusals(example, formula, reason):
    with pytest.raises(ValueError, match=reason):
        effects(example, formula)


@static_families
def test_levels_are_compared_with_the_reference(example):
    first, second = (
        effects(example, f"x + {term}")["dy/dx"] for term in ("arm", "C(arm, Treatment('b'))")
    )
    assert second["C(arm, Treatment('b'))[T.a]"] == pytest.approx(-first["arm[T.b]"])
    assert second["C(arm, Treatment('b'))[T.c]"] == pytest.approx(
        first["arm[T.c]"] - first["arm[T.b]"]
    )


@pytest.mark.large
@pytest.mark.parametrize("method", ["conditional", "orthogonal", None])
@pytest.mark.parametrize("T", [2, 3])
def test_effects_in_very_short_clusters(T, method):
    design = Ordinary("PanelLogit", 4000, T)
    effects = design.build(design(np.random.default_rng(T))).fit(method).get_margeff()
    assert abs(effects.margeff["x"] - design.effects["x"]) < 2.5 * effects.margeff_se["x"] < 0.02


def test_levels_that_the_normal_law_misplaces():
    design = Ordinary("PanelLogit", 30_000, 2, "trend")
    effects = design.build(design(np.random.default_rng(0))).fit().get_margeff()
    # The plain average over posteriors is too low by 0.007.
    assert abs(effects.margeff["x"] - design.effects["x"]) < 1.5 * effects.margeff_se["x"] < 0.005


def test_the_missingness_of_all_clusters_counts_after_the_mpl():
    design = Ordinary("PanelLogitMNAR", 3000, 3)
    model = design.build(design(np.random.default_rng(1)))
    # Here an effect grows about as that power of its slope.
    ours, expected = (
        fit.get_margeff().margeff["x"] / fit.params["x"] ** 0.75
        for fit in (model.fit("mpl"), model.fit("orthogonal"))
    )
    assert ours == pytest.approx(expected, rel=0.01)


def test_missing_responses_keep_long_clusters_from_the_expansion():
    design = Ordinary("PanelLogitMNAR", 30, 20)
    effects = design.build(design(np.random.default_rng(0))).fit("mpl").get_margeff()
    assert "given its data" in " ".join(effects.summary().extra_txt.split())


def test_singletons_have_effects_too():
    design = Ordinary("PanelLogit", 4000, 3, "normal")
    data = design(np.random.default_rng(0)).query("id < 1000 or t == 0")
    effects = design.build(data).fit().get_margeff()
    assert abs(effects.margeff["x"] - design.effects["x"]) < 2.5 * effects.margeff_se["x"] < 0.03


def test_effects_of_biased_slopes_warn():
    design = Ordinary("PanelLogit", 4000, 4)
    with pytest.warns(SpecificationWarning, match="leaves a bias"):
        results = design.build(design(np.random.default_rng(0))).fit("mpl", cov_type="nonrobust")
    with pytest.warns(SpecificationWarning, match="The partial effects share that bias"):
        results.get_margeff()


def test_an_interval_follows_an_effect_that_bends():
    data = EXAMPLES["PanelLogit"].data(25, 4)
    results = (
        EXAMPLES["PanelLogit"].build(data, "y ~ I(x > 0)").fit("profile", cov_type="nonrobust")
    )
    effects, low = results.get_margeff(), results.conf_int(method="lr").iloc[0, 0]
    assert "bend" in effects.summary().extra_txt

    def effect_at(slope):
        on, off = (results.model.predict([slope], data.assign(x=x)) for x in (1, -1))
        return (on - off).mean()

    middle, slope = effects.margeff.item(), results.params.item()
    below, above = np.abs(effects.conf_int().iloc[0] - middle)
    tangent = 1.96 * results.bse.item() * (effect_at(slope + 1e-4) - middle) / 1e-4
    assert below > 1.1 * above
    assert above == pytest.approx(
        critical_value(0.05, effects.df_inference.item()) * effects.margeff_se.item()
    )
    # The sampling of the clusters adds the same variance to both arms.
    sampling = above**2 - tangent**2
    assert below == pytest.approx(np.sqrt(sampling + (effect_at(low) - middle) ** 2), 0.05)
