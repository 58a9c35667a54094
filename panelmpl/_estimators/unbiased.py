"""The estimators of the models whose intercepts leave no bias. They answer for the MPL."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.joint.profile import JointProfile
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._engine.newton import ascend
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.absorbed import sorting
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.search import Maximum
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
        near, (n_rows, *_) = ml.best.point, task.data.n_informative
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

    def cluster_scores(self, at: Point) -> Array:
        of_sigma = np.outer(np.eye(len(at.x))[-1] / at.x[-1], self.lost)
        return np.asarray(self._profile.cluster_scores(at) + of_sigma)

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


# The Poisson fit with several absorbed sets, less the bias found by Weidner and Zylkin (2021).
#
# The intercepts alone leave no bias. But once they are profiled out, the score is no longer linear
# in the error of the levels. Both terms of its mean are taken from the clusters' residuals, so they
# hold for any variance and any dependence within a cluster. Adding a linear term to the profile
# likelihood removes that mean, and keeps likelihood ratios at hand.


# A part with more levels, or more pairs of a level and a cluster, is left as it is.
_MOST_LEVELS, _MOST_CELLS = 1000, 20_000_000


class Gravity(PseudoLikelihood):
    name = "corrected-ppml"
    title = "Poisson fit with the correction of Weidner and Zylkin"

    def suits(self, further: FurtherEffects | None) -> bool:
        return (
            super().suits(further)
            and further is not None
            and not further.as_dummies
            and len(further.given_sets) > 1
        )

    def objective(self, task: Task, ml: Point) -> Objective:
        return _Tilted(task.layout, ml)

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        start = ml.best.point
        return Maximum(objective, ascend(objective, start.x, space_of(task), task.settings, start))


class _Tilted(JointProfile):
    def __init__(self, layout: Layout, ml: Point) -> None:
        super().__init__(layout.panel, layout.family)
        self._ml, self._tilt = ml, -_mean_score(layout, ml)

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        is_known = not scores and np.array_equal(x, self._ml.x)
        point = self._ml if is_known else super().__call__(x, near, scores=scores)
        return point.plus(float(self._tilt @ (x - self._ml.x)), self._tilt, 0 * point.hessian)

    def in_one_pass(self, x: Array, near: Point | None) -> None:
        return None


def _mean_score(layout: Layout, ml: Point) -> Array:
    """The clusters link each set's levels into parts, such as one exporter's years."""
    panel, absorbed, clusters = layout.panel, layout.panel.absorbed, layout.panel.clusters
    assert absorbed is not None
    d = layout.family.two_derivatives(panel.y, panel.values(ml.x, ml.intercepts))
    net = panel.indices[0].columns + panel.effects.on_rows(ml.drift)
    lines = clusters.weighted_rows(np.vstack([-d[0, 0], d[0,], -d[0, 0] * net]))
    repeats, owners = layout.repeats(layout.description.informative), clusters.owners
    total, overlaps = np.zeros(panel.n_params), absorbed.overlaps
    for codes, first, links in zip(absorbed.codes, overlaps.ends, overlaps.links, strict=False):
        of_clusters, of_levels = links[0]
        cluster_places, level_places = _places(of_clusters), _places(of_levels)
        heights, widths = np.bincount(of_clusters), np.bincount(of_levels)
        parts = clusters.spread(of_clusters)
        cells = cluster_places[owners] * widths[parts] + level_places[codes - first]
        members = np.split(sorting(parts), np.bincount(parts).cumsum())
        for part in np.flatnonzero((widths > 1) & (widths <= _MOST_LEVELS)):
            rows, shape = members[part], (heights[part], widths[part])
            if (size := shape[0] * shape[1]) <= _MOST_CELLS:
                tables = [np.bincount(cells[rows], own[rows], size).reshape(shape) for own in lines]
                copies = 1.0 if repeats is None else repeats[of_clusters == part, None]
                total += _within_part(tables[0], tables[1], np.array(tables[2:]), copies)
    return total


def _within_part(means: Array, residuals: Array, slopes: Array, copies: Array | float) -> Array:
    """The tables have a line for each cluster and a column for each level."""
    shares, scale = means / means.sum(axis=1, keepdims=True), means.sum(axis=0) ** -0.5
    information = (np.diag(means.sum(axis=0)) - means.T @ shares) * np.outer(scale, scale)
    # The constant has no information. Nothing below depends on it, so it may be given some.
    constant = 1 / (scale * np.linalg.norm(1 / scale))
    information += np.outer(constant, constant) + 1e-10 * np.eye(len(scale))
    errors = residuals @ (np.linalg.inv(information) * np.outer(scale, scale))
    by_own_error, by_variance = -errors / copies, shares @ (errors.T @ (errors / copies))
    return np.asarray(np.tensordot(slopes, by_own_error + by_variance))


def _places(parts: Integers) -> Integers:
    """Number the members of each part from zero."""
    places = np.empty(len(parts), np.intp)
    places[sorting(parts)] = Clusters(np.bincount(parts)).places
    return places
