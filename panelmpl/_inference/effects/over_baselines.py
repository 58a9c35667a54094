"""Survival in Cox's model, summed over rows that each follow their stratum's baseline."""

import numpy as np
from numpy.polynomial import chebyshev

from panelmpl._arrays import Array
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.fit import Fit
from panelmpl._inference.baselines import Baselines
from panelmpl._inference.effects.averages import Average, Total
from panelmpl._inference.effects.measures import Measure
from panelmpl._layout.layout import Layout

# Chebyshev's series in the log hazard then has nine digits.
_TERMS_PER_UNIT, _FEWEST_TERMS = 7, 16


class OverBaselines(Average):
    """In a total, `by_effects` has a line of slopes in the baselines' steps."""

    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit)
        self._baselines = Baselines(layout, fit.params, fit.intercepts.values)
        self.notes = ["each on its stratum's baseline."]

    @property
    def reach(self) -> Array:
        return np.asarray(self._baselines.ends[self.groups])

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        baselines, fit = self._baselines, self.fit
        eta = fit.params @ columns + self.offset + fit.intercepts.values[self.groups]
        work = self._survival if measure.which == "survival" else self._restricted_mean
        values, slopes, by_steps = work(eta, measure.time, members)
        gradient = members * slopes @ columns.T - by_steps * baselines.steps @ baselines.means.T
        return [Total(values, gradient, by_effects=by_steps)]

    def _survival(self, eta: Array, time: float, members: Array) -> tuple[Array, Array, Array]:
        """Return the rows' values and their slopes in `eta`, and the totals' in the steps."""
        baselines, count = self._baselines, len(self._baselines.ends)
        is_passed, risk = baselines.times <= time, np.exp(eta)
        hazards = np.bincount(baselines.strata.owners, baselines.steps * is_passed, count)
        survival = np.exp(-risk * hazards[self.groups])
        by_hazard = summed(members * -(survival * risk), self.groups, count)
        slopes = -survival * risk * hazards[self.groups]
        return survival, slopes, baselines.strata.spread(by_hazard) * is_passed

    def _restricted_mean(
        self, eta: Array, time: float, members: Array
    ) -> tuple[Array, Array, Array]:
        baselines, strata = self._baselines, np.unique(self.groups)
        values, slopes = np.full(len(eta), time), np.zeros(len(eta))
        by_steps = np.zeros((len(members), len(baselines.steps)))
        starts, ends = baselines.strata.starts[strata], baselines.passed(strata, np.array(time))
        bounds = np.searchsorted(self.groups, [strata, strata + 1]).T
        for start, end, (first, last) in zip(starts, ends, bounds, strict=True):
            if start == end:
                continue
            own, rows = slice(start, end), slice(first, last)
            nodes, to_rows = _interpolation(eta[rows])
            exposure = np.outer(baselines.steps[own].cumsum(), np.exp(nodes))
            areas = np.exp(-exposure) * np.diff(baselines.times[own], append=time)[:, None]
            values[rows] = baselines.times[start] + to_rows @ areas.sum(axis=0)
            slopes[rows] = -to_rows @ (areas * exposure).sum(axis=0)
            later = (members[:, rows] * np.exp(eta[rows])) @ to_rows @ areas.T
            by_steps[:, own] = -later[:, ::-1].cumsum(axis=1)[:, ::-1]
        return values, slopes, by_steps

    def through_effects(self, total: Total, members: Array, is_robust: bool) -> Array:
        baselines, hazards = self._baselines, self._baselines.hazards
        pulls = np.empty((len(members), len(baselines.order)))
        pulls[:, baselines.order] = total.by_effects * baselines.scales
        if is_robust:
            return np.array([hazards.integral(line / hazards.totals) for line in pulls])
        spreads = np.zeros((len(members), len(self.layout.rows)))
        spreads[:, hazards.sets.failing] = pulls * hazards.steps
        return spreads


def _interpolation(eta: Array) -> tuple[Array, Array]:
    """Return a few log hazards, and the matrix that takes a smooth function from them to `eta`."""
    centre, reach = (eta.max() + eta.min()) / 2, np.ptp(eta) / 2 + 1e-3
    count = int(2 * reach * _TERMS_PER_UNIT) + _FEWEST_TERMS
    if len(eta) <= count:
        return eta, np.eye(len(eta))
    nodes = chebyshev.chebpts1(count)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    return centre + reach * nodes, chebyshev.chebvander(
        (eta - centre) / reach, count - 1
    ) @ to_series
