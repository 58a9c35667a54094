"""One data set and one family: the ML fit, the modified fit, and constrained maxima."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.family import Family
from panelmpl._engine.newton import Climb, Settings, climb
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panel import Panel
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._engine.scan import Summit, Tails, polish, revisit, stands_alone, walk
from panelmpl._engine.scout import Scout
from panelmpl._engine.subspace import Subspace

_FAR_OUT = 15.0
_WORTH_A_RAY = 5.0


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
            start = Scout(objective).head_start(point.x, space, point)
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
        scout, tails = Scout(objective), self.tails
        if tails is None:
            return Summit(climb(objective, scout.head_start(x, space), space, settings, near))
        if not tails.is_free(space):
            start = (
                x if np.allclose(space.nearest(x), x) else self._toward(space.origin[-1], x, tails)
            )
            return Summit(climb(objective, scout.head_start(start, space), space, settings))

        def finish(stop: Point, within: Subspace) -> Climb:
            if stop.is_valid and len(stop.intercepts) == len(self.panel.clusters):
                return climb(objective, stop.x, within, settings, stop)
            return climb(objective, scout.head_start(stop.x, within), within, settings, near)

        settings.report("scanning gamma2")
        quietly = Settings(settings.maxiter)
        stops = walk(scout.objective, tails, self._toward(0.0, x, tails), space, quietly)
        if scout.is_partial:
            stops = revisit(objective, stops, space, settings)
        return polish(stops, tails, space, finish)

    def _toward(self, value: float, x: Array, tails: Tails) -> Array:
        """Return a start for a climb that holds the scanned parameter at `value`."""
        # Nothing can be learnt of the way back from a point that stands for infinity.
        x = x if np.abs(x).max() < _FAR_OUT else self.start
        ray = tails.ray(value)
        return x + ray * abs(value - x[-1]) if ray is not None and abs(value) > _WORTH_A_RAY else x
