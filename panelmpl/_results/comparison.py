"""A table of several fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._inference.means.table import label_of
from panelmpl._input.arguments import choice
from panelmpl._reports import comparison
from panelmpl._reports.report import Report
from panelmpl._reports.summary import untested
from panelmpl._reports.tables import Table, number
from panelmpl._results.estimates import Estimates, analysis_of
from panelmpl._results.means import Means
from panelmpl._results.partial_effects import PartialEffects

_STARS = (0.1, 0.05, 0.01)
_NOT_RESULTS = "compare takes a list or a dict of results. Call fit() on each model first."


def compare(
    fits: Sequence[Any] | Mapping[str, Any],
    terms: Sequence[str] | None = None,
    *,
    stars: bool = False,
    float_format: str | None = None,
    title: str = "",
) -> Report:
    """Set fits side by side, with what tells them apart and what each warned of.

    Parameters
    ----------
    fits : list or dict of results
        A dict's keys head the columns. What `get_margeff`, `get_means` and its ``contrast`` return
        may be among them, and so may the results of statsmodels' own models.
    terms : list of str, optional
        The parameters to show, in this order; by default all.
    stars : bool
        Whether to mark the estimates whose p-values are under 0.1, 0.05 and 0.01.
    float_format : str, optional
        A format such as ``"%.3f"`` for the estimates and their errors.
    title : str

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or use ``as_html()`` or ``as_latex()``. Under the estimates it gives each fit's
        model, method, effects, kind of errors, rows and clusters. Its warnings follow as notes. The
        informative rows are those of the clusters that bear on the coefficients.
    """
    if hasattr(fits, "summary"):
        fits = [fits]
    named = (
        dict(fits)
        if isinstance(fits, Mapping)
        else {f"({k})": own for k, own in enumerate(fits, 1)}
    )
    if not named:
        raise TypeError(_NOT_RESULTS)
    frames, headings = zip(*map(_read, named.values()), strict=True)
    columns = [_column(frame, stars, float_format) for frame in frames]
    known = comparison.spellings(name for column in columns for name in column)
    columns = [{known[name]: cells for name, cells in column.items()} for column in columns]
    terms = list(dict.fromkeys(known.values())) if terms is None else terms
    rows = []
    for term in [terms] if isinstance(terms, str) else terms:
        cells = [column.get(known[choice("terms", term, known)], ("", "")) for column in columns]
        rows += [
            [label, *line] for label, line in zip([term, ""], zip(*cells, strict=True), strict=True)
        ]
    rows.append([""] * (len(named) + 1))
    for label in ("Estimates", *comparison.LABELS, *comparison.COUNTS):
        if any(line := [own.get(label, "") for own, _ in headings]):
            rows.append([label, *line])
    notes = [
        "Standard errors are in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    ]
    whose: dict[str, list[str]] = {}
    for name, (_, cautions) in zip(named, headings, strict=True):
        for message in cautions:
            whose.setdefault(message, []).append(str(name))
    notes += [f"Column {', '.join(names)}: {message}" for message, names in whose.items()]
    return Report(title, [], [Table(["", *map(str, named)], rows)], notes)


def _read(results: Any) -> tuple[pd.DataFrame, comparison.Heading]:
    """Return the labelled estimates, errors and p-values, and what is said under them."""
    if isinstance(results, Means):
        table, (traits, cautions) = results._table, results._heading  # noqa: SLF001
        frame = results.summary_frame().reindex(columns=["estimate", "std_err", "pvalue"])
        return frame.set_axis(table.labels()), ({"Estimates": table.title} | traits, cautions)
    if isinstance(results, PartialEffects):
        frame, (traits, cautions) = results.summary_frame().iloc[:, [0, 1, 3]], results._heading  # noqa: SLF001
        labels = [label_of(frame.index, key) for key in frame.index]
        return frame.set_axis(labels), ({"Estimates": "Partial effects"} | traits, cautions)
    if not hasattr(results, "bse"):
        raise TypeError(_NOT_RESULTS)
    if np.ndim(results.params) != 1:
        raise TypeError(
            "compare sets one column of estimates beside another, and a fit such as MNLogit has "
            "several. Leave it out, or compare a binary fit for each of its outcomes."
        )
    names = getattr(results.params, "index", results.model.exog_names)
    frame = pd.DataFrame(np.transpose([results.params, results.bse, results.pvalues]), names)
    if not isinstance(results, Estimates):
        return frame, (_traits_of_other(results), [])
    analysis = analysis_of(results, "fits")
    frame.loc[untested(analysis), 2] = np.nan
    return frame, comparison.heading(analysis)


def _column(
    frame: pd.DataFrame, stars: bool, float_format: str | None
) -> dict[str, tuple[str, str]]:
    def shown(value: float) -> str:
        return (
            ""
            if np.isnan(value)
            else number(value)
            if float_format is None
            else float_format % value
        )

    return {
        str(name): (
            shown(estimate) + "*" * stars * sum(pvalue < level for level in _STARS),
            "" if np.isnan(error) else f"({shown(error)})",
        )
        for name, estimate, error, pvalue in frame.itertuples(name=None)
    }


def _traits_of_other(results: Any) -> dict[str, str]:
    traits = {
        "Response": str(results.model.endog_names),
        "Model": type(results.model).__name__,
        "Standard errors": getattr(results, "cov_type", ""),
    }
    rows = getattr(results, "nobs", None)
    return traits | ({} if rows is None else {"Rows supplied": str(int(rows))})
