"""Normal responses. The indices are the mean and sigma."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, StartingValues
from panelmpl._engine.panels.clusters import Clusters, TimeOrder
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Values
from panelmpl._engine.search import FromLeastSquares, Search
from panelmpl._families.base import (
    LINEAR,
    Family,
    Observations,
    Quantity,
    Scalar,
    within_least_squares,
)
from panelmpl._families.features import EVERYTHING
from panelmpl._families.survival.location_scale import normal_terms


class NormalResponse(Family):
    """What the static model shares with the autoregression."""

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

    def intercept_limits(self, y: Any, clusters: Clusters) -> Array:
        return np.zeros(len(clusters))

    def starting_values(
        self, y: Any, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y.value - offset, columns, clusters)
        return StartingValues(slopes, deviation, (deviation,), (deviation,))

    def search(self, panel: Panel, start: Array) -> Search:
        return FromLeastSquares()

    def rough_intercepts(self, y: Any, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y.value - eta, self.row_weights(y))

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return self.rough_intercepts(panel.y, indices[0], panel.clusters)

    def derivatives(self, y: Any, indices: Sequence[Array]) -> Derivatives:
        d = normal_terms(y.value - indices[0], indices[1])
        return {key: self.weighted(y, value) for key, value in d.items()}

    def forward_terms(self, y: Any, indices: Sequence[Array], order: TimeOrder) -> list[Array]:
        residual = y.value - indices[0] - order.later_mean(y.value - indices[0])
        spread = order.share * residual**2 - indices[1] * np.abs(indices[1])
        return [self.weighted(y, residual), self.weighted(y, spread)]


class Normal(NormalResponse):
    is_least_squares = True
    parameters = (Scalar("sigma"),)

    def encode(self, observed: Observations) -> Any:
        return Values(observed.response, observed.weights)

    def decode(self, y: Any, observed: Observations) -> Observations:
        return replace(observed, response=y.value)

    def row_weights(self, y: Values) -> Array | None:
        return y.weights

    def sample(self, rng: np.random.Generator, y: Any, indices: Sequence[Array]) -> Any:
        return replace(y, value=rng.normal(*indices))
