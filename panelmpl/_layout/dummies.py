"""Absorbed sets as ordinary columns, which the results hide. Any model and method can fit those."""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Integers
from panelmpl._errors import TooLarge
from panelmpl._families.base import Family
from panelmpl._input.effects import name_of
from panelmpl._input.formulas.design import Column
from panelmpl._input.sample import Sample, level_values
from panelmpl._layout.cohorts import centring
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.informative import find_informative, lost_to_levels
from panelmpl._memory import CELL_BYTES, ROW_BYTES, require_memory

_HARMLESS, _MOST_DUMMIES = 100, 500
_REMEDY = (
    "Pass the set with the most levels as groups, or merge levels. Only the profile likelihood and "
    "its modifications absorb any number, for complete responses in memory and without feedback."
)


def with_dummies(
    sample: Sample, family: Family, known: FurtherEffects | None = None
) -> tuple[Sample, FurtherEffects]:
    """Return the sample without the rows of infinite levels, and what is known of its effects."""
    further = known or find_informative(sample, family, None).further
    assert further is not None
    require_few_dummies(count := int((further.limits == 0).sum()))
    needed = len(sample.rows) * (ROW_BYTES + CELL_BYTES * count)
    require_memory(needed, f"Fitting {count} absorbed levels", _REMEDY)
    return as_dummies(sample, family, further), replace(further, as_dummies=True)


def require_few_dummies(count: int) -> None:
    if count > _MOST_DUMMIES:
        raise TooLarge(
            f"This fit takes the levels of absorb as ordinary parameters, and {count:,} are over "
            f"the limit of {_MOST_DUMMIES}. {_REMEDY}"
        )


def has_many_levels(sample: Sample) -> bool:
    """Say whether they are so many that as parameters they would add bias."""
    n_levels = sum(len(labels) for _, labels in sample.joint_sets)
    return bool(n_levels > min(_HARMLESS, np.sqrt(sample.modelled.sum())))


def as_dummies(sample: Sample, family: Family, further: FurtherEffects) -> Sample:
    modelled, excluded = sample.modelled.copy(), dict(sample.excluded)
    for codes, labels, limits in zip(sample.absorbed, further.sets, further.by_set, strict=True):
        rows = np.bincount(codes[modelled], minlength=len(labels))
        excluded |= lost_to_levels(family, labels, limits, rows)
        modelled &= ~np.isinf(limits)[codes]
    values = sample.values | level_values(sample.absorbed)
    return replace(sample, values=values, modelled=modelled, excluded=excluded, has_dummies=True)


def dummy_columns(sample: Sample, rows: Integers) -> list[Column]:
    """The last level comes first, so that the earliest ones are those found redundant."""
    columns = []
    pairs = zip(level_values(sample.absorbed).items(), sample.absorbed_labels, strict=True)
    for (key, codes), labels in pairs:
        present, scores = np.unique(codes[rows]), np.zeros(len(labels) + 1)
        # A level that only uninformative clusters have is unknown, and so are their rows.
        scores[np.setdiff1d(codes[sample.modelled], present)] = scores[-1] = np.nan
        free, contrasts = present[:0:-1], np.eye(len(present))[:0:-1]
        if labels.name in sample.cell_sets:
            matrix, places = centring(sample.cell_sets[labels.name]).take(present).contrasts()
            free, contrasts = present[places], matrix.T.toarray()
        for level, contrast in zip(free, contrasts, strict=True):
            own = scores.copy()
            own[present] = contrast
            columns.append(Column(f"{name_of(labels)} = {labels[level]}", key, {key: own}, True))
    return columns
