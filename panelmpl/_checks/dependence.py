"""Check that the clusters' scores vary no more than the Hessian says that they should."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks import dispersion
from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.integrated import Integrated
from panelmpl._estimators.profile import Profile
from panelmpl._layout.levels import Levels

_FEWEST_CLUSTERS = 20
_SCREENED_ROWS, _SCREENED_CLUSTERS = 60_000, 200
_LEVEL = 0.005
# With errors too small by this factor, a 95% interval covers 88%.
_MATTERS = 1.25


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    # In short clusters plain ML's scores exceed its Hessian even if the rows are independent.
    if likelihood is None or isinstance(case.estimator, Profile):
        return
    if fit.options.is_robust or not fit.converged or fit.counts.n_clusters < _FEWEST_CLUSTERS:
        return
    if any(dispersion.check(case)):
        return
    codes, free = layout.description.informative, fit.free_directions
    if isinstance(case.estimator, Integrated):
        codes, free = Levels.of(layout).codes, np.eye(len(likelihood.top.x))
    description, top, k = layout.description, likelihood.top, layout.description.n_response_params
    bread = Curvature.of(top.hessian, free, description.nobs).covariance
    lines = (layout.to_params @ bread[: len(fit.params)])[:k]
    repeats = layout.repeats(codes)
    repeats = np.ones(len(codes)) if repeats is None else repeats

    # The sandwich's own scores are costly, so they only confirm a suspicion.
    clusters = likelihood.objective.panel.clusters
    chosen = clusters.thinned(max(_SCREENED_ROWS, int(_SCREENED_CLUSTERS * clusters.sizes.mean())))
    part = likelihood.objective.scored_on(chosen, top)
    assert part.scores is not None
    if not _excess(lines, part.scores, part.hessian, repeats[chosen]).any():
        return
    excess = _excess(lines, likelihood.scores(layout, free), top.hessian, repeats)
    # In a two-step fit, part of a variance comes from the first step and is not in question.
    factors = np.nan_to_num(np.sqrt(1 + excess / fit.bse[:k] ** 2))
    if factors.max() > _MATTERS:
        yield Verdict(
            Kind.OVERDISPERSION,
            "The standard errors are too small: that of "
            f"{description.names[factors.argmax()]!r} should be about {factors.max():.1f} times as "
            "large.",
            Remedy(
                "Use {}. The cause may be dependence within clusters or a wrong model, which can "
                "also bias the estimates.",
                {"cov_type": "cluster"},
            ),
        )


@np.errstate(all="ignore")
def _excess(lines: Array, scores: Array, hessian: Array, repeats: Array) -> Array:
    """Return the sandwich's variance less the Hessian's, or zero if that is small or may be chance.

    Each of the `lines` turns a score into its influence on one estimate.
    """
    squares = (lines @ scores / repeats) ** 2
    robust, plain = squares @ repeats, (lines @ -hessian * lines).sum(axis=1)
    noise = np.sqrt((squares - robust[:, None] / repeats.sum()) ** 2 @ repeats)
    is_clear = np.log(robust / plain) > -special.ndtri(_LEVEL / len(lines)) * noise / robust
    return np.where(is_clear & (robust > _MATTERS**2 * plain), robust - plain, 0.0)
