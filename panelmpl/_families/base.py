"""What a family tells the layers above the engine."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.joint.profile import profile_likelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.clusters import Clusters, TimeOrder
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.profile import slopes_of
from panelmpl._engine.search import Search
from panelmpl._errors import EstimationError
from panelmpl._families.features import EVERYTHING, Feature
from panelmpl._families.missingness import Rays


@dataclass(frozen=True)
class Observations:
    """What some rows showed, as the user coded it.

    `lags` has a line for each lagged response. `continues` marks the rows whose period
    directly follows that of the row before, and `opens` those that are first in their cluster.
    `groups` has the rows' clusters, and -1 for those that are not modelled. `weights` are those
    that vary within clusters, or else the trials of grouped responses. `nobody_leaves` marks the
    visits at which the hazard of dropout is zero. A failure that is only known to lie between two
    times has the later as its response and the earlier as its `lower`, which is otherwise NaN.
    """

    response: Array
    status: Array
    lags: Array
    continues: Mask
    opens: Mask
    entry: Array | None
    censoring_groups: Array
    groups: Integers
    subjects: Integers | None = None
    weights: Array | None = None
    nobody_leaves: Mask | bool = False
    lower: Array | None = None

    def take(self, rows: Integers) -> Observations:
        return Observations(
            *(own[..., rows] if np.ndim(own) else own for own in vars(self).values())
        )


@dataclass(frozen=True)
class Scalar:
    """An index that is one parameter of the response model, such as a shape."""

    name: str


@dataclass(frozen=True)
class LagCoefficients:
    """Indices that repeat the lags' coefficients, for samples that carry their own lags."""


@dataclass(frozen=True)
class Missingness:
    """A regression on `missing_formula`, and gamma2, whose zero means `ignorable`.

    If a subject who is missing stays so, the last response's coefficient stands between them.
    """

    prefix: str
    title: str
    ignorable: str
    is_monotone: bool = False


@dataclass(frozen=True)
class Quantity:
    """Something to predict: `inverse(link(indices, at))`, with a normal link.

    `at` is the log of the time, or the number of the category, if it needs one.
    """

    link: Callable[[Sequence[Array], Array], Array]
    inverse: Callable[[Array], Array]
    needs_times: bool = False
    # Otherwise new rows need only the covariates of the linear predictor.
    needs_all_columns: bool = False
    by_category: bool = False


LINEAR = Quantity(lambda indices, at: indices[0], np.asarray)


class Family(Density):
    """One distribution: its parameters, its coding of the data, and what it predicts.

    It declares the features that it `takes`, and the properties on which methods and checks rest.
    """

    # The indices that follow the linear predictor.
    parameters: tuple[Scalar | LagCoefficients | Missingness, ...] = ()
    # Why a cluster is dropped, by the sign of its intercept; 0 is no intercept at all.
    reasons: Mapping[int, str] = {}
    # The response's values in each category, if predictions are by category.
    categories: Sequence[Array] = ()
    missingness: ClassVar[Missingness | None] = None
    ratios: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    # Joint effects need `product_along`, and the bootstrap `sample` or `resample`.
    takes: ClassVar[frozenset[Feature]] = EVERYTHING - {Feature.JOINT_EFFECTS}
    is_censored = False
    # Its means are far from linear in the intercept, and only a law for those corrects them.
    has_curved_mean = False
    # It is a `FailureTime`.
    is_survival_law = False
    # The last parameter has zero as its least value, which the estimate may be.
    has_floor = False
    # The observed responses follow a static logit, which `given_observed` describes.
    has_sufficient_total = False
    # Each category has a linear predictor and intercepts, for which their counts are sufficient.
    is_nominal = False
    # In a normal autoregression the profile score has a known mean, free of the intercepts.
    has_known_score_mean = False
    # The profile likelihood needs no correction, whatever the law of the response.
    has_unbiased_profile = False
    # The slopes are those of least squares, so the effects bias only the last parameter, sigma.
    is_least_squares = False
    # It has `forward_terms`, which are free of the intercept and of the past.
    has_forward_moments = False
    # Each cluster has a hazard of any form in place of an intercept.
    has_free_baseline = False
    # Samples drawn from it show the MPL's bias. In pairs, the MPL's errors may also be too small.
    can_be_debiased = False
    understates_errors_in_pairs = False

    @property
    def models_missingness(self) -> bool:
        return self.missingness is not None

    @property
    def has_lags(self) -> bool:
        return LagCoefficients() in self.parameters

    @property
    def has_dropout(self) -> bool:
        return self.missingness is not None and self.missingness.is_monotone

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """What the family can predict, the default first."""
        return {"linear": LINEAR}

    @abstractmethod
    def encode(self, observed: Observations) -> Any:
        """Return the `y` that the density takes."""

    def decode(self, y: Any, observed: Observations) -> Observations:
        """Return `observed` with a simulated `y` in its place."""
        raise NotImplementedError

    def resample(
        self, rng: np.random.Generator, y: Any, indices: Sequence[Array]
    ) -> tuple[Integers, Any]:
        """Return the rows of a new sample, which may omit or repeat some, and their `y`."""
        return np.arange(len(y)), self.sample(rng, y, indices)

    def sample(self, rng: np.random.Generator, y: Any, indices: Sequence[Array]) -> Any:
        """Return a new `y` for the same rows. A family defines this or `resample`."""
        raise NotImplementedError

    def for_data(self, y: Any, clusters: Clusters) -> Self:
        """Return the family for one data set, given all its rows, dropped clusters included."""
        return self

    def for_part(self, y: Any, clusters: Clusters) -> Self:
        """Like `for_data`, for some clusters of the data that this family is already for."""
        return self

    def check(self, y: Any, informative: Any, response: str) -> None:
        """Refuse data on which the parameters mean nothing; `informative` is part of `y`."""

    def tallies(self, y: Any) -> dict[str, int]:
        """Return counts of all the rows or clusters, for the summary."""
        return {}

    def at_risk(self, y: Any) -> Mask:
        """Mark the rows that the missingness model applies to."""
        return np.ones(len(y), dtype=bool)

    @property
    def missingness_index(self) -> int:
        """The position of the regression on `missing_formula`, which follows any scalars."""
        return len(self.parameters)

    def rays(self, panel: Panel) -> Rays:
        return Rays.of(panel.indices[self.missingness_index], panel.n_params, self.at_risk(panel.y))

    def search(self, panel: Panel, start: Array) -> Search:
        return Search()

    def profile_likelihood(self, panel: Panel) -> Objective:
        return profile_likelihood(panel, self)

    def given_observed(self, y: Any) -> tuple[Density, Any]:
        """Return the density and the `y` that describe these rows if none can be missing."""
        raise NotImplementedError

    def forward_terms(self, y: Any, indices: Sequence[Array], order: TimeOrder) -> list[Array]:
        """Return a residual, then a term for each scalar. All have mean zero given the past."""
        raise NotImplementedError

    def is_quasi_likelihood(self, response: Array) -> bool:
        """Say whether these responses cannot follow the density, though its estimates hold."""
        return False

    def row_scores(self, panel: Panel, at: Point, d: Derivatives | None = None) -> Array:
        """Return each row's unweighted gradient, with the effects following the parameters.

        Pass the derivatives `d` at that point if they are at hand.
        """
        if d is None:
            d = self.derivatives(panel.y, panel.values(at.x, at.intercepts))
        return panel.row_gradients(slopes_of(d), at.drift)

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        """Guess the share of its correction that the MPL leaves, in clusters of each size.

        Each family's figures were set from large simulated samples.
        """
        return 0.2 / sizes

    def share_incomplete(self, observed: Observations) -> float:
        return float(np.isnan(observed.response).mean())

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        """Return the mean, or each category's chance, with its derivatives; none if it has none.

        The indices are the linear predictor and the response model's scalars.
        """
        return []

    def log_ratios(self, params: Array, kind: str, k: int) -> Array:
        """The last axis has the `k` slopes, and then any shape."""
        slopes = params[..., :k]
        return -params[..., [k]] * slopes if self._takes_shape(kind) else slopes

    def log_ratio_jacobian(self, params: Array, kind: str, k: int) -> Array:
        if self._takes_shape(kind):
            return np.column_stack([-params[k] * np.eye(k), -params[:k]])
        return np.eye(k, len(params))

    def _takes_shape(self, kind: str) -> bool:
        return kind == "hazard" and "time" in self.ratios

    def unrestricted(self, y: Any) -> Any:
        """Return `y` as a law for the intercepts takes it, under which none is infinite."""
        return y

    def own_loadings(self, y: Any) -> Array | None:
        """If there are several linear predictors, mark the rows that have an intercept in each."""
        return None

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        return {}


def within_least_squares(
    response: Array, columns: Array, clusters: Clusters
) -> tuple[Array, float]:
    """Return the slopes on centred orthonormal columns, and the residual deviation."""
    centred = clusters.centre(response)
    slopes = np.einsum("kn,n->k", columns, centred) / len(centred)
    deviation = float(np.std(centred - np.einsum("k,kn->n", slopes, columns)))
    if deviation <= 1e-12 * np.abs(response).max():
        raise EstimationError(
            "The intercepts and covariates fit the response perfectly, so its spread "
            "cannot be estimated. Use fewer covariates or clusters with more rows."
        )
    return slopes, deviation
