"""The conditional estimator for a logit with responses missing not at random."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.newton import Ascent, Curvature, Settings, Subspace, ascend
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Index, Panel
from panelmpl._estimators.conditional.logit import ConditionalLogit
from panelmpl._families.links import Logit
from panelmpl._families.missingness import FAR, GRID, combination_giving
from panelmpl._input.formulas.design import build
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations, sort_into_clusters

# Estimating equations for the missingness model that involve no intercepts.
#
# With a = gamma1'z, u = (1 - M) exp(a + gamma2 y) - M has mean zero given the covariates, the
# intercept and the cluster's other rows, and it needs y only where y was seen. So u times any
# function of those has mean zero. The covariates z identify gamma1. A guess of the row's response
# from the cluster's other rows identifies gamma2.


# With one more Newton step, a decrement this small leaves an error of about its square.
_ROUGH = 1e-4

RowTerms = Callable[[Array], tuple[Array, Array, Array]]


def _maximise_pooled(terms: RowTerms, columns: Array, start: Array, tolerance: float) -> Ascent:
    """Maximise a concave sum over rows; `terms` gives it with two derivatives."""
    nothing, no_drift = np.empty(0), np.empty((len(start), 0))

    def evaluate(x: Array, near: Point | None = None, *, rough: bool = False) -> Point:
        with np.errstate(all="ignore"):
            value, slope, curvature = terms(np.einsum("k,kn->n", x, columns))
            gradient = np.einsum("kn,n->k", columns, slope)
            hessian = (columns * curvature) @ columns.T
        return Point(x, float(value.sum()), gradient, hessian, nothing, nothing, no_drift)

    space, settings = Subspace.whole(len(start)), Settings(maxiter=400)
    top = ascend(
        evaluate, start, space, settings, enough=lambda _, decrement: decrement < tolerance
    )
    return replace(top, point=top.point.advanced(top.step))


def pooled_logit(
    ones: Array, weight: Array | float, columns: Array, offset: Array | float
) -> Array:
    """Return the fitted linear predictor of an ordinary logit."""
    sign = 2 * ones - 1

    def terms(eta: Array) -> tuple[Array, Array, Array]:
        at = Logit(sign * (eta + offset))
        return weight * at.log_success(), weight * sign * at.slope1, weight * at.curvature1

    slopes = _maximise_pooled(terms, columns, np.zeros(len(columns)), _ROUGH).point.x
    predictor: Array = np.einsum("k,kn->n", slopes, columns) + offset
    return predictor


@dataclass(frozen=True)
class GammaSolution:
    """gamma1 at a given gamma2, with each row's weighted u and its derivative in a."""

    gamma1: Array
    gamma2: float
    residual: Array
    slope: Array
    hessian: Array
    converged: bool


class MissingnessEquations:
    """The equations on all clusters, constant ones too.

    `y` is as for the selection family. `x` is standardised. If a constant is among the
    combinations of `z`, then `constant` is that combination.
    """

    def __init__(
        self,
        y: Any,
        x: Array,
        z: Array,
        offset: Array,
        clusters: Clusters,
        constant: Array | None,
        gamma2_offsets: Array | None,
        repeats: Array | None,
    ) -> None:
        self._repeats = 1.0 if repeats is None else repeats
        self._known = 0.0 if gamma2_offsets is None else gamma2_offsets
        self.y, self.x, self.z, self.clusters, self.constant = y, x, z, clusters, constant
        one, missing = y.one, y.missing
        # The weight keeps the large odds of rows that are rarely seen from taking over.
        counted = clusters.weighted_rows(np.ones(len(one)))
        self.weight = counted * expit(-pooled_logit(missing, counted, z, 0.0))
        eta = pooled_logit(one, counted * (1 - missing), np.vstack([np.ones(len(one)), x]), offset)
        fitted = expit(eta)
        own = (1 - missing) * np.array([one - fitted, fitted * (1 - fitted)])
        residuals, variances = clusters.spread(clusters.sum(own)) - own
        self.guess = expit(eta + residuals / (1 + variances))

    @classmethod
    def of(
        cls, layout: Layout, max_rows: int | None = None
    ) -> tuple[MissingnessEquations, Integers]:
        """Return the equations, on about `max_rows` rows at most, and their clusters' codes."""
        sample, description = layout.sample, layout.description
        rows, clusters, _ = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
        if max_rows is not None and len(clusters) > 1000:
            rows = rows[clusters.select(clusters.thinned(max_rows))[1]]
        index = description.indices[1]
        scale = layout.to_params[index.parameters, index.parameters]
        z = scale.T @ index.matrix(sample.values, rows)
        # A level seen only in dropped clusters has no coefficient.
        coded = ~np.isnan(z).any(axis=0)
        rows, clusters, codes = layout.sorted(rows[coded])
        x = np.nan_to_num(build(description.design, sample.values, rows))
        x -= x.mean(axis=1, keepdims=True)
        x /= np.maximum(x.std(axis=1, keepdims=True), 1e-300)
        y = layout.family.encode(observations(sample, rows))
        constant = combination_giving(np.ones(len(layout.rows)), layout.panel.indices[1].columns)
        known = layout.gamma2_offsets_of(rows)
        return cls(
            y, x, z[:, coded], sample.offset[rows], clusters, constant, known, layout.repeats(codes)
        ), codes

    def solve(
        self, gamma2: float, near: GammaSolution | None = None, rough: bool = True
    ) -> GammaSolution:
        """Solve the equations for gamma1."""
        zero, one, missing = (
            own * self.weight for own in (self.y.zero, self.y.one, self.y.missing)
        )
        odds_at_zero = zero + one * np.exp(gamma2 + self._known)

        def terms(a: Array) -> tuple[Array, Array, Array]:
            odds = odds_at_zero * np.exp(a)
            return missing * a - odds, missing - odds, -odds

        start = np.zeros(len(self.z)) if near is None else near.gamma1
        if self.constant is not None:
            level = terms(np.einsum("k,kn->n", start, self.z))[2].sum()
            start = start - self.constant * np.log(-level / missing.sum())
        top = _maximise_pooled(terms, self.z, start, _ROUGH if rough else 0.0)
        _, slope, curvature = terms(np.einsum("k,kn->n", top.point.x, self.z))
        return GammaSolution(
            top.point.x, gamma2, -slope, -curvature, top.point.hessian, top.converged
        )

    def moments(self, solution: GammaSolution, instruments: Array) -> Array:
        """Return each cluster's sums of u times instruments, net of fitting gamma1."""
        cross = (self.z * solution.slope) @ instruments.T
        explained = np.linalg.lstsq(-solution.hessian, cross, rcond=1e-12)[0].T @ self.z
        return self.clusters.sum((instruments - explained) * solution.residual)

    def statistic(self, solution: GammaSolution, instruments: Array) -> float:
        """Return the chi-squared score statistic for the instruments."""
        moments = self.moments(solution, instruments)
        total = moments.sum(axis=1)
        return float(
            total @ np.linalg.lstsq(moments / self._repeats @ moments.T, total, rcond=1e-12)[0]
        )

    def walk(self) -> Iterator[GammaSolution]:
        """Solve at stops along gamma2, out to each end that exists."""
        origin = self.solve(0.0)
        yield origin
        for sign in (-1, 1):
            last = origin
            for stop in GRID if sign < 0 or self.constant is not None else GRID[:-1]:
                last = self.solve(sign * stop, last)
                yield last

    def roots(self) -> list[GammaSolution]:
        """Return the solutions in gamma2, nearest zero first; failing that, the best end."""

        def imbalance(solution: GammaSolution) -> float:
            return float((solution.residual * self.guess).sum())

        def root_between(left: GammaSolution, right: GammaSolution) -> GammaSolution:
            last = min(left, right, key=lambda solution: abs(solution.gamma2))
            known = {left.gamma2: left, right.gamma2: right}

            def at(gamma2: float) -> float:
                nonlocal last
                if gamma2 not in known:
                    last = known[gamma2] = self.solve(gamma2, last)
                return imbalance(known[gamma2])

            root = optimize.brentq(at, left.gamma2, right.gamma2, xtol=1e-8)
            return self.solve(root, last, rough=False)

        stops = sorted(self.walk(), key=lambda solution: solution.gamma2)
        # Far down a tail the imbalance can be mere rounding, whose sign means nothing.
        signed = [stop for stop in stops if stop.converged and abs(imbalance(stop)) > 1e-3]
        roots = [root_between(a, b) for a, b in pairwise(signed) if imbalance(a) * imbalance(b) < 0]
        if roots:
            return sorted(roots, key=lambda root: abs(root.gamma2))
        ends = [stop for stop in stops if abs(stop.gamma2) == FAR]
        nearest = min(ends, key=lambda end: abs(imbalance(end)))
        return [self.solve(nearest.gamma2, nearest, rough=False)]


@dataclass(frozen=True)
class JointSolution:
    """The estimates (beta, gamma1, gamma2), and each cluster's influence on them."""

    x: Array
    influence: Array
    flat: Array
    converged: bool
    iterations: int


def solve_jointly(
    layout: Layout,
    equations: MissingnessEquations,
    gamma: GammaSolution,
    informative: Mask,
    held: bool,
    settings: Settings,
) -> JointSolution:
    """Fit beta given gamma, and linearise both sets of equations.

    Among observed rows the model is a logit with an offset that depends on gamma alone.
    `informative` marks the clusters of `equations` that are in the layout's panel.
    """
    panel = layout.panel
    seen = np.flatnonzero(panel.y.missing == 0)
    x, z = panel.indices[0].columns[:, seen], panel.indices[1].columns[:, seen]
    a = np.einsum("k,kn->n", gamma.gamma1, z)
    known = layout.gamma2_offsets_of(layout.rows[seen])
    kept0, kept1 = Logit(-a), Logit(-a - gamma.gamma2 - (0.0 if known is None else known))
    offset = panel.offset[seen] + kept1.log_success() - kept0.log_success()
    clusters = Clusters(
        panel.clusters.sum(panel.y.missing == 0).astype(np.intp), panel.clusters.weights
    )
    family, y = layout.family.given_observed(panel.y.take(seen))

    def likelihood(columns: Array) -> ConditionalLogit:
        index = Index(columns, slice(0, len(columns)))
        return ConditionalLogit(Panel(y, (index,), offset, clusters, len(columns)), family)

    k = len(x)
    top = ascend(likelihood(x), np.zeros(k), Subspace.whole(k), settings)
    # The offset's derivatives in gamma, as extra columns, yield the cross derivatives.
    extended = np.vstack([x, z * (kept0.slope1 - kept1.slope1), -kept1.slope1])
    point = likelihood(extended)(np.pad(top.point.x, (0, len(z) + 1)), scores=True)
    assert point.scores is not None
    beta = Curvature.of(point.hessian[:k, :k], np.eye(k), len(seen))

    on_gamma, flat_gamma = _influence_on_gamma(equations, gamma, held or abs(gamma.gamma2) == FAR)
    scores = point.hessian[:k, k:] @ on_gamma
    scores[:, informative] += point.scores[:k]
    flat = [np.pad(beta.flat, ((0, len(z) + 1), (0, 0))), np.pad(flat_gamma, ((k, 1), (0, 0)))]
    return JointSolution(
        x=np.concatenate([top.point.x, gamma.gamma1, [gamma.gamma2]]),
        influence=np.vstack([beta.covariance @ scores, on_gamma]),
        flat=np.hstack(flat),
        converged=top.converged and gamma.converged,
        iterations=top.iterations,
    )


def _influence_on_gamma(
    equations: MissingnessEquations, gamma: GammaSolution, held: bool
) -> tuple[Array, Array]:
    z, clusters = equations.z, equations.clusters
    curvature = Curvature.of(gamma.hessian, np.eye(len(z)), clusters.n_rows)
    on_gamma1 = -curvature.covariance @ clusters.sum(z * gamma.residual)
    if held:
        return np.vstack([on_gamma1, np.zeros(len(clusters))]), curvature.flat
    by_gamma2, guess = gamma.slope * equations.y.one, equations.guess[None]
    sensitivity = equations.moments(replace(gamma, residual=by_gamma2), guess).sum()
    on_gamma2 = -equations.moments(gamma, guess) / sensitivity
    follows = -curvature.covariance @ (z * by_gamma2).sum(axis=1)
    return np.vstack([on_gamma1 + follows[:, None] * on_gamma2, on_gamma2]), curvature.flat
