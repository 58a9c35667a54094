"""Rows to predict for: the model's own, or new ones in the training encoding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing, warn
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, as_frame
from panelmpl._input.columns.plain import as_array
from panelmpl._input.effects import KINDS, holds_labels, one_stratum, roles_of, with_a_role_each
from panelmpl._input.formulas.design import Column
from panelmpl._input.new_rows.lags import NewLags
from panelmpl._input.new_rows.recoding import Recoder
from panelmpl._input.readers import exog_frame
from panelmpl._input.responses import log_exposure
from panelmpl._input.sample import Sample, Specification, level_values


@dataclass(frozen=True)
class Rows:
    """Factor values, clusters (-1 if unknown) and offsets of the `rows` within `index`.

    `sets` tell the clusters apart, those that were not fitted too.
    """

    index: pd.Index
    rows: Integers
    groups: Integers
    offset: Array
    values: Mapping[str, Array]
    n_added: int = 0
    absorbed: Sequence[Integers] = ()
    slopes: Array | None = None
    sets: Integers | None = None

    @classmethod
    def of(cls, sample: Sample) -> Rows:
        return cls(
            sample.index,
            sample.rows,
            sample.groups,
            sample.offset,
            sample.values,
            sample.n_added,
            sample.absorbed,
            sample.slopes,
        )

    @property
    def clusters(self) -> Integers:
        return self.groups if self.sets is None else self.sets

    def take(self, chosen: Integers) -> Rows:
        return replace(
            self,
            rows=self.rows[chosen],
            groups=self.groups[chosen],
            offset=self.offset[chosen],
            values={code: own[..., chosen] for code, own in self.values.items()},
            absorbed=[codes[chosen] for codes in self.absorbed],
            slopes=None if self.slopes is None else self.slopes[:, chosen],
            sets=None if self.sets is None else self.sets[chosen],
        )

    def in_input_order(self, values: Array) -> pd.Series:
        """Return one value for each input row, with NaN outside the subset."""
        full = np.full(len(self.index), np.nan)
        given = len(self.rows) - self.n_added
        full[self.rows[:given]] = values[:given]
        return pd.Series(full, self.index)


def new_frame(spec: Specification, exog: Any) -> pd.DataFrame:
    if spec.array_columns is None:
        if isinstance(exog, pd.Series):
            return exog.to_frame().T.infer_objects()
        is_one_row = isinstance(exog, Mapping) and all(np.ndim(v) == 0 for v in exog.values())
        return pd.DataFrame([exog]) if is_one_row else as_frame(exog)
    if hasattr(exog, "columns") or isinstance(exog, Mapping):
        return exog_frame(exog)
    if isinstance(exog, pd.Series) and len(spec.array_columns) == 1:
        return exog.to_frame(spec.array_columns[0])
    matrix, width = as_array(exog), len(spec.array_columns)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if width == 1 else (1, -1))
    if matrix.shape[1] != width:
        raise ValueError(
            f"exog needs the {width} columns that the model was given, not {matrix.shape[1]}."
        )
    return pd.DataFrame(matrix, columns=spec.array_columns)


def read_new_rows(
    spec: Specification,
    design: Sequence[Column],
    labels: pd.Index,
    sets: Sequence[pd.Index],
    data: Columns,
    sample: Sample | None,
    takes_new_clusters: bool,
    **given: Any,
) -> Rows:
    """Encode `data`. Groups, offset and the like come from `given`, or their training columns."""
    frame, recoder = data.frame, Recoder(spec, sample)
    given = with_a_role_each(given, data)
    for kind in KINDS:
        if len(roles_of(kind, given)) not in (0, count := len(roles_of(kind, spec.arguments))):
            raise ValueError(
                f"{kind} needs {count} columns, in the order that the model was given."
            )

    def column(role: str) -> pd.Series:
        source = spec.arguments.get(role) if given.get(role) is None else given[role]
        resolve = data.resolve_labels if holds_labels(role) else data.resolve
        if isinstance(source, str) and source in data:
            return data[source]
        if role in spec.computed and source == spec.arguments[role]:
            return recoder.argument(role, data)
        if isinstance(source, list) and source == spec.arguments.get(role):
            return resolve(pd.DataFrame({name: data[name] for name in source}), role)
        if given.get(role) is None:
            wanted = f"a column {source!r} or " if source else ""
            kind = role.split()[0]
            raise ValueError(f"The model was fitted with {kind}, so new rows need {wanted}{kind}=.")
        is_one = np.isscalar(source) or (isinstance(source, tuple) and labels.nlevels > 1)
        return resolve(pd.Series([source] * len(frame), frame.index) if is_one else source, role)

    if "groups" not in spec.arguments and given.get("groups") is not None:
        raise ValueError("The model was fitted without strata. Leave groups out.")
    clusters = column("groups") if "groups" in spec.arguments else one_stratum(frame.index)
    groups = _places(clusters, labels, None if takes_new_clusters else "cluster")
    pairs = zip(roles_of("absorb", spec.arguments), sets, strict=False)
    absorbed = [_places(column(role), levels, "level") for role, levels in pairs]
    slopes = [coding.numbers(column(role), "slopes") for role in roles_of("slopes", spec.arguments)]
    codes = {code for column in design if not column.is_hidden for code in column.pieces}
    expressions = [*(spec.factors[code].expression for code in codes), *spec.computed.values()]
    lags = NewLags(spec, sample, data, groups, partial(column, "time"))
    lags.supply(name for expression in expressions for name in expression.columns)
    absorbed += [lags.cells(str(own.name)) for own in sets[len(absorbed) :]]
    offset = np.zeros(len(frame))
    if "offset" in spec.arguments or given.get("offset") is not None:
        offset = coding.numbers(column("offset"), "offset")
    if "exposure" in spec.arguments or given.get("exposure") is not None:
        offset = offset + log_exposure(column("exposure"))
    values = {code: recoder.factor(code, data) for code in codes} | level_values(absorbed)
    rows, own = np.arange(len(frame)), np.array(slopes) if slopes else None
    return Rows(
        frame.index, rows, groups, offset, values, 0, absorbed, own, pd.factorize(clusters)[0]
    )


def _places(column: pd.Series, labels: pd.Index, noun: str | None) -> Integers:
    # As objects, large integers are compared exactly, and with floats too.
    known = labels.to_flat_index().astype(object)
    places = known.get_indexer(pd.Index(column.astype(object), dtype=object))
    if noun and len(unseen := column[(places < 0) & column.notna().to_numpy()].unique()):
        warn(
            f"The {noun} {listing(unseen)} was not in the data that were fitted. It has no "
            "intercept, so its predictions are NaN.",
            ValueWarning,
        )
    return np.asarray(places)
