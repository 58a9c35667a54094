"""Refit samples drawn from a fit, and from parameters on either side of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import hadamard

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError
from panelmpl._fitting.fit import Fit, Intercepts
from panelmpl._fitting.resampling import Resampler
from panelmpl._input.arguments import seed_from
from panelmpl._parallel import replicate_rng

if TYPE_CHECKING:
    from panelmpl._models.base import PanelModel

# Balanced, orthogonal patterns of signs keep one parameter's shift out of another's slope.
_SIGNS = hadamard(4)[:, 1:]
_REPEATS_PER_PATTERN = 3
_REPEATS = len(_SIGNS) * _REPEATS_PER_PATTERN
_SHIFT_IN_ERRORS, _LARGEST_SHIFT = 4.0, 0.15


@dataclass(frozen=True)
class Replicates:
    """Numbered refits. Those from `nrep` on repeat the first ones at shifted parameters."""

    model: PanelModel
    fit: Fit
    seed: int
    nrep: int

    @property
    def numbers(self) -> range:
        return range(self.nrep + _REPEATS * (self.nrep >= _REPEATS))

    def _shift(self, pattern: int) -> Array:
        layout, params = self.model._layout, self.fit.params
        unit = np.linalg.norm(layout.to_params, axis=1)
        extras = slice(len(layout.description.design), layout.description.n_response_params)
        unit[extras] = np.minimum(unit[extras], np.abs(params[extras]))
        size = np.nan_to_num(np.minimum(_SHIFT_IN_ERRORS * self.fit.bse, _LARGEST_SHIFT * unit))
        return np.asarray(size * np.resize(_SIGNS[pattern], len(params)))

    def run(self, numbers: Sequence[int]) -> list[Array | str]:
        """Return the estimates of each replicate, or why it has none."""
        model, (sample, layout) = self.model, self.model._data()
        options = replace(self.fit.options, cov_type="nonrobust")

        @cache
        def resampler(pattern: int | None) -> Resampler:
            params, intercepts = self.fit.params, self.fit.intercepts
            if pattern is not None:
                params = params + self._shift(pattern)
                intercepts = Intercepts.at(model._profile_at(params), layout)
            return Resampler(sample, layout, model._blueprint(sample), params, intercepts)

        def refit(number: int) -> Array | str:
            repeat = number - self.nrep
            source = resampler(None if repeat < 0 else repeat // _REPEATS_PER_PATTERN)
            rng = replicate_rng(self.seed, number if repeat < 0 else repeat)
            try:
                twin = model._twin(model._store_outcomes(sample, source.rows, source.draw(rng)))
                if twin.exog_names != model.exog_names:
                    return "Other covariates vary within its informative clusters."
                new, _ = twin._estimate(
                    replace(options, seed=seed_from(rng)), options.settings, None
                )
            except EstimationError as error:
                return str(error).split(". ")[0] + "."
            return new.reported if new.converged else "The fit did not converge."

        return [refit(number) for number in numbers]

    def inflation(self, estimates: Mapping[int, Array]) -> Array:
        """Return the factor by which subtracting the bias widens each standard error.

        The bias is a function of the estimate, so the factor is one minus its slope. A
        slope that is lost in its own noise is shrunk away, and no error is narrowed.
        """
        pairs = [k for k in range(_REPEATS) if k in estimates and self.nrep + k in estimates]
        if len(pairs) < len(_SIGNS):
            return np.ones(len(self.fit.params))
        with np.errstate(all="ignore"):
            changes = np.array([estimates[self.nrep + k] - estimates[k] for k in pairs])
            falls = 1 - changes / [self._shift(k // _REPEATS_PER_PATTERN) for k in pairs]
            fall, noise = falls.mean(axis=0), falls.var(axis=0, ddof=1) / len(pairs)
            return np.where((fall > 0) & (fall**2 > noise), 1 + fall - noise / fall, 1.0)
