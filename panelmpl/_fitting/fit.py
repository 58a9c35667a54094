"""The settings of a fit, and the record of its outcome."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.newton import Settings
from panelmpl._engine.objective import Point
from panelmpl._errors import EstimationError, listing
from panelmpl._fitting.layout import Layout

_INVOLVED = 1e-3
_PLAINLY_LARGE = 0.1


@dataclass
class Options:
    """The arguments of `fit`. `nests` gives each cluster's group for sandwich errors."""

    method: str
    R: int
    seed: int
    cov_type: str = "nonrobust"
    nests: Integers | None = None
    maxiter: int = 100

    @property
    def draws(self) -> Draws | None:
        return Draws(self.R, self.seed) if self.method == "mcmpl" else None

    @property
    def settings(self) -> Settings:
        return Settings(self.maxiter)


@dataclass
class Intercepts:
    """Each cluster's intercept, its variance given the parameters, and its slopes in them."""

    values: Array
    variance: Array
    slopes: Array

    @classmethod
    def at(cls, point: Point, layout: Layout) -> Intercepts:
        limits, fitted = layout.description.limits, layout.description.fitted
        k, beta = len(layout.centres), layout.to_params @ point.x
        result = cls(
            limits.copy(), np.full(len(limits), np.nan), np.full((len(beta), len(limits)), np.nan)
        )
        result.values[fitted] = point.intercepts - np.einsum("k,km->m", beta[:k], layout.centres)
        result.variance[fitted] = 1 / point.information
        result.slopes[:, fitted] = np.linalg.inv(layout.to_params).T @ point.drift
        result.slopes[:k, fitted] -= layout.centres
        return result


@dataclass
class Fit:
    """Estimates on the user's scale.

    `params` are all finite: large values stand in for infinite ones. `limits` holds 0
    for an ordinary estimate, and otherwise what to report: -inf, inf, or NaN if it is not
    identified. The columns of `escapes` are the directions in which estimates diverge,
    and `covariance` holds for the combinations that are constant along them.
    """

    options: Options
    params: Array
    limits: Array
    escapes: Array
    covariance: Array
    llf: float
    ml_params: Array
    ml_llf: float
    converged: bool
    iterations: int
    intercepts: Intercepts
    n_repaired: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def reported(self) -> Array:
        return np.where(self.limits == 0, self.params, self.limits)

    @property
    def bse(self) -> Array:
        variance = self.covariance.diagonal()
        return np.sqrt(np.where((self.limits == 0) & (variance >= 0), variance, np.nan))


def find_limits(layout: Layout, x: Array, flat: Array, ray: Array | None) -> tuple[Array, Array]:
    """Return a fit's `limits` and `escapes`, from its flat directions and its ray.

    The missingness model may diverge and leave the response model sound. The response
    model may not.
    """
    description, to_params = layout.description, layout.to_params
    directions = flat if ray is None else np.column_stack([flat, ray])
    escapes, unit = to_params @ directions, np.linalg.norm(to_params, axis=1)
    involved = (np.abs(escapes) > _INVOLVED * unit[:, None]).any(axis=1)
    if ray is not None:
        involved |= np.abs(to_params @ ray) > 1e-9 * unit
    k = description.n_response_params
    if involved[:k].any():
        culprits = listing(np.array(description.names)[:k][involved[:k]])
        raise EstimationError(
            f"No finite estimate exists for {culprits}: it separates the response "
            f"{description.specification.response!r}, so the likelihood keeps rising as it grows. "
            "Look for a level or arm in which the response never varies or no event occurs, or for "
            "an extreme outlier. Remove or merge the term, or drop those rows."
        )
    escaped = to_params @ directions @ np.linalg.lstsq(directions, x, rcond=None)[0]
    is_large = np.abs(escaped) > _PLAINLY_LARGE * unit
    limits = np.where(is_large, np.copysign(np.inf, escaped), np.nan)
    return np.where(involved, limits, 0.0), escapes * involved[:, None]


def sandwich(influence: Array, nests: Integers | None) -> Array:
    """Return the covariance from each cluster's influence, summed within any nests."""
    if nests is not None:
        nests = np.unique(nests, return_inverse=True)[1]
        influence = np.array([np.bincount(nests, line) for line in influence])
    count = influence.shape[1]
    if count < 2:
        raise EstimationError(
            "Sandwich errors need at least two informative clusters or groups of clusters. "
            "Use a likelihood method with cov_type='nonrobust'."
        )
    covariance: Array = influence @ influence.T * count / (count - 1)
    return covariance
