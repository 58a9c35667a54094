"""Ways to sum a change in the mean response over rows whose intercepts are unknown."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import Derivatives
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.fit import Fit
from panelmpl._layout.layout import Layout


@dataclass(frozen=True)
class Difference:
    """Each row's change, and for each subgroup the gradient of their total.

    `through_law` is each cluster's influence on those totals by way of an estimated law.
    `by_intercept` is each row's slope in its cluster's intercept, if that is taken as fitted.
    If only a part of the changes adds variance, `sampled` has it for each row of the sample.
    """

    by_row: Array
    gradient: Array
    through_law: Array | float = 0.0
    by_intercept: Array | float = 0.0
    sampled: Array | None = None


class Average(ABC):
    # Of the rows that are `counted`, all but `rows` have no effect.
    counted: Integers
    rows: Integers
    # The first goes on from "Averaged over so many rows,".
    notes: list[str]
    # A law of the intercepts takes the clusters as a sample, however few they are.
    has_law = False

    def hold_others_at(self, design: Callable[[], Array]) -> None:  # noqa: B027
        """Say where the other rows of a cluster stay, in case a row's mean depends on them."""

    def of_treatment(
        self, before: Array, after: Array, members: Array, cells: Integers | None, are_on: bool
    ) -> list[Difference]:
        """Like `differences`, but without the rows' fitted effects at the places `cells`.

        Those act in `after` if they `are_on`, held as fitted. A fit with dummies has none.
        """
        return self.differences(before, after, members)

    @abstractmethod
    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        """Compare two designs on `rows`, in the mean or in each category's chance.

        `members` has the rows' weights in each subgroup.
        """


def mean_terms(layout: Layout, fit: Fit, eta: Array) -> list[Derivatives]:
    return layout.family.mean_terms([eta, *fit.params[layout.description.scalars, None]])


def direct_gradients(d: Derivatives, columns: Array, n_params: int) -> Array:
    """Return each row's gradient with its intercept held. The scalars follow the columns."""
    gradients, k = np.zeros((n_params, columns.shape[1])), len(columns)
    gradients[:k] = columns * d[0,]
    for a, slope in slopes_of(d).items():
        if a:
            gradients[k + a - 1] = slope
    return gradients
