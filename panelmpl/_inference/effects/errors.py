"""What the error in estimated effects adds, on average, to a smooth function of them."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._layout.layout import Layout

# The expansion means nothing for an effect whose rows are predicted almost perfectly.
_LEAST_INFORMATION = 1e-3


class EffectErrors:
    """The first-order `bias` and the `variance` of each row's estimated effects.

    In a chain a row's state depends on its cluster's earlier scores, and so goes with that error:
    `with_states` has the error's mean, counted where each state occurs.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        family, panel, point = layout.family.discrete, layout.panel, layout.profile_at(params)
        clusters, absorbed, states = panel.clusters, panel.absorbed, family.transitions()[0]
        indices = panel.values(point.x, point.intercepts)
        predictors, pairs = (
            family.in_each_state(panel.y, indices),
            zip(family.outcomes(), states, strict=True),
        )
        terms = [family.derivatives(y, [predictors[state], *indices[1:]]) for y, state in pairs]
        logs, first, second, third = (
            np.array([d[(0,) * order] for d in terms]) for order in range(4)
        )

        chances, effects = family.weighted(panel.y, np.exp(logs)), panel.effects
        if layout.family.has_lags:
            opening, alone = family.opening_states(panel.y), np.ones(clusters.n_rows, dtype=bool)
            counted: list[Derivatives] = [{(): d[()], (0,): np.ones(1)} for d in terms]
            chances = chain_weights(family, clusters, opening, counted, alone)
        information, shared = (chances * first**2).sum(axis=0), (chances * third).sum(axis=0) / 2
        inverse, pivots = inverse_and_pivots(effects.own_information(information))
        # What a unit of each own effect's score adds to each row's predictor.
        pulls = effects.own_on_rows(inverse * (pivots > _LEAST_INFORMATION).all(axis=0))
        variance = (pulls * effects.loadings).sum(axis=0)
        # The error in a row's predictor, counted where each outcome occurs.
        within = chances * first * variance
        if layout.family.has_lags:
            loaded = ([{(): d[()], (0,): d[0,] * z} for d in terms] for z in effects.loadings)
            by_score = [chain_weights(family, clusters, opening, own) for own in loaded]
            within = np.einsum("acn,an->cn", by_score, pulls)
        skew = effects.own_sums((within * second).sum(axis=0) + shared * variance)
        total = np.array([(pulls * clusters.spread(skew)).sum(axis=0), variance])
        self.with_states = np.eye(len(predictors))[:, states] @ within
        if absorbed is not None:
            lines = np.array([information, (chances * first * second).sum(axis=0) + shared])
            overlaps, sums = absorbed.overlaps, absorbed.sum(clusters.weighted_rows(lines))
            by_part = overlaps.signs * _bias_and_variance(*overlaps.by_part(sums))
            total += absorbed.on_rows(overlaps.by_level(by_part))
        self.bias, self.variance = total


def _bias_and_variance(information: Array, skew: Array) -> Array:
    variance = (information > _LEAST_INFORMATION) / np.maximum(information, _LEAST_INFORMATION)
    return np.array([skew * variance**2, variance])
