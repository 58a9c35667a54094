"""A model with one of its fits: what every kind of inference starts from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from panelmpl._arrays import Array
from panelmpl._checks import run_checks
from panelmpl._checks.base import Case
from panelmpl._errors import warn
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.findings import Finding, warn_of
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.registry import estimator_of
from panelmpl._estimators.remarks import remarks
from panelmpl._layout.description import Description
from panelmpl._layout.setup import Setup


@dataclass
class Analysis:
    """The last two fields are worked out when they are first needed."""

    setup: Setup
    fit: Fit
    known_mc_errors: Array | None = None
    known_likelihood: Likelihood | None = None

    @classmethod
    def run(cls, setup: Setup, estimator: Estimator, task: Task) -> Analysis:
        """Fit, and warn of what the user must know."""
        solution = estimator.solve(task)
        fit = solution.fit
        verdicts = run_checks(Case.of(task.layout, estimator, solution))
        fit.findings += [verdict.finding for verdict in verdicts]
        analysis = cls(setup, fit, None, solution.likelihood)
        warn_of(analysis.findings())
        return analysis

    @property
    def description(self) -> Description:
        return self.setup.description

    @property
    def estimator(self) -> Estimator:
        return estimator_of(self.fit, self.setup.family)

    @property
    def is_robust(self) -> bool:
        return self.fit.options.is_robust or not self.estimator.has_likelihood

    @property
    def df_resid(self) -> int:
        return self.fit.counts.n_rows - self._n_estimated

    @property
    def _n_estimated(self) -> int:
        return len(self.fit.params) + self.fit.counts.n_nuisance

    @property
    def aic(self) -> float:
        return -2 * self.fit.ml_llf + 2 * self._n_estimated

    @property
    def bic(self) -> float:
        return -2 * self.fit.ml_llf + float(np.log(self.fit.counts.n_rows)) * self._n_estimated

    @property
    def likelihood(self) -> Likelihood:
        if self.known_likelihood is None:
            self.known_likelihood = self.estimator.rebuild(self.setup.layout, self.fit)
        return self.known_likelihood

    @property
    def mc_errors(self) -> Array:
        """The standard deviation of each estimate over seeds."""
        fit, estimator = self.fit, self.estimator
        if not estimator.is_random(fit):
            return fit.bse * 0.0
        if not fit.converged:
            return fit.bse * np.nan
        if self.known_mc_errors is None:
            solution = Solution(fit, self.likelihood if estimator.has_likelihood else None)
            errors = estimator.monte_carlo_errors(self.setup.layout, solution)
            # In some models the draws cancel out, and leave only rounding.
            errors = errors * (errors > 1e-6 * fit.bse)
            self.known_mc_errors = np.where(fit.limits == 0, errors, np.nan)
        return self.known_mc_errors

    def findings(self) -> Iterator[Finding]:
        yield from self.fit.findings
        yield from remarks(self.setup, self.fit)
        yield from self.estimator.remarks(self.setup, self.fit)

    def require_likelihood(self, wanted: str) -> None:
        """Check that inference which takes the model as correct is possible."""
        if not self.estimator.has_likelihood:
            raise ValueError(
                f"The {self.estimator.title} of this model is not a likelihood, so it has no "
                f"{wanted}. Use Wald inference: wald_test(), t_test() or conf_int()."
            )
        if not self.fit.converged:
            raise ValueError(
                f"The fit did not converge, so it has no {wanted}. Refit with a larger maxiter."
            )
        if self.is_robust and "weights" in self.description.specification.arguments:
            warn(
                f"The {wanted} is not valid under sampling weights. Use Wald inference.",
                InvalidTestWarning,
            )
        elif self.is_robust:
            warn(
                f"The {wanted} takes the model as correct and ignores cov_type='cluster'. Use Wald "
                "inference for robust results.",
                InvalidTestWarning,
            )

    def without_data(self) -> Analysis:
        # An intercept's slopes are its cluster's mean covariates, which can be one row's.
        fit = replace(self.fit, intercepts=replace(self.fit.intercepts, slopes=np.empty(0)))
        fit.options = replace(fit.options, row_groups=None)
        return Analysis(self.setup.without_data(), fit, self.mc_errors)
