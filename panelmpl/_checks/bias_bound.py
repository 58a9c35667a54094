"""A generous rule of thumb for the MPL's bias, which clears most sound data at little cost."""

from typing import cast

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.gaps import largest
from panelmpl._estimators.fit import Fit
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._layout.layout import Layout

# In standard errors. With a bias of a third, a 95% interval covers 93.7%.
TOLERATED = 1 / 3
# The family's share of the correction is typical. These factors make it an upper bound: for the
# constant clusters, for the bias that dropping those gives a missingness model, and for an
# autoregression whose MPL is about to lose its maximum.
_FOR_DROPPED, _THROUGH_MISSINGNESS, _NEAR_A_POLE = 3.0, 0.2, 3.0
# The families' figures hold up to these: a lag's log odds ratio, and the correction as a share
# of the estimate, times the clusters' size.
_USUAL_LAG, _USUAL_CORRECTION = 0.5, 1.5


def upper_bound(layout: Layout, fit: Fit) -> float:
    """Return about the most bias that a fit of the MPL can have left, in standard errors."""
    ml_params, correction, errors = fit.ml_params, fit.params - fit.ml_params, fit.bse
    description, sample = layout.description, layout.sample
    kept = description.nobs / sample.modelled.sum()
    # Short clusters are the most often constant, and weigh more in the bias than in the rows.
    could_vary = (np.bincount(sample.groups[sample.modelled]) > 1).sum()
    dropped = 1 - min(kept, len(description.informative) / max(could_vary, 1))
    has_pole = layout.family.has_known_score_mean
    margin = _NEAR_A_POLE if has_pole else 1 + _FOR_DROPPED * dropped
    share = margin * typical_share(layout, ml_params, correction, errors)
    bound = share * largest(layout, correction, errors)[1]
    if layout.family.models_missingness:
        count = layout.n_informative[1] * layout.magnification
        bound += (
            _THROUGH_MISSINGNESS * (1 / kept - 1) * np.sqrt(count * description.share_incomplete)
        )
    return float(bound)


def typical_share(layout: Layout, ml_params: Array, correction: Array, errors: Array) -> float:
    """Every cluster adds about as much to the correction, so short ones count as long ones do."""
    description, sizes = layout.description, layout.panel.clusters.sizes
    mean = description.n_observed / (len(description.informative) + description.n_absorbed)
    sizes = _worth(layout, sizes * mean / sizes.mean(), ml_params, correction, errors)
    shares = layout.family.bias_share(ml_params + correction, sizes, description.share_incomplete)
    return float(shares.mean())


def _worth(
    layout: Layout, sizes: Array, ml_params: Array, correction: Array, errors: Array
) -> Array:
    """Return the sizes less what persistence or strong covariates take from the intercepts."""
    family, lags = layout.family, layout.description.lags
    if family.has_known_score_mean:
        return np.asarray(sizes * (1 - ml_params[lags].sum()) / np.sqrt(lags.stop - lags.start))
    if family.is_discrete and family.has_lags:
        to_log_odds = np.sqrt(3 * cast(BinaryResponse, family).link.latent_information)
        log_odds = to_log_odds * (ml_params + correction)[lags].sum()
        # That is how many rows of a balanced chain say as much as one independent row.
        return np.maximum(sizes / np.exp(np.clip(log_odds - _USUAL_LAG, 0, 50) / 2), 1)
    if family.is_discrete:
        estimate, change = (largest(layout, own, errors)[1] for own in (ml_params, correction))
        return np.minimum(sizes, max(_USUAL_CORRECTION * max(estimate, 1) / (change + 1e-300), 2))
    return sizes
