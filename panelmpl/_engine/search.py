"""Find an objective's maximum, under constraints if there are any."""

from dataclasses import dataclass, field

from panelmpl._arrays import Array
from panelmpl._engine.newton import Ascent, Settings, ascend
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.subsample import Subsample
from panelmpl._engine.subspace import Subspace


@dataclass(frozen=True)
class Maximum:
    """The best ascent, the ray along which it diverged, and any grid search behind it."""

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
        start = Subsample(objective).head_start(x, space)
        return Maximum(ascend(objective, start, space, settings, near))

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        """Return the maximum of a corrected objective, given the ML fit within `space`."""
        point = ml.best.point
        start = Subsample(objective).head_start(point.x, space, point)
        return Maximum(ascend(objective, start, space, settings, point))

    def distant_points(self, objective: Objective, top: Point, settings: Settings) -> list[Point]:
        """Return high points away from `top`, where another mode may lie."""
        return []
