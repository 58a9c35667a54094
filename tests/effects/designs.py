"""Data and checks that the tests of further effects share."""

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from tests.examples import for_models, likelihood_of


def has_many_effects(example):
    is_complete = example.kind == "binary" and not (example.is_mnar or example.is_dropout)
    is_ordered = example.kind == "ordered" and not example.is_dropout
    return is_complete or is_ordered or example.kind == "count" or example.is_dynamic


absorbing_models = for_models(has_many_effects, twins=False)


def unbalanced(example, n_clusters=40, size=9):
    """The levels cross the clusters at random, so some pairs repeat and others never occur."""
    data, rng = example.data(n_clusters, size), np.random.default_rng(5)
    data["level"] = rng.choice(list("pqrstuv"), len(data))
    return data[data["period"] < size - data["id"] % 3]


def trade(n_countries=7, n_years=6, seed=0):
    """Overdispersed flows between countries, a tenth of which are not recorded."""
    rng, shape = np.random.default_rng(seed), (n_countries, n_countries, n_years)
    i, j, t = np.indices(shape).reshape(3, -1)
    x, effects = rng.normal(size=len(i)), rng.normal(0, 0.4, (3, n_countries, max(shape)))
    eta = effects[0, i, j] + effects[1, i, t] + effects[2, j, t] + 0.5 * x
    data = pd.DataFrame({"exporter": i, "importer": j, "year": t, "x": x})
    data["flow"] = np.exp(eta + rng.normal(0, 0.7, len(i)))
    data["trades"] = 1 * (eta + rng.logistic(size=len(i)) > 0)
    return data[(i != j) & (rng.random(len(i)) > 0.1)].assign(
        pair=lambda d: d.eval("100 * exporter + importer")
    )


def assert_derivatives(results):
    likelihood = likelihood_of(results)
    objective, x = likelihood.objective, likelihood.top.x + 0.03
    at = objective(x, scores=True)
    gradient = approx_fprime(x, lambda z: objective(z, at).value, 1e-4, centered=True)
    hessian = approx_fprime(x, lambda z: objective(z, at, rough=True).gradient, 1e-4, centered=True)
    np.testing.assert_allclose(at.gradient, gradient.ravel(), atol=1e-3)
    np.testing.assert_allclose(at.hessian, hessian, atol=2e-4 * np.abs(hessian).max())


def independent_columns(matrix):
    """Return a basis of a design's columns, so that statsmodels can fit it."""
    left, sizes, _ = np.linalg.svd(np.asarray(matrix, dtype=float), full_matrices=False)
    return left[:, sizes > 1e-9 * sizes[0]] * len(left) ** 0.5
