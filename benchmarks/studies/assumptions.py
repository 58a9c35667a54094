"""Measure the checks of the assumptions that bias the slopes, and the remedies that they name."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.assumptions import Attrition, Lifetimes, Reacting, UntilTheEvent
from benchmarks.common import Cell, indicator, intervals, run_studies
from benchmarks.effects import OwnTrends
from panelmpl._errors import held_warnings

Design = Attrition | Lifetimes | OwnTrends | Reacting | UntilTheEvent
_SHARES = ("covered", "warned", "named the cause", "quiet miss")


def _estimates(fit: Any, design: Design) -> pd.DataFrame:
    """Survival models are compared by their log hazard ratios."""
    if not isinstance(design, Lifetimes):
        return intervals(fit, design.slopes)
    ratios = fit.hazard_ratios()
    return np.log(ratios).assign(std_err=ratios["std_err"] / ratios["estimate"])


def _unaware(design: Design, checks: list[str], data: pd.DataFrame) -> pd.DataFrame:
    with held_warnings() as messages:
        fit = design.build(data).fit()
    table, truth = _estimates(fit, design), pd.Series(design.slopes)
    covered = truth.between(table["lower"], table["upper"]).all()
    named = fit.diagnose().query("remedy != ''")["check"].isin(checks).any()
    shares = covered, bool(messages), named, not (covered or messages)
    for name, share in zip(_SHARES, shares, strict=True):
        table.loc[name] = [*indicator(share), 0.0, 0.0]
    return table


def _labels(design: Design) -> dict[str, Any]:
    return {"model": design.model, "N": design.N, "T": design.T, "variant": design.variant}


def _unaware_cell(design: Design, checks: list[str], nrep: int) -> Cell:
    estimators = {"default": partial(_unaware, design, checks)}
    return _labels(design), design, estimators, design.slopes | dict.fromkeys(_SHARES, 0.0), nrep


def broken_assumptions() -> Iterator[Cell]:
    yield _unaware_cell(UntilTheEvent("PanelLogit", 500, 8), ["outcome that happens once"], 100)
    for model in ("PanelLogit", "PanelPoisson", "PanelOrderedProbit"):
        yield _unaware_cell(Reacting(model, 500, 10), ["feedback"], 100)
    yield _unaware_cell(Reacting("PanelAR1", 500, 10, lag=0.5), ["feedback"], 100)
    for model in ("PanelLogit", "PanelPoisson", "PanelOrderedProbit"):
        yield _unaware_cell(OwnTrends(model, 100, 20), ["own trends"], 100)
    yield _unaware_cell(OwnTrends("PanelAR1", 100, 20, lag=0.5), ["own trends"], 100)
    yield _unaware_cell(Reacting("PanelNormal", 500, 10), ["feedback"], 100)
    yield _unaware_cell(OwnTrends("PanelNormal", 100, 20), ["own trends"], 100)
    for N in (100, 400):
        yield _unaware_cell(Attrition(N, 5), ["attrition"], 300)
    for hazard in ("Gompertz", "own shapes"):
        for N, T in [(300, 4), (1000, 4), (20, 60)]:
            yield _unaware_cell(Lifetimes("StratWeibull", N, T, hazard), ["survival law"], 300)


def sound_assumptions() -> Iterator[Cell]:
    checks = ["outcome that happens once", "feedback", "own trends", "survival law"]
    for model in ("PanelLogit", "PanelPoisson", "PanelNegativeBinomial", "PanelOrderedProbit"):
        yield _unaware_cell(Reacting(model, 200, 8, reaction=0.0), checks, 300)
    for model in ("DynamicPanelLogit", "PanelAR1"):
        yield _unaware_cell(Reacting(model, 200, 8, reaction=0.0, lag=0.5), checks, 300)
    for model, lag in [("PanelLogit", 0.0), ("PanelPoisson", 0.0), ("PanelAR1", 0.5)]:
        yield _unaware_cell(OwnTrends(model, 100, 20, 0.0, lag), checks, 300)
    yield _unaware_cell(Reacting("PanelNormal", 200, 8, reaction=0.0), checks, 300)
    yield _unaware_cell(Attrition(400, 5, by_response=False), checks, 300)
    for N, T in [(300, 2), (300, 4), (20, 60)]:
        yield _unaware_cell(Lifetimes("StratWeibull", N, T), checks, 300)


def _with_feedback(design: Reacting, data: pd.DataFrame) -> pd.DataFrame:
    return intervals(design.build(data, feedback=True).fit(), design.parameters)


def feedback() -> Iterator[Cell]:
    static = ("PanelLogit", "PanelProbit", "PanelOrderedLogit", "PanelOrderedProbit")
    designs = [
        *(Reacting("PanelPoisson", 300, T, reaction, 0.4) for T in (4, 6) for reaction in (0, 1)),
        *(Reacting(model, 500, 4) for model in ("PanelPoisson", "PanelNegativeBinomial")),
        *(Reacting(model, 500, 10) for model in ("PanelNegativeBinomial", *static)),
        *(Reacting(f"DynamicPanel{link}", 500, 10, lag=0.5) for link in ("Logit", "Probit")),
        *(Reacting("PanelAR1", 500, T, lag=0.5) for T in (4, 10)),
    ]
    for design in designs:
        estimators = {"feedback=True": partial(_with_feedback, design)}
        yield _labels(design), design, estimators, design.parameters, 500


def _hazard_ratio(model: str, design: Lifetimes, data: pd.DataFrame) -> pd.DataFrame:
    return _estimates(
        Lifetimes(model, design.N, design.T).build(data).fit("mpl", cov_type="nonrobust"), design
    )


def cox() -> Iterator[Cell]:
    for hazard, N, T in [("Weibull", 300, 2), ("Weibull", 20, 60), ("Gompertz", 300, 4)]:
        design = Lifetimes("StratWeibull", N, T, hazard)
        models = {name: partial(_hazard_ratio, name, design) for name in (design.model, "StratCox")}
        yield _labels(design), design, models, design.slopes, 500


if __name__ == "__main__":
    run_studies([broken_assumptions, sound_assumptions, feedback, cox], __doc__)
