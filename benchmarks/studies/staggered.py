"""Measure event studies under staggered treatment, by cohort and pooled."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Cell, indicator, intervals, run_studies
from benchmarks.staggered import Staggered


def _path(design: Staggered, term: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.fit(data, term)
    names = {f"{term}[T.{k}]": f"period {k}" for k in (-2, 0, 2)}
    earlier = np.eye(len(fit.params))[fit.params.index.str.contains("T.-")]
    rejected = fit.wald_test(earlier).pvalue < 0.05
    return intervals(fit, names, rejected=rejected).rename(names)


def _mean(design: Staggered, data: pd.DataFrame) -> pd.DataFrame:
    fit, term = design.fit(data, "att(first)"), "att(first)"
    effects = fit.get_margeff().summary_frame().iloc[:, [0, 1, 4, 5]]
    names = {"on the response": term, "on the response, period 2": f"{term}[T.2]"}
    others = {name: effects.loc[own] for name, own in names.items()}
    return intervals(fit, [term], others).rename({term: "att"})


def _dummy(design: Staggered, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.fit(data, "treated")
    is_named = "att(first)" in fit.summary().extra_txt
    return intervals(fit, ["treated"], {"named att": [*indicator(is_named), 0, 0]}).rename(
        {"treated": "att"}
    )


def _cells(design: Staggered, nrep: int, with_pooled: bool) -> Iterator[Cell]:
    truth = design.truth()
    path = {name: own for name, own in truth.items() if name.startswith("period")}
    mean = {name: own for name, own in truth.items() if name not in path}
    events = {"event": partial(_path, design, "event(first)")}
    if with_pooled:
        events["pooled"] = partial(_path, design, "event(first, pooled=True)")
    parts = {
        "path": (events, path | {"rejected": 0.0}),
        "mean": ({"att": partial(_mean, design)}, mean),
        "dummy": ({"dummy": partial(_dummy, design)}, {"att": truth["att"], "named att": 0.0}),
    }
    labels = {
        "model": design.model,
        "cohorts": "+".join(map(str, design.cohorts)),
        "controls": design.controls,
        "noise": round(design.noise),
    }
    for part, own in list(parts.items())[: 2 + with_pooled]:
        yield labels | {"part": part}, design, *own, nrep


def staggered() -> Iterator[Cell]:
    for model in ("PanelNormal", "PanelPoisson", "PanelLogit"):
        yield from _cells(Staggered(model, (160,) * 4, 100), 300, True)


def small_cohorts() -> Iterator[Cell]:
    for cohorts, controls, noise in [
        ((1, 13, 4, 2), 29, 1),
        ((3,) * 4, 5, 1),
        ((1,) * 4, 20, 1),
        ((1,) * 4, 20, 2),
        ((1,), 20, 1),
        ((1,), 20, 2),
    ]:
        yield from _cells(
            Staggered("PanelNormal", cohorts, controls, spread=0, noise=noise), 500, False
        )


if __name__ == "__main__":
    run_studies([staggered, small_cohorts], __doc__)
