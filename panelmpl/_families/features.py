"""What a fit may ask for beyond the usual. It must be among what its family and its method take.

The refusals are made from those declarations, and so is the table in the manual.
"""

from enum import Enum


class Feature(Enum):
    """Each has a `noun`, and a `remedy` for a model that does not take it."""

    JOINT_EFFECTS = (
        "slopes, or any number of levels in absorb",
        "Give a slope to each of a few wider groups in the formula, as in C(region):year.",
    )
    FEEDBACK = "feedback", "Leave it out."
    SPLIT_CLUSTERS = (
        "errors by groups that split the clusters",
        "Its scores belong to whole clusters, so use groups that hold whole clusters.",
    )
    SUBSAMPLE = "subsample", "Leave it out."
    LIKELIHOOD_RATIO = (
        "likelihood ratios",
        "Use Wald inference: wald_test(), t_test() or conf_int().",
    )
    BOOTSTRAP = (
        "bootstrap()",
        "Its default has no bias to remove. Use its own errors.",
    )
    PARTS = "a Dask DataFrame of several parts", "Fit some of the clusters in pandas."

    def __init__(self, noun: str, remedy: str) -> None:
        self.noun, self.remedy = noun, remedy

    def refused_by(self, subject: str, remedy: str = "") -> ValueError:
        return ValueError(f"{subject} cannot take {self.noun}. {remedy or self.remedy}")


EVERYTHING = frozenset(Feature)
