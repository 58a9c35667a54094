"""Measure fit() on 20,000 clusters or more, and its errors beside those of the slow fit."""

from collections.abc import Iterator
from functools import partial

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


def _options(design: Large | Ordinary) -> dict[str, str]:
    return {"cov_type": "cluster"} if "absorb" in _labels(design)["model"] else {}


def _default(design: Large | Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data).fit(**_options(design))
    return intervals(fit, design.slopes, switched=fit.method != "mcmpl")


def _beside_slow(design: Large | Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    model = design.build(data)
    fit = model.fit(**_options(design))
    if fit.method == "debiased":
        # Its slow fit would simulate for ever.
        slow = (fit.bse**2 - fit.mc_bse**2) ** 0.5
    else:
        slow = model.fit(fit.method, cov_type=fit.cov_type).bse
    return intervals(fit, [], widening=(fit.bse / slow).max() - 1)


def large_coverage() -> Iterator[Cell]:
    for design, nrep in DESIGNS:
        truth = design.slopes | {"switched": 0.0}
        yield _labels(design), design, {"default": partial(_default, design)}, truth, nrep


def large_errors() -> Iterator[Cell]:
    """An error hardly varies between samples of this size, so a few will do."""
    for design, _ in DESIGNS:
        estimators = {"default": partial(_beside_slow, design)}
        yield _labels(design), design, estimators, {"widening": 0.0}, 4


def debiased_in_fewer() -> Iterator[Cell]:
    """Where a heavier censoring brings the same switch in far fewer clusters."""
    for design in [
        Large("StratWeibull", 1500, 4, follow_up=0.3),
        Large("StratLogLogistic", 300, 4, follow_up=0.3),
        Large("StratLogLogistic", 150, 8, "skewed", follow_up=0.1),
        Large("PanelNegativeBinomial", 3000, 2),
    ]:
        labels = _labels(design) | {"follow_up": str(design.follow_up)}
        yield (
            labels,
            design,
            {"default": partial(_default, design)},
            design.slopes | {"switched": 0.0},
            200,
        )


if __name__ == "__main__":
    run_studies([large_errors, large_coverage, debiased_in_fewer], __doc__)
