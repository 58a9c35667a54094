"""What a check looks at, and what it has to say."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from panelmpl._arrays import Array
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.findings import Diagnosis, Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._layout.layout import Layout

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Case:
    """A fit on its data. If it `may_mend` its errors, a check need not be as sure as to warn.

    `faults` collects the kinds that the checks so far have found.
    """

    task: Task
    method: Estimator
    solution: Solution
    may_mend: bool = False
    faults: set[Kind] = field(default_factory=set)
    _shared: dict[Any, Any] = field(default_factory=dict)

    def once(self, make: Callable[[Case], Shared]) -> Shared:
        """Return what several checks need, and make it only for the first."""
        if make not in self._shared:
            self._shared[make] = make(self)
        shared: Shared = self._shared[make]
        return shared

    @property
    def layout(self) -> Layout:
        return self.task.layout

    @property
    def fit(self) -> Fit:
        return self.solution.fit

    @property
    def errors(self) -> Array:
        """The standard errors against which a shift is measured: those of all the data."""
        return np.asarray(self.fit.bse / np.sqrt(self.layout.magnification))

    @property
    def estimator(self) -> Estimator:
        """The method, or its second step if it has two."""
        return self.method.last_step(self.solution)[0]

    @property
    def likelihood(self) -> Likelihood | None:
        return self.method.last_step(self.solution)[1]

    @cached_property
    def with_sandwich(self) -> Solution:
        """The same estimates, with sandwich errors over the clusters."""
        options = replace(self.task.options, cov_type="cluster")
        return self.method.with_sandwich(replace(self.task, options=options), self.solution)


@dataclass(frozen=True)
class Remedy:
    """The `arguments` to change, if that is all it takes. `advice` spells them out at its {}."""

    advice: str
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @property
    def spelled(self) -> str:
        return spelled(self.arguments)

    def __str__(self) -> str:
        return self.advice.format(self.spelled) if self.arguments else self.advice


@dataclass(frozen=True)
class Verdict:
    """What a `check` measured, and any `problem` that it found, in a sentence or two.

    The `shift` is how far the fault would move the estimate of `term`, in standard errors. If a
    fit can take the remedy by itself, its summary gives the `reason`, which is a clause.
    """

    kind: Kind = Kind.NOTE
    problem: str = ""
    remedy: Remedy | None = None
    reason: str = ""
    term: str = ""
    pvalue: float = math.nan
    shift: float = math.nan
    check: str = ""

    def failing(self, kind: Kind, problem: str, remedy: Remedy, reason: str = "") -> Verdict:
        return replace(self, kind=kind, problem=problem, remedy=remedy, reason=reason)

    @property
    def diagnosis(self) -> Diagnosis:
        pvalue, shift = float(np.minimum(self.pvalue, 1.0)), float(self.shift)
        return Diagnosis(self.check, self.term, pvalue, shift, str(self.remedy or ""))

    @property
    def arguments(self) -> Mapping[str, Any]:
        return {} if self.remedy is None else self.remedy.arguments

    @property
    def finding(self) -> Finding:
        return Finding(f"{self.problem} {self.remedy or ''}".strip(), self.kind)


def spelled(arguments: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())
