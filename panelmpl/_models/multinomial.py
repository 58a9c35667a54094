"""A response in categories that have no order."""

from panelmpl._families.base import Family
from panelmpl._families.multinomial import Multinomial
from panelmpl._input.sample import Needs, Sample, Specification
from panelmpl._models.base import PanelModel


class PanelMultinomialLogit(PanelModel):
    r"""Multinomial logit with an intercept for each cluster and category.

    .. math:: P(y = c) \propto \exp(\lambda_{ic} + x'\beta_c)

    Parameters
    ----------
    endog : array_like
        The response, as labels or numbers, in at most 20 categories. The first in sorted order, or
        in that of a ``pandas.Categorical``, is the reference.
    exog, groups, time, weights, absorb, missing
        As for `PanelLogit`.

    Notes
    -----
    The parameters are named ``category:term``, and are log odds against the reference. Predictions
    and partial effects are by category. Clusters that are always in one category are dropped.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> data = datasets.load_crackers()
    >>> model = PanelMultinomialLogit.from_formula("brand ~ price_nabisco", data, "household")
    >>> list(model.fit("mpl").params.index)
    ['nabisco:price_nabisco', 'private:price_nabisco', 'sunshine:price_nabisco']
    """

    _needs = Needs("nominal")

    def _learn(self, sample: Sample) -> None:
        spec = sample.specification
        for name, is_used in {
            "an offset": "offset" in spec.arguments,
            "feedback, or a lag of the response": spec.feedback,
            "separation='drop'": spec.drops_separated,
            "effects by cohort": any(not own.pooled for own in spec.events.values()),
        }.items():
            if is_used:
                raise ValueError(
                    f"PanelMultinomialLogit cannot take {name}. Leave it out, or fit PanelLogit to "
                    "the rows of two categories."
                )

    def _family(self) -> Family:
        return Multinomial()

    def _family_of(self, spec: Specification) -> Family:
        return Multinomial(spec.response_levels or [])
