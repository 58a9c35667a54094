"""The estimators of the models whose intercepts leave no bias. They answer for the MPL."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import ascend
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._estimators.base import Correction, Likelihood, Task
from panelmpl._estimators.covariance import EstimatingFunctions
from panelmpl._estimators.fit import Counts, Options
from panelmpl._estimators.profile import FixedEffects, Profile, space_of
from panelmpl._families.base import Family
from panelmpl._layout.data import Data
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.layout import Layout


class Unbiased(FixedEffects):
    correction = Correction.NOT_NEEDED
    equals: tuple[str, ...] = ("mcmpl", "mpl")

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml


class PseudoLikelihood(Unbiased):
    name = "ppml"
    title = "Poisson pseudo-maximum likelihood"
    equals = (*Unbiased.equals, "conditional")

    def supports(self, family: Family) -> bool:
        return family.has_unbiased_profile

    def suits(self, further: FurtherEffects | None) -> bool:
        """A Poisson fit is unbiased over intercepts, but not with slopes, or with several sets."""
        return further is None or not further.slopes


class Partial(Unbiased):
    name = "partial"
    title = "partial likelihood"
    equals = (*Unbiased.equals, "conditional", "profile")
    synonyms = Profile.synonyms

    def supports(self, family: Family) -> bool:
        return family.has_free_baseline

    def allows_for_leverage(self, options: Options) -> bool:
        return options.small_sample


class Within(Unbiased):
    """Least squares, with the degrees of freedom that sigma should have.

    In the static linear model each effect's adjustment is log sigma, simulated or not. The slopes
    are adjusted for in the same way, which gives the textbook errors.
    """

    name = "within"
    title = "within estimator"

    def supports(self, family: Family) -> bool:
        return family.is_least_squares

    def objective(self, task: Task, ml: Point) -> Objective:
        return task.data.objective(
            lambda layout: _Restricted(layout.profile, _lost_to_fitting(layout))
        )

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        near, (n_rows, _) = ml.best.point, task.data.n_informative
        x = np.append(near.x[:-1], near.x[-1] * np.sqrt(n_rows / max(_residual_df(task.data), 1)))
        return Maximum(objective, ascend(objective, x, space_of(task), task.settings, near))

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        return replace(super().functions(task, likelihood), residual_df=_residual_df(task.data))


def _residual_df(data: Data) -> int:
    counts = Counts.informative(data)
    return counts.n_rows - counts.n_nuisance - (len(data.start) - 1)


class _Restricted(Objective):
    """Each cluster adds log sigma for each degree of freedom that it has `lost`."""

    def __init__(self, profile: Objective, lost: Array) -> None:
        super().__init__(profile.panel, profile.density)
        self._profile, self.lost = profile, lost

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        return self._adjusted(self._profile(x, near, rough=rough, scores=scores), self.lost)

    def scored_on(self, chosen: Mask, at: Point) -> Point:
        if chosen.all():
            return super().scored_on(chosen, at)
        return self._adjusted(self._profile.scored_on(chosen, at), self.lost[chosen])

    def on_clusters(self, chosen: Mask) -> _Restricted:
        return _Restricted(self._profile.on_clusters(chosen), self.lost[chosen])

    @np.errstate(invalid="ignore", divide="ignore")
    def _adjusted(self, point: Point, lost: Array) -> Point:
        slope, total = np.eye(len(point.x))[-1] / point.x[-1], lost.sum()
        value = total * np.log(self.panel.indices[1].value(point.x).item())
        point = point.plus(value, total * slope, -total * np.outer(slope, slope))
        if point.scores is None:
            return point
        return replace(point, scores=point.scores + np.outer(slope, lost))


def _lost_to_fitting(layout: Layout) -> Array:
    """Return each cluster's weighted leverage. What is common to all is shared out by weight."""
    panel, effects, weights = layout.panel, layout.panel.effects, layout.weights_by_row[layout.rows]
    own = (~effects.is_lacking).sum(axis=0)
    n_common = (effects.rank - own.sum() + panel.n_params - 1) * layout.share
    if (within := layout.family.row_weights(panel.y)) is not None:
        inverse = inverse_and_pivots(effects.own_information(within))[0]
        own = np.einsum("abm,abm->m", inverse, effects.own_sums(effects.loadings * within**2))
    each = 1.0 if layout.as_repeats else weights @ weights / weights.sum()
    shares = panel.clusters.sum(weights) / weights.sum()
    return np.asarray(panel.clusters.weighted(own) + n_common * each * shares)
