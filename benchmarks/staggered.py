"""Panels in which a treatment begins at different times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import panelmpl

_MEANS = {"PanelNormal": np.asarray, "PanelPoisson": np.exp, "PanelLogit": special.expit}


@dataclass(frozen=True)
class Staggered:
    """The `cohorts` have these sizes, and start in turn from period 2. `controls` never do.

    An effect grows with the time since the start, and is larger in the earlier cohorts by `spread`.
    In the linear model the errors are a random walk plus noise, times `noise` among the treated.
    """

    model: str
    cohorts: tuple[int, ...]
    controls: int
    T: int = 6
    spread: float = 0.4
    noise: float = 1.0

    @property
    def _firsts(self) -> np.ndarray:
        starts = 2 + np.arange(len(self.cohorts)) % (self.T - 2)
        return np.append(np.repeat(starts, self.cohorts), [np.nan] * self.controls)

    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        firsts = self._firsts[:, None]
        since = np.arange(self.T) - firsts
        return since, np.where(since >= 0, 0.3 + 0.15 * since + self.spread * (3 - firsts), 0.0)

    def _levels(self, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        shape = (size or 1, len(self._firsts), 1)
        return rng.normal(0, 0.7, shape) + 0.4 * np.isfinite(self._firsts)[:, None] - 0.5

    def truth(self) -> dict[str, float]:
        """Return the means over the treated rows, and that of the effect on the response."""
        (since, effects), rng, mean = self._effects(), np.random.default_rng(0), _MEANS[self.model]
        index = self._levels(rng, 2000) + 0.5 * rng.normal(size=(2000, *since.shape))
        index += 0.1 * np.arange(self.T)
        changes = (mean(index + effects) - mean(index)).mean(axis=0)
        return {
            "period -2": 0.0,
            **{f"period {k}": effects[since == k].mean() for k in (0, 2)},
            "att": effects[since >= 0].mean(),
            "on the response": changes[since >= 0].mean(),
            "on the response, period 2": changes[since == 2].mean(),
        }

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        since, effects = self._effects()
        x = rng.normal(size=since.shape)
        index = self._levels(rng)[0] + 0.1 * np.arange(self.T) + 0.5 * x + effects
        if self.model == "PanelNormal":
            errors = rng.normal(size=x.shape) + 0.5 * rng.normal(size=x.shape).cumsum(axis=1)
            y = index + 0.5 * errors * np.where(np.isnan(since), 1.0, self.noise)
        elif self.model == "PanelPoisson":
            y = rng.poisson(np.exp(index))
        else:
            y = 1 * (rng.logistic(size=x.shape) < index)
        ids, periods = np.indices(x.shape)
        columns = {"id": ids, "t": periods, "first": periods - since, "x": x, "y": y}
        data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return data.assign(treated=1 * (data["t"] >= data["first"]))

    def fit(self, data: pd.DataFrame, term: str, **options: Any) -> panelmpl.PanelResults:
        model = getattr(panelmpl, self.model)
        return model.from_formula(f"y ~ x + {term}", data, "id", time="t", absorb="t").fit(
            **options
        )
