"""What a check looks at, and what it has to say."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.findings import Diagnosis, Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._layout.layout import Layout

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Case:
    """A fit on its data, or on their pilot. Checks only read it, so they may run in any order."""

    task: Task
    method: Estimator
    solution: Solution
    _shared: dict[Any, Any] = field(default_factory=dict)

    def once(self, make: Callable[[Case], Shared]) -> Shared:
        """Return what several checks need, and make it only for the first."""
        if make not in self._shared:
            self._shared[make] = make(self)
        shared: Shared = self._shared[make]
        return shared

    def verdicts(self, check: Callable[[Case], Iterator[Verdict]]) -> list[Verdict]:
        if check not in self._shared:
            self._shared[check] = list(check(self))
        found: list[Verdict] = self._shared[check]
        return found

    def fails(self, *checks: Callable[[Case], Iterator[Verdict]]) -> bool:
        """One fault can set off several checks, and only that of its cause should speak."""
        return any(verdict.problem for check in checks for verdict in self.verdicts(check))

    @property
    def layout(self) -> Layout:
        return self.task.layout

    @property
    def fit(self) -> Fit:
        return self.solution.fit

    @property
    def estimator(self) -> Estimator:
        """The method, or its second step if it has two."""
        return self.method.last_step(self.solution)[0]

    @property
    def likelihood(self) -> Likelihood | None:
        return self.method.last_step(self.solution)[1]


@dataclass(frozen=True)
class Verdict:
    """What a `check` measured, any `problem` that it found, and a `remedy` if one ends the matter.

    The `shift` is how far the fault would move the estimate of `term`, in standard errors.
    """

    kind: Kind = Kind.NOTE
    problem: str = ""
    remedy: str = ""
    term: str = ""
    pvalue: float = math.nan
    shift: float = math.nan
    check: str = ""

    def failing(self, kind: Kind, problem: str, remedy: str) -> Verdict:
        return replace(self, kind=kind, problem=problem, remedy=remedy)

    @property
    def diagnosis(self) -> Diagnosis:
        pvalue, shift = float(np.minimum(self.pvalue, 1.0)), float(self.shift)
        return Diagnosis(self.check, self.term, pvalue, shift, self.remedy or self.problem)

    @property
    def finding(self) -> Finding:
        return Finding(f"{self.problem} {self.remedy}".strip(), self.kind)
