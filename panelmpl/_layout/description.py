"""What a model knows without its rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.panel import Index
from panelmpl._errors import listing, warn
from panelmpl._input.arguments import choice
from panelmpl._input.formulas.design import Column, build
from panelmpl._input.sample import Specification
from panelmpl._layout.further import FurtherEffects

# A response is rare if this share of the clusters never leaves one end of its range.
_RARE = 2 / 3
# The tally of the intercepts, if a cluster may have several.
INTERCEPTS = "Intercepts"


@dataclass
class IndexDesign:
    """One index of the density on the user's scale; a single parameter has no `columns`.

    Its parameters follow the `first`, unless it is one of several predictors, which have `places`.
    """

    first: int
    columns: list[Column] | None = None
    prefix: str = ""
    places: list[int] | None = None

    @property
    def parameters(self) -> Any:
        if self.places is not None:
            return self.places
        return slice(self.first, self.first + (1 if self.columns is None else len(self.columns)))

    def matrix(self, values: Mapping[str, Array], rows: Integers) -> Array:
        """Return a line for each parameter; NaN if `values` lacks a covariate."""
        if self.columns is None:
            return np.ones((1, 1))
        if any(code not in values for column in self.columns for code in column.pieces):
            return np.full((len(self.columns), 1), np.nan)
        return build(self.columns, values, rows)


@dataclass
class Description:
    """Names, designs and counts.

    The first `n_response_params` belong to the response model, and the rest to the missingness
    model, whose intercept counts only if gamma2 is estimated. `dropped` maps each reason to
    counts of rows and clusters. `limits` holds 0 for each informative cluster, and otherwise the
    limit of its intercept. `categories` label those of an ordered response. `n_observed` counts
    the responses that were seen, or their trials. `total` is the number of ones in every cluster
    of a logit, if the design fixes it.
    """

    specification: Specification
    names: list[str]
    indices: list[IndexDesign]
    n_response_params: int
    estimates_gamma2: bool
    has_missingness_intercept: bool
    left_out: list[str]
    labels: pd.Index
    limits: Array
    nobs: int
    n_observed: int
    dropped: dict[str, tuple[int, int]]
    share_incomplete: float
    tallies: dict[str, int]
    categories: list[Any] = field(default_factory=list)
    further: FurtherEffects | None = None
    total: int | None = None

    def count_intercepts(self, n_clusters: int) -> int:
        return self.tallies.get(INTERCEPTS, n_clusters)

    @property
    def observed_per_cluster(self) -> float:
        """The mean number of observed responses in an informative cluster."""
        return self.n_observed / len(self.informative)

    @property
    def hides_gamma2(self) -> bool:
        """Whether the response is so rare that gamma2 has no test.

        Its information then grows so fast with it that no error at the estimate holds at zero.
        """
        at_one_end = max(np.sum(self.limits * sign > 0) for sign in (-1, 1))
        return self.has_missingness_intercept and bool(at_one_end > _RARE * len(self.limits))

    @property
    def n_absorbed(self) -> int:
        """The number of effects that are neither intercepts nor parameters."""
        return self.further.count if self.further and self.has_joint_effects else 0

    @property
    def joint_sets(self) -> list[pd.Index]:
        """The labels of the sets whose levels are effects, and not parameters."""
        return [] if self.further is None or self.further.as_dummies else self.further.sets

    @property
    def has_joint_effects(self) -> bool:
        return bool(self.joint_sets or self.specification.slopes)

    @property
    def n_hidden(self) -> int:
        """The number of absorbed levels' dummies, which come first among the parameters."""
        return sum(column.is_hidden for column in self.design) * len(self.predictors)

    @property
    def predictors(self) -> Integers:
        """The positions of the design's coefficients, with a line for each linear predictor."""
        several = [index.places for index in self.indices if index.places is not None]
        return np.array(several or [[*range(len(self.design))]], np.intp)

    @property
    def n_slopes(self) -> int:
        return self.predictors.size

    @property
    def effects_per_cluster(self) -> int:
        """How many of the user's effects each cluster has."""
        is_nominal = self.indices[0].places is not None
        return len(self.categories) if is_nominal else 1 + len(self.specification.slopes)

    @property
    def shown(self) -> slice:
        return slice(self.n_hidden, None)

    @property
    def of_interest(self) -> slice:
        """The positions of the response model's parameters that are shown."""
        return slice(self.n_hidden, self.n_response_params)

    def padded(self, lines: Array) -> Array:
        """Give lines over the parameters that are shown a zero for each hidden one."""
        return np.concatenate([np.zeros((*lines.shape[:-1], self.n_hidden)), lines], axis=-1)

    @property
    def design(self) -> list[Column]:
        """The columns of the linear predictor, lags last."""
        return self.indices[0].columns or []

    @property
    def all_columns(self) -> list[Column]:
        return [column for index in self.indices for column in index.columns or []]

    @property
    def lags(self) -> slice:
        """The positions of the lags' coefficients."""
        return slice(len(self.design) - len(self.specification.lags), len(self.design))

    @property
    def scalars(self) -> slice:
        """The positions of shapes and the like."""
        return slice(self.n_slopes, self.n_response_params)

    @property
    def informative(self) -> Integers:
        return np.flatnonzero(self.limits == 0)

    @property
    def category_index(self) -> pd.Index:
        return pd.Index(self.categories, name=self.specification.response)

    def position(self, name: str) -> int:
        return self.names.index(choice("name", name, self.names[self.shown]))

    def scaled(
        self, indices: Sequence[Index], matrices: Sequence[Array], to_params: Array
    ) -> tuple[Index, ...]:
        """Return the engine's `indices` on other rows, given each one's matrix on those."""
        return tuple(
            replace(index, columns=to_params[design.parameters, index.parameters].T @ matrix)
            for index, design, matrix in zip(indices, self.indices, matrices, strict=True)
        )

    def index_values(
        self, params: Array, values: Mapping[str, Array], rows: Integers
    ) -> list[Array]:
        """Return each index at `params`, without intercepts and offsets."""
        return [
            np.einsum("k,kn->n", params[index.parameters], index.matrix(values, rows))
            for index in self.indices
        ]


def all_dropped(parts: Iterable[Mapping[str, tuple[int, int]]]) -> dict[str, tuple[int, int]]:
    rows, clusters = Counter[str](), Counter[str]()
    for reason, (own_rows, own_clusters) in (item for part in parts for item in part.items()):
        rows[reason] += own_rows
        clusters[reason] += own_clusters
    return {reason: (rows[reason], clusters[reason]) for reason in rows}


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
