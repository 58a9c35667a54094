import numpy as np
import pytest
from scipy.special import expit
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.assumptions import Reacting
from panelmpl import EstimationError, PanelLogit, PanelPoisson, StratWeibull
from tests.examples import EXAMPLES, assert_same

LOGIT, COUNTS = Reacting("PanelLogit", 300, 10), Reacting("PanelPoisson", 300, 5, lag=0.4)


def draw(design):
    return design(np.random.default_rng(0))


def fit(design, data=None, **options):
    return design.build(draw(design) if data is None else data, feedback=True, **options).fit()


@pytest.mark.parametrize(
    "design",
    [
        Reacting("PanelPoisson", 5000, 4, lag=0.4),
        Reacting("PanelNegativeBinomial", 5000, 4),
        Reacting("PanelAR1", 5000, 4, lag=0.5),
        Reacting("PanelLogit", 1000, 10),
        Reacting("PanelOrderedProbit", 500, 10),
        Reacting("DynamicPanelProbit", 500, 10, lag=0.5),
    ],
    ids=lambda design: design.model,
)
def test_the_bias_is_removed(design):
    results = fit(design)
    for name, value in design.parameters.items():
        assert results.params[name] == pytest.approx(value, abs=3 * results.bse[name])
        assert results.bse[name] < 0.1


def test_the_jackknife_written_out():
    data = draw(LOGIT).assign(is_late=lambda d: d["t"] >= 5)
    whole, halves = (
        PanelLogit.from_formula("y ~ x", data, groups).fit("conditional", cov_type="cluster")
        for groups in ("id", ["id", "is_late"])
    )
    assert fit(LOGIT).params["x"] == pytest.approx(2 * whole.params["x"] - halves.params["x"])


def test_in_pairs_an_exogenous_term_has_the_poisson_estimate():
    data = draw(Reacting("PanelPoisson", 200, 2))
    results = PanelPoisson.from_formula("y ~ t", data, "id", time="t", feedback=True).fit()
    first, second = data.groupby("t")["y"].sum()
    assert results.params["t"] == pytest.approx(np.log(second / first))


@pytest.mark.large
@pytest.mark.parametrize(
    "design", [Reacting("PanelLogit", 60, 10), Reacting("PanelPoisson", 120, 5)], ids=str
)
def test_the_errors_are_those_of_leaving_clusters_out(design):
    data, count = draw(design), design.N
    estimates = [fit(design, data[data["id"] != k]).params["x"] for k in range(count)]
    expected = np.sqrt((count - 1) * np.var(estimates))
    assert fit(design, data).bse["x"] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("design", [LOGIT, COUNTS], ids=lambda design: design.model)
def test_order_and_equal_weights_do_not_matter(design):
    shuffled = draw(design).sample(frac=1, random_state=0).assign(weight=3.0)
    assert_same(fit(design, shuffled, weights="weight"), fit(design))


@pytest.mark.parametrize("design", [LOGIT, COUNTS], ids=lambda design: design.model)
def test_the_usual_members_answer(design):
    results = fit(design)
    test = results.lr_test("x = 0")
    assert (test.kind, test.statistic) == ("Wald", pytest.approx(results.tvalues["x"] ** 2))
    np.testing.assert_allclose(results.conf_int(method="lr"), results.conf_int(), atol=1e-3)
    assert results.get_margeff().margeff["x"] > 0
    assert np.isfinite([results.llf, results.aic]).all()
    assert "may react to earlier responses" in results.summary().extra_txt


def test_short_clusters_warn_or_are_refused():
    with pytest.warns(SpecificationWarning, match="too short for feedback=True"):
        fit(Reacting("PanelLogit", 3000, 4))
    with pytest.raises(EstimationError, match="at least four rows"):
        fit(Reacting("PanelLogit", 200, 3))


@pytest.mark.filterwarnings("ignore:The clusters are too short")
@pytest.mark.parametrize(("T", "absorb"), [(8, None), (20, "t")])
def test_partial_effects_are_as_right_as_the_slope(T, absorb):
    design = Reacting("PanelLogit", 30_000 // T, T)
    data, levels = draw(design), np.random.default_rng(0).normal(size=design.N)
    chance, results = expit(levels[data["id"]] + 0.5 * data["x"]), fit(design, absorb=absorb)
    ratio = results.get_margeff().margeff["x"] / results.params["x"]
    assert ratio == pytest.approx(np.mean(chance * (1 - chance)), rel=0.015)


def test_a_random_walk_has_weak_instruments():
    design, rng = Reacting("PanelPoisson", 300, 4), np.random.default_rng(1)
    data = draw(design).assign(x=rng.normal(size=(300, 4)).cumsum(axis=1).ravel())
    with pytest.warns(SpecificationWarning, match="The past says too little"):
        fit(design, data)


def test_a_term_that_varies_in_one_half_is_refused():
    data = draw(LOGIT).assign(x=lambda d: 1 * (d["t"] > 6 + d["id"] % 3))
    with pytest.raises(EstimationError, match="cannot correct 'x'"):
        fit(LOGIT, data)


def test_refusals():
    data, times = draw(LOGIT), EXAMPLES["StratWeibull"].data()
    with pytest.raises(TypeError, match="time is required"):
        PanelLogit.from_formula("y ~ x", data, "id", feedback=True)
    with pytest.raises(ValueError, match="cannot take feedback"):
        LOGIT.build(data, feedback=True).fit("orthogonal")
    with pytest.raises(ValueError, match="over whole clusters"):
        LOGIT.build(data, feedback=True).fit(cov_type="cluster", cov_kwds={"groups": "t"})
    with pytest.raises(ValueError, match="other than survival times"):
        StratWeibull.from_formula("y ~ x", times, "id", time="period", feedback=True)
