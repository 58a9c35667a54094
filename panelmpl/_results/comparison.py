"""A table of several fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.summary2 import summary_col

from panelmpl._inference.analysis import Analysis
from panelmpl._input.arguments import choice
from panelmpl._reports import comparison
from panelmpl._reports.report import Report
from panelmpl._reports.summary import untested
from panelmpl._reports.tables import Table, number
from panelmpl._results.estimates import Estimates, analysis_of


class _Figures:
    """Stands in for a format, so that no estimate is rounded away to zero."""

    def __mod__(self, value: float) -> str:
        return number(value) or "nan"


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
        A dict's keys head the columns. Results of statsmodels' own models may be among them.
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
        model, method, effects, kind of errors, rows and clusters. Its warnings follow as notes.
    """
    if hasattr(fits, "params"):
        fits = [fits]
    named = (
        dict(fits)
        if isinstance(fits, Mapping)
        else {f"({k})": own for k, own in enumerate(fits, 1)}
    )
    if not named or not all(hasattr(own, "bse") for own in named.values()):
        raise TypeError(
            "compare takes a list or a dict of results. Call fit() on each model first."
        )
    if any(np.ndim(own.params) != 1 for own in named.values()):
        raise TypeError(
            "compare sets one column of estimates beside another, and a fit such as MNLogit has "
            "several. Leave it out, or compare a binary fit for each of its outcomes."
        )
    ours = {
        name: analysis_of(own, "fits") for name, own in named.items() if isinstance(own, Estimates)
    }
    columns = [_column(own, ours.get(name), stars, float_format) for name, own in named.items()]
    known = comparison.spellings(name for column in columns for name in column)
    columns = [{known[name]: cells for name, cells in column.items()} for column in columns]
    terms = list(dict.fromkeys(known.values())) if terms is None else terms
    rows = []
    for term in [terms] if isinstance(terms, str) else terms:
        cells = [column.get(known[choice("terms", term, known)], ("", "")) for column in columns]
        rows += [
            [label, *line] for label, line in zip([term, ""], zip(*cells, strict=True), strict=True)
        ]
    traits = [_traits(own, ours.get(name)) for name, own in named.items()]
    rows.append([""] * (len(named) + 1))
    rows += [
        [label, *(own.get(label, "") for own in traits)]
        for label in ("Response", *comparison.LABELS)
    ]
    notes = [
        "Standard errors are in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    ]
    whose: dict[str, list[str]] = {}
    for name, analysis in ours.items():
        for message in comparison.cautions(analysis):
            whose.setdefault(message, []).append(str(name))
    notes += [f"Column {', '.join(names)}: {message}" for message, names in whose.items()]
    return Report(title, [], [Table(["", *map(str, named)], rows)], notes)


def _column(
    results: Any, analysis: Analysis | None, stars: bool, float_format: str | None
) -> dict[str, tuple[str, str]]:
    table = summary_col(
        [results], float_format or _Figures(), stars=stars, include_r2=False
    ).tables[0]
    count, plain = 2 * len(results.params), [] if analysis is None else untested(analysis)
    cells = table.iloc[:count, 0].replace("(nan)", "")
    return {
        str(name): (estimate.rstrip("*") if name in plain else estimate, error)
        for name, estimate, error in zip(
            cells.index[::2], cells.iloc[::2], cells.iloc[1::2], strict=True
        )
    }


def _traits(results: Any, analysis: Analysis | None) -> dict[str, str]:
    response = {"Response": str(results.model.endog_names)}
    if analysis is not None:
        return response | comparison.traits(analysis)
    errors, rows = getattr(results, "cov_type", ""), getattr(results, "nobs", None)
    others = {"Model": type(results.model).__name__, "Standard errors": errors}
    return response | others | ({} if rows is None else {"Rows": str(int(rows))})
