"""The multinomial logit. Each category but the first has an index: its log odds against that one.

A category that a cluster never shows has the intercept -inf there, and so no chance. The first that
it does show is its base, whose intercept is zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._errors import EstimationError, listing
from panelmpl._families.base import Family, Observations, Quantity
from panelmpl._families.features import Feature


@dataclass(frozen=True, eq=False)
class Choices(Response):
    """Each row's `category`, and a line for each category that says if its cluster `shows` that."""

    category: Integers
    shows: Mask


def chances(predictors: Array) -> Array:
    """The first axis has all the categories."""
    odds = np.exp(predictors - predictors.max(axis=0))
    odds /= odds.sum(axis=0)
    return np.asarray(odds)


class Multinomial(Family):
    takes = frozenset({Feature.LIKELIHOOD_RATIO, Feature.PARTS})
    is_nominal = has_curved_mean = True
    reasons: Mapping[int, str] = {1: "always in one category"}
    ratios = ("odds",)

    def __init__(self, labels: Sequence[object] = (0, 1)) -> None:
        self._labels, self.categories = labels, list(np.arange(len(labels))[:, None])
        self.notes = (f"Coefficients are log odds against {labels[0]}.",)

    def encode(self, observed: Observations) -> Choices:
        category, groups = observed.response.astype(np.intp), observed.groups
        shows = np.zeros((len(self._labels), groups.max(initial=0) + 1), dtype=bool)
        shows[category, groups] = True
        return Choices(category, shows[:, groups])

    def unrestricted(self, y: Choices) -> Choices:
        """Under a law for the intercepts, every category has a chance in every cluster."""
        return replace(y, shows=np.ones(y.shows.shape, dtype=bool))

    def own_loadings(self, y: Choices) -> Array:
        return 1.0 * (y.shows & (y.shows.cumsum(axis=0) > 1))[1:]

    def intercept_limits(self, y: Choices, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.category) > -clusters.max(-y.category), 0.0, np.inf)

    def check(self, y: Choices, informative: Choices, response: str) -> None:
        if len(lost := np.setdiff1d(range(len(self._labels)), informative.category)):
            raise EstimationError(
                f"The category {listing(self._labels[k] for k in lost)} of {response!r} never "
                "varies within a cluster: no fitted cluster shows both it and another. So it has "
                "no coefficients. Merge it with another category, or drop its rows."
            )

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        return 0.9 / sizes

    def rough_intercepts(self, y: Choices, eta: Array, clusters: Clusters) -> Array:
        return np.zeros(len(clusters))

    def chances(self, y: Choices, indices: Sequence[Array]) -> Array:
        """Return those of all the categories. The indices may have a line for each node."""
        predictors = np.stack([np.zeros(indices[0].shape), *indices])
        shows = y.shows if predictors.ndim == 2 else y.shows[:, None]
        return chances(np.where(shows, predictors, -np.inf))

    def two_derivatives(self, y: Choices, indices: Sequence[Array]) -> Derivatives:
        every = self.chances(y, indices)
        own = np.broadcast_to(y.category, (1, *every.shape[1:]))
        d: Derivatives = {(): np.log(np.take_along_axis(every, own, axis=0)[0])}
        p = every[1:]
        d |= {(a,): (y.category == a + 1) - p[a] for a in range(len(p))}
        pairs = combinations_with_replacement(range(len(p)), 2)
        return d | {(a, b): p[a] * (p[b] - (a == b)) for a, b in pairs}

    def derivatives(self, y: Choices, indices: Sequence[Array]) -> Derivatives:
        d = self.two_derivatives(y, indices)
        p = [(y.category == a + 1) - d[a,] for a in range(len(indices))]
        for a, b, c in combinations_with_replacement(range(len(p)), 3):
            d[a, b, c] = d[a, b] * ((a == c) - p[c]) - p[a] * d[b, c]
        return d

    def product_across(
        self,
        panel: Panel,
        fitted: Sequence[Array],
        draws: Draws | None,
        loading: Array,
        a: int,
        b: int,
    ) -> ScoreProduct:
        """At its best intercepts a cluster expects its own counts, whatever the slopes.

        So its scores are those of the ML fit, and I is constant in any draws.
        """
        p = self.chances(panel.y, fitted)[1:]
        lines = np.tile(loading * p[a] * ((a == b) - p[b]), (1 + (draws is not None), 1))
        constant: Derivatives = {(c,): np.broadcast_to(0.0, lines.shape) for c in range(len(p))}
        constant[()] = lines
        return lambda indices: constant

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """Their one index has a line for every category, the first included."""

        def log_odds(indices: Sequence[Array], category: Array) -> Array:
            others = np.delete(indices[0], int(category), axis=0)
            return np.asarray(indices[0][int(category)] - np.logaddexp.reduce(others, axis=0))

        def linear(indices: Sequence[Array], category: Array) -> Array:
            return np.asarray(indices[0][int(category)] - indices[0][0])

        return {
            "prob": Quantity(log_odds, expit, by_category=True),
            "linear": Quantity(linear, np.asarray, by_category=True),
        }

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        """The index is as in `quantities`. The derivatives are in each line after the first."""
        p = chances(indices[0])
        return [
            {(): own, **{(a - 1,): own * ((a == c) - p[a]) for a in range(1, len(p))}}
            for c, own in enumerate(p)
        ]
