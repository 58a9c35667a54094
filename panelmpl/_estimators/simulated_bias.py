"""The mean of the MPL's gradient at the true parameters, found by simulation.

That mean is all the bias that the MPL leaves. It is the same for like clusters, so a sample of
them serves. Most of a simulated gradient is the score at the true effects, whose mean is known
to be zero. With that regressed out, one or two copies of the data are enough.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.mpl.joint import modified_likelihood
from panelmpl._engine.newton import Curvature, Settings, Subspace
from panelmpl._engine.objective import Point
from panelmpl._engine.response import Response
from panelmpl._engine.threads import map_blocks
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.resampling import Resampler
from panelmpl._families.base import Family
from panelmpl._layout.data import Data
from panelmpl._layout.effects import FittedEffects
from panelmpl._layout.layout import Layout
from panelmpl._parallel import replicate_rng

# The inflation of a debiased fit's errors over those from its Hessian.
#
# The MPL is no true likelihood, so in short clusters its Hessian is not the inverse of the
# variance. Let g be the gradient less its mean. It has mean zero at every parameter, so it falls
# with the slope J = E[g s'], where s is the true score, and its root has the variance inv(J) E[g
# g'] inv(J)'.
#
# The MPL's sandwich has the Hessian for J, and adds to g a pull by way of the ML fit. That comes to
# the same, unless the bias that is removed varies with the parameter, as it does with a shape.


# Weibull pairs need 1.11. Far more, or under 1, is the noise of a term that few clusters carry.
_LEAST, _MOST = 1.0, 1.25
# In pairs, a shape's Hessian is 0.8 to 1.2 times its J.
_FLATTEST, _STEEPEST = 0.7, 1.4
# With own trends, a probit in eight periods needs about 1.4.
_MOST_FOR_SLOPES = 2.0
# From so many simulated clusters, a factor's noise is as large as what it usually finds.
_HALF_TRUSTED = 600
# The mean size of a cluster at which a Weibull slope needs a factor of about 1.08.
_NEARLY_PAIRS = 2.5


def needs_inflation(layout: Layout) -> bool:
    """Say whether the factors are known to matter, before any is simulated."""
    family, is_short = layout.family, layout.description.observed_per_cluster < _NEARLY_PAIRS
    return is_short and family.understates_errors_in_pairs


@dataclass(frozen=True)
class Moments:
    """J and E[g g'] from `n_drawn` clusters, in data with this `information` and these `variances`.

    Those two are the diagonals of minus the Hessian and of its inverse.
    """

    slope: Array
    squares: Array
    n_drawn: float
    information: Array
    variances: Array

    def trusted(self, factors: Array) -> Array:
        return 1 + (factors - 1) * self.n_drawn / (self.n_drawn + _HALF_TRUSTED)

    def over_hessian_errors(self) -> Array:
        scales = np.sqrt(np.abs(np.outer(self.variances, self.variances)))
        inverse = np.linalg.pinv(self.slope * scales, 1e-8)
        return np.sqrt(np.abs(np.diag(inverse @ (self.squares * scales) @ inverse.T)))


@dataclass(frozen=True)
class Inflation:
    """Each parameter's factors: on its Hessian's error, and on the two pulls in its sandwich."""

    of_errors: Array
    of_own_pull: Array
    of_pull_through_ml: Array

    @classmethod
    def of(
        cls, moments: Moments, simulated: Layout, places: Sequence[int], n_params: int
    ) -> Inflation:
        """The `simulated` clusters have only the parameters at `places`."""
        description, varies = simulated.description, np.zeros(len(places), dtype=bool)
        slopes, scalars = slice(description.n_hidden, len(description.design)), description.scalars
        varies[slopes], varies[scalars] = bias_varies_with_slopes(simulated.family), True
        errors = moments.trusted(moments.over_hessian_errors())
        steepness = moments.information / moments.slope.diagonal()
        errors[scalars] = errors[scalars].clip(_LEAST, _MOST)
        steepness[scalars] = steepness[scalars].clip(_FLATTEST, _STEEPEST)
        errors[slopes] = errors[slopes].clip(
            _LEAST, _MOST_FOR_SLOPES if varies[slopes].any() else _MOST
        )
        steepness[slopes] = steepness[slopes].clip(_LEAST, _MOST_FOR_SLOPES)
        factors = np.ones((3, n_params))
        factors[0] = np.median(errors[slopes]) if len(errors[slopes]) else _LEAST
        own = np.array([errors, moments.trusted(steepness), moments.trusted(0 * errors)])
        factors[:, np.array(places)[varies]] = own[:, varies]
        return cls(*factors)


def bias_varies_with_slopes(family: Family) -> bool:
    """Elsewhere a slope only shifts the response, or its log, and leaves the bias as it is."""
    return family.is_discrete or family.has_lags


_MEMO = "simulated bias"
# The pilot of a fit in parts must hold this many.
SAMPLED_ROWS = 65_000
# The variance that may be added, as a share of it, and what is aimed for while that is cheap.
_MOST_ADDED, _LEAST_ADDED, _CHEAP_ROWS = 0.15, 0.02, 200_000
_CLUSTERS_IN_TRIAL, _MOST_IN_TRIAL, _MOST_TRIALS = 3000, 20, 4
_CLUSTERS_TO_INFLATE, _MOST_TO_INFLATE = 4000, 60


@dataclass(frozen=True)
class GradientBias:
    """A `mean` on the user's scale, and the `covariance` of its Monte Carlo error.

    Both are for a unit of the clusters' weight. Without it, the errors need the `inflation`.
    """

    mean: Array
    covariance: Array
    inflation: Inflation

    def in_estimates(self, layout: Layout, fit: Fit) -> Array:
        """Return the bias that follows in a fit, of which the `layout` may be the pilot."""
        return np.asarray(
            fit.plain_covariance @ self.mean * layout.total_weight * layout.magnification
        )


def _bread(layout: Layout, top: Point, free: Array) -> Array:
    bread = Curvature.of(top.hessian, free, layout.description.nobs).covariance
    return np.asarray(layout.to_params @ bread @ layout.to_params.T)


@dataclass(frozen=True)
class Sums:
    """Products of the lines that are simulated, summed over the clusters that were drawn.

    A product of two weighted lines has the weight `twice`. An information has it `once`.
    """

    twice: Array
    once: Array

    @classmethod
    def total(cls, parts: Sequence[Sums]) -> Sums:
        return cls(np.sum([own.twice for own in parts], 0), np.sum([own.once for own in parts], 0))

    @property
    def n_drawn(self) -> float:
        """The first line is all ones."""
        return float(self.twice[0, 0])


class BiasSimulation:
    """Draws from the model that a sample of the `layout`'s clusters gives on its own."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self._names, self._seed = layout.description.names, seed
        # Joint levels tie the clusters together, so then none can be left out.
        most = SAMPLED_ROWS if layout.panel.absorbed is None else len(layout.sample.rows)
        with held_warnings():
            self._layout = some = layout.first_by_key(most)
        self._places = [self._names.index(name) for name in some.description.names]
        rows, clusters, self._codes = some.coded_clusters()
        fitted = FittedEffects.of(some.sample, rows, clusters)
        self._columns = some.description.indices[0].matrix(some.sample.values, rows)
        self._effects = fitted.effects
        self._centres = self._columns
        if len(self._columns):
            self._centres = fitted.effects.on_rows(fitted.fitted(self._columns))
        space = Subspace.whole(len(some.start))
        ml = some.search.maximise(some.profile, some.start, space, Settings())
        modified = modified_likelihood(some.panel, some.family, ml.best.point, None)
        top = some.search.maximise_from_ml(modified, ml, space, Settings()).best
        self._bread = _bread(some, top.point, top.space.basis)
        self._ml, self._params = some.to_params @ ml.best.point.x, some.to_params @ top.point.x
        self._resampler = Resampler.of(some, self._params)

        self._n_tried, estimate, count = 0, self._params, len(self._codes)
        # The bias depends on the true parameters, so trials first take it out of those.
        for _ in range(_MOST_TRIALS if bias_varies_with_slopes(some.family) else 1):
            tried = self.sums(
                range(size := min(math.ceil(_CLUSTERS_IN_TRIAL / count), _MOST_IN_TRIAL))
            )
            mean, self._noise = _regressed(tried.twice, len(estimate))
            corrected, self._n_tried = estimate - count * self._bread @ mean, self._n_tried + size
            if not (corrected[some.description.scalars] > 0).all():
                break
            # That is within half a standard error.
            is_settled = (4 * (corrected - self._params) ** 2 <= self._bread.diagonal())[
                some.description.shown
            ].all()
            self._params, self._resampler = corrected, Resampler.of(some, corrected)
            if is_settled:
                break
        at_truth = modified(some.to_engine(self._params), top.point)
        self._variances = _bread(some, at_truth, top.space.basis).diagonal()
        to_engine = np.linalg.inv(some.to_params)
        self._information = -np.diag(to_engine.T @ at_truth.hessian @ to_engine)

    def n_samples(self, total_weight: float) -> int:
        """Return how many keep down the variance that is added, in data of this weight."""
        some, count = self._layout, len(self._codes)
        shown, variance = some.description.shown, self._bread.diagonal()
        added = np.diag(self._bread @ self._noise @ self._bread) * count / (variance + 1e-300)
        # The median guards against a term that only a few of the sample's clusters carry.
        each = min(added[shown].max(), 3 * np.median(added[shown]))
        each *= total_weight / some.total_weight
        cheap = min(each / _LEAST_ADDED, _CHEAP_ROWS / some.description.nobs)
        to_inflate = needs_inflation(some) * min(_CLUSTERS_TO_INFLATE / count, _MOST_TO_INFLATE)
        return math.ceil(max(each / _MOST_ADDED, cheap, to_inflate, 1))

    def sums(self, numbers: Iterable[int]) -> Sums:
        """Return what these samples add to a regression. Those of several runs have a total."""
        return self._sums(self._n_tried + number for number in numbers)

    def bias(self, sums: Sums) -> GradientBias:
        mean, noise = _regressed(sums.twice, len(self._places))
        scale = len(self._codes) / self._layout.total_weight
        spread = scale * np.eye(len(self._names))[:, self._places]
        inflation = Inflation.of(self._moments(sums), self._layout, self._places, len(self._names))
        return GradientBias(spread @ mean, spread @ noise @ spread.T / sums.n_drawn, inflation)

    def _moments(self, sums: Sums) -> Moments:
        count = len(self._places)
        by_gradient = sums.once[-count:] * len(self._codes) / sums.n_drawn
        slope, squares = by_gradient[:, 1 : count + 1], by_gradient[:, -count:]
        return Moments(slope, squares, sums.n_drawn, self._information, self._variances)

    def _products(self, lines: Array) -> Sums:
        weights, twice = self._layout.weights, lines @ lines.T
        once = twice if weights is None else lines / weights[self._codes] @ lines.T
        return Sums(twice, once)

    def _sums(self, numbers: Iterable[int]) -> Sums:
        def of_sample(number: int) -> Sums | None:
            lines = self._simulated(replicate_rng(self._seed, number))
            return None if lines is None else self._products(lines)

        # Samples with joint levels are as large as the data, and share their own blocks out.
        is_small = self._layout.panel.absorbed is None
        found = map_blocks(of_sample, list(numbers)) if is_small else map(of_sample, numbers)
        products = [own for own in found if own is not None]
        if not products:
            raise EstimationError(
                "Samples drawn from the fit cannot be fitted, so its bias cannot be simulated. "
                "Use method='mpl'."
            )
        return Sums.total(products)

    def _simulated(self, rng: np.random.Generator) -> Array | None:
        """Return a column for each cluster: 1, its scores at the truth, and its MPL gradient."""
        some, codes = self._layout, self._codes
        rows, y, indices = self._resampler.outcomes(rng)
        try:
            with held_warnings():
                drawn = some.with_simulated(self._resampler.rows[rows], y)
        except EstimationError:
            return None
        places = [some.description.names.index(name) for name in drawn.description.names]
        ml = drawn.profile_at(self._ml[places])
        modified = modified_likelihood(drawn.panel, drawn.family, ml, None)
        at = modified(drawn.to_engine(self._params[places]), ml, rough=True, scores=True)
        gradients = np.zeros((len(self._params), len(codes)))
        informative = np.searchsorted(codes, drawn.description.informative)
        assert at.scores is not None
        gradients[np.ix_(np.array(places), informative)] = (
            np.linalg.inv(drawn.to_params).T @ at.scores
        )
        lines = np.vstack(
            [np.ones(len(codes)), self._true_scores(drawn, rows, y, indices), gradients]
        )
        return lines if np.isfinite(lines).all() else None

    def _true_scores(
        self, drawn: Layout, rows: Integers, y: Response, indices: list[Array]
    ) -> Array:
        """Return those of the parameters, in their order, and then those of the own effects."""
        some, codes, (eta, *others) = self._layout, self._codes, indices
        # The sample has its own lags.
        columns = some.description.indices[0].matrix(drawn.sample.values, np.arange(len(rows)))
        eta = eta + self._params[: len(columns)] @ (columns - self._columns[:, rows])
        d = some.family.derivatives(y, [eta, *others])
        by_scalars = [d[a,] for a in range(1, len(self._params) - len(columns) + 1)]
        lines = [
            (columns - self._centres[:, rows]) * d[0,],
            *by_scalars,
            self._effects.loadings[:, rows] * d[0,],
        ]
        scores = summed(np.vstack(lines), self._effects.clusters.owners[rows], len(codes))
        return np.asarray(scores if some.weights is None else scores * some.weights[codes])


def _regressed(sums: Array, count: int) -> tuple[Array, Array]:
    """Return the intercepts of the last `count` lines on the rest, and the residual variance."""
    scales = np.sqrt(sums.diagonal()[:-count, None]) + 1e-300
    left, across = sums[:-count, :-count] / scales / scales.T, sums[:-count, -count:] / scales
    fitted = np.linalg.pinv(left, 1e-10, hermitian=True) @ across
    return fitted[0] / scales[0], (sums[-count:, -count:] - across.T @ fitted) / sums[0, 0]


def simulated_bias(data: Data, seed: int) -> GradientBias:
    """The pilot holds the clusters from which all the data in memory would be simulated."""
    if (_MEMO, seed) not in data.memo:
        simulation, weight = data.pilot.derive(BiasSimulation, seed), data.total_weight
        count = data.on_pilot(lambda _, own: own.n_samples(weight), simulation)
        sums = Sums.total(
            data.share_out(lambda _, own, some: own.sums(some), range(count), simulation)
        )
        data.remember((_MEMO, seed), data.on_pilot(lambda _, own: own.bias(sums), simulation))
    bias: GradientBias = data.memo[_MEMO, seed]
    return bias
