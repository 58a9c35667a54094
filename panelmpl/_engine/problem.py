"""One data set and one family: the ML fit, the modified fit, and constrained maxima."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.family import Family
from panelmpl._engine.newton import Climb, Settings, climb
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panel import Panel
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._engine.scan import Summit, Tails, polish, revisit, stands_alone, walk
from panelmpl._engine.subspace import Subspace

_SCOUT_ROWS = 30_000
_FAR_OUT = 15.0


@dataclass(frozen=True)
class Problem:
    """A panel with its family, starting values and, if it has them, flat tails."""

    panel: Panel
    family: Family
    start: Array
    tails: Tails | None = None

    def profile(self) -> Objective:
        return ProfileLikelihood(self.panel, self.family)

    def improve(
        self, objective: Objective, ml: Summit, space: Subspace, settings: Settings
    ) -> Summit:
        """Return the maximum of a corrected objective, given the ML fit within `space`."""
        point = ml.best.point
        if ml.ray is None:
            start = _head_start(objective, self._scout(objective), point.x, space, point)
            top = climb(objective, start, space, settings, point)
            if not ml.stops or stands_alone(objective, top, ml, settings):
                return Summit(top)
        return self.maximise(objective, point.x, space, settings, point)

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Summit:
        """Return the maximum within `space`: the global one if there are tails to scan."""
        scout = self._scout(objective)

        def finish(start: Array, within: Subspace, near: Point | None) -> Climb:
            return climb(
                objective, _head_start(objective, scout, start, within), within, settings, near
            )

        if self.tails is None:
            return Summit(finish(x, space, near))
        is_free, held = self.tails.is_free(space), space.origin[-1]
        if is_free or not np.allclose(space.nearest(x), x):
            # Nothing can be learnt of the way back from a point that stands for infinity.
            x = x if np.abs(x).max() < _FAR_OUT else self.start
            if not is_free and (ray := self.tails.ray(held)) is not None and abs(held) > 5:
                x = x + ray * abs(held - x[-1])
        if not is_free:
            return Summit(finish(x, space, None))

        def finish_stop(stop: Point, within: Subspace) -> Climb:
            is_whole = stop.is_valid and len(stop.intercepts) == len(self.panel.clusters)
            return (
                climb(objective, stop.x, within, settings, stop)
                if is_whole
                else finish(stop.x, within, near)
            )

        stops = walk(scout, self.tails, x, space, replace(settings, report=lambda message: None))
        if scout is not objective:
            stops = revisit(objective, stops, space, settings)
        return polish(stops, self.tails, space, finish_stop)

    def _scout(self, objective: Objective) -> Objective:
        """Return the objective on so few clusters that it is cheap to explore."""
        clusters = self.panel.clusters
        if clusters.n_rows < 3 * _SCOUT_ROWS or len(clusters) < 3000:
            return objective
        return objective.on_clusters(clusters.thinned(_SCOUT_ROWS))


def _head_start(
    objective: Objective, scout: Objective, x: Array, space: Subspace, ml: Point | None = None
) -> Array:
    """Return the scout's maximum, less the sampling error that it shows for the ML fit."""

    def top(objective: Objective, start: Array) -> Array | None:
        found = climb(objective, start, space, Settings(maxiter=10))
        return found.point.x if found.converged else None

    guess = None if scout is objective else top(scout, x)
    if guess is None:
        return x
    rough_ml = None if ml is None else top(ProfileLikelihood(scout.panel, scout.family), ml.x)
    if ml is None or rough_ml is None or np.abs(rough_ml - ml.x).max() > 0.5:
        return guess
    return guess + ml.x - rough_ml
