"""Measure fit() with no arguments: its intervals, partial effects, tests and choices."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Cell, intervals, run_studies
from benchmarks.large import Large
from benchmarks.ordinary import Demanding, Ordinary, with_pairs

MODELS = (
    *("PanelLogit", "PanelProbit", "PanelOrderedLogit", "PanelOrderedProbit"),
    *("DynamicPanelLogit", "DynamicPanelProbit", "PanelAR1"),
    *("PanelLogitMNAR", "PanelProbitMNAR", "PanelLogitDropout", "PanelProbitDropout"),
)
_SHARES = ("rejected", "switched", "sandwich")
# The usual number of samples left these too close to an end of their target to tell.
_MORE_SAMPLES = {
    Ordinary("PanelAR1", 50, 3): 4000,
    Ordinary("PanelLogit", 50, 3): 2000,
    Ordinary("PanelProbitDropout", 50, 3): 2000,
    Ordinary("PanelOrderedLogit", 200, 5, missing="at random"): 1200,
    Ordinary("PanelLogit", 2000, 2, "spread"): 1000,
    Ordinary("PanelProbit", 1000, 3, "spread"): 1000,
    Ordinary("PanelOrderedLogitDropout", 50, 3): 600,
}


def _labels(design: Ordinary | Large) -> dict[str, Any]:
    return {"model": design.model, "N": design.N, "T": design.T}


def _effects(design: Ordinary, fit: Any) -> dict[str, pd.Series]:
    effects = fit.get_margeff(dummy=True).summary_frame().iloc[:, [0, 1, 4, 5]]
    effects = effects.loc[len(design.cuts)] if "Ordered" in design.model else effects
    return {f"effect of {name}": effects.loc[name] for name in design.slopes}


def _rejects(design: Ordinary | Large, fit: Any, name: str = "") -> bool:
    """With no `name`, the test is of the lag, the shape or alpha, if there is one."""
    name = name or list(design.slopes)[-1]
    return bool(fit.lr_test(f"{name} = {design.slopes[name]}").pvalue < 0.05)


def _measured(design: Ordinary | Large, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data).fit()
    return intervals(
        fit,
        design.slopes,
        _effects(design, fit) if isinstance(design, Ordinary) else {},
        rejected=_rejects(design, fit),
        switched=fit.method != ("orthogonal" if "Dropout" in design.model else "mcmpl"),
        sandwich=fit.cov_type == "cluster" and fit.method != "orthogonal",
    )


def _truth(design: Ordinary | Large) -> dict[str, float]:
    effects = design.effects if isinstance(design, Ordinary) else {}
    named = {f"effect of {name}": value for name, value in effects.items()}
    return design.slopes | named | dict.fromkeys(_SHARES, 0.0)


def _cell(design: Ordinary, nrep: int) -> Cell:
    labels = {name: str(value) for name, value in asdict(design).items()}
    nrep = _MORE_SAMPLES.get(design, nrep)
    return labels, design, {"default": partial(_measured, design)}, _truth(design), nrep


def _variant(design: Ordinary | Large, variant: str, nrep: int, pairs: float = 0.0) -> Cell:
    labels = _labels(design) | {"variant": variant or f"{pairs:.0%} pairs"}
    estimators = {"default": partial(_measured, design)}
    return labels, partial(with_pairs, design, pairs), estimators, _truth(design), nrep


def default_call() -> Iterator[Cell]:
    """Every model in small, middling and large panels of short clusters."""
    for model in MODELS:
        for N, T, nrep in [(50, 3, 800), (300, 6, 400), (5000, 3, 300)]:
            yield _cell(Ordinary(model, N, T), nrep)
    for N, nrep in [(50, 1000), (200, 1000), (5000, 400)]:
        yield _cell(Ordinary("PanelLogit", N, 2), nrep)


def default_call_further() -> Iterator[Cell]:
    """Missing responses, intercepts far from normal, and persistent autoregressions."""
    for model in (
        "PanelLogit",
        "PanelProbit",
        "PanelOrderedLogit",
        "DynamicPanelLogit",
        "PanelAR1",
    ):
        yield _cell(Ordinary(model, 200, 5, missing="at random"), 300)
    for intercepts in ("skewed", "spread", "trend"):
        for model, N, T in [("PanelLogit", 2000, 2), ("PanelProbit", 1000, 3)]:
            yield _cell(Ordinary(model, N, T, intercepts), 300)
    yield _cell(Ordinary("DynamicPanelLogit", 500, 4, "skewed"), 300)
    yield _cell(Ordinary("PanelLogitMNAR", 100, 10, missing="paper"), 300)
    for N, T in [(100, 6), (500, 4)]:
        yield _cell(Ordinary("PanelAR1", N, T, lag=0.9), 500)
    for model, N in [("PanelOrderedLogitDropout", 50), ("PanelOrderedProbitDropout", 200)]:
        yield _cell(Ordinary(model, N, 3), 200)


def default_call_boundaries() -> Iterator[Cell]:
    """From designs in which nothing need be switched to those in which it must."""
    for model, sizes in [
        ("PanelLogit", [(100, 12), (100, 6), (300, 6)]),
        ("PanelProbit", [(100, 12), (100, 6), (300, 8)]),
        ("PanelOrderedLogit", [(50, 12), (100, 8)]),
        ("DynamicPanelLogit", [(30, 30), (100, 12), (50, 6)]),
        ("PanelAR1", [(50, 20), (100, 8), (50, 4)]),
    ]:
        for N, T in sizes:
            yield _cell(Ordinary(model, N, T), 600)
    for model in ("PanelLogitMNAR", "PanelProbitMNAR"):
        yield _cell(Ordinary(model, 100, 12), 300)
    for correlation in (0.1, 0.2, 0.3, 0.6):
        yield _cell(Ordinary("PanelProbit", 60, 20, correlation=correlation), 600)


def _with_own_switches(design: Large, data: pd.DataFrame, **arguments: str) -> pd.DataFrame:
    fit = design.build(data, weights="w" if "w" in data else None).fit(**arguments)
    return intervals(
        fit,
        design.slopes,
        **{"x rejected": _rejects(design, fit, "x"), "other rejected": _rejects(design, fit)},
        switched=fit.method != "mcmpl",
        grouped="censoring_groups=" in fit.summary().extra_txt,
    )


def default_call_survival() -> Iterator[Cell]:
    """Near the switch to "debiased", and near that to a censoring law for each group."""
    shares = dict.fromkeys(("x rejected", "other rejected", "switched", "grouped"), 0.0)
    for design, variant in [
        (Large("StratWeibull", 250, 4), "35% censored"),
        (Large("StratLogLogistic", 100, 4), "45% censored"),
        (Large("StratGamma", 400, 4), "35% censored"),
        (Large("PanelNegativeBinomial", 500, 3), "alpha 0.5"),
        (Large("StratWeibull", 250, 4, follow_up=3.0, longer=3), "3 times as long"),
        (Large("StratWeibull", 250, 4, follow_up=2.0, longer=4), "4 times as long"),
        (Large("StratWeibull", 250, 4, follow_up=1.0, longer=10), "10 times as long"),
        (Large("StratWeibull", 100, 10, follow_up=0.5, longer=30), "30 times as long"),
    ]:
        labels = _labels(design) | {"variant": variant}
        estimators = {"default": partial(_with_own_switches, design)}
        yield labels, design, estimators, design.slopes | shares, 1000 if design.longer > 1 else 600


def default_call_demanding() -> Iterator[Cell]:
    """Designs whose MPL is far more biased than the mean size of their clusters suggests."""
    for design, variant in [
        (Demanding("DynamicPanelLogit", 60, 15, lag=4.0), "lag 4"),
        (Demanding("DynamicPanelLogit", 150, 10, lag=2.5), "lag 2.5"),
        (Demanding("DynamicPanelProbit", 80, 12, lag=2.0), "lag 2"),
        (Demanding("PanelProbit", 100, 10, strength=4.0), "slope 2.4"),
        (Demanding("PanelOrderedLogit", 500, 3, categories=8), "8 categories"),
        (Large("StratLogLogistic", 500, 2, follow_up=np.inf), "uncensored"),
        (Large("StratGamma", 1000, 2, follow_up=np.inf), "uncensored"),
        (Large("PanelNegativeBinomial", 500, 2), "alpha 0.5"),
    ]:
        yield _variant(design, variant, 200 if "Ordered" in design.model else 400)
    for N, T in [(30, 2), (100, 2), (1000, 2), (100, 3)]:
        yield _variant(Large("StratWeibull", N, T, follow_up=np.inf), "uncensored", 1000)
    yield _variant(Large("StratWeibull", 500, 2), "35% censored", 1000)
    for design in [
        Demanding("PanelLogit", 1000, 30, strength=2.0),
        Ordinary("PanelProbit", 600, 20),
        Ordinary("PanelOrderedLogit", 600, 20),
        Ordinary("DynamicPanelLogit", 400, 20),
        Large("StratWeibull", 1000, 20, follow_up=10.0),
    ]:
        yield _variant(design, "", 400, pairs=0.9)
    for N, T, lag in [(80, 4, 0.85), (150, 8, 0.9), (1000, 5, 0.95)]:
        yield _variant(Demanding("PanelAR1", N, T, lag=lag, strength=0.2), f"lag {lag}", 800)


def default_call_sound() -> Iterator[Cell]:
    """More designs in which the MPL's bias is small, so that the fit should stay as it is."""
    for design, variant in [
        (Large("StratWeibull", 250, 4, follow_up=4.0), "20% censored"),
        (Large("StratWeibull", 100, 10), "40% censored"),
        (Large("StratWeibull", 250, 4, follow_up=np.inf), "uncensored"),
        (Large("StratLogLogistic", 100, 10), "45% censored"),
        (Large("StratGamma", 100, 10), "40% censored"),
        (Large("PanelNegativeBinomial", 250, 4), "alpha 0.5"),
        (Demanding("DynamicPanelLogit", 30, 30, lag=2.0), "lag 2"),
        (Demanding("PanelOrderedLogit", 100, 8, categories=8), "8 categories"),
    ]:
        yield _variant(design, variant, 500)
    for model in ("PanelLogit", "PanelProbit", "DynamicPanelLogit", "PanelAR1"):
        yield _variant(Ordinary(model, 60, 20), "", 500, pairs=0.2)
    yield _variant(Large("StratWeibull", 60, 20), "", 500, pairs=0.2)


def persistent_shocks() -> Iterator[Cell]:
    """Dependence that inflates the slope, where the fit should warn and the effect be right."""
    for model, N, T in [
        ("PanelLogit", 1000, 3),
        ("PanelProbit", 200, 10),
        ("PanelOrderedLogit", 300, 6),
        ("PanelLogitMNAR", 300, 6),
        ("PanelLogitDropout", 300, 5),
    ]:
        for correlation in (0.3, 0.7):
            yield _cell(Ordinary(model, N, T, correlation=correlation), 200)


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


def _weighted(design: Ordinary | Large, rng: np.random.Generator) -> pd.DataFrame:
    return design(rng).assign(w=rng.lognormal(0, 0.5, design.N).repeat(design.T))


def _test_under_weights(design: Ordinary, method: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data, weights="w").fit(method)
    return intervals(fit, ["x"], rejected=_rejects(design, fit))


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


def survival_pairs() -> Iterator[Cell]:
    """The errors of a named MPL, and the default call's under a sandwich and sampling weights."""
    calls = {
        "mcmpl": {"method": "mcmpl"},
        "mcmpl, sandwich": {"method": "mcmpl", "cov_type": "cluster"},
        "default, sandwich": {"cov_type": "cluster"},
        "default, weights": {},
    }
    laws = "StratWeibull", "StratLogLogistic", "StratGamma"
    named = "mcmpl", "mcmpl, sandwich"
    cells = [(Large(law, 30, 2, follow_up=np.inf), call) for law in laws for call in named]
    cells += [
        (Large("StratGamma", 1000, 2, follow_up=np.inf), "default, sandwich"),
        (Large("StratLogLogistic", 500, 2, follow_up=np.inf), "default, sandwich"),
        (Large("StratWeibull", 500, 2), "default, sandwich"),
        (Large("StratGamma", 500, 2), "default, weights"),
        (Large("StratWeibull", 100, 2), "default, weights"),
    ]
    shares = dict.fromkeys(("x rejected", "other rejected"), 0.0)
    for design, call in cells:
        variant = "uncensored" if np.isinf(design.follow_up) else "35% censored"
        labels = _labels(design) | {"variant": variant, "call": call}
        generator = partial(_weighted, design) if "weights" in call else design
        estimators = {"fit": partial(_with_own_switches, design, **calls[call])}
        yield labels, generator, estimators, design.slopes | shares, 1000


def few_events() -> Iterator[Cell]:
    """Wald intervals beside likelihood ratios, on both sides of the warning of few events."""
    shares = dict.fromkeys(("x rejected", "other rejected"), 0.0)
    for design, variant in [
        (Large("StratLogNormal", 30, 2, follow_up=np.inf), "uncensored"),
        (Large("StratLogNormal", 30, 2, follow_up=4.0), "30% censored"),
        (Large("StratLogNormal", 30, 2), "50% censored"),
        (Large("StratLogNormal", 15, 4), "50% censored"),
        (Large("StratLogNormal", 100, 2), "50% censored"),
        (Large("StratWeibull", 30, 2), "45% censored"),
    ]:
        labels = _labels(design) | {"variant": variant}
        estimators = {"default": partial(_with_own_switches, design)}
        yield labels, design, estimators, design.slopes | shares, 1000


def _test_of_default(design: Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data).fit()
    return intervals(fit, [], rejected=_rejects(design, fit), switched=fit.method != "mcmpl")


def _effect_of_default(design: Ordinary, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.build(data).fit()
    return intervals(fit, [], _effects(design, fit))


def _second_looks() -> Iterator[tuple[str, Cell]]:
    def one(design: Ordinary | Large, measure: Callable, truth: dict, nrep: int) -> Cell:
        labels = _labels(design)
        return labels, design, {"default": partial(measure, design)}, truth, nrep

    for variant, design, nrep in [
        ("short", Ordinary("PanelOrderedProbit", 5000, 3), 800),
        ("short", Ordinary("PanelProbitDropout", 5000, 3), 1000),
        ("missing at random", Ordinary("PanelLogit", 200, 5, missing="at random"), 4000),
        ("spread", Ordinary("PanelLogit", 2000, 2, "spread"), 4000),
        ("the paper's missingness", Ordinary("PanelLogitMNAR", 100, 10, missing="paper"), 2000),
        ("short", Ordinary("PanelOrderedLogitDropout", 50, 3), 2000),
        ("boundary", Ordinary("PanelProbit", 300, 8), 2000),
        ("boundary", Ordinary("PanelProbitMNAR", 100, 12), 2000),
    ]:
        yield variant, one(design, _test_of_default, {"rejected": 0.0}, nrep)
    # The rule for an autoregression was settled with these cells' first samples in view.
    for variant, design, nrep in [
        ("short", Ordinary("PanelAR1", 50, 3), 4000),
        ("short", Ordinary("PanelAR1", 300, 6), 1000),
        ("missing at random", Ordinary("PanelAR1", 200, 5, missing="at random"), 2000),
    ]:
        yield variant, one(design, _test_of_default, {"rejected": 0.0, "switched": 0.0}, nrep)
    for model, nrep in [("PanelProbit", 4000), ("PanelLogitDropout", 2000)]:
        yield "score tests", _score_cell(Ordinary(model, 50, 3), nrep)
    yield "weights", _weighted_cell(Ordinary("PanelProbit", 150, 4), "orthogonal", 4000)
    for design, nrep in [
        (Ordinary("PanelProbit", 200, 10, correlation=0.3), 2000),
        (Ordinary("PanelProbit", 200, 10, correlation=0.7), 1000),
        (Ordinary("PanelOrderedLogit", 300, 6, correlation=0.3), 1000),
    ]:
        truth = {"effect of x": design.effects["x"]}
        yield f"correlation {design.correlation}", one(design, _effect_of_default, truth, nrep)
    for variant, design, pairs, figures, nrep in [
        ("lag 4", Demanding("DynamicPanelLogit", 60, 15, lag=4.0), 0.0, ["rejected"], 1200),
        ("90% pairs", Ordinary("PanelProbit", 600, 20), 0.9, ["rejected"], 1200),
        ("90% pairs", Ordinary("DynamicPanelLogit", 400, 20), 0.9, ["effect of x"], 1000),
        (
            "lag 2",
            Demanding("DynamicPanelLogit", 30, 30, lag=2.0),
            0.0,
            ["effect of lag_y", "rejected"],
            2000,
        ),
        ("20% pairs", Large("StratWeibull", 60, 20), 0.2, ["rejected"], 2000),
    ]:
        labels, generator, estimators, truth, _ = _variant(design, variant, nrep, pairs)
        yield (
            f"with {variant}",
            (labels, generator, estimators, {k: truth[k] for k in figures}, nrep),
        )
    for variant, design, test, nrep in [
        ("near a switch", Large("StratWeibull", 250, 4), "other", 4000),
        ("near a switch", Large("StratLogLogistic", 100, 4), "x", 1000),
        ("near a switch", Large("StratGamma", 400, 4), "other", 1500),
        ("3 times as long", Large("StratWeibull", 250, 4, follow_up=3.0, longer=3), "x", 4000),
        ("uncensored", Large("StratLogLogistic", 500, 2, follow_up=np.inf), "other", 1000),
        ("uncensored", Large("StratGamma", 1000, 2, follow_up=np.inf), "other", 1500),
        ("alpha 0.5", Large("PanelNegativeBinomial", 500, 2), "other", 1000),
    ]:
        yield variant, one(design, _with_own_switches, {f"{test} rejected": 0.0}, nrep)


def second_look() -> Iterator[Cell]:
    """Sizes and coverages that the studies above put outside their target, on new samples.

    Among so many figures some fall outside by chance. Adding to their samples would keep that
    luck, so these stand alone. Slopes that dependence inflates are left out: their miss is real.
    """
    for variant, (labels, *cell) in _second_looks():
        yield labels | {"variant": variant}, *cell


if __name__ == "__main__":
    studies = [default_call, default_call_further, default_call_boundaries]
    studies += [default_call_survival, default_call_demanding, default_call_sound]
    studies += [persistent_shocks, score_tests, weighted_tests, survival_pairs, few_events]
    run_studies([*studies, second_look], __doc__)
