"""The methods by name."""

from typing import Any

import numpy as np

from panelmpl._arrays import Integers
from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator
from panelmpl._estimators.conditional.estimators import Conditional, ConditionalWithMissingness
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import Integrated
from panelmpl._estimators.lancaster import Lancaster
from panelmpl._estimators.modified import (
    ExactModified,
    MonteCarloModified,
    has_orthogonal_estimator,
)
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import Profile
from panelmpl._estimators.two_step import TwoStep
from panelmpl._estimators.unbiased import Unbiased
from panelmpl._families.base import Family
from panelmpl._input.arguments import choice
from panelmpl._layout.groupings import (
    SplitCluster,
    group_of_each_cluster,
    group_of_each_row,
    two_groupings,
)
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_ESTIMATORS = (
    MonteCarloModified(),
    ExactModified(),
    Profile(),
    Orthogonal(),
    Lancaster(),
    Integrated(),
    Conditional(),
    ConditionalWithMissingness(),
    # Where these apply, they take their namesakes' places.
    *map(Unbiased, [MonteCarloModified(), ExactModified(), Profile(), Conditional()]),
)


def available(family: Family) -> dict[str, Estimator]:
    return {estimator.name: estimator for estimator in _ESTIMATORS if estimator.supports(family)}


def choose(method: Any, setup: Setup) -> Estimator:
    """Return the estimator for a new fit."""
    choices = available(setup.family)
    if method is None:
        method = Orthogonal.name if setup.family.has_dropout else MonteCarloModified.name
    synonyms = {name: estimator.synonyms for name, estimator in choices.items()}
    estimator = choices[choice("method", method, choices, synonyms)]
    if setup.description.second_set is not None and not estimator.can_absorb:
        able = listing(name for name, other in choices.items() if other.can_absorb)
        raise ValueError(
            f"method={estimator.name!r} cannot absorb a second set of effects. Use one of {able}, "
            "or add the set to the formula as a factor, such as C(year)."
        )
    is_two_step = estimator.needs_gamma2_held and setup.description.has_missingness_intercept
    return TwoStep(estimator) if is_two_step else estimator


def consistent(layout: Layout) -> Estimator | None:
    """Return the best method whose bias vanishes with many clusters, however short they are."""
    choices = available(layout.family)
    if not has_orthogonal_estimator(layout):
        return None
    exact = choices.get(Conditional.name)
    return exact if isinstance(exact, Conditional) else choices[Orthogonal.name]


def groups_for_errors(
    setup: Setup, estimator: Estimator, given: Any
) -> tuple[Integers | None, Integers | None]:
    """Return each cluster's group, or else each row's if the groups split the clusters."""
    role, pair = "cov_kwds['groups']", two_groupings(setup, given)
    try:
        if pair is None:
            return group_of_each_cluster(setup, given, role)[0], None
        problem = "Errors over two groupings split the clusters."
    except SplitCluster as error:
        problem = str(error)
    if estimator.has_row_scores(setup):
        return None, np.squeeze([group_of_each_row(setup, own, role)[0] for own in pair or [given]])
    able = (choose(name, setup) for name in available(setup.family))
    others = listing(other.name for other in able if other.has_row_scores(setup))
    why = (
        f"Only the methods {others} can split them."
        if others
        else "In this model each row depends on the last."
    )
    raise ValueError(f"{problem} {why}")


def second_opinion(estimator: Estimator, setup: Setup) -> Estimator | None:
    """Return a method that also uses the constant clusters, if this one drops them."""
    is_needed = setup.description.has_missingness_intercept and not estimator.integrates_levels
    return Orthogonal() if is_needed else None


def estimator_of(fit: Fit, family: Family) -> Estimator:
    """Return the estimator that made a fit."""
    estimator = available(family)[fit.options.method]
    return TwoStep(estimator) if fit.is_two_step else estimator
