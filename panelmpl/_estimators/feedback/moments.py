"""Moment equations that hold under feedback, however short the clusters are.

A row's residual against its cluster's later rows has mean zero given the past. The instrument for
a covariate predicts, from the past alone, how far it stands above its later values.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.course import Course
from panelmpl._errors import EstimationError, listing
from panelmpl._estimators.base import Solution, Task
from panelmpl._estimators.feedback.base import ForFeedback, record
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.profile import examine, maximum_likelihood
from panelmpl._layout.in_time import InTime
from panelmpl._layout.layout import Layout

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
        return Solution(fit)


class _Equations:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._family, self._panel = layout, layout.family, layout.panel
        self._course = course = Course(layout.panel.clusters)
        self._weights = layout.panel.clusters.weighted_rows(course.share)
        in_time = InTime(layout, layout.rows)
        self._leads = in_time.columns - course.later_mean(in_time.columns)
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
        course, roots, leads = self._course, np.sqrt(self._weights), self._leads[some]
        level = in_time.columns[some] - in_time.period_means(in_time.columns[some])
        moved, is_first = level - course.earlier_mean(level, level), course.n_earlier == 0
        usual = in_time.period_means(leads)
        lines = np.vstack([moved, level * is_first, level / (course.n_earlier + 1) * ~is_first])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.lstsq((lines * roots).T, ((leads - usual) * roots).T, rcond=1e-9)[0]
        return np.asarray(usual + slopes.T @ lines)

    @np.errstate(all="ignore")
    def _terms(self, x: Array) -> list[Array]:
        return self._family.forward_terms(self._panel.y, self._panel.values(x), self._course)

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
