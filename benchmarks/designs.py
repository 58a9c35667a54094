"""Designs for the models that the paper names but does not simulate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

# Each law's residual of log time, the name of its shape, and the shape's true value.
LAWS = {
    "StratLogNormal": (lambda rng, n: rng.normal(0, 0.8, n), "sigma", 0.8),
    "StratLogLogistic": (lambda rng, n: rng.logistic(0, 1 / 2, n), "shape", 2.0),
    "StratGamma": (lambda rng, n: np.log(rng.gamma(2, 1 / 2, n)), "shape", 2.0),
}
RHO = 0.5


def survival(law: str, N: int, T: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return the paper's survival design with another law; about a fifth is censored."""
    ids = np.arange(N).repeat(T)
    x1, x2 = np.tile(np.arange(T) >= T // 2, N) * 1.0, rng.standard_normal(N * T)
    failure = np.exp(rng.normal(0.5, 0.5, N)[ids] - x1 + x2 + LAWS[law][0](rng, N * T))
    limit = rng.exponential(7, N * T)
    return pd.DataFrame(
        {
            "id": ids,
            "time": np.minimum(failure, limit),
            "event": failure <= limit,
            "x1": x1,
            "x2": x2,
        }
    )


def dynamic(model: str, N: int, T: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return T periods after an initial one, with a lag coefficient of 0.5.

    The AR(1) starts at zero, with intercepts N(1, 1) and sigma 1. The binary models have
    intercepts and a covariate N(0, 1), a slope of 1, and no lag in the initial period.
    """
    x, y = rng.standard_normal((N, T + 1)), np.zeros((N, T + 1))
    intercepts = rng.standard_normal(N)
    cdf = ndtr if "Probit" in model else expit
    for t in range(T + 1):
        past = RHO * y[:, t - 1] if t else 0.0
        if model != "PanelAR1":
            y[:, t] = rng.random(N) < cdf(intercepts + x[:, t] + past)
        elif t:
            y[:, t] = 1 + intercepts + past + rng.standard_normal(N)
    ids, periods = np.divmod(np.arange(y.size), T + 1)
    return pd.DataFrame({"id": ids, "period": periods, "x": x.ravel(), "y": y.ravel()})


# Laws of the intercepts, given a generator and the covariate (a line for each cluster). The
# last two depend on the covariate in ways that its mean misses.
INTERCEPTS = {
    "normal": lambda rng, x: rng.normal(-0.35, 1, len(x)),
    "skewed": lambda rng, x: rng.exponential(1.2, len(x)) - 1.2,
    "spread": lambda rng, x: 2 * (x.std(axis=1) - 0.8) + rng.normal(0, 0.7, len(x)),
    "trend": lambda rng, x: 0.6 * (x[:, 0] - x[:, -1]) + rng.normal(0, 0.7, len(x)),
}


@dataclass(frozen=True)
class Trial:
    """Two arms seen at T visits, with skewed intercepts and dropout after a bad visit.

    The log-odds of a 1 fall by 0.4 a visit, and by 0.3 more under treatment. Those of leaving
    are -2.5 + 1.5 times the last response + `gamma2` times the current one. With more
    `categories`, their cuts run from 0 to 2, and in leaving they count from 0 to 1, to the `power`.
    """

    N: int
    T: int = 5
    gamma2: float = 0.0
    categories: int = 2
    power: float = 1.0

    @property
    def truth(self) -> dict[str, float]:
        return {"visit": -0.4, "visit:treated": -0.3}

    def intercepts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.exponential(1.5, count) - 1

    def leaving(self, last: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return -2.5 + 1.5 * last

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        ids, visit = np.divmod(np.arange(self.N * self.T), self.T)
        treated, intercepts = ids % 2, self.intercepts(rng, self.N)
        index = intercepts[ids] - visit * (0.4 + 0.3 * treated)
        cuts = np.linspace(0, 2, self.categories - 1)[:, None]
        y = (rng.random(len(ids)) < expit(index - cuts)).sum(axis=0)
        ranks = (y / (self.categories - 1)) ** self.power
        hazard = (visit > 0) * expit(self.leaving(np.roll(ranks, 1), treated) + self.gamma2 * ranks)
        gone = (rng.random(len(ids)) < hazard).reshape(self.N, -1).cumsum(axis=1).ravel() > 0
        y = np.where(gone, np.nan, y)
        return pd.DataFrame({"id": ids, "visit": visit, "treated": treated, "y": y})


@dataclass(frozen=True)
class ShortPanel:
    """A binary panel with T modelled rows, a slope of 1 and a covariate N(-0.35, 1).

    `missing` holds the intercept and the coefficients of x and y in the log-odds of being
    missing. With a `lag`, an initial period that has none comes first.
    """

    link: str
    N: int
    T: int
    intercepts: str = "normal"
    missing: tuple[float, float, float] | None = None
    lag: float | None = None

    @property
    def model(self) -> str:
        name = f"Panel{self.link.title()}"
        return "Dynamic" * (self.lag is not None) + name + "MNAR" * (self.missing is not None)

    @property
    def truth(self) -> dict[str, float]:
        return {"x": 1.0} | ({} if self.lag is None else {"lag_y": self.lag})

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x = rng.normal(-0.35, 1, (self.N, self.T + (self.lag is not None)))
        eta = INTERCEPTS[self.intercepts](rng, x)[:, None] + x
        y, cdf = np.zeros(x.shape), ndtr if self.link == "probit" else expit
        for t in range(x.shape[1]):
            past = (self.lag or 0.0) * y[:, t - 1] if t else 0.0
            y[:, t] = rng.random(self.N) < cdf(eta[:, t] + past)
        if self.missing is not None:
            a, b, c = self.missing
            y[rng.random(x.shape) < expit(a + b * x + c * y)] = np.nan
        ids, periods = np.divmod(np.arange(y.size), x.shape[1])
        data = pd.DataFrame({"id": ids, "x": x.ravel(), "y": y.ravel()})
        return data if self.lag is None else data.assign(period=periods)


@dataclass(frozen=True)
class LaggedPanel:
    """T modelled rows after one initial row for each of `lags`, with a slope of 1.

    The process has run for five periods before it is seen, so the initial responses depend on
    the intercept. The errors of `PanelAR1` have a standard deviation of 1.
    """

    model: str
    N: int
    T: int
    lags: tuple[float, ...] = (0.5, 0.25)
    intercepts: str = "skewed"

    @property
    def truth(self) -> dict[str, float]:
        return {f"lag{k if k > 1 else ''}_y": rho for k, rho in enumerate(self.lags, start=1)}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._with_index(rng).drop(columns="index")

    def effects(self, rng: np.random.Generator) -> dict[str, float]:
        """Return the lags' average partial effects on a binary response, in one sample."""
        data, effects = self._with_index(rng), {}
        for k, (name, rho) in enumerate(self.truth.items(), start=1):
            without = (data["index"] - rho * data["y"].shift(k))[data["period"] >= len(self.lags)]
            effects[name] = float(np.mean(self._cdf(without + rho) - self._cdf(without)))
        return effects

    def _cdf(self, index: Any) -> Any:
        return ndtr(index) if "Probit" in self.model else expit(index)

    def _with_index(self, rng: np.random.Generator) -> pd.DataFrame:
        p, seen = len(self.lags), self.T + len(self.lags)
        x = rng.normal(-0.35, 1, (self.N, p + 5 + seen))
        index, y = INTERCEPTS[self.intercepts](rng, x[:, -seen:])[:, None] + x, np.zeros(x.shape)
        for t in range(p, x.shape[1]):
            index[:, t] += y[:, t - p : t] @ self.lags[::-1]
            if self.model == "PanelAR1":
                y[:, t] = index[:, t] + rng.standard_normal(self.N)
            else:
                y[:, t] = rng.random(self.N) < self._cdf(index[:, t])
        ids, periods = np.divmod(np.arange(self.N * seen), seen)
        columns = {"x": x, "y": y, "index": index}
        own = {name: values[:, -seen:].ravel() for name, values in columns.items()}
        return pd.DataFrame({"id": ids, "period": periods, **own})


@dataclass(frozen=True)
class LateEntry:
    """The survival design, with subjects who are seen only if they survive to their entry.

    Entry times are exponential, and hide about a third of the subjects' time. So are the
    censoring times after entry, with the means `follow_up` in the two arms or, if not `by_arm`,
    in every other cluster. With a `late` share of zero, everyone enters at the origin.
    """

    model: str
    N: int
    T: int
    late: float = 1.0
    follow_up: tuple[float, float] = (7.0, 7.0)
    by_arm: bool = True

    @property
    def truth(self) -> dict[str, float]:
        return {"x1": -1.0, "x2": 0.5, self._law[1]: self._law[2]}

    @property
    def _law(self) -> tuple[Any, str, float]:
        weibull = (lambda rng, n: np.log(rng.weibull(1.5, n)), "shape", 1.5)
        return LAWS.get(self.model, weibull)

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        ids, place = np.divmod(np.arange(self.N * self.T), self.T)
        x1, x2 = 1 * (place >= self.T // 2), rng.standard_normal(len(ids))
        scale = np.exp(rng.normal(0.5, 0.5, self.N)[ids] - x1 + 0.5 * x2)
        is_late, (entry, failure) = rng.random(len(ids)) < self.late, np.zeros((2, len(ids)))
        while len(unseen := np.flatnonzero(failure <= entry)):
            entry[unseen] = is_late[unseen] * rng.exponential(1.5, len(unseen))
            failure[unseen] = scale[unseen] * np.exp(self._law[0](rng, len(unseen)))
        limit = entry + rng.exponential(np.take(self.follow_up, x1 if self.by_arm else ids % 2))
        columns = {"entry": entry, "time": np.minimum(failure, limit), "event": failure <= limit}
        return pd.DataFrame({"id": ids, "x1": x1, "x2": x2, **columns})


def recurrent(N: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return the events of N clusters of two subjects, in a Weibull process with shape 1.5."""
    subjects = LateEntry("StratWeibull", N, 2)(rng)[["id", "x1", "x2"]]
    scale = np.exp(rng.normal(0.5, 0.3, N)[subjects["id"]] - subjects["x1"] + 0.5 * subjects["x2"])
    arrivals = rng.standard_exponential((2 * N, 400)).cumsum(axis=1) ** (1 / 1.5)
    events, limit = scale.to_numpy()[:, None] * arrivals, rng.uniform(0.5, 1.5, (2 * N, 1))
    entries = np.hstack([0 * limit, events[:, :-1]])
    owner, place = np.nonzero(entries < limit)
    times, has_event = (a[owner, place] for a in (np.minimum(events, limit), events < limit))
    rows = subjects.iloc[owner].reset_index(names="subject")
    return rows.assign(entry=entries[owner, place], time=times, event=has_event)


def counts(N: int, T: int, alpha: float, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return negative binomial counts with a slope of 0.5, and intercepts N(level, 0.5**2)."""
    ids, x = np.arange(N).repeat(T), rng.standard_normal(N * T)
    mean = np.exp(rng.normal(level, 0.5, N)[ids] + 0.5 * x)
    return pd.DataFrame(
        {"id": ids, "x": x, "y": rng.poisson(mean * rng.gamma(1 / alpha, alpha, N * T))}
    )


def ordered(link: str, N: int, T: int, intercepts: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return four categories, with a slope of 1 and cuts that are 1 apart."""
    x = rng.normal(-0.35, 1, (N, T))
    noise = rng.standard_normal(x.shape) if link == "Probit" else rng.logistic(size=x.shape)
    y = np.digitize(INTERCEPTS[intercepts](rng, x)[:, None] + x + noise, [-1, 0, 1])
    return pd.DataFrame({"id": np.arange(N).repeat(T), "x": x.ravel(), "y": y.ravel()})
