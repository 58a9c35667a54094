"""What tells one fit from another in a table of several."""

import re
from collections.abc import Iterable, Iterator, Sequence

from panelmpl._inference.analysis import Analysis
from panelmpl._input.assembly import OUTSIDE_SUBSET
from panelmpl._input.effects import name_of

LABELS = ("Response", "Model", "Method", "Effects", "Standard errors")
COUNTS = ("Rows supplied", "Informative rows", "Clusters")
# A fit's `traits` and its `cautions`, which stay with the effects and means that come from it.
Heading = tuple[dict[str, str], list[str]]


def heading(analysis: Analysis) -> Heading:
    response = {"Response": analysis.description.specification.response}
    return response | traits(analysis), list(cautions(analysis))


def traits(analysis: Analysis) -> dict[str, str]:
    """The counts of rows are the same after every method, whichever of them it uses."""
    description, effects = analysis.description, ", ".join(effects_of(analysis))
    dropped = (rows for why, (rows, _) in description.dropped.items() if why != OUTSIDE_SUBSET)
    counts = description.nobs + sum(dropped), description.nobs, analysis.fit.counts.n_clusters
    values = analysis.setup.name, method_of(analysis), effects, errors_of(analysis)
    return dict(zip(LABELS[1:] + COUNTS, [*values, *map(str, counts)], strict=True))


def method_of(analysis: Analysis) -> str:
    spec = analysis.description.specification
    return analysis.estimator.name + ", weighted" * ("weights" in spec.arguments)


def effects_of(analysis: Analysis) -> list[str]:
    description = analysis.description
    clusters, further = name_of(description.labels), description.further
    sets = [] if further is None else list(map(name_of, further.given_sets))
    return [clusters, *sets, *(f"{clusters} × {name}" for name in description.specification.slopes)]


def errors_of(analysis: Analysis) -> str:
    if not analysis.is_robust:
        return "Hessian"
    fit = analysis.fit
    if fit.counts.n_nests is None:
        return f"by {name_of(analysis.description.labels)}"
    return (
        f"by {fit.options.groups_name}"
        if fit.options.groups_name
        else f"by {fit.counts.n_nests} groups"
    )


def distinct_labels(fits: Sequence[Analysis]) -> list[str]:
    """Name each fit by the traits in which they differ, or failing those by its place."""
    each = [heading(fit)[0] for fit in fits]
    phrases = {"Effects": "effects of {}", "Standard errors": "errors {}"}
    differing = [key for key in LABELS if len({own[key] for own in each}) > 1]
    labels = [
        "; ".join(phrases.get(key, "{}").format(own[key]) for key in differing) for own in each
    ]
    labels = [label.replace("errors Hessian", "Hessian errors") for label in labels]
    if len(set(labels)) == len(labels):
        return labels
    return [f"({k}) {label}".strip() for k, label in enumerate(labels, 1)]


def cautions(analysis: Analysis) -> Iterator[str]:
    """Yield the fit's warnings, and what a reader would miss among its rows."""
    yield from (own.message for own in analysis.findings() if own.is_warning)
    if left_out := analysis.description.left_out:
        yield f"Left out as constant or collinear: {', '.join(left_out)}."


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Map each name to the first that has the same factors in any order, as b:a has to a:b."""
    first: dict[tuple[str, ...], str] = {}

    def factors(name: str) -> tuple[str, ...]:
        _, prefix, rest = re.split("^(missing_|dropout_|)", name, maxsplit=1)
        return prefix, *sorted(re.split(r":(?![^\[]*])", rest))

    return {name: first.setdefault(factors(name), name) for name in names}
