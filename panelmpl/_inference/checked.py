"""A fit that has been checked, before the user hears of it."""

from __future__ import annotations

from dataclasses import dataclass

from panelmpl._checks import record, run_checks
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.base import Estimator, Solution, Task
from panelmpl._estimators.findings import warn_of
from panelmpl._inference.analysis import Analysis
from panelmpl._layout.setup import Setup


@dataclass(frozen=True)
class Checked:
    setup: Setup
    task: Task
    method: Estimator
    solution: Solution
    verdicts: list[Verdict]

    @classmethod
    def by(cls, method: Estimator, setup: Setup, task: Task) -> Checked:
        solution = method.solve(task)
        return cls(setup, task, method, solution, run_checks(Case(task, method, solution)))

    def reported(self) -> Analysis:
        """Warn of what the user must know."""
        fit = self.solution.fit
        record(fit, self.verdicts)
        analysis = Analysis(self.setup, fit, None, self.solution.likelihood)
        warn_of(analysis.findings())
        return analysis
