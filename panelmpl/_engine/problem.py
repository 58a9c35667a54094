"""One data set and one family: the ML fit, the modified fit, and constrained maxima."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.family import Family
from panelmpl._engine.newton import Settings, climb
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panel import Panel
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._engine.scan import Summit, Tails, polish, revisit, walk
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

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Summit:
        """Return the maximum within `space`: the global one if there are tails to scan."""
        if self.tails is None:
            return Summit(climb(objective, x, space, settings, near))
        is_free, held = self.tails.is_free(space), space.origin[self.tails.parameter]
        if is_free or not np.allclose(space.nearest(x), x):
            # Nothing can be learnt of the way back from a point that stands for infinity.
            x = x if np.abs(x).max() < _FAR_OUT else self.start
            if not is_free and (ray := self.tails.ray(held)) is not None and abs(held) > 5:
                x = x + ray * abs(held - x[self.tails.parameter])
        if not is_free:
            return Summit(climb(objective, x, space, settings))
        scout = self._scout(objective)
        stops = walk(scout, self.tails, x, space, settings)
        if scout is not objective:
            stops = revisit(objective, stops, settings)
        return polish(objective, self.tails, stops, space, settings)

    def _scout(self, objective: Objective) -> Objective:
        """Return a likeness of the objective that is cheap enough to scan."""
        clusters = self.panel.clusters
        if clusters.n_rows < 3 * _SCOUT_ROWS or len(clusters) < 3000:
            return objective
        return objective.on_clusters(clusters.thinned(_SCOUT_ROWS))
