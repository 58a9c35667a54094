"""The coefficients of `event()` terms as paths over time, and the test of the earlier periods."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelmpl._inference import wald
from panelmpl._inference.analysis import Analysis
from panelmpl._input.time.events import Event


@dataclass(frozen=True)
class EventStudy:
    """`paths` are tables of coefficients by period, under what the term is interacted with.

    `test` says whether all those before the treatment are zero.
    """

    event: Event
    paths: dict[str, pd.DataFrame]
    test: str


def event_studies(analysis: Analysis, alpha: float) -> list[EventStudy]:
    studies = list(_each(analysis, wald.coefficients(analysis, alpha)))
    if not studies:
        raise ValueError(
            "The formula has no event() term. Use one, as in 'y ~ event(first)' with time=, or use "
            "plot_coefficients()."
        )
    return studies


def _each(analysis: Analysis, table: pd.DataFrame) -> Iterator[EventStudy]:
    description, spec = analysis.description, analysis.description.specification
    for code, factor in spec.factors.items():
        event = spec.events.get(next(iter(factor.expression.columns), ""))
        if event is None or factor.levels is None or len(factor.expression.columns) > 1:
            continue
        places: dict[str, dict[int, int]] = defaultdict(dict)
        for k, column in enumerate(description.design):
            if code in column.pieces:
                period = factor.levels[np.nanargmax(column.pieces[code])]
                own = column.name.replace(f"{code}[T.{period}]", "").replace(
                    f"{code}[{period}]", ""
                )
                places[own.replace("::", ":").strip(":")][period] = k
        paths = {
            label: table.iloc[list(own.values())].set_axis(list(own))
            for label, own in places.items()
        }
        earlier = [k for own in places.values() for period, k in own.items() if period < 0]
        if paths:
            yield EventStudy(event, paths, _test(analysis, earlier))


def _test(analysis: Analysis, places: list[int]) -> str:
    if not places:
        return ""
    contrasts = np.eye(len(analysis.fit.params))[places, analysis.description.shown]
    try:
        form, law = wald.Wald(analysis).jointly(contrasts)
    except ValueError:
        return "Too few clusters for a joint test of the earlier periods"
    pvalue = law.pvalue(form)
    shown = f"p = {pvalue:.3f}" if pvalue >= 0.001 else "p < 0.001"
    doubt = " (unreliable)" if law.q > 1 and law.is_rough else ""
    return f"Joint test of the earlier periods: {shown}{doubt}"
