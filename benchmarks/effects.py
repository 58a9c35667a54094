"""Designs with several sets of effects, or a trend for each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import panelmpl

THREE_WAY = ["exporter:year", "importer:year"]
_EFFECT_SD = 0.25


@dataclass(frozen=True)
class Gravity:
    """Flows between N countries in T years, with effects of the pair and of each country's year.

    The effects are N(0, 1/16), and x, whose slope is 1, is their sum, half its last value and
    N(0, 1/2). The errors of a flow y are log-normal with a serial correlation of 0.3, and its
    variance is its mean to the `power`. `trades` follows a probit.
    """

    N: int
    T: int
    power: float = 2.0
    size_sd: float = 0.0
    zeros: float = 0.0

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        N, T = self.N, self.T
        shapes = (1, N, N), (T, N, 1), (T, 1, N)
        index = sum(rng.normal(0, _EFFECT_SD, shape) for shape in shapes)
        x, errors = index + rng.normal(0, 0.5**0.5, (T, N, N)), rng.normal(size=(T, N, N))
        for t in range(T):
            x[t] += (x[t - 1] if t else rng.normal(size=(N, N))) / 2
            errors[t] = 0.3 * errors[t - 1] + 0.91**0.5 * errors[t] if t else errors[t]
        sizes = rng.normal(0, self.size_sd, N)
        mean = np.exp(index + x + sizes + sizes[:, None])
        variance = np.log1p(mean ** (self.power - 2))
        y = mean * np.exp(errors * variance**0.5 - variance / 2)
        year, exporter, importer = np.indices(y.shape)
        columns = {"exporter": exporter, "importer": importer, "year": year, "x": x}
        columns["y"] = y * (rng.random(y.shape) >= self.zeros)
        columns["trades"] = 1 * (index + x > rng.normal(size=y.shape))
        data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return data.assign(id=data["exporter"] * N + data["importer"]).query("exporter != importer")


@dataclass(frozen=True)
class OwnTrends:
    """N clusters in T periods. Each has a trend, which x shares; the slope of x is 1.

    Over the whole panel a trend has the standard deviation 2.5. The response has `shared` times
    that trend, and any `lag` of itself.
    """

    model: str
    N: int
    T: int
    shared: float = 1.0
    lag: float = 0.0

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": 1.0}

    @property
    def variant(self) -> str:
        return "own trends" if self.shared else "trends in x alone"

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        formula = "y ~ x" if "slopes" in options else "y ~ x + t"
        return getattr(panelmpl, self.model).from_formula(formula, data, "id", time="t", **options)

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        times = np.arange(self.T + bool(self.lag))
        trend = rng.normal(0, 2.5 / self.T, self.N) * (times - times.mean())[:, None]
        x = rng.normal(size=trend.shape) + trend
        index, y = rng.normal(size=self.N) + self.shared * trend + x, np.zeros(trend.shape)
        for t in times:
            index[t] += self.lag * y[t - 1]
            y[t] = self._response(rng, index[t])
        periods, ids = np.indices(trend.shape)
        columns = {"id": ids, "t": periods, "x": x, "y": y}
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})

    def _response(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        if "Poisson" in self.model or "Negative" in self.model:
            frailty = rng.gamma(2, 0.5, len(index)) if "Negative" in self.model else 1.0
            return rng.poisson(np.exp(index) * frailty)
        law = rng.logistic if "Logit" in self.model else rng.normal
        latent = index + law(size=len(index))
        if "Ordered" in self.model:
            return np.digitize(latent, [-1.0, 0.0, 1.0])
        return latent if self.model in ("PanelAR1", "PanelNormal") else latent > 0
