"""The weights that undo a law's pull, against sums over every pattern."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from panelmpl import PanelLogit
from panelmpl._engine.orthogonal.cells import CellTable, Nodes
from panelmpl._engine.orthogonal.patterns import all_patterns
from panelmpl._engine.orthogonal.totals import chances_of_totals, unshrinking
from panelmpl._estimators.integrated import integrated_likelihood
from tests.examples import for_models

pytestmark = pytest.mark.newest_only


@for_models(lambda e: e.kind in ("binary", "ordered") and "Probit" not in e.name)
def test_the_chances_of_totals_are_those_of_their_patterns(example):
    data = example.data(size=8 if example.is_dynamic else 3)
    # After the gap, a chain starts again in the state that was seen.
    layout = example.build(data.query("period != 4 or id > 0"))._setup.layout
    panel, density = integrated_likelihood(layout).panel, layout.family
    first, x = panel.take_clusters(np.array([0])), layout.start + 0.3
    table = CellTable(first, density, x, np.array([0.2]), Nodes.normal(1.0, 1.0), np.float64)
    cells, opening = np.exp(table.cells(())), density.opening_states(first.y)
    ranks = np.arange(density.n_outcomes) % 3

    patterns = all_patterns(density, opening, np.full(len(opening), -1))
    by_pattern = cells[0][:, patterns, np.arange(len(opening))[:, None]].prod(axis=1)
    ours = chances_of_totals(density, cells, opening[None], ranks)[0]
    totals = ranks[patterns].sum(axis=0)
    np.testing.assert_allclose(ours, [np.bincount(totals, p, ours.shape[1]) for p in by_pattern])
    np.testing.assert_allclose(ours.sum(axis=1), 1)


def test_an_average_is_nearly_unbiased_at_every_level():
    x, patterns = np.array([-1.0, 0.0, 1.0]), np.array(list(product([0, 1], repeat=3)))
    data = pd.DataFrame({"id": np.arange(8).repeat(3), "x": np.tile(x, 8), "y": patterns.ravel()})
    layout = PanelLogit.from_formula("y ~ x", data, "id")._setup.layout
    slope, law = layout.to_engine(np.ones(1)), [0.0, 1.5]
    (found,) = unshrinking(integrated_likelihood(layout), np.append(slope, law))

    levels = found.levels[:, 0]
    chance, prior = expit(levels[:, None] + x), np.exp(-((levels / 1.5) ** 2) / 2)
    likelihoods = np.where(patterns, chance[:, None], 1 - chance[:, None]).prod(axis=2)
    joint, effect = prior[:, None] * likelihoods, (chance * (1 - chance)).mean(axis=1)
    np.testing.assert_allclose(found.weights.sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(found.weights @ joint.sum(axis=0), 0, atol=1e-9)

    posterior, usual = joint / joint.sum(axis=0), np.abs(levels) < 3
    shrunk, ours = (
        np.abs(likelihoods @ (effect @ weights) - effect)[usual].max()
        for weights in (posterior, posterior + found.weights)
    )
    assert ours < 0.01 < 0.04 < shrunk
