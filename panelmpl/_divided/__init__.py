"""Fit a Dask DataFrame without bringing its rows together.

The rows are moved into parts of whole clusters. A pilot sample of the clusters gets an ordinary
fit, which chooses the columns and the method and makes the checks. From there the usual solvers
go on, with sums over the parts. Data that make only one part are their own pilot.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panelmpl._checks import CONVERGENCE, convergence, record
from panelmpl._divided.census import Census
from panelmpl._divided.data.parts import Parts, SetUp
from panelmpl._divided.data.recipe import Recipe
from panelmpl._divided.effects import effects_in_memory, effects_in_parts
from panelmpl._divided.fitting.equations import by_equations
from panelmpl._divided.fitting.likelihoods import by_likelihood
from panelmpl._divided.fitting.pilot import Pilot
from panelmpl._divided.fitting.sums import Job
from panelmpl._divided.template import Template
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._estimators.findings import Finding, Kind, warn_of
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.checked import Checked
from panelmpl._input.weights import fractional_frequencies
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

Call = Callable[[Setup], Checked]


class Divided:
    """A model's data on Dask. `set_up` builds the model of some rows, and runs on a worker."""

    def __init__(self, data: Any, recipe: Recipe, set_up: SetUp) -> None:
        self._parts = Parts.of(data, recipe, set_up)
        self.description, self.attributes = self._parts.description, self._parts.attributes

    def fit(self, call: Call, setup: Setup, report: Callable[[str], None]) -> Analysis:
        """`setup` is the model's own, which has no rows."""
        parts = self._parts
        if parts.samples is None:
            kept, (analysis,) = parts.pilot.run(partial(_fit_in_memory, call))
            setup = replace(setup, description=analysis.description)
            return replace(analysis, setup=setup, remote_effects=partial(effects_in_memory, kept))
        assert parts.template is not None and parts.census is not None
        report("fitting a sample of the clusters")
        layout, (pilot,) = parts.pilot.run(partial(_fit_pilot, call, parts.template))
        if pilot.template.as_repeats and not parts.has_whole_weights:
            raise fractional_frequencies()
        weight = parts.census.total_weight * parts.template.weight_unit / pilot.template.weight_unit
        settings = Settings(pilot.fit.options.maxiter, report)
        job = Job(parts.samples, parts.census, weight, pilot, settings)
        fit = by_likelihood(job, layout) if pilot.method.has_likelihood else by_equations(job)
        _add_findings(fit, pilot, parts.census, parts.n_in_pilot)
        errors = pilot.monte_carlo_errors(fit)
        effects = partial(effects_in_parts, parts.samples, parts.pilot, pilot.template, fit)
        analysis = Analysis(setup, fit, errors, remote_effects=effects)
        warn_of(analysis.findings())
        return analysis


def _fit_in_memory(call: Call, setup: Setup) -> tuple[Analysis, Analysis]:
    analysis = call(setup).reported()
    bare = analysis.without_data()
    bare.setup = replace(bare.setup, description=analysis.description)
    return replace(analysis, known_likelihood=None), bare


def _fit_pilot(call: Call, template: Template, setup: Setup) -> tuple[Layout, Pilot]:
    checked = call(setup)
    return replace(checked.task.layout, memo={}), Pilot.of(checked, template)


def _add_findings(fit: Fit, pilot: Pilot, census: Census, n_in_pilot: int) -> None:
    # A pilot that did not converge was not checked.
    fit.converged = fit.converged and pilot.fit.converged
    fit.diagnoses = []
    record(fit, [replace(convergence.verdict_on(fit), check=CONVERGENCE)])
    fit.diagnoses += pilot.fit.diagnoses
    fit.findings += pilot.fit.findings
    if census.description.estimates_gamma2 and np.isinf(fit.limits[-1]):
        fit.findings.append(
            Finding(
                f"{census.description.names[-1]} is infinite in a sample of the clusters and was "
                "held there, though all the data may give a finite value. Use "
                f"method={Orthogonal.name!r}.",
                Kind.WEAK_IDENTIFICATION,
            )
        )
    fit.findings.append(
        Finding(
            f"The estimates and errors use all the data, in parts. The checks were made on "
            f"{n_in_pilot:,} of the {census.n_clusters:,} clusters, and can miss a slight fault."
        )
    )
