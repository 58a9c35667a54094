"""Design columns: coded by patsy's rules, but kept as plain recipes that can be saved."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import patsy

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing
from panelmpl._input.arguments import MAX_COLUMNS, MAX_DESIGN_CELLS
from panelmpl._input.formulas.factors import Factor
from panelmpl._memory import CELL_BYTES, ROW_BYTES, require_memory

Term = tuple[str, ...]


@dataclass
class Column:
    """A product over factors, each giving one of its columns or a score for its level.

    A level that was not fitted scores NaN, and so does the last place, for a missing one.
    The dummy of an absorbed level `is_hidden` from the user.
    """

    name: str
    term: str
    pieces: dict[str, Any]
    is_hidden: bool = False


def build(design: Sequence[Column], values: Mapping[str, Array], rows: Integers) -> Array:
    """Return the design on `rows`, with a line per column."""
    matrix = np.empty((len(design), len(rows)))
    for line, column in zip(matrix, design, strict=True):
        parts = [piece_on(piece, values[code], rows) for code, piece in column.pieces.items()]
        line[:] = reduce(np.multiply, parts) if parts else 1.0
    return matrix


def piece_on(piece: Any, values: Array, rows: Integers) -> Array:
    return np.asarray(piece[values[rows]] if values.ndim == 1 else values[piece][rows])


def code_terms(
    terms: Sequence[Term],
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    rows: Integers,
) -> list[Column]:
    """Turn terms into columns, using the levels that occur in `rows`."""
    if not terms:
        return []
    codes = {code for term in terms for code in term}
    present = {c: np.unique(values[c][rows]) for c in codes if factors[c].levels is not None}
    _check_size(terms, {c: len(present.get(c, values[c])) for c in codes}, len(rows))
    example = {c: _example(factors[c], values[c], present.get(c)) for c in codes}
    patsy_terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([patsy_terms], lambda: iter([example]), 0)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot code the levels of {listing(sorted(present))}: "
            f"{getattr(error, 'message', error)}. A contrast may only name levels that occur in "
            "the informative clusters."
        ) from None

    names, design = iter(info.column_names), []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            order = [factor.name() for factor in subterm.factors]
            contrasts = {f.name(): c.matrix for f, c in subterm.contrast_matrices.items()}
            options = [
                _level_scores(contrasts[c], present[c], factors[c])
                if c in contrasts
                else range(len(values[c]))
                for c in order
            ]
            # In patsy's order the leftmost factor changes fastest.
            for combination in itertools.product(*options[::-1]):
                pieces = dict(zip(order, combination[::-1], strict=True))
                design.append(Column(next(names), term.name(), pieces))
    return design


def _example(factor: Factor, values: Array, present: Integers | None) -> Any:
    if factor.levels is None or present is None:
        return np.zeros((1, len(values)))
    levels = [factor.levels[k] for k in present]
    contrast, reference = factor.contrast, factor.reference
    if reference is not None:
        if reference not in levels:
            raise ValueError(
                f"The reference level {reference!r} of {factor.expression.code!r} is in no row "
                "that informs the fit: it is absent, or its rows lack a response, a covariate or "
                f"a lag. Name one of {listing(levels)}."
            )
        contrast = type(contrast)(reference)
    return patsy.builtins.C(levels[:1], contrast, levels)


def _level_scores(contrast: Array, present: Integers, factor: Factor) -> list[Array]:
    scores = np.full((contrast.shape[1], len(factor.levels or []) + 1), np.nan)
    scores[:, present] = contrast.T
    return list(scores)


def _check_size(terms: Sequence[Term], widths: Mapping[str, int], n_rows: int) -> None:
    sizes = {":".join(term): math.prod(widths[code] for code in term) for term in terms}
    total, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__)
    if total > MAX_COLUMNS or total * n_rows > MAX_DESIGN_CELLS:
        raise ValueError(
            f"The formula needs about {total:,} columns on {n_rows:,} rows, {sizes[widest]:,} of "
            f"them for {widest!r}. The limits are {MAX_COLUMNS:,} columns and {MAX_DESIGN_CELLS:,} "
            "cells. Merge levels, or pass the variable as groups or as absorb."
        )
    require_memory(
        n_rows * (ROW_BYTES + CELL_BYTES * total),
        f"A formula of about {total:,} columns on {n_rows:,} rows",
        "Merge levels, pass a large factor as absorb, or fit a sample of the clusters.",
    )
