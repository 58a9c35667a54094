"""Test whether a covariate reacts to the last response.

If none does, a covariate's next value says nothing more about a row. Shocks that persist tie the
response to its last value as much as to its next, so the two coefficients must also differ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.remaining_bias import no_method_is_right
from panelmpl._checks.remedies import allow_for_feedback
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._estimators.findings import Kind
from panelmpl._layout.in_time import InTime

_MOST_ROWS, _MOST_COVARIATES = 30_000, 25
_LEVEL = 0.002
_TINY = 1e-300


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, family = case.layout, case.fit, case.layout.family
    if layout.sample.periods is None or layout.description.specification.feedback:
        return
    if family.models_missingness or family.is_censored or not fit.converged:
        return
    if no_method_is_right(layout) or not len((rows := _Rows(case)).tested):
        return
    leads, pvalues = rows.leads()
    bias = rows.bias(leads)
    shifts = np.nan_to_num(np.abs(bias) / fit.bse[rows.tested])
    pvalues = pvalues * len(pvalues)
    is_clear = pvalues < _LEVEL
    worst = int(np.argmax(shifts * is_clear) if is_clear.any() else np.argmin(pvalues))
    name = layout.description.names[rows.tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalues[worst], shift=shifts[worst])
    if is_clear[worst] and shifts[worst] > 1:
        verdict = verdict.failing(
            Kind.FEEDBACK,
            f"{name!r} seems to react to earlier responses: its next value predicts the current "
            f"one. That biases its coefficient by roughly {bias[worst]:+.2g}, or "
            f"{shifts[worst]:.1f} standard errors.",
            allow_for_feedback(layout),
        )
    yield verdict


class _Rows:
    """Some clusters at the fit, with their rows in the order of time."""

    def __init__(self, case: Case) -> None:
        layout, whole = case.layout, case.layout.panel
        assert layout.sample.periods is not None
        if whole.absorbed is not None:
            assert case.likelihood is not None
            levels = case.likelihood.top.intercepts[len(whole.clusters) :]
            whole = replace(
                whole, offset=whole.offset + levels[whole.absorbed.codes], absorbed=None
            )
        chosen = whole.clusters.thinned(max(_MOST_ROWS, whole.clusters.sizes[0] + 1))
        panel, rows = whole.select(chosen), layout.rows[whole.clusters.spread(chosen)]
        self._clusters = clusters = panel.clusters
        self._repeats = layout.repeats(layout.description.informative[chosen])
        order = np.lexsort((layout.sample.periods[rows], layout.sample.groups[rows]))
        self._in_time = in_time = InTime(layout, rows[order])
        self._given = in_time.columns[: layout.description.lags.start]
        self.tested = np.flatnonzero(in_time.can_react[: len(self._given)])[:_MOST_COVARIATES]

        point = ProfileLikelihood(panel, layout.family)(layout.to_engine(case.fit.params))
        d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
        curvature = np.broadcast_to(np.abs(d[0, 0]), order.shape)
        self._scores = clusters.weighted_rows(d[0,][order])
        self._weights = clusters.weighted_rows(curvature[order]) + _TINY
        self._length = float(self._weights.sum() / clusters.mean(self._weights).sum())

    def leads(self) -> tuple[Array, Array]:
        """Return the next values' coefficients after one Newton step, and their p-values."""
        clusters, count = self._clusters, len(self.tested)
        own, is_later = self._given[self.tested], clusters.places > 0
        moves = (own - np.roll(own, 1, axis=1)) * is_later
        added = np.vstack([np.roll(moves, -1, axis=1), -moves])
        added -= self._in_time.period_means(added)
        lines, scales = self._standardised(np.vstack([added, self._given]))
        information = lines * self._weights @ lines.T
        bread = np.linalg.pinv(information, 1e-9, hermitian=True)
        influence = bread @ clusters.weighted_sum(lines, self._scores) / scales
        ahead, behind = influence[:count], influence[count : 2 * count]
        # In pairs, for one, the next value cannot be told from the current one.
        is_known = (bread @ information).diagonal()[:count] > 0.999
        pvalues = np.maximum(self._pvalues(ahead), self._pvalues(ahead - behind))
        return ahead.sum(axis=1) * is_known, np.where(is_known, pvalues, 1.0)

    def bias(self, leads: Array) -> Array:
        """To first order, this is the bias in a linear model with autoregressive covariates."""
        own, length = self._given[self.tested], self._length
        own = self._clusters.centre(own - self._in_time.period_means(own))
        products = own * np.roll(own, 1, axis=1) * (self._clusters.places > 0)
        correlation = products.sum(axis=1) / ((own**2).sum(axis=1) + _TINY)
        # The factor in the length restores what the centring takes from the correlation.
        alone = -leads * (1 + correlation) * (1 + 1 / length) / max(length - 1, 1)
        # The lagged responses are estimated too, and pass their share of the bias on.
        lines, scales = self._standardised(self._in_time.columns)
        information, count = lines * self._weights @ lines.T, len(self._given)
        scores = information[:count, self.tested] @ (alone * scales[self.tested, 0])
        bias = np.linalg.pinv(information, 1e-9, hermitian=True)[:, :count] @ scores
        return np.asarray(bias / scales[:, 0])[self.tested]

    def _standardised(self, lines: Array) -> tuple[Array, Array]:
        clusters, weights = self._clusters, self._weights
        means = clusters.weighted_sum(lines, weights) / clusters.sum(weights)
        lines = lines - clusters.spread(means)
        scales = np.sqrt(lines**2 @ weights)[:, None] + _TINY
        return lines / scales, scales

    def _pvalues(self, influence: Array) -> Array:
        """The influences are not centred, so a few clusters cannot make a test significant."""
        squares = influence**2 if self._repeats is None else influence**2 / self._repeats
        ratios = np.abs(influence.sum(axis=1)) / np.sqrt(squares.sum(axis=1) + _TINY)
        return np.asarray(2 * special.ndtr(-ratios))
