"""Measures at the fitted intercepts, less the first-order bias of those."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives
from panelmpl._engine.joint.system import EffectSystem
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._estimators.fit import Fit
from panelmpl._inference.effects.averages import Average, Total, direct_gradients
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.totals import of_other_rows, slopes_of_other_rows
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.layout import Layout

# The expansion means nothing for an effect whose rows are predicted almost perfectly.
_LEAST_INFORMATION = 1e-3


class EffectErrors:
    """The first-order `bias` and the `variance` of each row's estimated effects.

    In a chain a row's state depends on its cluster's earlier scores, and so goes with that error:
    `with_states` has the error's mean, counted where each state occurs.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        family, panel, point = layout.family.discrete, layout.panel, layout.profile_at(params)
        clusters, absorbed, states = panel.clusters, panel.absorbed, family.transitions()[0]
        indices = panel.values(point.x, point.intercepts)
        predictors = family.in_each_state(panel.y, indices)
        pairs = zip(family.outcomes(), states, strict=True)
        terms = [family.derivatives(y, [predictors[state], *indices[1:]]) for y, state in pairs]
        logs, first, second, third = (
            np.array([d[(0,) * order] for d in terms]) for order in range(4)
        )

        chances, effects = family.weighted(panel.y, np.exp(logs)), panel.effects
        if layout.family.has_lags:
            opening, alone = family.opening_states(panel.y), np.ones(clusters.n_rows, dtype=bool)
            counted: list[Derivatives] = [{(): d[()], (0,): np.ones(1)} for d in terms]
            chances = chain_weights(family, clusters, opening, counted, alone)
        information, shared = (chances * first**2).sum(axis=0), (chances * third).sum(axis=0) / 2
        inverse, pivots = inverse_and_pivots(effects.own_information(information))
        # What a unit of each own effect's score adds to each row's predictor.
        pulls = effects.own_on_rows(inverse * (pivots > _LEAST_INFORMATION).all(axis=0))
        variance = (pulls * effects.loadings).sum(axis=0)
        # The error in a row's predictor, counted where each outcome occurs.
        within = chances * first * variance
        if layout.family.has_lags:
            loaded = ([{(): d[()], (0,): d[0,] * z} for d in terms] for z in effects.loadings)
            by_score = [chain_weights(family, clusters, opening, own) for own in loaded]
            within = np.einsum("acn,an->cn", by_score, pulls)
        skew = effects.own_sums((within * second).sum(axis=0) + shared * variance)
        total = np.array([(pulls * clusters.spread(skew)).sum(axis=0), variance])
        self.with_states = np.eye(len(predictors))[:, states] @ within
        if absorbed is not None:
            lines = np.array([information, (chances * first * second).sum(axis=0) + shared])
            overlaps, sums = absorbed.overlaps, absorbed.sum(clusters.weighted_rows(lines))
            by_part = overlaps.signs * _bias_and_variance(*overlaps.by_part(sums))
            total += absorbed.on_rows(overlaps.by_level(by_part))
        self.bias, self.variance, self._layout = *total, layout

    def on(self, rows: Integers, groups: Integers) -> Array:
        """Return all three for rows of the sample. One that was not fitted takes its cluster's."""
        layout, lines = self._layout, np.vstack([self.bias, self.variance, self.with_states])
        by_cluster = np.zeros((len(lines), len(layout.sample.labels)))
        by_cluster[:, layout.description.informative] = layout.panel.clusters.mean(lines)
        places = pd.Index(layout.rows).get_indexer(rows)
        return np.where(places < 0, by_cluster[:, groups], lines[:, places])


def _bias_and_variance(information: Array, skew: Array) -> Array:
    variance = (information > _LEAST_INFORMATION) / np.maximum(information, _LEAST_INFORMATION)
    return np.array([skew * variance**2, variance])


_STEP, _TOLERANCE = 1e-3, 1e-6


class AtFittedIntercepts(Average):
    def __init__(self, layout: Layout, fit: Fit, corrected: bool) -> None:
        super().__init__(layout, fit)
        self._of_fit = EffectErrors(layout, fit.params) if corrected else None
        self.place(Rows.of(layout.sample), layout.rows)
        self.counted = np.flatnonzero(layout.sample.modelled)
        self.notes = ["with dropped clusters at their limits."]
        if layout.family.is_discrete:
            self.notes += [
                f"{'Corrected' if corrected else 'Not corrected'} for estimated intercepts."
            ]

    def place(self, table: Rows, rows: Integers) -> None:
        super().place(table, rows)
        self._places, effects = self.places(table, rows), self.fit.intercepts
        self._known = self._places.values(effects.values) + self.offset
        self._drift = np.nan_to_num(self._places.sum(effects.slopes), copy=False)
        self._errors = None if self._of_fit is None else self._of_fit.on(rows, self.groups)
        self._lags = [table.values[name][0, rows] for name in self.layout.sample.specification.lags]

    def of_treatment(
        self, before: Array, after: Array, members: Array, cells: Integers | None, are_on: bool
    ) -> list[Total]:
        if cells is None:
            return self.differences(before, after, members)
        effects, held = self.fit.intercepts, copy(self)
        held.take_out(0.0, effects.slopes[:, cells])
        untreated = copy(held)
        untreated.take_out(effects.values[cells], 0.0)
        return self._between(untreated, before, held if are_on else untreated, after, members)

    def take_out(self, effects: Array | float, slopes: Array | float) -> None:
        self._known, self._drift = self._known - effects, self._drift - slopes

    @np.errstate(all="ignore")
    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        eta = self._known + self.fit.params[: len(columns)] @ columns
        terms, totals, is_free = measure.terms(eta), [], np.isfinite(eta)
        if self._errors is not None:
            self._correct(terms, measure, eta, columns)
        for d in terms:
            d = {key: np.where(is_free, own, 0.0) if key else own for key, own in d.items()}
            gradient = direct_gradients(d, columns, members, len(self.fit.params))
            totals.append(Total(d[()], gradient + members * d[0,] @ self._drift.T, 0.0, d[0,]))
        return totals

    def _correct(
        self, terms: list[Derivatives], measure: Measure, eta: Array, columns: Array
    ) -> None:
        step = _STEP * measure.unit
        for d, beside in zip(terms, measure.terms(eta + step), strict=True):
            bias = self._bias(measure, d, eta, columns)
            # The correction moves with the slopes too. Without that, errors are short by about 1/T.
            d[0,] = d[0,] - (self._bias(measure, beside, eta + step, columns) - bias) / step
            d[()] = d[()] - bias

    def _bias(self, measure: Measure, d: Derivatives, eta: Array, columns: Array) -> Array:
        assert self._errors is not None
        layout, (mean, variance, *with_states) = self.layout, self._errors
        bias = mean * d[0,] + variance * d[0, 0] / 2
        if layout.family.has_lags:
            lags, observed = layout.description.lags, np.array(self._lags)
            # A lag that is held at a value no longer follows the state.
            rho = self.fit.params[lags] * np.isclose(columns[lags], observed, atol=1e-3).all(axis=1)
            states = layout.family.discrete.lags_of_states @ rho
            predictors = eta - rho @ observed + states[:, None]
            bias += (np.array(with_states) * measure.terms(predictors)[0][0,]).sum(axis=0)
        return np.where(np.isfinite(eta), bias, 0.0)

    def through_effects(self, total: Total, members: Array, is_robust: bool) -> Array:
        layout, fitted, effects = self.layout, self.fitted, self.layout.effects
        sums = [self._places.sums(line * total.by_effects, effects.size) for line in members]
        system = EffectSystem(effects.effects, fitted.information)
        pulls = effects.effects.on_rows(
            system.solve(effects.sums_from_user(np.array(sums)), _TOLERANCE)
        )
        spreads = np.sqrt(layout.panel.clusters.weighted_rows(fitted.information))
        return np.asarray(pulls * (fitted.residuals if is_robust else spreads))


class GivenTotals(AtFittedIntercepts):
    """One row's covariate changes, and the other rows of its set stay as they are."""

    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit, corrected=False)
        self.counted = self.rows
        self.notes = ["each given its cluster's total, with the cluster's other rows held."]

    def can_place(self, table: Rows, rows: Integers) -> Mask:
        return np.isin(rows, self.layout.rows)

    def place(self, table: Rows, rows: Integers) -> None:
        super().place(table, rows)
        self._of_own_row = self._known, self._drift

    def hold_others_at(self, columns: Array) -> None:
        (known, drift), total = self._of_own_row, self.layout.description.total
        assert total is not None
        given = known + self.fit.params @ columns, self.groups, total
        self._known = known + of_other_rows(*given)
        self._drift = drift + slopes_of_other_rows(*given, columns + drift)

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        return [replace(own, by_effects=0.0) for own in super().totals(measure, columns, members)]
