"""Own effects that enter several indices: the intercepts of a logit with three categories."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime

from panelmpl._engine.density import Density
from panelmpl._engine.joint.profile import profile_likelihood
from panelmpl._engine.mpl.joint import modified_likelihood
from panelmpl._engine.newton import Settings, Subspace, ascend
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Index, Panel
from panelmpl._engine.response import Values

N, T = 12, 14


class ThreeCategories(Density):
    """The indices are the log odds of the first two categories against the last."""

    def intercept_limits(self, y, clusters):
        return np.zeros(len(clusters))

    def derivatives(self, y, indices):
        p, same = softmax([*indices, 0 * indices[0]], axis=0), np.eye(2)
        d = {(): np.log(np.choose(y.value, p))} | {(a,): (y.value == a) - p[a] for a in (0, 1)}
        for a, b in combinations_with_replacement((0, 1), 2):
            d[a, b] = -p[a] * (same[a, b] - p[b])
        for a, b, c in combinations_with_replacement((0, 1), 3):
            d[a, b, c] = d[a, b] * (same[a, c] - p[c]) - p[a] * d[b, c]
        return d

    def product_across(self, panel, fitted, draws, loading, a, b):
        """The true I is constant. This one is not, so that its derivatives are tried too."""
        at_ml = -self.derivatives(panel.y, fitted)[min(a, b), max(a, b)] * loading

        def product(indices):
            lines = (at_ml * np.exp(0.1 * (a + 1) * indices[b]))[None]
            return {(): lines, (b,): 0.1 * (a + 1) * lines, (1 - b,): 0 * lines}

        return product


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1, N * T)), rng.integers(3, size=(N, T))
    y[:, :3] = range(3)
    indices, ones = (Index(x, slice(0, 1)), Index(x, slice(1, 2))), np.ones((2, N * T))
    return Panel(
        Values(y.ravel()), indices, 0 * x[0], Clusters(np.full(N, T)), 2, None, ones, (0, 1)
    )


def maximum(objective):
    return ascend(objective, np.zeros(2), Subspace.whole(2), Settings()).point


def test_the_profile_likelihood_is_that_with_dummies(panel):
    top = maximum(profile_likelihood(panel, ThreeCategories()))
    exog = np.column_stack([panel.indices[0].columns[0], np.eye(N).repeat(T, axis=0)])
    theirs = sm.MNLogit((panel.y.value + 1) % 3, exog).fit(disp=False)
    np.testing.assert_allclose(top.x, theirs.params[0], atol=1e-7)
    np.testing.assert_allclose(top.intercepts, theirs.params[1:].T.ravel(), atol=1e-6)
    np.testing.assert_allclose(np.diag(np.linalg.inv(-top.hessian)) ** 0.5, theirs.bse[0], 1e-5)


def test_the_modified_likelihood_and_its_derivatives(panel):
    density, x = ThreeCategories(), np.array([0.3, -0.2])
    profile = profile_likelihood(panel, density)
    ml, at = maximum(profile), profile(x)
    modified = modified_likelihood(panel, density, ml, None)

    def information(point):
        p = softmax([*panel.values(point.x, point.intercepts), np.zeros(N * T)], axis=0)[:2]
        return np.eye(2)[..., None] * p - p[:, None] * p

    def log_determinants(rows):
        return np.linalg.slogdet(rows.reshape(2, 2, N, T).sum(axis=-1).T)[1].sum()

    tilts = np.exp(0.1 * np.multiply.outer([1, 2], panel.values(x, at.intercepts)))
    adjustment = log_determinants(information(at)) / 2 - log_determinants(information(ml) * tilts)
    point = modified(x)
    assert point.value == pytest.approx(at.value + adjustment, abs=1e-8)
    slopes = approx_fprime(x, lambda z: modified(z).value, 1e-4, centered=True)
    np.testing.assert_allclose(point.gradient, slopes, 1e-6)
    curvatures = approx_fprime(x, lambda z: modified(z).gradient, 1e-4, centered=True)
    np.testing.assert_allclose(point.hessian, curvatures, 1e-5)
