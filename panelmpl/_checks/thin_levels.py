"""Check absorbed levels that are fitted as ordinary parameters, which nothing corrects for.

Each biases the estimates by about its share of the rows that the intercepts leave.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.gaps import largest
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.modified import ExactModified
from panelmpl._families.features import Feature


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, description = case.layout, case.fit, case.layout.description
    is_exempt = case.estimator.correction in (Correction.NONE, Correction.NOT_NEEDED)
    if is_exempt or not (description.n_hidden and fit.converged):
        return
    rows = description.n_observed - len(description.informative)
    bias = np.abs(fit.params) * description.n_hidden / rows
    bias[description.scalars] /= 2
    if layout.family.is_linear or layout.family.is_censored or "rate" in layout.family.ratios:
        bias[: len(description.design)] = 0.0  # There only a spread or a shape is biased.
    worst, size = largest(layout, bias / layout.magnification, case.fit.bse)
    verdict = Verdict(term=description.names[worst] * (size > 0), shift=size)
    if size > 1:
        remedy = "Merge levels, or leave out a set."
        if (
            Feature.JOINT_EFFECTS in layout.family.takes
            and case.estimator.correction is not Correction.FOR_FEEDBACK
        ):
            remedy = f"Use method={ExactModified.name!r}, which corrects for them."
        verdict = verdict.failing(
            Kind.REMAINING_BIAS,
            f"The absorbed levels are too many for this fit, which takes them as "
            f"{description.n_hidden} ordinary parameters. They may bias "
            f"{description.names[worst]!r} by about {size:.1f} standard errors.",
            remedy,
        )
    yield verdict
