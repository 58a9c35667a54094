"""The settings of a fit, and the record of its outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.newton import Settings
from panelmpl._engine.objective import Point
from panelmpl._estimators.findings import Diagnosis, Finding
from panelmpl._estimators.leverage import ENOUGH, Leverage
from panelmpl._families.base import Family
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description, all_dropped
from panelmpl._layout.layout import Layout


@dataclass
class Options:
    """The arguments of `fit`.

    For sandwich errors, `nests` gives each cluster's group. If the groups do not hold whole
    clusters, `row_groups` gives each row's, with a line for each grouping if there are two.
    `groups_name` names their columns. `subsample` is the share of the clusters whose orthogonal
    scores are corrected, if not all are.
    """

    method: str
    R: int
    seed: int
    cov_type: str = "nonrobust"
    nests: Integers | None = None
    maxiter: int = 100
    row_groups: Integers | None = None
    small_sample: bool = True
    subsample: float | None = None
    groups_name: str = ""

    @property
    def draws(self) -> Draws:
        return Draws(self.R, self.seed)

    @property
    def is_robust(self) -> bool:
        return self.cov_type == "cluster"

    @property
    def plain(self) -> Options:
        """The same fit, with errors from the Hessian."""
        return replace(self, cov_type="nonrobust", nests=None, row_groups=None)

    @property
    def settings(self) -> Settings:
        return Settings(self.maxiter)

    def nests_of(self, codes: Integers) -> Integers | None:
        return None if self.nests is None else self.nests[codes]


@dataclass
class Counts:
    """What a fit used, and the rows and clusters that it dropped, by reason.

    `n_nuisance` counts the parameters that are not reported, and `n_nests` the groups of
    sandwich errors, if those are not the clusters.
    """

    n_rows: int
    n_clusters: int
    n_nuisance: int
    n_nests: int | None
    dropped: dict[str, tuple[int, int]]

    @property
    def has_errors_by_row(self) -> bool:
        return self.n_nests == self.n_rows

    @classmethod
    def informative(cls, data: Data) -> Counts:
        """Count for a fit with an intercept for each informative cluster."""
        (n_rows, n_clusters, n_intercepts), description = data.n_informative, data.description
        n_effects = count_effects(data.family, description, n_intercepts)
        return cls(n_rows, n_clusters, n_effects, None, description.dropped)

    @classmethod
    def joined(cls, parts: Sequence[Counts]) -> Counts:
        """The parts share their nuisance parameters."""
        rows, clusters = sum(own.n_rows for own in parts), sum(own.n_clusters for own in parts)
        return cls(
            rows, clusters, parts[0].n_nuisance, None, all_dropped(own.dropped for own in parts)
        )


def count_effects(family: Family, description: Description, n_intercepts: int) -> int:
    return 0 if family.has_free_baseline else n_intercepts + description.n_absorbed


@dataclass
class Intercepts:
    """Each cluster's intercept, its variance given the parameters, and its slopes in them.

    Any further effects follow the intercepts. `own_covariance` is that of each cluster's intercept
    and its slopes on covariates, if it has such.
    """

    values: Array
    variance: Array
    slopes: Array
    own_covariance: Array | None = None

    @classmethod
    def fitted(cls, data: Data, point: Point) -> Intercepts:
        return cls.joined(
            data, data.gather(lambda layout, own: cls.at(own, layout).of_part(layout), point)
        )

    def of_part(self, layout: Layout) -> Intercepts:
        """Slopes are as large as a design, so those of data in parts stay there."""
        return self if layout.share == 1 else replace(self, slopes=np.empty(0), own_covariance=None)

    @classmethod
    def joined(cls, data: Data, parts: Sequence[Intercepts]) -> Intercepts:
        values, variance = (
            [getattr(own, name) for own in parts] for name in ("values", "variance")
        )
        return replace(parts[0], values=data.by_label(values), variance=data.by_label(variance))

    @classmethod
    def at(cls, point: Point, layout: Layout) -> Intercepts:
        """Return those of a point on the layout's own panel."""
        if layout.family.is_nominal:
            return cls._by_category(point, layout)
        fitted, limits = layout.effects, layout.description.limits
        values, slopes = _uncentred(layout, layout.centres, point.x, point.intercepts, point.drift)
        values, variance = fitted.to_user(fitted.normalised(values)), np.full(fitted.size, np.nan)
        variance[fitted.places] = 1 / point.information
        if layout.description.joint_sets:
            assert layout.description.further is not None
            limits = np.append(limits, layout.description.further.limits)
        values[: len(limits)] = np.where(limits == 0, values[: len(limits)], limits)
        own = fitted.own_covariance(point.own_covariance, len(layout.description.labels))
        return cls(values, variance, fitted.to_user(slopes), own)

    @classmethod
    def _by_category(cls, point: Point, layout: Layout) -> Intercepts:
        """Every category has a run of intercepts, which are -inf in the clusters that lack it."""
        sample, description, own = layout.sample, layout.description, layout.panel.effects.own
        shape, codes = (len(description.categories), len(sample.labels)), description.informative
        values, covariance = np.full(shape, -np.inf), np.zeros((shape[0], *shape))
        values[sample.response[sample.modelled].astype(np.intp), sample.groups[sample.modelled]] = (
            0.0
        )
        values[:, np.isnan(description.limits)] = np.nan
        slopes, params = np.zeros((len(point.x), *shape)), layout.to_params @ point.x
        values[1:, codes] += own(point.intercepts) - params[description.predictors] @ layout.centres
        slopes[:, 1:, codes] = own(np.linalg.inv(layout.to_params).T @ point.drift)
        for a, places in enumerate(description.predictors, start=1):
            slopes[places[:, None], a, codes] -= layout.centres
        assert point.own_covariance is not None
        covariance[1:, 1:, codes] = point.own_covariance * ~layout.panel.effects.is_lacking
        variance = covariance.diagonal().T.ravel()
        return cls(values.ravel(), variance, slopes.reshape(len(slopes), -1), covariance)

    @classmethod
    def from_levels(
        cls,
        layout: Layout,
        codes: Integers,
        centres: Array,
        x: Array,
        levels: Array,
        variance: Array,
        drift: Array,
    ) -> Intercepts:
        """Convert the engine's intercepts of the clusters `codes`; the rest keep their limits."""
        limits = layout.description.limits
        result = cls(
            limits.copy(), np.full(len(limits), np.nan), np.full((len(x), len(limits)), np.nan)
        )
        result.values[codes], result.slopes[:, codes] = _uncentred(
            layout, centres, x, levels, drift
        )
        result.variance[codes] = variance
        return result


def _uncentred(
    layout: Layout, centres: Array, x: Array, effects: Array, drift: Array
) -> tuple[Array, Array]:
    """Return effects and their slopes in the user's parameters, for the user's own columns."""
    k, slopes = len(centres), np.linalg.inv(layout.to_params).T @ drift
    slopes[:k] -= centres
    return effects - np.einsum("k,km->m", (layout.to_params @ x)[:k], centres), slopes


@dataclass
class Fit:
    """Estimates on the user's scale.

    `params` are all finite: large values stand in for infinite ones. `limits` holds 0
    for an ordinary estimate, and otherwise what to report: -inf, inf, or NaN if it is not
    identified. The columns of `divergence` are the directions in which estimates diverge,
    and `covariance` holds for the combinations that are constant along them. An estimate
    at the end of its range has such a column too.

    In a two-step fit, gamma2 came from another method. `pattern_errors` are the Monte Carlo
    errors that come from drawing patterns for the orthogonal equations, or from simulating a bias.

    With sandwich errors, `leverages` give the degrees of freedom, and a likelihood keeps its
    `hessian_covariance`. `ml_counts` are those of the ML fit, if it used other rows.
    """

    options: Options
    params: Array
    limits: Array
    divergence: Array
    covariance: Array
    converged: bool
    iterations: int
    intercepts: Intercepts
    counts: Counts
    llf: float = np.nan
    ml_params: Array = field(default_factory=lambda: np.empty(0))
    ml_llf: float = np.nan
    n_repaired: int = 0
    is_two_step: bool = False
    pattern_errors: Array | None = None
    findings: list[Finding] = field(default_factory=list)
    leverages: list[Leverage] = field(default_factory=list)
    hessian_covariance: Array | None = None
    ml_counts: Counts | None = None
    diagnoses: list[Diagnosis] = field(default_factory=list)

    def without_rows(self) -> Fit:
        """Return the estimates and their errors alone, which tell nothing of any cluster."""
        leverages = (
            [own.without_groups() for own in self.leverages]
            if self.options.row_groups is not None
            else self.leverages
        )
        options = replace(self.options, nests=None, row_groups=None)
        return replace(
            self, intercepts=Intercepts(*np.empty((3, 0))), options=options, leverages=leverages
        )

    @property
    def reported(self) -> Array:
        return np.where(self.limits == 0, self.params, self.limits)

    @property
    def plain_covariance(self) -> Array:
        """The Hessian's covariance if the method has one, whatever errors were asked for."""
        return self.covariance if self.hessian_covariance is None else self.hessian_covariance

    @property
    def is_at_zero(self) -> Mask:
        """Mark an estimate that is held at its least value."""
        return np.asarray((self.limits == 0) & self.divergence.any(axis=1))

    @property
    def free_directions(self) -> Array:
        """The engine's axes along which the method's own function was maximised."""
        axes = np.eye(len(self.params))
        return axes[:, :-1] if self.is_two_step or self.is_at_zero[-1] else axes

    @property
    def bse(self) -> Array:
        variance = self.covariance.diagonal()
        return np.sqrt(
            np.where((self.limits == 0) & ~self.is_at_zero & (variance >= 0), variance, np.nan)
        )

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Return those of each combination of the estimates; infinite if they are enough."""
        df = np.full(len(contrasts), np.inf)
        for leverage in self.leverages if self.options.small_sample else []:
            df = np.minimum(df, leverage.singly(contrasts))
        return np.where(df < ENOUGH, df, np.inf)

    def rough_degrees_of_freedom(self, gradients: Array) -> Array:
        """Return those of very many combinations, a column each, from their estimates' own."""
        df = self.degrees_of_freedom(np.eye(len(self.params)))
        if np.isinf(df).all():
            return np.full(gradients.shape[1], np.inf)
        shares = gradients**2 * self.covariance.diagonal()[:, None]
        with np.errstate(all="ignore"):
            return np.asarray(shares.sum(axis=0) / (1 / df @ shares))

    def joint_degrees_of_freedom(self, contrasts: Array) -> float:
        """Return those of the covariance of independent combinations, however many."""
        leverages = self.leverages if self.options.small_sample else []
        return min((leverage.jointly(contrasts) for leverage in leverages), default=np.inf)
