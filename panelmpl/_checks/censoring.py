"""Check that the rows which share a law of censoring are censored alike, if it matters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import TOLERATED
from panelmpl._engine.mpl.intercepts import ModifiedLikelihood
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._families.survival.lifetime import lifetime_of
from panelmpl._input.effects import name_of
from panelmpl._input.sample import Sample
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import sort_into_clusters

_MOST_ROWS, _MOST_LEVELS, _FEWEST_ROWS = 30_000, 20, 15
_MOST_REFITTED_ROWS = 100_000
_LEVEL = 1e-3


def check_censoring(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    sample, family = layout.sample, layout.family
    if not (family.is_censored and case.estimator.is_modified and fit.converged):
        return
    assert isinstance(likelihood, FixedEffectsLikelihood)
    if sample.censoring_groups is not None:
        groups = sample.censoring_groups[sample.modelled]
        if np.median(np.bincount(groups)[groups]) < _FEWEST_ROWS:
            yield Verdict(
                Kind.CENSORING,
                f"Most of censoring_groups have under {_FEWEST_ROWS} rows, and so rough a curve "
                "biases the correction.",
                "Merge those that are followed alike.",
            )
        else:
            yield Verdict()
        return
    rows = sort_into_clusters(sample, np.flatnonzero(sample.modelled))[0]
    few = np.flatnonzero(Clusters(np.ones(len(rows), dtype=np.intp)).thinned(_MOST_ROWS))
    if (residuals := lifetime_of(family).censoring_residuals(few)) is None:
        return
    tests = (
        (_log_rank(residuals, groups[rows[few]]), name, groups)
        for name, groups in _groupings(layout)
    )
    pvalue, name, groups = min(tests, key=lambda test: test[0], default=(np.nan, "", rows))
    if not pvalue < _LEVEL:
        yield Verdict(term=name, pvalue=pvalue)
        return
    shift = _shift(layout, likelihood, pd.factorize(groups, sort=True)[0]) / case.fit.bse
    shift[: layout.description.n_hidden] = 0.0
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift.max())
    if shift.max() > TOLERATED:
        verdict = verdict.failing(
            Kind.CENSORING,
            f"Censoring differs with {name}, but the correction takes one law for all rows. That "
            f"moves {layout.description.names[shift.argmax()]!r} by about {shift.max():.1f} "
            "standard errors.",
            f"Build the model with censoring_groups={name!r}.",
        )
    yield verdict


def _covariates(sample: Sample) -> dict[str, Array]:
    sets = {name_of(labels): codes for codes, labels in sample.given_sets}
    return {code: sample.values[code] for code in sample.specification.factors} | sets


def _groupings(layout: Layout) -> Iterator[tuple[str, Array]]:
    """Yield each covariate that has few values, and the two halves of each other one."""
    for code, values in _covariates(layout.sample).items():
        if values.ndim == 2 and len(values) > 1:
            continue
        probe = np.ravel(values)[layout.rows[:: max(len(layout.rows) // 2000, 1)]]
        if len(pd.unique(probe)) <= _MOST_LEVELS:
            yield code, np.ravel(values)
        elif values.ndim == 2:
            cut = f"{np.median(probe):.4g}"
            yield f"{code} > {cut}", values[0] > float(cut)


def _log_rank(residuals: Array, groups: Array) -> float:
    """Return the p-value."""
    codes = pd.factorize(groups)[0]
    observed, expected = (np.bincount(codes, line) for line in residuals)
    # The curve came from all rows, and these may be only some.
    expected *= observed.sum() / max(expected.sum(), 1e-300)
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1.0)).sum()
    return float(special.chdtrc(max(len(expected) - 1, 1), statistic))


def _shift(layout: Layout, likelihood: FixedEffectsLikelihood, groups: Integers) -> Array:
    """Return how far each estimate would move if each group had its own law."""
    other = layout.with_censoring_groups(groups)
    top, chosen = likelihood.top, layout.panel.clusters.thinned(_MOST_REFITTED_ROWS)

    def gradient(own: Layout) -> Array:
        panel = own.panel.select(chosen)
        ml = ProfileLikelihood(panel, own.family)(likelihood.ml.x)
        return ModifiedLikelihood(panel, own.family, ml, None)(top.x, ml, rough=True).gradient

    change = (gradient(other) - gradient(layout)) / chosen.mean()
    return np.asarray(np.abs(layout.to_params @ np.linalg.solve(top.hessian, change)))
