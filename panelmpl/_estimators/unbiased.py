"""Maximum likelihood, in the models whose intercepts leave it no bias."""

from panelmpl._engine.objective import Objective
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._estimators.base import Task
from panelmpl._estimators.fit import Options
from panelmpl._estimators.profile import FixedEffects, Profile


class Unbiased(FixedEffects):
    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml


class PseudoLikelihood(Unbiased):
    name = "ppml"
    title = "Poisson pseudo-maximum likelihood"
    equals = ("conditional",)


class Partial(Unbiased):
    name = "partial"
    title = "partial likelihood"
    equals = ("conditional", "profile")
    synonyms = Profile.synonyms

    def allows_for_leverage(self, options: Options) -> bool:
        return options.small_sample
