"""Changes at the fitted intercepts, less the first-order bias of those."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._estimators.fit import Fit
from panelmpl._inference.effects.averages import Average, Difference, direct_gradients, mean_terms
from panelmpl._inference.totals import of_other_rows, slopes_of_other_rows
from panelmpl._layout.further import EffectPlaces
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations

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
        self.bias, self.variance = total


def _bias_and_variance(information: Array, skew: Array) -> Array:
    variance = (information > _LEAST_INFORMATION) / np.maximum(information, _LEAST_INFORMATION)
    return np.array([skew * variance**2, variance])


_STEP = 1e-3


class AtFittedIntercepts(Average):
    def __init__(self, layout: Layout, fit: Fit, corrected: bool) -> None:
        self._layout, self._fit = layout, fit
        placed = EffectPlaces.of(layout.description.further, layout.sample, layout.rows)
        self._known = placed.sum(fit.intercepts.values) + layout.panel.offset
        self._drift = placed.sum(fit.intercepts.slopes)
        self._errors = EffectErrors(layout, fit.params) if corrected else None
        self.counted, self.rows = np.flatnonzero(layout.sample.modelled), layout.rows
        self.notes = ["with dropped clusters counting as zero."]
        if layout.family.is_discrete:
            self.notes += [
                f"{'Corrected' if corrected else 'Not corrected'} for estimated intercepts."
            ]

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        return self._changes(self.means(before, members), self.means(after, members))

    def of_treatment(
        self, before: Array, after: Array, members: Array, cells: Integers | None, are_on: bool
    ) -> list[Difference]:
        if cells is None:
            return self.differences(before, after, members)
        effects, held = self._fit.intercepts, copy(self)
        held.take_out(0.0, effects.slopes[:, cells])
        untreated = copy(held)
        untreated.take_out(effects.values[cells], 0.0)
        treated = held if are_on else untreated
        return self._changes(untreated.means(before, members), treated.means(after, members))

    def take_out(self, effects: Array | float, slopes: Array | float) -> None:
        self._known, self._drift = self._known - effects, self._drift - slopes

    @staticmethod
    def _changes(*ends: Iterator[tuple[Array, Array, Array]]) -> list[Difference]:
        return [
            Difference(new[0] - old[0], new[1] - old[1], by_intercept=new[2] - old[2])
            for old, new in zip(*ends, strict=True)
        ]

    def means(self, columns: Array, members: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows' means, the gradients of their totals, and their slopes."""
        layout, fit = self._layout, self._fit
        eta = self._known + fit.params[: len(columns)] @ columns
        terms = mean_terms(layout, fit, eta)
        for d, beside in zip(terms, mean_terms(layout, fit, eta + _STEP), strict=True):
            bias = self._bias(d, eta, columns)
            # The correction moves with the slopes too. Without that, errors are short by about 1/T.
            d[0,] = d[0,] - (self._bias(beside, eta + _STEP, columns) - bias) / _STEP
            gradient = direct_gradients(d, columns, len(fit.params)) + self._drift * d[0,]
            yield d[()] - bias, members @ gradient.T, d[0,]

    def _bias(self, d: Derivatives, eta: Array, columns: Array) -> Array | float:
        layout, fit, errors = self._layout, self._fit, self._errors
        if errors is None:
            return 0.0
        bias: Array = errors.bias * d[0,] + errors.variance * d[0, 0] / 2
        if not layout.family.has_lags:
            return bias
        lags, observed = layout.description.lags, observations(layout.sample, self.rows).lags
        # A lag that is held at a value no longer follows the state.
        rho = fit.params[lags] * np.isclose(columns[lags], observed, atol=1e-3).all(axis=1)
        predictors = layout.family.discrete.in_each_state(layout.panel.y, [eta, *rho[:, None]])
        return np.asarray(
            bias + (errors.with_states * mean_terms(layout, fit, predictors)[0][0,]).sum(0)
        )


class GivenTotals(AtFittedIntercepts):
    """One row's covariate changes, and the other rows of its set stay as they are."""

    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit, corrected=False)
        self.counted, self._of_own_row = self.rows, (self._known, self._drift)
        self.notes = ["each given its cluster's total, with the cluster's other rows held."]

    def hold_others_at(self, design: Callable[[], Array]) -> None:
        (known, drift), columns, total = self._of_own_row, design(), self._layout.description.total
        assert total is not None
        given = known + self._fit.params @ columns, self._layout.sample.groups[self.rows], total
        self._known = known + of_other_rows(*given)
        self._drift = drift + slopes_of_other_rows(*given, columns + drift)

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        (found,) = super().differences(before, after, members)
        return [replace(found, by_intercept=0.0)]
