"""What the models of dropout share: Diggle and Kenward's selection model.

At each visit after the first, a subject who is still in the study leaves with probability
expit(a + gamma_lag * last response + gamma2 * current response), and stays away. Those three are
the last indices. The last outcome is that of a subject who has gone.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives, DiscreteDensity, ScoreProduct
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._engine.search import Search
from panelmpl._errors import EstimationError
from panelmpl._families.base import Family, Missingness
from panelmpl._families.features import Feature
from panelmpl._families.missingness import Gamma2Search
from panelmpl._families.outcomes import OutcomeSimulator, outcome_weights

DROPOUT = Missingness("dropout_", "Dropout model", "dropout at random", is_monotone=True)
# Log-odds this far below any gamma2 make leaving impossible.
_NEVER = -1000.0


@dataclass(frozen=True, eq=False)
class Visits(Response):
    """A subject `leaves` at one visit at most, and never at one where it `cannot_leave`."""

    leaves: Mask
    is_first: Mask
    cannot_leave: Mask


class Leaving(Family, DiscreteDensity):
    takes = Family.takes - {Feature.FEEDBACK, Feature.SPLIT_CLUSTERS}
    missingness: ClassVar[Missingness] = DROPOUT
    without_dropout: ClassVar[str]

    @abstractmethod
    def simulator(self, y: Any, fitted: Sequence[Array]) -> OutcomeSimulator:
        """Return what draws every outcome but the last."""

    def check(self, y: Any, informative: Any, response: str) -> None:
        if not y.leaves.any():
            raise EstimationError(
                f"Every subject has {response!r} at the last visit, so there is no dropout to "
                f"model. Use {self.without_dropout}."
            )

    def tallies(self, y: Any) -> dict[str, int]:
        return {
            "Completers": int(y.is_first.sum() - y.leaves.sum()),
            "Leavers": int(y.leaves.sum()),
        }

    def at_risk(self, y: Any) -> Mask:
        return np.asarray(~y.cannot_leave)

    def search(self, panel: Panel, start: Array) -> Search:
        if not len(panel.indices[-1].columns):
            return Search()
        return Gamma2Search(self.rays(panel), start)

    def opening_states(self, y: Any) -> Integers:
        return np.asarray(y.is_first, np.intp) - 1

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        terms, simulate = self.outcome_terms(panel.y, fitted), self.simulator(panel.y, fitted)
        exact = chain_weights(self, panel.clusters, self.opening_states(panel.y), terms)[:-1]
        scores = np.array([d[0,] for d in terms[:-1]])
        weights = outcome_weights(exact, scores, simulate, panel.clusters, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            pairs = list(zip(weights, self.outcome_terms(panel.y, indices), strict=False))
            keys = [(), *((a,) for a in range(len(indices)))]
            return {key: np.sum([w * d.get((0, *key), 0) for w, d in pairs], 0) for key in keys}

        return product


def hazard_index(y: Visits, a: Array, by_lag: Array, last: Array | float) -> Array:
    """Return the log-odds of leaving, but for the current response."""
    return np.asarray(a + by_lag * last + _NEVER * y.cannot_leave)


def stays_and_leaves(would_leave: Mask, first: Mask) -> tuple[Mask, Mask]:
    """A subject leaves at the first visit at which it would."""
    count = np.cumsum(would_leave, axis=-1)
    is_present: Mask = count - would_leave == np.maximum.accumulate(count * first, axis=-1)
    return is_present & ~would_leave, is_present & would_leave
