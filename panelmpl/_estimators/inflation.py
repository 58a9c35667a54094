"""The inflation of a debiased fit's errors over those from its Hessian.

The MPL is no true likelihood, so in short clusters its Hessian is not the inverse of the variance.
Let g be the gradient less its mean. It has mean zero at every parameter, so it falls with the slope
J = E[g s'], where s is the true score, and its root has the variance inv(J) E[g g'] inv(J)'.

The MPL's sandwich has the Hessian for J, and adds to g a pull by way of the ML fit. That comes to
the same, unless the bias that is removed varies with the parameter, as it does with a shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._families.base import Family
from panelmpl._layout.layout import Layout

# Weibull pairs need 1.11. Far more, or under 1, is the noise of a term that few clusters carry.
_LEAST, _MOST = 1.0, 1.25
# In pairs, a shape's Hessian is 0.8 to 1.2 times its J.
_FLATTEST, _STEEPEST = 0.7, 1.4
# With own trends, a probit in eight periods needs about 1.4.
_MOST_FOR_SLOPES = 2.0
# From so many simulated clusters, a factor's noise is as large as what it usually finds.
_HALF_TRUSTED = 600
# The mean size of a cluster at which a Weibull slope needs a factor of about 1.08.
_NEARLY_PAIRS = 2.5


def needs_inflation(layout: Layout) -> bool:
    """Say whether the factors are known to matter, before any is simulated."""
    family, is_short = layout.family, layout.description.observed_per_cluster < _NEARLY_PAIRS
    return is_short and family.understates_errors_in_pairs


@dataclass(frozen=True)
class Moments:
    """J and E[g g'] from `n_drawn` clusters, in data with this `information` and these `variances`.

    Those two are the diagonals of minus the Hessian and of its inverse.
    """

    slope: Array
    squares: Array
    n_drawn: float
    information: Array
    variances: Array

    def trusted(self, factors: Array) -> Array:
        return 1 + (factors - 1) * self.n_drawn / (self.n_drawn + _HALF_TRUSTED)

    def over_hessian_errors(self) -> Array:
        scales = np.sqrt(np.abs(np.outer(self.variances, self.variances)))
        inverse = np.linalg.pinv(self.slope * scales, 1e-8)
        return np.sqrt(np.abs(np.diag(inverse @ (self.squares * scales) @ inverse.T)))


@dataclass(frozen=True)
class Inflation:
    """Each parameter's factors: on its Hessian's error, and on the two pulls in its sandwich."""

    of_errors: Array
    of_own_pull: Array
    of_pull_through_ml: Array

    @classmethod
    def of(
        cls, moments: Moments, simulated: Layout, places: Sequence[int], n_params: int
    ) -> Inflation:
        """The `simulated` clusters have only the parameters at `places`."""
        description, varies = simulated.description, np.zeros(len(places), dtype=bool)
        slopes, scalars = slice(description.n_hidden, len(description.design)), description.scalars
        varies[slopes], varies[scalars] = bias_varies_with_slopes(simulated.family), True
        errors = moments.trusted(moments.over_hessian_errors())
        steepness = moments.information / moments.slope.diagonal()
        errors[scalars], steepness[scalars] = (
            errors[scalars].clip(_LEAST, _MOST),
            steepness[scalars].clip(_FLATTEST, _STEEPEST),
        )
        errors[slopes] = errors[slopes].clip(
            _LEAST, _MOST_FOR_SLOPES if varies[slopes].any() else _MOST
        )
        steepness[slopes] = steepness[slopes].clip(_LEAST, _MOST_FOR_SLOPES)
        factors = np.ones((3, n_params))
        factors[0] = np.median(errors[slopes]) if len(errors[slopes]) else _LEAST
        own = np.array([errors, moments.trusted(steepness), moments.trusted(0 * errors)])
        factors[:, np.array(places)[varies]] = own[:, varies]
        return cls(*factors)


def bias_varies_with_slopes(family: Family) -> bool:
    """Elsewhere a slope only shifts the response, or its log, and leaves the bias as it is."""
    return family.is_discrete or family.has_lags
