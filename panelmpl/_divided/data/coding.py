"""Give a part that was read on its own the pilot's levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._input.sample import Sample, Specification
from panelmpl._layout.description import Description


def traits_of(sample: Sample) -> dict[str, Any]:
    """Return what is learnt from the rows and cannot be recoded, by what to do if it differs."""
    spec, clock = sample.specification, sample.specification.clock
    return {
        "the length of a period. Number the waves 1, 2, 3, ..., and drop any rows off that grid": (
            clock and (clock.unit, f"{clock.step:.3g}")
        ),
        "the last period, which says who is a control. Drop the periods that few clusters have": [
            event.last for event in spec.events.values()
        ],
        "the schedule of visits. Drop the visits that almost no subject has": sample.schedule,
        "whether weights vary within clusters. Give each cluster one": spec.weighs_rows,
        "whether any row has several trials. Write those few rows out singly": sample.trials
        is None,
        "which covariates are numbers. Give each column one type": _widths(sample),
    }


def _widths(sample: Sample) -> list[int]:
    factors = sample.specification.factors
    return [len(sample.values[code]) * (own.levels is None) for code, own in factors.items()]


def require_alike(parts: list[dict[str, Any]]) -> None:
    for what, first in parts[0].items():
        if any(part[what] != first for part in parts):
            raise ValueError(f"The parts of the Dask DataFrame differ in {what}.")


def recoded(sample: Sample, pilot: Description) -> Sample:
    """The pilot has every level of a row that is modelled."""
    own, spec = sample.specification, pilot.specification
    values = sample.values | _factors(sample, own, spec)
    sets = [] if pilot.further is None else pilot.further.sets
    absorbed = list(map(_places, sample.absorbed, sample.absorbed_labels, sets))
    return replace(
        sample, specification=spec, values=values, absorbed=absorbed, absorbed_labels=sets
    )


def _factors(sample: Sample, own: Specification, spec: Specification) -> dict[str, Integers]:
    def index(levels: Any) -> pd.Index:
        return pd.Index(levels, dtype=object, tupleize_cols=False)

    return {
        code: _places(sample.values[code], index(own.factors[code].levels), index(factor.levels))
        for code, factor in spec.factors.items()
        if factor.levels is not None
    }


def _places(codes: Integers, own: pd.Index, labels: pd.Index) -> Integers:
    return np.asarray(np.append(labels.get_indexer(own), -1)[codes])
