"""The methods by name."""

from typing import Any

from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator
from panelmpl._estimators.conditional.estimators import Conditional, ConditionalWithMissingness
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.feedback.base import ForFeedback
from panelmpl._estimators.feedback.jackknife import Jackknife
from panelmpl._estimators.feedback.moments import MomentEquations
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.gravity import Gravity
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
from panelmpl._estimators.unbiased import Partial, PseudoLikelihood
from panelmpl._estimators.within import Within
from panelmpl._families.abilities import ForwardMoments, FreeBaseline, LeastSquares, UnbiasedProfile
from panelmpl._families.base import Family
from panelmpl._input.arguments import choice
from panelmpl._layout.description import Description
from panelmpl._layout.dummies import needs_joint_effects
from panelmpl._layout.groupings import (
    Grouping,
)
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_ESTIMATORS: tuple[Estimator, ...] = (
    MonteCarloModified(),
    ExactModified(),
    Profile(),
    Orthogonal(),
    Lancaster(),
    Integrated(),
    Conditional(),
    ConditionalWithMissingness(),
    Debiased(),
)
# Each stands for these in a model that has an estimator of its own.
_CORRECTIONS = MonteCarloModified.name, ExactModified.name


def own_estimator(family: Family, description: Description | None = None) -> Estimator | None:
    """Return what a model is known to be fitted by, if its intercepts need no correction.

    A Poisson fit is unbiased over intercepts, but not with slopes, or with several sets.
    """
    if isinstance(family, FreeBaseline):
        return Partial()
    if isinstance(family, LeastSquares):
        return Within()
    further = description.further if description and description.has_joint_effects else None
    if not isinstance(family, UnbiasedProfile) or (further and further.slopes):
        return None
    return Gravity() if further and len(further.sets) > 1 else PseudoLikelihood()


def available(family: Family, description: Description | None = None) -> dict[str, Estimator]:
    choices = {own.name: own for own in _ESTIMATORS if own.supports(family)}
    if (own := own_estimator(family, description)) is not None:
        choices |= dict.fromkeys([*_CORRECTIONS, *own.equals, own.name], own)
    return choices


def choose(method: Any, setup: Setup) -> Estimator:
    """Return the estimator for a new fit."""
    family, spec = setup.family, setup.description.specification
    choices = available(family, setup.description)
    if spec.feedback:
        inner = allowing_feedback(family)
        if method == (best := _for_feedback(choices[inner[0]], family)).name:
            return best
    synonyms = {name: own.synonyms for name, own in choices.items() if name == own.name}
    estimator = choices[method := choice("method", method, choices, synonyms)]
    if spec.slopes and not estimator.has_joint_effects:
        able = listing(name for name, other in choices.items() if other.has_joint_effects)
        raise ValueError(
            f"method={method!r} removes one intercept from each cluster, and cannot take "
            f"slopes. Use one of {able}."
        )
    if not spec.feedback:
        return _in_steps(estimator, setup)
    if method not in inner:
        raise ValueError(
            f"method={method!r} takes all of a cluster's covariates as given, so it "
            "cannot allow for feedback. Leave method out."
        )
    return _for_feedback(estimator, family)


def setup_for(estimator: Estimator, setup: Setup) -> Setup:
    return setup if estimator.has_joint_effects else setup.with_dummies()


def _in_steps(estimator: Estimator, setup: Setup) -> Estimator:
    is_two_step = estimator.needs_gamma2_held and setup.description.has_missingness_intercept
    return TwoStep(estimator) if is_two_step else estimator


def allowing_feedback(family: Family) -> list[str]:
    """The best comes first: a jackknife multiplies Monte Carlo error, and what the MPL leaves.

    With lags the MPL follows the chain at fixed covariates, and its jackknife overshoots.
    """
    if family.has_lags and not isinstance(family, ForwardMoments):
        return [Profile.name]
    names = Conditional.name, ExactModified.name, MonteCarloModified.name, Profile.name
    return [name for name in names if name in available(family)]


def _for_feedback(estimator: Estimator, family: Family) -> Estimator:
    return MomentEquations() if isinstance(family, ForwardMoments) else Jackknife(estimator)


def consistent(layout: Layout) -> Estimator | None:
    """Return the best method whose bias vanishes with many clusters, however short they are."""
    choices = available(layout.family)
    if not has_orthogonal_estimator(layout):
        return None
    exact = choices.get(Conditional.name)
    return exact if isinstance(exact, Conditional) else choices[Orthogonal.name]


def least_biased(layout: Layout) -> Estimator | None:
    """Return the consistent method, or failing one the method that simulates the bias."""
    if Debiased().supports(layout.family) and not (
        layout.description.specification.feedback or needs_joint_effects(layout.sample)
    ):
        return Debiased()
    return consistent(layout)


def require_row_scores(setup: Setup, estimator: Estimator, grouping: Grouping) -> None:
    """Refuse groups that split the clusters, unless the method has a score for each row."""
    if grouping.row_groups is None or estimator.has_row_scores(setup):
        return
    if isinstance(estimator, ForFeedback):
        raise ValueError(f"{grouping.split} With feedback, errors must be over whole clusters.")
    able = (_in_steps(other, setup) for other in available(setup.family).values())
    others = listing(dict.fromkeys(other.name for other in able if other.has_row_scores(setup)))
    why = (
        f"Only the methods {others} can split them."
        if others
        else "In this model each row depends on the last."
    )
    raise ValueError(f"{grouping.split} {why}")


def require_sums(setup: Setup, estimator: Estimator, grouping: Grouping | None) -> None:
    if isinstance(estimator, ConditionalWithMissingness):
        raise ValueError(
            f"method={estimator.name!r} cannot fit this model to a Dask DataFrame of several "
            f"parts. Leave method out, or use {Orthogonal.name!r}."
        )
    if grouping is not None and (grouping.nests is not None or grouping.row_groups is not None):
        raise ValueError(
            "The subjects cross the clusters, so the errors must be by subject, which a Dask "
            "DataFrame of several parts cannot give. Fit some of the subjects in pandas."
        )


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
