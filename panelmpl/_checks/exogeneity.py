"""Score tests of strict exogeneity, by terms that are made from the covariates' paths in time."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import check_remaining_bias, no_method_is_right
from panelmpl._checks.information_matrix import is_sorted_by_response
from panelmpl._checks.staggered import check_staggered
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.joint.profile import profile_likelihood
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._families.features import Feature
from panelmpl._layout.in_time import InTime, visit_numbers
from panelmpl._layout.layout import Layout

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
    is_complete = not (family.models_missingness or family.is_censored or family.is_nominal)
    has_fault = not case.fit.converged or case.fails(check_staggered)
    return is_complete and not (has_fault or no_method_is_right(layout))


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


_ROWS_FOR_JACKKNIFE = 8
_OR_TRENDS = " Beside a lagged response, trends of the clusters' own look alike: see slopes=."


def check_feedback(case: Case) -> Iterator[Verdict]:
    """Test whether a covariate reacts to the last response.

    If none does, a covariate's next value says nothing more about a row. Shocks that persist tie
    the response to its last value as much as to its next, so the two coefficients must also differ.
    """
    if not can_add_terms(case) or not len((rows := case.once(AddedTerms)).tested):
        return
    leads, pvalues = _leads(rows)
    bias = _bias(rows, leads)
    worst, pvalue, shift, fails = worst_shift(bias, case.fit.bse[rows.tested], pvalues)
    name = case.layout.description.names[rows.tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift)
    if fails:
        verdict = verdict.failing(
            Kind.FEEDBACK,
            f"{name!r} seems to react to earlier responses: its next value predicts the current "
            f"one. That biases its coefficient by roughly {bias[worst]:+.2g}, or {shift:.1f} "
            "standard errors." + _OR_TRENDS * case.layout.family.has_lags,
            _remedy(case.layout),
        )
    yield verdict


def _remedy(layout: Layout) -> str:
    remedy = f"feedback=True{', and without slopes' * (layout.panel.slopes is not None)}"
    size = layout.sample.modelled.sum() / len(layout.sample.labels)
    if layout.family.has_forward_moments or size >= _ROWS_FOR_JACKKNIFE:
        return f"Build the model with {remedy}."
    return (
        "The clusters are too short for this model to allow for that. A linear one can: fit "
        f"PanelNormal with {remedy}."
    )


def _leads(rows: AddedTerms) -> tuple[Array, Array]:
    """Return the next values' coefficients, and their p-values."""
    own = rows.given[rows.tested]
    moves = (own - np.roll(own, 1, axis=1)) * (rows.clusters.places > 0)
    added = np.vstack([np.roll(moves, -1, axis=1), -moves])
    influence, is_known = rows.influences(added - rows.in_time.period_means(added), rows.given)
    # In pairs, for one, the next value cannot be told from the current one.
    (ahead, behind), is_known = np.split(influence, 2), is_known[: len(own)]
    pvalues = np.maximum(rows.pvalues(ahead), rows.pvalues(ahead - behind))
    return ahead.sum(axis=1) * is_known, np.where(is_known, pvalues, 1.0)


def _bias(rows: AddedTerms, leads: Array) -> Array:
    """To first order, this is the bias in a linear model with autoregressive covariates."""
    clusters, own, count = rows.clusters, rows.given[rows.tested], len(rows.given)
    length = float(rows.weights.sum() / clusters.mean(rows.weights).sum())
    own = clusters.centre(own - rows.in_time.period_means(own))
    products = own * np.roll(own, 1, axis=1) * (clusters.places > 0)
    correlation = products.sum(axis=1) / ((own**2).sum(axis=1) + TINY)
    # The factor in the length restores what the centring takes from the correlation.
    alone = -leads * (1 + correlation) * (1 + 1 / length) / max(length - 1, 1)
    # The lagged responses are estimated too, and pass their share of the bias on.
    lines, scales = rows.standardised(rows.in_time.columns)
    information = lines * rows.weights @ lines.T
    scores = information[:count, rows.tested] @ (alone * scales[rows.tested, 0])
    bias = np.linalg.pinv(information, 1e-9, hermitian=True)[:, :count] @ scores
    return np.asarray(bias / scales[:, 0])[rows.tested]


# As a share of a term's variation within clusters.
_LEAST_OFF_TREND = 0.01


def check_own_trends(case: Case) -> Iterator[Verdict]:
    """Test whether the clusters have trends of their own that go with a covariate's.

    If they have none, a covariate's trend within a cluster has the same coefficient as the rest of
    its variation. Giving that trend its own coefficient moves the other to where `slopes` would put
    it.
    """
    if Feature.JOINT_EFFECTS not in case.layout.family.takes or _has_another_cause(case):
        return
    if not can_add_terms(case):
        return
    rows = case.once(AddedTerms)
    time = rows.clusters.centre(np.nan_to_num(rows.times - np.nanmean(rows.times)))
    # A term that is itself a trend, such as time by arm, has nothing else to be set against.
    own = rows.clusters.centre(rows.given[rows.tested])
    rest = own - _trends(rows, own, time)
    tested = rows.tested[(rest**2).sum(axis=1) > _LEAST_OFF_TREND * (own**2).sum(axis=1)]
    if not len(tested) or (influence := _influences_on_bias(rows, tested, time)) is None:
        return
    bias, errors = influence.sum(axis=1), case.fit.bse[tested]
    worst, pvalue, shift, fails = worst_shift(bias, errors, rows.pvalues(influence))
    description = case.layout.description
    spec, name = description.specification, description.names[tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift)
    if fails:
        clock = spec.arguments["time"] if isinstance(spec.arguments["time"], str) else "time"
        numbers = ", as numbers" * (spec.clock is not None and spec.clock.unit != "unit")
        slopes = [*spec.slopes, clock] if spec.slopes else clock
        verdict = verdict.failing(
            Kind.OWN_TRENDS,
            f"The clusters seem to have trends of their own that go with those of {name!r}, or "
            "else its effect builds up over time. Such trends bias its coefficient by roughly "
            f"{bias[worst]:+.2g}, or {shift:.1f} standard errors.",
            f"Build the model with slopes={slopes!r}{numbers}.",
        )
    yield verdict


def _has_another_cause(case: Case) -> bool:
    """Feedback, or a lag that is biased, also sets a covariate's slow and fast movements apart."""
    if case.fails(check_feedback):
        return True
    has_lags = case.layout.family.has_lags
    return has_lags and (
        case.estimator.correction is Correction.NONE or case.fails(check_remaining_bias)
    )


def _trends(rows: AddedTerms, lines: Array, time: Array) -> Array:
    clusters = rows.clusters
    return clusters.spread(clusters.sum(lines * time) / (clusters.sum(time**2) + TINY)) * time


def _influences_on_bias(rows: AddedTerms, tested: Integers, time: Array) -> Array | None:
    """Return nothing if no trend can be told from the rest, as in pairs, or given `slopes`."""
    clusters, columns = rows.clusters, rows.net_columns
    own = columns[tested] - rows.in_time.period_means(columns[tested])
    # Short clusters have both the most trend and the most biased scores, which is no evidence.
    shortness = 1 / np.maximum(clusters.sizes - 1, 1)
    by_size = [own * clusters.spread(shortness - shortness.mean())] * bool(np.ptp(shortness))
    influence = rows.influences_on_bias(_trends(rows, own, time), time, *by_size)
    return None if influence is None else influence[tested]


_REMEDY = (
    "A mixed model, such as statsmodels' MixedLM, is right if leaving depends only on what was "
    "seen. For a binary or ordered outcome, fit PanelLogitDropout or PanelOrderedLogitDropout."
)


def check_attrition(case: Case) -> Iterator[Verdict]:
    """Test whether clusters end after a high or a low response, which biases the within estimator.

    Leaving that depends only on a cluster's level or covariates is harmless, and says nothing about
    the residual of the last row before it.
    """
    layout, description = case.layout, case.layout.description
    if not (layout.family.is_least_squares and case.fit.converged):
        return
    if not np.ptp(layout.panel.clusters.sizes) or description.specification.feedback:
        return
    if layout.sample.periods is None and is_sorted_by_response(layout):
        return
    rows = case.once(AddedTerms)
    is_last = np.roll(rows.clusters.places == 0, -1)
    leaves = 1.0 * (is_last & (rows.times < np.nanmax(rows.times)))[None]
    influence = rows.influences_on_bias(leaves - rows.in_time.period_means(leaves))
    if influence is None or not len(influence):
        return
    bias = influence.sum(axis=1)
    shifts = np.abs(bias) / case.fit.bse[: len(bias)]
    # One term was added, so every slope has the same test.
    worst = int(shifts.argmax())
    pvalue, shift = rows.pvalues(influence)[worst], shifts[worst]
    verdict = Verdict(term=description.names[worst], pvalue=pvalue, shift=shift)
    if pvalue < LEVEL and shift > 1:
        verdict = verdict.failing(
            Kind.DROPOUT,
            "Clusters seem to leave because of their last response. That biases "
            f"{verdict.term!r} by roughly {bias[worst]:+.2g}, or {shift:.1f} standard errors.",
            _REMEDY,
        )
    yield verdict
