"""What the summary of a fit says."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from panelmpl._inference import wald
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.bootstrap import Bootstrap
from panelmpl._input.effects import name_of
from panelmpl._layout.description import Description
from panelmpl._layout.further import FurtherEffects
from panelmpl._reports.report import FrameReport, Report
from panelmpl._reports.tables import Table, coefficient_table, number

_LARGE_SIMULATION_ERROR = 0.0075


def report(
    analysis: Analysis,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str | None = None,
) -> Report:
    frame, k = _coefficients(analysis, xname, alpha), analysis.description.n_response_params
    k -= analysis.description.n_hidden
    parts = {"": frame}
    if missingness := analysis.setup.family.missingness:
        parts = {"Response model": frame[:k], missingness.title: frame[k:]}
    findings = [finding.message for finding in analysis.findings()]
    return Report(
        title or f"{analysis.setup.name}: {analysis.estimator.title}",
        _facts(analysis, yname),
        [
            coefficient_table(caption, part, alpha, float_format=float_format)
            for caption, part in parts.items()
        ],
        [
            *findings,
            *_notes_on_errors(analysis),
            *_notes_on_simulation(analysis),
            *_notes_on_data(analysis),
        ],
    )


def frame_report(
    analysis: Analysis,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str | None,
) -> FrameReport:
    return FrameReport(
        report(analysis, yname, xname, title, alpha, float_format),
        _coefficients(analysis, xname, alpha),
    )


def bootstrap_report(bootstrap: Bootstrap, alpha: float) -> Report:
    ends = bootstrap.conf_int(alpha)
    header = ["", "coef", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = pd.concat([bootstrap.params, bootstrap.bias, bootstrap.bse, ends], axis=1)
    rows = [[str(name), *map(number, row)] for name, row in columns.iterrows()]
    notes = ["coef is the fit's estimate less the bias seen in samples drawn from the fit."]
    if bootstrap.is_robust:
        notes.append("Those samples follow the model, so no error is put below the fit's sandwich.")
    if "hazard" in bootstrap.of_ratios:
        notes.append("For hazard ratios use hazard_ratios(), not the product of these estimates.")
    notes += [f"{count} replicates failed: {cause}" for cause, count in bootstrap.failures.items()]
    if bootstrap.bse.isna().any():
        names = ", ".join(bootstrap.bse.index[bootstrap.bse.isna()])
        notes.append(f"No correction for {names}: not finite in the fit or in some replicates.")
    facts = [("Replicates", str(bootstrap.nrep)), ("Failed", str(bootstrap.n_failed))]
    return Report("Parametric bootstrap", facts, [Table(header, rows)], notes)


def untested(analysis: Analysis) -> list[str]:
    """Return the parameters whose test of zero would mislead. Zero is no value for a shape."""
    description = analysis.description
    return (
        description.names[description.scalars]
        + description.names[analysis.estimator.untested(analysis.setup)]
    )


def _coefficients(analysis: Analysis, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    names = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = wald.coefficients(analysis, alpha).set_axis(names, axis=1)
    setup, estimator = analysis.setup, analysis.estimator
    is_untested = frame.index.isin(untested(analysis))
    for name in names[2:4]:
        frame[name] = np.where(is_untested, np.nan, frame[name])
    shown = setup.description.shown
    if np.isfinite(analysis.df_inference[shown]).any():
        frame = frame.rename(columns={"z": "t", "P>|z|": "P>|t|"}).assign(df=analysis.df_inference)
    if estimator.is_random(analysis.fit):
        frame["MC err"] = analysis.mc_errors
    frame = frame.iloc[shown]
    if xname is not None and len(xname) != len(frame):
        raise ValueError(f"xname needs {len(frame)} names, one for each parameter.")
    return frame if xname is None else frame.set_axis(list(xname))


def _facts(analysis: Analysis, yname: str | None) -> list[tuple[str, str]]:
    description, fit, counts = analysis.description, analysis.fit, analysis.fit.counts
    draws = f", R={fit.options.R}" * analysis.estimator.is_random(fit)
    errors = "cluster" if analysis.is_robust else "Hessian"
    if counts.n_nests is not None:
        errors += f" ({counts.n_nests} groups)"

    def likelihood(value: float) -> str:
        return "none" if np.isnan(value) else f"{value:.3f}"

    return [
        ("Dep. variable", yname or description.specification.response),
        ("Method", fit.options.method + draws),
        ("Converged", "yes" if fit.converged else "NO"),
        ("Standard errors", errors),
        (
            f"{'L' if analysis.estimator.has_likelihood else 'Profile l'}og-likelihood",
            likelihood(fit.llf),
        ),
        ("AIC of the ML fit", likelihood(analysis.aic)),
        ("Rows used", str(counts.n_rows)),
        ("Rows dropped", str(sum(rows for rows, _ in counts.dropped.values()))),
        ("Clusters used", str(counts.n_clusters)),
        ("Clusters dropped", str(sum(clusters for _, clusters in counts.dropped.values()))),
        (
            "Censored" if analysis.setup.family.is_censored else "Responses missing",
            f"{description.share_incomplete:.1%}",
        ),
        ("Rows per cluster", f"{counts.n_rows / counts.n_clusters:.1f}"),
        *((label, str(count)) for label, count in description.tallies.items()),
        *_absorbed_facts(description),
    ]


def _absorbed_facts(description: Description) -> Iterator[tuple[str, str]]:
    if (further := description.further) is not None and further.sets:
        yield "Levels absorbed", str((further.limits == 0).sum())
        yield "Levels dropped", str((further.limits != 0).sum())


def _notes_on_errors(analysis: Analysis) -> Iterator[str]:
    if not np.isfinite(analysis.df_inference[analysis.description.shown]).any():
        return
    if not analysis.is_robust:
        yield "Few degrees of freedom are left, so tests and intervals use Student's t."
    else:
        yield (
            "An estimate with df rests on few groups. Its error is corrected for their leverage "
            "(CR2), and its test and interval use Student's t on df degrees of freedom."
        )


def _notes_on_simulation(analysis: Analysis) -> Iterator[str]:
    share = (
        (pd.Series(analysis.mc_errors) / analysis.fit.bse).iloc[analysis.description.shown].max()
    )
    if share > _LARGE_SIMULATION_ERROR:
        remedy = analysis.estimator.monte_carlo_remedy(analysis.setup.family, analysis.fit.options)
        yield (
            f"Monte Carlo error is up to {share:.1%} of a standard error, enough to move a "
            f"borderline p-value. {remedy}"
        )


def _notes_on_effects(further: FurtherEffects) -> Iterator[str]:
    if further.sets:
        how = ", as parameters that are not shown" * further.as_dummies
        parts = f", in {further.n_parts} unlinked parts" * (further.n_parts > 1)
        yield f"The effects of {' and '.join(map(name_of, further.sets))} are absorbed{how}{parts}."
    if further.slopes:
        yield f"Each cluster has its own slope on {' and '.join(further.slopes)}."


def _notes_on_data(analysis: Analysis) -> Iterator[str]:
    description, spec = analysis.description, analysis.description.specification
    if dropped := analysis.fit.counts.dropped:
        reasons = [
            f"{reason} ({f'{clusters} clusters, ' if clusters else ''}{rows} rows)"
            for reason, (rows, clusters) in dropped.items()
        ]
        yield f"Dropped: {'; '.join(reasons)}."
    yield from description.specification.notes
    if description.left_out:
        yield f"Left out as constant or collinear: {', '.join(description.left_out)}."
    for name, one in spec.ones.items():
        meaning = "the outcome modelled" if name == spec.response else "an event"
        yield f"{name} = {one} is {meaning}."
    if (further := description.further) is not None:
        yield from _notes_on_effects(further)
    if description.categories:
        order = " < ".join(map(str, description.categories))
        yield f"The categories are {order}. The cut after the first is zero."
    yield from analysis.setup.family.notes
    if spec.clock is not None and (spec.n_lags or spec.shifts):
        yield f"The lag is {spec.clock.period}."
    elif spec.clock is not None and not (spec.feedback or further or spec.events):
        yield f"time only orders rows. For its effects, add C({spec.clock.name}) or a trend."
    if "trials" in spec.arguments:
        yield f"{spec.response} counts the successes in {spec.arguments['trials'] or 'the'} trials."
    if spec.weighs_rows:
        yield f"Rows have the weights {spec.arguments['weights'] or 'given'}."
    elif "weights" in spec.arguments:
        kind = "sampling" if analysis.fit.options.is_robust else "frequency"
        counts = ", by which those used are counted" * (kind == "frequency")
        yield f"Clusters have the {kind} weights {spec.arguments['weights'] or 'given'}{counts}."
    if "censoring_groups" in spec.arguments:
        yield f"The censoring law differs by {spec.arguments['censoring_groups'] or 'group'}."
    if "exposure" in spec.arguments:
        yield f"The mean is proportional to {spec.arguments['exposure'] or 'the exposure'}."
    if "offset" in spec.arguments:
        yield f"The linear predictor has the offset {spec.arguments['offset'] or 'given'}."
