"""Average partial effects of the static binary models."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._estimators.sandwich import sandwich
from panelmpl._families.binary_response import BinaryResponse
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.averages import AtFittedIntercepts, Average, OverPosteriors
from panelmpl._inference.changes import Changes


def partial_effects(analysis: Analysis, dummy: bool) -> tuple[pd.Series, Array, list[str]]:
    """Return the effects, their covariance, and notes on the method."""
    layout, fit, estimator = analysis.setup.layout, analysis.fit, analysis.estimator
    sample, family = layout.sample, layout.family
    if not isinstance(family, BinaryResponse) or sample.specification.lags:
        raise NotImplementedError(
            "get_margeff is for the static binary models. Compare predict() on changed rows "
            "instead."
        )
    if family.has_dropout and estimator.corrects_effects and not estimator.integrates_levels:
        raise NotImplementedError(
            "The correction of partial effects takes visits as independent, which they are not "
            "under dropout. Fit by the model's default method instead."
        )
    average: Average = (
        OverPosteriors(layout, fit, family.link)
        if estimator.integrates_levels
        else AtFittedIntercepts(layout, fit, family, estimator.corrects_effects)
    )
    changes, sizes = list(Changes(layout, dummy)), average.sizes
    shares, gradients = (
        np.zeros((len(changes), len(sizes))),
        np.zeros((len(changes), len(fit.params))),
    )
    for j, change in enumerate(changes):
        share, gradient = average.difference(
            {**sample.values, **change.before}, {**sample.values, **change.after}
        )
        scale = (change.step or 1.0) * sizes.sum()
        shares[j], gradients[j] = share / scale, gradient / scale
    effects, used = shares.sum(axis=1), np.flatnonzero(sizes)
    influence = (shares - np.outer(effects, sizes / sizes.sum()))[:, used]
    sampling = sandwich(influence, fit.options.nests_of(used))
    jumps = [change.name for change in changes if change.step is None]
    notes = [
        *average.notes,
        "An effect runs through every term that holds the variable, interactions included.",
        *([f"Discrete changes: {', '.join(jumps)}."] if jumps else []),
    ]
    covariance = sampling + gradients @ fit.covariance @ gradients.T
    return pd.Series(effects, [change.name for change in changes]), covariance, notes
