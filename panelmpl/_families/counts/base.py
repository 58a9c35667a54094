"""What the families of counts share: the mean is the exponential of the linear predictor.

`y` holds the count, and the Poisson log-probability of it when it is its own mean. Any third
line has the rows' weights.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.course import Course
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.features import EVERYTHING

_SWEEPS = 2


class CountResponse(Family):
    takes = EVERYTHING
    has_forward_moments = True
    reasons: ClassVar[Mapping[int, str]] = {-1: "count always 0"}
    ratios = ("rate",)

    @abstractmethod
    def variance(self, indices: Sequence[Array]) -> Array: ...

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": Quantity(LINEAR.link, np.exp), "linear": LINEAR}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        return [dict.fromkeys([(), (0,), (0, 0)], np.exp(indices[0]))]

    def encode(self, observed: Observations) -> Array:
        return observed.with_weights(with_saturated(observed.response))

    def row_weights(self, y: Array) -> Array | None:
        return y[2] if len(y) > 2 else None

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=y[0])

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return np.where(clusters.max(y[0]) > 0, 0.0, -np.inf)

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        largest = clusters.max(eta)
        total = clusters.sum(self.weighted(y, np.exp(eta - clusters.spread(largest))))
        return np.asarray(np.log(clusters.sum(self.weighted(y, y[0])) / total) - largest)

    def rough_levels(self, panel: Panel, x: Array) -> Array:
        """Sizes may differ by orders of magnitude, which matching the totals finds at once."""
        levels, count, clusters = super().rough_levels(panel, x), panel.y[0], panel.clusters
        if panel.absorbed is None:
            return levels
        eta = panel.values(x)[0]
        mean = np.exp(eta + clusters.spread(self.rough_intercepts(panel.y, eta, clusters)))
        count, mean = self.weighted(panel.y, count), self.weighted(panel.y, mean)
        for codes in [*panel.absorbed.codes] * _SWEEPS:
            seen, fitted = (np.bincount(codes, own, len(levels)) + 1e-300 for own in (count, mean))
            levels += np.log(seen / fitted)
            mean *= (seen / fitted)[codes]
            mean *= clusters.spread(clusters.sum(count) / clusters.sum(mean))
        return np.nan_to_num(levels, posinf=0.0, neginf=0.0)

    def forward_terms(self, y: Array, indices: Sequence[Array], course: Course) -> list[Array]:
        """This is the residual of Chamberlain (1992) and Wooldridge (1997)."""
        mean = np.exp(indices[0])
        return [self.weighted(y, y[0] - mean * course.later_mean(y[0] / mean))]

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        count, y = observed.response, with_saturated(observed.response)
        residual, exact = count - np.exp(indices[0]), (count == 0) & (indices[0] == -np.inf)
        best = self.log_density(y, [np.log(np.maximum(count, 1e-300)), *indices[1:]])
        deviance = 2 * np.abs(best - self.log_density(y, indices))
        return {
            "resid_response": residual,
            "resid_pearson": np.where(exact, 0.0, residual / np.sqrt(self.variance(indices))),
            "resid_dev": np.where(exact, 0.0, np.sign(residual) * np.sqrt(deviance)),
        }


def with_saturated(count: Array) -> Array:
    return np.array([count, special.xlogy(count, count) - count - special.gammaln(count + 1)])


def poisson_log_density(y: Array, eta: Array) -> Array:
    """Taken from its peak, it keeps its digits however large the count."""
    count = y[0]
    gap = eta - np.log(np.where(count > 0, count, 1.0))
    return np.where(count > 0, y[1] + count * (gap - np.expm1(gap)), -np.exp(eta))
