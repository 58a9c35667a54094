"""A normal response that is censored at known limits."""

from collections.abc import Sequence

import numpy as np

from panelmpl._families.base import Family
from panelmpl._families.tobit import Tobit
from panelmpl._input.responses import read_limits
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel


class PanelTobit(PanelModel):
    r"""Tobit regression with an intercept per cluster.

    .. math:: y = \min(\max(\lambda_i + x'\beta + \sigma \varepsilon, \text{lower}), \text{upper})

    Parameters
    ----------
    endog : array_like
        The response. One that is censored equals its limit.
    limits : pair of float or None
        The lower and the upper limit; by default ``(0, None)``.
    exog, groups, time, feedback, weights, absorb, separation, offset, missing
        As for `PanelLogit`.

    Notes
    -----
    The errors are normal. The last parameter is ``sigma``, and the coefficients are those of the
    latent response. `predict`, `get_margeff` and `get_means` are about the response as it is seen.
    Clusters that are always at one limit are dropped.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = PanelTobit.from_formula("hours ~ grant", datasets.load_job_training(), "firm")
    >>> list(model.fit("mpl").params.index)
    ['grant', 'sigma']
    """

    _needs = Needs("real", settings={"limits": ((0, None), read_limits)})

    def _family(self, limits: Sequence[float] = (0.0, np.inf)) -> Family:
        return Tobit(limits)
