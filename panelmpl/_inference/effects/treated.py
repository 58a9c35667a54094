"""The effect of an `event()` or `att()` on the treated, on the scale of the response."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.cohort_effects import CellEffects
from panelmpl._inference.effects.averages import Average, Difference, mean_terms
from panelmpl._inference.effects.scenario import Covariate, Scenario
from panelmpl._input.time.events import cell_key
from panelmpl._layout.cohorts import cell_contrasts, has_cells
from panelmpl._layout.layout import Layout


class OnTreated:
    """A `covariate` that is the term `name` itself. Each row is set against itself, untreated.

    `since` has each of the sample's rows' periods, or NaN if it has no effect.
    """

    def __init__(self, layout: Layout, covariate: Covariate, name: str) -> None:
        sample, self._layout, self._covariate, self._name = layout.sample, layout, covariate, name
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
        return cls(layout, covariate, name) if is_term else None

    def changes(
        self, average: Average, scenario: Scenario, members: Array
    ) -> Iterator[tuple[str, Array, Difference]]:
        """Yield the effect over the treated rows and then in each period, with its rows.

        The fit's errors already allow for the cohorts' differences, so what varies with the sample
        of clusters is the change along the mean path.
        """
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
        for label, chosen in zip(names, choices, strict=True):
            among = np.isin(self.since, self._periods[chosen])
            for own, smooth in zip(actual, on_path, strict=True) if chosen.any() else ():
                held = replace(own, gradient=own.gradient * is_free, sampled=smooth.by_row)
                change = _summed(held, chosen)
                yield label, among, change

    def with_noise_of_cells(
        self, analysis: Analysis, weights: Iterable[Array], categories: Integers, gradients: Array
    ) -> tuple[Array, Array, Array]:
        """Allow for the noise in the cells' distances from their means, which `changes` holds.

        Each effect is a mean with these `weights` over the sample's rows. It regresses on its part
        that the parameters carry, and the rest is one more source of variance. Return the slopes,
        and that source's covariance and degrees of freedom.
        """
        layout, fit = self._layout, analysis.fit
        cells, point = layout.sample.cell_sets[self._name], layout.profile_at(fit.params)
        terms = mean_terms(layout, fit, layout.panel.values(point.x, point.intercepts)[0])
        codes, count = layout.sample.values[cell_key(self._name)][layout.rows], len(cells.strata)
        pairs = zip(weights, categories, strict=True)
        full = np.array(
            [np.bincount(codes, w[layout.rows] * terms[c][0,], count) for w, c in pairs]
        )
        both = np.vstack([full[:, 1:], full[:, 1:] @ (cells.shares > 0).T @ cells.shares])
        (covariance, df), k = CellEffects(analysis, self._name).covariance(both), len(full)
        with np.errstate(all="ignore"):
            carried = covariance.diagonal()[k:]
            slopes = np.nan_to_num(covariance.diagonal(k) / carried, nan=1.0)
            scales = np.sqrt((gradients @ fit.covariance * gradients).sum(axis=1) / carried)
        rest = np.nan_to_num(scales)[:, None] * np.hstack([np.eye(k), -np.diag(slopes)])
        return slopes, rest @ np.nan_to_num(covariance) @ rest.T, df[:k]

    def _places(self, rows: Integers) -> Integers | None:
        """Return where the rows' cells are among the fitted effects, if they are."""
        sample, first = self._layout.sample, len(self._layout.sample.labels)
        for codes, labels in sample.joint_sets:
            if labels.name == self._name:
                return np.asarray(first + codes[rows])
            first += len(labels)
        return None


def _summed(change: Difference, chosen: Array) -> Difference:
    """Its totals are by period and then by subgroup. Add up those of the `chosen` periods."""

    def total(own: Array) -> Array:
        return np.asarray(own.reshape(len(chosen), -1, own.shape[1])[chosen].sum(axis=0))

    law = change.through_law
    law = total(law) if isinstance(law, np.ndarray) else law
    return replace(change, gradient=total(change.gradient), through_law=law)
