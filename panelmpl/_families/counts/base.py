"""What the families of counts share: the mean is the exponential of the linear predictor."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.panels.clusters import Clusters, TimeOrder
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.features import EVERYTHING

_SWEEPS = 2


@dataclass(frozen=True, eq=False)
class Counted(Response):
    """`saturated` is the Poisson log-probability of a `count` when it is its own mean."""

    count: Array
    saturated: Array
    weights: Array | None

    @classmethod
    def of(cls, count: Array, weights: Array | None = None) -> Self:
        return cls(count, special.xlogy(count, count) - count - special.gammaln(count + 1), weights)


class CountResponse(Family):
    takes = EVERYTHING
    has_forward_moments = True
    reasons: Mapping[int, str] = {-1: "count always 0"}
    ratios = ("rate",)

    @abstractmethod
    def variance(self, indices: Sequence[Array]) -> Array: ...

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": Quantity(LINEAR.link, np.exp), "linear": LINEAR}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        return [dict.fromkeys([(), (0,), (0, 0)], np.exp(indices[0]))]

    def encode(self, observed: Observations) -> Counted:
        return Counted.of(observed.response, observed.weights)

    def row_weights(self, y: Counted) -> Array | None:
        return y.weights

    def decode(self, y: Counted, observed: Observations) -> Observations:
        return replace(observed, response=y.count)

    def intercept_limits(self, y: Counted, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.count) > 0, 0.0, -np.inf)

    def rough_intercepts(self, y: Counted, eta: Array, clusters: Clusters) -> Array:
        largest = clusters.max(eta)
        total = clusters.sum(self.weighted(y, np.exp(eta - clusters.spread(largest))))
        return np.asarray(np.log(clusters.sum(self.weighted(y, y.count)) / total) - largest)

    def rough_levels(self, panel: Panel, x: Array) -> Array:
        """Sizes may differ by orders of magnitude, which matching the totals finds at once."""
        levels, count, clusters = super().rough_levels(panel, x), panel.y.count, panel.clusters
        if panel.absorbed is None:
            return levels
        eta = panel.values(x)[0]
        mean = np.exp(eta + clusters.spread(self.rough_intercepts(panel.y, eta, clusters)))
        count, mean = self.weighted(panel.y, count), self.weighted(panel.y, mean)
        for codes in [*panel.absorbed.codes[: panel.absorbed.n_plain]] * _SWEEPS:
            seen, fitted = (np.bincount(codes, own, len(levels)) + 1e-300 for own in (count, mean))
            levels += np.log(seen / fitted)
            mean *= (seen / fitted)[codes]
            mean *= clusters.spread(clusters.sum(count) / clusters.sum(mean))
        return np.nan_to_num(levels, posinf=0.0, neginf=0.0)

    def forward_terms(self, y: Counted, indices: Sequence[Array], order: TimeOrder) -> list[Array]:
        """This is the residual of Chamberlain (1992) and Wooldridge (1997)."""
        mean = np.exp(indices[0])
        return [self.weighted(y, y.count - mean * order.later_mean(y.count / mean))]

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        count, y = observed.response, Counted.of(observed.response)
        residual, exact = count - np.exp(indices[0]), (count == 0) & (indices[0] == -np.inf)
        best = self.log_density(y, [np.log(np.maximum(count, 1e-300)), *indices[1:]])
        deviance = 2 * np.abs(best - self.log_density(y, indices))
        return {
            "resid_response": residual,
            "resid_pearson": np.where(exact, 0.0, residual / np.sqrt(self.variance(indices))),
            "resid_dev": np.where(exact, 0.0, np.sign(residual) * np.sqrt(deviance)),
        }


def poisson_log_density(y: Counted, eta: Array) -> Array:
    """Taken from its peak, it keeps its digits however large the count."""
    count = y.count
    gap = eta - np.log(np.where(count > 0, count, 1.0))
    return np.where(count > 0, y.saturated + count * (gap - np.expm1(gap)), -np.exp(eta))
