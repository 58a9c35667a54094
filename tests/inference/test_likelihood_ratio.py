import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.ordinary import Ordinary
from panelmpl import EstimationError, PanelLogit, PanelLogitMNAR, PanelProbit, datasets
from panelmpl.simulation import BinaryDesign
from tests.examples import (
    EXAMPLES,
    TOENAIL_TERMS,
    allow_bias,
    each_kind,
    fitted_function,
    for_models,
    hiv_model,
    lr_interval,
    toenail_model,
    union_model,
)

pytestmark = allow_bias


@each_kind
def test_the_statistic_is_one_cutoff_at_each_end(example):
    results = example.build_simplest(example.data(40), "y ~ x").fit(
        "mcmpl", R=40, cov_type="nonrobust"
    )
    for name, ends in results.conf_int(0.1, method="lr").iterrows():
        assert ends[0] < results.params[name] < ends[1]
        for end in ends[np.isfinite(ends)]:
            test = results.lr_test((np.array([results.params.index == name]) * 1.0, [end]))
            assert (test.pvalue, test.df) == (pytest.approx(0.1, abs=1e-5), 1)


def test_a_general_constraint_maximises_the_same_function():
    results = EXAMPLES["StratWeibull"].build().fit("mcmpl", R=100, cov_type="nonrobust")
    best = optimize.minimize(
        lambda t: -fitted_function(results, [t[0], t[0] - t[1], t[1]]),
        [0.7, 1.2],
        method="Nelder-Mead",
    )
    test = results.lr_test("x - w = shape, 2 * x - 2 * w = 2 * shape")
    assert (test.statistic, test.df) == (pytest.approx(2 * (results.llf + best.fun), abs=1e-3), 1)


def test_every_parameter_held():
    results = hiv_model().fit("profile")
    test = results.lr_test("treatment = 0, shape = 1")
    assert test.statistic == pytest.approx(2 * (results.llf - results.model.loglike([0, 1])))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert results.lr_test("treatment = shape").statistic > 0


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ("shape = 0", EstimationError, "must be positive"),
        ("shape = -1", EstimationError, "must be positive"),
        ("shape = 1, shape = 2", ValueError, "contradict"),
        ("arm = 0", ValueError, "parameters are 'treatment', 'shape'"),
    ],
)
def test_impossible_constraints(constraints, error, message):
    with pytest.raises(error, match=message):
        hiv_model().fit().lr_test(constraints)


def test_compare_uses_the_larger_fit_alone():
    full = union_model(model=PanelProbit).fit()
    small = union_model("union ~ lwage", PanelProbit).fit()
    statistic, pvalue, df = full.compare_lr_test(small)
    expected = full.lr_test("married = 0, exper = 0")
    assert (statistic, pvalue, df) == pytest.approx((expected.statistic, expected.pvalue, 2))
    assert abs(statistic - 2 * (full.llf - small.llf)) > 0.1


@pytest.mark.parametrize(
    ("larger", "smaller", "offset", "df"),
    [
        ("C(year)", "year", None, 6),
        ("lwage + married", "I(lwage + married)", None, 1),
        ("lwage + exper", "exper", "lwage", 1),
    ],
)
def test_compare_finds_nesting_whatever_the_names(larger, smaller, offset, df):
    full = union_model(f"union ~ {larger}").fit("profile", cov_type="nonrobust")
    small = union_model(f"union ~ {smaller}", offset=offset).fit("profile", cov_type="nonrobust")
    assert full.compare_lr_test(small)[::2] == pytest.approx((2 * (full.llf - small.llf), df))


def test_compare_covers_the_missingness_model_and_an_empty_formula():
    full, small = (
        toenail_model(missing_formula=terms).fit("profile", cov_type="nonrobust")
        for terms in (TOENAIL_TERMS, "month")
    )
    assert full.compare_lr_test(small)[::2] == pytest.approx(
        (2 * (full.llf - small.llf), 1), abs=1e-5
    )
    assert hiv_model().fit("profile", cov_type="nonrobust").compare_lr_test(
        hiv_model(formula="time ~ 1").fit()
    )[1] == pytest.approx(0.02691, abs=1e-5)


def test_compare_refuses():
    full, union = union_model("union ~ lwage + exper").fit("mpl"), datasets.load_union()
    for message, other in {
        "not nested": union_model("union ~ married"),
        "not nested in": union_model("union ~ lwage", PanelProbit),
        "same rows": PanelLogit.from_formula(
            "union ~ lwage", union[union["year"] > 1980], "person"
        ),
        "same model": union_model("union ~ exper + lwage"),
    }.items():
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(other.fit("mpl"))


@pytest.mark.slow
def test_intervals_with_infinite_ends():
    results = toenail_model(missing_formula=TOENAIL_TERMS).fit("profile")
    low, high = lr_interval(results, "missing_severe")
    assert low == -np.inf
    assert results.lr_test(f"missing_severe = {high}").pvalue == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_interval_holds_every_value_that_is_not_rejected(seed):
    data = BinaryDesign(50, 4, "mcar")(seed)
    results = PanelLogitMNAR.from_formula("y ~ x", data, "id", missing_formula="x").fit("profile")
    low, high = lr_interval(results, "missing_y")
    table = results.profile("missing_y", np.linspace(-20, 20, 21))
    assert table["missing_y"][table["relative_loglike"] > -1.92].between(low, high).all()


def test_profile_table():
    results = hiv_model().fit()
    table = results.profile("shape")
    assert list(table["relative_loglike"].iloc[[0, -1]]) == pytest.approx([-4, -4], abs=1e-4)
    assert results.profile("shape", [1.0]).iloc[0, 1] == pytest.approx(
        -results.lr_test("shape = 1").statistic / 2
    )


def test_robust_errors_carry_over():
    plain, robust = (union_model().fit("mpl", cov_type=kind) for kind in ("nonrobust", "cluster"))
    test, scale = robust.lr_test("lwage = 0"), (plain.bse / robust.bse)["lwage"] ** 2
    assert test.kind == "likelihood ratio, scaled to the sandwich"
    assert test.statistic == pytest.approx(scale * plain.lr_test("lwage = 0").statistic)
    assert robust.lr_test(f"lwage = {robust.conf_int(method='lr').loc['lwage', 0]}").pvalue == (
        pytest.approx(0.05, abs=1e-4)
    )


def test_the_score_test_is_not_lopsided_in_few_clusters():
    """The sandwich under the constraint would put its root 0.15 above Wald's, on average."""
    design, gaps = Ordinary("PanelProbit", 50, 3), []
    for seed in range(40):
        results = design.build(design(np.random.default_rng(seed))).fit("orthogonal")
        z = (results.params["x"] - 0.6) / results.bse["x"]
        gaps.append(np.sign(z) * np.sqrt(results.lr_test("x = 0.6").statistic) - z)
    assert np.mean(gaps) == pytest.approx(0, abs=0.05)


@for_models(lambda e: "orthogonal" in e.methods and "Probit" not in e.model.__name__)
def test_the_score_statistic_stands_in_for_a_fit_with_no_likelihood(example):
    """Near the estimate any such statistic is Wald's, and its intervals invert its tests."""
    results = example.build(example.data(80, example.size(4))).fit("orthogonal")
    near = f"x = {results.params['x'] + 0.1 * results.bse['x']}"
    assert results.lr_test(near).kind == "robust score"
    assert results.lr_test(near).statistic == pytest.approx(0.01, rel=0.1)
    ends = lr_interval(results, "x")
    assert [results.lr_test(f"x = {end}").pvalue for end in ends] == pytest.approx([0.05] * 2, 0.02)
