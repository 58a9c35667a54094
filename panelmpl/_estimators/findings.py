"""What a fit has to tell the user. Warnings and summary notes are both made from these."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from panelmpl._errors import warn


class Kind(Enum):
    """The values are saved, so they must not change."""

    NOTE = "note"
    NOT_CONVERGED = "not converged"
    SEPARATION = "separation"
    MISFIT = "misfit"
    DROPOUT = "dropout"
    WEAK_IDENTIFICATION = "weak identification"
    UNDUE_INFLUENCE = "undue influence"
    REMAINING_BIAS = "remaining bias"
    BIASED_GAMMA2 = "biased gamma2"
    SHIFTED_RESPONSE = "shifted response"
    CENSORING = "censoring"
    OVERDISPERSION = "overdispersion"
    FEW_GROUPS = "few groups"
    WRONG_LAW = "wrong law"
    SINGLE_EVENT = "single event"
    FEEDBACK = "feedback"
    OWN_TRENDS = "own trends"
    PERSISTENCE = "persistence"
    STAGGERED = "staggered"


@dataclass(frozen=True)
class Finding:
    """A line for the summary; unless it is a mere note, `fit` also warns of it."""

    message: str
    kind: Kind = Kind.NOTE

    @property
    def is_warning(self) -> bool:
        return self.kind is not Kind.NOTE


@dataclass(frozen=True)
class Diagnosis:
    """A line of `diagnose()`. A check that was passed has no remedy."""

    check: str
    term: str
    pvalue: float
    shift: float
    remedy: str


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.is_warning:
            has_failed = finding.kind is Kind.NOT_CONVERGED
            warn(finding.message, ConvergenceWarning if has_failed else SpecificationWarning)
