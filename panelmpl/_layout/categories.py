"""Name the categories of an ordered response."""

from collections.abc import Sequence
from typing import Any

from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl._arrays import Array
from panelmpl._errors import listing, warn
from panelmpl._input.sample import Specification


def category_labels(spec: Specification, categories: Sequence[Array]) -> list[Any]:
    """Each category is a list of the response's values."""
    levels, labels = spec.response_levels, []
    for values in categories:
        own = [int(value) if levels is None else levels[int(value)] for value in values]
        labels.append(own[0] if len(own) == 1 else " or ".join(map(str, own)))
        if len(own) > 1:
            warn(
                f"Merged the categories {listing(own)} of {spec.response!r}: the outermost occurs "
                "only in clusters that never vary, so no finite cut parts them. Merge them "
                "yourself, or drop those clusters.",
                CollinearityWarning,
            )
    return labels
