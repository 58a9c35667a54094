"""Tell the columns that add something from those that add only their rounding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array, Integers, Mask

# Noise as a share of a column's size, with a margin, for doubles and for single precision.
_DOUBLE, _SINGLE = 1e-12, 1e-6
# A measurement is seldom stored to more than six digits of its variation.
_MEASURED = 2e-6
_PROBED_ROWS = 2000
_CONSTANT, _COLLINEAR = 1e-12, 1e-6


def rounding_noise(raw: Array, spread: Array) -> Array:
    """Return the variation that rounding alone could give each line of `raw`.

    Whole numbers are exact, so powers of a calendar year keep the little that sets them apart.
    """
    size = np.sqrt(np.einsum("kn,kn->k", raw, raw) / raw.shape[1])
    noise = _DOUBLE * size
    for k, probe in enumerate(raw[:, _probed_rows(raw.shape[1])]):
        if _has_single_precision(probe[probe != 0]):
            noise[k] = _SINGLE * size[k]
        if len(np.unique(probe)) > len(probe) / 2 and (probe % 1 != 0).any():
            noise[k] = max(noise[k], _MEASURED * spread[k])
    return noise


@lru_cache(maxsize=16)
def _probed_rows(count: int) -> Integers:
    return np.unique(np.random.default_rng(0).integers(count, size=_PROBED_ROWS))


def _has_single_precision(values: Array) -> bool:
    """Such numbers keep their short mantissas when they are widened, or whole numbers added."""
    if not len(values):
        return False
    fractions, exponents = np.frexp(values)
    mantissas = np.abs(fractions * 2.0**53).astype(np.int64)
    bits = 53 - np.log2(mantissas & -mantissas)
    finest = (exponents - bits).min()
    is_exact = finest >= 0 and exponents.max() <= 24
    return bool((22 <= bits.max() <= 24 and not is_exact) or (bits.max() <= 32 and finest <= -12))


def compress(columns: Array) -> Array:
    """Return short lines with the mean products that these long ones have."""
    gram = columns @ columns.T / columns.shape[1]
    try:
        root: Array = np.linalg.cholesky(gram)
        if (root.diagonal() ** 2 > 1e-6 * gram.diagonal()).all():
            return root
    except np.linalg.LinAlgError:
        pass
    # The products have squared away what separates nearly collinear columns.
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T / float(np.sqrt(columns.shape[1]))


def independent_columns(lines: Array, noise: Array, candidates: Mask) -> tuple[list[int], Array]:
    """Keep each line that the earlier ones do not explain to within noise, theirs included.

    Also return the triangular matrix that makes the kept lines orthonormal.
    """
    kept: list[int] = []
    basis, whitening = np.zeros(lines.shape), np.zeros((len(lines), len(lines)))
    for k in np.flatnonzero(candidates):
        rest, weights = lines[k], np.eye(1, len(lines), int(k))[0]
        for _ in range(2):  # A second pass removes what rounding left of the first.
            shares = basis[:k] @ rest
            rest, weights = rest - shares @ basis[:k], weights - shares @ whitening[:k]
        length = linalg.norm(rest)
        if length > linalg.norm(weights * noise):
            basis[k], whitening[k] = rest / length, weights / length
            kept.append(int(k))
    return kept, whitening[np.ix_(kept, kept)]


@dataclass(frozen=True)
class Basis:
    """Elimination the clusters' traits into a constant, and lines that are orthonormal."""

    means: Array
    kept: list[int]
    whitening: Array

    @classmethod
    def of(cls, traits: Array, sizes: Array) -> Basis:
        """Keep the traits that vary by more than the rounding of numbers of these `sizes`."""
        means = traits.mean(axis=1, keepdims=True)
        lines = compress(traits - means)
        noise = _CONSTANT * sizes + _COLLINEAR * np.linalg.norm(lines, axis=1)
        return cls(means, *independent_columns(lines, noise, np.ones(len(traits), dtype=bool)))

    def __call__(self, traits: Array) -> Array:
        centred = (traits - self.means)[self.kept]
        return np.vstack([np.ones(traits.shape[1]), self.whitening @ centred])
