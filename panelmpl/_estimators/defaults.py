"""The method and the errors of a fit that names none. `fit`'s docstring states the rule.

Nothing here looks at a response's value, a seed or the order of the rows.
"""

from dataclasses import dataclass

import numpy as np

from panelmpl._estimators.base import Correction, Estimator
from panelmpl._estimators.modified import ExactModified, MonteCarloModified
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.registry import allowing_feedback, available, least_biased, takes
from panelmpl._families.features import Feature
from panelmpl._input.sample import Sample
from panelmpl._layout.dummies import has_many_levels
from panelmpl._layout.groupings import Grouping
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import are_first
from panelmpl._layout.setup import Setup

# In sound data the sandwich widens intervals by 5% to 9% at this count, and by 20% at half of it.
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Design:
    """The number of clusters that have two rows or more, and their harmonic mean size.

    Each has so many `effects`, counting its slopes and its share of any levels that are many.
    """

    n_clusters: float
    size: float
    effects: float

    @classmethod
    def of(cls, layout: Layout) -> "Design":
        sample, rows = layout.sample, np.flatnonzero(layout.sample.modelled)
        groups, trials = sample.groups[rows], sample.trials
        n_rows = np.bincount(groups, None if trials is None else trials[rows])
        sizes = n_rows if sample.entry is None else np.bincount(groups, are_first(sample, rows))
        codes = np.flatnonzero(n_rows > 1)
        counts = np.ones(len(codes)) if (own := layout.repeats(codes)) is None else own
        count = counts.sum() * layout.magnification
        n_levels = has_many_levels(sample) * sum(len(labels) for _, labels in sample.joint_sets)
        effects = 1 + len(sample.specification.slopes) + n_levels / count
        return cls(count, counts.sum() / (counts @ (1 / sizes[codes])), effects)

    @property
    def are_many(self) -> bool:
        return self.n_clusters >= _FEW_CLUSTERS

    @property
    def is_long(self) -> bool:
        """The MPL's bias is of order 1 / T^2, and its error of order 1 / sqrt(N T).

        So N may grow as T^3, and T^2 leaves room for the constants.
        """
        return self.n_clusters * self.effects <= round((self.size / self.effects) ** 2, 6)


def default_method(setup: Setup, wants_hessian: bool, splits_clusters: bool) -> str:
    """The last arguments say what the user asked of the errors."""
    layout, family = setup.layout, setup.family
    if setup.description.specification.feedback:
        return allowing_feedback(family)[0]
    own = available(family, setup.description)[MonteCarloModified.name]
    if own.correction is Correction.NOT_NEEDED:
        return own.name
    if family.has_dropout:
        return Orthogonal.name
    modified = ExactModified.name if family.has_exact_product else MonteCarloModified.name
    if (best := least_biased(layout)) is None:
        return modified
    if (wants_hessian and not best.has_likelihood) or (
        splits_clusters and not takes(Feature.SPLIT_CLUSTERS, best, setup)
    ):
        return modified
    # A lag or a missingness model multiplies the MPL's bias, and the conditional logit has none.
    is_better = family.has_lags or family.models_missingness or family.has_sufficient_total
    is_better |= family.is_nominal
    is_plain = best.correction is Correction.DEBIASED or not is_better
    return modified if is_plain and Design.of(layout).is_long else best.name


def default_grouping(setup: Setup, estimator: Estimator, is_asked: bool) -> Grouping | None:
    """Return the groups of the sandwich, or nothing for the Hessian, unless one `is_asked`."""
    layout, sample = setup.layout, setup.layout.sample
    arguments, n_clusters = sample.specification.arguments, Design.of(layout).n_clusters
    name = arguments.get("subjects") or "subject"
    name = name if isinstance(name, str) else ":".join(name)
    if sample.subjects is not None and _subjects_cross_clusters(sample, n_clusters):
        return Grouping.of_rows(sample, sample.subjects, name)
    is_panel = sample.weights is not None or bool(arguments.keys() & {"time", "absorb", "slopes"})
    if n_clusters >= _FEW_CLUSTERS or (len(sample.labels) > 1 and is_asked):
        return Grouping()
    if is_panel and n_clusters > 1:
        return Grouping()
    if not takes(Feature.SPLIT_CLUSTERS, estimator, setup):
        return Grouping() if is_asked or sample.weights is not None else None
    if sample.subjects is not None:
        return Grouping.of_rows(sample, sample.subjects_in_clusters(slice(None)), name)
    may_differ = setup.family.has_unbiased_profile or setup.family.is_least_squares
    if is_asked or may_differ or "weights" in arguments or sample.trials is not None:
        return Grouping.of_rows(sample, np.arange(len(sample.groups)), "row")
    return None


def _subjects_cross_clusters(sample: Sample, n_clusters: float) -> bool:
    """A few labels that recur in more clusters are subjects numbered afresh in each."""
    assert sample.subjects is not None
    rows = np.flatnonzero(sample.modelled)
    n_labels = len(np.unique(sample.subjects[rows]))
    n_pairs = len(np.unique(sample.subjects_in_clusters(rows)))
    return min(n_clusters, _FEW_CLUSTERS) <= n_labels < n_pairs
