"""Measure the size of `lr_test` after the orthogonal estimator, and under sampling weights."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Cell, intervals, run_studies
from benchmarks.ordinary import Ordinary


def _labels(design: Ordinary) -> dict[str, Any]:
    return {"model": design.model, "N": design.N, "T": design.T}


def _with_idle_term(design: Ordinary, rng: np.random.Generator) -> pd.DataFrame:
    return design(rng).assign(z=lambda data: rng.standard_normal(len(data)))


def _tests_of_idle_term(design: Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit, true = design.build(data, "x + z").fit("orthogonal"), f"x = {design.slopes['x']}"
    tests = {"slope": true, "no effect": "z = 0", "both": f"{true}, z = 0"}
    return intervals(
        fit, [], **{name: fit.lr_test(own).pvalue < 0.05 for name, own in tests.items()}
    )


def _score_cell(design: Ordinary, nrep: int) -> Cell:
    labels = _labels(design)
    estimators = {"orthogonal": partial(_tests_of_idle_term, design)}
    truth = dict.fromkeys(("slope", "no effect", "both"), 0.0)
    return labels, partial(_with_idle_term, design), estimators, truth, nrep


def score_tests() -> Iterator[Cell]:
    """The size of the score test, for a slope, for a term with no effect, and for both."""
    for model in ("PanelProbit", "DynamicPanelLogit", "PanelLogitDropout"):
        for N in (50, 200):
            yield _score_cell(Ordinary(model, N, 3), 1000)


def _weighted(design: Ordinary, rng: np.random.Generator) -> pd.DataFrame:
    return design(rng).assign(w=rng.lognormal(0, 0.5, design.N).repeat(design.T))


def _test_under_weights(design: Ordinary, method: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data, weights="w").fit(method)
    return intervals(fit, ["x"], rejected=fit.lr_test(f"x = {design.slopes['x']}").pvalue < 0.05)


def _weighted_cell(design: Ordinary, method: str, nrep: int) -> Cell:
    labels = _labels(design)
    estimators = {method: partial(_test_under_weights, design, method)}
    return labels, partial(_weighted, design), estimators, design.slopes | {"rejected": 0.0}, nrep


def weighted_tests() -> Iterator[Cell]:
    """The size of `lr_test` under sampling weights."""
    logit = Ordinary("PanelLogit", 150, 10)
    for design, method in [
        (logit, "mcmpl"),
        (replace(logit, T=3), "conditional"),
        (Ordinary("PanelProbit", 150, 4), "orthogonal"),
    ]:
        yield _weighted_cell(design, method, 1500)


if __name__ == "__main__":
    run_studies([score_tests, weighted_tests], __doc__)
