"""Estimating equations whose mean is zero whatever the clusters' levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.integrated import IntegratedLikelihood
from panelmpl._engine.montecarlo import Draws, are_within
from panelmpl._engine.objective import Point
from panelmpl._engine.orthogonal.batches import Batch, Batcher
from panelmpl._engine.orthogonal.cells import CellTable, one_outcome_a_row
from panelmpl._engine.orthogonal.projection import Moments, corrected_scores, project
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.threads import map_blocks

Result = TypeVar("Result")

# The law affects only efficiency. A narrow one would leave levels outside the nodes, and a
# wide one would spend nodes where every pattern is constant.
_LEAST_SD, _GREATEST_SD = 1.0, 5.0
# A longer cluster swamps the law, so its integrated score needs no correction.
_LONGEST_CORRECTED = 150
# A cluster with a larger share of the rows pulls its own score toward zero.
_DOMINANT_SHARE = 0.05
_PRECISION = np.float32


def dominant(clusters: Clusters, share: float = 1.0) -> Mask:
    """The clusters hold this `share` of the data."""
    total = clusters.weighted(clusters.sizes).sum() / share
    return np.asarray(clusters.sizes > _DOMINANT_SHARE * total)


@dataclass(frozen=True)
class Evaluation:
    """The equations at `x`, summed as in `Moments`; `scores` leave out the prior.

    `dominant_information` is the part of `information` from the clusters marked `is_dominant`.
    Equations that are built on the `integrated` likelihood give its point. A sum over parts of the
    data has `shares`, as a `Point` does.
    """

    total: Array
    scores: Array
    slope: Array
    information: Array
    dominant_information: Array
    simulation_variance: Array
    is_dominant: Mask
    has_exact_slope: bool = True
    integrated: Point | None = None
    shares: Any = None

    @classmethod
    def joined(cls, parts: Sequence[Evaluation]) -> Evaluation:
        names = "total", "slope", "information", "dominant_information", "simulation_variance"
        sums = {name: np.sum([getattr(part, name) for part in parts], axis=0) for name in names}
        return replace(parts[0], **sums)

    def without_clusters(self) -> Evaluation:
        return replace(
            self, scores=self.scores[:, :0].copy(), is_dominant=np.zeros(0, bool), integrated=None
        )


class OrthogonalEquations:
    """The corrected scores, with the law and the draws fixed at the integrated fit `x`.

    Clusters that are only a `share` of the data need `keys` to draw by.
    """

    def __init__(
        self,
        integrated: IntegratedLikelihood,
        x: Array,
        draws: Draws,
        share: float = 1.0,
        keys: Array | None = None,
    ) -> None:
        panel = integrated.panel
        self._density = integrated.density.discrete
        trials = self._density.row_weights(panel.y)
        sizes, p = panel.clusters.counting(trials).sizes, panel.n_params
        sd = float(np.clip(abs(x[-1]), _LEAST_SD, _GREATEST_SD))
        self.precision, self._law = integrated.precision, np.append(x[p:-1], sd)
        self.is_dominant = dominant(panel.clusters.counting(trials), share)
        self._weights = panel.clusters.weighted(np.ones(len(sizes)))
        self._ridge = share / panel.clusters.total_weight

        is_long = sizes > _LONGEST_CORRECTED
        # Like clusters share one table, whatever their weights.
        unweighted = one_outcome_a_row(panel, self._density, is_long)
        means = integrated.mean_levels(x)
        batcher = Batcher(unweighted, self._density, x[:p], means, sd, draws, keys)
        self._batches = [] if is_long.all() else list(batcher.batches(np.flatnonzero(~is_long)))
        self._long = [
            (np.flatnonzero(chosen), integrated.on_clusters(chosen))
            for chosen in (is_long & self.is_dominant, is_long & ~self.is_dominant)
            if chosen.any()
        ]
        self.is_simulated = any(batch.is_simulated for batch in self._batches)

    def __call__(self, x: Array) -> Evaluation:
        parts = self._by_batch(project, x) + list(self._uncorrected(x))
        scores, prior = np.empty((len(x), len(self.is_dominant))), np.diag(self.precision)
        for members, moments in parts:
            scores[:, members] = moments.scores
        dominant = (part.information for members, part in parts if self.is_dominant[members[0]])
        return Evaluation(
            total=scores.sum(axis=1) - self.precision * x,
            scores=scores,
            slope=sum((part.slope for _, part in parts), prior),
            information=sum((part.information for _, part in parts), prior),
            dominant_information=sum(dominant, 0 * prior),
            simulation_variance=sum((part.simulation_variance for _, part in parts), 0 * prior),
            is_dominant=self.is_dominant,
        )

    def scores(self, x: Array) -> tuple[Array, Array]:
        """Return an evaluation's `scores` and `simulation_variance`, and spare its slopes."""
        scores, variance = np.empty((len(x), len(self.is_dominant))), np.zeros((len(x), len(x)))
        for members, (own, from_draws) in self._by_batch(corrected_scores, x):
            scores[:, members], variance = own, variance + from_draws
        for members, moments in self._uncorrected(x):
            scores[:, members] = moments.scores
        return scores, variance

    @property
    def n_patterns(self) -> int:
        """The number that an evaluation works on."""
        return sum(len(batch.means) * batch.patterns().patterns.shape[2] for batch in self._batches)

    def _by_batch(self, work: Callable[..., Result], x: Array) -> list[tuple[Integers, Result]]:
        def of_batch(batch: Batch) -> tuple[Integers, Result]:
            table = CellTable(batch.panel, self._density, x, batch.means, batch.nodes, _PRECISION)
            counted = self._weights[batch.members]
            return batch.members, work(table, batch.patterns(), batch.nodes, self._ridge, counted)

        return map_blocks(of_batch, self._batches)

    def _uncorrected(self, x: Array) -> Iterator[tuple[Integers, Moments]]:
        p = len(x)
        for members, likelihood in self._long:
            point = likelihood(np.concatenate([x, self._law]), scores=True)
            assert point.scores is not None
            slope = -point.hessian[:p, :p] - np.diag(self.precision)
            yield members, Moments(point.scores[:p], slope, slope, np.zeros((p, p)))


# The orthogonal equations, with their costly part taken from a random share of the clusters.
#
# A cluster's corrected score u is its integrated score s, which is cheap, plus a small gap. So
# every cluster gives s, and a chosen one adds its gap over the chance of being chosen. That has the
# mean of u whatever s is, so a rough s will do, and the sandwich counts the variance that is added.


class SubsampledEquations:
    """`top` is the maximum of `integrated`, whose clusters have `keys`.

    Those are the share `of_data`, and the `share` of them is corrected.
    """

    def __init__(
        self,
        integrated: IntegratedLikelihood,
        top: Point,
        draws: Draws,
        keys: Array,
        share: float,
        of_data: float = 1.0,
    ) -> None:
        self.precision = integrated.precision
        self._integrated, self._top, self._latest, self._share = integrated, top, top, share
        self._chosen, self.is_dominant = are_within(keys, share), np.zeros(len(keys), dtype=bool)
        self._of_chosen = integrated.on_clusters(self._chosen)
        of_data *= (
            self._of_chosen.panel.clusters.total_weight / integrated.panel.clusters.total_weight
        )
        self.corrected = OrthogonalEquations(
            self._of_chosen, top.x, draws, of_data, keys[self._chosen]
        )

    def __call__(self, x: Array) -> Evaluation:
        return self.with_gaps(x)[0]

    def with_gaps(self, x: Array) -> tuple[Evaluation, Array]:
        """Also return what each chosen cluster adds to its s."""
        # Away from the best law for x, the curvature in a weakly identified parameter is erratic.
        top, p = self._top, len(x)
        with_law = np.append(x, top.x[p:] + (x - top.x[:p]) @ _net_of_law(top.hessian, p)[:, p:])
        point = self._integrated(with_law, self._latest, scores=True)
        net_of_law = _net_of_law(point.hessian, p)
        self._latest, scores = replace(point, scores=None), net_of_law @ point.scores
        exact = None if self.corrected.is_simulated else self.corrected(x)
        corrected, from_draws = (exact.scores, 0.0) if exact else self.corrected.scores(x)
        gaps = (corrected - scores[:, self._chosen]) / self._share
        scores[:, self._chosen] += gaps
        if exact:
            of_chosen = -net_of_law @ self._of_chosen(with_law).hessian[:, :p]
            lost = (of_chosen - exact.slope) / self._share
        else:
            # The gap is what the regression took out of s. With patterns too many to list, its
            # variance is within 1% of the slope that is lost, and far cheaper.
            lost = self._share * gaps @ gaps.T
        slope = -net_of_law @ point.hessian[:, :p] - lost
        noise = (1 - self._share) * gaps @ gaps.T + from_draws / self._share
        total = scores.sum(axis=1) - self.precision * x
        sums = total, scores, slope, slope, 0 * slope, noise
        return Evaluation(*sums, self.is_dominant, False, self._latest), gaps


def _net_of_law(hessian: Array, p: int) -> Array:
    """Return what combines the integrated scores into an s that, like u, ignores the law."""
    follows = hessian[:p, p:] @ np.linalg.pinv(hessian[p:, p:], hermitian=True)
    return np.hstack([np.eye(p), -follows])
