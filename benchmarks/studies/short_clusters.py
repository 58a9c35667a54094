"""Measure the orthogonal estimator, the two-step MPL, and the warning of remaining bias."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks import designs
from benchmarks.common import Cell, indicator, run_studies, with_share
from benchmarks.designs import ShortPanel
from panelmpl.simulation import BinaryDesign, WeibullDesign

# Each intercept leaves about a fifth of the responses missing.
MISSING = {-1.0: (-1.0, 0.5, -1.0), 0.0: (-1.5, 0.5, 0.0), 1.5: (-2.0, 0.5, 1.5)}
STEEP = (0.0, 5.0, 1.0)


def build(design: ShortPanel, data: pd.DataFrame) -> Any:
    options = {"missing_formula": "x"} if design.missing else {}
    options |= {} if design.lag is None else {"time": "period"}
    return getattr(panelmpl, design.model).from_formula("y ~ x", data, "id", **options)


def labels(design: ShortPanel) -> dict[str, Any]:
    missing = ", ".join(f"{value:g}" for value in design.missing or [])
    sizes = {"N": design.N, "T": design.T}
    return {"model": design.model, **sizes, "intercepts": design.intercepts, "missing": missing}


def _fit(design: ShortPanel, method: str, data: pd.DataFrame, rng: np.random.Generator) -> Any:
    return build(design, data).fit(
        method, 500 if design.N < 1000 else 100, rng, cov_type="nonrobust"
    )


def orthogonal() -> Iterator[Cell]:
    for design in [
        ShortPanel("logit", 250, 4, "spread"),
        ShortPanel("probit", 250, 4, "trend"),
        ShortPanel("logit", 250, 8, "skewed"),
        ShortPanel("probit", 250, 8, "normal"),
        ShortPanel("logit", 250, 4, "spread", STEEP),
        ShortPanel("logit", 250, 4, "trend", lag=0.5),
        ShortPanel("probit", 250, 4, "skewed", lag=0.5),
        ShortPanel("logit", 250, 8, "normal", lag=0.5),
        ShortPanel("probit", 250, 8, "spread", lag=0.5),
        ShortPanel("probit", 5000, 4, "spread"),
        ShortPanel("logit", 5000, 8, "trend"),
        ShortPanel("logit", 5000, 4, "spread", STEEP),
        ShortPanel("probit", 5000, 4, "trend", MISSING[1.5]),
        ShortPanel("logit", 5000, 8, "skewed", MISSING[1.5]),
        ShortPanel("logit", 5000, 4, "spread", lag=0.5),
        ShortPanel("probit", 5000, 8, "normal", lag=0.5),
    ]:
        methods = ["orthogonal", "integrated"][: 1 + (design.missing == STEEP and design.N < 1000)]
        estimators = {method: partial(_fit, design, method) for method in methods}
        yield labels(design), design, estimators, design.truth, 1000 if design.N < 1000 else 300


def _both_steps(design: ShortPanel, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Fit one model twice with one seed, so that the main call reuses the orthogonal fit."""
    model, seed = build(design, data), int(rng.integers(2**31))
    first, main = (
        model.fit("orthogonal", rng=seed),
        model.fit("mcmpl", R=500, rng=seed, cov_type="nonrobust"),
    )
    if not main.converged:
        raise RuntimeError("The fit did not converge")
    pvalue = float(re.findall(r"at random\): p = (\d\.\d+)", first.summary().extra_txt)[0])
    rows = {
        "orthogonal": [first.params["x"], first.bse["x"]],
        "gamma2": [first.params["missing_y"], first.bse["missing_y"]],
        "main": [main.params["x"], main.bse["x"]],
        "lr_covers": indicator(main.lr_test("x = 1").pvalue > 0.05),
        "rejects_mcar": indicator(pvalue < 0.05),
    }
    return pd.DataFrame(rows, ["estimate", "std_err"]).T


def main_call() -> Iterator[Cell]:
    laws, number = list(designs.INTERCEPTS), 0
    for T in (4, 8):
        for link in ("logit", "probit"):
            for gamma2, missing in MISSING.items():
                design = ShortPanel(link, 250, T, laws[number % len(laws)], missing)
                truth = {"orthogonal": 1.0, "gamma2": gamma2, "main": 1.0}
                truth |= {"lr_covers": 0.0, "rejects_mcar": 0.0}
                yield labels(design), design, {"both": partial(_both_steps, design)}, truth, 1000
                number += 1


def known_gamma2() -> Iterator[Cell]:
    """Tell the MPL's own bias from the first step's, where the main call does worst."""

    def held(design: ShortPanel, data: pd.DataFrame) -> pd.DataFrame:
        results = build(design, data).fit("mpl", R=100, cov_type="nonrobust")
        return results.sensitivity([design.missing[-1]]).set_index("term")

    missing, complete = (
        ShortPanel("logit", 5000, 4, missing=MISSING[-1.0]),
        ShortPanel("logit", 5000, 4),
    )
    yield labels(missing), missing, {"mpl": partial(held, missing)}, missing.truth, 30
    yield labels(complete), complete, {"mpl": partial(_fit, complete, "mpl")}, complete.truth, 30


def _with_warning(make: Any, name: str, data: pd.DataFrame) -> pd.DataFrame:
    return with_share(make(data).fit("mpl", cov_type="nonrobust"), name, "leaves a bias")


def bias_warning() -> Iterator[Cell]:
    """None of these designs was used to set the rule."""

    def cell(model: str, N: int, T: int, generator: Any, make: Any, **truth: float) -> Cell:
        estimators = {"mpl": partial(_with_warning, make, *truth)}
        return {"model": model, "N": N, "T": T}, generator, estimators, truth | {"share": 0.0}, 100

    for design in [
        ShortPanel("logit", 300, 6, "skewed"),
        ShortPanel("logit", 4000, 3, "trend"),
        ShortPanel("probit", 1500, 5, "spread"),
        ShortPanel("logit", 60, 7, "skewed", lag=1.0),
        ShortPanel("logit", 800, 5, "spread", lag=1.0),
        ShortPanel("probit", 400, 4, "trend", lag=0.3),
    ]:
        truth = {"x": 1.0} if design.lag is None else {"lag_y": design.lag}
        yield cell(design.model, design.N, design.T, design, partial(build, design), **truth)
    mnar = partial(
        panelmpl.PanelLogitMNAR.from_formula, "y ~ x", groups="id", missing_formula="0 + x"
    )
    for N, T in [(150, 9), (4000, 5)]:
        yield cell("PanelLogitMNAR", N, T, BinaryDesign(N, T, correlated=True), mnar, x=1.0)
    weibull = partial(
        panelmpl.StratWeibull.from_formula, "time ~ x1 + x2", groups="id", status="event"
    )
    for N, T, censored in [(300, 5, 0.3), (4000, 3, 0.0), (6000, 5, 0.3)]:
        label = f"StratWeibull, {censored:.0%} censored"
        yield cell(label, N, T, WeibullDesign(N, T, censored), weibull, shape=1.5)
    ar1 = partial(panelmpl.PanelAR1.from_formula, "y ~ 1", groups="id", time="period")
    for N, T in [(300, 7), (8000, 5)]:
        yield cell("PanelAR1", N, T, partial(designs.dynamic, "PanelAR1", N, T), ar1, lag_y=0.5)


def toenail_errors() -> Iterator[Cell]:
    """Resample the patients, to check the errors on data that the model does not fit."""
    terms, toenail = "month + month:treatment", panelmpl.datasets.load_toenail()

    def resample(rng: np.random.Generator) -> pd.DataFrame:
        rows = 7 * rng.integers(294, size=294)[:, None] + np.arange(7)
        return toenail.iloc[rows.ravel()].assign(patient=np.arange(294).repeat(7))

    def fit(data: pd.DataFrame) -> Any:
        return panelmpl.PanelLogitMNAR.from_formula(
            f"severe ~ {terms}", data, "patient", missing_formula=terms
        ).fit("orthogonal")

    results = fit(toenail)
    names = ["month", "month:treatment", "missing_severe"]
    errors = {f"error_{name}": float(results.bse[name]) for name in names}
    yield errors, resample, {"orthogonal": fit}, results.params[names].to_dict(), 300


STUDIES = [main_call, known_gamma2, orthogonal, bias_warning, toenail_errors]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
