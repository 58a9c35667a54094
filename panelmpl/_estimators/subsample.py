"""How large a share of the clusters the orthogonal equations must correct."""

import math

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.integrated import IntegratedLikelihood
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.newton import Settings, Subspace, ascend
from panelmpl._engine.orthogonal.equations import SubsampledEquations, dominant
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels
from panelmpl._layout.rows import cluster_keys

_MANY_CLUSTERS, _FEWEST_CORRECTED = 20_000, 1000
# The variance that may be added, as a share of it. That widens the errors by 8%.
_ADDED = 0.17
_STEP = 0.02
_STEPS, _NEAR_TOP = 5, 0.01
# With so few for each cluster, as where many clusters are alike, correcting all is quick.
_FEW_PATTERNS = 30
# A term that fewer clusters carry has no gap that can be measured.
_FEWEST_CARRIERS = 20


def has_many_clusters(layout: Layout) -> bool:
    return len(layout.sample.labels) >= _MANY_CLUSTERS or layout.magnification > 1


def obstacle(layout: Layout) -> str:
    """Say why the clusters cannot be sampled, if they cannot."""
    if layout.as_repeats:
        return "frequency weights stand for clusters that would be chosen together"
    if dominant(Levels.of(layout).panel.clusters).any():
        return "some cluster holds over 5% of the rows"
    return ""


def _n_clusters(layout: Layout) -> float:
    return len(Levels.of(layout).codes) * layout.magnification


def check_subsample(layout: Layout, share: float) -> None:
    count = round(share * _n_clusters(layout))
    too_few = f"it leaves {count:,} clusters to correct, and the least is {_FEWEST_CORRECTED:,}"
    if why := obstacle(layout) or too_few * (count < _FEWEST_CORRECTED and share < 1):
        raise ValueError(f"subsample={share:g} cannot be used: {why}. Leave it out.")


def _is_near_top(value: float, decrement: float) -> bool:
    return decrement < _NEAR_TOP


def sufficient_share(
    layout: Layout, likelihood: IntegratedLikelihood, x: Array, draws: Draws, keys: Array
) -> float | None:
    """Try a few clusters. Return nothing if correcting all of them is as quick."""
    to_params, count = layout.to_params, layout.total_weight * layout.magnification
    order = np.argsort(cluster_keys(layout.sample.labels[Levels.of(layout).codes]))
    tried = np.isin(np.arange(len(keys)), order[:_FEWEST_CORRECTED])
    likelihood = likelihood.on_clusters(tried)
    # At their own maximum these clusters give one answer, whatever else the data hold.
    found = ascend(likelihood, x, Subspace.whole(len(x)), Settings(_STEPS), None, _is_near_top)
    top = found.point.advanced(found.step) if found.converged else likelihood(x)
    trial = SubsampledEquations(
        likelihood, top, draws, keys[tried], 1.0, likelihood.panel.clusters.total_weight / count
    )
    if trial.corrected.n_patterns < _FEW_PATTERNS * tried.sum():
        return None
    at, gaps = trial.with_gaps(top.x[: len(to_params)])
    bread = to_params @ np.linalg.pinv(at.slope)
    own, added = (bread @ at.scores) ** 2, (bread @ gaps) ** 2
    is_measured = own.sum(axis=1) ** 2 > _FEWEST_CARRIERS * (own**2).sum(axis=1)
    gap = (added[is_measured].sum(axis=1) / own[is_measured].sum(axis=1)).max(initial=1e-9)
    share = max(gap / (gap + _ADDED), _FEWEST_CORRECTED / _n_clusters(layout))
    return min(round(math.ceil(share / _STEP) * _STEP, 2), 1.0) if is_measured.any() else 1.0
