"""With no method named, a fit takes the advice of its own checks."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.large import Large
from benchmarks.ordinary import Ordinary, Policy
from panelmpl import PanelLogit, PanelProbit, StratWeibull
from tests.checks.test_dependence import repeated
from tests.examples import EXAMPLES
from tests.families.test_delayed_entry import late

SWITCHED = {
    "PanelLogit": (Ordinary("PanelLogit", 400, 2), "conditional"),
    "PanelProbit": (Ordinary("PanelProbit", 400, 3), "orthogonal"),
    "PanelOrderedProbit": (Ordinary("PanelOrderedProbit", 400, 2), "orthogonal"),
    "DynamicPanelLogit": (Ordinary("DynamicPanelLogit", 200, 3), "orthogonal"),
    "PanelAR1": (Ordinary("PanelAR1", 300, 3, lag=0.8), "orthogonal"),
    "PanelLogitMNAR": (Ordinary("PanelLogitMNAR", 500, 4, missing="paper"), "orthogonal"),
}
switched = pytest.mark.parametrize(("design", "method"), SWITCHED.values(), ids=SWITCHED)


def built(design, **options):
    return design.build(design(np.random.default_rng(0)), **options)


def notes(results):
    return " ".join(results.summary().extra_txt.split())


def assert_repeats(results, model):
    """The call that the summary gives makes the same fit."""
    (call,) = re.findall(r"call (fit\(.*?\))\.", notes(results))
    again = eval(f"model.{call}", {"model": model})
    assert again.params.equals(results.params)
    assert again.cov_params().equals(results.cov_params())


@pytest.mark.parametrize(
    "design",
    [
        Ordinary("PanelLogit", 100, 12),
        Ordinary("PanelProbit", 100, 12),
        Ordinary("PanelOrderedLogit", 50, 12),
        Ordinary("DynamicPanelLogit", 30, 30),
        Ordinary("PanelAR1", 50, 20),
    ],
    ids=lambda design: design.model,
)
def test_a_sound_fit_is_the_monte_carlo_mpl(design):
    results, expected = built(design).fit(), built(design).fit("mcmpl")
    assert (results.method, results.cov_type) == ("mcmpl", "nonrobust")
    assert results.params.equals(expected.params)
    assert results.cov_params().equals(expected.cov_params())
    assert_repeats(results, built(design))


@switched
def test_short_clusters_get_the_consistent_method_and_no_simulation(design, method, monkeypatch):
    monkeypatch.delattr("panelmpl._estimators.modified.MonteCarloModified.objective")
    results = built(design).fit()
    assert results.method == method
    assert f"method={method!r} was chosen, because 'mcmpl'" in notes(results)
    assert_repeats(results, built(design))
    for name, value in design.slopes.items():
        assert abs(results.params[name] - value) < 3 * results.bse[name]


@pytest.mark.parametrize(
    "design",
    [
        Ordinary("DynamicPanelProbit", 80, 3),
        Ordinary("PanelAR1", 100, 6, lag=0.9),
        Ordinary("PanelAR1", 50, 3),
    ],
    ids=lambda design: f"{design.model}-{design.T}",
)
@pytest.mark.filterwarnings("ignore:The clusters seem to have trends")
def test_no_sample_keeps_a_biased_lag_by_chance(design):
    samples = (design(np.random.default_rng(seed)) for seed in range(12))
    assert {design.build(data).fit().method for data in samples} == {"orthogonal"}


def test_a_low_lag_in_three_rows_is_not_taken_on_trust():
    """The gap between the methods is tolerable here, but only because the estimate is too low."""
    design = Ordinary("PanelAR1", 50, 3)
    model = design.build(design(np.random.default_rng([777, 436])))
    results, modified = model.fit(), model.fit("mpl")
    assert (np.abs(modified.params - results.params) < modified.bse / 3).all()
    assert results.method == "orthogonal"
    assert results.lr_test("lag_y = 0.5").pvalue < 0.05 < modified.lr_test("lag_y = 0.5").pvalue


@switched
@pytest.mark.slow
def test_every_member_answers_after_a_switch(design, method):
    data = design(np.random.default_rng(0)).assign(z=lambda d: np.sin(np.arange(len(d))))
    model = design.build(data)
    results = pickle.loads(pickle.dumps(model.fit()))
    assert np.isfinite([results.llf, results.aic, results.bic]).all()
    low, high = results.conf_int(method="lr").loc["x"]
    assert low < results.params["x"] < high
    assert results.lr_test("x = 0").pvalue < 1e-3
    assert np.isfinite(results.profile("x", [low, high])).all(axis=None)
    assert results.bootstrap(3, progress=False).n_failed == 0
    assert np.isfinite(results.get_margeff().margeff_se).all()


def test_nested_fits_are_compared_after_a_switch():
    data = Ordinary("PanelProbit", 400, 3)(np.random.default_rng(0))
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    larger, smaller = (
        PanelProbit.from_formula(f, data, "id").fit() for f in ("y ~ x + z", "y ~ x")
    )
    assert larger.compare_lr_test(smaller)[1] == pytest.approx(larger.lr_test("z = 0").pvalue, 1e-3)
    assert "robust score" in larger.plot_profile("x").axes[0].get_legend().get_texts()[0].get_text()


def matched_pairs():
    exposed = np.random.default_rng(0).random((300, 2)) < [0.85, 0.7]
    return pd.DataFrame(
        {"id": np.arange(300).repeat(2), "x": 1 * exposed.ravel(), "y": [1, 0] * 300}
    )


def test_matched_pairs_give_the_conditional_logit():
    data = matched_pairs()
    model = PanelLogit.from_formula("y ~ x", data, "id")
    expected = ConditionalLogit(data["y"], data[["x"]], groups=data["id"]).fit(method="newton")
    np.testing.assert_allclose(model.fit().conf_int(), expected.conf_int(), rtol=1e-4)
    with pytest.warns(SpecificationWarning) as caught:
        model.fit("integrated")
    assert any("as in matched sets" in str(warning.message) for warning in caught)


def test_dependent_rows_get_the_sandwich():
    model = PanelLogit.from_formula("y ~ x", repeated(60, 4), "id")
    results = model.fit()
    assert (results.method, results.cov_type) == ("mcmpl", "cluster")
    assert "cov_type='cluster' was chosen" in notes(results)
    assert_repeats(results, model)
    for given in ({"method": "mcmpl"}, {"cov_type": "nonrobust"}):
        with pytest.warns(SpecificationWarning, match="standard errors are too small"):
            assert model.fit(**given).cov_type == "nonrobust"


def test_counts_say_how_short_their_errors_were():
    model = built(Policy("PanelPoisson", 40, 20))
    with pytest.warns(SpecificationWarning, match="overdispersed"):
        plain = model.fit("mpl")
    factor = (model.fit().bse / plain.bse)["x"]
    assert f"the error of 'x' was {factor:.1f} times too small" in notes(model.fit())


def test_unequal_censoring_gets_its_groups():
    weibull = EXAMPLES["StratWeibull"]
    data = late(weibull, 600, 4, late=0.0, follow_up=(30, 0.25))
    model = weibull.build(data)
    results = pickle.loads(pickle.dumps(model.fit(R=50)))
    assert "build the model with censoring_groups='x'" in notes(results)
    assert_repeats(results, grouped := weibull.build(data, censoring_groups="x"))
    assert results.lr_test("w = 0").statistic == pytest.approx(
        grouped.fit(R=50).lr_test("w = 0").statistic
    )
    with pytest.warns(SpecificationWarning, match="Censoring differs"):
        model.fit("mcmpl", R=50)


@pytest.mark.parametrize(("follow_up", "longer", "matters"), [(0.2, 100, True), (1.0, 3, False)])
def test_censoring_gets_its_groups_from_a_third_of_a_standard_error(follow_up, longer, matters):
    design = Large("StratWeibull", 100, 10, follow_up=follow_up, longer=longer)
    data = design(np.random.default_rng(2)).assign(half=lambda d: d["x"] > d["x"].median())
    one = design.build(data)
    two = StratWeibull.from_formula("y ~ x", data, "id", status="event", censoring_groups="half")
    default, grouped = one.fit(), two.fit("mcmpl")
    assert ("censoring_groups=" in notes(default)) == matters
    assert default.params.equals((grouped if matters else one.fit("mcmpl")).params)
    shift = default.diagnose().query("check == 'censoring'")["shift"].max()
    assert 1 / 3 < shift < 1 / 2 if matters else 0.2 < shift < 1 / 3


def test_the_bias_is_foreseen_again_in_the_censoring_groups():
    design = Large("StratWeibull", 250, 4, follow_up=1.0, longer=10)
    data = design(np.random.default_rng(0))
    results = design.build(data).fit()
    (groups,) = re.findall(r"censoring_groups='(.*?)' was chosen.*'debiased' was", notes(results))
    grouped = StratWeibull.from_formula(
        "y ~ x", data, "id", status="event", censoring_groups=groups
    )
    assert_repeats(results, grouped)
    assert grouped.fit().params.equals(results.params)


@pytest.mark.parametrize(
    "given",
    [
        {"method": "mcmpl"},
        {"cov_type": "nonrobust"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "part"}},
    ],
)
def test_what_the_user_gave_stands(given):
    design = Ordinary("PanelProbit", 2500, 3)
    data = design(np.random.default_rng(0)).assign(part=lambda d: np.arange(len(d)) // 2)
    with pytest.warns(SpecificationWarning) as caught:
        assert design.build(data).fit(R=20, **given).method == "mcmpl"
    assert any("too short" in str(warning.message) for warning in caught)
