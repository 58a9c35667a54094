"""Measure the dropout models, and the MNAR models' check for dropout."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Cell, run_studies, with_share
from benchmarks.designs import Trial
from panelmpl import (
    PanelLogitDropout,
    PanelLogitMNAR,
    PanelOrderedLogit,
    PanelOrderedLogitDropout,
    PanelProbitMNAR,
)
from panelmpl.simulation import BinaryDesign

TRENDS = "y ~ visit + visit:treated"


def _fit(method: str, informative: bool, data: pd.DataFrame, rng: np.random.Generator) -> Any:
    model = PanelLogitDropout.from_formula(
        TRENDS, data, "id", time="visit", informative=informative
    )
    return model.fit(method, rng=rng)


def dropout() -> Iterator[Cell]:
    for label, design in [("at random", Trial(500)), ("informative", Trial(500, gamma2=1.0))]:
        estimators = {m: partial(_fit, m, design.gamma2 != 0) for m in ("orthogonal", "mcmpl")}
        yield {"dropout": label}, design, estimators, design.truth, 500


def _ordered(model: Any, informative: bool, data: pd.DataFrame) -> Any:
    options = {"informative": True} if informative else {}
    return model.from_formula(TRENDS, data, "id", time="visit", **options).fit()


def ordered_dropout() -> Iterator[Cell]:
    for label, design in [
        ("at random", Trial(300, categories=4)),
        ("informative", Trial(300, gamma2=1.0, categories=4)),
        ("after the worst category", Trial(300, categories=4, power=8.0)),
    ]:
        fit = partial(_ordered, PanelOrderedLogitDropout, design.gamma2 != 0)
        estimators = {"dropout model": fit}
        if label == "at random":
            estimators["observed rows"] = partial(_ordered, PanelOrderedLogit, False)
        yield {"dropout": label}, design, estimators, design.truth, 400


def _warned(link: str, formula: str, data: pd.DataFrame) -> pd.DataFrame:
    model = {"logit": PanelLogitMNAR, "probit": PanelProbitMNAR}[link]
    results = model.from_formula(formula, data, "id", missing_formula=f"0 + {formula[4:]}").fit(
        "profile"
    )
    return with_share(results, results.params.index[0], "PanelLogitDropout")


def dropout_check() -> Iterator[Cell]:
    def cell(label: str, design: Any, link: str, formula: str, count: int) -> Cell:
        labels = {"design": label, "N": design.N, "T": design.T}
        return labels, design, {"check": partial(_warned, link, formula)}, {"share": 0.0}, count

    for missing in ("mcar", "mnar"):
        for N, T, link in [(50, 4, "logit"), (100, 6, "probit"), (250, 10, "logit")]:
            yield cell(missing, BinaryDesign(N, T, missing, link), link, "y ~ x", 200)
    for N in (60, 500):
        yield cell("dropout", Trial(N), "logit", TRENDS, 100)


STUDIES = [dropout, ordered_dropout, dropout_check]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
