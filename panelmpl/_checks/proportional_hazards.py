"""Grambsch and Therneau's (1994) score test that Cox's hazard ratios are constant in time.

Each coefficient is given a slope in the Kaplan-Meier share of failures, as in R's `cox.zph`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._families.survival.risk_sets import Hazards, RiskSets
from panelmpl._layout.kaplan_meier import KaplanMeier
from panelmpl._layout.layout import Layout

GLOBAL = "global"
_MOST_ROWS, _LEVEL = 40_000, 0.002
# How far a term must move the log hazard, from the first quartile of the failures to the third.
_NOTICEABLE = 0.1


class SlopesInTime:
    """The `scores` of the columns' slopes in time, and their `information` given the estimates."""

    def __init__(self, layout: Layout, fit: Fit, max_rows: int | None = None) -> None:
        panel, rows, sample = layout.panel, layout.rows, layout.sample
        among = sample.modelled
        if max_rows is not None and panel.n_rows > max_rows:
            chosen = panel.clusters.thinned(max_rows)
            panel, rows = panel.select(chosen), rows[panel.clusters.spread(chosen)]
            among = np.bincount(rows, minlength=len(among)) > 0
        hazards = Hazards(RiskSets(panel.y), panel.values(layout.to_engine(fit.params))[0])
        failing, self._design = hazards.sets.failing, layout.description.design
        time = -KaplanMeier(layout, among, False).before(sample.response[rows[failing]])
        self.quartiles = np.quantile(time := time - time.mean(), [0.25, 0.75])
        # On the user's columns, each term has lines of its own.
        to_engine = np.linalg.inv(layout.to_params)
        self._columns = columns = to_engine.T @ panel.indices[0].columns
        weights = panel.clusters.weighted_rows(np.ones(len(rows)))
        plain, cross, own = (
            hazards.information(columns, weights[failing] * time**power) for power in range(3)
        )
        explained = cross @ layout.for_user(np.linalg.pinv(_on_axes(plain, layout.to_params)))
        by_row = hazards.row_scores(columns, time) - explained @ hazards.row_scores(columns)
        self.scores, self.information = by_row @ weights, own - explained @ cross
        self._covariance = self.information
        if "weights" in sample.specification.arguments and not layout.as_repeats:
            # Sampling weights are no counts, so the information is no variance.
            self._covariance = np.cov(own := summed(by_row * weights, _units(layout, rows)))
            self._covariance = np.atleast_2d(self._covariance) * own.shape[1]

    @property
    def terms(self) -> dict[str, list[int]]:
        terms: dict[str, list[int]] = {}
        for k, column in enumerate(self._design):
            if not column.is_hidden:
                terms.setdefault(column.term, []).append(k)
        return terms

    def table(self) -> pd.DataFrame:
        every = [k for own in self.terms.values() for k in own]
        lines = [self._test(own) for own in (*self.terms.values(), every)]
        table = pd.DataFrame(lines, [*self.terms, GLOBAL], ["statistic", "df"])
        return table.assign(pvalue=special.chdtrc(table["df"], table["statistic"]))

    def _test(self, own: list[int]) -> tuple[float, int]:
        inverse, rank = self._inverse(self._covariance, own)
        return float(self.scores[own] @ inverse @ self.scores[own]), rank

    def _inverse(self, matrix: Array, own: list[int]) -> tuple[Array, int]:
        """A column that acts at one time alone has no slope in time."""
        scale = 1 / self._columns[own].std(axis=1)
        sizes, axes = np.linalg.eigh(_on_axes(matrix[np.ix_(own, own)], np.diag(scale)))
        is_firm = sizes > 1e-10 * max(sizes.max(), 1.0)
        axes = scale[:, None] * axes[:, is_firm]
        return axes / sizes[is_firm] @ axes.T, int(is_firm.sum())

    def changes(self, term: str) -> tuple[Array, float]:
        """Return how a term's coefficients move between the quartiles, and the log hazards' SD."""
        own = self.terms[term]
        moves = self._inverse(self.information, own)[0] @ self.scores[own] * np.ptp(self.quartiles)
        return moves, float(np.std(moves @ self._columns[own]))


def _on_axes(matrix: Array, axes: Array) -> Array:
    return np.asarray(axes.T @ matrix @ axes)


def _units(layout: Layout, rows: Integers) -> Integers:
    subjects = layout.sample.subjects
    return np.arange(len(rows)) if subjects is None else layout.sample.subjects_in_clusters(rows)


def check_proportional_hazards(case: Case) -> Iterator[Verdict]:
    layout, fit = case.layout, case.fit
    if not (layout.family.has_free_baseline and fit.converged):
        return
    slopes = SlopesInTime(layout, fit, _MOST_ROWS)
    pvalues = slopes.table()["pvalue"].fillna(1.0).to_numpy()
    term = list(slopes.terms)[pvalues[:-1].argmin()]
    moves, spread = slopes.changes(term)
    shift = np.abs(moves / fit.bse[slopes.terms[term]]).max()
    verdict = Verdict(term=term, pvalue=pvalues[-1], shift=shift)
    if pvalues[-1] < _LEVEL and spread > _NOTICEABLE:
        verdict = verdict.failing(
            Kind.WRONG_LAW,
            f"The hazards are not proportional (p = {pvalues[-1]:.1g}), least of all in {term!r}. "
            "Its hazard ratio is then an average, which depends on the length of follow-up.",
            "See test_proportional_hazards(). Make strata of a term that fails, or split the "
            "follow-up with entry= and give the term an effect in each part.",
        )
    yield verdict
