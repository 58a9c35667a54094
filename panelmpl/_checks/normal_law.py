"""Check that an integrated fit does not owe its estimates to the normal law of the levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import no_method_is_right, use
from panelmpl._checks.hausman import Estimate, clear_gap, largest
from panelmpl._engine.integrated import COARSE
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.integrated import fit_law, integrated_likelihood
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.registry import consistent
from panelmpl._layout.levels import Levels, lay_out_levels

_MOST_ROWS, _DRAWS = 30_000, 100
# A law this narrow suggests totals that vary less than any law allows.
_LEVEL, _SMALL_SD = 0.005, 0.1


def check_normal_law(case: Case) -> Iterator[Verdict]:
    layout, fit, k = case.layout, case.fit, case.layout.description.n_response_params
    if not (
        case.estimator.correction is Correction.NORMAL_LAW and fit.converged
    ) or no_method_is_right(layout):
        return
    method, levels = consistent(layout), lay_out_levels(layout, _MOST_ROWS)
    assert method is not None
    # The ML fit stays in the memo, and the orthogonal one is of these levels alone.
    memo = {key: value for key, value in layout.memo.items() if key != Orthogonal.name}
    some = replace(layout, memo=memo | {"levels": levels})
    task = replace(case.task, data=some, options=replace(fit.options, R=_DRAWS), start=None)
    if (reference := Estimate.consistent(task, fit, levels.codes)) is None:
        return
    pair = Estimate.integrated(layout, fit, levels), reference
    worst, size = largest(layout, clear_gap(layout, *pair, 0.0), fit.bse)
    verdict = Verdict(term=layout.description.names[worst], shift=size)
    if size <= 1:
        yield verdict
        return
    least = 0.0 if _are_too_alike(case, levels) else -special.ndtri(_LEVEL / (2 * k))
    gap = clear_gap(layout, *pair, least)
    worst, size = largest(layout, gap, fit.bse)
    if size > 1:
        verdict = Verdict(term=layout.description.names[worst], shift=size).failing(
            Kind.WRONG_LAW,
            "The normal law for the clusters' levels does not fit, as in matched sets. It moves "
            f"{layout.description.names[worst]!r} by about {gap[worst]:+.2g}, or {size:.1f} "
            "standard errors.",
            use(method),
        )
    yield verdict


def _are_too_alike(case: Case, levels: Levels) -> bool:
    """Whether the clusters' totals vary less than any law allows, so that no gap is chance."""
    assert case.likelihood is not None
    if abs(case.likelihood.top.x[-1]) > _SMALL_SD:
        return False
    likelihood = integrated_likelihood(case.layout, COARSE, levels)
    top = fit_law(likelihood, case.layout.to_engine(case.fit.params), case.fit.options.settings)
    scores = likelihood(np.append(top.x[:-1], _SMALL_SD), top, scores=True).scores
    assert scores is not None
    return bool(scores[-1].sum() < special.ndtri(_LEVEL) * np.linalg.norm(scores[-1]))
