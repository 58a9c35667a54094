"""What the error in estimated effects adds, on average, to a smooth function of them."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives, DiscreteDensity
from panelmpl._layout.layout import Layout

# The expansion means nothing for an effect whose rows are predicted almost perfectly.
_LEAST_INFORMATION = 1e-3


class EffectErrors:
    """The first-order `bias` and the `variance` of each row's estimated effects.

    In a chain a row's state depends on its cluster's earlier scores, and so goes with that error:
    `with_states` has the error's mean, counted where each state occurs.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        family, panel, point = layout.family, layout.panel, layout.profile_at(params)
        assert isinstance(family, DiscreteDensity)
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

        # Each outcome's chance, and the mean of its cluster's score counted where it occurs.
        chances, within = np.exp(logs), np.exp(logs) * first
        if family.has_lags:
            opening, alone = family.opening_states(panel.y), np.ones(clusters.n_rows, dtype=bool)
            counted: list[Derivatives] = [{(): d[()], (0,): np.ones(1)} for d in terms]
            chances = chain_weights(family, clusters, opening, counted, alone)
            within = chain_weights(family, clusters, opening, terms)
        information, shared = (chances * first**2).sum(axis=0), (chances * third).sum(axis=0) / 2

        lines = np.array([information, (within * second).sum(axis=0) + shared])
        total = clusters.spread(_bias_and_variance(*clusters.sum(lines)))
        self.with_states = total[1] * (np.eye(len(predictors))[:, states] @ within)
        if absorbed is not None:
            lines[1] = (chances * first * second).sum(axis=0) + shared
            sums = absorbed.sum(clusters.weighted_rows(lines))
            # A component's constant is in both sets, so its share is taken off once.
            twice = _bias_and_variance(*absorbed.by_component(sums))[:, absorbed.components]
            total += (_bias_and_variance(*sums) - twice)[:, absorbed.codes]
        self.bias, self.variance = total


def _bias_and_variance(information: Array, skew: Array) -> Array:
    variance = (information > _LEAST_INFORMATION) / np.maximum(information, _LEAST_INFORMATION)
    return np.array([skew * variance**2, variance])
