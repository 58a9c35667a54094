"""What all families with a binary response share."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import rel_entr

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, DiscreteDensity
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.links import Link


class BinaryResponse(Family, DiscreteDensity):
    """The response is 1 with probability `link.cdf` of the linear predictor."""

    reasons: Mapping[int, str] = {
        -1: "response always 0",
        1: "response always 1",
        0: "response never observed",
    }

    def __init__(self, link: type[Link]) -> None:
        self.link, self.row_information = link, link.greatest_information
        self.ratios = ("odds",) if link.is_logistic else ()

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": Quantity(LINEAR.link, self.link.cdf), "linear": LINEAR}

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        return (1.4 if self.has_lags else 0.9) / sizes

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        at = self.link(indices[0])
        density = np.exp(at.log_density())
        return [
            {(): self.link.cdf(at.eta), (0,): density, (0, 0): density * at.density_ratios()[0]}
        ]

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        trials = 1.0 if observed.weights is None else observed.weights
        share = observed.response / trials
        one, zero = self.link.cdf(indices[0]), self.link.cdf(-indices[0])
        residual, variance = share * zero - (1 - share) * one, zero * one / trials
        deviance = 2 * trials * (rel_entr(share, one) + rel_entr(1 - share, zero))
        return {
            "resid_response": residual,
            "resid_pearson": np.where(residual == 0, 0.0, residual / np.sqrt(variance)),
            "resid_dev": np.sign(residual) * np.sqrt(np.abs(deviance)),
        }
