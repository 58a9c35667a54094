"""Functions of the common parameters, summed over blocks of clusters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density
from panelmpl._engine.panels.panel import Block, Extent, Panel
from panelmpl._engine.threads import map_blocks

_LONGEST_PREDICTION = 3.0
# With so many rows, a last step that moves no index further than this is taken on trust.
LARGE, LARGEST_MOVE = 400_000, 0.02


@dataclass(frozen=True)
class Point:
    """An objective at `x`, with what it found of each cluster.

    `information` is the observed information of an intercept, and `drift` its derivative
    in `x`. `scores` are the clusters' weighted gradients, present on request.
    `n_repaired` counts the clusters that could not use their simulated I as it stood.
    `pole_distance` is the least I relative to its value at the ML fit: the MPL has a pole where it
    reaches zero. A point that names its data's `extent` may end a search sooner, if they are large.
    `own_covariance` is that of each cluster's intercept and slopes, given all else.
    A sum over parts of the data has no clusters, and knows where the parts' `shares` are.
    """

    x: Array
    value: float
    gradient: Array
    hessian: Array
    intercepts: Array
    information: Array
    drift: Array
    scores: Array | None = None
    n_repaired: int = 0
    pole_distance: float = 1.0
    extent: Extent | None = None
    own_covariance: Array | None = None
    shares: Any = None

    @property
    def is_valid(self) -> bool:
        parts = self.gradient, self.hessian
        return math.isfinite(self.value) and all(np.isfinite(part).all() for part in parts)

    @classmethod
    def empty(cls, x: Array) -> Point:
        none, lines = np.empty(0), np.empty((len(x), 0))
        return cls(x, 0.0, 0 * x, np.zeros((len(x), len(x))), none, none, lines, lines)

    @classmethod
    def joined(cls, parts: Sequence[Point]) -> Point:
        if len(parts) == 1:
            return parts[0]
        scores = [part.scores for part in parts if part.scores is not None]
        return cls(
            x=parts[0].x,
            value=sum(part.value for part in parts),
            gradient=np.sum([part.gradient for part in parts], axis=0),
            hessian=np.sum([part.hessian for part in parts], axis=0),
            intercepts=np.concatenate([part.intercepts for part in parts]),
            information=np.concatenate([part.information for part in parts]),
            drift=np.hstack([part.drift for part in parts]),
            scores=np.hstack(scores) if scores else None,
            n_repaired=sum(part.n_repaired for part in parts),
            pole_distance=min(part.pole_distance for part in parts),
        )

    def without_clusters(self) -> Point:
        sums = {name: getattr(self, name) for name in ("n_repaired", "pole_distance")}
        return replace(Point.empty(self.x), scores=None, **sums).plus(
            self.value, self.gradient, self.hessian
        )

    def plus(self, value: float, gradient: Array, hessian: Array) -> Point:
        """Return the point with a term added that belongs to no cluster."""
        return replace(
            self,
            value=self.value + value,
            gradient=self.gradient + gradient,
            hessian=self.hessian + hessian,
        )

    def advanced(self, step: Array) -> Point:
        """Return the point a very short step away, without another pass over the data."""
        return replace(
            self,
            x=self.x + step,
            value=self.value + float(step @ (self.gradient + self.hessian @ step / 2)),
            gradient=self.gradient + self.hessian @ step,
            intercepts=self.intercepts + np.einsum("k,km->m", step, self.drift),
        )


@dataclass(frozen=True)
class Request:
    """What an evaluation must give. A `rough` Hessian serves for steps, not for errors."""

    x: Array
    rough: bool
    scores: bool


class Objective(ABC):
    """A log-likelihood of the common parameters.

    A sum over parts of the data has no `panel`. What goes by cluster is asked of each part's own.
    """

    def __init__(self, panel: Panel, density: Density) -> None:
        self.panel, self.density = panel, density
        self._scored: tuple[Point, Array] | None = None

    @abstractmethod
    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        """Evaluate at `x`, starting the intercepts from the point `near`."""

    @property
    def extent(self) -> Extent:
        return self.panel

    def thinned(self, max_rows: int) -> Objective | None:
        """Return the same function of about so many rows, if the data can spare any."""
        return self.on_clusters(self.panel.clusters.thinned(max_rows))

    def in_one_pass(self, x: Array, near: Point | None) -> Point | None:
        """Return a point that is good enough to step from, if that is cheaper than a true one."""
        return None

    def cluster_scores(self, at: Point) -> Array:
        """Return the gradient of each cluster's share, a column per cluster.

        The checks and the errors all ask at the maximum, so the latest are kept.
        """
        if (latest := self._scored) is None or latest[0] is not at:
            scores = self(at.x, at, rough=True, scores=True).scores
            assert scores is not None
            scores.setflags(write=False)
            latest = self._scored = at, scores
        return latest[1]

    def scored_on(self, chosen: Mask, at: Point) -> Point:
        """Return the share of some of the clusters in the point `at`, with their scores."""
        if chosen.all():
            return replace(at, scores=self.cluster_scores(at))
        return self.on_clusters(chosen)(at.x, scores=True)

    def slopes_in_ml(self, at: Point) -> Array:
        """Return how the gradient moves with the ML fit, if the objective is built around that."""
        return np.zeros(at.hessian.shape)

    def on_clusters(self, chosen: Mask) -> Objective:
        """Return the same kind of objective on some of the clusters."""
        return type(self)(self.panel.select(chosen), self.density)


class ProfiledObjective(Objective):
    """An objective in which the intercepts are solved for at every `x`."""

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        request = Request(x, rough, scores)

        def evaluate(block: Block) -> Point:
            indices = block.panel.values(x)
            start = None if near is None else _predict_intercepts(near, x, block)
            intercepts = self.density.intercepts(block.panel, indices, start)
            indices[0] += block.panel.clusters.spread(intercepts)
            return self._evaluate_block(block, indices, intercepts, request)

        with np.errstate(invalid="ignore", over="ignore"):
            point = Point.joined(map_blocks(evaluate, self.panel.blocks) or [Point.empty(x)])
        return replace(point, extent=self.panel)

    @abstractmethod
    def _evaluate_block(
        self, block: Block, indices: list[Array], intercepts: Array, request: Request
    ) -> Point: ...


def _predict_intercepts(near: Point, x: Array, block: Block) -> Array:
    longest = _LONGEST_PREDICTION * block.panel.indices[0].unit
    shift = np.einsum("k,km->m", x - near.x, near.drift[:, block.span])
    start: Array = near.intercepts[block.span] + np.minimum(np.maximum(shift, -longest), longest)
    return start
