"""Wald inference, which stays sound beside an infinite estimate."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing, warn
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import JointLaw, critical_value, pvalues
from panelmpl._layout.description import Description


def parse(constraints: Any, description: Description) -> tuple[Array, Array]:
    """Return the matrix and the values of `matrix @ params == values`."""
    names = description.names[description.shown]
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the constraints: {error}\nThe parameters are {listing(names, 12)}."
        ) from None
    matrix, values = parsed.coefs, parsed.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each constraint must involve a parameter, with finite numbers only.")
    return description.padded(matrix), values


def independent(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Return equivalent constraints with orthonormal rows and nothing redundant."""
    lengths = np.linalg.norm(matrix, axis=1)
    left, singular, right = np.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    rank, values = int((singular > 1e-10).sum()), values / lengths
    reduced = left[:, :rank].T @ values
    if np.linalg.norm(left[:, :rank] @ reduced - values) > 1e-8 * (1 + np.linalg.norm(values)):
        raise ValueError("The constraints contradict each other. Remove one.")
    return right[:rank], reduced / singular[:rank]


def coefficients(analysis: Analysis, alpha: float = 0.05) -> pd.DataFrame:
    """Return each parameter's estimate, error, test and interval, hidden ones included."""
    fit, df = analysis.fit, analysis.df_inference
    z, reach = fit.reported / fit.bse, critical_value(alpha, df) * fit.bse
    table = {"estimate": fit.reported, "std_err": fit.bse, "z": z, "pvalue": pvalues(z, df)}
    ends = {"lower": fit.params - reach, "upper": fit.params + reach}
    return pd.DataFrame(table | ends, analysis.description.names)


def joint_law(analysis: Analysis, contrasts: Array) -> JointLaw:
    """Return the law of a test of independent `contrasts`, and warn if it has none to trust."""
    law = JointLaw(len(contrasts), analysis.fit.joint_degrees_of_freedom(contrasts))
    if law.q > 1 and law.is_rough:
        warn(
            f"The groups are too few for a joint test of {law.q} constraints, so its p-value is "
            "unreliable. Test fewer at a time, or their sum.",
            InvalidTestWarning,
        )
    return law


@dataclass(frozen=True)
class Wald:
    """Linear combinations of the estimates. `cov_p` replaces the fit's covariance."""

    analysis: Analysis
    cov_p: Any = None

    @property
    def _covariance(self) -> Array:
        fit = self.analysis.fit
        if self.cov_p is None:
            return fit.covariance
        finite = fit.limits == 0
        given = np.pad(np.asarray(self.cov_p, dtype=float), (self.analysis.description.n_hidden, 0))
        return np.where(np.outer(finite, finite), given, 0.0)

    def is_finite(self, matrix: Array) -> Mask:
        """Say which combinations stay put as the infinite estimates diverge."""
        divergence = self.analysis.fit.divergence
        rounding = 1e-6 * (np.abs(matrix) @ np.abs(divergence))
        return np.asarray((np.abs(matrix @ divergence) <= rounding).all(axis=1))

    def covariance(self, left: Array, right: Array) -> Array:
        finite = np.outer(self.is_finite(left), self.is_finite(right))
        return np.where(finite, left @ self._covariance @ right.T, np.nan)

    def errors(self, matrix: Array) -> Array:
        return np.sqrt(self.covariance(matrix, matrix).diagonal())

    def degrees_of_freedom(self, matrix: Array) -> Array:
        """Those of the fit say nothing of another covariance."""
        own = self.analysis.fit.degrees_of_freedom(matrix)
        return own if self.cov_p is None else np.full(len(own), np.inf)

    def one_at_a_time(self, given: Any) -> tuple[Array, Array, Array, Array]:
        """Return each constrained combination, its error, its z and its degrees of freedom."""
        fit = self.analysis.fit
        matrix, values = parse(given, self.analysis.description)
        with np.errstate(invalid="ignore"):
            limit = np.where(matrix != 0, matrix * fit.reported, 0.0).sum(axis=1)
        effect = np.where(self.is_finite(matrix), matrix @ fit.params, limit)
        errors = self.errors(matrix)
        return effect, errors, (effect - values) / errors, self.degrees_of_freedom(matrix)

    def jointly(self, given: Any) -> tuple[float, JointLaw]:
        """Return the quadratic form of the gaps from the constraints, and its law."""
        fit, names = self.analysis.fit, self.analysis.description.names
        matrix, values = parse(given, self.analysis.description)
        if not self.is_finite(matrix).all():
            infinite = np.array(names)[((fit.limits != 0) | fit.is_at_zero) & matrix.any(axis=0)]
            raise ValueError(
                f"The estimate of {listing(infinite)} is at the end of its range, so it has no "
                "Wald test. Use lr_test()."
            )
        covariance = self._covariance
        unit = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
        matrix, gaps = independent(matrix * unit, matrix @ fit.params - values)
        spread = matrix @ (covariance / np.outer(unit, unit)) @ matrix.T
        if np.linalg.eigvalsh(spread)[0] < 1e-13:
            raise ValueError(
                "The covariance of these constraints is singular, as with sandwich errors over "
                "few groups. Test fewer constraints, or use cov_type='nonrobust'."
            )
        law = (
            joint_law(self.analysis, matrix / unit)
            if self.cov_p is None
            else JointLaw(len(gaps), np.inf)
        )
        return float(gaps @ np.linalg.solve(spread, gaps)), law

    def by_term(
        self, skip_single: bool, extra: Sequence[tuple[str, Any]], words: Sequence[str]
    ) -> pd.DataFrame:
        description, columns = self.analysis.description, defaultdict(list)
        rows = np.eye(len(description.names))[:, description.shown]
        for index in description.indices:
            for column, row in zip(index.columns or [], rows[index.parameters], strict=False):
                if not column.is_hidden:
                    columns[index.prefix + column.term].append(row)
        tests = [(term, np.array(own)) for term, own in columns.items() if len(own) > skip_single]
        for word in words:
            together = [row for term, own in columns.items() if word in term for row in own]
            tests.append((word, np.array(together)))
        table = pd.DataFrame(columns=["statistic", "pvalue", "df_constraint", "df_denom", "F"])
        for name, given in [*tests, *extra]:
            matrix, _ = parse(given, description)
            is_finite = self.is_finite(matrix).all()
            form, law = (
                self.jointly(given) if is_finite else (np.nan, JointLaw(len(matrix), np.inf))
            )
            table.loc[name] = form, law.pvalue(form), law.q, law.df_denom, law.scale * form
        ratios, table = table.pop("F"), table.astype({"df_constraint": int})
        if np.isfinite(table["df_denom"]).any():
            return table.assign(statistic=ratios)
        return table.drop(columns="df_denom")
