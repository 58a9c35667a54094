"""Ordered responses with dropout."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import panelmpl
from benchmarks.designs import Trial
from panelmpl._families.links import Logit, Probit
from panelmpl._families.ordered_dropout import OrderedDropout, Ratings
from tests.examples import allow_bias, allow_far_gamma2, assert_same

pytestmark = [allow_bias, allow_far_gamma2]
CATEGORIES = [np.array([k]) for k in (1.0, 2.0, 5.0)]
# The linear predictor, the second cut, then the intercept and the two slopes of leaving.
INDICES = np.array([0.3, 1.2, -1.0, 0.8, -1.5])


def build(data, model=panelmpl.PanelOrderedLogitDropout, **options):
    return model.from_formula("y ~ visit + visit:treated", data, "id", time="visit", **options)


@pytest.mark.parametrize(("link", "law"), [(Logit, stats.logistic), (Probit, stats.norm)])
def test_each_outcome_and_its_derivatives(link, law):
    family = OrderedDropout(link, CATEGORIES)
    values, never = np.array([*(own[0] for own in CATEGORIES), -np.inf]), np.zeros(13, bool)
    last, now = np.divmod(np.arange(13), 4)
    y = Ratings(
        now == 3,
        never,
        never,
        (now < 3) & (last < 3),
        values[np.where(last < 3, now, 3)],
        values[last],
    )
    chances, ranks = np.diff(law.cdf([-np.inf, -0.3, 0.9, np.inf])), np.array([0, 0.5, 1])
    hazards = expit(-1 + 0.8 * ranks[:, None] - 1.5 * ranks)
    expected = np.column_stack([chances * (1 - hazards), hazards @ chances])

    def at(values):
        return family.derivatives(y, [np.full(13, values[0]), *values[1:, None]])

    d, terms = at(INDICES), family.outcome_terms(y.take([0]), list(INDICES[:, None]))
    np.testing.assert_allclose(np.exp(d[()]), [*expected.ravel(), 1])
    assert family.outcome_numbers(y).tolist() == list(range(13))
    for key in (key for key in d if key):
        slopes = approx_fprime(INDICES, lambda z, key=key: at(z)[key[:-1]], 1e-5, centered=True)
        np.testing.assert_allclose(d[key], slopes[:, key[-1]], atol=1e-7)
    for key in family.two_derivatives(y, [np.full(13, INDICES[0]), *INDICES[1:, None]]):
        np.testing.assert_allclose(d[key], [np.sum(own.get(key, 0)) for own in terms], atol=1e-12)


def test_samples_follow_the_likelihood():
    family, count = OrderedDropout(Logit, CATEGORIES), 40_000
    is_first = np.arange(3 * count) % 3 == 0
    y = Ratings(~is_first, is_first, is_first, is_first, *np.zeros((2, 3 * count)))
    indices = [np.full(3 * count, INDICES[0]), *INDICES[1:, None]]
    drawn = family.sample(np.random.default_rng(0), y, indices)
    patterns = family.outcome_numbers(drawn).reshape(-1, 3)
    _, first, seen = np.unique(patterns, axis=0, return_index=True, return_counts=True)
    chances = np.exp(family.log_density(drawn, indices).reshape(-1, 3).sum(axis=1))[first]
    assert len(seen) == 27 + 9 + 3
    assert stats.chisquare(seen, count * chances).pvalue > 0.01


@pytest.mark.parametrize(("link", "informative"), [("Logit", True), ("Probit", False)])
def test_two_categories_are_the_binary_model(link, informative):
    data = Trial(120)(np.random.default_rng(0))
    ours, binary = (
        build(data, getattr(panelmpl, f"Panel{kind}{link}Dropout"), informative=informative)
        for kind in ("Ordered", "")
    )
    for method in ("mpl", "orthogonal"):
        assert_same(
            ours.fit(method, cov_type="nonrobust"), binary.fit(method, cov_type="nonrobust"), 2e-3
        )


@pytest.mark.large
def test_it_is_consistent_and_so_is_the_sensitivity_analysis():
    design = Trial(3000, 4, gamma2=2.0, categories=4)
    results = build(design(np.random.default_rng(0))).fit()
    table = results.sensitivity([0, 2]).set_index(["gamma2", "term"])
    errors = (table["estimate"] - 2 * list(design.truth.values())) / table["std_err"]
    assert errors[2.0].abs().max() < 2.5 < errors[0.0].abs().max()
    np.testing.assert_allclose(table["estimate"][0.0], results.params[:2], atol=1e-3)


def test_the_tipping_point_by_arm():
    data = Trial(120, 4, categories=3)(np.random.default_rng(0))
    results = build(data, missing_formula="treated").fit()
    table = results.sensitivity([-2, np.inf], by="treated").query("term == 'visit:treated'")
    effects = table.set_index(["gamma2_0", "gamma2_1"])["estimate"]
    assert list(effects.index) == list(product([-2, np.inf], repeat=2))
    assert effects[np.inf, -2] < results.params["visit:treated"] < effects[-2, np.inf]


def test_too_many_categories():
    data = Trial(300, categories=11)(np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"11 categories.*at most 10"):
        build(data)
