"""The steps from a Dask DataFrame to a pilot, and to parts that are coded like it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._divided.census import Census
from panelmpl._divided.parts import Parts
from panelmpl._divided.pilot import pilot_rows
from panelmpl._divided.recipe import Recipe
from panelmpl._divided.shuffle import into_parts
from panelmpl._divided.tasks import PerPart
from panelmpl._divided.template import Template, packed, unpacked
from panelmpl._errors import held_warnings
from panelmpl._families.features import Feature
from panelmpl._input.sample import Sample, Specification
from panelmpl._layout.description import Description
from panelmpl._layout.dummies import as_dummies, require_few_dummies
from panelmpl._layout.layout import Layout, weight_unit
from panelmpl._layout.outliers import without_certain_rows
from panelmpl._layout.setup import Setup

# Returns the model's setup, and what a user's subclass stored on the model.
SetUp = Callable[[Sample], tuple[Setup, dict[str, Any]]]


class _Reading(NamedTuple):
    """What is learnt of one part before there is a pilot."""

    traits: dict[str, Any]
    n_clusters: int
    total_weight: float
    has_whole_weights: bool


class Read(NamedTuple):
    """The `rows` of a model, and what a user's subclass stored on it.

    Data of only one part are a `Setup` on a worker, and get the ordinary fit there.
    """

    rows: Parts | PerPart
    description: Description
    attributes: dict[str, Any]


def read(data: Any, recipe: Recipe, set_up: SetUp) -> Read:
    recipe = recipe.without_in_scope(list(data.columns))
    frames, n_rows = into_parts(data, recipe)
    if len(frames) == 1:
        whole, (found,) = frames.run(partial(_whole, recipe, set_up))
        return Read(whole, *found)
    recipe, firsts = recipe.fitted_to(frames), PerPart([True, *[False] * (len(frames) - 1)])
    uncoded, readings = frames.run(partial(_read, recipe, len(frames)), firsts, is_last=True)
    mean = sum(own.total_weight for own in readings) / sum(own.n_clusters for own in readings)
    unit = weight_unit(mean, all(own.has_whole_weights for own in readings))
    chosen = uncoded.regrouped(_for_pilot, 1, pd.concat)
    layout, ((template, attributes, traits, of_pilot),) = chosen.run(
        partial(_pilot, recipe, set_up, n_rows, unit)
    )
    require_alike([traits, *(own.traits for own in readings)])
    samples, counted = uncoded.run(partial(_coded, template), is_last=True)
    census, pilot = Census.joined(counted), Parts(layout, _counting, template, of_pilot)
    census.require_sound()
    return Read(
        Parts(samples, template.lay_out, template, census, pilot), census.description, attributes
    )


def _counting(layout: Layout, as_repeats: bool) -> Layout:
    return layout.with_repeats() if as_repeats else layout


def _whole(recipe: Recipe, set_up: SetUp, frame: pd.DataFrame) -> tuple[Setup, Any]:
    setup, attributes = set_up(recipe.read(frame))
    return replace(setup, frame=frame), (setup.description, attributes)


def _read(
    recipe: Recipe, n_parts: int, frame: pd.DataFrame, is_first: bool
) -> tuple[tuple[Sample, pd.DataFrame], _Reading]:
    sample = recipe.read(frame)
    for name, event in sample.specification.events.items():
        if event.cells is not None and (event.is_att or event.cells.are_staggered):
            raise Feature.PARTS.refused_by(
                f"{name}, with an effect for each cohort in each period,",
                f"{Feature.PARTS.remedy} Or assume one path, with event(first, pooled=True).",
            )
    # Before the pilot is chosen, which must have every level.
    require_few_dummies(sum(map(len, sample.absorbed_labels)))
    chosen = pilot_rows(sample, n_parts, is_first, recipe.needs.response == "ordered")
    present = np.flatnonzero(np.bincount(sample.groups[sample.modelled]))
    weight = len(present) if sample.weights is None else sample.weights[present].sum()
    are_whole = sample.weights is None or sample.has_whole_weights
    return (packed(sample), frame[chosen]), _Reading(
        traits_of(sample), len(present), weight, are_whole
    )


def _for_pilot(read: tuple[Sample, pd.DataFrame]) -> list[pd.DataFrame]:
    return [read[1]]


def _pilot(
    recipe: Recipe, set_up: SetUp, n_rows: int, unit: float, frame: pd.DataFrame
) -> tuple[Layout, Any]:
    # The parts have already warned of anything in the rows.
    with held_warnings():
        sample = recipe.read(frame)
    spec = sample.specification
    spec.notes = [f"In a sample of the clusters: {note}" for note in spec.notes]
    setup, attributes = set_up(sample)
    setup = setup.with_dummies()
    layout = replace(setup.layout, magnification=max(n_rows / len(frame), 1 + 1e-9), memo={})
    found = Template.of(layout, n_rows, unit), attributes, traits_of(sample), Census.of(layout)
    return replace(layout, memo={}), found


def _coded(template: Template, read: tuple[Sample, pd.DataFrame]) -> tuple[Sample, Census]:
    sample = recoded(unpacked(read[0]), template.description)
    sample = without_certain_rows(sample, template.family)
    if template.description.further is not None:
        sample = as_dummies(sample, template.family, template.description.further)
    return packed(sample), Census.of(template.lay_out(sample))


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
        "their cohorts. Fit some of the clusters in pandas, or pass pooled=True to event()": [
            event.cells and event.cells.starts[1] for event in spec.events.values()
        ],
        "the schedule of visits. Drop the visits that almost no subject has": sample.schedule,
        "whether weights vary within clusters. Give each cluster one": spec.weighs_rows,
        "whether any row has several trials. Write those few rows out singly": sample.trials
        is None,
        "whether any failure is in an interval. Give those few their midpoints": spec.has_intervals,
        "the response's categories. Merge the rare ones": spec.response_levels,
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
