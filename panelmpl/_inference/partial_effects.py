"""Average partial effects of the static binary models."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.sandwich import sandwich
from panelmpl._families.binary_response import BinaryResponse
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.changes import Changes, Values
from panelmpl._input.design import build
from panelmpl._layout.layout import Layout


def partial_effects(analysis: Analysis, dummy: bool) -> tuple[pd.Series, Array, list[str]]:
    """Return the effects, their covariance, and notes on the method."""
    layout, fit = analysis.setup.layout, analysis.fit
    sample, description, panel, family = (
        layout.sample,
        layout.description,
        layout.panel,
        layout.family,
    )
    if not isinstance(family, BinaryResponse) or description.specification.lags:
        raise NotImplementedError(
            "get_margeff is for the static binary models. Compare predict() on changed rows "
            "instead."
        )
    k, rows, clusters = len(description.design), layout.rows, panel.clusters
    beta, fitted = fit.params[:k], description.informative
    base = clusters.spread(fit.intercepts.values[fitted]) + panel.offset
    is_corrected = analysis.estimator.corrects_effects
    bias, variance = _intercept_errors(layout, fit, family) if is_corrected else (0.0, 0.0)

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
    changes = list(Changes(layout, dummy))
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
    nests = fit.options.nests_of(np.flatnonzero(sizes))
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
    return pd.Series(effects, [change.name for change in changes]), covariance, notes


def _intercept_errors(layout: Layout, fit: Fit, family: BinaryResponse) -> tuple[Array, Array]:
    """Return the first-order bias and the variance of each estimated intercept."""
    panel, point = layout.panel, layout.profile_at(fit.params)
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
