"""Measure the negative binomial and the ordered models, at N = 250 and T = 4."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import panelmpl
from benchmarks import designs
from benchmarks.common import Cell, run_studies


def _fit(model: str, method: str, data: pd.DataFrame) -> Any:
    return (
        getattr(panelmpl, model).from_formula("y ~ x", data, "id").fit(method, cov_type="nonrobust")
    )


def negative_binomial() -> Iterator[Cell]:
    estimators = {m: partial(_fit, "PanelNegativeBinomial", m) for m in ("profile", "mpl")}
    for alpha, level in [(0.5, 2.0), (0.5, 0.5), (0.1, 2.0)]:
        labels = {"alpha": f"{alpha:g}", "level": f"{level:g}"}
        generator = partial(designs.counts, 250, 4, alpha, level)
        yield labels, generator, estimators, {"x": 0.5, "alpha": alpha}, 500


def ordered() -> Iterator[Cell]:
    for link, intercepts in [("Logit", "spread"), ("Probit", "skewed")]:
        model = f"PanelOrdered{link}"
        estimators = {m: partial(_fit, model, m) for m in ("profile", "mpl", "orthogonal")}
        generator = partial(designs.ordered, link, 250, 4, intercepts)
        yield {"model": model, "intercepts": intercepts}, generator, estimators, {"x": 1.0}, 500


STUDIES = [negative_binomial, ordered]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
