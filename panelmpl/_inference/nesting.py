"""The constraints that turn one model into another."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array
from panelmpl._layout.rows import observations
from panelmpl._layout.setup import Setup

_ROUNDING = 1e-7


def nesting_constraints(full: Setup, restricted: Setup) -> tuple[Array, Array]:
    """Return constraints on the full model's `x`, or say why there are none."""
    if full.name != restricted.name:
        raise ValueError(
            f"A {restricted.name} is not nested in a {full.name}. "
            "Use lr_test() for constraints within one model."
        )
    if not _same_effects(full, restricted):
        raise ValueError(
            "The fits are not nested in their coefficients alone. Give both one absorb, and the "
            "same slopes. To test an event() or att(), use lr_test() on the fit that has it."
        )
    # One method may take the absorbed levels as parameters where the other does not.
    restricted = restricted if full.description.joint_sets else restricted.with_dummies()
    big, small = full.layout.panel, restricted.layout.panel
    if not (
        np.array_equal(big.clusters.sizes, small.clusters.sizes)
        and _same_outcomes(full, restricted)
    ):
        raise ValueError(
            f"The fits are not on the same rows in the same order ({big.clusters.n_rows} and "
            f"{small.clusters.n_rows} rows). Fit both to one frame with no missing covariates, "
            "or use lr_test() on the larger model."
        )
    ours, theirs = (own.layout.weights_by_row[own.layout.rows] for own in (full, restricted))
    if not np.array_equal(ours, theirs):
        raise ValueError("The fits have different weights. Give both the same ones.")
    matrices, values = [], []
    for a, (outer, inner) in enumerate(zip(big.indices, small.indices, strict=True)):
        if outer.is_constant:
            continue
        # The response's columns are compared net of what the intercepts absorb.
        shift = small.offset - big.offset if a == 0 else np.zeros(big.clusters.n_rows)
        net = partial(_net_of_effects, full) if a == 0 else np.asarray
        columns, targets = net(outer.columns).T, net(np.vstack([inner.columns, shift])).T
        weights = np.linalg.lstsq(columns, targets, rcond=None)[0]
        if np.abs(columns @ weights - targets).max() > 1e-6 * outer.unit:
            raise ValueError(
                "The fits are not nested: the restricted one has a term or an offset that this one "
                "cannot reproduce. Call compare_lr_test() on the larger model."
            )
        held = (
            linalg.null_space(weights[:, :-1].T, _ROUNDING).T
            if len(inner.columns)
            else np.eye(len(weights))
        )
        matrices.append(held @ np.eye(big.n_params)[outer.parameters])
        values.append(held @ weights[:, -1])
    if not sum(map(len, values)):
        raise ValueError("The two fits are of the same model, so there is nothing to test.")
    return np.vstack(matrices), np.concatenate(values)


def _same_effects(full: Setup, restricted: Setup) -> bool:
    """Samples of different sizes are left to the comparison of rows."""
    samples = full.layout.sample, restricted.layout.sample
    first, second = (
        [line[rows] for line in [*own.absorbed, *([] if own.slopes is None else own.slopes)]]
        for own, rows in zip(samples, (full.layout.rows, restricted.layout.rows), strict=True)
    )
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(len(a) != len(b) or (a == b).all() for a, b in pairs)


def _net_of_effects(setup: Setup, lines: Array) -> Array:
    fitted = setup.layout.effects
    return np.asarray(lines - fitted.effects.on_rows(fitted.fitted(lines)))


def _same_outcomes(full: Setup, restricted: Setup) -> bool:
    """The groups for the law of censoring are no outcome."""

    def encoded(setup: Setup) -> Any:
        layout = setup.layout
        return layout.family.encode(
            observations(replace(layout.sample, censoring_groups=None), layout.rows)
        )

    return bool(encoded(full) == encoded(restricted))
