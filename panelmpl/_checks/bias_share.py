"""The share of its correction that the MPL typically leaves, by a rule of thumb."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.gaps import largest
from panelmpl._engine.density import DiscreteDensity
from panelmpl._families.abilities import KnownScoreMean
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._layout.layout import Layout

# The families' figures hold up to these: a lag's log odds ratio, and the correction as a share
# of the estimate, times the clusters' size.
_USUAL_LAG, _USUAL_CORRECTION = 0.5, 1.5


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
    if isinstance(family, KnownScoreMean):
        return np.asarray(sizes * (1 - ml_params[lags].sum()) / np.sqrt(lags.stop - lags.start))
    if isinstance(family, BinaryResponse) and family.has_lags:
        to_log_odds = np.sqrt(3 * family.link.latent_information)
        log_odds = to_log_odds * (ml_params + correction)[lags].sum()
        # That is how many rows of a balanced chain say as much as one independent row.
        return np.maximum(sizes / np.exp(np.clip(log_odds - _USUAL_LAG, 0, 50) / 2), 1)
    if isinstance(family, DiscreteDensity):
        estimate, change = (largest(layout, own, errors)[1] for own in (ml_params, correction))
        return np.minimum(sizes, max(_USUAL_CORRECTION * max(estimate, 1) / (change + 1e-300), 2))
    return sizes
