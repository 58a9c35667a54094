"""Measure fit() on 20,000 clusters or more, and its errors beside those of the slow fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.common import Cell, intervals, run_studies
from benchmarks.large import Large
from benchmarks.ordinary import Ordinary

N = 20_000
DESIGNS = [
    (Ordinary("PanelLogit", N, 10), 400),
    (Large("PanelLogit", N, 10), 200),
    (Large("StratWeibull", N, 4), 300),
    (Large("StratWeibull", 2 * N, 2, "skewed"), 160),
    (Large("PanelNegativeBinomial", N, 4), 160),
    (Large("PanelNegativeBinomial", 2 * N, 2, "skewed"), 160),
    (Ordinary("PanelProbit", N, 6, "skewed"), 160),
    (Ordinary("PanelProbit", N, 10, "spread"), 160),
    (Ordinary("DynamicPanelLogit", N, 10, "skewed"), 160),
    (Ordinary("PanelOrderedLogit", N, 6, "skewed"), 160),
    (Ordinary("PanelLogitMNAR", N, 6), 160),
    (Ordinary("PanelLogitDropout", N, 6, "skewed"), 160),
]


def _labels(design: Large | Ordinary) -> dict[str, str | int]:
    model = design.model + ", absorb" * (design.model == "PanelLogit" and isinstance(design, Large))
    return {"model": model, "N": design.N, "T": design.T, "intercepts": design.intercepts}


def _fitted(design: Large | Ordinary, data: pd.DataFrame) -> Any:
    """Take the Hessian where there is one, which is the harder test, and a constant hazard."""
    if "Dropout" in design.model:
        return design.build(data, missing_formula="0 + I(0 * t + 1)").fit()
    has_hessian = (design.model == "PanelLogit") != isinstance(design, Large)
    return design.build(data).fit(cov_type="nonrobust" if has_hessian else None)


def _default(design: Large | Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit = _fitted(design, data)
    return intervals(fit, design.slopes)


def _beside_slow(design: Large | Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit = _fitted(design, data)
    if fit.method == "debiased":
        # Its slow fit would simulate for ever.
        slow = (fit.bse**2 - fit.mc_bse**2) ** 0.5
    else:
        slow = fit.model.fit(fit.method, cov_type=fit.cov_type).bse
    return intervals(fit, [], widening=(fit.bse / slow).max() - 1)


def large_coverage() -> Iterator[Cell]:
    for design, nrep in DESIGNS:
        yield _labels(design), design, {"default": partial(_default, design)}, design.slopes, nrep


def large_errors() -> Iterator[Cell]:
    """An error hardly varies between samples of this size, so a few will do."""
    for design, _ in DESIGNS:
        estimators = {"default": partial(_beside_slow, design)}
        yield _labels(design), design, estimators, {"widening": 0.0}, 4


if __name__ == "__main__":
    run_studies([large_errors, large_coverage], __doc__)
