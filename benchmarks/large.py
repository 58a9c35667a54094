"""Designs for very many clusters, in models that have no consistent method or absorb levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import panelmpl
from benchmarks.designs import INTERCEPTS
from benchmarks.ordinary import long

_SHAPE, _ALPHA, _LEVELS = 1.5, 0.5, 30
_LAWS = {
    "StratWeibull": lambda rng, size: rng.weibull(_SHAPE, size),
    "StratLogLogistic": lambda rng, size: np.exp(rng.logistic(size=size) / _SHAPE),
    "StratLogNormal": lambda rng, size: rng.lognormal(0, 1 / _SHAPE, size),
    "StratGamma": lambda rng, size: rng.gamma(_SHAPE, 1 / _SHAPE, size),
}


@dataclass(frozen=True)
class Large:
    """N clusters of T rows, with a slope of 0.5 on a standard normal x.

    Survival times have a shape of 1.5 or a sigma of 1/1.5, and about 40% are censored at the usual
    `follow_up`. Rows with a negative x are followed `longer` times as long. Counts have a mean of
    about 4, and alpha is 0.5. A logit has 30 levels with effects of their own.
    """

    model: str
    N: int
    T: int
    intercepts: str = "normal"
    follow_up: float = 1.5
    longer: float = 1.0

    @property
    def slopes(self) -> dict[str, float]:
        if self.model == "StratLogNormal":
            return {"x": 0.5, "sigma": 1 / _SHAPE}
        if self.model.startswith("Strat"):
            return {"x": 0.5, "shape": _SHAPE}
        return {"x": 0.5} | ({"alpha": _ALPHA} if "Negative" in self.model else {})

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x = rng.standard_normal((self.N, self.T))
        index = INTERCEPTS[self.intercepts](rng, x)[:, None] + 0.5 * x
        if "Negative" in self.model:
            frailty = rng.gamma(1 / _ALPHA, _ALPHA, x.shape)
            return long(x=x, y=rng.poisson(np.exp(1 + index) * frailty))
        if self.model == "PanelLogit":
            level = rng.integers(_LEVELS, size=x.shape)
            index += rng.normal(0, 0.5, _LEVELS)[level]
            return long(x=x, level=level, y=1 * (rng.random(x.shape) < expit(index)))
        time = np.exp(index) * _LAWS[self.model](rng, x.shape)
        limit = rng.exponential(self.follow_up * self.longer ** (x < 0))
        return long(x=x, y=np.minimum(time, limit), event=time <= limit)

    def build(self, data: pd.DataFrame, **options: Any) -> Any:
        options |= {"status": "event"} if "event" in data else {}
        options |= {"absorb": "level"} if "level" in data else {}
        return getattr(panelmpl, self.model).from_formula("y ~ x", data, "id", **options)
