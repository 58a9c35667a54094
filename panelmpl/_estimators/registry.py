"""The methods by name, and the refusal of what one of them does not take."""

from typing import Any

from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator
from panelmpl._estimators.conditional.estimators import (
    Conditional,
    ConditionalWithMissingness,
    can_condition,
)
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.feedback import Jackknife, MomentEquations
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
from panelmpl._estimators.unbiased import Gravity, Partial, PseudoLikelihood, Within
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._input.arguments import choice
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

# Of those that answer to one name, the last that serves a model has it.
ESTIMATORS: tuple[Estimator, ...] = (
    MonteCarloModified(),
    ExactModified(),
    Profile(),
    Orthogonal(),
    Lancaster(),
    Integrated(),
    Conditional(),
    ConditionalWithMissingness(),
    Debiased(),
    Partial(),
    Within(),
    PseudoLikelihood(),
    Gravity(),
)


def available(family: Family, description: Description | None = None) -> dict[str, Estimator]:
    further = None if description is None else description.further
    serving = (own for own in ESTIMATORS if own.supports(family) and own.suits(further))
    return {name: own for own in serving for name in (*own.equals, own.name)}


def choose(method: Any, setup: Setup) -> Estimator:
    """Return the estimator for a new fit."""
    family, spec = setup.family, setup.description.specification
    choices = available(family, setup.description)
    if (
        spec.feedback
        and method == (best := _for_feedback(choices[allowing_feedback(family)[0]], family)).name
    ):
        return best
    synonyms = {name: own.synonyms for name, own in choices.items() if name == own.name}
    estimator = choices[method := choice("method", method, choices, synonyms)]
    if spec.slopes:
        require(Feature.JOINT_EFFECTS, estimator, setup)
    if not spec.feedback:
        return _in_steps(estimator, setup)
    if method not in allowing_feedback(family):
        raise Feature.FEEDBACK.refused_by(f"method={method!r}", "Leave method out.")
    return _for_feedback(estimator, family)


def estimator_of(fit: Fit, setup: Setup) -> Estimator:
    """Return the estimator that made a fit."""
    estimator = available(setup.family, setup.description)[fit.options.method]
    if setup.description.specification.feedback:
        return _for_feedback(estimator, setup.family)
    return TwoStep(estimator) if fit.is_two_step else estimator


def takes(feature: Feature, estimator: Estimator, setup: Setup) -> bool:
    return _model_takes(feature, setup) and feature in estimator.takes


def _model_takes(feature: Feature, setup: Setup) -> bool:
    # With lags, scores by row need long clusters, which absorbed sets presume.
    is_short_chain = setup.family.has_lags and not setup.description.joint_sets
    return feature in setup.family.takes and not (
        feature is Feature.SPLIT_CLUSTERS and is_short_chain
    )


def require(feature: Feature, estimator: Estimator, setup: Setup, cause: str = "") -> None:
    """Refuse a feature that a fit does not take, and name the methods that would."""
    if takes(feature, estimator, setup):
        return
    if not _model_takes(feature, setup):
        raise feature.refused_by(f"{cause} {setup.name}".strip())
    if setup.description.specification.feedback:
        raise feature.refused_by(
            f"{cause} A model with feedback".strip(),
            "Use the fit's own errors, over whole clusters.",
        )
    others = (_in_steps(own, setup) for own in available(setup.family, setup.description).values())
    able = listing(dict.fromkeys(own.name for own in others if feature in own.takes))
    subject = f"{cause} In this model, method={estimator.name!r}".strip()
    remedy = f"{feature.remedy} " * (feature is Feature.LIKELIHOOD_RATIO)
    raise feature.refused_by(subject, able and f"{remedy}The methods that can are {able}.")


def setup_for(estimator: Estimator, setup: Setup) -> Setup:
    return (
        setup.with_dummies()
        if setup.has_data and estimator.has_dummies(setup.layout.sample)
        else setup
    )


def _in_steps(estimator: Estimator, setup: Setup) -> Estimator:
    is_two_step = estimator.is_modified and setup.description.has_missingness_intercept
    return TwoStep(estimator) if is_two_step else estimator


def allowing_feedback(family: Family) -> list[str]:
    """The best comes first: a jackknife multiplies Monte Carlo error, and what the MPL leaves.

    With lags the MPL follows the chain at fixed covariates, and its jackknife overshoots.
    """
    if family.has_lags and not family.has_forward_moments:
        return [Profile.name]
    choices = available(family)
    able = [name for name in (Conditional.name, ExactModified.name, *choices) if name in choices]
    return [name for name in dict.fromkeys(able) if Feature.FEEDBACK in choices[name].takes]


def _for_feedback(estimator: Estimator, family: Family) -> Estimator:
    return MomentEquations() if family.has_forward_moments else Jackknife(estimator)


def consistent(layout: Layout) -> Estimator | None:
    """Return the best method whose bias vanishes with many clusters, however short they are."""
    if layout.family.is_nominal:
        return Conditional() if can_condition(layout) else None
    if not has_orthogonal_estimator(layout):
        return None
    return (
        Conditional()
        if Conditional().supports(layout.family)
        else available(layout.family)[Orthogonal.name]
    )


def least_biased(layout: Layout) -> Estimator | None:
    """Return the consistent method, or failing one the method that simulates the bias."""
    can_simulate = layout.family.can_be_debiased and not layout.description.specification.feedback
    return consistent(layout) or (Debiased() if can_simulate else None)


def second_opinion(estimator: Estimator, setup: Setup) -> Estimator | None:
    """Return a method that also uses the constant clusters, if this one drops them."""
    is_needed = setup.description.has_missingness_intercept and not estimator.integrates_levels
    return Orthogonal() if is_needed else None
