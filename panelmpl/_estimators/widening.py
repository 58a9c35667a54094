"""How much wider than the Hessian's the errors of a debiased fit should be.

The MPL is no true likelihood, so in short clusters its Hessian is not the inverse of the variance.
Let g be the gradient less its mean. It has mean zero at every parameter, so it falls with the slope
J = E[g s'], where s is the true score, and its root has the variance inv(J) E[g g'] inv(J)'.

The MPL's sandwich has the Hessian for J, and adds to g a pull by way of the ML fit. For a slope
that comes to the same. For a shape it does not, because the bias that is removed varies with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

# Weibull pairs need 1.11. Far more, or under 1, is the noise of a term that few clusters carry.
_LEAST, _MOST = 1.0, 1.25
# In pairs, a shape's Hessian is 0.8 to 1.2 times its J.
_FLATTEST, _STEEPEST = 0.7, 1.4
# From so many simulated clusters, a factor's noise is as large as what it usually finds.
_HALF_TRUSTED = 600
# The mean size of a cluster at which a Weibull slope needs a factor of about 1.08.
_NEARLY_PAIRS = 2.5


def needs_widening(layout: Layout) -> bool:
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
class Widening:
    """Each parameter's factors: on its Hessian's error, and on the two pulls in its sandwich."""

    of_errors: Array
    of_own_pull: Array
    of_pull_through_ml: Array

    @classmethod
    def of(cls, moments: Moments, simulated: Description, n_params: int) -> Widening:
        """The `simulated` clusters may lack some terms, so the slopes share one factor."""
        scalars = simulated.scalars

        def on_all(for_slopes: float, for_scalars: Array) -> Array:
            return np.append(np.full(n_params - len(for_scalars), for_slopes), for_scalars)

        errors = moments.trusted(moments.over_hessian_errors()).clip(_LEAST, _MOST)
        of_slopes = errors[simulated.n_hidden : len(simulated.design)]
        steepness = moments.information[scalars] / moments.slope.diagonal()[scalars]
        return cls(
            on_all(float(np.median(of_slopes)) if len(of_slopes) else _LEAST, errors[scalars]),
            on_all(1.0, moments.trusted(steepness.clip(_FLATTEST, _STEEPEST))),
            on_all(1.0, moments.trusted(np.zeros(len(steepness)))),
        )
