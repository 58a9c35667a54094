"""Models of the user's own."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import log_ndtr

from panelmpl import ClusterModel
from tests.examples import EXAMPLES, PanelNormal, allow_bias, assert_same

pytestmark = allow_bias


class Probit(ClusterModel):
    def logpdf(self, y, eta):
        return log_ndtr((2 * y - 1) * eta)

    def simulate(self, rng, eta):
        return rng.normal(eta) > 0


class Poisson(ClusterModel):
    def logpdf(self, y, eta):
        return stats.poisson.logpmf(y, np.exp(eta))


class PoissonWithScore(Poisson):
    def score_eta(self, y, eta):
        return y - np.exp(eta)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_neyman_scott(scale):
    rng = np.random.default_rng(0)
    y = scale * rng.normal(rng.normal(50, 5, (200, 1)), 2, (200, 3))
    squares = ((y - y.mean(axis=1, keepdims=True)) ** 2).sum()
    model = PanelNormal(y.ravel(), None, np.arange(200).repeat(3))
    results = model.fit(R=200)
    assert model.fit("profile").params["sigma"] ** 2 == pytest.approx(squares / 600, rel=1e-6)
    # The draws enter I as a constant factor, so only numerical derivatives leave an error.
    assert results.params["sigma"] == pytest.approx(np.sqrt(squares / 400), rel=1e-6)


@pytest.mark.slow
def test_a_users_probit_equals_ours():
    example = EXAMPLES["PanelProbit"]
    model, exact = Probit.from_formula("y ~ x + w", example.data(), "id"), example.fit()
    assert_same(
        model.fit("profile", cov_type="nonrobust"),
        example.build().fit("profile", cov_type="nonrobust"),
    )
    results = model.fit(R=1000, cov_type="nonrobust")
    assert (np.abs(results.params - exact.params) < 4 * results.mc_bse).all()
    np.testing.assert_allclose(results.bse, exact.bse, rtol=0.01)
    np.testing.assert_array_equal(np.isinf(results.group_effects), np.isinf(exact.group_effects))


@pytest.mark.parametrize("model", [Poisson, PoissonWithScore])
def test_poisson_drops_clusters_of_zeros(model):
    data = EXAMPLES["OwnNormal"].data()
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["x"] / 2 + data["fixed"] * 2 - 3))
    results = model.from_formula("y ~ x", data, "id").fit("profile", cov_type="nonrobust")
    positive = data[data.groupby("id")["y"].transform("sum") > 0]
    expected = smf.poisson("y ~ C(id) + x", positive).fit(disp=0, maxiter=200)
    assert (results.params["x"], results.bse["x"]) == pytest.approx(
        (expected.params["x"], expected.bse["x"]), rel=1e-5
    )
    assert results.dropped.loc["intercept is -inf", "rows"] == len(data) - len(positive) > 0


def test_mistakes_in_a_subclass_are_named():
    class Summed(Poisson):
        def logpdf(self, y, eta):
            return super().logpdf(y, eta).sum()

    arguments = [1, 2, 0, 3], [0.1, 0.5, 0.9, 0.2], [1, 1, 2, 2]
    with pytest.raises(ValueError, match="Do not sum"):
        Summed(*arguments)
    with pytest.raises(NotImplementedError, match="must define logpdf"):
        ClusterModel(*arguments)
    with pytest.raises(NotImplementedError, match="must define simulate"):
        Poisson(*arguments).fit()
    with pytest.raises(ValueError, match="method='mpl' is not available"):
        Poisson(*arguments).fit("mpl")
    with pytest.raises(ValueError, match="in the model's range"):
        Poisson([0.5, 2, 0, 3], *arguments[1:])


class Student(ClusterModel):
    def __init__(self, *args, df=4, **kwargs):
        self.df = df
        super().__init__(*args, **kwargs)

    def logpdf(self, y, eta):
        return -(self.df + 1) / 2 * np.log1p((y - eta) ** 2 / self.df)


def test_instance_attributes_survive_a_pickle():
    data = EXAMPLES["OwnNormal"].data()
    model = Student(data["y"], data["x"], data["id"], df=9)
    assert pickle.loads(pickle.dumps(model)).loglike([0.5]) == model.loglike([0.5])


def test_a_users_mean_is_predicted():
    class WithMean(Poisson):
        def mean(self, eta):
            return np.exp(eta)

    example = EXAMPLES["PanelPoisson"]
    ours = WithMean.from_formula("y ~ x + w", example.data(), "id").fit(
        "profile", cov_type="nonrobust"
    )
    expected = example.fit()
    np.testing.assert_allclose(ours.predict(), expected.predict(), rtol=1e-5)
    np.testing.assert_allclose(ours.get_prediction().se, expected.get_prediction().se, rtol=1e-4)
    np.testing.assert_allclose(
        ours.predict(which="linear"), expected.predict(which="linear"), atol=1e-5
    )
