"""The normal equations of all the effects, in memory that is linear in the rows.

Each cluster's own effects are eliminated, and conjugate gradients solve for the levels. If that is
slow, as it is when levels are loosely linked, the levels' matrix is formed and then factored. Each
of those is done once the steps so far have cost as much.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from panelmpl._arrays import Array
from panelmpl._engine.matrices import inverse_and_pivots, times
from panelmpl._engine.panels.effects import ByIndex, Effects
from panelmpl._engine.threads import map_blocks
from panelmpl._errors import EstimationError

Operator = Callable[[Array], Array]

# A direction with less curvature than this is mere rounding, and so is a residual that has grown.
_FLAT, _GROWN = 1e-13, 1e8
_RIDGE = 1e-10


class Iterations:
    """The best `solution` so far for each line of `target`. Sizes are weighted by 1 / `scale`."""

    def __init__(self, target: Array, guess: Array, scale: Array, enough: Array) -> None:
        self.solution, self._target, self._scale, self._enough = guess, target, scale, enough
        self._is_open = np.ones(len(target), dtype=bool)

    def run(self, apply: Operator, precondition: Operator, most: int) -> bool:
        """Take at most so many steps, and say whether every line is solved."""
        current, residual = self.solution.copy(), self._target.copy()
        if (guessed := self._is_open & current.any(axis=1)).any():
            residual[guessed] -= apply(current[guessed])
        least, direction = self._sizes(residual), precondition(residual)
        product = (residual * direction).sum(axis=1)
        self._is_open &= least > self._enough
        for _ in range(most):
            if not len(lines := np.flatnonzero(self._is_open)):
                break
            along = direction[lines]
            applied = apply(along)
            curvature = (along * applied).sum(axis=1)
            is_firm = curvature > _FLAT * self._sizes(along * self._scale)
            step = np.divide(product[lines], curvature, out=np.zeros(len(lines)), where=is_firm)
            current[lines] += step[:, None] * along
            residual[lines] -= step[:, None] * applied
            size, following = self._sizes(residual[lines]), precondition(residual[lines])
            # Rounding can put a part of the target out of reach, and then the steps diverge.
            better = lines[size < least[lines]]
            self.solution[better], least[lines] = current[better], np.fmin(size, least[lines])
            self._is_open[lines] = (
                is_firm & (size > self._enough[lines]) & (size < _GROWN * least[lines])
            )
            earlier, product[lines] = product[lines], (residual[lines] * following).sum(axis=1)
            direction[lines] = following + along * (product[lines] / earlier)[:, None]
        return not self._is_open.any()

    def _sizes(self, sides: Array) -> Array:
        return np.asarray((sides**2 / self._scale).sum(axis=1))


class Band:
    """A sparse matrix, ordered so that it lies near its diagonal. `scale` bounds that diagonal.

    A chain or a map of levels has a narrow band. A well-mixed design has none, and needs none.
    """

    def __init__(self, matrix: sparse.csr_matrix, scale: Array) -> None:
        self._order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self._scale = scale[self._order]
        self._lower = sparse.tril(matrix[self._order][:, self._order]).tocoo()
        self._width = int((self._lower.row - self._lower.col).max(initial=0)) + 1
        self.cost = len(scale) * self._width**2

    def _factor(self, ridge: float) -> Array:
        band, lower = np.zeros((self._width, len(self._scale))), self._lower
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += ridge * self._scale
        return np.asarray(linalg.cholesky_banded(band, lower=True, check_finite=False))

    def inverse(self) -> Operator:
        factor, back = self._factor(_RIDGE), np.argsort(self._order)
        return lambda sides: np.asarray(
            linalg.cho_solve_banded((factor, True), sides.T[self._order], check_finite=False)
        ).T[:, back]

    def rank(self) -> int:
        """A pivot that grows with the ridge is nothing else."""
        return int((self._factor(10 * _RIDGE)[0] < 2 * self._factor(_RIDGE)[0]).sum())


_FIRST_STEPS, _MOST_ITERATIONS = 8, 10_000
# Relative to a product in a step: one in forming the matrix, in ordering it as a band and in
# factoring it, and a step's own.
_TO_FORM, _TO_ORDER, _TO_FACTOR, _OVERHEAD = 4.0, 24.0, 0.05, 30_000
_MOST_FORMED, _MOST_FACTORED, _MOST_FOR_RANK = 1e8, 1e11, 4e9
_WORTH_A_THREAD = 300_000
_LOST, _LEAST_SHARE = 1e-300, 1e-6


class EffectSystem:
    """The weighted equations. `own_inverse` has each cluster's own, given the levels."""

    def __init__(self, effects: Effects, by_index: ByIndex) -> None:
        self._effects, self._by_index = effects, by_index
        self._weights = weights = by_index if isinstance(by_index, np.ndarray) else by_index[0, 0]
        own = effects.own_information(by_index)
        own[0, 0] = np.maximum(own[0, 0], _LOST)
        self.own_inverse, absorbed = inverse_and_pivots(own)[0], effects.absorbed
        self._sums = np.empty(0) if absorbed is None else np.maximum(absorbed.sum(weights), _LOST)
        self.diagonal = effects.pack(own.diagonal().T, self._sums)
        self._contrasts = contrasts = None if absorbed is None else absorbed.contrasts
        self._scale = self._sums if contrasts is None else self._sums @ contrasts.power(2)

    def solve(self, sides: Array, tolerance: float, guess: Array | None = None) -> Array:
        """Solve for each line of `sides`; a `guess` is a solution of nearby equations."""
        effects = self._effects
        own = times(self.own_inverse, effects.own(sides))
        if (absorbed := effects.absorbed) is None:
            return own.reshape(sides.shape)
        target = absorbed.to_free(effects.levels(sides) - self._to_levels(own))
        sizes = (target**2 / self._scale).sum(axis=1) + (own * effects.own(sides)).sum(axis=(1, 2))
        start = np.zeros(target.shape) if guess is None else effects.levels(guess)[:, absorbed.free]
        iterations = Iterations(target, start.copy(), self._scale, tolerance**2 * sizes)
        if not any(iterations.run(*stage) for stage in self._stages(len(sides))):
            raise EstimationError(
                "The levels of absorb are too loosely linked for their effects to be solved. Merge "
                "levels, or give each pair of a cluster and a level an intercept: groups=[both]."
            )
        levels = absorbed.from_free(iterations.solution)
        return effects.pack(own - self._through_own(levels), levels)

    def fitted(self, lines: Array, tolerance: float) -> Array:
        """Return the effects that fit each line best."""
        return self.solve(self._effects.sums(lines * self._weights), tolerance)

    def rank(self) -> int | None:
        """Return how many parameters the levels add, if that can be found cheaply."""
        if _TO_FORM * self._entries > _MOST_FOR_RANK * _TO_FACTOR:
            return None
        return self._band.rank() if self._band.cost <= _MOST_FOR_RANK else None

    def _stages(self, n_lines: int) -> Iterator[tuple[Operator, Operator, int]]:
        """Yield ever dearer ways to apply and to precondition, with the steps to give each."""

        def plainly(sides: Array) -> Array:
            return np.asarray(sides / self._scale)

        def formed(levels: Array) -> Array:
            return np.asarray(self._matrix @ levels.T).T

        if "_matrix" not in vars(self):
            yield self._apply, plainly, min(_FIRST_STEPS, _MOST_ITERATIONS)
            entries = self._links.nnz + sum(own.nnz for own in self._crossings)
            cost = 2 * entries * n_lines + _OVERHEAD
            if min(self._entries, len(self._sums) ** 2) > _MOST_FORMED:
                yield self._apply, plainly, _MOST_ITERATIONS
                return
            steps = (_TO_FORM + _TO_ORDER) * self._entries / cost - _FIRST_STEPS
            if steps >= 1:
                yield self._apply, plainly, min(int(steps), _MOST_ITERATIONS)
        diagonal = np.maximum(self._matrix.diagonal(), _LEAST_SHARE * self._scale)
        if self._band.cost <= _MOST_FACTORED:
            steps = _TO_FACTOR * self._band.cost / (self._matrix.nnz * n_lines + _OVERHEAD)
            yield formed, lambda sides: sides / diagonal, min(int(steps), _MOST_ITERATIONS)
            with suppress(np.linalg.LinAlgError):
                yield formed, self._inverse, _MOST_ITERATIONS
        yield formed, lambda sides: sides / diagonal, _MOST_ITERATIONS

    def _apply(self, free: Array) -> Array:
        absorbed = self._effects.absorbed
        assert absorbed is not None
        return absorbed.to_free(self._times(absorbed.from_free(free)))

    def _times(self, levels: Array) -> Array:
        def through_clusters() -> Array:
            return levels * self._sums - self._to_levels(self._through_own(levels))

        def between_sets() -> Array:
            return np.sum([(own @ levels.T + own.T @ levels.T).T for own in self._crossings], 0)

        if not self._crossings:
            return through_clusters()
        if len(self._weights) < _WORTH_A_THREAD:
            return np.asarray(through_clusters() + between_sets())
        return np.add(*map_blocks(lambda part: part(), [through_clusters, between_sets]))

    def _to_levels(self, own: Array) -> Array:
        return np.asarray(self._links.T @ own.reshape(len(own), -1).T).T

    def _through_own(self, levels: Array) -> Array:
        return times(self.own_inverse, self._effects.own((self._links @ levels.T).T))

    @cached_property
    def _links(self) -> sparse.csr_matrix:
        """The information between the own effects and the levels."""
        return self._effects.pattern.links(self._effects.with_index(self._by_index, 0))

    @cached_property
    def _crossings(self) -> list[sparse.csr_matrix]:
        """The information between the levels of each pair of sets."""
        return self._effects.pattern.crossings(self._weights)

    @property
    def _entries(self) -> float:
        return self._effects.pattern.entries

    @cached_property
    def _matrix(self) -> sparse.csr_matrix:
        links = self._links.copy()
        links.sum_duplicates()
        inverse = sparse.bmat([[sparse.diags(own) for own in line] for line in self.own_inverse])
        matrix = sparse.diags(self._sums) - links.T.tocsr() @ (inverse.tocsr() @ links)
        matrix = sum((own + own.T for own in self._crossings), matrix)
        if self._contrasts is not None:
            matrix = self._contrasts.T @ matrix @ self._contrasts
        return matrix.tocsr()

    @cached_property
    def _band(self) -> Band:
        return Band(self._matrix, self._scale)

    @cached_property
    def _inverse(self) -> Operator:
        return self._band.inverse()
