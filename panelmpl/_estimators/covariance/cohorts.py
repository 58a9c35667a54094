"""The errors of the means of an event study.

A cohort of one cluster has no residual in its own cells. So a treated cluster's residuals are taken
about the mean path of all the cohorts, which is also right if the cohorts' shares are sampled.

A mean that rests on one treated cluster has no residual even then. Its variance is taken to be what
the controls show, as by Conley and Taber (2011).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array, Mask
from panelmpl._engine.objective import Point
from panelmpl._estimators.covariance.cr2 import (
    WHOLE,
    Groups,
    Rows,
    WorkingInformation,
    rows_of,
    with_most_leverage,
)
from panelmpl._estimators.leverage import Leverage
from panelmpl._input.formulas.design import build
from panelmpl._layout.cohorts import cell_contrasts, columns_of, factors_of
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

# A cell of two groups takes half. In a cell of one, a slope has nothing to lose.
_IN_A_PAIR, _TINY = 0.5, 1e-300


class MeanPath(WorkingInformation):
    """Each estimate's residuals are centred among its treated groups, and among the others.

    So it is a comparison of two samples, and has Welch's degrees of freedom. One that is no mean
    of cells has no treated groups.
    """

    def __init__(self, layout: Layout, point: Point) -> None:
        rows = Rows(layout, point)
        super().__init__(layout, rows, [lines @ lines.T for lines in rows.lines.values()])
        self._layout, self._deviations = layout, _deviations(layout, point)
        self._to_params = layout.to_params @ self.to_engine
        is_mean = columns_of(layout.description, layout.sample.cell_sets)
        self._means = np.flatnonzero(is_mean)
        self._slopes = np.flatnonzero(~(is_mean | cell_contrasts(layout.description)))

    def _of_means(self) -> Iterator[tuple[int, Array, Mask]]:
        """Yield each mean's place, its line over the rows, and the rows that it is the mean of."""
        sample, first = self._layout.sample, self.parts[0]
        codes = {c for name in sample.cell_sets for c in factors_of(sample.specification, name)}
        for k in self._means.tolist():
            column = self._layout.description.design[k]
            term = replace(column, pieces={c: column.pieces[c] for c in codes & {*column.pieces}})
            is_own = build([term], sample.values, self._layout.rows)[0] != 0
            yield k, self._to_params[k, : len(first)] @ first, is_own

    def restored(self, groups: Groups) -> Groups:
        """Give each group's influence back what the cells took from its residuals."""
        layout, count = self._layout, groups.influence.shape[1]
        influence, codes = layout.to_params @ groups.influence, groups.of_rows + 1
        deviations = self._deviations * np.sqrt(self._weights)
        for k, line, is_own in self._of_means():
            influence[k] += np.bincount(codes, line * deviations * is_own, count + 1)[1:]
        if len(self._slopes):
            axes = linalg.orth(self._to_params[self._slopes, : len(self.parts[0])].T)
            sets = (own[layout.rows] for own in layout.sample.absorbed)
            lost = self._lost_to(sets, axes.T @ self.parts[0], codes, count + 1)[1:]
            influence[self._slopes] /= np.sqrt(1 - (lost / groups.counts).clip(0, _IN_A_PAIR))
        return replace(groups, influence=np.linalg.solve(layout.to_params, influence))

    def corrected(self, groups: Groups) -> tuple[Array, Leverage] | None:
        """Return what `cr2.corrected` does."""
        layout, repeats, p = self._layout, groups.counts, len(self._to_params)
        codes = np.where(groups.of_rows < 0, len(repeats), groups.of_rows)
        if not len(chosen := with_most_leverage(self, codes, repeats, 1.0)):
            return None
        distinct, copy_of = np.unique(chosen, return_inverse=True)
        scale = np.ones(len(codes))
        if layout.is_weighted and not layout.as_repeats:
            scale = layout.panel.clusters.weighted_rows(scale)
        spreads = self.of(*rows_of(codes, distinct), scale)[copy_of] / repeats[chosen, None, None]
        own, whole = (
            self._to_params @ m @ self._to_params.T for m in (spreads, self.of_all(scale))
        )
        variances = own.diagonal(axis1=1, axis2=2)
        is_treated = np.zeros((len(chosen), p), bool)
        shares = variances / (whole.diagonal() + _TINY)
        for k, line, is_own in self._of_means():
            lines = line * np.sqrt(self._weights) * is_own, is_own, line**2
            held, rows, squares = (np.bincount(codes, own, len(repeats) + 1)[:-1] for own in lines)
            held, treated, squares = np.abs(held), rows > 0, squares * (rows == 0)
            each = (held / (held.sum() + _TINY) + squares / (squares.sum() + _TINY)) / repeats
            is_treated[:, k], shares[:, k] = treated[chosen], each[chosen]

        # The two sides' sums of each estimate that is shown, and what each group has of them.
        shown = layout.description.shown
        sides = np.hstack([is_treated[:, shown], ~is_treated[:, shown]])[..., None]
        places = np.tile(np.arange(p)[shown], 2)
        spread, pulled = sides * own[:, places], sides * np.eye(p)[places] * shares[:, None]
        total = np.einsum("gab,gb->ab", spread[:, :, places], sides[..., 0])
        left, right = np.hstack([pulled, spread]), np.hstack([total @ pulled - spread, -pulled])
        kept = 1 + np.einsum("gak,gak->gk", left, right) / (variances + _TINY)
        is_whole = kept < 1 - WHOLE
        factors = ~is_whole / np.sqrt(kept.clip(1 - WHOLE))
        leverage = Leverage(
            own=own * factors[:, None] * factors[..., None],
            left=left * factors[:, None],
            right=right * factors[:, None],
            rest=whole - own.sum(axis=0),
            unseen=np.einsum("gj,gjk,gk->jk", is_whole, own, is_whole),
        )
        influence = np.tile(layout.to_params @ groups.single, (2, 1))
        influence[:p, chosen] *= factors.T
        return influence @ influence.T, leverage


def _deviations(layout: Layout, point: Point) -> Array:
    panel, params, design = layout.panel, layout.to_params @ point.x, layout.description.design
    deviations = np.zeros(panel.n_rows)
    for k in np.flatnonzero(cell_contrasts(layout.description)):
        deviations += params[k] * build([design[k]], layout.sample.values, layout.rows)[0]
    if (absorbed := panel.absorbed) is not None:
        levels = panel.effects.levels(point.intercepts - params[: len(design)] @ layout.centres)
        deviations += levels[absorbed.codes[absorbed.n_plain :]].sum(axis=0)
    return deviations


def from_controls(
    description: Description, products: Array, leverage: Leverage
) -> tuple[Array, Leverage]:
    """Scale each mean that one group fixes, by its variance over the part that the others show."""
    events, p = description.specification.events, len(leverage.unseen)
    names = [name for name, own in events.items() if own.against_controls and not own.pooled]
    can_borrow = np.pad(columns_of(description, names), (0, p - len(description.design)))
    seen, unseen = leverage.seen.diagonal(), leverage.unseen.diagonal()
    borrows = can_borrow & (seen > 0) & leverage.rests_on_one_group(np.eye(p))
    if not borrows.any():
        return products, leverage
    factors = np.sqrt(1 + np.divide(unseen, seen, np.zeros(p), where=borrows))
    both, square = np.append(factors, np.ones(p)), np.outer(factors, factors)
    return products * np.outer(both, both), replace(
        leverage,
        own=leverage.own * square,
        left=leverage.left * factors,
        right=leverage.right * factors,
        rest=leverage.rest * square,
        unseen=leverage.unseen * np.outer(~borrows, ~borrows),
        from_controls=borrows,
    )
