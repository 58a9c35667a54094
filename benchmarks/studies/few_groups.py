"""Measure intervals and joint tests when the groups are few, or few are treated."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Cell, intervals, run_studies
from benchmarks.ordinary import Centres, Policy
from panelmpl._errors import held_warnings

_NULL_TERMS = ("z1", "z2", "z3")
_SHARES = ("plain covers", "df", "rejected", "rejected quietly", "joint warned")


def _measured(design: Policy | Centres, data: pd.DataFrame) -> pd.DataFrame:
    model = design.build(data)
    fit = model.fit("mpl", cov_type="cluster")
    plain = model.fit("mpl", cov_type="cluster", cov_kwds={"small_sample": False})
    lower, upper = plain.conf_int().loc["x"]
    wider = design.build(data, " + ".join(["x", *_NULL_TERMS])).fit("mpl", cov_type="cluster")
    with held_warnings() as messages:
        rejected = wider.wald_test(", ".join(_NULL_TERMS), scalar=True).pvalue < 0.05
    shares = (
        lower <= design.slopes["x"] <= upper,
        np.minimum(fit.df_inference["x"], 30),
        rejected,
        rejected and not messages,
        bool(messages),
    )
    return intervals(fit, ["x"], **dict(zip(_SHARES, shares, strict=True)))


def _cell(design: Policy | Centres, nrep: int) -> Cell:
    labels = {"model": design.model, "G": design.G, "treated": getattr(design, "treated", "all")}
    truth = design.slopes | dict.fromkeys(_SHARES, 0.0)
    return labels, design, {"mpl": partial(_measured, design)}, truth, nrep


def few_groups() -> Iterator[Cell]:
    for G, treated in [(4, 2), (6, 3), (12, 2), (12, 6), (50, 5), (50, 25)]:
        yield _cell(Policy("PanelPoisson", G, treated), 1000)
        yield _cell(Policy("PanelLogit", G, treated), 400)
    for G, treated in [(4, 2), (12, 6), (50, 5)]:
        yield _cell(Policy("StratWeibull", G, treated), 400)
    for G in (3, 8, 20):
        for model in ("PanelLogit", "StratWeibull"):
            yield _cell(Centres(model, G), 400)


if __name__ == "__main__":
    run_studies([few_groups], __doc__)
