"""How many groups a sandwich's variance really rests on.

Under the fitted model, the corrected influences of two groups g and h on the estimates have the
covariance `left[g].T @ right[h]`, plus `own[g]` if they are the same group. That gives the mean
and variance of a sandwich, and so the Wishart law that is closest to it. For one contrast these
are the degrees of freedom of Bell and McCaffrey, and for several those of Pustejovsky and Tipton.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelmpl._arrays import Array, Mask

# From here on, intervals are normal and errors are the plain sandwich's.
ENOUGH = 30.0
_MOST_UNSEEN = 0.1

_AT_ONCE = 32


@dataclass
class Leverage:
    """The arrays hold the groups that matter most. The others' influence adds the variance `rest`.

    `unseen` is the variance that no group's influence can show, since one group alone fixes it.
    If the groups were discarded, `df` has each parameter's degrees of freedom. The parameters
    whose unseen variance was taken `from_controls` are marked.
    """

    own: Array
    left: Array
    right: Array
    rest: Array
    unseen: Array
    df: Array | None = None
    from_controls: Mask | None = None

    def without_groups(self) -> Self:
        """Keep only totals, since a group may be a single row."""
        df = self.singly(np.eye(len(self.rest)))
        none = {name: getattr(self, name)[:0].copy() for name in ("own", "left", "right")}
        return replace(self, rest=self.seen, df=df, **none)

    @classmethod
    def of_even_groups(cls, covariance: Array, count: int) -> Self:
        """Return the leverage that gives every contrast `count` degrees of freedom."""
        unshared, zero = np.zeros((count, 1, len(covariance))), 0 * covariance
        return cls(np.array([covariance / count] * count), unshared, unshared, zero, zero)

    @property
    def seen(self) -> Array:
        """The mean of the corrected sandwich."""
        shared = np.tensordot(self.left, self.right, ([0, 1], [0, 1]))
        return np.asarray(self.own.sum(axis=0) + shared + self.rest)

    def rests_on_one_group(self, contrasts: Array) -> Mask:
        seen, unseen = (variances(contrasts, part) for part in (self.seen, self.unseen))
        return np.asarray(unseen > _MOST_UNSEEN * (seen + unseen))

    def singly(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each contrast."""
        seen = variances(contrasts, self.seen)
        df, units = np.full(len(seen), np.inf), contrasts[seen > 0] / np.sqrt(seen[seen > 0, None])
        batches = np.array_split(units[:, None], len(units) // _AT_ONCE + 1)
        df[seen > 0] = [own for batch in batches for own in self._wishart(batch)]
        return np.where(self.rests_on_one_group(contrasts), 1.0, df)

    def jointly(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the covariance of independent contrasts."""
        total = contrasts @ (self.seen + self.unseen) @ contrasts.T
        if not (total.diagonal() > 0).all():
            return np.inf
        scale = total.diagonal() ** -0.5
        sizes, axes = np.linalg.eigh(total * np.outer(scale, scale))
        unit = (axes / np.sqrt(sizes.clip(1e-14))).T * scale @ contrasts
        is_unseen = np.linalg.eigvalsh(unit @ self.unseen @ unit.T)[-1] > _MOST_UNSEEN
        return 1.0 if is_unseen else self._wishart(unit[None])[0]

    def _wishart(self, units: Array) -> list[float]:
        """Each set of contrasts in `units` has the identity as its covariance."""
        if self.df is not None:
            shares = (units**2).sum(axis=1) * self.rest.diagonal()
            return list(shares.sum(axis=1) / (shares @ (1 / self.df) + 1e-300))
        # One product serves all the sets. Its axes are the set, the group and the contrast.
        left, right, own = (
            np.tensordot(units, side, (2, 2)).swapaxes(1, 2)
            for side in (self.left, self.right, self.own)
        )
        return list(map(_wishart_df, left, right, own @ units[:, None].swapaxes(2, 3)))


def _wishart_df(left: Array, right: Array, own: Array) -> float:
    count, q, _ = own.shape
    right, spread = right.reshape(count * q, -1), 0.0
    # A few groups at a time, since all their pairs together can be large.
    for some in np.array_split(np.arange(count), min(1 + (count * q) ** 2 // 10**6, count)):
        pairs = (left[some].reshape(len(some) * q, -1) @ right.T).reshape(-1, q, count, q)
        pairs[np.arange(len(some)), :, some] += own[some]
        spread += np.einsum("gsht,gths->", pairs, pairs)
        spread += (np.einsum("gshs->gh", pairs) ** 2).sum()
    return max(q * (q + 1) / spread, 1.0) if spread > 0 else np.inf


def variances(contrasts: Array, covariance: Array) -> Array:
    return np.asarray((contrasts @ covariance * contrasts).sum(axis=1))
