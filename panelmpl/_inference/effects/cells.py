"""The effect in each cell of an event study, and the errors of combinations of the cells.

Those are the sandwich of the likelihood with a dummy for each cell, kept sparse. A combination sets
its treated groups against the controls, so it has Welch's degrees of freedom.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import FittedRows
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.reference import combined_df, critical_value
from panelmpl._input.formulas.design import build
from panelmpl._input.time.events import Cells, cell_key
from panelmpl._layout.cohorts import cell_contrasts, columns_of, has_cells
from panelmpl._layout.layout import Layout

_TINY = 1e-300


def cohort_effects(analysis: Analysis) -> pd.DataFrame:
    sample = analysis.setup.layout.sample
    names = [name for name in sample.specification.events if has_cells(sample, name)]
    if not names:
        raise AttributeError(
            "The formula has no effects by cohort. Use att(), or event() without pooled=True."
        )
    tables = [CellEffects(analysis, name).table() for name in names]
    return tables[0] if len(names) == 1 else pd.concat(tables, keys=names, names=["term"])


class _Rows(NamedTuple):
    """The fitted rows, with the `dummies` of the cells, which also come first in the `design`."""

    predictor: Array
    residuals: Array
    weights: Array
    dummies: sparse.csr_matrix
    design: sparse.csr_matrix


class CellEffects:
    def __init__(self, analysis: Analysis, name: str) -> None:
        self._analysis, self._layout, self._name = analysis, analysis.setup.layout, name
        cells = self._layout.sample.specification.events[name].cells
        assert cells is not None
        self._cells: Cells = cells
        self._codes = self._layout.sample.values[cell_key(name)]
        self._is_own = columns_of(self._layout.description, [name])

    @cached_property
    def lines(self) -> Array:
        """The combination of the parameters about which each cell lies."""
        lines = np.zeros((len(self._cells.since), len(self._analysis.fit.params)))
        lines[:, np.flatnonzero(self._is_own)] = self._mean_columns()
        return lines[1:]

    @cached_property
    def _estimates(self) -> Array:
        means, sets = self.lines @ self._analysis.fit.params, list(self._layout.sample.cell_sets)
        if self._name not in sets:
            return np.asarray(means)
        levels = self._analysis.level_effects()[sets.index(self._name) - len(sets)]
        return np.asarray(means + levels[1:])

    def table(self) -> pd.DataFrame:
        cells, fit, lines = self._cells, self._analysis.fit, self.lines
        if self._name in self._layout.sample.cell_sets:
            covariance, df = self.covariance(np.eye(len(lines)))
            covariance *= self._on_scale_of_fit() if self._layout.family.is_discrete else 1.0
        else:
            covariance, df = lines @ fit.covariance @ lines.T, fit.degrees_of_freedom(lines)
        estimates, errors = self._estimates, np.sqrt(covariance.diagonal())
        reach = critical_value(0.05, df) * errors
        columns = np.transpose([estimates, errors, estimates - reach, estimates + reach])
        columns[(cells.strata[1:] < 0) | ~lines.any(axis=1)] = np.nan
        index = [cells.labels[1:], pd.Index(cells.since[1:].astype(int), name="period")]
        return pd.DataFrame(columns, index, ["estimate", "std_err", "lower", "upper"])

    def _on_scale_of_fit(self) -> float:
        """A correction shrinks the estimates and their errors, which the means show."""
        shares = self._cells.shares
        lines, theirs = shares @ self.lines, self.covariance(shares)[0].diagonal()
        ours = (lines @ self._analysis.fit.covariance * lines).sum(axis=1)
        return float(np.nanmedian(ours / theirs))

    def _mean_columns(self) -> Array:
        """Return each cell's mean of the term's columns, which an interaction may vary."""
        layout, count = self._layout, len(self._cells.since)
        rows = np.flatnonzero(layout.sample.modelled & (self._codes > 0))
        codes, weights = self._codes[rows], layout.weights_by_row[rows]
        columns = (c for c, own in zip(layout.description.design, self._is_own, strict=True) if own)
        lines = (build([column], layout.sample.values, rows)[0] for column in columns)
        sums = [np.bincount(codes, line * weights, count) for line in lines]
        return np.asarray((sums / (np.bincount(codes, weights, count) + _TINY)).T)

    @cached_property
    def _rows(self) -> _Rows:
        layout, count = self._layout, len(self._cells.since)
        fitted = FittedRows(layout, self._analysis.fit.params)
        dummies = _dummies(self._codes[layout.rows], count)[:, 1:]
        design = sparse.hstack([dummies, *self._other_columns()], "csr")
        return _Rows(fitted.predictor, fitted.residuals, fitted.information, dummies, design)

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        """The inverse information on all the columns, and on the cells if the rest were known."""
        rows, count = self._rows, self._rows.dummies.shape[1]
        information = _net_of_own(self._layout, rows.design, rows.weights)
        return _inverse(information), _inverse(information[:count, :count])

    def of_mean_change(self, weights: Array, category: int) -> tuple[Array, Array]:
        """Return the gradient of a mean effect on the response, over rows with these `weights`.

        Its first part moves the treated rows' cells alone. The second is over all the columns, and
        has the clusters' own effects following.
        """
        layout, rows = self._layout, self._rows
        weights = weights[layout.rows] / weights.sum()
        untreated = rows.predictor - rows.dummies @ np.nan_to_num(
            self._estimates, posinf=0, neginf=0
        )
        before, after = (
            weights * Measure.mean(layout, self._analysis.fit).terms(own)[category][0,]
            for own in (untreated, rows.predictor)
        )
        net = net_of_own(layout.panel.effects, (after - before)[None] / rows.weights, rows.weights)
        return rows.dummies.T @ before, rows.design.T @ (net[0] * rows.weights)

    @np.errstate(all="ignore")
    def covariance(self, contrasts: Array, more: Array | float = 0.0) -> tuple[Array, Array]:
        """Return that of some combinations of the cells, and their degrees of freedom.

        They may have `more` of all the columns, which makes no group a treated one.
        """
        layout, options, count = self._layout, self._analysis.fit.options, contrasts.shape[1]
        panel, (_, residuals, weights, dummies, design) = layout.panel, self._rows
        inverse, inverse_of_cells = self._inverses
        whole = np.pad(contrasts, ((0, 0), (0, design.shape[1] - count))) + more
        lines = whole @ inverse
        plain, endless = lines @ whole.T, np.full(len(contrasts), np.inf)
        if not self._analysis.is_robust:
            return plain, endless

        nests = options.nests_of(layout.description.informative)
        groups = np.arange(panel.n_clusters) if nests is None else pd.factorize(nests)[0]
        members = _dummies(panel.clusters.spread(groups), groups.max() + 1).T.tocsr()
        scores = members @ design.multiply(residuals[:, None]).tocsr()
        influence = scores @ lines.T
        if not options.small_sample:
            return influence.T @ influence, endless
        shares = members @ dummies.multiply(weights[:, None]).tocsr()
        shares = shares @ sparse.diags(1 / (dummies.T @ weights + _TINY))
        estimates, sizes = np.nan_to_num(self._estimates, posinf=0, neginf=0), np.abs(contrasts)
        paths = sizes @ estimates / (sizes.sum(axis=1) + _TINY)
        influence += shares @ (contrasts * (estimates - paths[:, None])).T
        held = shares @ sizes.T
        n_own, is_own = held.sum(axis=0) ** 2 / (held**2).sum(axis=0), held > 0
        n_rest = np.maximum(len(held) - is_own.sum(axis=0), 2)
        of_own, of_rest = n_own / (n_own - 1), n_rest / (n_rest - 1)
        # One treated group takes its variance from the controls, in the model's proportion.
        on_cells = whole[:, :count]
        alone = (on_cells @ inverse_of_cells * on_cells).sum(axis=1)
        borrowed = of_rest * plain.diagonal() / (plain.diagonal() - alone)
        borrowed *= 1 if layout.sample.specification.events[self._name].against_controls else np.nan
        is_single = is_own.sum(axis=0) == 1
        of_own, of_rest = np.where(is_single, [0 * n_rest, borrowed], [of_own, of_rest])
        influence *= np.sqrt(np.where(is_own, of_own, of_rest))
        # The model's variances set these, since those of a few groups are too rough.
        own, rest = alone * ~is_single, plain.diagonal() - alone
        df = combined_df((own, np.maximum(n_own - 1, 1)), (rest, n_rest - 1))
        return influence.T @ influence, df

    def _other_columns(self) -> Iterator[sparse.csr_matrix]:
        layout, description = self._layout, self._layout.description
        is_other = ~(self._is_own | cell_contrasts(description, [self._name]))
        columns = [own for own, wanted in zip(description.design, is_other, strict=True) if wanted]
        lines = build(columns, layout.sample.values, layout.rows)
        yield sparse.csr_matrix(layout.panel.clusters.centre(lines).T)
        for codes, labels in layout.sample.joint_sets:
            if labels.name != self._name:
                yield _dummies(codes[layout.rows], len(labels))


def _dummies(codes: Integers, count: int) -> sparse.csr_matrix:
    pointers = np.arange(len(codes) + 1)
    return sparse.csr_matrix((np.ones(len(codes)), codes, pointers), (len(codes), count))


def _net_of_own(layout: Layout, design: sparse.csr_matrix, weights: Array) -> Array:
    """Return the information on the design's columns, with the clusters' own effects fitted."""
    effects, weighted = layout.panel.effects, design.multiply(weights[:, None]).tocsr()
    members = _dummies(effects.clusters.owners, len(effects.clusters)).T
    links = sparse.vstack([members @ weighted.multiply(own[:, None]) for own in effects.loadings])
    inverse = inverse_and_pivots(effects.own_information(weights))[0]
    inverse = sparse.bmat([[sparse.diags(own) for own in line] for line in inverse])
    return np.asarray((design.T @ weighted - links.T @ (inverse @ links)).toarray())


def _inverse(information: Array) -> Array:
    scale = (information.diagonal().clip(0) + _TINY) ** -0.5 * (information.diagonal() > 0)
    scales = np.outer(scale, scale)
    return np.asarray(linalg.pinvh(information * scales, rtol=1e-10) * scales)
