"""Estimates that are infinite."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Mask
from panelmpl._errors import EstimationError, listing
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

_INVOLVED = 1e-3
_PLAINLY_LARGE = 0.1
_MOST_NAMED = 3


def are_involved(data: Data, directions: Array) -> Mask:
    """Mark the user's parameters that change along any of the engine's `directions`."""
    unit = np.linalg.norm(data.to_params, axis=1, keepdims=True)
    return np.asarray((np.abs(data.to_params @ directions) > _INVOLVED * unit).any(axis=1))


def find_limits(data: Data, x: Array, flat: Array, ray: Array | None) -> tuple[Array, Array]:
    """Return a fit's `limits` and `divergence`, from its flat directions and its ray.

    The missingness model may diverge and leave the response model sound. The response
    model may not.
    """
    description, to_params = data.description, data.to_params
    directions = flat if ray is None else np.column_stack([flat, ray])
    divergence, unit = to_params @ directions, np.linalg.norm(to_params, axis=1)
    involved = are_involved(data, directions)
    if ray is not None:
        involved |= np.abs(to_params @ ray) > 1e-9 * unit
    k = description.n_response_params
    if involved[:k].any():
        culprits = listing(np.array(description.names)[:k][involved[:k]])
        if description.categories and not involved[: description.n_slopes].any():
            raise EstimationError(
                f"No finite estimate exists for {culprits}: some category has no cluster with "
                "responses on both sides of it. Merge it with a neighbour."
            )
        spec = description.specification
        can_drop = not (spec.drops_separated or involved[description.scalars].any())
        can_drop &= not data.family.is_nominal
        how = " by building the model with separation='drop'" * can_drop
        where = "; ".join(
            data.on_pilot(lambda own: list(_constant_cells(own, involved)))[:_MOST_NAMED]
        ) or (
            "Look for a level or arm in which the response never varies or no event occurs, or for "
            "an extreme outlier"
        )
        raise EstimationError(
            f"No finite estimate exists for {culprits}: it separates the response "
            f"{spec.response!r}, so the likelihood keeps rising as it grows. "
            f"{where}. Remove or merge the term, or drop those rows{how}."
        )
    diverged = to_params @ directions @ np.linalg.lstsq(directions, x, rcond=None)[0]
    is_large = np.abs(diverged) > _PLAINLY_LARGE * unit
    limits = np.where(is_large, np.copysign(np.inf, diverged), np.nan)
    return np.where(involved, limits, 0.0), divergence * involved[:, None]


def _constant_cells(layout: Layout, involved: Mask) -> Iterator[str]:
    """Name the arms, or cells of an interaction, whose responses all lie at one end."""
    sample, spec = layout.sample, layout.sample.specification
    rows = layout.rows[~np.isnan(sample.response[layout.rows])]
    y = (sample.response if sample.status is None else sample.status)[rows]

    def label(code: str, value: float) -> str:
        levels = spec.factors[code].levels
        return f"{code} = {f'{value:g}' if levels is None else levels[int(value)]}"

    involved = np.asarray(involved[layout.description.predictors].any(axis=0))
    design = [own for own, is_in in zip(layout.description.design, involved, strict=False) if is_in]
    for term in dict.fromkeys(tuple(own.pieces) for own in design if not own.is_hidden):
        arms = {code: np.atleast_2d(sample.values[code])[0, rows] for code in term}
        if any(spec.factors[c].levels is None and len(set(own)) > 2 for c, own in arms.items()):
            continue
        ends = pd.DataFrame(arms).assign(**{" y": y}).groupby(list(term))[" y"].agg(["min", "max"])
        for cell, low, high in ends.itertuples():
            if low == high and high in (y.min(), y.max()):
                labels = map(label, term, np.atleast_1d(cell))
                is_none = high == 0 and not len(layout.description.categories)
                what = "No event occurs" if is_none else "The response never varies"
                yield f"{what} where {' and '.join(labels)}"
