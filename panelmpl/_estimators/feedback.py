"""Methods for covariates that react to earlier responses. None has a likelihood."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.newton import Subspace
from panelmpl._engine.panels.clusters import Clusters, TimeOrder
from panelmpl._errors import EstimationError, held_warnings, listing
from panelmpl._estimators.base import Correction, Equations, Estimator, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import (
    FixedEffectsLikelihood,
    examine,
    maximum_likelihood,
    with_likelihoods,
)
from panelmpl._families.features import Feature
from panelmpl._layout.data import Data
from panelmpl._layout.in_time import InTime
from panelmpl._layout.layout import Layout, lay_out
from panelmpl._layout.setup import Setup


class ForFeedback(Estimator):
    correction = Correction.FOR_FEEDBACK
    takes = frozenset({Feature.FEEDBACK, Feature.LIKELIHOOD_RATIO})
    has_likelihood = False

    def equations(self, data: Data, fit: Fit) -> Equations:
        return _WaldAlone()

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield Finding("Covariates may react to earlier responses, but not to the current one.")
        if fit.is_at_zero[-1]:
            yield Finding(
                f"{setup.description.names[-1]} is at its least value, zero, and has no standard "
                "error."
            )


class _WaldAlone(Equations):
    def step_from(self, space: Subspace, start: Array) -> None:
        return None


def record(task: Task, x: Array, influence: Array, converged: bool, iterations: int) -> Fit:
    """`influence` has a column for each informative cluster, on the engine's scale."""
    layout, divergence = task.layout, np.empty((len(x), 0))
    if layout.family.has_floor and x[-1] <= 0:
        x[-1], influence[-1], divergence = 0.0, 0.0, np.eye(len(x))[:, -1:]
    if not (at := layout.profile(x)).is_valid:
        raise EstimationError(
            "The estimates that allow for feedback are out of range. They need longer clusters, "
            "or fewer covariates or categories."
        )
    functions = EstimatingFunctions.of_influence(influence, layout.description.informative, at)
    fit = task.recorded(
        x, functions, divergence=divergence, converged=converged, iterations=iterations
    )
    return with_likelihoods(task, fit, at)


# The half-panel jackknife of Dhaene and Jochmans (2015).
#
# Feedback biases a fit by about a constant over the clusters' length. Giving each half of a cluster
# its own intercept doubles that bias, and so shows it.


# Of a covariate's variation within halves, the least that each half must have.
_LEAST_SHARE = 0.05
# By simulation, the jackknife leaves about this over T^2 of what it removes. The next figure is in
# standard errors.
_LEFT, _TOLERATED = 5.0, 0.6
_TOO_SHORT = "The clusters are too short for feedback=True"


class Jackknife(ForFeedback):
    name = "jackknife"

    def __init__(self, inner: Estimator) -> None:
        self._inner, self.title = inner, f"jackknifed {inner.title}"

    @property
    def key(self) -> str:
        return self._inner.key

    def solve(self, task: Task) -> Solution:
        layout, names = task.layout, task.layout.description.names
        plain = replace(task, options=task.options.plain)
        whole, halves = self._inner.solve(plain), _Halves(layout)
        split, of_halves = halves.solve(self._inner, plain)
        corrected = halves.corrected
        theirs = [split.description.names.index(names[k]) for k in corrected]
        # A function of time alone cannot react, and only follows the other estimates.
        covariance = whole.fit.covariance
        follow = covariance[:, corrected] @ np.linalg.pinv(covariance[np.ix_(corrected, corrected)])
        follow *= halves.factor
        correction = follow @ (whole.fit.params[corrected] - of_halves.fit.params[theirs])
        influence, parents = _influence(layout, whole), split.description.informative // 2
        gaps = influence[corrected]
        places = np.searchsorted(layout.description.informative, parents)
        np.subtract.at(gaps.T, places, _influence(split, of_halves)[theirs].T)
        fit = record(
            task,
            layout.to_engine(whole.fit.params + correction),
            layout.to_engine(influence + follow @ gaps),
            whole.fit.converged and of_halves.fit.converged,
            whole.fit.iterations,
        )
        if self._inner.is_random(whole.fit):
            ours = self._inner.monte_carlo_errors(layout, whole)
            other = np.abs(follow) @ self._inner.monte_carlo_errors(split, of_halves)[theirs]
            fit.pattern_errors = np.hypot(ours + np.abs(follow) @ ours[corrected], other)
        left = np.nan_to_num(_LEFT / halves.length**2 * np.abs(correction) / fit.bse)
        if left.max() > _TOLERATED:
            message = (
                f"{_TOO_SHORT}: it may leave a bias of {left.max():.1f} standard errors in "
                f"{names[left.argmax()]!r}. Fit PanelNormal or PanelPoisson, whose equations "
                "hold at any length."
            )
            fit.findings.append(Finding(message, Kind.REMAINING_BIAS))
        return Solution(fit)


def _influence(layout: Layout, solution: Solution) -> Array:
    likelihood = solution.likelihood
    assert isinstance(likelihood, FixedEffectsLikelihood)
    return np.asarray(
        layout.to_params @ likelihood.bread(layout) @ likelihood.scores(layout).values
    )


class _Halves:
    """The parameters `corrected` move by `factor` times their gap from the halves' estimates."""

    def __init__(self, layout: Layout) -> None:
        self._layout, clusters = layout, layout.panel.clusters
        sizes = np.column_stack([clusters.sizes // 2, clusters.sizes - clusters.sizes // 2])
        if not (sizes > 1).all(axis=1).any():
            raise EstimationError(f"{_TOO_SHORT}, which needs at least four rows in each.")
        self._is_second: Mask = clusters.places >= clusters.spread(sizes[:, 0])
        in_time, count = InTime(layout, layout.rows), layout.panel.n_params
        can_react = in_time.can_react
        self.corrected = np.flatnonzero(np.append(can_react, np.ones(count - len(can_react))))
        within = Clusters(sizes[sizes > 0]).centre(in_time.columns) ** 2
        total = (clusters.centre(in_time.columns) ** 2).sum(axis=1)
        parts = np.array([within @ self._is_second, within @ ~self._is_second])
        self._refuse(
            np.flatnonzero(
                can_react & (parts.min(0) <= _LEAST_SHARE * parts.sum(0) + 1e-12 * total)
            )
        )
        whole, half = (_unit_bias(own, clusters) for own in (clusters.sizes[:, None], sizes))
        self.length, self.factor = 1 / whole, whole / (half - whole)

    def _refuse(self, positions: Integers) -> None:
        if len(positions):
            names = listing(self._layout.description.names[k] for k in positions)
            raise EstimationError(
                f"feedback=True cannot correct {names}, which must vary within both the first and "
                "the second halves of the clusters. Leave the term out, or fit the periods in "
                "which it varies."
            )

    def solve(self, estimator: Estimator, task: Task) -> tuple[Layout, Solution]:
        layout, sample, description = self._layout, self._layout.sample, self._layout.description
        groups = np.full(len(sample.groups), -1)
        groups[layout.rows] = 2 * sample.groups[layout.rows] + self._is_second
        halved = replace(
            sample,
            groups=groups,
            labels=pd.RangeIndex(2 * len(sample.labels)),
            modelled=groups >= 0,
            weights=None if sample.weights is None else sample.weights.repeat(2),
        )
        try:
            with held_warnings():
                split = lay_out(halved, layout.family, description)[0]
                split = split.with_repeats() if layout.as_repeats else split
                solution = estimator.solve(replace(task, data=split, start=None))
        except EstimationError:
            raise EstimationError(
                f"{_TOO_SHORT}: their halves have no estimate. Use fewer covariates, or longer "
                "clusters."
            ) from None
        is_lost = ~np.isin(description.names, split.description.names)
        self._refuse(self.corrected[is_lost[self.corrected]])
        return split, solution


def _unit_bias(sizes: Integers, clusters: Clusters) -> float:
    """Return 1/T for pieces of any `sizes`, which has a line for each cluster."""
    information = clusters.weighted(np.maximum(sizes - 1, 0).T)
    return float((information / np.maximum(sizes.T, 1)).sum() / information.sum())


# Moment equations that hold under feedback, however short the clusters are.
#
# A row's residual against its cluster's later rows has mean zero given the past. The instrument for
# a covariate predicts, from the past alone, how far it stands above its later values.


_STEP, _SETTLED, _MOST_HALVINGS = 1e-5, 1e-8, 20
# The usual bar for the F statistic of an instrument.
_STRONG = 10.0
_CLUSTERS_PER_COVARIATE = 20


class MomentEquations(ForFeedback):
    name = "gmm"
    title = "moment equations for feedback"
    # No other method is inside it, so any of the model's finds it again.
    key = "profile"

    def solve(self, task: Task) -> Solution:
        ml = maximum_likelihood(task)
        examine(task.layout, ml)
        equations, x = _Equations(task.layout), ml.best.point.x
        task.settings.report("solving the moment equations")
        x, iterations, converged = equations.root(x, task.settings.maxiter)
        influence = -np.linalg.solve(equations.jacobian(x), equations.by_cluster(x))
        fit = record(task, x, influence, converged, iterations)
        fit.findings += equations.weak_instruments()
        note = (
            f"The instruments number {len(task.layout.description.design)}, one for each "
            "coefficient, so no overidentifying restriction is left to test."
        )
        if task.layout.family.is_linear and np.isfinite(z := _serial(task.layout, x, influence)):
            note += (
                " Arellano and Bond's test of second-order serial correlation in the differenced "
                f"errors: z = {z:.2f}, p = {2 * ndtr(-abs(z)):.3f}. The equations assume none."
            )
        fit.findings.append(Finding(note))
        return Solution(fit)


@np.errstate(invalid="ignore")
def _serial(layout: Layout, x: Array, influence: Array) -> float:
    """Return the z of the sum of products of differenced residuals that are two periods apart."""
    panel, periods = layout.panel, layout.sample.periods
    assert periods is not None
    clusters, index, periods = panel.clusters, panel.indices[0], periods[layout.rows]
    last = np.flatnonzero(clusters.places >= 3)
    last = last[periods[last] - periods[last - 3] == 3]
    lines = np.vstack([panel.y.value - panel.values(x)[0], -index.columns])
    late, early = lines[:, last] - lines[:, last - 1], lines[:, last - 2] - lines[:, last - 3]
    weights = clusters.weighted_rows(np.ones(clusters.n_rows))[last]
    products = np.bincount(clusters.owners[last], weights * late[0] * early[0], len(clusters))
    slopes = (late[1:] * early[0] + early[1:] * late[0]) @ weights
    shares = products + slopes @ influence[index.parameters]
    repeats = layout.repeats(layout.description.informative)
    return float(
        products.sum() / np.sqrt(shares @ (shares / (1.0 if repeats is None else repeats)))
    )


class _Equations:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._family, self._panel = layout, layout.family, layout.panel
        self._order = order = TimeOrder(layout.panel.clusters)
        self._weights = layout.panel.clusters.weighted_rows(order.share)
        in_time = InTime(layout, layout.rows)
        self._leads = in_time.columns - order.later_mean(in_time.columns)
        self._predicted = self._leads.copy()
        reacting = np.flatnonzero(in_time.can_react)
        # A regression on many covariates would fit the future by chance, so each then has its own.
        is_small = len(reacting) * _CLUSTERS_PER_COVARIATE <= len(layout.panel.clusters)
        for some in [reacting] if is_small else reacting[:, None]:
            self._predicted[some] = self._from_the_past(in_time, some)
        scale = layout.to_params[: len(self._leads), : len(self._leads)]
        self._instruments = scale.T @ self._predicted * self._weights

    def _from_the_past(self, in_time: InTime, some: Integers) -> Array:
        """Regress on the leads' means in the period, and on covariates' levels and moves."""
        order, roots, leads = self._order, np.sqrt(self._weights), self._leads[some]
        level = in_time.columns[some] - in_time.period_means(in_time.columns[some])
        moved, is_first = level - order.earlier_mean(level, level), order.n_earlier == 0
        usual = in_time.period_means(leads)
        lines = np.vstack([moved, level * is_first, level / (order.n_earlier + 1) * ~is_first])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.lstsq((lines * roots).T, ((leads - usual) * roots).T, rcond=1e-9)[0]
        return np.asarray(usual + slopes.T @ lines)

    @np.errstate(all="ignore")
    def _terms(self, x: Array) -> list[Array]:
        return self._family.forward_terms(self._panel.y, self._panel.values(x), self._order)

    def total(self, x: Array) -> Array:
        residual, *others = self._terms(x)
        return np.append(self._instruments @ residual, [self._weights @ own for own in others])

    def by_cluster(self, x: Array) -> Array:
        residual, *others = self._terms(x)
        lines = [self._instruments * residual, *(self._weights * own for own in others)]
        return self._panel.clusters.sum(np.vstack(lines))

    def jacobian(self, x: Array) -> Array:
        changes = [self.total(x + step) - self.total(x - step) for step in _STEP * np.eye(len(x))]
        jacobian = np.transpose(changes) / (2 * _STEP)
        sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
        if not (np.isfinite(sizes).all() and sizes.all()) or np.linalg.cond(jacobian / sizes) > 1e9:
            raise _no_root()
        return np.asarray(jacobian)

    @np.errstate(all="ignore")
    def root(self, x: Array, maxiter: int) -> tuple[Array, int, bool]:
        """A step is halved until the one that would follow it is shorter."""
        for iteration in range(maxiter):
            inverse = np.linalg.inv(self.jacobian(x))
            step = -inverse @ self.total(x)
            if (length := np.linalg.norm(step)) < _SETTLED * (1 + np.linalg.norm(x)):
                return x + step, iteration + 1, True
            trials = (x + step / 2**k for k in range(_MOST_HALVINGS))
            better = (own for own in trials if np.linalg.norm(inverse @ self.total(own)) < length)
            if (found := next(better, None)) is None:
                raise _no_root()
            x = found
        return x.copy(), maxiter, False

    @np.errstate(all="ignore")
    def weak_instruments(self) -> Iterator[Finding]:
        """Each covariate's strength is taken net of the others."""
        clusters, names = self._panel.clusters, self._layout.description.names
        across = self._predicted * self._weights @ self._leads.T
        own = np.linalg.pinv(across) @ self._predicted * self._weights
        shares = clusters.sum(own * self._leads)
        repeats = self._layout.repeats(self._layout.description.informative)
        repeats = np.ones(len(clusters)) if repeats is None else repeats
        weak = _STRONG * ((shares - repeats / repeats.sum()) ** 2 @ (1 / repeats)) > 1
        if (weak := weak & (self._predicted != self._leads).any(axis=1)).any():
            yield Finding(
                f"The past says too little about the later values of "
                f"{listing(names[k] for k in np.flatnonzero(weak))}, as when a covariate is very "
                "persistent, so the estimates may be biased and their intervals mislead. They "
                "need more or longer clusters.",
                Kind.WEAK_IDENTIFICATION,
            )


def _no_root() -> EstimationError:
    return EstimationError(
        "The moment equations for feedback have no solution. That happens if the clusters are "
        "few or short, or a covariate cannot be predicted from its past. Use fewer covariates."
    )
