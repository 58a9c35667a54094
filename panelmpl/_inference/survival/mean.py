"""Survival averaged over many rows, whose intercepts may each be poorly known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.sandwich.plain import sandwich
from panelmpl._families.survival.failure_time import FailureTime
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.posterior import InterceptPosterior
from panelmpl._inference.reference import combined_df, df_of_a_mean

_BINS = 4096


@dataclass(frozen=True)
class Members:
    """What is averaged: some `rows` of a design with its offsets, each placed in a cluster."""

    design: Array
    offset: Array
    rows: Integers
    clusters: Integers
    weights: Array


class MeanSurvival:
    def __init__(self, analysis: Analysis, times: Array) -> None:
        family = analysis.setup.family
        assert isinstance(family, FailureTime)
        self._fit, self._law, self._times = analysis.fit, family, times
        self._layout = layout = analysis.setup.layout
        self._weights = (
            np.ones(len(layout.sample.labels)) if layout.weights is None else layout.weights
        )
        self._posterior = InterceptPosterior(analysis.setup.layout, analysis.fit.params)

    def at_fitted_intercepts(self, members: Members) -> pd.DataFrame:
        """Return the `mean`, its `std_err`, which covers the sampling of clusters, and its `df`."""
        fit, intercepts, count = self._fit, self._fit.intercepts, len(self._fit.intercepts.values)
        weights, own = (
            members.weights * self._weights[members.clusters],
            intercepts.values[members.clusters],
        )
        weights /= weights.sum()
        location = np.where(np.isinf(own), own, self._without_intercept(members) + own)
        sizes, design = np.bincount(members.clusters, weights, count), np.nan_to_num(members.design)
        used, table = np.flatnonzero(sizes), []
        nests, repeats = fit.options.nests_of(used), self._layout.repeats(used)
        grouped = (
            sizes[used] if nests is None else pd.Series(sizes[used]).groupby(nests).sum().to_numpy()
        )
        for time in self._times:
            survival, by_location, by_shape = weights * self._survival(time, location)
            shares, moved = (
                np.bincount(members.clusters, v, count) for v in (survival, by_location)
            )
            by_beta = design @ np.bincount(members.rows, by_location, design.shape[1])
            gradient = np.append(by_beta, by_shape.sum()) + np.nan_to_num(intercepts.slopes) @ moved
            # A few clusters may agree by chance, more closely than their intercepts are known.
            own_errors = np.nan_to_num(np.minimum(moved**2 * intercepts.variance, sizes**2 / 4))[
                used
            ]
            variance = own_errors.sum() if repeats is None else own_errors @ (1 / repeats)
            own_df = np.inf
            if len(grouped) > 1:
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

    def over_posteriors(self, members: Members) -> Array:
        """Only the law of the locations matters, so they are first gathered on a fine grid."""
        posterior, base = self._posterior, self._without_intercept(members)
        place = pd.Index(posterior.codes).get_indexer(members.clusters)
        known = (place >= 0) & np.isfinite(base)
        place, base, weights = (
            place[known],
            base[known],
            (members.weights * self._weights[members.clusters])[known],
        )
        if not known.any():
            return np.full(len(self._times), np.nan)
        ends = base + posterior.intercepts[[0, -1]][:, place]
        grid, step = np.linspace(ends.min(), ends.max() + 1e-6, _BINS, retstep=True)
        mass = np.zeros(_BINS)
        for intercepts, chances in zip(posterior.intercepts, posterior.weights, strict=True):
            cell, fraction = np.divmod(base + intercepts[place] - grid[0], step)
            for side, share in enumerate([1 - fraction, fraction]):
                mass += np.bincount(
                    cell.astype(np.intp) + side, share * weights * chances[place], _BINS
                )
        return np.array([mass @ self._survival(time, grid)[0] for time in self._times]) / mass.sum()

    def _without_intercept(self, members: Members) -> Array:
        return np.asarray((self._fit.params[:-1] @ members.design + members.offset)[members.rows])

    def _survival(self, time: float, location: Array) -> Array:
        """Return the survival function, and its derivatives in the location and the shape."""
        with np.errstate(all="ignore"):
            d = self._law.entry_terms(np.log(time) - location, self._fit.params[-1:])
            return np.asarray(np.nan_to_num(np.exp(d[()]) * [np.ones(len(location)), d[0,], d[1,]]))
