"""Choose the design columns that the data identify, and scale them for the engine."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.clusters import Clusters
from panelmpl._errors import EstimationError, listing, warn
from panelmpl._input.design import Column, Term, build, code_terms
from panelmpl._input.sample import Sample

_CONSTANT = 1e-12
_COLLINEAR = 1e-11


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


def response_columns(
    sample: Sample, rows: Integers, clusters: Clusters, seen: Mask
) -> tuple[Scaled, Array]:
    """Code the formula, leaving out what the intercepts absorb on the `seen` rows.

    Also return the cluster means on which the columns were centred.
    """
    spec = sample.specification
    design = _code(sample, [(), *spec.terms], rows)[1:]
    design += [Column(lag, lag, {lag: 0}) for lag in spec.lags]
    raw = build(design, sample.values, rows)
    centres = clusters.weighted_sum(raw, 1.0 * seen) / clusters.sum(seen)
    centred = clusters.spread(centres)
    np.subtract(raw, centred, out=centred)
    observed = centred if seen.all() else centred * seen
    gram = observed @ observed.T / len(rows)
    absorbed = np.sqrt(gram.diagonal()) <= _CONSTANT * np.sqrt(
        np.einsum("kn,kn->k", raw, raw) / len(rows)
    )
    coded = {column.term for column in design}
    names = [column.name for column, gone in zip(design, absorbed, strict=True) if gone]
    names += [":".join(term) for term in spec.terms if ":".join(term) not in coded]
    if names:
        warn(
            f"Left out {listing(names)}: constant within every informative cluster, so the "
            "intercepts absorb it. Remove it from the formula; its interactions with covariates "
            "that vary can stay.",
            CollinearityWarning,
        )
    scaled = _orthonormal(
        design, raw, centred, gram, ~absorbed, names, "the cluster intercepts and "
    )
    if lost := [lag for lag in spec.lags if lag in scaled.left_out]:
        raise EstimationError(
            f"{listing(lost)} does not vary within clusters beyond the covariates, so its effect "
            "cannot be estimated. The model needs longer spells or fewer covariates."
        )
    return scaled, centres[[column.name not in scaled.left_out for column in design]]


def missingness_columns(sample: Sample, rows: Integers, response: Scaled, prefix: str) -> Scaled:
    terms = sample.specification.missing_terms
    design = response.design if terms is None else _code(sample, terms, rows)
    raw = response.raw if terms is None else build(design, sample.values, rows)
    # Centring on an intercept keeps a covariate far from zero from looking collinear with it.
    centring = np.eye(len(design))
    if terms is not None and () in terms:
        centring[0, 1:] = -raw[1:].mean(axis=1)
    centred = centring.T @ raw
    gram = centred @ centred.T / len(rows)
    varies = np.sqrt(gram.diagonal()) > _CONSTANT * np.abs(raw).max(axis=1)
    gram *= np.outer(varies, varies)
    everything = np.ones(len(design), dtype=bool)
    return _orthonormal(design, raw, centred, gram, everything, [], "", prefix, centring)


def _code(sample: Sample, terms: list[Term], rows: Integers) -> list[Column]:
    factors = sample.specification.factors
    design = code_terms(terms, factors, sample.values, rows)
    for code in dict.fromkeys(code for term in terms for code in term):
        levels, values = factors[code].levels, sample.values[code]
        if levels is not None:
            in_data, in_fit = (
                np.bincount(values[r], minlength=len(levels)) for r in (sample.modelled, rows)
            )
            lost = [levels[k] for k in np.flatnonzero((in_data > 0) & (in_fit == 0))]
            if lost:
                warn(
                    f"Left out the level {listing(lost)} of {code!r}: it occurs only in clusters "
                    "that carry no information. Merge it with another level, or drop its rows.",
                    CollinearityWarning,
                )
    return design


def _orthonormal(
    design: list[Column],
    raw: Array,
    centred: Array,
    gram: Array,
    candidates: Mask,
    left_out: list[str],
    also: str,
    prefix: str = "",
    centring: Array | None = None,
) -> Scaled:
    kept, root = independent_columns(gram, candidates)
    collinear = [prefix + design[k].name for k in np.flatnonzero(candidates) if k not in kept]
    if collinear:
        warn(
            f"Left out {listing(collinear)}: collinear with {also}the columns before it, whose "
            "coefficients take up its effect. Remove one of the collinear terms from the formula.",
            CollinearityWarning,
        )
    if len(kept) < len(design):
        raw, centred = raw[kept], centred[kept]
    whitening = linalg.solve_triangular(root, np.eye(len(kept)), lower=True) if kept else root
    to_params = whitening.T if centring is None else centring[np.ix_(kept, kept)] @ whitening.T
    return Scaled(
        [design[k] for k in kept], raw, whitening @ centred, to_params, left_out + collinear
    )


def independent_columns(gram: Array, candidates: Mask) -> tuple[list[int], Array]:
    """Keep each column that the earlier ones do not explain; return their Cholesky root."""
    kept: list[int] = []
    root = np.zeros(gram.shape)
    for k in np.flatnonzero(candidates):
        rest = gram[k:, k] - root[k:, :k] @ root[k, :k]
        if rest[0] > _COLLINEAR * gram[k, k]:
            root[k:, k] = rest / np.sqrt(rest[0])
            kept.append(int(k))
    return kept, root[np.ix_(kept, kept)]
