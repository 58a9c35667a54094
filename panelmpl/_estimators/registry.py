"""The methods by name."""

from typing import Any

import numpy as np

from panelmpl._arrays import Integers
from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator
from panelmpl._estimators.conditional.estimators import Conditional, ConditionalWithMissingness
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.feedback.base import ForFeedback
from panelmpl._estimators.feedback.jackknife import Jackknife
from panelmpl._estimators.feedback.moments import Moments
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.gravity import Gravity
from panelmpl._estimators.integrated import Integrated
from panelmpl._estimators.lancaster import Lancaster
from panelmpl._estimators.modified import (
    ExactModified,
    MonteCarloModified,
    can_drop_joint_effects,
    has_orthogonal_estimator,
)
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import Profile
from panelmpl._estimators.two_step import TwoStep
from panelmpl._estimators.unbiased import Partial, Unbiased
from panelmpl._estimators.within import Within
from panelmpl._families.abilities import ForwardMoments
from panelmpl._families.base import Family
from panelmpl._input.arguments import choice
from panelmpl._layout.description import Description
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
    Debiased(),
    # Where these apply, they take their namesakes' places.
    *(
        kind(namesake)
        for kind in (Unbiased, Partial)
        for namesake in (MonteCarloModified(), ExactModified(), Profile(), Conditional())
    ),
    Within(MonteCarloModified()),
    Within(ExactModified()),
)


def available(family: Family, description: Description | None = None) -> dict[str, Estimator]:
    """A profile that is unbiased over intercepts is not so with slopes, or with several sets."""
    further = description.further if description and description.has_joint_effects else None
    has_slopes = further is not None and bool(further.slopes)
    choices = {
        estimator.name: estimator
        for estimator in _ESTIMATORS
        if estimator.supports(family) and not (has_slopes and isinstance(estimator, Unbiased))
    }
    if further is not None and len(further.sets) > 1:
        unbiased = [own for own in choices.values() if isinstance(own, Unbiased)]
        choices |= {own.name: Gravity(own) for own in unbiased if own.name != Profile.name}
        choices |= {Profile.name: Profile()}
    return choices


def choose(method: Any, setup: Setup) -> Estimator:
    """Return the estimator for a new fit."""
    choices = available(setup.family, setup.description)
    if method is None:
        method = _usual(setup)
    synonyms = {name: estimator.synonyms for name, estimator in choices.items()}
    estimator = choices[choice("method", method, choices, synonyms)]
    if setup.description.specification.slopes and not estimator.has_joint_effects:
        able = listing(name for name, other in choices.items() if other.has_joint_effects)
        raise ValueError(
            f"method={estimator.name!r} removes one intercept from each cluster, and cannot take "
            f"slopes. Use one of {able}."
        )
    if setup.description.specification.feedback:
        if estimator.name not in _allowing_feedback(setup.family):
            raise ValueError(
                f"method={estimator.name!r} takes all of a cluster's covariates as given, so it "
                "cannot allow for feedback. Leave method out."
            )
        return _for_feedback(estimator, setup.family)
    return _in_steps(estimator, setup)


def setup_for(estimator: Estimator, setup: Setup) -> Setup:
    return setup if estimator.has_joint_effects else setup.with_dummies()


def _in_steps(estimator: Estimator, setup: Setup) -> Estimator:
    is_two_step = estimator.needs_gamma2_held and setup.description.has_missingness_intercept
    return TwoStep(estimator) if is_two_step else estimator


def _usual(setup: Setup) -> str:
    if setup.description.specification.feedback:
        return _allowing_feedback(setup.family)[0]
    return Orthogonal.name if setup.family.has_dropout else MonteCarloModified.name


def _allowing_feedback(family: Family) -> list[str]:
    """The best comes first: a jackknife multiplies Monte Carlo error, and what the MPL leaves.

    With lags the MPL follows the chain at fixed covariates, and its jackknife overshoots.
    """
    if family.has_lags and not isinstance(family, ForwardMoments):
        return [Profile.name]
    names = Conditional.name, ExactModified.name, MonteCarloModified.name, Profile.name
    return [name for name in names if name in available(family)]


def _for_feedback(estimator: Estimator, family: Family) -> Estimator:
    return (Moments if isinstance(family, ForwardMoments) else Jackknife)(estimator)


def consistent(layout: Layout) -> Estimator | None:
    """Return the best method whose bias vanishes with many clusters, however short they are."""
    choices = available(layout.family)
    if not has_orthogonal_estimator(layout):
        return None
    exact = choices.get(Conditional.name)
    return exact if isinstance(exact, Conditional) else choices[Orthogonal.name]


def least_biased(layout: Layout) -> Estimator | None:
    """Return the consistent method, or failing one the method that simulates the bias."""
    if Debiased().supports(layout.family) and can_drop_joint_effects(layout):
        return Debiased()
    return consistent(layout)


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
    if isinstance(estimator, ForFeedback):
        raise ValueError(f"{problem} With feedback=True, errors must be over whole clusters.")
    able = (_in_steps(other, setup) for other in available(setup.family).values())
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


def estimator_of(fit: Fit, setup: Setup) -> Estimator:
    """Return the estimator that made a fit."""
    estimator = available(setup.family, setup.description)[fit.options.method]
    if setup.description.specification.feedback:
        return _for_feedback(estimator, setup.family)
    return TwoStep(estimator) if fit.is_two_step else estimator
