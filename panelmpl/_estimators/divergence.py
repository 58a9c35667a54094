"""Estimates that are infinite."""

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._errors import EstimationError, listing
from panelmpl._layout.layout import Layout

_INVOLVED = 1e-3
_PLAINLY_LARGE = 0.1


def are_involved(layout: Layout, directions: Array) -> Mask:
    """Mark the user's parameters that change along any of the engine's `directions`."""
    unit = np.linalg.norm(layout.to_params, axis=1, keepdims=True)
    return np.asarray((np.abs(layout.to_params @ directions) > _INVOLVED * unit).any(axis=1))


def find_limits(layout: Layout, x: Array, flat: Array, ray: Array | None) -> tuple[Array, Array]:
    """Return a fit's `limits` and `divergence`, from its flat directions and its ray.

    The missingness model may diverge and leave the response model sound. The response
    model may not.
    """
    description, to_params = layout.description, layout.to_params
    directions = flat if ray is None else np.column_stack([flat, ray])
    divergence, unit = to_params @ directions, np.linalg.norm(to_params, axis=1)
    involved = are_involved(layout, directions)
    if ray is not None:
        involved |= np.abs(to_params @ ray) > 1e-9 * unit
    k = description.n_response_params
    if involved[:k].any():
        culprits = listing(np.array(description.names)[:k][involved[:k]])
        if description.categories and not involved[: len(description.design)].any():
            raise EstimationError(
                f"No finite estimate exists for {culprits}: some category has no cluster with "
                "responses on both sides of it. Merge it with a neighbour."
            )
        spec = description.specification
        can_drop = not (spec.drops_separated or involved[description.scalars].any())
        how = " by building the model with separation='drop'" * can_drop
        raise EstimationError(
            f"No finite estimate exists for {culprits}: it separates the response "
            f"{spec.response!r}, so the likelihood keeps rising as it grows. "
            "Look for a level or arm in which the response never varies or no event occurs, or for "
            f"an extreme outlier. Remove or merge the term, or drop those rows{how}."
        )
    diverged = to_params @ directions @ np.linalg.lstsq(directions, x, rcond=None)[0]
    is_large = np.abs(diverged) > _PLAINLY_LARGE * unit
    limits = np.where(is_large, np.copysign(np.inf, diverged), np.nan)
    return np.where(involved, limits, 0.0), divergence * involved[:, None]
