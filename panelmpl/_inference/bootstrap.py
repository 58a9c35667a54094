"""The parametric bootstrap, which removes the bias that the MPL leaves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, held_warnings, warn
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.fit import Options
from panelmpl._estimators.registry import require
from panelmpl._estimators.resampling import Resampler
from panelmpl._families.features import Feature
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.ratios import errors_of_logs, ratio_table, require_kind
from panelmpl._inference.reference import critical_value
from panelmpl._input.arguments import seed_from
from panelmpl._layout.layout import Layout
from panelmpl._parallel import replicate_rng, run_batches

# Balanced, orthogonal patterns of signs keep one parameter's shift out of another's slope.
_SIGNS = hadamard(4)[:, 1:]
_REPEATS_PER_PATTERN = 3
_REPEATS = len(_SIGNS) * _REPEATS_PER_PATTERN
_SHIFT_IN_ERRORS, _LARGEST_SHIFT = 4.0, 0.15


@dataclass(frozen=True)
class Replicates:
    """Numbered refits. Those from `nrep` on repeat the first ones at shifted parameters."""

    find_layout: Callable[[], Layout]
    estimator: Estimator
    options: Options
    resamplers: list[Resampler]
    shifts: Array
    seed: int
    nrep: int

    @classmethod
    def around(
        cls, analysis: Analysis, find_layout: Callable[[], Layout], seed: int, nrep: int
    ) -> Replicates:
        fit, layout, scalars = analysis.fit, analysis.setup.layout, analysis.description.scalars
        unit = np.linalg.norm(layout.to_params, axis=1)
        unit[scalars] = np.minimum(unit[scalars], np.abs(fit.params[scalars]))
        sizes = np.nan_to_num(np.minimum(_SHIFT_IN_ERRORS * fit.bse, _LARGEST_SHIFT * unit))
        shifts = np.array([sizes * np.resize(signs, len(sizes)) for signs in _SIGNS])
        centres = [fit.params, *(fit.params + shifts if nrep >= _REPEATS else [])]
        resamplers = [Resampler.of(layout, params) for params in centres]
        options = fit.options.plain
        return cls(find_layout, analysis.estimator, options, resamplers, shifts, seed, nrep)

    @property
    def numbers(self) -> range:
        return range(self.nrep + _REPEATS * (self.nrep >= _REPEATS))

    def run(self, numbers: Sequence[int]) -> list[Array | str]:
        """Return the estimates of each replicate, or why it has none."""
        layout = self.find_layout()

        def refit(number: int) -> Array | str:
            repeat = number - self.nrep
            source = self.resamplers[0 if repeat < 0 else 1 + repeat // _REPEATS_PER_PATTERN]
            rng = replicate_rng(self.seed, number if repeat < 0 else repeat)
            try:
                with held_warnings():
                    simulated = source.draw(layout, rng)
                if simulated.description.names != layout.description.names:
                    return "Other covariates vary within its informative clusters."
                options = replace(self.options, seed=seed_from(rng))
                fit = self.estimator.solve(Task(simulated, options, options.settings)).fit
            except EstimationError as error:
                return str(error).split(". ")[0] + "."
            return fit.reported if fit.converged else "The fit did not converge."

        return [refit(number) for number in numbers]

    def inflation(self, estimates: Mapping[int, Array]) -> Array:
        """Return the factor by which subtracting the bias widens each standard error.

        The bias is a function of the estimate, so the factor is one minus its slope. A
        slope that is lost in its own noise is shrunk away, and no error is narrowed.
        """
        pairs = [k for k in range(_REPEATS) if k in estimates and self.nrep + k in estimates]
        if len(pairs) < len(_SIGNS):
            return np.ones(self.shifts.shape[1])
        with np.errstate(all="ignore"):
            changes = np.array([estimates[self.nrep + k] - estimates[k] for k in pairs])
            falls = 1 - changes / [self.shifts[k // _REPEATS_PER_PATTERN] for k in pairs]
            fall, noise = falls.mean(axis=0), falls.var(axis=0, ddof=1) / len(pairs)
            return np.where((fall > 0) & (fall**2 > noise), 1 + fall - noise / fall, 1.0)


class Bootstrap:
    """Replicates, and the corrected estimates and errors that follow from them.

    They are drawn from the model, so any `sandwich` errors of the fit are a floor for theirs.
    """

    is_robust = False
    _df: Array | float = np.inf
    # Those of the logs of each kind of ratio. An earlier release pickled none.
    of_ratios: Mapping[str, Bootstrap] = MappingProxyType({})

    def __init__(
        self,
        original: pd.Series,
        replicates: pd.DataFrame,
        failures: dict[str, int],
        inflation: Array,
        sandwich: tuple[Array, Array] | None,
    ) -> None:
        self.replicates, self.failures = replicates, failures
        self.n_failed = sum(failures.values())
        self.nrep = len(replicates) + self.n_failed
        finite = replicates.loc[:, np.isfinite(replicates).all() & np.isfinite(original)]
        self.bias = (finite.mean() - original).reindex(original.index)
        self.params = original - self.bias
        self.bse = finite.std().reindex(original.index)
        if sandwich is not None:
            errors, self._df = sandwich
            self.bse, self.is_robust = self.bse.mask(self.bse < errors, errors), True
        self.bse *= inflation

    def conf_int(self, alpha: float) -> pd.DataFrame:
        # The bias and the error are themselves estimated from the replicates.
        count = len(self.replicates)
        reach = (
            critical_value(alpha, np.minimum(count - 1, self._df))
            * self.bse
            * np.sqrt(1 + 1 / count)
        )
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def ratios(self, kind: str, alpha: float) -> pd.DataFrame:
        require_kind(kind, self.of_ratios, "This bootstrap")
        logs = self.of_ratios[kind]
        parts = logs.params, logs.bse, logs.conf_int(alpha)[1] - logs.params
        estimate, error, reach = (part.to_numpy() for part in parts)
        return ratio_table(estimate, error, reach, logs.params.index)


def run_bootstrap(
    analysis: Analysis,
    find_layout: Callable[[], Layout],
    nrep: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    """`find_layout` can be pickled, as a layout cannot, so workers get that instead."""
    analysis.require_convergence("parametric bootstrap")
    require(Feature.BOOTSTRAP, analysis.estimator, analysis.setup)
    if analysis.setup.layout.as_repeats:
        raise ValueError(
            "The bootstrap draws each cluster once. Use repeated clusters in place of "
            "frequency weights."
        )
    plan = Replicates.around(analysis, find_layout, seed, nrep)
    batches = run_batches(plan.run, plan.numbers, n_jobs, progress, "bootstrap")
    outcomes = [outcome for batch in batches for outcome in batch]
    failures = Counter(outcome for outcome in outcomes[:nrep] if isinstance(outcome, str))
    refits = {k: outcome for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    estimates = {k: refit for k, refit in refits.items() if k < nrep}
    if failures:
        cause = failures.most_common(1)[0][0]
        message = (
            f"{failures.total()} of {nrep} bootstrap replicates failed, most often thus: {cause}"
        )
        if len(estimates) < 2:
            raise EstimationError(message)
        warn(f"{message} The rest may misjudge the bias; see .failures.", ConvergenceWarning)
    original = pd.Series(analysis.fit.reported, analysis.description.names)
    replicates = pd.DataFrame(list(estimates.values()), list(estimates), original.index)
    sandwich = (analysis.fit.bse, analysis.df_inference) if analysis.is_robust else None
    inflation = plan.inflation(refits)
    bootstrap = _shown(analysis, original, replicates, dict(failures), inflation, sandwich)
    bootstrap.of_ratios = {
        kind: _of_log_ratios(analysis, replicates.to_numpy(), inflation, kind)
        for kind in analysis.setup.family.ratios
    }
    return bootstrap


def _of_log_ratios(analysis: Analysis, values: Array, inflation: Array, kind: str) -> Bootstrap:
    """The biases of a shape and a slope partly cancel, so their product is corrected as one."""
    k = len(analysis.description.design)
    names = analysis.description.names[:k]
    with np.errstate(all="ignore"):
        logs, centre = analysis.setup.family.log_ratios(values, kind, k), values.mean(axis=0)
        widened = analysis.setup.family.log_ratios(centre + inflation * (values - centre), kind, k)
        factors = widened.std(axis=0) / logs.std(axis=0)
    original = pd.Series(analysis.setup.family.log_ratios(analysis.fit.reported, kind, k), names)
    sandwich = errors_of_logs(analysis, kind) if analysis.is_robust else None
    return _shown(analysis, original, pd.DataFrame(logs, columns=names), {}, factors, sandwich)


def _shown(
    analysis: Analysis,
    original: pd.Series,
    replicates: pd.DataFrame,
    failures: dict[str, int],
    inflation: Array,
    sandwich: tuple[Array, Array] | None,
) -> Bootstrap:
    shown = analysis.description.shown
    sandwich = sandwich and (sandwich[0][shown], sandwich[1][shown])
    return Bootstrap(
        original.iloc[shown], replicates.iloc[:, shown], failures, inflation[shown], sandwich
    )
