"""Find an objective's maximum, under constraints if there are any."""

from dataclasses import dataclass, field, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import Ascent, Settings, ascend
from panelmpl._engine.optimiser.subsample import approach
from panelmpl._engine.optimiser.subspace import Subspace

_TRIAL, _NUDGE = 8, 1e-3


@dataclass(frozen=True)
class Maximum:
    """The best ascent of an objective, the ray along which it diverged, and any grid behind it."""

    objective: Objective
    best: Ascent
    ray: Array | None = None
    grid: dict[float, Ascent] = field(default_factory=dict)


class Search:
    """Newton's method from one start. A likelihood with several modes needs a subclass."""

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        x, near = approach(objective, x, space, near)
        return Maximum(objective, ascend(objective, x, space, settings, near))

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        """Return the maximum of a corrected objective, given the ML fit within `space`."""
        point = ml.best.point
        start, near = approach(objective, point.x, space, point, (ml.objective, point))
        return Maximum(objective, ascend(objective, start, space, settings, near))

    def distant_points(self, objective: Objective, top: Point, settings: Settings) -> list[Point]:
        """Return high points away from `top`, where another mode may lie."""
        return []


class NonNegativeSearch(Search):
    """The last parameter cannot be negative. It is zero if the objective falls from there."""

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        last = np.eye(len(x))[-1]
        if space.share_along(last) < 1e-9:
            return super().maximise(objective, x, space, settings, near)
        inside, zero = space.nearest(x), space.holding(-1, 0.0)
        # A short ascent usually ends inside, and spares the fit at zero.
        if inside[-1] > 0:
            maximum = super().maximise(
                objective,
                inside,
                space,
                replace(settings, maxiter=min(settings.maxiter, _TRIAL)),
                near,
            )
            if maximum.best.converged and maximum.best.point.x[-1] > 0:
                return maximum
        edge = super().maximise(objective, x, zero, settings, near)
        inward = space.basis @ space.basis[-1]
        if not edge.best.point.gradient @ inward > 0:
            return edge
        return super().maximise(
            objective, edge.best.point.x + _NUDGE * inward, space, settings, edge.best.point
        )

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        return self.maximise(objective, ml.best.point.x, space, settings, ml.best.point)
