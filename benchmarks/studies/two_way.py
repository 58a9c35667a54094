"""Measure the models with a second set of effects, and their warning of remaining bias."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import panelmpl
from benchmarks.common import Cell, run_studies, with_share

_EFFECT_SD = 0.25


@dataclass(frozen=True)
class TwoWayPanel:
    """N clusters in T periods, with a slope of 1 on a covariate that follows both effects.

    Both are N(0, 1/16), and x = (its last value) / 2 + both + N(0, 1/2). With a `lag`, an
    initial period that has none comes first. With `same_periods`, every sample has the same
    effects of the periods, on which a partial effect is conditional.
    """

    link: str
    N: int
    T: int
    lag: float | None = None
    same_periods: bool = False

    @property
    def model(self) -> str:
        return "Dynamic" * (self.lag is not None) + f"Panel{self.link.title()}"

    @property
    def truth(self) -> dict[str, float]:
        return {"x": 1.0} | ({} if self.lag is None else {"lag_y": self.lag})

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._with_index(rng).drop(columns="index")

    def effect(self, rng: np.random.Generator) -> float:
        """Return the average partial effect of x, over many samples."""
        samples = pd.concat(self._with_index(rng) for _ in range(3000))
        modelled = samples[samples["period"] >= (self.lag is not None)]
        return float(self._law.pdf(modelled["index"]).mean())

    @property
    def _law(self) -> stats.rv_continuous:
        return stats.norm if self.link == "probit" else stats.logistic

    def _with_index(self, rng: np.random.Generator) -> pd.DataFrame:
        shape = self.T + (self.lag is not None), self.N
        of_periods = np.random.default_rng(0) if self.same_periods else rng
        index = rng.normal(0, _EFFECT_SD, self.N) + of_periods.normal(0, _EFFECT_SD, (shape[0], 1))
        x, y = index + rng.normal(0, 0.5**0.5, shape), np.zeros(shape)
        errors, before = self._law.rvs(size=shape, random_state=rng), rng.normal(size=self.N)
        for t in range(shape[0]):
            x[t] += (x[t - 1] if t else before) / 2
            index[t] += x[t] + (self.lag or 0.0) * y[t - 1]
            y[t] = index[t] > errors[t]
        periods, ids = np.indices(shape)
        columns = {"id": ids, "period": periods, "x": x, "y": y, "index": index}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fit_with_periods(
    design: TwoWayPanel, method: str | None, data: pd.DataFrame
) -> panelmpl.PanelResults:
    model = getattr(panelmpl, design.model)
    return model.from_formula("y ~ x", data, "id", time="period", absorb="period").fit(
        method, cov_type=None if method is None else "nonrobust"
    )


def _with_effect(design: TwoWayPanel, method: str, data: pd.DataFrame) -> pd.DataFrame:
    results = fit_with_periods(design, method, data)
    effects = results.get_margeff()
    table = pd.DataFrame({"estimate": results.params, "std_err": results.bse})
    table.loc["effect of x"] = effects.margeff["x"], effects.margeff_se["x"]
    return table


def two_way() -> Iterator[Cell]:
    for design in (TwoWayPanel("probit", 30, 30, lag, same_periods=True) for lag in (None, 0.5)):
        methods = ("profile", "mpl", "mcmpl")
        estimators = {method: partial(_with_effect, design, method) for method in methods}
        truth = design.truth | {"effect of x": design.effect(np.random.default_rng(0))}
        yield {"model": design.model}, design, estimators, truth, 1000


def _warned(design: TwoWayPanel, name: str, data: pd.DataFrame) -> pd.DataFrame:
    return with_share(fit_with_periods(design, "mpl", data), name, "too short for this method")


def two_way_warning() -> Iterator[Cell]:
    for design in [
        TwoWayPanel("logit", 300, 7),
        TwoWayPanel("logit", 6000, 3),
        TwoWayPanel("probit", 400, 6),
        TwoWayPanel("probit", 12_000, 6),
        TwoWayPanel("logit", 60, 9, 0.5),
        TwoWayPanel("probit", 3000, 6, 0.5),
    ]:
        name = list(design.truth)[-1]
        labels = {"model": design.model, "N": design.N, "T": design.T}
        truth = {name: design.truth[name], "share": 0.0}
        yield labels, design, {"mpl": partial(_warned, design, name)}, truth, 100


STUDIES = [two_way, two_way_warning]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
