"""Maximum likelihood under each method's name, for a family in which it needs no correction."""

from collections.abc import Iterator

from panelmpl._engine.objective import Objective
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.profile import FixedEffects
from panelmpl._families.abilities import FreeBaseline, UnbiasedProfile
from panelmpl._families.base import Family
from panelmpl._layout.setup import Setup


class Unbiased(FixedEffects):
    title = "maximum likelihood"

    def __init__(self, namesake: Estimator) -> None:
        self.name, self.synonyms = namesake.name, namesake.synonyms
        self.corrects_effects = namesake.corrects_effects

    def supports(self, family: Family) -> bool:
        return isinstance(family, UnbiasedProfile)

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield Finding("This model needs no correction: every method gives these estimates.")


class Partial(Unbiased):
    title = "partial likelihood"

    def supports(self, family: Family) -> bool:
        return isinstance(family, FreeBaseline)

    def allows_for_leverage(self, options: Options) -> bool:
        return options.small_sample
