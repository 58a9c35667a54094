"""Leave out the rows whose outlying covariates predict them with certainty.

Such a row adds nothing to the likelihood. But it would set its column's scale, on which all the
other rows would seem to hold no information.
"""

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import held_warnings
from panelmpl._families.base import Family
from panelmpl._input.formulas.design import build
from panelmpl._input.sample import Sample
from panelmpl._layout.layout import Layout, lay_out
from panelmpl._layout.rows import observations

# In units of a covariate's usual range, and then of the linear predictor.
_OUTLYING, _CERTAIN = 300.0, 100.0
_PROBED_ROWS, _USUAL = 1000, 0.9
_REASON = "predicted with certainty by an outlying covariate"


def without_certain_rows(sample: Sample, family: Family) -> Sample:
    """Whether a row is missing is never certain, so the models of that keep all their rows."""
    if family.models_missingness or not len(suspects := _outlying_rows(sample)):
        return sample
    try:
        with held_warnings():
            layout = lay_out(sample.without(suspects, _REASON), family)[0]
            certain = suspects[_are_certain(layout, suspects)]
    except ValueError:
        return sample
    return sample.without(certain, _REASON) if len(certain) else sample


def _outlying_rows(sample: Sample) -> Integers:
    found, probed = [np.zeros(0, np.intp)], np.flatnonzero(sample.modelled)
    probed = probed[np.random.default_rng(0).integers(len(probed), size=_PROBED_ROWS)]
    for line in (line for own in sample.values.values() if own.ndim == 2 for line in own):
        distances = np.sort(np.abs(line[probed] - (centre := np.median(line[probed]))))
        if len(distances := distances[distances > 0]):
            reach = _OUTLYING * distances[int(_USUAL * len(distances))]
            found.append(np.flatnonzero((line > centre + reach) | (line < centre - reach)))
    rows = np.unique(np.concatenate(found))
    return rows[sample.modelled[rows]]


def _are_certain(layout: Layout, suspects: Integers) -> Array:
    """Fit the other rows, and see if each suspect lies far on the side where it would want to."""
    sample, family, design = layout.sample, layout.family, layout.description.design
    ml = layout.maximum_likelihood()
    slopes = (layout.to_params @ ml.point.x)[: len(design)]
    usual = np.median(slopes @ build(design, sample.values, layout.rows))
    shifts = slopes @ build(design, sample.values, suspects) - usual
    alone = Clusters(np.ones(len(suspects), dtype=np.intp))
    sides = np.sign(family.intercept_limits(family.encode(observations(sample, suspects)), alone))
    return np.asarray(
        (sides * shifts > _CERTAIN * max(layout.panel.indices[0].unit, 1.0)) & ml.converged
    )
