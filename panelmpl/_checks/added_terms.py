"""Score tests of terms that are made from the covariates' course in time."""

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks.base import Case
from panelmpl._checks.remaining_bias import no_method_is_right
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.joint.profile import profile_likelihood
from panelmpl._layout.in_time import InTime
from panelmpl._layout.visit_order import visit_numbers

_MOST_ROWS, _MOST_COVARIATES = 30_000, 25
# In typical clusters' information. A few large counts would otherwise leave no power.
_HEAVIEST = 2.0
# Over all the covariates together.
LEVEL = 0.002
TINY = 1e-300


def can_add_terms(case: Case) -> bool:
    layout, family = case.layout, case.layout.family
    if layout.sample.periods is None or layout.description.specification.feedback:
        return False
    is_complete = not (family.models_missingness or family.is_censored)
    return is_complete and case.fit.converged and not no_method_is_right(layout)


def worst_shift(bias: Array, errors: Array, pvalues: Array) -> tuple[int, float, float, bool]:
    """Return the covariate to report, its p-value and shift, and whether that is a fault."""
    shifts, pvalues = np.nan_to_num(np.abs(bias) / errors), pvalues * len(pvalues)
    is_clear = pvalues < LEVEL
    worst = int(np.argmax(shifts * is_clear) if is_clear.any() else np.argmin(pvalues))
    return worst, pvalues[worst], shifts[worst], bool(is_clear[worst] and shifts[worst] > 1)


class AddedTerms:
    """Some clusters at the fit, with their rows in the order of time.

    The covariates that are `tested` are more than functions of time. `net_columns` are all the
    columns, less what the effects absorb.
    """

    def __init__(self, case: Case) -> None:
        layout, whole, description = case.layout, case.layout.panel, case.layout.description
        if whole.absorbed is not None:
            assert case.likelihood is not None
            whole = whole.without_levels(case.likelihood.top.intercepts)
        chosen = whole.clusters.thinned(max(_MOST_ROWS, whole.clusters.sizes[0] + 1))
        panel, rows = whole.select(chosen), layout.rows[whole.clusters.spread(chosen)]
        self.clusters = clusters = panel.clusters
        repeats = layout.repeats(description.informative[chosen])
        self._repeats = np.ones(len(clusters)) if repeats is None else repeats
        sample, periods = layout.sample, layout.sample.periods
        times = visit_numbers(sample, rows, clusters)[0] if periods is None else periods[rows]
        order = np.lexsort((times, sample.groups[rows]))
        self.in_time, self.times = InTime(layout, rows[order], times[order]), times[order]
        self.is_observed = ~np.isnan(sample.response[rows[order]])
        self.given = self.in_time.columns[: description.lags.start]
        candidates = np.flatnonzero(self.in_time.can_react[: len(self.given)])
        self.tested = candidates[candidates >= description.n_hidden][:_MOST_COVARIATES]
        first, self._effects = panel.indices[0], panel.effects.take(clusters, order)
        scaling = layout.to_params[first.parameters, first.parameters]
        self.net_columns = np.linalg.solve(scaling.T, first.columns[:, order])

        point = profile_likelihood(panel, layout.family)(layout.to_engine(case.fit.params))
        d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
        curvature = np.broadcast_to(np.abs(d[0, 0]), order.shape)
        self.scores = clusters.weighted_rows(d[0,][order])
        self.weights = clusters.weighted_rows(curvature[order]) + TINY
        # Where a few clusters hold most of the information, as large counts do, no test has power.
        held = clusters.sum(self.weights) / self._repeats
        typical = np.exp(np.average(np.log(held), weights=self._repeats))
        self._tempered = np.minimum(_HEAVIEST * typical / held, 1.0)

    def influences(self, added: Array, others: Array, n_lags: int = 0) -> tuple[Array, Array]:
        """Return each cluster's share of the `added` terms' coefficients after one Newton step.

        Also mark those that the rows can tell from the `others`, which end in `n_lags` lagged
        responses. Their scores' mean is the bias that the fit has removed, so it is taken out.
        """
        lines, scales = self.standardised(np.vstack([added, others]))
        information = lines * (self.weights * self.clusters.spread(self._tempered)) @ lines.T
        bread = np.linalg.pinv(information, 1e-9, hermitian=True)
        scores = self.clusters.weighted_sum(lines, self.scores) * self._tempered
        lags = scores[len(scores) - n_lags :]
        lags -= np.average(lags / self._repeats, 1, self._repeats, keepdims=True) * self._repeats
        influence = bread @ scores / scales
        return influence[: len(added)], (bread @ information).diagonal()[: len(added)] > 0.999

    def influences_on_bias(self, added: Array, *others: Array) -> Array | None:
        """Return each cluster's share of the bias that leaving out `added` gives each column.

        Return nothing if the rows cannot tell any of them from the columns and the `others`.
        """
        columns, k = self.net_columns, len(self.net_columns)
        n_lags = k - len(self.given)
        influence, is_known = self.influences(added, np.vstack([*others, columns]), n_lags)
        if not is_known.any():
            return None
        lines, scales = self.standardised(np.vstack([columns, added]))
        within, across = np.hsplit(lines[:k] * self.weights @ lines.T, [k])
        shares = np.linalg.pinv(within, 1e-9, hermitian=True) @ across
        return np.asarray(shares * scales[k:].T / scales[:k] * is_known @ influence)

    def standardised(self, lines: Array) -> tuple[Array, Array]:
        """What is left of a line that the own effects absorb is rounding, and is zeroed."""
        net = net_of_own(self._effects, lines, self.weights)
        scales = np.sqrt(net**2 @ self.weights)[:, None] + TINY
        is_left = scales > 1e-11 * np.sqrt(lines**2 @ self.weights)[:, None]
        return net * is_left / scales, scales

    def pvalues(self, influence: Array) -> Array:
        """The influences are not centred, so a few clusters cannot make a test significant."""
        squares = (influence**2 / self._repeats).sum(axis=1)
        ratios = np.abs(influence.sum(axis=1)) / np.sqrt(squares + TINY)
        return np.asarray(2 * special.ndtr(-ratios))
