"""The base class for a model of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from panelmpl._arrays import Array
from panelmpl._families.base import Family
from panelmpl._families.numerical import Numerical
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel

_NOTHING = object()


class ClusterModel(PanelModel):
    """Subclass this, with a log-density and a simulator, to fit a model of your own.

    Rows are independent given ``eta = intercept + x'beta + offset``. The methods are
    ``"mcmpl"`` and ``"profile"``. Clusters whose intercept is infinite are dropped.

    Parameters
    ----------
    endog, exog, groups, time, feedback, weights, absorb, separation, offset, missing
        As for `PanelLogit`, with a numeric response.

    Attributes
    ----------
    extra_params : dict
        The names and starting values of the parameters that follow beta.
    positive_params : sequence of str
        Those of them that must be positive.

    Examples
    --------
    >>> from scipy import stats
    >>> class MyNormal(ClusterModel):
    ...     extra_params = {"sigma": 1.0}
    ...     positive_params = ["sigma"]
    ...
    ...     def logpdf(self, y, eta, sigma):
    ...         return stats.norm.logpdf(y, eta, sigma)
    ...
    ...     def simulate(self, rng, eta, sigma):
    ...         return rng.normal(eta, sigma)
    >>> fit = MyNormal([1.0, 3.0, 5.0, 7.0], None, groups=[1, 1, 2, 2]).fit("profile")
    >>> fit.params.round(3).to_dict()
    {'sigma': 1.0}
    """

    extra_params: ClassVar[Mapping[str, float]] = {}
    positive_params: ClassVar[Sequence[str]] = ()

    _needs = Needs("real")

    def logpdf(self, y: Array, eta: Array, *extras: float) -> Array:
        """Return each row's log-density. A subclass must define this.

        Parameters
        ----------
        y, eta : ndarray
            Responses and linear predictors: vectors of one length, which varies by call.
        *extras : float
            The extra parameters, in the order of `extra_params`.

        Returns
        -------
        ndarray
        """
        raise NotImplementedError(f"{type(self).__name__} must define logpdf(self, y, eta, ...).")

    def simulate(self, rng: np.random.Generator, eta: Array, *extras: float) -> Array:
        """Return one response for each `eta`. All but ``"profile"`` need this.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness that may be used.
        eta : ndarray
        *extras : float

        Returns
        -------
        ndarray
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define simulate(self, rng, eta, ...)."
        )

    def score_eta(self, y: Array, eta: Array, *extras: float) -> Array:
        """Return the derivative of `logpdf` in `eta`. Defining it makes fits faster.

        Parameters
        ----------
        y, eta : ndarray
        *extras : float

        Returns
        -------
        ndarray
        """
        raise NotImplementedError(f"{type(self).__name__} defines no score_eta; it is optional.")

    def mean(self, eta: Array, *extras: float) -> Array:
        """Return the response's mean. If it is defined, `predict` gives it in place of `eta`.

        Parameters
        ----------
        eta : ndarray
        *extras : float

        Returns
        -------
        ndarray
        """
        raise NotImplementedError(f"{type(self).__name__} defines no mean; it is optional.")

    def _family(self) -> Family:
        extras = self.extra_params
        for name in self.positive_params:
            if not extras.get(name, 0) > 0:
                raise ValueError(
                    f"{name!r} is in positive_params, so extra_params must start it above zero."
                )
        has_score = type(self).score_eta is not ClusterModel.score_eta
        has_mean = type(self).mean is not ClusterModel.mean and callable(self.mean)
        return Numerical(
            _row_by_row(self.logpdf),
            _row_by_row(self.simulate),
            _row_by_row(self.score_eta) if has_score else None,
            extras,
            [name in self.positive_params for name in extras],
            partial(_row_by_row(self.mean), _NOTHING) if has_mean else None,
        )


def _row_by_row(method: Callable[..., Array]) -> Callable[[Any, Sequence[Array]], Array]:
    """Call a user's method in the engine's convention, and check what it returns."""

    def call(first: Any, indices: Sequence[Array]) -> Array:
        eta, *extras = indices
        arguments = [first] * (first is not _NOTHING) + [eta, *(extra.item() for extra in extras)]
        values = np.asarray(method(*arguments), dtype=float)
        if values.shape != eta.shape:
            raise ValueError(
                f"{method.__name__} must return one value for each of the {len(eta)} entries of "
                f"eta, not shape {values.shape}. Do not sum over rows."
            )
        return values

    return call
