"""What a check looks at, and what it has to say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from panelmpl._estimators.base import Estimator, Likelihood, Solution
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._layout.layout import Layout


@dataclass(frozen=True)
class Case:
    """A fit on its data. Of a fit in two steps, `estimator` and `likelihood` are the second's."""

    layout: Layout
    fit: Fit
    estimator: Estimator
    likelihood: Likelihood | None

    @classmethod
    def of(cls, layout: Layout, estimator: Estimator, solution: Solution) -> Self:
        return cls(layout, solution.fit, *estimator.last_step(solution))


@dataclass(frozen=True)
class Remedy:
    """The `arguments` to change, if that is all it takes. `advice` spells them out at its {}."""

    advice: str
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @property
    def spelled(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())

    def __str__(self) -> str:
        return self.advice.format(self.spelled) if self.arguments else self.advice


@dataclass(frozen=True)
class Verdict:
    """A `problem` that a check has found, in a sentence or two."""

    kind: Kind
    problem: str
    remedy: Remedy | None = None

    @property
    def finding(self) -> Finding:
        return Finding(f"{self.problem} {self.remedy or ''}".strip(), self.kind)
