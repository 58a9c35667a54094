"""A family made from a log-density and a simulator, with numerical derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import optimize

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.intercepts import solve_intercepts
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Values
from panelmpl._families.base import Family, Observations, Quantity, Scalar

RowFunction = Callable[[Array, Sequence[Array]], Array]

_STEP = 1e-3
_PROBES = np.concatenate([-(2.0 ** np.arange(40, -1, -1)), [0.0], 2.0 ** np.arange(41)])
_STARTING_ROUNDS = 3


class Numerical(Family):
    """The indices are the linear predictor and then each extra parameter."""

    has_exact_product = False
    difference_step = 3e-4
    reasons: Mapping[int, str] = {
        -1: "intercept is -inf",
        1: "intercept is +inf",
        0: "intercept is not identified",
    }

    def __init__(
        self,
        log_density: RowFunction,
        simulate: Callable[[np.random.Generator, Sequence[Array]], Array],
        score_eta: RowFunction | None,
        extras: Mapping[str, float],
        positive: Sequence[bool],
        mean: Callable[[Sequence[Array]], Array] | None,
    ) -> None:
        self._mean = mean
        self._log_density, self._simulate, self._score_eta = log_density, simulate, score_eta
        self.parameters = tuple(Scalar(name) for name in extras)
        self._given_extras, self._extras = extras, np.array(list(extras.values()), dtype=float)
        self._units = np.ones(1 + len(extras))
        self._positive = np.array(positive, dtype=bool)

    def for_data(self, y: Values, clusters: Clusters) -> Self:
        # The starting values set the scales for differencing, which belong to one data set.
        functions = self._log_density, self._simulate, self._score_eta
        return type(self)(*functions, self._given_extras, list(self._positive), self._mean)

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        if (mean := self._mean) is None:
            return super().quantities
        return {
            "mean": Quantity(lambda indices, _: mean(indices), np.asarray),
            **super().quantities,
        }

    def encode(self, observed: Observations) -> Values:
        return Values(observed.response)

    def decode(self, y: Values, observed: Observations) -> Observations:
        return replace(observed, response=y.value)

    def _slope(self, function: RowFunction, a: int, precise: bool = False) -> RowFunction:
        """Return the derivative in index `a` by central differences."""

        def slope(y: Array, indices: Sequence[Array]) -> Array:
            step = _STEP * (indices[a] if a and self._positive[a - 1] else self._units[a])

            def change(size: int) -> Array:
                up, down = (
                    [*indices[:a], indices[a] + k * step, *indices[a + 1 :]] for k in (size, -size)
                )
                return np.asarray((function(y, up) - function(y, down)) / (2 * size * step))

            return (4 * change(1) - change(2)) / 3 if precise else change(1)

        return slope

    def _score(self, precise: bool) -> RowFunction:
        return self._score_eta or self._slope(self._log_density, 0, precise)

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        y, indices = given[0].value, [eta, *given[1:]]
        return self._score(True)(y, indices), self._slope(self._score(False), 0)(y, indices)

    def derivatives(self, y: Values, indices: Sequence[Array]) -> Derivatives:
        count = len(indices)
        functions = {(): self._log_density, (0,): self._score(True)}
        for a in range(count):
            functions.setdefault((a,), self._slope(self._log_density, a, precise=True))
            rough = self._slope(self._log_density, a) if a else self._score(False)
            functions.update({(a, b): self._slope(rough, b) for b in range(a, count)})
        functions.update({(0, 0, a): self._slope(functions[0, 0], a) for a in range(count)})
        d = {key: function(y.value, indices) for key, function in functions.items()}
        if any(
            positive and not u > 0 for positive, u in zip(self._positive, indices[1:], strict=True)
        ):
            d[()] = d[()] * np.nan
        return d

    def log_density(self, y: Values, indices: Sequence[Array]) -> Array:
        return self._log_density(y.value, indices)

    def _probe(self, y: Values, eta: Array, clusters: Clusters) -> Array:
        """Return each cluster's log-likelihood at intercepts of every magnitude."""
        extras = list(self._extras[:, None])
        with np.errstate(all="ignore"):
            values = np.array(
                [clusters.sum(self._log_density(y.value, [eta + p, *extras])) for p in _PROBES]
            )
        return np.where(np.isfinite(values), values, -np.inf)

    def intercept_limits(self, y: Values, clusters: Clusters) -> Array:
        values = self._probe(y, np.zeros(clusters.n_rows), clusters)
        finite, each = np.isfinite(values), np.arange(len(clusters))
        if not finite.any(axis=0).all():
            raise ValueError(
                f"logpdf is not finite at any intercept in {np.sum(~finite.any(axis=0))} clusters. "
                "Check that the response is in the model's range, and the values in extra_params."
            )
        ends = values[finite.argmax(axis=0), each], values[-1 - finite[::-1].argmax(axis=0), each]
        falls, rises = (end >= values.max(axis=0) - 1e-6 for end in ends)
        return np.where(rises, np.where(falls, np.nan, np.inf), np.where(falls, -np.inf, 0.0))

    def rough_intercepts(self, y: Values, eta: Array, clusters: Clusters) -> Array:
        mean = clusters.mean(eta)
        return np.asarray(
            _PROBES[self._probe(y, eta - clusters.spread(mean), clusters).argmax(axis=0)] - mean
        )

    def starting_values(
        self, y: Values, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        """Fit the model without covariates, to learn the scales for differencing."""
        intercepts = self.rough_intercepts(y, offset, clusters)
        self._units[0] = max(1.0, np.median(np.abs(intercepts)) / 10)
        with np.errstate(all="ignore"):
            for _ in range(_STARTING_ROUNDS):
                given = [y, *self._extras[:, None]]
                solved = solve_intercepts(
                    self.score, offset, given, clusters, intercepts, self._units[0]
                )
                intercepts = np.where(np.isfinite(solved), solved, intercepts)
                eta = offset + clusters.spread(intercepts)
                self._extras = self._best_extras(y.value, eta)
                d = self.derivatives(y, [eta, *self._extras[:, None]])
                units = np.array([-d[a, a].mean() for a in range(len(self._units))]) ** -0.5
                self._units = np.where(np.isfinite(units) & (units > 0), units, self._units)
        units = np.where(self._positive, self._extras, self._units[1:])
        return StartingValues(
            np.zeros(len(columns)), self._units[0], tuple(self._extras), tuple(units)
        )

    def _best_extras(self, y: Array, eta: Array) -> Array:
        def moved(t: Array) -> Array:
            return np.where(
                self._positive, self._extras * np.exp(t), self._extras + t * self._units[1:]
            )

        def loss(t: Array) -> float:
            value = -float(self._log_density(y, [eta, *moved(t)[:, None]]).mean())
            # The penalty stops a parameter that this rough fit would send to its edge.
            return value + 1e-3 * float(t @ t) if np.isfinite(value) else np.inf

        count = len(self._extras)
        if not count:
            return self._extras
        options = {"initial_simplex": np.vstack([np.zeros(count), np.eye(count)]), "xatol": 1e-2}
        return moved(
            optimize.minimize(loss, np.zeros(count), method="Nelder-Mead", options=options).x
        )

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """Make the same samples again at every call, as nothing shorter is known."""
        assert draws is not None
        score, clusters = self._score(False), panel.clusters
        functions = {(): score} | {(a,): self._slope(score, a) for a in range(len(fitted))}

        def product(indices: Sequence[Array]) -> Derivatives:
            total: Derivatives = {key: np.zeros((1, clusters.n_rows)) for key in functions}
            for rng, size, part, rows in draws.tiles(clusters):
                at_ml, here = (
                    [np.tile(eta[rows], size), *rest] for eta, *rest in (fitted, indices)
                )
                y = self._simulate(rng, at_ml)
                weight = part.spread(part.sum(score(y, at_ml).reshape(size, -1))) / draws.count
                for key, function in functions.items():
                    values = function(y, here).reshape(size, -1)
                    total[key][0, rows] += np.einsum("rn,rn->n", weight, values)
            return total

        return product

    def sample(self, rng: np.random.Generator, y: Values, indices: Sequence[Array]) -> Values:
        return Values(self._simulate(rng, indices))
