"""The half-panel jackknife of Dhaene and Jochmans (2015).

Feedback biases a fit by about a constant over the clusters' length. Giving each half of a cluster
its own intercept doubles that bias, and so shows it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError, held_warnings, listing
from panelmpl._estimators.base import Estimator, Solution, Task
from panelmpl._estimators.feedback.base import ForFeedback, record
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._layout.in_time import InTime
from panelmpl._layout.layout import Layout, lay_out

# Of a covariate's variation within halves, the least that each half must have.
_LEAST_SHARE = 0.05
# By simulation, the jackknife leaves about this over T^2 of what it removes. The next figure is in
# standard errors.
_LEFT, _TOLERATED = 5.0, 0.6
_TOO_SHORT = "The clusters are too short for feedback=True"


class Jackknife(ForFeedback):
    name = "jackknife"

    def __init__(self, inner: Estimator) -> None:
        self._inner, self.title = inner, f"jackknifed {inner.title}"

    @property
    def key(self) -> str:
        return self._inner.key

    def solve(self, task: Task) -> Solution:
        layout, names = task.layout, task.layout.description.names
        plain = replace(task, options=task.options.plain)
        whole, halves = self._inner.solve(plain), _Halves(layout)
        split, of_halves = halves.solve(self._inner, plain)
        corrected = halves.corrected
        theirs = [split.description.names.index(names[k]) for k in corrected]
        # A function of time alone cannot react, and only follows the other estimates.
        covariance = whole.fit.covariance
        follow = covariance[:, corrected] @ np.linalg.pinv(covariance[np.ix_(corrected, corrected)])
        follow *= halves.factor
        correction = follow @ (whole.fit.params[corrected] - of_halves.fit.params[theirs])
        influence, parents = _influence(layout, whole), split.description.informative // 2
        gaps = influence[corrected]
        places = np.searchsorted(layout.description.informative, parents)
        np.subtract.at(gaps.T, places, _influence(split, of_halves)[theirs].T)
        fit = record(
            task,
            layout.to_engine(whole.fit.params + correction),
            layout.to_engine(influence + follow @ gaps),
            whole.fit.converged and of_halves.fit.converged,
            whole.fit.iterations,
        )
        if self._inner.is_random(whole.fit):
            ours = self._inner.monte_carlo_errors(layout, whole)
            other = np.abs(follow) @ self._inner.monte_carlo_errors(split, of_halves)[theirs]
            fit.pattern_errors = np.hypot(ours + np.abs(follow) @ ours[corrected], other)
        left = np.nan_to_num(_LEFT / halves.length**2 * np.abs(correction) / fit.bse)
        if left.max() > _TOLERATED:
            message = (
                f"{_TOO_SHORT}: it may leave a bias of {left.max():.1f} standard errors in "
                f"{names[left.argmax()]!r}. Fit PanelNormal or PanelPoisson, whose equations "
                "hold at any length."
            )
            fit.findings.append(Finding(message, Kind.REMAINING_BIAS))
        return Solution(fit)


def _influence(layout: Layout, solution: Solution) -> Array:
    likelihood = solution.likelihood
    assert isinstance(likelihood, FixedEffectsLikelihood)
    return np.asarray(
        layout.to_params @ likelihood.bread(layout) @ likelihood.scores(layout).values
    )


class _Halves:
    """The parameters `corrected` move by `factor` times their gap from the halves' estimates."""

    def __init__(self, layout: Layout) -> None:
        self._layout, clusters = layout, layout.panel.clusters
        sizes = np.column_stack([clusters.sizes // 2, clusters.sizes - clusters.sizes // 2])
        if not (sizes > 1).all(axis=1).any():
            raise EstimationError(f"{_TOO_SHORT}, which needs at least four rows in each.")
        self._is_second: Mask = clusters.places >= clusters.spread(sizes[:, 0])
        in_time, count = InTime(layout, layout.rows), layout.panel.n_params
        can_react = in_time.can_react
        self.corrected = np.flatnonzero(np.append(can_react, np.ones(count - len(can_react))))
        within = Clusters(sizes[sizes > 0]).centre(in_time.columns) ** 2
        total = (clusters.centre(in_time.columns) ** 2).sum(axis=1)
        parts = np.array([within @ self._is_second, within @ ~self._is_second])
        self._refuse(
            np.flatnonzero(
                can_react & (parts.min(0) <= _LEAST_SHARE * parts.sum(0) + 1e-12 * total)
            )
        )
        whole, half = (_unit_bias(own, clusters) for own in (clusters.sizes[:, None], sizes))
        self.length, self.factor = 1 / whole, whole / (half - whole)

    def _refuse(self, positions: Integers) -> None:
        if len(positions):
            names = listing(self._layout.description.names[k] for k in positions)
            raise EstimationError(
                f"feedback=True cannot correct {names}, which must vary within both the first and "
                "the second halves of the clusters. Leave the term out, or fit the periods in "
                "which it varies."
            )

    def solve(self, estimator: Estimator, task: Task) -> tuple[Layout, Solution]:
        layout, sample, description = self._layout, self._layout.sample, self._layout.description
        groups = np.full(len(sample.groups), -1)
        groups[layout.rows] = 2 * sample.groups[layout.rows] + self._is_second
        halved = replace(
            sample,
            groups=groups,
            labels=pd.RangeIndex(2 * len(sample.labels)),
            modelled=groups >= 0,
            weights=None if sample.weights is None else sample.weights.repeat(2),
        )
        try:
            with held_warnings():
                split = lay_out(halved, layout.family, description)[0]
                split = split.with_repeats() if layout.as_repeats else split
                solution = estimator.solve(replace(task, data=split, start=None))
        except EstimationError:
            raise EstimationError(
                f"{_TOO_SHORT}: their halves have no estimate. Use fewer covariates, or longer "
                "clusters."
            ) from None
        is_lost = ~np.isin(description.names, split.description.names)
        self._refuse(self.corrected[is_lost[self.corrected]])
        return split, solution


def _unit_bias(sizes: Integers, clusters: Clusters) -> float:
    """Return 1/T for pieces of any `sizes`, which has a line for each cluster."""
    information = clusters.weighted(np.maximum(sizes - 1, 0).T)
    return float((information / np.maximum(sizes.T, 1)).sum() / information.sum())
