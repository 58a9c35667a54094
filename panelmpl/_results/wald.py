"""Wald tests, which stay sound beside an infinite estimate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing
from panelmpl._input.arguments import significance
from panelmpl._results import constraints
from panelmpl._results.core import Estimates


def critical_value(alpha: float) -> float:
    return -float(ndtri(significance(alpha) / 2))


class WaldInference(Estimates):
    def _is_finite(self, matrix: Array) -> Mask:
        """Say which combinations stay put as the infinite estimates diverge."""
        escapes = self._fit.escapes
        return np.asarray(
            (np.abs(matrix @ escapes) <= 1e-6 * (np.abs(matrix) @ np.abs(escapes))).all(axis=1)
        )

    def _covariance(self, cov_p: Any) -> Array:
        if cov_p is None:
            return self._fit.covariance
        finite = self._fit.limits == 0
        return np.where(np.outer(finite, finite), np.asarray(cov_p, dtype=float), 0.0)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Combinations, one per row; `other` defaults to `r_matrix`.
        column : int, str or a list of them, optional
            The parameters wanted.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like, optional
            A covariance to use instead of the fit's.

        Returns
        -------
        DataFrame, ndarray or float
            NaN wherever an infinite estimate is involved.
        """
        names = self._description.names
        left = np.atleast_2d(np.eye(len(names)) if r_matrix is None else r_matrix)
        right = left if other is None else np.atleast_2d(other)
        product = left @ self._covariance(cov_p) @ right.T * (1.0 if scale is None else scale)
        product = np.where(np.outer(self._is_finite(left), self._is_finite(right)), product, np.nan)
        if r_matrix is not None:
            return product
        table = pd.DataFrame(product, names, names)
        if column is None:
            return table
        by_name = np.asarray(column).dtype.kind in "UO"
        return table.loc[column, column] if by_name else table.iloc[column, column]

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return self.cov_params()

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, for example ``"month + month:treatment = 0"``.
        cov_p : array_like, optional
            A covariance to use instead of the fit's.
        use_t : bool, optional
            Use Student's t on `df_resid` instead of the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN for a constraint on an infinite estimate.
        """
        matrix, values = constraints.parse(r_matrix, self._description.names)
        with np.errstate(invalid="ignore"):
            limit = np.where(matrix != 0, matrix * self._fit.reported, 0.0).sum(axis=1)
        effect = np.where(self._is_finite(matrix), matrix @ self._fit.params, limit)
        sd = np.sqrt(self.cov_params(matrix, cov_p=cov_p).diagonal())
        statistic = (effect - values) / sd
        kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
        return ContrastResults(effect=effect, sd=sd, df_denom=self.df_resid, **kind)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, for example ``"x1 = 0, x2 = x3"``.
        cov_p : array_like, optional
            A covariance to use instead of the fit's.
        use_f : bool, optional
            Use the F distribution on `df_resid` instead of chi-squared.
        scalar : bool
            If false, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = constraints.parse(r_matrix, self._description.names)
        if not self._is_finite(matrix).all():
            names = np.array(self._description.names)[(self._fit.limits != 0) & matrix.any(axis=0)]
            raise ValueError(
                f"The estimate of {listing(names)} is not finite, so it has no Wald test. Use "
                "lr_test()."
            )
        covariance = self._covariance(cov_p)
        unit = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
        matrix, gaps = constraints.independent(matrix * unit, matrix @ self._fit.params - values)
        spread = matrix @ (covariance / np.outer(unit, unit)) @ matrix.T
        if np.linalg.eigvalsh(spread)[0] < 1e-13:
            raise ValueError(
                "The covariance of these constraints is singular, as with sandwich errors over "
                "few groups. Test fewer constraints, or use cov_type='nonrobust'."
            )
        square, df = float(gaps @ np.linalg.solve(spread, gaps)), len(gaps)
        statistic = square if scalar else np.atleast_2d(square)
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """Return ``wald_test(r_matrix, cov_p, use_f=True)``."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term of the formulas, that all its columns are zero.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, constraints), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each, test together all the terms whose name contains it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            NaN for a term with an infinite estimate.
        """
        description, columns = self._description, defaultdict(list)
        terms = [column.term for column in description.design]
        terms += [f"missing_{column.term}" for column in description.missing_design or []]
        for term, row in zip(terms, np.eye(self.df_model), strict=False):
            columns[term].append(row)
        tests = [
            (term, np.array(rows)) for term, rows in columns.items() if len(rows) > skip_single
        ]
        for word in combine_terms or []:
            tests.append(
                (
                    word,
                    np.array([r for term, rows in columns.items() if word in term for r in rows]),
                )
            )
        table = pd.DataFrame(columns=["statistic", "pvalue", "df_constraint"])
        for name, given in [*tests, *(extra_constraints or [])]:
            matrix, _ = constraints.parse(given, description.names)
            test = self.wald_test(given) if self._is_finite(matrix).all() else None
            table.loc[name] = (
                (test.statistic, float(test.pvalue), test.df_denom)
                if test
                else (np.nan, np.nan, len(matrix))
            )
        return WaldTestResults(None, "chi2", None, table=table.astype({"df_constraint": int}))

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; use `t_test`."""
        raise NotImplementedError(
            "t_test_pairwise is not available. Write the contrasts for t_test(), and adjust their "
            "p-values with statsmodels.stats.multitest.multipletests."
        )
