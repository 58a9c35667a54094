"""Refit samples drawn from a fit, and from parameters on either side of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import hadamard

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.fit import Options
from panelmpl._estimators.resampling import Resampler
from panelmpl._inference.analysis import Analysis
from panelmpl._input.arguments import seed_from
from panelmpl._layout.layout import Layout
from panelmpl._parallel import replicate_rng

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
