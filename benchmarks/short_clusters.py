"""Measure the orthogonal estimator, the two-step MPL, and the warning of remaining bias."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks import designs
from benchmarks.common import Cell, indicator, run_studies
from benchmarks.designs import ShortPanel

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
    return build(design, data).fit(method, 500 if design.N < 1000 else 100, rng)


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
    first, main = model.fit("orthogonal", rng=seed), model.fit("mcmpl", R=500, rng=seed)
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


STUDIES = [main_call, orthogonal]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
