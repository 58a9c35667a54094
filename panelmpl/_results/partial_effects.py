"""Average partial effects of the static binary models."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from panelmpl._arrays import Array
from panelmpl._families.binary import Binary
from panelmpl._families.selection import Selection
from panelmpl._fitting.fit import Fit, sandwich
from panelmpl._input.design import build
from panelmpl._results.changes import Changes, Values
from panelmpl._results.tables import Report, coefficient_table
from panelmpl._results.wald import critical_value

if TYPE_CHECKING:
    from panelmpl._models.base import PanelModel


class PartialEffects:
    """Average partial effects on the probability of a 1.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
    margeff_cov : DataFrame
    """

    def __init__(self, effects: pd.Series, covariance: Array, notes: list[str]) -> None:
        self.margeff, self._notes = effects, notes
        self.margeff_cov = pd.DataFrame(covariance, effects.index, effects.index)
        self.margeff_se = pd.Series(np.sqrt(covariance.diagonal()), effects.index)
        self.tvalues = self.margeff / self.margeff_se
        self.pvalues = pd.Series(2 * stats.norm.sf(np.abs(self.tvalues)), effects.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals at the level 1 - `alpha`, in the columns 0 and 1."""
        reach = critical_value(alpha) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, errors, tests and intervals, in statsmodels' columns."""
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(columns, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return `summary_frame` as a report, with notes on the method."""
        table = coefficient_table("", self.summary_frame(alpha), alpha, "dy/dx")
        return Report("Average partial effects", [], [table], self._notes)


def partial_effects(model: PanelModel, fit: Fit, dummy: bool) -> PartialEffects:
    sample, layout = model._data()
    description, panel, family = layout.description, layout.problem.panel, layout.problem.family
    if not isinstance(family, Binary | Selection) or sample.periods is not None:
        raise NotImplementedError(
            "get_margeff is for the static binary models. Compare predict() on changed rows "
            "instead."
        )
    k, rows, clusters = len(description.design), layout.rows, panel.clusters
    beta, fitted = fit.params[:k], description.fitted
    base = clusters.spread(fit.intercepts.values[fitted]) + panel.offset
    is_corrected = fit.options.method != "profile"
    bias, variance = _intercept_errors(model, fit, family) if is_corrected else (0.0, 0.0)

    def response(values: Values) -> tuple[Array, Array]:
        """Return the corrected mean's cluster sums, and their total gradient."""
        columns = build(description.design, values, rows)
        eta = base + beta @ columns
        at, probability = family.link(eta), family.link.cdf(eta)
        density = probability * at.slope1
        by_intercept, bend = clusters.sum(density), clusters.sum(density * (at.slope0 + at.slope1))
        gradient = fit.intercepts.slopes[:, fitted] @ by_intercept
        gradient[:k] += columns @ density
        return clusters.sum(probability) - bias * by_intercept - variance * bend / 2, gradient

    sizes = np.bincount(sample.groups[sample.modelled], minlength=len(sample.labels))
    changes = list(Changes(sample, layout, dummy))
    shares, gradients = (
        np.zeros((len(changes), len(sizes))),
        np.zeros((len(changes), len(fit.params))),
    )
    for j, change in enumerate(changes):
        before, after = (
            response({**sample.values, **values}) for values in (change.before, change.after)
        )
        scale = (change.step or 1.0) * sizes.sum()
        shares[j, fitted], gradients[j] = (
            (after[0] - before[0]) / scale,
            (after[1] - before[1]) / scale,
        )
    effects = shares.sum(axis=1)
    nests = None if fit.options.nests is None else fit.options.nests[sizes > 0]
    sampling = sandwich((shares - np.outer(effects, sizes / sizes.sum()))[:, sizes > 0], nests)
    jumps = [change.name for change in changes if change.step is None]
    notes = [
        f"Averaged over {sizes.sum()} rows, with dropped clusters counting as zero.",
        "Corrected for estimated intercepts."
        if is_corrected
        else "Not corrected for estimated intercepts.",
        "An effect runs through every term that holds the variable, interactions included.",
        *([f"Discrete changes: {', '.join(jumps)}."] if jumps else []),
    ]
    covariance = sampling + gradients @ fit.covariance @ gradients.T
    return PartialEffects(
        pd.Series(effects, [change.name for change in changes]), covariance, notes
    )


def _intercept_errors(
    model: PanelModel, fit: Fit, family: Binary | Selection
) -> tuple[Array, Array]:
    """Return the first-order bias and the variance of each estimated intercept."""
    panel, point = model._layout.problem.panel, model._profile_at(fit.params)
    indices = panel.values(point.x, point.intercepts)
    information, skew = np.zeros((2, panel.clusters.n_rows))
    for outcome in family.outcomes():
        d = family.derivatives(outcome, indices)
        chance = np.exp(d[()])
        information += chance * d[0,] ** 2
        skew += chance * (d[0,] * d[0, 0] + d[0, 0, 0] / 2)
    total = panel.clusters.sum(information)
    # The expansion means nothing for a cluster that is predicted almost perfectly.
    variance = np.where(total > 1e-3, 1 / np.maximum(total, 1e-3), 0.0)
    return panel.clusters.sum(skew) * variance**2, variance
