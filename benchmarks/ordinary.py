"""Ordinary designs, each with the model that a user would build for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import panelmpl
from benchmarks.designs import INTERCEPTS

_LAWS = INTERCEPTS | {"mean": lambda rng, x: rng.normal(size=len(x)) + 0.5 * x.mean(axis=1)}
_CLUSTERS_FOR_TRUTH = 400_000
COUNT_MODELS = ("PanelPoisson", "PanelNegativeBinomial")


def serial(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    """Return standard normal noise that follows an autoregression along each line."""
    noise = rng.standard_normal(shape)
    for t in range(1, shape[1] if correlation else 0):
        noise[:, t] = correlation * noise[:, t - 1] + np.sqrt(1 - correlation**2) * noise[:, t]
    return noise


def long(**wide: np.ndarray) -> pd.DataFrame:
    shape = next(iter(wide.values())).shape
    ids, periods = np.indices(shape).reshape(2, -1)
    columns = {name: np.broadcast_to(values, shape).ravel() for name, values in wide.items()}
    return pd.DataFrame({"id": ids, "t": periods, **columns})


@dataclass(frozen=True)
class Ordinary:
    """N clusters of T modelled rows, with a slope of 1 (0.6 in a probit) on a standard normal x.

    `missing` is "at random" for holes in 15% of the rows, "paper" for an MNAR model with no
    intercept, or "rising" for dropout at random whose log-odds rise by 0.6 a visit, and which
    spares the third. Other MNAR designs miss a row with the log-odds -2 + 0.5 x + 1.5 y, and in the
    dropout designs -2.5 + 1.5 times the last response, scaled to end at 1. A dynamic design has
    run for ten periods. With a `correlation`, both x and the errors follow an autoregression.
    """

    model: str
    N: int
    T: int
    intercepts: str = "mean"
    missing: str = ""
    lag: float = 0.5
    correlation: float = 0.0

    @property
    def _is_dynamic(self) -> bool:
        return self.model.startswith("Dynamic") or self.model == "PanelAR1"

    @property
    def _errors(self) -> Any:
        return stats.logistic if "Logit" in self.model else stats.norm

    @property
    def cuts(self) -> tuple[float, ...]:
        return -1.0, 0.0, 1.5

    @property
    def _mean_level(self) -> float:
        return 0.0

    @property
    def _burn_in(self) -> int:
        return 10

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": 0.6 if "Probit" in self.model else 1.0} | (
            {"lag_y": self.lag} if self._is_dynamic else {}
        )

    @cached_property
    def effects(self) -> dict[str, float]:
        """The average partial effects; for an ordered response, on the top category."""
        if self.model == "PanelAR1":
            return self.slopes
        _, index, y = self._latent(np.random.default_rng(0), _CLUSTERS_FOR_TRUTH)
        index = index[:, -self.T :] - self.cuts[-1] * ("Ordered" in self.model)
        effects = {"x": self.slopes["x"] * self._errors.pdf(index).mean()}
        if self._is_dynamic:
            without = index - self.lag * y[:, :-1]
            effects["lag_y"] = np.mean(
                self._errors.cdf(without + self.lag) - self._errors.cdf(without)
            )
        return {name: float(value) for name, value in effects.items()}

    def _latent(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        seen = self.T + self._is_dynamic
        shape = count, seen + self._burn_in * self._is_dynamic
        x = serial(rng, shape, 0.8 * (self.correlation > 0))
        levels = self._mean_level + _LAWS[self.intercepts](rng, x[:, -seen:])
        index = levels[:, None] + self.slopes["x"] * x
        noise = self._errors.ppf(stats.norm.cdf(serial(rng, shape, self.correlation)))
        y = np.zeros(shape)
        for t in range(shape[1]):
            index[:, t] += self.lag * y[:, t - 1] * self._is_dynamic
            y[:, t] = self._response(index[:, t] + noise[:, t])
        return x[:, -seen:], index[:, -seen:], y[:, -seen:]

    def _response(self, latent: np.ndarray) -> np.ndarray:
        if "Ordered" in self.model:
            return np.digitize(latent, self.cuts)
        return latent if self.model == "PanelAR1" else latent > 0

    def _lost(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chance = rng.random(y.shape)
        if "Dropout" in self.model:
            visits = np.arange(self.T)
            rise = np.where(visits == 2, -np.inf, 0.6 * visits - 1.5) if self.missing else 0.0
            leaves = chance < expit(-2.5 + rise + 1.5 * np.roll(y, 1, axis=1) / y.max())
            return (leaves * visits).cumsum(axis=1) > 0
        if "MNAR" in self.model:
            return chance < expit(
                2.5 * x + y if self.missing == "paper" else -2 + 0.5 * x + 1.5 * y
            )
        return chance < 0.15 * (self.missing == "at random")

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x, _, y = self._latent(rng, self.N)
        return long(y=np.where(self._lost(rng, x, y), np.nan, y), x=x)

    def build(self, data: pd.DataFrame, terms: str = "x", **options: Any) -> Any:
        if self._is_dynamic or "Dropout" in self.model:
            options["time"] = "t"
        if self.missing == "paper":
            options["missing_formula"] = f"0 + {terms}"
        return getattr(panelmpl, self.model).from_formula(f"y ~ {terms}", data, "id", **options)


@dataclass(frozen=True)
class Demanding(Ordinary):
    """The slope is `strength` times the usual one. A chain is as often 0 as 1.

    An autoregression has forgotten its start, which makes a high lag hard to tell.
    """

    strength: float = 1.0
    categories: int = 4

    @property
    def cuts(self) -> tuple[float, ...]:
        return tuple(np.linspace(-2.5, 2.5, self.categories + 1)[1:-1])

    @property
    def _mean_level(self) -> float:
        return -self.lag / 2 * self._is_dynamic

    @property
    def _burn_in(self) -> int:
        return 200 if self.model == "PanelAR1" else 10

    @property
    def slopes(self) -> dict[str, float]:
        return super().slopes | {"x": self.strength * super().slopes["x"]}


def with_pairs(design: Any, share: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw from a design, and cut this `share` of its clusters down to two modelled rows."""
    data, n_kept = design(rng), 2 + ("lag_y" in design.slopes)
    return data[(data["id"] >= share * design.N) | (data["t"] > data["t"].max() - n_kept)]


@dataclass(frozen=True)
class Policy:
    """G states of unequal size over 12 years, of which `treated` adopt a policy in years 4 to 8.

    Each state has shocks that persist, with a correlation of 0.7. The policy's effect is -0.1 on
    the log of a count's mean, and nil on a binary response or a survival time. Those have ten
    people in each state and year.
    """

    model: str
    G: int
    treated: int
    shocks: float = 0.15

    @property
    def _is_count(self) -> bool:
        return self.model in COUNT_MODELS

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": -0.1 * self._is_count}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        shape, years = (self.G, 12), np.arange(12)
        start = np.where(np.arange(self.G) < self.treated, rng.integers(4, 9, self.G), 12)
        x = 1 * (years >= start[:, None])
        index = 0.03 * years + self.slopes["x"] * x + self.shocks * serial(rng, shape, 0.7)
        data = long(index=index, x=x, level=rng.standard_normal((self.G, 1)))
        data[["z1", "z2", "z3"]] = np.column_stack(
            [serial(rng, shape, 0.7).ravel() for _ in range(3)]
        )
        if self._is_count:
            return data.assign(y=rng.poisson(np.exp(4 + data["level"] + data["index"])))
        data = data.loc[data.index.repeat(10)].reset_index(drop=True)
        index = 0.5 * data["level"] + 3 * data["index"]
        if not self.model.startswith("Strat"):
            return data.assign(y=1 * (rng.random(len(data)) < expit(index)))
        time, limit = np.exp(index) * rng.weibull(1.5, len(data)), rng.exponential(6, len(data))
        return data.assign(y=np.minimum(time, limit), event=time <= limit)

    def build(self, data: pd.DataFrame, terms: str = "x") -> Any:
        model = getattr(panelmpl, self.model)
        if self.model.startswith("Strat"):
            return model.from_formula(f"y ~ {terms} + C(t)", data, "id", status="event")
        return model.from_formula(f"y ~ {terms}", data, "id", absorb="t")


@dataclass(frozen=True)
class Centres:
    """A trial in G centres of 100, with an effect of 0.5 on the linear predictor.

    Counts are overdispersed. A normal response varies four times as much in the treated arm,
    which then has only a quarter of the patients.
    """

    model: str
    G: int

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": 0.5}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x = np.tile(np.arange(100) % (4 if self.model == "PanelNormal" else 2) == 1, (self.G, 1))
        index = rng.normal(-0.5, 0.5, (self.G, 1)) + 0.5 * x
        data = long(x=1 * x, **{f"z{k}": rng.standard_normal(x.shape) for k in (1, 2, 3)})
        if self.model == "PanelNormal":
            return data.assign(y=rng.normal(index, 1 + x).ravel())
        if self.model == "PanelPoisson":
            return data.assign(y=rng.poisson(np.exp(1 + index) * rng.gamma(1, 1, x.shape)).ravel())
        if not self.model.startswith("Strat"):
            return data.assign(y=1 * (rng.random(x.shape) < expit(index)).ravel())
        time, limit = (
            (np.exp(index) * rng.weibull(1.5, x.shape)).ravel(),
            rng.exponential(2, x.size),
        )
        return data.assign(y=np.minimum(time, limit), event=time <= limit)

    def build(self, data: pd.DataFrame, terms: str = "x") -> Any:
        options = {"status": "event"} if self.model.startswith("Strat") else {}
        return getattr(panelmpl, self.model).from_formula(f"y ~ {terms}", data, "id", **options)


@dataclass(frozen=True)
class Endpoints:
    """Each of N subjects has a time to each of T endpoints, which are the strata.

    A subject's times go together, by a normal copula. The log hazard ratio of its arm is -0.5.
    """

    model: str
    N: int
    T: int

    @property
    def slopes(self) -> dict[str, float]:
        return {"x": -0.5 if self.model == "StratCox" else 0.5}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        shape, x = (self.N, self.T), np.arange(self.N)[:, None] % 2
        latent = 0.8 * rng.standard_normal((self.N, 1)) + 0.6 * rng.standard_normal(shape)
        time = -stats.norm.logcdf(latent) * np.exp(0.5 * x + np.linspace(-0.5, 0.5, self.T))
        limit = rng.exponential(2, (self.N, 1))
        return long(y=np.minimum(time, limit), event=time <= limit, x=x)

    def build(self, data: pd.DataFrame) -> Any:
        model = getattr(panelmpl, self.model)
        return model.from_formula("y ~ x", data, "t", status="event", subjects="id")
