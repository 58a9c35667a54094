"""statsmodels' likelihood interface, answered by the profile likelihood."""

from typing import Any, NoReturn

from statsmodels.base.model import GenericLikelihoodModel

from panelmpl._arrays import Array
from panelmpl._inference.profile_likelihood import ProfileAt
from panelmpl._layout.setup import Setup
from panelmpl._models.options import parameter_vector


class ProfileModel(GenericLikelihoodModel):
    _setup: Setup

    def _profile_at(self, params: Any) -> ProfileAt:
        layout = self._setup.layout
        return ProfileAt(layout, parameter_vector(layout, params, "params"))

    def loglike(self, params: Any) -> float:
        """Return the profile log-likelihood at `params`; -inf outside their range."""
        return self._profile_at(params).value()

    def nloglike(self, params: Any) -> float:
        """Return minus the profile log-likelihood."""
        return -self.loglike(params)

    def score(self, params: Any) -> Array:
        """Return the gradient of the profile log-likelihood."""
        return self._profile_at(params).gradient()

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the profile log-likelihood."""
        return self._profile_at(params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information: minus the Hessian."""
        return -self.hessian(params)

    def loglikeobs(self, params: Any) -> Array:
        """Return each fitted row's share of `loglike`, in the order of `endog`."""
        return self._profile_at(params).row_values()

    def score_obs(self, params: Any) -> Array:
        """Return the Jacobian of `loglikeobs`. Rows of one cluster are not independent.

        For `StratCox` they are the score residuals instead, which have the same sum.
        """
        return self._profile_at(params).row_gradients()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: it would ignore the cluster intercepts."""
        raise NotImplementedError(
            "This statsmodels helper would ignore the cluster intercepts. Use hessian() for "
            "curvature, and the results' lr_test() or profile() to hold parameters fixed."
        )

    hessian_factor = expandparams = reduceparams = _refuse
