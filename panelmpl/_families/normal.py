"""Normal responses. The indices are the mean and sigma."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, StartingValues
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.course import Course
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import LINEAR, Family, Observations, Quantity, Scalar
from panelmpl._families.features import EVERYTHING
from panelmpl._families.least_squares import within_least_squares
from panelmpl._families.survival.location_scale import normal_terms


class NormalResponse(Family):
    """What the static model shares with the autoregression. `y[0]` is the response."""

    takes = EVERYTHING
    has_forward_moments = True
    is_linear = True

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": LINEAR, "linear": LINEAR}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        return [{(): indices[0], (0,): np.ones(indices[0].shape)}]

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        residual = observed.response - indices[0]
        pearson = residual / indices[1]
        return {"resid": residual, "resid_response": residual, "resid_pearson": pearson}

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return np.zeros(len(clusters))

    def starting_values(
        self, y: Array, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y[0] - offset, columns, clusters)
        return StartingValues(slopes, deviation, (deviation,), (deviation,))

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y[0] - eta, self.row_weights(y))

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return self.rough_intercepts(panel.y, indices[0], panel.clusters)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        d = normal_terms(y[0] - indices[0], indices[1])
        return {key: self.weighted(y, value) for key, value in d.items()}

    def forward_terms(self, y: Array, indices: Sequence[Array], course: Course) -> list[Array]:
        residual = y[0] - indices[0] - course.later_mean(y[0] - indices[0])
        spread = course.share * residual**2 - indices[1] * np.abs(indices[1])
        return [self.weighted(y, residual), self.weighted(y, spread)]


class Normal(NormalResponse):
    """Any second line of `y` has the rows' weights."""

    is_least_squares = True
    parameters = (Scalar("sigma"),)

    def encode(self, observed: Observations) -> Array:
        return observed.with_weights(observed.response[None])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=y[0])

    def row_weights(self, y: Array) -> Array | None:
        return y[1] if len(y) > 1 else None

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        return np.vstack([rng.normal(*indices), y[1:]])
