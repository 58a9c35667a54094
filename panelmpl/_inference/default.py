"""The fit with no method named, which takes the advice of its own checks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from panelmpl._checks import REMAINING_BIAS, run_checks
from panelmpl._checks.base import Case, Remedy, Verdict, spelled
from panelmpl._checks.bias_bound import has_many_clusters
from panelmpl._checks.foresight import foreseen_fault, no_estimate
from panelmpl._checks.remaining_bias import no_method_is_right
from panelmpl._errors import EstimationError, TooLarge
from panelmpl._estimators.base import Estimator, Solution, Task
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.feedback.base import ForFeedback
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.orthogonal import quick_subsample
from panelmpl._estimators.registry import choose, least_biased
from panelmpl._inference.checked import Checked
from panelmpl._inference.statistics import SCALED, SCORE, WALD, WIDENED
from panelmpl._layout.setup import Setup


class DefaultFit:
    """`given` has the user's own arguments, beside R and rng. None of them is overridden."""

    def __init__(self, setup: Setup, task: Task, given: Mapping[str, Any]) -> None:
        self._setup, self._task, self._given = setup, task, given
        self._method = choose(None, setup)
        self._other = self._other_method()
        self._taken: list[Verdict] = []
        self._foreseen: list[Verdict] = []

    def run(self) -> Checked:
        solution = self._sound_solution()
        while True:
            case = Case(self._task, self._method, solution, may_mend="cov_type" not in self._given)
            verdicts = run_checks(case, settled=[] if self._other is None else [REMAINING_BIAS])
            if (verdict := next(filter(self._can_take, verdicts), None)) is None:
                break
            regroups = "censoring_groups" in verdict.arguments
            solution = self._regroup(verdict) if regroups else self._take(verdict, case)
        mended = (
            replace(own, problem="", remedy=Remedy(f"Taken: {spelled(own.arguments)}."))
            for own in self._taken
        )
        verdicts = [*verdicts, *self._foreseen, *mended]
        return Checked(
            self._setup, self._task, self._method, solution, verdicts, self._account(), self._chosen
        )

    def _sound_solution(self) -> Solution:
        """Return the usual method's solution, unless it is biased or there is none."""
        try:
            if self._other is not None and "method" not in self._chosen:
                verdict = replace(foreseen_fault(self._task, self._other), check=REMAINING_BIAS)
                if verdict.problem:
                    return self._take(verdict)
                self._foreseen = [] if no_method_is_right(self._task.layout) else [verdict]
        except (EstimationError, TooLarge):
            self._other = None
        try:
            self._task = self._hastened(self._task, self._method)
            return self._method.solve(self._task)
        except EstimationError:
            if self._other is None or isinstance(self._other, Debiased):
                raise
        self._foreseen = []
        return self._take(replace(no_estimate(self._other), check=REMAINING_BIAS))

    def _other_method(self) -> Estimator | None:
        """Return the least biased method, if it can take all that the user gave."""
        layout, options = self._task.layout, self._task.options
        if (other := least_biased(layout)) is None or other.name == self._method.name:
            return None
        # With frequency weights, "nonrobust" says what they mean, and that holds in every method.
        wants_hessian = self._given.get("cov_type") == "nonrobust" and not layout.as_repeats
        if wants_hessian and not other.has_likelihood:
            return None
        return other if options.row_groups is None or other.has_row_scores(self._setup) else None

    def _can_take(self, verdict: Verdict) -> bool:
        """A change of formula is the user's to make."""
        free = {"cov_type", "censoring_groups", *["method"] * (self._other is not None)}
        return bool(verdict.arguments) and verdict.arguments.keys() <= free - self._given.keys()

    def _regroup(self, verdict: Verdict) -> Solution:
        """The MPL's bias changes with the laws of censoring, so it is foreseen again."""
        codes = verdict.arguments["censoring_groups"].codes
        self._setup, self._foreseen = self._setup.censored_by(codes), []
        options = replace(self._task.options, censoring_groups=codes)
        self._task = replace(self._task, layout=self._setup.layout, options=options)
        self._taken.append(verdict)
        return self._sound_solution()

    def _take(self, verdict: Verdict, case: Case | None = None) -> Solution:
        """Return the solution with a remedy. New errors need no new fit of the `case`."""
        setup, changes = self._setup, verdict.arguments
        options = replace(self._task.options, **changes)
        task, method = replace(self._task, options=options), choose(options.method, setup)
        if not method.has_joint_effects:
            setup, task = setup.with_dummies(), task.with_dummies()
        task = self._hastened(task, method)
        solution = case.with_sandwich if case and "cov_type" in changes else method.solve(task)
        self._setup, self._task, self._method = setup, task, method
        self._taken.append(verdict)
        return solution

    @staticmethod
    def _hastened(task: Task, method: Estimator) -> Task:
        if method.can_subsample and not task.options.subsample and has_many_clusters(task.layout):
            return replace(task, options=replace(task.options, subsample=quick_subsample(task)))
        return task

    @property
    def _chosen(self) -> dict[str, Any]:
        return {name: value for own in self._taken for name, value in own.arguments.items()}

    def _statistic(self) -> str:
        """Name what stands in for the plain likelihood ratio, if anything does."""
        if not self._method.has_likelihood:
            return f"{WALD if isinstance(self._method, ForFeedback) else SCORE} statistic"
        if self._task.options.is_robust:
            return SCALED
        return WIDENED * isinstance(self._method, Debiased)

    def _account(self) -> list[Finding]:
        options, taken, chosen = self._task.options, self._taken, self._chosen
        reasons = [
            f"{spelled(verdict.arguments)} was chosen, because {verdict.reason}."
            for verdict in taken
        ]
        if "method" not in chosen:
            reasons.insert(0, f"method={options.method!r} is this model's default, and was kept.")
        if (kind := self._statistic()) and not self._setup.description.specification.are_divided:
            reasons.append(f"lr_test(), profile() and conf_int(method='lr') use the {kind}.")
        call = {"method": options.method, "R": options.R, "rng": options.seed}
        call |= {"subsample": options.subsample} if options.subsample else {}
        call |= {"cov_type": options.cov_type} if options.is_robust else {}
        model = {name: chosen[name] for name in chosen.keys() & {"censoring_groups"}}
        before = f"build the model with {spelled(model)} and " * bool(model)
        repeat = f"To repeat this fit, {before}call fit({spelled(call | dict(self._given))})."
        return [Finding(note) for note in [*reasons, repeat]]
