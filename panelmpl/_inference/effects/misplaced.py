"""What an average over posteriors gets wrong if the law puts some clusters' levels too high or low.

The law's mean is linear in a cluster's mean covariates. A level that goes with them in another way
is shrunk toward the wrong place. But the cluster's score for its mean level then has a mean, in
proportion to the misplacement, and a multiple of that score undoes the error to first order.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from panelmpl._arrays import Array
from panelmpl._engine.integrated.likelihood import IntegratedLikelihood
from panelmpl._engine.objective import Point

_NODES = 9
# In the shift's own standard errors. A shift that may be chance would only add noise.
_SIGNIFICANT = 2.5


class Misplacement:
    """`scores` are the clusters' weighted ones for their mean level, at the law's maximum `top`."""

    def __init__(
        self, likelihood: IntegratedLikelihood, top: Point, scores: Array, repeats: Array | None
    ) -> None:
        panel, density, sd = likelihood.panel, likelihood.density, top.x[-1]
        nodes, weights = hermegauss(_NODES)
        self._clusters, self._weights = panel.clusters, weights / weights.sum()
        self._levels = likelihood.mean_levels(top.x) + sd * nodes[:, None]

        # The multiples must not depend on the responses, so they are means over the law itself.
        def information(levels: Array) -> Array:
            with np.errstate(all="ignore"):
                terms = density.outcome_terms(panel.y, panel.values(top.x, levels))
                rows = reduce(
                    np.add, (np.nan_to_num(np.exp(d[()]) * d.get((0,), 0.0) ** 2) for d in terms)
                )
            total = panel.clusters.sum(density.weighted(panel.y, rows))
            return np.asarray(total / (density.transitions()[0].max() + 1))

        self._information = self._over_the_law(information) + 1e-6
        self._counts = panel.clusters.weighted(np.ones(len(scores)))
        self._repeats = 1.0 if repeats is None else repeats
        self._scores, self._predictors = scores, likelihood.predictors
        self._variances = self._counts / (1 / self._information + sd**2)

    def _over_the_law(self, function: Callable[[Array], Array]) -> Array:
        return np.asarray(
            sum(w * function(own) for w, own in zip(self._weights, self._levels, strict=True))
        )

    def shifts(
        self, slopes: Callable[[Array], Array], members: Array, always: bool
    ) -> Array | None:
        """Return what to add to each category's total, by subgroup and cluster, if it is plain.

        A part of the data cannot tell, so it adds it `always`.
        `slopes` takes the rows' levels, and gives their changes' derivatives in those.
        """
        clusters, predictors = self._clusters, self._predictors
        rows = self._over_the_law(lambda levels: slopes(clusters.spread(levels)))
        multiples = np.array([clusters.sum(own * members) for own in rows])
        multiples /= self._information * self._counts
        # What is linear in the law's predictors has already been fitted.
        weighted = predictors * self._variances
        multiples -= multiples @ weighted.T @ np.linalg.pinv(predictors @ weighted.T) @ predictors
        shifts = multiples * self._scores
        totals, noise = (
            shifts.sum(axis=(1, 2)),
            np.linalg.norm(shifts.sum(axis=1) / np.sqrt(self._repeats), axis=1),
        )
        is_plain = (np.abs(totals) > _SIGNIFICANT * noise) & (
            noise > 1e-9 * np.abs(rows).sum(axis=1)
        )
        return np.asarray(shifts) if always or is_plain.any() else None
