"""The Wald tests of the results."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from panelmpl._inference.wald import Wald
from panelmpl._reports.tables import Contrasts
from panelmpl._results.estimates import Estimates


class WaldInference(Estimates):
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
        names = self._names
        left = np.atleast_2d(np.eye(len(names)) if r_matrix is None else r_matrix)
        right = left if other is None else np.atleast_2d(other)
        padded = self._analysis.description.padded
        product = Wald(self._analysis, cov_p).covariance(padded(left), padded(right))
        product *= 1.0 if scale is None else scale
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
            Use Student's t instead of the normal distribution. Its degrees of freedom are the
            groups of sandwich errors less one, or else `df_resid`. A constraint that rests on few
            groups has a t of its own, unless this is False.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN for a constraint on an infinite estimate.
        """
        effect, sd, statistic, df = Wald(self._analysis, cov_p).one_at_a_time(r_matrix)
        if use_t is not False and np.isfinite(df).any():
            df = np.minimum(df, self._analysis.df_of_errors) if use_t else df
            return Contrasts(t=statistic, effect=effect, sd=sd, df_denom=np.squeeze(df)[()])
        kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
        return Contrasts(effect=effect, sd=sd, df_denom=self._analysis.df_of_errors, **kind)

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
            Use the F distribution instead of chi-squared, on the degrees of freedom of `t_test`.
            Constraints that rest on few groups have an F of their own, unless this is False.
        scalar : bool
            If false, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        square, law = Wald(self._analysis, cov_p).jointly(r_matrix)
        statistic, df = square if scalar else np.atleast_2d(square), law.q
        if use_f is not False and np.isfinite(law.df_denom):
            return Contrasts(F=law.scale * statistic, df_denom=law.df_denom, df_num=df)
        if use_f:
            return Contrasts(F=statistic / df, df_denom=self._analysis.df_of_errors, df_num=df)
        return Contrasts(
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
        table = Wald(self._analysis).by_term(
            skip_single, extra_constraints or [], combine_terms or []
        )
        return WaldTestResults(None, "F" if "df_denom" in table else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; use `t_test`."""
        raise NotImplementedError(
            "t_test_pairwise is not available. Write the contrasts for t_test(), and adjust their "
            "p-values with statsmodels.stats.multitest.multipletests."
        )
