"""Draw new outcomes from a fit, for the bootstrap.

The bias of an estimator depends on how the intercepts are distributed. The fitted ones
will not do: they are too spread out, and the dropped clusters have none. With them the
bootstrap finds a probit's bias with the wrong sign. So each replicate draws every
intercept from its posterior, under a normal law that is fitted to all the clusters.
"""

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.posterior import InterceptPosterior
from panelmpl._layout.layout import Layout


class Resampler:
    """The model at `params` on all clusters."""

    def __init__(self, layout: Layout, params: Array) -> None:
        self._posterior = InterceptPosterior(layout, params)
        self._cumulative = self._posterior.weights.cumsum(axis=0)[:-1]
        self._family = layout.family

    def draw(self, layout: Layout, rng: np.random.Generator) -> Layout:
        return layout.with_simulated(*self.outcomes(rng)[:2])

    def outcomes(self, rng: np.random.Generator) -> tuple[Integers, Array, list[Array]]:
        """Return the sample's rows that were drawn, their `y`, and their true indices."""
        posterior = self._posterior
        nodes = (self._cumulative < rng.random(len(posterior.codes))).sum(axis=0)
        eta, *others = posterior.indices(posterior.intercepts[nodes, np.arange(len(nodes))])
        rows, y = self._family.resample(rng, posterior.y, [eta, *others])
        return posterior.rows[rows], y, [eta[rows], *others]
