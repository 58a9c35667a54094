"""Choose the design columns that the data identify, and scale them for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import EstimationError, listing, warn
from panelmpl._input.effects import name_of
from panelmpl._input.formulas.design import Column, Term, build, code_terms
from panelmpl._input.formulas.factors import Factor
from panelmpl._input.sample import Sample, Specification
from panelmpl._layout.description import Description
from panelmpl._layout.dummies import dummy_columns
from panelmpl._layout.effects import FittedEffects
from panelmpl._layout.rank import compress, independent_columns, rounding_noise
from panelmpl._layout.rows import observations, sort_into_clusters

# With a margin, what centring on absorbed sets may leave of a column that they absorb.
_LEFT_BY_ITERATION = 1e-7


@dataclass(frozen=True)
class Scaled:
    """Design columns, and the same columns made orthonormal.

    Coefficients `x` of the orthonormal columns are `to_params @ x` on the user's scale.
    """

    design: list[Column]
    raw: Array
    columns: Array
    to_params: Array
    left_out: list[str]


@dataclass(frozen=True)
class ColumnChooser:
    """Columns come from the formulas, or else from an `earlier` description.

    If that `is_final`, as for a saved model, all its columns are kept whatever today's rules.
    """

    sample: Sample
    rows: Integers
    earlier: Description | None = None
    is_final: bool = False

    def response(self, fitted: FittedEffects, seen: Mask) -> tuple[Scaled, Array]:
        """Leave out what the effects absorb on the `seen` rows.

        Also return the effects on which the columns were centred.
        """
        spec, effects, clusters = self.sample.specification, fitted.effects, fitted.effects.clusters
        design = self._response_design()
        raw = build(design, self.sample.values, self.rows)
        is_hidden = np.array([column.is_hidden for column in design], dtype=bool)
        centres = clusters.weighted_sum(raw, 1.0 * seen) / clusters.sum(seen)
        centred = clusters.spread(centres)
        np.subtract(raw, centred, out=centred)
        lines, noise = self._measure(raw, centred if seen.all() else centred * seen)
        absorbed = np.linalg.norm(lines, axis=1) <= noise
        in_levels = np.zeros(len(design), dtype=bool)
        if not effects.are_intercepts and len(design):
            centres, centred = _centre_on_all(fitted, centres, centred)
            noise = np.maximum(noise, _LEFT_BY_ITERATION * np.linalg.norm(lines, axis=1))
            lines = compress(centred)
            in_levels = ~absorbed & (np.linalg.norm(lines, axis=1) <= noise)
        elif not effects.are_intercepts:
            centres = np.empty((0, len(effects)))
        elif is_hidden.any():
            in_levels = ~absorbed & _within_span(lines, noise, is_hidden & ~absorbed)
        coded = {column.term for column in design}
        names = [
            column.name for column, gone in zip(design, absorbed & ~is_hidden, strict=True) if gone
        ]
        names += [":".join(term) for term in spec.terms if ":".join(term) not in coded]
        # A main effect that came with its interaction is no mistake, and the summary notes it.
        unwarned = _main_effects(design, absorbed | in_levels, spec.terms) | {*spec.slopes}
        unwarned |= _separating(design, spec)
        if mistaken := [name for name in names if name not in unwarned]:
            warn(
                f"Left out {listing(mistaken)}: constant within every informative cluster, so the "
                "intercepts absorb it. Remove it from the formula; its interactions with "
                "covariates that vary can stay.",
                CollinearityWarning,
            )
        lost = [column.name for column, gone in zip(design, in_levels, strict=True) if gone]
        if mistaken := [name for name in lost if name not in unwarned]:
            warn(
                f"Left out {listing(mistaken)}: absorbed by the effects of "
                f"{self._further_effects()}, alone or with the intercepts. Remove it "
                "from the formula.",
                CollinearityWarning,
            )
        references = _spare_references(design, spec.factors, lines, noise, absorbed | in_levels)
        names += lost + [design[k].name for k in np.flatnonzero(references)]
        absorbed |= in_levels | references
        kept, whitening = independent_columns(lines, noise, ~absorbed)
        absorbed |= is_hidden
        others = [c.name for k, c in enumerate(design) if k not in kept and not absorbed[k]]
        if others and spec.events:
            _require_separate_events(design, spec, lines, noise, ~absorbed | is_hidden, len(others))
        _warn_of_collinear(others, "the cluster intercepts and ")
        if lost := [lag for lag in spec.lags if lag in names + others]:
            raise EstimationError(
                f"{listing(lost)} does not vary within clusters beyond the covariates, so its "
                "effect cannot be estimated. If a covariate is that lag, remove it: the model "
                "builds its own. Otherwise it needs longer spells or fewer covariates."
            )
        if len(kept) < len(design):
            design, raw, centred = [design[k] for k in kept], raw[kept], centred[kept]
        return Scaled(design, raw, whitening @ centred, whitening.T, names + others), centres[kept]

    def _response_design(self) -> list[Column]:
        sample, earlier, spec = self.sample, self.earlier, self.sample.specification
        if earlier is None:
            design = self._code([(), *spec.terms], self.rows, sample.modelled)[1:]
            design += [Column(lag, lag, {lag: 0}) for lag in spec.lags]
        elif earlier.joint_sets:
            design = earlier.design
        else:
            return earlier.design
        return (dummy_columns(sample, self.rows) if sample.has_dummies else []) + design

    def _further_effects(self) -> str:
        slopes = (f"each cluster's slope on {name}" for name in self.sample.specification.slopes)
        return " and ".join([*map(name_of, self.sample.absorbed_labels), *slopes])

    def missingness(self, prefix: str, at_risk: Mask) -> Scaled:
        """Only the rows `at_risk` count, and the scaled columns are zero in the others."""
        spec = self.sample.specification
        terms = spec.missing_terms
        if self.earlier is not None:
            design = next(own for own in self.earlier.indices if own.prefix).columns or []
        else:
            design = self._code_at_risk(terms or [], at_risk)
        raw = build(design, self.sample.values, self.rows)
        # Centring on an intercept keeps a covariate far from zero from looking collinear with it.
        centring = np.eye(len(design))
        if () in (terms or []):
            centring[0, 1:] = -raw[1:].mean(axis=1, where=at_risk)
        centred = centring.T @ raw * at_risk
        everything = np.ones(len(design), dtype=bool)
        kept, whitening = independent_columns(*self._measure(raw, centred), everything)
        others = [prefix + column.name for k, column in enumerate(design) if k not in kept]
        # Terms that the model supplied, or that its visits' intercepts hold, are no slip.
        if spec.missing_formula is not None and spec.visits_without_leavers is None:
            _warn_of_collinear(others, "")
        to_params = centring[np.ix_(kept, kept)] @ whitening.T
        design = [design[k] for k in kept]
        return Scaled(design, raw[kept], whitening @ centred[kept], to_params, others)

    def _measure(self, raw: Array, centred: Array) -> tuple[Array, Array]:
        lines = compress(centred)
        return lines, rounding_noise(raw, np.linalg.norm(lines, axis=1)) * (not self.is_final)

    def _code_at_risk(self, terms: list[Term], at_risk: Mask) -> list[Column]:
        """A level that no row at risk has, such as the first visit, needs no coefficient."""
        if not at_risk.any():
            raise EstimationError(
                "Nobody leaves at a visit for which an informative cluster is scheduled, so there "
                "is no dropout to model. Use the model for complete responses."
            )
        if at_risk.all():
            return self._code(terms, self.rows, self.sample.modelled)
        rows = sort_into_clusters(self.sample, np.flatnonzero(self.sample.modelled))[0]
        observed = observations(self.sample, rows)
        later = rows[~(observed.opens | observed.nobody_leaves)]
        design = self._code(terms, self.rows[at_risk], later)
        for code, scores in (piece for column in design for piece in column.pieces.items()):
            if np.ndim(scores):
                levels = self.sample.values[code]
                scores[np.setdiff1d(levels[rows], levels[later])] = 0.0
        return design

    def _code(self, terms: list[Term], rows: Integers, among: Integers | Mask) -> list[Column]:
        """Use the levels in `rows`, and warn of any others `among` the rows that could count."""
        sample, factors = self.sample, self.sample.specification.factors
        design = code_terms(terms, factors, sample.values, rows)
        for code in dict.fromkeys(code for term in terms for code in term):
            levels, values = factors[code].levels, sample.values[code]
            if levels is None:
                continue
            lost = np.setdiff1d(values[among], values[rows])
            if len(lost):
                warn(
                    f"Left out the level {listing(levels[k] for k in lost)} of {code!r}: it occurs "
                    "only in clusters that carry no information. Merge it with another level, or "
                    "drop its rows.",
                    CollinearityWarning,
                )
        return design


def _main_effects(design: list[Column], is_gone: Mask, terms: list[Term]) -> set[str]:
    """Return the terms that are part of an interaction that stays, and their columns."""
    staying = [set(column.pieces) for column, gone in zip(design, is_gone, strict=True) if not gone]
    parts = {":".join(term) for term in terms if any(set(term) < whole for whole in staying)}
    return parts | {column.name for column in design if column.term in parts}


def _separating(design: list[Column], spec: Specification) -> set[str]:
    """Return the terms whose rows the user asked to drop, their main effects, and their columns."""
    wholes = [set(column.pieces) for own in spec.separations for column in own.columns]
    terms = {":".join(term) for term in spec.terms if any(set(term) <= whole for whole in wholes)}
    return terms | {column.name for column in design if column.term in terms}


def _spare_references(
    design: list[Column], factors: Mapping[str, Factor], lines: Array, noise: Array, is_gone: Mask
) -> Mask:
    """Mark the columns of a named reference level that the other columns make redundant.

    patsy gives a factor a column for every level if its term lacks a main effect.
    """
    is_reference = np.array(
        [
            not c.is_hidden
            and any(factors[code].is_named_reference(piece) for code, piece in c.pieces.items())
            for c in design
        ],
        dtype=bool,
    )
    spare = is_reference & ~is_gone
    if spare.any():
        order = np.argsort(is_reference, kind="stable")
        spare[order[independent_columns(lines[order], noise[order], ~is_gone[order])[0]]] = False
    return spare


def _require_separate_events(
    design: list[Column], spec: Specification, lines: Array, noise: Array, among: Mask, lost: int
) -> None:
    """To leave out any column that is collinear with an event's would shift its whole path."""
    codes = {c for c, own in spec.factors.items() if spec.events.keys() & own.expression.columns}
    among = among & ~np.array([bool(codes & column.pieces.keys()) for column in design])
    is_hidden = np.array([column.is_hidden for column in design])
    kept = independent_columns(lines, noise, among)[0]
    if codes and np.sum(among & ~is_hidden) - np.sum(~is_hidden[kept]) < lost:
        raise EstimationError(
            f"The effects of {listing(sorted(codes))} cannot all be told from the intercepts and "
            "the other terms. Add clusters that are never treated, leave out those treated from "
            "the start, pool distant periods with window=, or name more periods in ref=."
        )


def _centre_on_all(fitted: FittedEffects, centres: Array, centred: Array) -> tuple[Array, Array]:
    """Go on from columns that are centred on their clusters."""
    shifts = fitted.fitted(centred)
    for line, own in zip(centred, shifts, strict=True):
        line -= fitted.effects.on_rows(own)
    shifts[:, : centres.shape[1]] += centres
    return shifts, centred


def _within_span(lines: Array, noise: Array, spanning: Mask) -> Mask:
    """Mark the other lines that the `spanning` ones explain."""
    kept, whitening = independent_columns(lines, noise, spanning)
    basis = whitening @ lines[kept]
    rest = np.linalg.norm(lines - lines @ basis.T @ basis, axis=1)
    return np.asarray(~spanning & (rest <= noise))


def _warn_of_collinear(names: list[str], also: str) -> None:
    if names:
        warn(
            f"Left out {listing(names)}: collinear with {also}the columns before it, whose "
            "coefficients take up its effect. Remove one of the collinear terms from the formula.",
            CollinearityWarning,
        )
