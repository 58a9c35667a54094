"""A dummy that switches on at different times, beside effects of time.

Its coefficient sets later cohorts against earlier ones that are already treated. If the effects
differ, it is then far from their mean, and can have the other sign (Goodman-Bacon 2021). Both it
and the mean are weighted sums of the rows' working responses, so one pass gives a Hausman test.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import no_method_is_right
from panelmpl._engine.joint.system import EffectSystem
from panelmpl._estimators.findings import Kind
from panelmpl._families.features import Feature
from panelmpl._input.formulas.design import build
from panelmpl._layout.layout import Layout

_LEVEL, _TINY = 0.01, 1e-300
# The weight that is left to a treated row, so that every effect still has an estimate.
_LEFT, _TOLERANCE = 1e-6, 1e-7


def check_staggered(case: Case) -> Iterator[Verdict]:
    layout = case.layout
    if Feature.JOINT_EFFECTS not in layout.family.takes or not case.fit.converged:
        return
    verdicts = [_verdict(case, *found) for found in _staggered_dummies(layout)]
    if verdicts and not no_method_is_right(layout):
        yield max(verdicts, key=lambda own: (bool(own.problem), own.shift))


def _staggered_dummies(layout: Layout) -> Iterator[tuple[int, Mask, Integers, Integers]]:
    """Yield each one's place, and its rows' values, periods and first treated periods."""
    sample, design, clusters = layout.sample, layout.description.design, layout.panel.clusters
    spec, rows = sample.specification, layout.rows
    factors = [term[0] for term in spec.terms if len(term) == 1]
    sets = [codes for codes, _ in sample.given_sets]
    sets += [sample.values[code] for code in factors if len(spec.factors[code].levels or []) > 2]
    for k, column in enumerate(design if sets else []):
        columns = {name for code in column.pieces for name in _read_by(layout, code)}
        is_alone = sum(column.pieces.keys() <= own.pieces.keys() for own in design) == 1
        if column.is_hidden or not is_alone or columns & {*spec.events, *spec.lags}:
            continue
        if not np.isin(build([column], sample.values, rows[:1000]), (0, 1)).all():
            continue
        values = build([column], sample.values, rows)[0]
        for periods in (_in_order(codes[rows], sample.periods, rows) for codes in sets):
            never = periods.max() + 1
            firsts = clusters.spread(-clusters.max(-np.where(values == 1, periods, never)))
            switches = firsts[(firsts < never) & (values == 0)]
            if (values == (periods >= firsts)).all() and len(switches) and np.ptp(switches):
                yield k, values == 1, periods, firsts
                break


def _read_by(layout: Layout, code: str) -> list[str]:
    factor = layout.description.specification.factors.get(code)
    return [] if factor is None else factor.expression.columns


def _in_order(codes: Integers, periods: Array | None, rows: Integers) -> Integers:
    """Labels such as "wave 10" do not sort as time does."""
    if periods is None:
        return codes
    means = np.bincount(codes, np.nan_to_num(periods[rows])) / np.maximum(np.bincount(codes), 1)
    return np.asarray(np.unique(means, return_inverse=True)[1][codes])


def _verdict(case: Case, k: int, is_on: Mask, periods: Integers, firsts: Integers) -> Verdict:
    layout, panel, clusters = case.layout, case.layout.panel, case.layout.panel.clusters
    point = layout.profile_at(case.fit.params)
    d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
    weights = clusters.weighted_rows(np.abs(d[0, 0]) + np.zeros(panel.n_rows)) + _TINY
    others = [own for j, own in enumerate(layout.description.design) if j != k]
    columns = build(others, layout.sample.values, layout.rows)

    # The mean counts each cell by its rows, if its cluster and its period have an untreated one.
    counts = layout.weights_by_row[layout.rows] * is_on * clusters.spread(clusters.max(~is_on))
    counts *= np.isin(periods, periods[~is_on])
    cells = np.unique(firsts * (periods.max() + 1) + periods, return_inverse=True)[1]
    target = weights * (np.bincount(cells, counts) / np.bincount(cells, weights))[cells]
    untreated = weights * np.where(is_on, _LEFT, 1.0)
    mean = _net(layout, target / untreated, columns, untreated) * untreated
    pooled = _net(layout, 1.0 * is_on, columns, weights) * weights

    gap = pooled / (pooled @ is_on) - mean / (mean @ is_on + _TINY)
    influence = clusters.sum(gap * clusters.weighted_rows(d[0,]) / weights)
    repeats = layout.repeats(layout.description.informative)
    variance = (influence**2 / (1.0 if repeats is None else repeats)).sum()
    bias, name = influence.sum(), layout.description.names[k]
    pvalue = 2 * special.ndtr(-abs(bias) / np.sqrt(variance + _TINY))
    verdict = Verdict(term=name, pvalue=pvalue, shift=abs(bias) / case.fit.bse[k])
    if not (pvalue < _LEVEL and verdict.shift > 1):
        return verdict
    return verdict.failing(
        Kind.STAGGERED,
        f"{name!r} switches on at different times, and its effect differs between cohorts or "
        "changes over time. Its coefficient uses treated rows as controls, and is off the mean "
        f"effect by roughly {bias:+.2g}, or {verdict.shift:.1f} standard errors.",
        "Write att(first) in its place and pass time=, where first is each cluster's first "
        "treated period, or NaN." + " Leave out feedback." * layout.sample.specification.feedback,
    )


def _net(layout: Layout, line: Array, columns: Array, weights: Array) -> Array:
    """Return what the effects and the `columns` leave of a line, by weighted least squares."""
    effects, lines = layout.panel.effects, np.vstack([line, columns])
    lines -= effects.on_rows(EffectSystem(effects, weights).fitted(lines, _TOLERANCE))
    line, columns = lines[0], lines[1:] / (np.sqrt(lines[1:] ** 2 @ weights)[:, None] + _TINY)
    weighted = columns * weights
    slopes = np.linalg.lstsq(weighted @ columns.T, weighted @ line, rcond=1e-12)[0]
    return np.asarray(line - slopes @ columns)
