"""Partial effects, averaged within each part and then over the parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from panelmpl._divided.fitting.sums import empty_point
from panelmpl._divided.kept import Kept
from panelmpl._divided.template import Template
from panelmpl._estimators.fit import Fit, Intercepts
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.partial_effects import Averages, Effects, Plan, Request
from panelmpl._input.sample import Sample
from panelmpl._layout.setup import Setup


def effects_in_memory(analysis: Kept, request: Request) -> Averages:
    averages: Averages = analysis.gather(partial(_of_analysis, request))[0]
    return averages


def effects_in_parts(
    parts: Kept, pilot: Kept, template: Template, fit: Fit, request: Request
) -> Averages:
    if request.by is not None:
        raise ValueError(
            "by is not available for a Dask DataFrame of several parts. Hold the covariate at "
            "each of its values with atexog, or fit each subgroup on its own."
        )
    fit = replace(fit, intercepts=Intercepts(*[np.empty(0)] * 3))
    (plan,) = pilot.gather(partial(_plan, fit, request))
    return _joined(parts.gather(partial(_of_part, template, fit, request, plan)))


def _of_analysis(request: Request, analysis: Analysis) -> Averages:
    return Effects(analysis, request).with_bends()


def _plan(fit: Fit, request: Request, pilot: Setup) -> Plan:
    return Plan.of(Analysis(pilot.counting(fit.options.is_robust), fit), request)


def _of_part(
    template: Template, fit: Fit, request: Request, plan: Plan, sample: Sample
) -> Averages:
    layout = template.lay_out(sample)
    point = layout.profile_at(fit.params) if len(layout.rows) else empty_point(template.start)
    setup, own = Setup("", layout.family, layout.description, layout), Intercepts.at(point, layout)
    return Effects(Analysis(setup, replace(fit, intercepts=own)), request, plan).averages()


def _joined(parts: Sequence[Averages]) -> Averages:
    weights = np.array([part.weight for part in parts])
    shares = weights / weights.sum()
    covariances, df = zip(*(part.sampling for part in parts), strict=True)
    sampling = np.tensordot(shares**2, covariances, 1), np.sum(df, axis=0)
    return Averages(
        sum(share * part.effects for share, part in zip(shares, parts, strict=True)),
        np.tensordot(shares, [part.gradients for part in parts], 1),
        sampling,
        float(weights.sum()),
        sum(part.n_rows for part in parts),
        parts[0].notes,
    )
