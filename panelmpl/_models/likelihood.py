"""statsmodels' likelihood interface, answered by the profile likelihood."""

from typing import Any, NoReturn

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from panelmpl._arrays import Array
from panelmpl._engine.family import Derivatives
from panelmpl._engine.objective import Point
from panelmpl._engine.profile import slopes_of
from panelmpl._fitting.layout import Layout
from panelmpl._fitting.options import parameter_vector


class ProfileModel(GenericLikelihoodModel):
    @property
    def _layout(self) -> Layout:
        raise NotImplementedError

    def _profile_at(self, params: Any) -> Point:
        layout = self._layout
        return layout.problem.profile()(
            layout.to_engine(parameter_vector(layout, params, "params"))
        )

    def _row_derivatives(self, point: Point) -> Derivatives:
        problem = self._layout.problem
        with np.errstate(all="ignore"):
            return problem.family.derivatives(
                problem.panel.y, problem.panel.values(point.x, point.intercepts)
            )

    def loglike(self, params: Any) -> float:
        """Return the profile log-likelihood at `params`; -inf outside their range."""
        value = self._profile_at(params).value
        return -np.inf if np.isnan(value) else value

    def nloglike(self, params: Any) -> float:
        """Return minus the profile log-likelihood."""
        return -self.loglike(params)

    def score(self, params: Any) -> Array:
        """Return the gradient of the profile log-likelihood."""
        return np.linalg.solve(self._layout.to_params.T, self._profile_at(params).gradient)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the profile log-likelihood."""
        inverse = np.linalg.inv(self._layout.to_params)
        return np.asarray(inverse.T @ self._profile_at(params).hessian @ inverse)

    def information(self, params: Any) -> Array:
        """Return the observed information: minus the Hessian."""
        return -self.hessian(params)

    def loglikeobs(self, params: Any) -> Array:
        """Return each fitted row's share of `loglike`, in the order of `endog`."""
        return self._row_derivatives(self._profile_at(params))[()][self._layout.input_order]

    def score_obs(self, params: Any) -> Array:
        """Return the Jacobian of `loglikeobs`. Rows of one cluster are not independent."""
        layout, point = self._layout, self._profile_at(params)
        panel, slopes = layout.problem.panel, slopes_of(self._row_derivatives(point))
        scores = panel.clusters.spread(point.drift) * slopes[0]
        for a, slope in slopes.items():
            scores[panel.indices[a].parameters] += panel.indices[a].columns * slope
        return np.linalg.solve(layout.to_params.T, scores).T[self._layout.input_order]

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: it would ignore the cluster intercepts."""
        raise NotImplementedError(
            "This statsmodels helper would ignore the cluster intercepts. Use hessian() for "
            "curvature, and the results' lr_test() or profile() to hold parameters fixed."
        )

    hessian_factor = expandparams = reduceparams = _refuse
