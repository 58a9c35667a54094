"""The baseline hazards of Cox's model, as Breslow estimates them, with Efron's way for ties."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import warn
from panelmpl._estimators.defaults import Design
from panelmpl._families.survival.risk_sets import Hazards, RiskSets
from panelmpl._input.formulas.design import build
from panelmpl._layout.layout import Layout

_ROUNDING = 1e-12


class Baselines:
    """The failures are sorted by stratum and time, and the `strata` are runs of them.

    At each, a row whose predictor is zero gains a hazard of `steps`, and the covariates in the risk
    set have these `means`. A stratum is followed until its `ends`.
    """

    def __init__(self, layout: Layout, params: Array, intercepts: Array) -> None:
        sample, rows = layout.sample, layout.rows
        columns = build(layout.description.design, sample.values, rows)
        eta = params @ columns + sample.offset[rows] + intercepts[sample.groups[rows]]
        self.hazards = hazards = Hazards(RiskSets(layout.panel.y), eta)
        sets, failing = hazards.sets, rows[hazards.sets.failing]
        self.order = order = np.lexsort((sample.response[failing], sample.groups[failing]))
        self.times, groups = sample.response[failing][order], sample.groups[failing]
        self.strata = Clusters(np.bincount(groups, minlength=len(sample.labels)))
        self.scales = np.exp(-hazards.centres[sets.stratum[sets.failing]])[order]
        self.steps, self.means = (
            hazards.steps[order] * self.scales,
            hazards.means(columns)[:, order],
        )
        repeats = layout.repeats(groups[order])
        self._variances = self.steps**2 / (1.0 if repeats is None else repeats)
        self.ends = np.zeros(len(sample.labels))
        np.maximum.at(self.ends, sample.groups[sample.modelled], sample.response[sample.modelled])
        _warn_of_small_strata(layout)

    def passed(self, groups: Integers, times: Array) -> Integers:
        """Return the place among the failures that follows each stratum's last by its time."""
        return np.searchsorted(self.strata.owners + 1j * self.times, groups + 1j * times, "right")

    def log_hazards(self, groups: Integers, times: Array) -> tuple[Array, Array, Array]:
        """Return the log cumulative hazards, their slopes in the parameters, and their variances.

        They are NaN where the stratum is unknown, or is no longer followed.
        """
        is_known = (groups >= 0) & (times <= self.ends[groups] * (1 + _ROUNDING))
        starts, ends = self.strata.starts[groups], self.passed(groups, np.nan_to_num(times))
        lines = np.vstack([self.steps, self._variances, self.steps * self.means])
        # On one scale, no stratum's digits are lost in the running sum of those before it.
        scales = np.bincount(self.strata.owners, self.steps, len(self.ends)) + 1e-300
        sums = np.pad(lines / self.strata.spread(scales), ((0, 0), (1, 0))).cumsum(axis=1)
        hazard, variance, *slopes = (sums[:, ends] - sums[:, starts]) * scales[groups]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                np.where(is_known, np.log(hazard), np.nan),
                np.nan_to_num(-np.array(slopes) / hazard),
                np.nan_to_num(variance / hazard**2),
            )


def _warn_of_small_strata(layout: Layout) -> None:
    """The bias of a curve is of order 1 / T, and the error of their mean of order 1 / sqrt(N T)."""
    design = Design.of(layout)
    if design.n_clusters > design.size:
        warn(
            f"The strata are too small for a baseline of their own: there are "
            f"{design.n_clusters:,.0f}, of about {design.size:.0f} subjects each. Cox's curves are "
            "then too high, and end early. For curves fit StratSpline, whose strata share the "
            "form of their baseline.",
            SpecificationWarning,
        )
