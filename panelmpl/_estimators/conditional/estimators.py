"""The conditional method, for complete responses and for those missing not at random."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.panel import Panel
from panelmpl._errors import EstimationError, TooLarge
from panelmpl._estimators.base import Correction, Estimator, Solution, Task
from panelmpl._estimators.conditional.logit import ConditionalLogit
from panelmpl._estimators.conditional.missingness import MissingnessEquations, solve_jointly
from panelmpl._estimators.conditional.multinomial import ConditionalMultinomial, is_affordable
from panelmpl._estimators.covariance import EstimatingFunctions
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import FixedEffects, examine, maximum_likelihood
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._families.missingness import FAR
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

_WEAK_ERROR = 1.0


def conditional_likelihood(panel: Panel, family: Family) -> Objective:
    return (
        ConditionalMultinomial(panel, family)
        if family.is_nominal
        else ConditionalLogit(panel, family)
    )


def can_condition(layout: Layout) -> bool:
    sample, count = layout.sample, len(layout.family.categories)
    if not layout.family.is_nominal:
        return True
    return is_affordable(np.bincount(sample.groups[sample.modelled]), count, len(layout.start))


class Conditional(FixedEffects):
    name = "conditional"
    title = "conditional estimator"
    correction = Correction.CONSISTENT
    takes = FixedEffects.takes - {Feature.JOINT_EFFECTS}
    synonyms = ("clogit",)

    def supports(self, family: Family) -> bool:
        return family.is_nominal or (family.has_sufficient_total and not family.models_missingness)

    def objective(self, task: Task, ml: Point) -> Objective:
        if not task.data.on_pilot(can_condition):
            raise TooLarge(
                "The clusters are too long, for so many categories, to be conditioned on their "
                "counts. Use method='mpl', whose bias is slight in long clusters."
            )
        return task.data.objective(lambda own: conditional_likelihood(own.panel, own.family))


class ConditionalWithMissingness(Estimator):
    name, title, synonyms = Conditional.name, Conditional.title, Conditional.synonyms
    correction = Correction.CONSISTENT
    takes = frozenset({Feature.BOOTSTRAP})
    has_likelihood = False

    def supports(self, family: Family) -> bool:
        return family.has_sufficient_total and family.models_missingness

    def solve(self, task: Task) -> Solution:
        layout, gamma2 = task.layout, task.gamma2
        description = layout.description
        equations, codes = MissingnessEquations.of(layout)
        task.settings.report("solving the missingness equations")
        roots = equations.roots() if gamma2 is None else [equations.solve(gamma2, rough=False)]
        informative = description.limits[codes] == 0
        joint = solve_jointly(
            layout, equations, roots[0], informative, gamma2 is not None, task.settings
        )
        at_end = gamma2 is None and abs(roots[0].gamma2) == FAR
        ray = layout.rays.toward(roots[0].gamma2) if at_end else None
        limits, divergence = find_limits(layout, joint.x, joint.flat, ray)
        if not (at := layout.profile(joint.x)).is_valid:
            # The usual cause is separation, which the ML fit can name.
            examine(layout, maximum_likelihood(task))
            raise EstimationError("The conditional equations have no root. Leave method out.")
        fit = task.recorded(
            joint.x,
            EstimatingFunctions.of_influence(joint.influence, codes, at),
            limits=limits,
            divergence=divergence,
            converged=joint.converged,
            iterations=joint.iterations,
        )
        fit.findings.append(
            Finding(
                f"The missingness model uses all {len(codes)} clusters, constant ones too. "
                "Errors are the sandwich over clusters."
            )
        )
        if gamma2 is None:
            fit.findings += _on_gamma2(fit, description, equations, len(roots))
        return Solution(fit)


def _on_gamma2(
    fit: Fit, description: Description, equations: MissingnessEquations, n_roots: int
) -> Iterator[Finding]:
    name, error = description.names[-1], fit.bse[-1]

    def test(kind: str, statistic: float) -> str:
        (df,) = fit.degrees_of_freedom(np.eye(len(fit.params))[-1:])
        pvalue = 2 * stats.t.sf(np.sqrt(statistic), df)
        line = f"{kind} test of {name} = 0 (missing completely at random): p = {pvalue:.3f}."
        return line * description.has_missingness_intercept

    if n_roots == 1 and error <= _WEAK_ERROR:
        if line := test("Wald", (fit.params[-1] / error) ** 2):
            yield Finding(line)
        return
    why = (
        "its standard error is over 1"
        if np.isfinite(error)
        else "its equation has no finite solution"
    )
    why = "its equation has several solutions" if n_roots > 1 else why
    # The score test keeps its level however weak the instrument is.
    line = test("Score", equations.statistic(equations.solve(0.0), equations.guess[None]))
    yield Finding(
        f"{name} is too weakly identified to trust: {why}. Use method='orthogonal', or "
        f"sensitivity() to see how the other estimates depend on it. {line}".strip(),
        Kind.WEAK_IDENTIFICATION,
    )
