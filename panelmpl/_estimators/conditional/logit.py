"""The conditional logit likelihood, by Fourier inversion.

Given its number of ones, a cluster's likelihood is the Bernoulli likelihood divided by
the probability of that number, whatever the intercept. At the best intercept the number
is at the centre of its distribution, so a short discrete Fourier sum gives its
probability: nothing overflows, and the cost is linear in the rows.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.objective import Point, ProfiledObjective, Request
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Block
from panelmpl._engine.profile import information_and_drift

_NEGLIGIBLE = 37.0  # Terms below exp(-37) are lost in rounding.


class ConditionalLogit(ProfiledObjective):
    """The likelihood of a logit panel given each cluster's total."""

    density: DiscreteDensity

    def _evaluate_block(
        self, block: Block, indices: list[Array], intercepts: Array, request: Request
    ) -> Point:
        panel, clusters = block.panel, block.panel.clusters
        columns, counted = panel.indices[0].columns, partial(self.density.weighted, panel.y)
        ones, trials = self.density.outcome_totals(panel.y), self.density.row_weights(panel.y)
        d = self.density.derivatives(panel.y, indices)
        information, drift = information_and_drift(panel, d)
        p = expit(indices[0])

        # The term at frequency zero is real; the others come in conjugate pairs.
        total = clusters.sum(ones)
        period = _period(total, information, clusters.counting(trials))
        terms = list(_fourier_terms(p, trials, total, information, period, clusters))
        mass = sum((weight.real for weight, _ in terms), np.ones(len(clusters)))
        mean, variance = counted(p) / clusters.spread(mass), -d[0, 0] / clusters.spread(mass)
        moves = np.empty((2 * len(terms), clusters.n_rows))
        for k, (weight, shift) in enumerate(terms):
            share, rotated = weight / mass, p * clusters.spread(shift)
            tilted = rotated / (1 - p + rotated)
            weighted = counted(clusters.spread(share) * tilted)
            mean += weighted.real
            variance += (weighted * (1 - tilted)).real
            # The real part of share times the square of a total is a difference of two squares.
            root = counted((tilted - p) * clusters.spread(np.sqrt(share)))
            moves[k], moves[len(terms) + k] = root.real, root.imag
        totals = clusters.weighted_sum(columns, moves)
        real, imaginary = (own.reshape(len(columns), -1) for own in np.hsplit(totals, 2))
        counts = np.tile(clusters.weighted(np.ones(len(clusters))), len(terms))
        second_moment = (real * counts) @ real.T - (imaginary * counts) @ imaginary.T
        centre = clusters.weighted_sum(columns, mean - counted(p))
        covariance = (
            panel.hessian({(0, 0): variance}) + second_moment - clusters.weighted(centre) @ centre.T
        )
        scores = clusters.weighted(clusters.weighted_sum(columns, ones - mean))
        return Point(
            x=request.x,
            value=float(clusters.weighted(clusters.sum(d[()]) - np.log(mass / period)).sum()),
            gradient=scores.sum(axis=1),
            hessian=-covariance,
            intercepts=intercepts,
            information=information,
            drift=drift,
            scores=scores,
        )

    def cluster_scores(self, at: Point) -> Array:
        """Every point has them, and one that was advanced has moved too little to matter."""
        return super().cluster_scores(at) if at.scores is None else at.scores


def _period(total: Array, variance: Array, clusters: Clusters) -> Array:
    """Return an odd period so long that no other likely total aliases the observed one."""
    reach = np.minimum(np.maximum(total, clusters.sizes - total), 9 * np.sqrt(variance) + 20)
    # A cluster whose intercept was not found has no variance, and makes the whole point invalid.
    period: Array = 2 * np.ceil(np.nan_to_num(reach) / 2) + 1
    return period


def _fourier_terms(
    p: Array, trials: Array | None, total: Array, variance: Array, period: Array, clusters: Clusters
) -> Iterator[tuple[Array, Array]]:
    """Yield, per cluster, the weight of each pair of frequencies and its root of unity."""
    for k in range(1, int(period.max()) // 2 + 1):
        angle = 2 * np.pi * k / period
        needed = (2 * k < period) & (variance * (1 - np.cos(angle)) < _NEGLIGIBLE)
        if not needed.any():
            return
        shift = np.exp(1j * angle)
        factors = 1 + p * clusters.spread(shift - 1)
        characteristic = clusters.product(factors if trials is None else factors**trials)
        yield 2 * needed * characteristic * np.exp(-1j * angle * total), shift
