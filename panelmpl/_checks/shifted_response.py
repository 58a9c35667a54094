"""Look for a covariate that is the response of another period, and so is not exogenous.

It is known by its values, however it was made or coded. Rows are taken in the order of `time`,
or else of the input. Since that may be any order, a second test needs none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._estimators.findings import Kind
from panelmpl._layout.layout import Layout

_MOST_ROWS, _LONGEST_SHIFT = 6000, 12
_LEAST_EVIDENCE = 15
# Gaps and rows that were removed spoil some matches. A lead gets less allowance, because a
# covariate with a strong and delayed effect looks like one.
_MOST_MISFITS, _MOST_MISFITS_OF_A_LEAD = 0.2, 0.02


@dataclass(frozen=True)
class _Probe:
    """Some clusters' rows in their order, with the response and their place in time."""

    clusters: Clusters
    response: Array
    places: Array

    def shift_of(self, covariate: Array) -> int | None:
        """Return how many periods the covariate lags the response; 0 if that is unknown."""
        distinct = [len(pd.unique(v[~np.isnan(v)])) for v in (covariate, self.response)]
        is_discrete = distinct[1] <= max(len(self.response) / 10, 2)
        # A few more values may stand in for the first rows' lags.
        if distinct[0] < 2 or not distinct[1] / 2 <= distinct[0] <= 2 * distinct[1] + 2:
            return None
        misfits = _discrete_misfits if is_discrete else _continuous_misfits
        is_known = ~np.isnan(covariate)
        for shift, paired in self._paired.items():
            if len(rows := paired[is_known[paired]]) < _LEAST_EVIDENCE:
                continue
            values = covariate[rows]
            allowed = _MOST_MISFITS if shift > 0 else _MOST_MISFITS_OF_A_LEAD
            if (shifted := misfits(values, self.response[rows - shift])) > allowed * len(rows):
                continue
            if misfits(values, self.response[rows]) >= max(_LEAST_EVIDENCE, shifted / allowed):
                return shift
        return 0 if (self._telescopes if is_discrete else self._recurs)(covariate) else None

    @cached_property
    def _paired(self) -> dict[int, Integers]:
        """For each shift, the rows that have a response both then and in their own period."""
        places, paired = np.where(np.isnan(self.response), np.nan, self.places), {}
        for k in range(1, min(self.clusters.sizes.max() - 1, _LONGEST_SHIFT) + 1):
            earlier = np.flatnonzero(places[k:] - places[:-k] == k)
            paired[k], paired[-k] = earlier + k, earlier
        return paired

    @np.errstate(over="ignore", invalid="ignore")
    def _recurs(self, covariate: Array) -> bool:
        """Say whether most values are those of the cluster's response in other rows."""
        cluster = self.clusters.owners
        own, responses = (cluster + 1j * np.float32(v) for v in (covariate, self.response))
        known = ~np.isnan(own)
        recurs = np.isin(own[known], responses[~np.isnan(responses)]) & (own != responses)[known]
        return bool(recurs.sum() >= _LEAST_EVIDENCE and recurs.mean() > 0.4)

    def _telescopes(self, covariate: Array) -> bool:
        """The response and its lag exceed any cut equally often in a cluster, but for one row.

        That must be beyond chance twice over: if the rows in which they differ went either way
        at random, and if the clusters were paired at random.
        """
        known, cut = ~np.isnan(covariate + self.response), np.nanmean(self.response)
        own, other = (known & (values > cut) for values in (covariate, self.response))
        ones, responses, differing = self.clusters.sum(1.0 * np.array([own, other, own != other]))
        by_rows = 2 * stats.binom.sf(np.floor((differing + 1) / 2), differing, 0.5)
        order = np.argsort(self.clusters.sizes, kind="stable")
        by_pairs = np.abs(ones[order] - np.roll(responses[order], 1)) > 1
        expected = min(by_rows.sum(), by_pairs.sum())
        exceptions = (np.abs(ones - responses) > 1).sum()
        return bool(expected >= _LEAST_EVIDENCE and exceptions <= _MOST_MISFITS * expected)


def _discrete_misfits(values: Array, response: Array) -> int:
    """Count the values that differ from the middle one at their response."""
    order, sizes = np.lexsort((values, response)), np.unique(response, return_counts=True)[1]
    middles = values[order][sizes.cumsum() - (sizes + 1) // 2]
    return int((values[order] != middles.repeat(sizes)).sum())


def _continuous_misfits(values: Array, response: Array) -> int:
    """Count the steps up the response at which the values do not move their usual way."""
    order = response.argsort()
    values, response = values[order], response[order]
    steps = (values[1:] - values[:-1])[response[1:] > response[:-1]]
    return len(steps) - int(max(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)))


def check_shifted_response(case: Case) -> Iterator[Verdict]:
    layout = case.layout
    if not shifted_responses(layout):
        yield Verdict()
    for code, shift in shifted_responses(layout).items():
        when = f"{abs(shift)} period{'s' * (abs(shift) > 1)} {'earlier' if shift > 0 else 'later'}"
        yield Verdict(
            Kind.SHIFTED_RESPONSE,
            f"{code!r} holds the response {when if shift else 'of another period'}, but every "
            "covariate is taken as strictly exogenous, so the estimates are biased.",
            _remedy(layout, code, shift),
            term=code,
        )


def _remedy(layout: Layout, code: str, shift: int) -> str:
    family, spec = layout.family, layout.description.specification
    if shift < 0 or family.models_missingness or family.is_censored:
        return "Leave it out."
    if spec.shifts.keys() & spec.factors[code].expression.columns:
        return f"Build the model without {'slopes' if spec.slopes else 'feedback=False'}."
    lag = f"lag({spec.response}{f', {shift}' * (shift > 1)})"
    return f"Write {lag} in its place{', and give time=' * (spec.clock is None)}."


def shifted_responses(layout: Layout) -> dict[str, int]:
    """Return the covariates that are the response, each with its shift."""
    if "shifted" not in layout.memo:
        allows_lags = layout.description.specification.feedback
        layout.memo["shifted"] = {
            code: k for code, k in _search(layout) if k < 0 or not allows_lags
        }
    found: dict[str, int] = layout.memo["shifted"]
    return found


def _search(layout: Layout) -> Iterator[tuple[str, int]]:
    sample, spec = layout.sample, layout.description.specification
    sizes = np.bincount(sample.groups[sample.groups >= 0])
    codes = layout.description.informative
    chosen = np.zeros(len(sizes) + 1, dtype=bool)
    chosen[codes[Clusters(sizes[codes]).thinned(_MOST_ROWS)]] = True
    rows = np.flatnonzero(chosen[sample.groups])
    times = rows if sample.periods is None else sample.periods[rows]
    rows = rows[np.lexsort((times, sample.groups[rows]))][: 2 * _MOST_ROWS]
    clusters = Clusters(np.unique(sample.groups[rows], return_counts=True)[1])
    places = np.arange(len(rows)) if sample.periods is None else sample.periods[rows]
    apart = 2 * (np.nanmax(places) - np.nanmin(places) + _LONGEST_SHIFT)
    probe = _Probe(clusters, sample.response[rows], places + apart * sample.groups[rows])

    for code, factor in spec.factors.items():
        values, expression = sample.values[code], factor.expression
        if sample.schedule is not None and np.array_equal(values, np.asarray(sample.periods)):
            continue
        own = values[..., rows]
        lines = [np.where(own < 0, np.nan, own)] if own.ndim == 1 else list(own[: len(own) == 1])
        # A term such as I(x * last) hides the column that it is made of.
        inputs = [] if expression.is_plain else [sample.variables[c] for c in expression.columns]
        lines += [
            pd.Series(v[rows]).astype(float).to_numpy() for v in inputs if v.dtype.kind in "fiub"
        ]
        shifts = (probe.shift_of(line) for line in lines if code not in spec.lags)
        if (shift := next((k for k in shifts if k is not None), None)) is not None:
            yield code, shift
