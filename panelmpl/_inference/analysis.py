"""A model with one of its fits: what every kind of inference starts from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks import run_checks
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.defaults import Design
from panelmpl._estimators.findings import Diagnosis, Finding, warn_of
from panelmpl._estimators.fit import Fit, Intercepts
from panelmpl._estimators.registry import estimator_of
from panelmpl._estimators.remarks import remarks
from panelmpl._input.sample import level_values
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

Result = TypeVar("Result")


@dataclass
class Analysis:
    """What is `known` is worked out when it is first needed.

    If the fit was made on another machine, `remote` runs a function on the analysis there.
    """

    setup: Setup
    fit: Fit
    known_mc_errors: Array | None = None
    known_likelihood: Likelihood | None = None
    remote: Callable[[Callable[[Analysis], Any]], Any] | None = None

    @classmethod
    def checked(cls, setup: Setup, solution: Solution) -> Analysis:
        """Check a new fit, and warn of what the user must know."""
        fit, data = solution.fit, setup.data
        analysis = cls(setup, fit, None, solution.likelihood)
        verdicts = analysis.on_pilot(cls._verdicts)
        fit.diagnoses = [verdict.diagnosis for verdict in verdicts]
        fit.findings = fit.findings + [verdict.finding for verdict in verdicts if verdict.problem]
        if data.pilot is not data:
            # The parts may be gone by the time of a summary.
            analysis.known_mc_errors = analysis.mc_errors
            checked, count = (len(own.description.labels) for own in (data.pilot, data))
            fit.findings.append(
                Finding(
                    "The estimates and errors use all the data, in parts. The checks were made on "
                    f"{checked:,} of the {count:,} clusters, and can miss a slight fault."
                )
            )
        warn_of(analysis.findings())
        return analysis

    def run(self, work: Callable[[Analysis], Result]) -> Result:
        """Return what `work` makes of this analysis, wherever its data are."""
        return work(self) if self.remote is None else cast(Result, self.remote(work))

    def on_parts(self, work: Callable[[Analysis], Result]) -> list[Result]:
        """Return what `work` makes of each part of the data, at this fit's estimates."""
        return self._gather(self.setup.data, work)

    def on_pilot(self, work: Callable[[Analysis], Result]) -> Result:
        return self._gather(self.setup.data.pilot, work)[0]

    def _gather(self, data: Data, work: Callable[[Analysis], Result]) -> list[Result]:
        if self.setup.has_data:
            return [work(self)]
        setup, fit = self.setup.bare, replace(self.fit, intercepts=Intercepts(*np.empty((3, 0))))

        def of_part(layout: Layout) -> Result:
            intercepts = Intercepts.at(layout.profile_at(fit.params), layout)
            return work(Analysis(setup.of_part(layout), replace(fit, intercepts=intercepts)))

        return data.gather(of_part)

    @property
    def description(self) -> Description:
        return self.setup.description

    @property
    def estimator(self) -> Estimator:
        return estimator_of(self.fit, self.setup)

    @property
    def is_robust(self) -> bool:
        return self.fit.options.is_robust or not self.estimator.has_likelihood

    @property
    def samples_clusters(self) -> bool:
        """Whether an average over the clusters stands for a population of them, or for these."""
        options = self.fit.options
        is_over_clusters = options.is_robust and options.row_groups is None
        return is_over_clusters or Design.of(self.setup.layout).are_many

    @cached_property
    def df_inference(self) -> Array:
        return self.fit.degrees_of_freedom(np.eye(len(self.fit.params)))

    @property
    def df_resid(self) -> int:
        return self.fit.counts.n_rows - len(self.fit.params) - self.fit.counts.n_nuisance

    @property
    def df_of_errors(self) -> int:
        """The groups of a sandwich less one, as in statsmodels, or else `df_resid`."""
        counts = self.fit.counts
        if not self.is_robust or counts.has_errors_by_row:
            return self.df_resid
        return (counts.n_nests or counts.n_clusters) - 1

    @property
    def aic(self) -> float:
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        return self._criterion(float(np.log((self.fit.ml_counts or self.fit.counts).n_rows)))

    def _criterion(self, penalty: float) -> float:
        counts = self.fit.ml_counts or self.fit.counts
        return -2 * self.fit.ml_llf + penalty * (len(self.fit.params) + counts.n_nuisance)

    @property
    def likelihood(self) -> Likelihood:
        if self.known_likelihood is None:
            self.known_likelihood = self.estimator.rebuild(self.setup.data, self.fit)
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
            errors = estimator.monte_carlo_errors(self.setup.data, solution)
            # In some models the draws cancel out, and leave only rounding.
            errors = errors * (errors > 1e-6 * fit.bse)
            self.known_mc_errors = np.where(fit.limits == 0, errors, np.nan)
        return self.known_mc_errors

    def level_effects(self) -> list[Array]:
        """Return the effects of each absorbed set."""
        further, values = self.description.further, self.fit.intercepts.values
        assert further is not None
        if not further.as_dummies:
            return further.levels_of(values)
        sets = further.by_set
        by_key = level_values(sets)
        for column, value in zip(self.description.design, self.fit.params, strict=False):
            if column.is_hidden:
                by_key[column.term] += value * np.nan_to_num(column.pieces[column.term][:-1])
        return sets

    def findings(self) -> Iterator[Finding]:
        yield from self.fit.findings
        yield from remarks(self.setup, self.fit)
        yield from self.estimator.remarks(self.setup, self.fit)

    def diagnoses(self) -> list[Diagnosis]:
        """A saved fit may have none on record."""
        return self.fit.diagnoses or [verdict.diagnosis for verdict in self._verdicts()]

    def _verdicts(self) -> list[Verdict]:
        estimator = self.estimator
        layout = self.setup.layout
        fit = self.fit
        likelihood = self.known_likelihood
        if likelihood is None and estimator.has_likelihood:
            likelihood = estimator.likelihood_at(layout, fit)
        task = Task(layout, fit.options, fit.options.settings)
        return run_checks(Case(task, estimator, Solution(fit, likelihood)))

    def require_convergence(self, wanted: str) -> None:
        if not self.fit.converged:
            raise ValueError(
                f"The fit did not converge, so it has no {wanted}. Refit with a larger maxiter."
            )

    def without_data(self) -> Analysis:
        # An intercept's slopes are its cluster's mean covariates, which can be one row's.
        fit = replace(self.fit, intercepts=replace(self.fit.intercepts, slopes=np.empty(0)))
        if fit.options.row_groups is not None:
            fit.leverages = [own.without_groups() for own in fit.leverages]
        fit.options = replace(fit.options, row_groups=None)
        return Analysis(self.setup.without_data(), fit, self.mc_errors)
