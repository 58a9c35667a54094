"""Measure the methods and checks that go beyond the paper's tables."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats

import panelmpl
from benchmarks import designs
from benchmarks.common import Cell, run_studies, with_share
from panelmpl.simulation import BinaryDesign, WeibullDesign

WITH_INTERCEPT = (-2.0, 0.5, 1.5)


def fit(model: str, method: str, data: pd.DataFrame, rng: Any = 0, **options: Any) -> Any:
    formula = "y ~ 1" if model == "PanelAR1" else "y ~ x"
    if model.startswith("Strat"):
        formula, options = "time ~ x1 + x2", {"status": "event"}
    elif "period" in data:
        options = {"time": "period"}
    return (
        getattr(panelmpl, model)
        .from_formula(formula, data, "id", **options)
        .fit(method, rng=rng, cov_type="nonrobust")
    )


def conditional() -> Iterator[Cell]:
    def cell(
        label: str, design: BinaryDesign, formula: str | None, mpl: bool, **truth: float
    ) -> Cell:
        methods = ["conditional", "mpl"][: 1 + mpl]
        estimators = {
            m: partial(fit, "PanelLogitMNAR", m, missing_formula=formula or "0 + x")
            for m in methods
        }
        labels = {
            "design": label,
            "N": design.N,
            "T": design.T,
            "missing_formula": formula or "0 + x",
        }
        return labels, design, estimators, {"x": 1.0} | truth, 1000

    for N in (250, 5000):
        for T in (4, 6, 10):
            yield cell("mnar", BinaryDesign(N, T), None, mpl=(N, T) == (5000, 4))
    yield cell("intercept", BinaryDesign(2000, 8, WITH_INTERCEPT), "x", mpl=False)
    yield cell("mcar", BinaryDesign(250, 6, "mcar"), None, mpl=False, missing_y=0.0)
    yield cell("mnar", BinaryDesign(250, 4), "x", mpl=False)
    yield cell("intercept", BinaryDesign(250, 4, WITH_INTERCEPT), "x", mpl=False)


def bootstrap() -> Iterator[Cell]:
    def corrected(model: str, data: pd.DataFrame, rng: np.random.Generator) -> Any:
        return fit(model, "mpl", data).bootstrap(50, rng, n_jobs=1, progress=False)

    for model, design, truth in [
        ("StratWeibull", WeibullDesign(2000, 4, 0.4), {"shape": 1.5}),
        ("PanelProbit", BinaryDesign(2000, 4, "none", "probit"), {"x": 1.0}),
    ]:
        estimators = {"mpl": partial(fit, model, "mpl"), "bootstrap": partial(corrected, model)}
        yield {"model": model}, design, estimators, truth, 300


def misfit() -> Iterator[Cell]:
    def warned(link: str, data: pd.DataFrame) -> pd.DataFrame:
        return with_share(
            fit(f"Panel{link.title()}MNAR", "profile", data, missing_formula="0 + x"),
            "x",
            "does not fit",
        )

    for label, design in [
        *(
            (m, BinaryDesign(N, T, m))
            for m in ("mcar", "mnar")
            for N, T in [(50, 4), (250, 10), (2000, 4)]
        ),
        ("probit", BinaryDesign(250, 6, "mnar", "probit")),
        ("intercept", BinaryDesign(600, 8, WITH_INTERCEPT)),
        ("intercept", BinaryDesign(50, 4, WITH_INTERCEPT)),
    ]:
        labels = {"design": label, "N": design.N, "T": design.T}
        yield labels, design, {"check": partial(warned, design.link)}, {"share": 0.0}, 300


def partial_effects() -> Iterator[Cell]:
    def effect(model: str, method: str, data: pd.DataFrame) -> pd.DataFrame:
        effects = fit(model, method, data).get_margeff()
        return pd.DataFrame({"estimate": effects.margeff, "std_err": effects.margeff_se})

    nodes, weights = hermegauss(60)
    for link, law in [("logit", stats.logistic), ("probit", stats.norm)]:
        model, truth = (
            f"Panel{link.title()}",
            np.average(law.pdf(-0.7 + 2**0.5 * nodes), weights=weights),
        )
        estimators = {method: partial(effect, model, method) for method in ("profile", "mpl")}
        yield (
            {"model": model, "truth": truth},
            BinaryDesign(250, 10, "none", link),
            estimators,
            {"x": truth},
            1000,
        )


def other_models() -> Iterator[Cell]:
    def cell(model: str, T: int, generator: Any, truth: dict[str, float]) -> Cell:
        estimators = {method: partial(fit, model, method) for method in ("profile", "mpl", "mcmpl")}
        return {"model": model, "T": T}, partial(generator, model, 250, T), estimators, truth, 300

    for model, (_, name, value) in designs.LAWS.items():
        yield cell(model, 6, designs.survival, {name: value})
    for model, T in [
        ("DynamicPanelLogit", 8),
        ("DynamicPanelProbit", 8),
        ("PanelAR1", 4),
        ("PanelAR1", 8),
    ]:
        yield cell(model, T, designs.dynamic, {"lag_y": designs.RHO})


STUDIES = [conditional, misfit, partial_effects, other_models, bootstrap]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
