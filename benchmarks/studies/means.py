"""Measure a trial's primary result: the difference between its arms at a visit, or at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, gamma, gammainc

import panelmpl
from benchmarks.common import Cell, run_studies
from benchmarks.designs import Trial

_SHAPE, _TIME, _DRAWS = 1.5, 1.0, 2_000_000


def _at_last_visit(data: pd.DataFrame) -> pd.DataFrame:
    fit = panelmpl.PanelLogitDropout.from_formula(
        "y ~ visit + visit:treated", data, "id", time="visit", missing_formula="treated"
    ).fit()
    means, last = fit.get_means(by=["treated", "visit"]), data["visit"].max()
    standardised = fit.get_means({"treated": [0, 1]}, "visit")
    rows = {
        "risk under control": means.summary_frame().loc[0, last],
        "difference": means.contrast("treated").summary_frame().loc[1, last],
        "difference, standardised": standardised.contrast("treated").summary_frame().loc[1, last],
    }
    return pd.DataFrame(rows).T


def _of_completers(data: pd.DataFrame) -> pd.DataFrame:
    arms = data[data["visit"] == data["visit"].max()].groupby("treated")["y"]
    means, errors = arms.mean(), arms.sem()
    rows = {
        "risk under control": [means[0], errors[0]],
        "difference": [means[1] - means[0], np.hypot(*errors)],
    }
    return pd.DataFrame(rows, ["estimate", "std_err"]).T


# The log odds of leaving, by the last response and the arm. The model has only the first form.
_LEAVING = {
    "after a 1, and more in controls": lambda last, arm: -3.3 + 2 * last + 1.3 * (1 - arm),
    "controls after a 1": lambda last, arm: -2.7 + 2.2 * last * (1 - arm),
    "controls after a 1, treated after a 0": lambda last, arm: -3 + 2 * (last != arm),
}


@dataclass(frozen=True)
class UnevenTrial(Trial):
    """Its intercepts are wider than those of `Trial`, and its arms leave by a `rule`."""

    rule: str = next(iter(_LEAVING))

    def intercepts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.exponential(2.0, count) - 1

    def leaving(self, last: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return _LEAVING[self.rule](last, treated)


def risk_difference() -> Iterator[Cell]:
    for label in _LEAVING:
        for N in (100, 400):
            design = UnevenTrial(N, rule=label)
            intercepts = design.intercepts(np.random.default_rng(0), _DRAWS)
            risks = [expit(intercepts - (design.T - 1) * own).mean() for own in (0.4, 0.7)]
            plain = {"risk under control": risks[0], "difference": risks[1] - risks[0]}
            truth = {
                "get_means": plain | {"difference, standardised": plain["difference"]},
                "completers": plain,
            }
            estimators = {"get_means": _at_last_visit, "completers": _of_completers}
            yield {"leaving": label, "N": N}, design, estimators, truth, 500


@dataclass(frozen=True)
class Centres:
    """Weibull times in N strata of T subjects, of whom about a third are censored.

    The treatment multiplies time by exp(0.4), and a normal covariate by exp(0.5 x). Two strata have
    fixed intercepts. Those of more are drawn from a skewed law.
    """

    N: int
    T: int

    def _intercepts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.resize([-0.4, 0.4], count) if self.N == 2 else rng.gamma(2, 0.4, count) - 0.8

    @property
    def truth(self) -> dict[str, float]:
        rng = np.random.default_rng(0)
        locations = self._intercepts(rng, _DRAWS) + 0.5 * rng.standard_normal(_DRAWS)
        scales = np.exp(locations + np.array([[0.0], [0.4]]))
        exposure = (_TIME / scales) ** _SHAPE
        survival = np.exp(-exposure).mean(axis=1)
        areas = (scales * gamma(1 + 1 / _SHAPE) * gammainc(1 / _SHAPE, exposure)).mean(axis=1)
        return {
            "survival under control": survival[0],
            "survival difference": survival[1] - survival[0],
            "restricted mean under control": areas[0],
            "restricted mean difference": areas[1] - areas[0],
        }

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        ids, place = np.divmod(np.arange(self.N * self.T), self.T)
        treated, x = place % 2, rng.standard_normal(len(ids))
        scales = np.exp(self._intercepts(rng, self.N)[ids] + 0.4 * treated + 0.5 * x)
        failure, limit = scales * rng.weibull(_SHAPE, len(ids)), rng.exponential(3.0, len(ids))
        times = {"time": np.minimum(failure, limit), "event": failure <= limit}
        return pd.DataFrame({"id": ids, "treated": treated, "x": x, **times})


def _at_a_time(model: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = (
        getattr(panelmpl, model)
        .from_formula("time ~ treated + x", data, "id", status="event")
        .fit()
    )
    rows = {}
    for which, noun in [("survival", "survival"), ("rmst", "restricted mean")]:
        means = fit.get_means({"treated": [0, 1]}, which=which, times=_TIME)
        rows[f"{noun} under control"] = means.summary_frame().iloc[0]
        rows[f"{noun} difference"] = means.contrast("treated").summary_frame().iloc[0]
    return pd.DataFrame(rows).T


def survival_difference() -> Iterator[Cell]:
    for design, models in [
        (Centres(2, 200), ("StratWeibull", "StratCox")),
        (Centres(200, 4), ("StratWeibull",)),
    ]:
        estimators = {model: partial(_at_a_time, model) for model in models}
        yield {"strata": design.N, "size": design.T}, design, estimators, design.truth, 500


if __name__ == "__main__":
    run_studies([risk_difference, survival_difference], __doc__)
