"""Measure fit() with no arguments: its intervals, partial effects, tests and warnings."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks.common import Cell, intervals, run_studies
from benchmarks.large import Large
from benchmarks.ordinary import Centres, Demanding, Endpoints, Ordinary, Policy, with_pairs

MODELS = (
    *("PanelLogit", "PanelProbit", "PanelOrderedLogit", "PanelOrderedProbit"),
    *("DynamicPanelLogit", "DynamicPanelProbit", "PanelAR1"),
    *("PanelLogitMNAR", "PanelProbitMNAR", "PanelLogitDropout", "PanelProbitDropout"),
)
Design = Centres | Endpoints | Large | Ordinary | Policy
Fitter = Callable[[Any, pd.DataFrame], Any]


def _by_default(design: Design, data: pd.DataFrame) -> Any:
    return design.build(data).fit()


def _main_call(design: Ordinary, data: pd.DataFrame) -> Any:
    return design.build(data).fit(method="mcmpl", R=500)


def _informative(design: Ordinary, data: pd.DataFrame) -> Any:
    return design.build(data, informative=True).fit()


def _lag_in_formula(design: Ordinary, data: pd.DataFrame) -> Any:
    static = "PanelNormal" if design.model == "PanelAR1" else design.model.removeprefix("Dynamic")
    return getattr(panelmpl, static).from_formula("y ~ x + lag(y)", data, "id", time="t").fit()


def _effect(design: Ordinary, fit: Any) -> pd.Series:
    effects = fit.get_margeff().summary_frame().iloc[:, [0, 1, 4, 5]]
    return (effects.loc[len(design.cuts)] if "Ordered" in design.model else effects).loc["x"]


def _measured(design: Design, fitter: Fitter, truth: dict, data: pd.DataFrame) -> pd.DataFrame:
    """The `other` parameter is the lag, the shape or alpha. It is the one tested, if any."""
    fit, (name, value) = fitter(design, data), list(design.slopes.items())[-1]
    if fitter is _informative:
        name, value = "dropout_y", 0.0
    position = -1 - (design.model == "PanelAR1") if name != "x" else fit.params.index.get_loc("x")
    others = {"effect": _effect(design, fit)} if "effect" in truth else {}
    if "other" in truth:
        others["other"] = [own.iloc[position] for own in (fit.params, fit.bse)]
        others["other"] += list(fit.conf_int().iloc[position])
    test = fit.lr_test((np.eye(len(fit.params))[position], value))
    return intervals(fit, ["x"], others, rejected=test.pvalue < 0.05)


def _cell(
    design: Design, variant: str, nrep: int, fitter: Fitter = _by_default, pairs: float = 0.0
) -> Cell:
    size = (design.N, design.T) if hasattr(design, "N") else (design.G, 100)
    labels = {"model": design.model, "N": size[0], "T": size[1], "variant": variant}
    if isinstance(design, Policy):
        labels["T"] = 12
    x, *other = design.slopes.values()
    truth = {"x": x, "rejected": 0.0} | dict(zip(["other"], other, strict=False))
    if fitter is _informative:
        truth["other"] = 0.0
    if isinstance(design, Ordinary) and design.model != "PanelAR1":
        truth["effect"] = design.effects["x"]
    generator = partial(with_pairs, design, pairs) if pairs else design
    return labels, generator, {"fit": partial(_measured, design, fitter, truth)}, truth, nrep


def short_clusters() -> Iterator[Cell]:
    """Every model in small, middling and large panels of short clusters."""
    for model in MODELS:
        for N, T, nrep in [
            (50, 3, 400),
            (300, 6, 300),
            (1000 if "Ordered" in model else 3000, 3, 300),
        ]:
            yield _cell(Ordinary(model, N, T), "", nrep)
    for N in (50, 200, 5000):
        yield _cell(Ordinary("PanelLogit", N, 2), "", 1000)
    for model in ("PanelProbit", "DynamicPanelLogit", "PanelAR1"):
        yield _cell(Ordinary(model, 200, 5, missing="at random"), "15% missing", 300)
    for intercepts in ("skewed", "spread", "trend"):
        yield _cell(Ordinary("PanelProbit", 1000, 3, intercepts), f"{intercepts} intercepts", 300)
    yield _cell(Ordinary("PanelOrderedLogitDropout", 100, 3), "", 300)


def barely_long() -> Iterator[Cell]:
    """The most clusters for which the rule takes the MPL."""
    for T in (5, 10, 20):
        for model in ("PanelProbit", "PanelOrderedLogit"):
            yield _cell(Ordinary(model, T**2, T), "", 400)
        for model in ("StratWeibull", "StratLogLogistic", "PanelNegativeBinomial"):
            yield _cell(Large(model, T**2, T), "", 400)
    yield _cell(Demanding("PanelProbit", 100, 10, strength=4.0), "slope 2.4", 400)
    yield _cell(Large("StratWeibull", 100, 10, follow_up=0.2), "85% censored", 400)


def survival_and_counts() -> Iterator[Cell]:
    for design, variant in [
        (Large("StratWeibull", 250, 4), "40% censored"),
        (Large("StratLogLogistic", 100, 4), "45% censored"),
        (Large("StratGamma", 400, 4), "35% censored"),
        (Large("StratLogNormal", 100, 2), "50% censored"),
        (Large("StratLogNormal", 30, 2), "50% censored"),
        (Large("StratWeibull", 30, 2, follow_up=np.inf), "uncensored"),
        (Large("StratWeibull", 500, 2), "40% censored"),
        (Large("StratGamma", 1000, 2, follow_up=np.inf), "uncensored"),
        (Large("StratWeibull", 250, 4, follow_up=3.0, longer=3), "followed 3 times as long"),
        (Large("StratWeibull", 250, 4, follow_up=1.0, longer=10), "followed 10 times as long"),
        (Large("PanelNegativeBinomial", 500, 3), ""),
    ]:
        yield _cell(design, variant, 300)


def demanding_designs() -> Iterator[Cell]:
    """Designs whose MPL is far more biased than the mean size of their clusters suggests."""
    for design, variant in [
        (Demanding("DynamicPanelLogit", 60, 15, lag=4.0), "lag 4"),
        (Demanding("DynamicPanelProbit", 80, 12, lag=2.0), "lag 2"),
        (Demanding("PanelOrderedLogit", 500, 3, categories=8), "8 categories"),
    ]:
        yield _cell(design, variant, 300)
    for design in [Ordinary("PanelProbit", 600, 20), Large("StratWeibull", 1000, 20)]:
        yield _cell(design, "90% pairs", 300, pairs=0.9)
    for N, T, lag in [(80, 4, 0.85), (150, 8, 0.9), (1000, 5, 0.95)]:
        yield _cell(Demanding("PanelAR1", N, T, lag=lag, strength=0.2), f"lag {lag}", 1000)


def default_models() -> Iterator[Cell]:
    """Ordinary missingness, dropout that rises with the visit, and a lag in a static formula."""
    for N, T in [(100, 6), (100, 10), (250, 4)]:
        yield _cell(Ordinary("PanelLogitMNAR", N, T), "main call", 400, _main_call)
    yield _cell(Ordinary("PanelLogitMNAR", 100, 10), "", 300)
    for fitter, variant in [(_by_default, "rising"), (_informative, "rising, informative=True")]:
        yield _cell(Ordinary("PanelLogitDropout", 300, 6, missing="rising"), variant, 300, fitter)
    for model in ("DynamicPanelLogit", "PanelAR1"):
        yield _cell(Ordinary(model, 300, 5), "lag(y) in a static model", 400, _lag_in_formula)


def default_errors() -> Iterator[Cell]:
    """States with shocks that persist, trials in a few centres, and subjects across strata."""
    for model in ("PanelPoisson", "PanelNegativeBinomial", "PanelLogit"):
        for G in (8, 15, 20):
            yield _cell(Policy(model, G, G // 2), "states", 500)
    for model in ("PanelLogit", "PanelPoisson", "PanelNormal", "StratWeibull"):
        for G in (3, 19, 20):
            yield _cell(Centres(model, G), "centres", 500)
    for model in ("StratCox", "StratWeibull"):
        yield _cell(Endpoints(model, 150, 6), "subjects across strata", 500)


def serial_shocks() -> Iterator[Cell]:
    """Dependence changes the scale of the slope, but not the partial effect."""
    for model, N, T in [
        ("PanelLogit", 20, 20),
        ("PanelLogit", 1000, 3),
        ("PanelProbit", 200, 8),
        ("PanelLogitMNAR", 300, 5),
    ]:
        for correlation in (0.3, 0.7):
            design = Ordinary(model, N, T, correlation=correlation)
            yield _cell(design, f"correlation {correlation}", 300)


STUDIES = [default_models, default_errors, barely_long, survival_and_counts]
STUDIES += [demanding_designs, serial_shocks, short_clusters]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
