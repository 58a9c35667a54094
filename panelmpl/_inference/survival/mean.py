"""Survival averaged over many rows, whose intercepts may each be poorly known."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.covariance.groups import sandwich
from panelmpl._estimators.resampling import InterceptPosterior
from panelmpl._families.survival.failure_time import law_of
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import combined_df, df_of_a_mean

_BINS, _FEWER_BINS, _INTERVALS = 4096, 1024, 60


@dataclass(frozen=True)
class Members:
    """What is averaged: some `rows` of a design with its offsets, each placed in a cluster."""

    design: Array
    offset: Array
    rows: Integers
    clusters: Integers
    weights: Array


class MeanSurvival:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._fit, self._law = analysis, analysis.fit, law_of(analysis.setup.family)
        self._layout = layout = analysis.setup.layout
        self._weights = (
            np.ones(len(layout.sample.labels)) if layout.weights is None else layout.weights
        )
        self._posterior = InterceptPosterior(analysis.setup.layout, analysis.fit.params)

    def at_fitted_intercepts(
        self, members: Members, times: Array, are_own: bool = False
    ) -> pd.DataFrame:
        """Return the `mean`, its `std_err`, which covers any sampling of clusters, and its `df`.

        Members that `are_own` rows of the data are a sample of subjects in any case.
        """
        fit, intercepts, count = self._fit, self._fit.intercepts, len(self._fit.intercepts.values)
        weights = members.weights * self._weights[members.clusters]
        own = intercepts.values[members.clusters]
        weights /= weights.sum()
        location = np.where(np.isinf(own), own, self._without_intercept(members) + own)
        sizes, design = np.bincount(members.clusters, weights, count), np.nan_to_num(members.design)
        used, table = np.flatnonzero(sizes), []
        nests, repeats = fit.options.nests_of(used), self._layout.repeats(used)
        grouped = (
            sizes[used] if nests is None else pd.Series(sizes[used]).groupby(nests).sum().to_numpy()
        )
        are_sampled = self._analysis.samples_clusters
        of_intercepts = intercepts.variance if are_sampled else self._analysis.intercept_variance
        for time in times:
            survival, by_location, by_shape = weights * self._survival(time, location)
            shares, moved = (
                np.bincount(members.clusters, v, count) for v in (survival, by_location)
            )
            by_beta = design @ np.bincount(members.rows, by_location, design.shape[1])
            gradient = np.append(by_beta, by_shape.sum()) + np.nan_to_num(intercepts.slopes) @ moved
            # A few clusters may agree by chance, more closely than their intercepts are known.
            own_errors = np.nan_to_num(np.minimum(moved**2 * of_intercepts, sizes**2 / 4))[used]
            variance = own_errors.sum() if repeats is None else own_errors @ (1 / repeats)
            own_df = np.inf
            if are_own and not are_sampled:
                variance += np.sum((survival - weights * survival.sum()) ** 2)
            if are_sampled and len(grouped) > 1:
                influence = (shares - sizes * shares.sum())[None, used]
                variance = max(variance, sandwich(influence, nests, repeats).item())
                own_df = (
                    float(df_of_a_mean(grouped, repeats)) if fit.options.small_sample else np.inf
                )
            shared = gradient @ fit.covariance @ gradient
            df = combined_df(
                (variance, own_df), (shared, fit.degrees_of_freedom(gradient[None])[0])
            )
            table.append([shares.sum(), np.sqrt(variance + shared), float(df)])
        return pd.DataFrame(table, columns=["mean", "std_err", "df"])

    def over_posteriors(self, members: Members, times: Array) -> Array:
        grid, (mass,) = self._on_a_grid(members, [np.zeros(len(members.rows), np.intp)], 1)
        if not mass.any():
            return np.full(len(times), np.nan)
        return np.array([mass[0] @ self._survival(t, grid)[0] for t in times]) / mass.sum()

    def among_those_at_risk(self, members: Members, times: Array) -> Array:
        """Chain the mean chances of surviving short intervals, over the rows at risk in each.

        Those who enter late are survivors, and their own curves from time zero would overstate
        the population's. They would also be extrapolated far beyond their follow-up.
        """
        sample = self._layout.sample
        assert sample.entry is not None
        entry, end = sample.entry[members.rows], sample.response[members.rows]
        quantiles = np.quantile(np.append(entry, end), np.linspace(0, 1, _INTERVALS))
        cuts = np.unique([0.0, *quantiles, *np.linspace(0, end.max(), _INTERVALS)])
        slots = [np.searchsorted(cuts, own) for own in (entry, end)]
        grid, (entered, ended) = self._on_a_grid(members, slots, len(cuts) + 1)
        at_risk = np.cumsum(entered - ended, axis=0).clip(0)
        # The survivors of the last interval count as one more row, which bridges any empty one.
        one_row, carried = entered.sum() / len(entry), entered[slots[0].min()]
        curve, so_far = np.zeros(len(times)), 1.0
        intervals = np.searchsorted(cuts, times, "right") - 1
        for k, (start, stop) in enumerate(pairwise([*cuts, cuts[-1]])):
            mass = at_risk[k] + one_row * carried / (carried.sum() + 1e-300)
            mass *= so_far / (mass.sum() + 1e-300)
            for own in np.flatnonzero(intervals == k):
                curve[own] = mass @ self._surviving(start, times[own], grid)
            carried = mass * self._surviving(start, stop, grid)
            so_far = carried.sum()
        return curve

    def _on_a_grid(
        self, members: Members, slots: Sequence[Integers], count: int
    ) -> tuple[Array, Array]:
        """Only the law of the locations matters, so they are gathered on a fine grid.

        For each way of putting the members in `count` slots, also return each slot's mass on it.
        """
        posterior, base = self._posterior, self._without_intercept(members)
        place = pd.Index(posterior.codes).get_indexer(members.clusters)
        known, bins = (place >= 0) & np.isfinite(base), _BINS if count == 1 else _FEWER_BINS
        place, base, masses = place[known], base[known], np.zeros((len(slots), count * bins))
        weights = (members.weights * self._weights[members.clusters])[known]
        if not known.any():
            return np.zeros(bins), masses.reshape(-1, count, bins)
        ends = base + posterior.intercepts[[0, -1]][:, place]
        grid, step = np.linspace(ends.min(), ends.max() + 1e-6, bins, retstep=True)
        for intercepts, chances in zip(posterior.intercepts, posterior.weights, strict=True):
            cell, fraction = np.divmod(base + intercepts[place] - grid[0], step)
            for mass, own in zip(masses, slots, strict=True):
                cells = cell.astype(np.intp) + bins * own[known]
                for side, share in enumerate([1 - fraction, fraction]):
                    mass += np.bincount(cells + side, share * weights * chances[place], len(mass))
        return grid, masses.reshape(-1, count, bins)

    @np.errstate(all="ignore")
    def _surviving(self, start: float, stop: float, location: Array) -> Array:
        before, after = (
            self._law.entry_terms(np.log(time) - location, self._fit.params[-1:])[()]
            for time in (start, stop)
        )
        return np.asarray(np.nan_to_num(np.exp(after - before)))

    def _without_intercept(self, members: Members) -> Array:
        return np.asarray((self._fit.params[:-1] @ members.design + members.offset)[members.rows])

    def _survival(self, time: float, location: Array) -> Array:
        """Return the survival function, and its derivatives in the location and the shape."""
        with np.errstate(all="ignore"):
            d = self._law.entry_terms(np.log(time) - location, self._fit.params[-1:])
            return np.asarray(np.nan_to_num(np.exp(d[()]) * [np.ones(len(location)), d[0,], d[1,]]))
