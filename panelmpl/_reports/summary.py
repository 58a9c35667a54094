"""What the summary of a fit says."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from panelmpl._inference import wald
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.bootstrap import Bootstrap
from panelmpl._input.effects import name_of
from panelmpl._layout.description import Description
from panelmpl._reports.report import FrameReport, Report
from panelmpl._reports.tables import Table, coefficient_table, number

# As a share of a standard error. It can move a p-value of 0.05 by a tenth of itself.
_LARGE_SIMULATION_ERROR = 0.05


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
        + description.names[-1:] * description.hides_gamma2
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
    draws = f", R={fit.options.R}" * (
        analysis.estimator.is_random(fit) and analysis.estimator.takes_R
    )

    def likelihood(value: float) -> str:
        return "none" if np.isnan(value) else f"{value:.3f}"

    return [
        ("Dep. variable", yname or description.specification.response),
        ("Method", analysis.estimator.name + draws),
        ("Converged", "yes" if fit.converged else "NO"),
        ("Standard errors", _errors(analysis)),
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
        *_arguments(analysis),
    ]


def _errors(analysis: Analysis) -> str:
    counts, is_few = analysis.fit.counts, np.isfinite(analysis.df_inference).any()
    if not analysis.is_robust:
        return "Hessian"
    if counts.has_errors_by_row:
        return "by row" + ", CR2" * bool(is_few)
    return "cluster" + f" ({counts.n_nests} groups)" * bool(counts.n_nests) + ", CR2" * bool(is_few)


def _arguments(analysis: Analysis) -> Iterator[tuple[str, str]]:
    spec = analysis.description.specification
    if spec.slopes:
        yield "Own slopes", " and ".join(spec.slopes)
    if spec.clock is not None and (spec.n_lags or spec.shifts):
        yield "Lag", spec.clock.period
    kind = "Sampling" if analysis.fit.options.is_robust else "Frequency"
    labels = {
        "status": "Event",
        "upper_bound": "Upper bound",
        "trials": "Trials",
        "weights": f"{'Row' if spec.weighs_rows else kind} weights",
        "censoring_groups": "Censoring by",
        "exposure": "Exposure",
        "offset": "Offset",
    }
    for role in (role for role in labels if role in spec.arguments):
        given = spec.arguments[role] or "given"
        given = given if isinstance(given, str) else ":".join(given)
        yield labels[role], f"{given} = {spec.ones[given]}" if given in spec.ones else given


def _absorbed_facts(description: Description) -> Iterator[tuple[str, str]]:
    if (further := description.further) is not None and (sets := further.given_sets):
        limits = further.limits[: sum(map(len, sets))]
        yield "Absorbed", " and ".join(map(name_of, sets))
        yield "Levels absorbed", str((limits == 0).sum())
        yield "Levels dropped", str((limits != 0).sum())


def _notes_on_simulation(analysis: Analysis) -> Iterator[str]:
    share = (
        (pd.Series(analysis.mc_errors) / analysis.fit.bse).iloc[analysis.description.shown].max()
    )
    remedy = analysis.estimator.monte_carlo_remedy(analysis.setup.family)
    if remedy and share > _LARGE_SIMULATION_ERROR:
        yield (
            f"Monte Carlo error is up to {share:.1%} of a standard error, enough to move a "
            f"borderline p-value. {remedy}"
        )


def _notes_on_data(analysis: Analysis) -> Iterator[str]:
    description, spec = analysis.description, analysis.description.specification
    if dropped := analysis.fit.counts.dropped:
        reasons = [
            f"{reason} ({f'{clusters} clusters, ' if clusters else ''}{rows} rows)"
            for reason, (rows, clusters) in dropped.items()
        ]
        yield f"Dropped: {'; '.join(reasons)}."
    yield from spec.notes
    if description.total is not None:
        yield (
            f"Every cluster has {description.total} of its rows at 1, as choice sets and matched "
            "sets do. Predictions and partial effects are given that total."
        )
    if description.left_out:
        yield f"Left out as constant or collinear: {', '.join(description.left_out)}."
    if spec.ones.get(spec.response, "1") not in ("1", "1.0", "True"):
        yield f"{spec.response} = {spec.ones[spec.response]} is the outcome modelled."
    if (further := description.further) is not None and further.n_parts > 1:
        yield f"The absorbed effects are in {further.n_parts} unlinked parts."
    if description.categories and not analysis.setup.family.is_nominal:
        order = " < ".join(map(str, description.categories))
        yield f"The categories are {order}. The cut after the first is zero."
    yield from analysis.setup.family.notes
    read = {name for factor in spec.factors.values() for name in factor.expression.columns}
    has_use = spec.needs_order or spec.shifts or spec.events or further
    if spec.clock is not None and not (has_use or spec.clock.name in read):
        yield f"time only orders rows. For its effects, add C({spec.clock.name}) or a trend."
