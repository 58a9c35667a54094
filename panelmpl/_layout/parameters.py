"""Arrange the parameters into the engine's indices, each scaled to be of order one."""

from collections import Counter
from typing import Any

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import StartingValues
from panelmpl._engine.panels.panel import Index
from panelmpl._errors import EstimationError, listing
from panelmpl._families.base import Family, LagCoefficients, Missingness, Scalar
from panelmpl._families.missingness import combination_giving
from panelmpl._layout.columns import ColumnChooser, Scaled
from panelmpl._layout.description import IndexDesign


class Parameters:
    """Names, indices, starting values and scaling, built up in the user's order."""

    def __init__(
        self,
        family: Family,
        chooser: ColumnChooser,
        response: Scaled,
        start: StartingValues,
        at_risk: Mask,
    ) -> None:
        self.names: list[str] = []
        self.indices: list[Index] = []
        self.designs: list[IndexDesign] = []
        self.start: list[float] = []
        self.left_out: list[str] = []
        self.to_params: Array = np.empty((0, 0))
        self.estimates_gamma2 = self.has_missingness_intercept = False
        if all(column.is_hidden for column in response.design) and not start.extras:
            raise EstimationError(
                "There is nothing to estimate: the formula has no covariate that varies within "
                "the informative clusters. Add one."
            )
        if family.is_nominal:
            self._add_by_category(
                response, (chooser.sample.specification.response_levels or [])[1:]
            )
        else:
            self._add_regression(response, "", start.slopes, start.unit)
        self.n_response_params = len(self.names) + len(start.extras)
        scalars = zip(start.extras, start.extra_units, strict=True)
        for parameter in family.parameters:
            match parameter:
                case Scalar(name):
                    self._add_scalar(name, *next(scalars))
                case LagCoefficients():
                    k, n_lags = len(response.design), chooser.sample.specification.n_lags
                    for position in range(k - n_lags, k):
                        self._repeat(slice(position, k))
                case Missingness():
                    self._add_missingness(parameter, chooser, at_risk)

    def _add_by_category(self, scaled: Scaled, labels: list[Any]) -> None:
        """The engine's parameters run by column, and the user's by category, after any hidden."""
        count, design = len(labels), scaled.design
        columns, categories = np.divmod(np.arange(len(design) * count), count)
        is_shown = np.array([not design[j].is_hidden for j in columns])
        order = np.lexsort((categories * is_shown, is_shown))
        self.names = [f"{labels[categories[k]]}:{design[columns[k]].name}" for k in order]
        self.to_params = np.kron(scaled.to_params, np.eye(count))[order]
        self.start, self.left_out = [0.0] * len(order), scaled.left_out
        for a, places in enumerate(np.argsort(order).reshape(-1, count).T.tolist()):
            self.indices.append(Index(scaled.columns, slice(a, None, count)))
            self.designs.append(IndexDesign(places[0], design, places=places))

    def _add_missingness(self, model: Missingness, chooser: ColumnChooser, at_risk: Mask) -> None:
        spec = chooser.sample.specification
        lost = chooser.missingness(model.prefix, at_risk)
        self._add_regression(lost, model.prefix)
        if model.is_monotone:
            self._add_scalar(model.prefix + spec.lag)
        if not spec.informative:
            # gamma2 is still an index, so that a sensitivity analysis can give it values.
            self.designs.append(IndexDesign(len(self.names), []))
            self._add([], np.empty((0, 1)), np.empty((0, 0)), 0.0, 1.0)
            return
        self._add_scalar(model.prefix + spec.response)
        constant = combination_giving(1.0 * at_risk, lost.columns)
        self.estimates_gamma2 = True
        self.has_missingness_intercept = spec.missing_terms is not None and constant is not None

    def _add_regression(
        self, scaled: Scaled, prefix: str, slopes: Array | float = 0.0, unit: float = 1.0
    ) -> None:
        self.designs.append(IndexDesign(len(self.names), scaled.design, prefix))
        self.left_out += scaled.left_out
        names = [prefix + column.name for column in scaled.design]
        columns = scaled.columns if unit == 1 else scaled.columns * unit
        self._add(names, columns, scaled.to_params * unit, slopes / unit, unit)

    def _add_scalar(self, name: str, start: float = 0.0, unit: float = 1.0) -> None:
        self.designs.append(IndexDesign(len(self.names)))
        self._add([name], np.array([[unit]]), np.array([[unit]]), start / unit, unit)

    def _repeat(self, columns: slice) -> None:
        """Make the coefficient of the first of the response's last `columns` an index too."""
        # The scaling is triangular, so that coefficient depends on their parameters alone.
        weights = self.to_params[columns.start, columns]
        self.designs.append(IndexDesign(columns.start))
        self.indices.append(Index(weights[:, None], columns, float(np.linalg.norm(weights))))

    def _add(
        self, names: list[str], columns: Array, scale: Array, start: Array | float, unit: float
    ) -> None:
        self.indices.append(
            Index(columns, slice(len(self.names), len(self.names) + len(names)), unit)
        )
        self.names += names
        self.start += list(np.broadcast_to(start, len(names)))
        earlier, self.to_params = self.to_params, np.zeros((len(self.names), len(self.names)))
        self.to_params[: len(earlier), : len(earlier)] = earlier
        self.to_params[len(earlier) :, len(earlier) :] = scale
        clashes = [name for name, count in Counter(self.names).items() if count > 1]
        if clashes:
            raise ValueError(
                f"The covariate {listing(clashes)} has the name of one of the model's own "
                f"parameters. Rename the column, or write Q({clashes[0]!r})."
            )
