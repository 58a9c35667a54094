"""Measure the fits with several absorbed sets, with a trend for each cluster, or with years."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import panelmpl
from benchmarks.common import Cell, intervals, run_studies
from benchmarks.effects import THREE_WAY, Gravity, OwnTrends
from benchmarks.studies.two_way import TwoWayPanel, fit_with_periods

# What other packages report: maximum likelihood, with the plain sandwich.
_UNCORRECTED = {"method": "profile", "cov_type": "cluster", "cov_kwds": {"small_sample": False}}
_METHODS = {"profile": {"method": "profile"}, "default": {}}


def _three_way(model: Any, formula: str, options: dict, data: pd.DataFrame) -> pd.DataFrame:
    fit = model.from_formula(formula, data, "id", absorb=THREE_WAY).fit(**options)
    return intervals(fit, ["x"])


def gravity() -> Iterator[Cell]:
    fit = partial(_three_way, panelmpl.PanelPoisson, "y ~ x")
    estimators = {"profile": partial(fit, _UNCORRECTED), "default": partial(fit, {})}
    for N, T in [(20, 5), (50, 5), (20, 10)]:
        for power in (0, 1, 2):
            labels = {"N": N, "T": T, "power": power}
            yield labels, Gravity(N, T, power), estimators, {"x": 1.0}, 500


def three_way_probit() -> Iterator[Cell]:
    fit = partial(_three_way, panelmpl.PanelProbit, "trades ~ x")
    estimators = {name: partial(fit, options) for name, options in _METHODS.items()}
    for N, T in [(30, 15), (20, 30)]:
        yield {"N": N, "T": T}, Gravity(N, T), estimators, {"x": 1.0}, 200


def _with_trends(
    design: OwnTrends, names: list[str], options: dict, data: pd.DataFrame
) -> pd.DataFrame:
    return intervals(design.build(data, slopes="t").fit(**options), names)


def own_trends() -> Iterator[Cell]:
    static = ("PanelProbit", "PanelOrderedLogit", "PanelPoisson", "PanelNegativeBinomial")
    sizes = [(100, 20), (100, 10), (500, 10), (500, 6), (1500, 8)]
    for design in [
        *(OwnTrends("PanelLogit", N, T) for N, T in sizes),
        *(OwnTrends(model, 100, 20) for model in static),
        *(OwnTrends(model, 100, 20, lag=0.5) for model in ("DynamicPanelLogit", "PanelAR1")),
    ]:
        truth = {"lag_y": design.lag} if design.lag else {"x": 1.0}
        fit = partial(_with_trends, design, list(truth))
        estimators = {name: partial(fit, options) for name, options in _METHODS.items()}
        labels = {"model": design.model, "N": design.N, "T": design.T}
        yield labels, design, estimators, truth, 1000 if design.model == "PanelLogit" else 300


def _with_years(design: TwoWayPanel, data: pd.DataFrame) -> pd.DataFrame:
    return intervals(fit_with_periods(design, None, data), design.truth)


def short_with_years() -> Iterator[Cell]:
    for design in (TwoWayPanel("logit", 500, 5, 0.5), TwoWayPanel("probit", 2000, 4)):
        labels = {"model": design.model, "N": design.N, "T": design.T}
        yield labels, design, {"default": partial(_with_years, design)}, design.truth, 300


if __name__ == "__main__":
    run_studies([gravity, three_way_probit, own_trends, short_with_years], __doc__)
