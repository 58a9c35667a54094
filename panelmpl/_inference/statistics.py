"""The statistic that stands for a likelihood ratio, by what kind of fit was made.

Each is chi-squared under its constraints, and is zero at the estimates.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._arrays import Array
from panelmpl._engine.newton import AT_POLE, Subspace
from panelmpl._errors import warn
from panelmpl._estimators.base import Task
from panelmpl._estimators.registry import require
from panelmpl._families.features import Feature
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.wald import Wald

PLAIN, SCALED = "likelihood ratio", "likelihood ratio, scaled to the sandwich"
INFLATED = "likelihood ratio, scaled for Monte Carlo error"
SCORE, WALD = "robust score", "Wald"


class Statistic(ABC):
    """`params` are the estimates. `kinds` collects the names of the statistics that were given."""

    # The share of a standard error to which the end of an interval can be found.
    precision = 1e-7

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._data, self._fit = analysis, analysis.setup.data, analysis.fit
        self.params, self.kinds = analysis.fit.params, dict[str, None]()
        self._has_warned = False

    @abstractmethod
    def __call__(self, matrix: Array, values: Array) -> float:
        """Test that `matrix @ x == values`, on the engine's scale; NaN if that has no fit."""

    def other_modes(self) -> list[Array]:
        """Return parameters away from the estimates at which the statistic may be small."""
        return []

    def quietly(self) -> Self:
        """For a use that does no harm if the statistic is rough."""
        self._has_warned = True
        return self

    def _contrasts(self, matrix: Array, values: Array) -> tuple[Array, Array]:
        """Return the constraints on the user's scale, and how far the estimates are from them."""
        contrasts = np.linalg.solve(self._data.to_params.T, matrix.T).T
        return contrasts, matrix @ self._data.to_engine(self.params) - values

    def _to_own_errors(self, gaps: Array, contrasts: Array, plain: Array) -> float:
        """Return the fit's Wald statistic over that from the `plain` covariance."""
        below = _form(gaps, contrasts, plain)
        return _form(gaps, contrasts, self._fit.covariance) / below if below > 0 else 1.0

    def _warn_once(self, message: str, category: type[Warning]) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message, category)


def statistic_for(analysis: Analysis) -> Statistic:
    return Ratio(analysis) if analysis.estimator.has_likelihood else Score(analysis)


class Ratio(Statistic):
    """Twice the fall of the fitted function, with its draws, when it is maximised again.

    Under sandwich errors it is multiplied by their Wald statistic over the Hessian's.
    """

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self._likelihood = analysis.likelihood
        # These are the fit's own, unless a saved fit had to be maximised again.
        self.params = self._data.to_params @ self._likelihood.top.x[: len(self.params)]

    def __call__(self, matrix: Array, values: Array) -> float:
        return 2 * self._drop(matrix, values) * self._scale(matrix, values)

    def other_modes(self) -> list[Array]:
        likelihood, settings = self._likelihood, self._fit.options.settings
        distant = likelihood.search.distant_points(likelihood.objective, likelihood.top, settings)
        return [self._data.to_params @ point.x for point in distant]

    @cached_property
    def _hessian_covariance(self) -> Array:
        if (saved := self._fit.hessian_covariance) is not None:
            return saved
        task = Task(self._data, self._fit.options, self._fit.options.settings)
        inverse = self._analysis.estimator.functions(task, self._likelihood).inverse_hessian
        assert inverse is not None
        return self._data.for_user(inverse)

    def _scale(self, matrix: Array, values: Array) -> float:
        fit, (contrasts, gaps) = self._fit, self._contrasts(matrix, values)
        # An estimate at the end of its range has no error of either kind to be scaled by.
        is_scaled = fit.options.is_robust or fit.hessian_covariance is not None
        if is_scaled and Wald(self._analysis).is_finite(contrasts).all():
            self.kinds[SCALED if fit.options.is_robust else INFLATED] = None
            return self._to_own_errors(gaps, contrasts, self._hessian_covariance)
        self.kinds[PLAIN] = None
        return 1.0

    def _drop(self, matrix: Array, values: Array) -> float:
        search, top = self._likelihood.search, self._likelihood.top
        # The likelihood may have further parameters, which are not reported.
        matrix = np.pad(matrix, ((0, 0), (0, len(top.x) - matrix.shape[1])))
        space = Subspace.whole(len(top.x)).where(matrix, values)
        for start in self._starts(space):
            best = search.maximise(
                self._likelihood.objective, start, space, self._fit.options.settings, top
            ).best
            if best.point.is_valid and best.point.pole_distance >= AT_POLE:
                if not best.converged:
                    self._warn_once(
                        "A constrained fit did not converge. Refit with a larger maxiter, or if "
                        "that does not help, use Wald inference.",
                        ConvergenceWarning,
                    )
                drop = top.value - best.point.value
                return max(drop, 0.0) if drop > -1e-4 else np.nan
        return np.nan

    def _starts(self, space: Subspace) -> list[Array]:
        """Return the estimate, then a point of `space` that keeps any shape as it is."""
        x, k = self._likelihood.top.x, len(self._data.description.design)
        shift = np.linalg.lstsq(space.basis[k:], x[k:] - space.origin[k:], rcond=None)[0]
        return [x, space.origin + space.basis @ shift]


class Score(Statistic):
    """The generalised score statistic: how far from zero the equations are under the constraints.

    It is the Wald statistic of one Newton step out of them. If that takes the model as correct, it
    is scaled as a `Ratio` is. Where the equations have no such root, or do not fall across the
    constraints, the fit's own Wald statistic takes its place.
    """

    precision = 1e-3

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        require(Feature.LIKELIHOOD_RATIO, analysis.estimator, analysis.setup)
        self._equations = analysis.estimator.equations(self._data, self._fit)

    def __call__(self, matrix: Array, values: Array) -> float:
        fit, (contrasts, gaps) = self._fit, self._contrasts(matrix, values)
        if not Wald(self._analysis).is_finite(contrasts).all():
            return np.nan
        across = fit.covariance @ contrasts.T
        start = fit.params - across @ np.linalg.lstsq(contrasts @ across, gaps, rcond=None)[0]
        space = Subspace.whole(len(start)).where(matrix, values)
        found = self._equations.step_from(space, space.nearest(self._data.to_engine(start)))
        plain = self._equations.plain_covariance
        if found is None or not all(_is_positive(contrasts, own) for own in (found[1], plain)):
            self.kinds[WALD] = None
            return _form(gaps, contrasts, fit.covariance)
        self.kinds[SCORE] = None
        scale = 1.0 if plain is None else self._to_own_errors(gaps, contrasts, plain)
        return scale * _form(contrasts @ found[0], contrasts, found[1])


def _is_positive(contrasts: Array, covariance: Array | None) -> bool:
    return covariance is None or np.linalg.eigvalsh(contrasts @ covariance @ contrasts.T)[0] > 0


def _form(gaps: Array, contrasts: Array, covariance: Array) -> float:
    return float(gaps @ np.linalg.lstsq(contrasts @ covariance @ contrasts.T, gaps, rcond=None)[0])
