"""How much wider than the Hessian's the errors of a debiased fit should be.

The MPL is no true likelihood, so in short clusters its Hessian is not the inverse of the variance.
Let g be the gradient less its mean. It has mean zero at every parameter, so it falls with the slope
J = E[g s'], where s is the true score, and its root has the variance inv(J) E[g g'] inv(J)'.
"""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._families.survival.failure_time import FailureTime
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

# Weibull pairs need 1.11. Far more, or under 1, is the noise of a term that few clusters carry.
_LEAST, _MOST = 1.0, 1.25
# From so many simulated clusters, a factor's noise is as large as what it usually finds.
_HALF_TRUSTED = 600
# The mean size of a cluster at which a Weibull slope needs a factor of about 1.08.
_NEARLY_PAIRS = 2.5


def needs_widening(layout: Layout) -> bool:
    """Say whether the factors are known to matter, before any is simulated."""
    is_short = layout.description.observed_per_cluster < _NEARLY_PAIRS
    return is_short and isinstance(layout.family, FailureTime)


def widening(
    slope: Array, squares: Array, variances: Array, n_drawn: float, description: Description
) -> tuple[float, Array]:
    """Return one factor for all the slopes, and one for each shape or alpha.

    `slope` is J and `squares` is E[g g'], in data whose Hessian gives these `variances`.
    """
    scales = np.sqrt(np.abs(np.outer(variances, variances)))
    inverse = np.linalg.pinv(slope * scales, 1e-8)
    found = np.sqrt(np.abs(np.diag(inverse @ (squares * scales) @ inverse.T)))
    factors = np.clip(1 + (found - 1) * n_drawn / (n_drawn + _HALF_TRUSTED), _LEAST, _MOST)
    of_slopes = factors[description.n_hidden : len(description.design)]
    return float(np.median(of_slopes)) if len(of_slopes) else _LEAST, factors[description.scalars]
