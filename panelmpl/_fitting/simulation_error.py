"""How far the Monte Carlo estimates would move with other draws."""

import math

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.curvature import Curvature
from panelmpl._engine.modified import ModifiedLikelihood
from panelmpl._engine.montecarlo import Draws
from panelmpl._fitting.fit import Fit
from panelmpl._fitting.layout import Layout
from panelmpl._fitting.likelihood import Surface

_CLUSTER_REPLICATES = 400
_MOST_REPEATS = 50
_MOST_REPEATED_ROWS = 20_000_000
_REPEAT_STREAM = 2**31


def monte_carlo_errors(layout: Layout, fit: Fit, surface: Surface) -> Array:
    """Return the standard deviation of each estimate over seeds.

    Clusters have independent draws, so the gaps between their simulated and exact scores
    give the variance of the gradient. Few clusters are made up for by repeating the draws.
    """
    draws, panel, family = fit.options.draws, layout.problem.panel, layout.problem.family
    assert draws is not None

    def scores(draws: Draws | None) -> Array:
        return ModifiedLikelihood(panel, family, surface.ml, draws).cluster_scores(surface.top)

    affordable = _MOST_REPEATED_ROWS // (draws.count * panel.clusters.n_rows)
    repeats = min(
        math.ceil(_CLUSTER_REPLICATES / len(panel.clusters)) - 1, _MOST_REPEATS, affordable
    )
    repeats = max(repeats, 0 if family.has_exact_product else 1)
    simulated = np.array(
        [
            surface.cluster_scores(),
            *(scores(draws.branch(_REPEAT_STREAM + k)) for k in range(repeats)),
        ]
    )
    if family.has_exact_product:
        gaps = (simulated - scores(None)) / np.sqrt(repeats + 1)
    else:
        gaps = (simulated - simulated.mean(axis=0)) / np.sqrt(repeats)
    bread = Curvature.of(
        surface.top.hessian, np.eye(len(fit.params)), panel.clusters.n_rows
    ).covariance
    moves = layout.to_params @ bread @ np.hstack(list(gaps))
    errors = np.linalg.norm(moves, axis=1)
    # In some models the draws cancel out, and leave only rounding.
    return np.where(fit.limits == 0, errors * (errors > 1e-6 * fit.bse), np.nan)
