"""What the summary of a fit says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelmpl._fitting.diagnostics import BIAS_THAT_MATTERS, is_at_an_end, remaining_bias
from panelmpl._results.tables import FrameReport, Report, coefficient_table

if TYPE_CHECKING:
    from panelmpl._results.results import PanelResults

METHOD_NAMES = {
    "mcmpl": "Monte Carlo modified profile likelihood",
    "mpl": "modified profile likelihood",
    "profile": "profile likelihood",
    "conditional": "conditional estimator",
}
_LARGE_SIMULATION_ERROR = 0.0075


def report(
    results: PanelResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str | None = None,
) -> Report:
    frame, k = _coefficients(results, xname, alpha), results._description.n_response_params
    parts = (
        {"": frame}
        if k == len(frame)
        else {"Response model": frame[:k], "Missingness model": frame[k:]}
    )
    return Report(
        title or f"{type(results.model).__name__}: {METHOD_NAMES[results.method]}",
        _facts(results, yname),
        [
            coefficient_table(caption, part, alpha, float_format=float_format)
            for caption, part in parts.items()
        ],
        [*results._fit.notes, *_notes_on_estimates(results), *_notes_on_data(results)],
    )


def frame_report(
    results: PanelResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str | None,
) -> FrameReport:
    return FrameReport(
        report(results, yname, xname, title, alpha, float_format),
        [_coefficients(results, xname, alpha)],
    )


def _coefficients(results: PanelResults, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    description = results._description
    columns = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(alpha),
    ]
    names = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1)
    # Zero is no value for a shape, and a biased gamma2 gives no test of MCAR.
    untested = list(range(len(description.design), description.n_response_params))
    if description.missing_design is not None and results.method != "conditional":
        untested.append(len(frame) - 1)
    frame.iloc[untested, 2:4] = np.nan
    if results.method == "mcmpl":
        frame["MC err"] = results.mc_bse
    if xname is not None and len(xname) != len(frame):
        raise ValueError(f"xname needs {len(frame)} names, one for each parameter.")
    return frame if xname is None else frame.set_axis(list(xname))


def _facts(results: PanelResults, yname: str | None) -> list[tuple[str, str]]:
    description, options, dropped = (
        results._description,
        results._fit.options,
        results.dropped.sum(),
    )
    share = "Censored" if results.model._needs.response == "time" else "Responses missing"
    is_censored = "status" in description.specification.arguments
    incomplete = description.share_incomplete if is_censored or share != "Censored" else 0.0
    errors = "Hessian" if results.cov_type == "nonrobust" else "cluster"
    if options.nests is not None:
        errors += f" ({len(np.unique(options.nests[description.fitted]))} groups)"

    def likelihood(value: float) -> str:
        return "none" if np.isnan(value) else f"{value:.3f}"

    return [
        ("Dep. variable", yname or description.specification.response),
        ("Method", f"mcmpl, R={options.R}" if options.draws else options.method),
        ("Converged", "yes" if results.converged else "NO"),
        ("Standard errors", errors),
        ("Log-likelihood", likelihood(results.llf)),
        ("AIC of the ML fit", likelihood(results.aic)),
        ("Rows used", str(results.nobs)),
        ("Rows dropped", str(dropped["rows"])),
        ("Clusters used", str(results.n_groups)),
        ("Clusters dropped", str(dropped["clusters"])),
        (share, f"{incomplete:.1%}"),
        ("Rows per cluster", f"{results.nobs / results.n_groups:.1f}"),
    ]


def _notes_on_estimates(results: PanelResults) -> Iterator[str]:
    fit, description, method = results._fit, results._description, results.method
    last = description.names[-1]
    if is_at_an_end(fit, description):
        spared = f"{description.specification.response} = {int(fit.limits[-1] < 0)}"
        yield (
            f"{last} is {fit.limits[-1]}: the data are fitted best if a row with {spared} is never "
            "missing. The finite estimates and their errors stand."
        )
    if description.missing_design is not None and method != "conditional":
        remedy = "method='conditional' or " * ("conditional" in results.model._methods)
        yield (
            f"{last} stays biased under this method, so neither it nor its interval tests whether "
            f"responses are missing at random. See {remedy}sensitivity()."
        )
        if () in (description.specification.missing_terms or []):
            yield (
                "With an intercept in the missingness model that bias is large, and in short "
                f"clusters it spreads to the response model. Check it with {remedy}sensitivity()."
            )
    if method == "profile":
        yield "These are uncorrected ML estimates, biased when clusters are small."
    if (
        method in ("mcmpl", "mpl")
        and (remaining_bias(fit, description, results.model._bias_factor) > BIAS_THAT_MATTERS).any()
    ):
        remedy = results.model._bias_remedy
        yield f"With N/T this large, remaining bias may matter: use {remedy}."
    share = (results.mc_bse / results.bse).max()
    if share > _LARGE_SIMULATION_ERROR:
        remedy = " or use method='mpl'" * ("mpl" in results.model._methods)
        yield (
            f"Monte Carlo error is up to {share:.1%} of a standard error, enough to move a "
            f"borderline p-value. Raise R{remedy}."
        )
    if fit.n_repaired and method == "mpl":
        yield f"{fit.n_repaired} clusters are predicted perfectly and have no adjustment."
    elif fit.n_repaired:
        fate = "follows the exact value" if "mpl" in results.model._methods else "is left out"
        yield f"In {fit.n_repaired} clusters the simulated I was near zero, and {fate}."


def _notes_on_data(results: PanelResults) -> Iterator[str]:
    description, spec = results._description, results._description.specification
    if description.dropped:
        reasons = [
            f"{reason} ({f'{clusters} clusters, ' if clusters else ''}{rows} rows)"
            for reason, (rows, clusters) in description.dropped.items()
        ]
        yield f"Dropped: {'; '.join(reasons)}."
    if description.left_out:
        yield f"Left out as constant or collinear: {', '.join(description.left_out)}."
    for name, one in spec.ones.items():
        meaning = "the outcome modelled" if name == spec.response else "an event"
        yield f"{name} = {one} is {meaning}."
    if results.model._needs.response == "time":
        yield "Coefficients are on the log-time scale: a positive one means longer survival."
    if spec.period is not None:
        yield f"The lag is {spec.period}."
    if "offset" in spec.arguments:
        yield f"The linear predictor has the offset {spec.arguments['offset'] or 'given'}."
