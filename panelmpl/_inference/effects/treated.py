"""The effect of an `event()` or `att()` on the treated, on the scale of the response."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import starmap

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import Average, Total
from panelmpl._inference.effects.cells import CellEffects
from panelmpl._inference.effects.scenario import Covariate, Scenario
from panelmpl._input.time.events import cell_key
from panelmpl._layout.cohorts import cell_contrasts, has_cells
from panelmpl._layout.layout import Layout


class OnTreated:
    """A `covariate` that is such a term itself. Each row is set against itself, untreated.

    `since` has each of the sample's rows' periods, or NaN if it has no effect.
    """

    def __init__(self, layout: Layout, covariate: Covariate) -> None:
        sample, name = layout.sample, covariate.name
        self._layout, self._covariate, self._name = layout, covariate, name
        event, factor = sample.specification.events[name], sample.specification.factors[name]
        assert event.cells is not None
        if event.is_att:
            self.since = event.cells.since[sample.values[cell_key(name)]]
            periods = np.unique(event.cells.since[event.cells.strata >= 0])
        else:
            labels = np.array(factor.levels, dtype=float)
            periods = labels[list(covariate.levels)[1:]]
            self.since = labels[sample.values[name]]
        self._periods, self._reference = periods, next(iter(covariate.levels), 0)

    @classmethod
    def of(cls, layout: Layout, covariate: Covariate) -> "OnTreated | None":
        name, sample = covariate.name, layout.sample
        is_term = name in sample.specification.events and has_cells(sample, name)
        return cls(layout, covariate) if is_term else None

    def changes(
        self, average: Average, scenario: Scenario, members: Array
    ) -> Iterator[tuple[str, Array, Total]]:
        """Yield the effect over the treated rows and then in each period, with its rows."""
        description, rows, name = self._layout.description, average.rows, self._name
        observed = scenario.with_value(self._covariate, np.ravel(self._layout.sample.values[name]))
        untreated = scenario.with_value(self._covariate, self._reference)
        is_kept = ~cell_contrasts(description, [name])[:, None]
        before = untreated.design(description.design, rows) * is_kept
        after, cells = observed.design(description.design, rows), self._places(rows)
        in_period = self.since[rows] == self._periods[:, None]
        parts = (in_period[:, None] * members).reshape(-1, len(rows))
        actual = on_path = average.of_treatment(before, after, parts, cells, True)
        if name in self._layout.sample.cell_sets:
            on_path = average.of_treatment(before, after * is_kept, parts, cells, False)
        is_free = np.append(is_kept, np.ones(len(description.names) - len(is_kept)))
        names = [name, *(f"{name}[T.{period:.0f}]" for period in self._periods)]
        choices = [self._periods >= 0, *np.eye(len(self._periods), dtype=bool)]
        held = [
            replace(own, gradient=own.gradient * is_free, sampled=self._sampled(average, own, path))
            for own, path in zip(actual, on_path, strict=True)
        ]
        for label, chosen in zip(names, choices, strict=True):
            among = np.isin(self.since, self._periods[chosen])
            for change in held if chosen.any() else ():
                yield label, among, _summed(change, chosen)

    def _sampled(self, average: Average, actual: Total, on_path: Total) -> Array:
        """Return the changes on all the sample's rows, with each cell's mean put on the mean path.

        The fit's errors already allow for the cells' distances from that.
        """
        weights, changes = self._layout.weights_by_row, np.zeros(len(self.since))
        changes[average.rows] = actual.by_row
        if actual is on_path:
            return changes
        codes = self._layout.sample.values[cell_key(self._name)] + 1
        gaps = (on_path.by_row - actual.by_row) * weights[average.rows]
        totals, sizes = (
            np.bincount(codes[rows], own, codes.max() + 1)
            for rows, own in [(average.rows, gaps), (average.counted, weights[average.counted])]
        )
        return np.asarray(changes + (totals / (sizes + 1e-300))[codes])

    def with_noise_of_cells(
        self, analysis: Analysis, weights: Iterable[Array], categories: Integers, gradients: Array
    ) -> tuple[Array, Array, Array]:
        """Allow for the noise in the cells' distances from their means, which `changes` holds.

        Each effect is a mean with these `weights` over the sample's rows. It regresses on a part
        whose variance the fit knows, and the rest is one more source of variance. Return the
        gradients of the first, and the covariance and degrees of freedom of the second.
        """
        fit, cells = analysis.fit, CellEffects(analysis, self._name)
        pairs = starmap(cells.of_mean_change, zip(weights, categories, strict=True))
        direct, more = map(np.array, zip(*pairs, strict=True))
        shares, (k, count) = self._layout.sample.cell_sets[self._name].shares, direct.shape
        if self._layout.family.is_discrete:
            # A correction moves the coefficients far more than the effects, so that part is the
            # effect with the cells held.
            beside = more.copy()
            known, beside[:, :count] = (
                own[:, :count] @ (shares > 0).T @ shares for own in (direct, more)
            )
        else:
            known, beside = gradients @ np.linalg.pinv(shares @ cells.lines) @ shares, 0 * more
            gradients = known @ cells.lines
        covariance, df = cells.covariance(np.vstack([direct, known]), np.vstack([more, beside]))
        with np.errstate(all="ignore"):
            carried = covariance.diagonal()[k:]
            slopes = np.nan_to_num(covariance.diagonal(k) / carried, nan=1.0)
            scales = np.sqrt((gradients @ fit.covariance * gradients).sum(axis=1) / carried)
        rest = np.nan_to_num(scales)[:, None] * np.hstack([np.eye(k), -np.diag(slopes)])
        df = np.where(np.isclose(slopes, 1), np.inf, df[:k])
        return gradients * slopes[:, None], rest @ np.nan_to_num(covariance) @ rest.T, df

    def _places(self, rows: Integers) -> Integers | None:
        """Return where the rows' cells are among the fitted effects, if they are."""
        sample, first = self._layout.sample, len(self._layout.sample.labels)
        for codes, labels in sample.joint_sets:
            if labels.name == self._name:
                return np.asarray(first + codes[rows])
            first += len(labels)
        return None


def _summed(change: Total, chosen: Array) -> Total:
    """Its totals are by period and then by subgroup. Add up those of the `chosen` periods."""

    def total(own: Array) -> Array:
        return np.asarray(own.reshape(len(chosen), -1, own.shape[1])[chosen].sum(axis=0))

    law = change.through_law
    law = total(law) if isinstance(law, np.ndarray) else law
    return replace(change, gradient=total(change.gradient), through_law=law)
