"""Ways to sum a change in the mean response over rows whose intercepts are unknown."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import Derivatives, DiscreteDensity
from panelmpl._engine.integrated.likelihood import Posterior
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.errors import EffectErrors
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels
from panelmpl._layout.rows import observations


@dataclass(frozen=True)
class Difference:
    """Each row's change, and for each subgroup the gradient of their total.

    `through_law` is each cluster's influence on those totals by way of an estimated law.
    """

    by_row: Array
    gradient: Array
    through_law: Array | float = 0.0


class Average(ABC):
    # Of the rows that are `counted`, all but `rows` have no effect.
    counted: Integers
    rows: Integers
    notes: list[str]

    @abstractmethod
    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        """Compare two designs on `rows`, in the mean or in each category's chance.

        `members` has the rows' weights in each subgroup.
        """


def average_for(analysis: Analysis) -> Average:
    layout, fit, estimator = analysis.setup.layout, analysis.fit, analysis.estimator
    family = layout.family
    if not _mean_terms(layout, fit, np.zeros(1)):
        raise NotImplementedError(
            f"{analysis.setup.name} has no get_margeff. Compare predict() on changed rows instead."
        )
    # A mean that is linear or exponential in the intercept has no first-order bias from its error.
    corrected = estimator.corrects_effects and isinstance(family, DiscreteDensity)
    # In short chains a law for the intercepts does better than an expansion.
    if estimator.integrates_levels or (
        corrected and family.has_lags and layout.panel.absorbed is None
    ):
        return OverPosteriors(layout, fit)
    if corrected and family.has_dropout:
        raise NotImplementedError(
            "The correction of partial effects takes visits as independent, which they are not "
            "under dropout. Fit by the model's default method instead."
        )
    return AtFittedIntercepts(layout, fit, corrected)


def _mean_terms(layout: Layout, fit: Fit, eta: Array) -> list[Derivatives]:
    return layout.family.mean_terms([eta, *fit.params[layout.description.scalars, None]])


def _direct_gradients(d: Derivatives, columns: Array, n_params: int) -> Array:
    """Return each row's gradient with its intercept held. The scalars follow the columns."""
    gradients, k = np.zeros((n_params, columns.shape[1])), len(columns)
    gradients[:k] = columns * d[0,]
    for a, slope in slopes_of(d).items():
        if a:
            gradients[k + a - 1] = slope
    return gradients


class AtFittedIntercepts(Average):
    def __init__(self, layout: Layout, fit: Fit, corrected: bool) -> None:
        self._layout, self._fit = layout, fit
        self._errors = EffectErrors(layout, fit.params) if corrected else None
        self.counted, self.rows = np.flatnonzero(layout.sample.modelled), layout.rows
        self.notes = [
            f"Averaged over {len(self.counted)} rows, with dropped clusters counting as zero."
        ]
        if isinstance(layout.family, DiscreteDensity):
            self.notes += [
                f"{'Corrected' if corrected else 'Not corrected'} for estimated intercepts."
            ]

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        pairs = zip(self._means(before, members), self._means(after, members), strict=True)
        return [
            Difference(new.by_row - old.by_row, new.gradient - old.gradient) for old, new in pairs
        ]

    def _means(self, columns: Array, members: Array) -> Iterator[Difference]:
        layout, fit, panel = self._layout, self._fit, self._layout.panel
        fitted = np.isfinite(fit.intercepts.values)
        eta = (
            panel.on_rows(fit.intercepts.values[fitted])
            + panel.offset
            + fit.params[: len(columns)] @ columns
        )
        drift, terms = (
            panel.on_rows(fit.intercepts.slopes[:, fitted]),
            _mean_terms(layout, fit, eta),
        )
        for d in terms:
            gradient = _direct_gradients(d, columns, len(fit.params)) + drift * d[0,]
            yield Difference(d[()] - self._bias(d, eta, columns), members @ gradient.T)

    def _bias(self, d: Derivatives, eta: Array, columns: Array) -> Array | float:
        layout, fit, errors = self._layout, self._fit, self._errors
        if errors is None:
            return 0.0
        bias: Array = errors.bias * d[0,] + errors.variance * d[0, 0] / 2
        if not layout.family.has_lags:
            return bias
        assert isinstance(layout.family, DiscreteDensity)
        lags, observed = layout.description.lags, observations(layout.sample, self.rows).lags
        # A lag that is held at a value no longer follows the state.
        rho = fit.params[lags] * np.isclose(columns[lags], observed, atol=1e-3).all(axis=1)
        predictors = layout.family.in_each_state(layout.panel.y, [eta, *rho[:, None]])
        return np.asarray(
            bias + (errors.with_states * _mean_terms(layout, fit, predictors)[0][0,]).sum(0)
        )


class OverPosteriors(Average):
    def __init__(self, layout: Layout, fit: Fit) -> None:
        self._layout, self._levels, self._fit = layout, Levels.of(layout), fit
        self._likelihood = integrated_likelihood(layout)
        self._top = fit_law(self._likelihood, layout.to_engine(fit.params), fit.options.settings)
        self._law = LawGivenParameters.at(self._top, layout)
        self._law_scores = self._likelihood.cluster_scores(self._top)[len(fit.params) :]
        self.counted = self.rows = self._levels.rows
        self.notes = [
            f"Averaged over {len(self.rows)} rows, and over each cluster's level given its data.",
            "That takes the levels as normal, which matters less the longer the clusters are.",
        ]

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        levels, everyone, parts = self._levels, self._levels.panel.clusters, []
        designs = np.array([before, after]) - everyone.spread(levels.centres)
        for block in levels.panel.blocks:
            for posterior in self._likelihood.posteriors(self._top.x, block, self._top):
                first = everyone.starts[posterior.span.start]
                rows = slice(first, first + posterior.panel.clusters.n_rows)
                parts.append(list(self._within(posterior, designs[..., rows], members[:, rows])))
        return [self._joined(*zip(*own, strict=True)) for own in zip(*parts, strict=True)]

    def _within(
        self, posterior: Posterior, designs: Array, members: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows' changes, and their totals' gradients: direct, and by the posterior."""
        clusters, params = posterior.panel.clusters, self._fit.params
        base, weights = (
            clusters.spread(posterior.levels) + posterior.panel.offset,
            clusters.spread(posterior.weights),
        )
        sides = (
            _mean_terms(self._layout, self._fit, base + params[: len(own)] @ own) for own in designs
        )
        for old, new in zip(*sides, strict=True):
            averaged = (
                {key: (value * weights).sum(axis=0) for key, value in d.items()} for d in (old, new)
            )
            earlier, later = (
                _direct_gradients(*pair, len(params))
                for pair in zip(averaged, designs, strict=True)
            )
            change, by_level = new[()] - old[()], new[0,] - old[0,]
            indirect = np.array(
                [posterior.mean_gradients(clusters.sum(change * own)).sum(1) for own in members]
            )
            moved = (posterior.levels_by_law * clusters.sum(by_level * own) for own in members)
            indirect[:, len(params) :] += [posterior.mean(own).sum(axis=1) for own in moved]
            yield (change * weights).sum(axis=0), members @ (later - earlier).T, indirect

    def _joined(
        self, by_row: Sequence[Array], direct: Sequence[Array], indirect: Sequence[Array]
    ) -> Difference:
        own, by_law = np.hsplit(np.sum(indirect, axis=0), [len(self._fit.params)])
        through_law = np.zeros((len(own), len(self._layout.sample.labels)))
        through_law[:, self._levels.codes] = by_law @ self._law.covariance @ self._law_scores
        gradient = np.linalg.solve(
            self._layout.to_params.T, (own + by_law @ self._law.slopes.T).T
        ).T
        return Difference(np.concatenate(by_row), np.sum(direct, axis=0) + gradient, through_law)
