"""Designs that break an assumption of the model that a user would build, or just meet it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import panelmpl
from benchmarks.ordinary import COUNT_MODELS, long, serial

_BURN_IN = 10


@dataclass(frozen=True)
class Reacting:
    """N clusters of T modelled rows, in which x is half its last value, plus noise.

    To that x adds `reaction` times the last response, which is first put on a scale of about one.
    The slope of x is 0.5 in a logit, and otherwise 0.3. The coefficient of the last response is
    `lag`; a count enters as log(1 + count).
    """

    model: str
    N: int
    T: int
    reaction: float = 1.0
    lag: float = 0.0

    @property
    def _is_count(self) -> bool:
        return self.model in COUNT_MODELS

    @property
    def _is_linear(self) -> bool:
        return self.model in ("PanelAR1", "PanelNormal")

    @property
    def slopes(self) -> dict[str, float]:
        lagged = {"np.log1p(lag(y))" if self._is_count else "lag_y": self.lag} if self.lag else {}
        return {"x": 0.5 if "Logit" in self.model else 0.3} | lagged

    @property
    def parameters(self) -> dict[str, float]:
        return self.slopes | ({"alpha": 0.5} if "Negative" in self.model else {})

    @property
    def variant(self) -> str:
        parts = ["x reacts"] * bool(self.reaction) + ["lagged y"] * bool(self.lag)
        return " and ".join(parts) or "static"

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        seen = self.T + bool(self.lag)
        level = rng.normal(*(0.5, 0.5) if self._is_count else (0, 1), self.N)
        x, y = rng.standard_normal((self.N, seen + _BURN_IN)), np.zeros((self.N, seen + _BURN_IN))
        for t in range(1, seen + _BURN_IN):
            last = np.log1p(y[:, t - 1]) if self._is_count else y[:, t - 1]
            x[:, t] += 0.5 * x[:, t - 1] + self.reaction * self._signal(y[:, t - 1])
            y[:, t] = self._response(rng, level + self.slopes["x"] * x[:, t] + self.lag * last)
        return long(y=y[:, -seen:], x=x[:, -seen:])

    def _signal(self, y: np.ndarray) -> np.ndarray:
        if self._is_count or self._is_linear:
            return np.tanh(np.log1p(y) - 1 if self._is_count else y / 2)
        return y / (3 if "Ordered" in self.model else 1) - 0.5

    def _response(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        if self._is_count:
            frailty = rng.gamma(2, 0.5, self.N) if "Negative" in self.model else 1.0
            return rng.poisson(np.exp(index) * frailty)
        latent = index + (rng.logistic if "Logit" in self.model else rng.normal)(size=self.N)
        if "Ordered" in self.model:
            return np.digitize(latent, (-1.0, 0.0, 1.0))
        return latent if self._is_linear else latent > 0

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        formula = "y ~ " + " + ".join(name for name in self.slopes if name != "lag_y")
        return getattr(panelmpl, self.model).from_formula(formula, data, "id", time="t", **options)


@dataclass(frozen=True)
class UntilTheEvent:
    """Each of N subjects has up to T rows, which end at its event. x drifts, and has no effect."""

    model: str
    N: int
    T: int
    variant = "rows end at the event"

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": 0.0}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        shape = self.N, self.T
        y = 1 * (rng.random(shape) < expit(rng.normal(-2, 0.5, (self.N, 1))))
        data = long(y=y, x=serial(rng, shape, 0.8) + 0.15 * np.arange(self.T))
        return data[(y.cumsum(axis=1) == y).ravel()]

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        return getattr(panelmpl, self.model).from_formula("y ~ x", data, "id", **options)


@dataclass(frozen=True)
class Attrition:
    """A normal response falls by 0.4 a visit. Subjects tend to leave after a high one.

    Unless that is `by_response`, it is their level that makes them leave, which is harmless.
    """

    N: int
    T: int
    by_response: bool = True
    model = "PanelNormal"

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": -0.4}

    @property
    def variant(self) -> str:
        return "leaving by " + ("response" if self.by_response else "level")

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        shape, level = (self.N, self.T), rng.normal(size=(self.N, 1))
        visits = np.broadcast_to(np.arange(self.T), shape)
        y = level - 0.4 * visits + rng.normal(size=shape)
        leaves = rng.random(shape) < expit(-2 + (y if self.by_response else level))
        return long(y=y, x=visits)[(leaves.cumsum(axis=1) == leaves).ravel()]

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        return panelmpl.PanelNormal.from_formula("y ~ x", data, "id", **options)


@dataclass(frozen=True)
class Lifetimes:
    """N clusters of T censored times, with proportional hazards and a log ratio of -0.7.

    The `hazard` is "Weibull", "Gompertz", or Weibull with the clusters' "own shapes".
    """

    model: str
    N: int
    T: int
    hazard: str = "Weibull"

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": -0.7}

    @property
    def variant(self) -> str:
        return self.hazard

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        shape = self.N, self.T
        x, level = 1 * (rng.random(shape) < 0.5), rng.normal(0, 0.7, (self.N, 1))
        time = rng.exponential(size=shape) / np.exp(level - 0.7 * x)
        if self.hazard == "Gompertz":
            time = np.log1p(20 * time) / 3
        elif self.hazard == "own shapes":
            time = time ** rng.lognormal(0, 0.5, (self.N, 1))
        end = rng.uniform(0, 1.5 * np.quantile(time, 0.9), shape)
        return long(y=np.minimum(time, end), event=1 * (time <= end), x=x)

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        model = getattr(panelmpl, self.model)
        return model.from_formula("y ~ x", data, "id", status="event", **options)
