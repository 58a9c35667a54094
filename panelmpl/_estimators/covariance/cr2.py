"""Bell and McCaffrey's correction of the groups' influences, which is known as CR2.

A group pulls the fit toward itself, and that shrinks its score. If B is its share of the
information, multiplying the score by the inverse root of I - B restores its variance.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.leverage import Leverage
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

# The information that each row brings, from which a group's leverage follows.
#
# It is the likelihood's own in a model with one index. With a shape, cuts or a missingness model,
# each index is taken apart from the others, so that no group's information can be negative.


# Past these, absorbed levels get no axes of their own.
_MOST_LEVELS, _MOST_LEVEL_CELLS = 300, 10_000_000
_TINY = 1e-300


class WorkingInformation:
    """Axes on which the information is the identity; `to_engine` takes them to the parameters.

    Each of the `parts` has a line for some of the axes, and a column for each row. The squares
    of a group's columns sum to its information.
    """

    def __init__(self, layout: Layout, rows: "Rows", information: Sequence[Array]) -> None:
        self._panel = panel = layout.panel
        self._weights, self._residuals, self._others = rows.weights, rows.residuals, rows.others
        whitenings = dict(zip(rows.lines, map(_whitening, information), strict=True))
        self.parts = [own.T @ rows.lines[a] for a, own in whitenings.items()]
        axes = np.eye(panel.n_params)
        self.to_engine = np.hstack(
            [axes[:, panel.indices[a].parameters] @ own for a, own in whitenings.items()]
        )
        self._level_scores, self._level_slopes = np.empty((0, panel.n_rows)), axes[:0]

    @classmethod
    def of_data(cls, data: Data, point: Point) -> "WorkingInformation":
        """Return each part's own, on the axes of all."""
        rows = data.derive(Rows, point)
        parts = data.gather(lambda _, own: [lines @ lines.T for lines in own.lines.values()], rows)
        return data.derive(cls, rows, [np.sum(own, axis=0) for own in zip(*parts, strict=True)])

    def add_levels(self) -> bool:
        """Give any absorbed levels axes, next to the covariates'; say whether they all fit."""
        if (absorbed := self._panel.absorbed) is None or len(self._level_scores):
            return True
        if len(absorbed) > min(_MOST_LEVELS, _MOST_LEVEL_CELLS // len(self._weights)):
            return False
        roots, k = np.sqrt(self._weights), len(self.parts[0])
        lines = (
            net_of_own(self._panel.effects, absorbed.on_rows(np.eye(len(absorbed))), self._weights)
            * roots
        )
        lines = _whitening(lines @ lines.T).T @ lines
        self.parts[0] = np.vstack([lines, self.parts[0]])
        self.to_engine = np.pad(self.to_engine, ((0, 0), (len(self.parts[0]) - k, 0)))
        self._level_scores = lines * self._residuals / roots
        cross = self._panel.row_gradients(self._others)
        self._level_slopes = lines / roots @ self._panel.clusters.weighted_rows(cross).T
        return True

    def on_levels(self, runs: Clusters, rows: Integers, influence: Array) -> Array:
        """Return the influence along the levels' axes of `runs` with this on the parameters."""
        scores = runs.sum(self._level_scores[:, rows]) + self._level_slopes @ influence
        return np.pad(scores, ((0, self.to_engine.shape[1] - len(scores)), (0, 0)))

    def lost_to_levels(self, groups: Integers, count: int) -> Array:
        """Return the share of each group's score variance that fitting the levels takes away."""
        absorbed = self._panel.absorbed
        assert absorbed is not None
        return self._lost_to(absorbed.codes, self.parts[0], groups, count)

    def _lost_to(
        self, sets: Iterable[Integers], lines: Array, groups: Integers, count: int
    ) -> Array:
        lost = np.zeros(count)
        for codes in sets:
            information = np.bincount(codes, self._weights)
            cells, keys = pd.factorize(groups * len(information) + codes)
            owners, levels = np.divmod(keys, len(information))
            shared = (summed(lines * np.sqrt(self._weights), cells) ** 2).sum(axis=0)
            lost += np.bincount(owners, shared / information[levels], count)
        return lost / (np.bincount(groups, (lines**2).sum(axis=0), count) + _TINY)

    def leverages(self) -> Array:
        """Return each row's share of the information, summed over the axes."""
        return np.sum([np.einsum("kn,kn->n", lines, lines) for lines in self.parts], axis=0)

    def of_all(self, scale: Array) -> Array:
        """Return the information of all the rows, each counted `scale` times."""
        return np.asarray(block_diag(*(lines * scale @ lines.T for lines in self.parts)))

    def of(self, runs: Clusters, rows: Integers, scale: Array | None = None) -> Array:
        """Return the information of `runs` of some rows. `scale` says how often any row counts."""
        count = self.to_engine.shape[1]
        information = np.zeros((len(runs), count, count))
        for size in np.unique(runs.sizes):
            alike, first = np.flatnonzero(runs.sizes == size), 0
            own = rows[runs.starts[alike, None] + np.arange(size)]
            for part in self.parts:
                lines, axes = part[:, own].swapaxes(0, 1), slice(first, first + len(part))
                counted = lines if scale is None else lines * scale[own][:, None]
                information[alike, axes, axes], first = counted @ lines.swapaxes(1, 2), axes.stop
        return information


class Rows:
    """`lines` has each index's columns net of the effects, times the roots of its weights."""

    def __init__(self, layout: Layout, point: Point) -> None:
        panel, clusters = layout.panel, layout.panel.clusters
        with np.errstate(all="ignore"):
            d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
        weights = {
            a: clusters.weighted_rows(np.nan_to_num(np.abs(d[a, a])) + np.zeros(clusters.n_rows))
            for a, index in enumerate(panel.indices)
            if not a or ((a, a) in d and len(index.columns))
        }
        self.weights, self.residuals = weights[0] + _TINY, clusters.weighted_rows(d[0,])
        self.others = {a: slope for a, slope in slopes_of(d, 0).items() if a}
        first = panel.indices[0]
        if panel.enters:
            net = net_of_own(Effects(clusters), first.columns, self.weights)
        elif panel.absorbed is None:
            net = net_of_own(panel.effects, first.columns, self.weights)
        else:
            net = first.columns.copy()
            for line, drift in zip(net, point.drift[first.parameters], strict=True):
                line += panel.effects.on_rows(drift)
        net *= np.sqrt(weights[0])
        self.lines = {
            a: panel.indices[a].columns * np.sqrt(own) if a else net for a, own in weights.items()
        }


def _whitening(information: Array) -> Array:
    sizes, axes = np.linalg.eigh(information)
    is_firm = sizes > 1e-9 * sizes.max(initial=1.0)
    return np.asarray(axes[:, is_firm] / np.sqrt(sizes[is_firm]))


# Along an axis on which a group holds this share, its score is zero by construction.
WHOLE, _MOST_RESTORED = 0.999, 0.8
# For each parameter. Groups with less leverage, or beyond the most, are left as they are.
_LEAST_LEVERAGE, _MOST_GROUPS = 0.01, 30
_ALWAYS_KEPT, _MOST_NUMBERS = 100, 2_000_000


@dataclass(frozen=True)
class Groups:
    """Each group's `influence` on the engine's parameters, and the group of each row of the panel.

    A group may stand for several `repeats`. A row whose variance is known has the group -1.
    """

    influence: Array
    of_rows: Integers
    repeats: Array | None = None
    _lost: list[Array] = field(default_factory=list)

    @property
    def counts(self) -> Array:
        return np.ones(self.influence.shape[1]) if self.repeats is None else self.repeats

    @cached_property
    def single(self) -> Array:
        """The influences, scaled so that their squares sum to the variance."""
        return self.influence if self.repeats is None else self.influence / np.sqrt(self.repeats)

    def lost_to_levels(self, working: WorkingInformation) -> Array:
        """Return the share of each group's score variance that absorbed levels take away."""
        if not self._lost:
            count = self.influence.shape[1]
            lost = working.lost_to_levels(
                np.where(self.of_rows < 0, count, self.of_rows), count + 1
            )
            self._lost.append(lost[:count] / self.counts)
        return self._lost[0]


class _Part(NamedTuple):
    """A part's groups of most leverage, on the working axes, which `to_params` takes to the user's.

    Each has its `shares` of the information, `spreads` of the variance, whose `total` is over all
    the part's rows, the `roots` that correct it, and the axes on which it is `whole`. `products`
    are as in `corrected`.
    """

    shares: Array
    spreads: Array
    roots: Array
    whole: Array
    total: Array
    products: Array
    to_params: Array


def corrected(
    data: Data, working: WorkingInformation, groups: Groups
) -> tuple[Array, Leverage] | None:
    """Return the products of the corrected influences, and after them of the plain ones.

    They are on the user's scale. Return nothing if no group has leverage.
    """
    parts = data.gather(_of_part, working, groups)
    shares, spreads, roots, whole = (
        np.concatenate(own) for own in list(zip(*parts, strict=True))[:4]
    )
    if not len(shares):
        return None
    is_weighted, to_params = data.is_weighted and not data.as_repeats, parts[0].to_params
    total, products = (np.sum(own, axis=0) for own in list(zip(*parts, strict=True))[4:6])
    total = total if is_weighted else np.eye(len(total))
    contrasts = roots @ to_params.T
    pulled, spread = shares @ contrasts, spreads @ contrasts
    leverage = Leverage(
        own=contrasts.swapaxes(1, 2) @ spread,
        left=np.hstack([pulled, spread]) if is_weighted else pulled,
        right=np.hstack([total @ pulled - spread, -pulled]) if is_weighted else -pulled,
        rest=to_params @ (total - spreads.sum(axis=0)) @ to_params.T,
        unseen=to_params @ (whole @ spreads @ whole).sum(axis=0) @ to_params.T,
    )
    if is_weighted:
        # The correction is exact only without weights, so the rest of its bias is scaled away.
        wanted = (to_params @ total @ to_params.T - leverage.unseen).diagonal()
        seen = leverage.seen.diagonal()
        ones = np.ones(len(seen))
        factors = np.append(
            np.sqrt(np.divide(wanted, seen, ones.copy(), where=seen > 0).clip(1, 4)), ones
        )
        products = products * np.outer(factors, factors)
    return products, leverage


def _of_part(layout: Layout, working: WorkingInformation, groups: Groups) -> _Part:
    repeats = groups.counts
    codes = np.where(groups.of_rows < 0, len(repeats), groups.of_rows)
    chosen = with_most_leverage(working, codes, repeats, layout.share)
    influence = groups.influence / repeats
    if len(chosen) and not working.add_levels():
        lost = groups.lost_to_levels(working)
        influence[layout.panel.indices[0].parameters] /= np.sqrt(1 - lost.clip(0, WHOLE))
    distinct, copy_of = np.unique(chosen, return_inverse=True)
    runs, copies = rows_of(codes, distinct), repeats[distinct, None, None]
    shares = spreads = working.of(*runs) / copies
    sizes, axes = np.linalg.eigh(shares)
    is_whole = (sizes > WHOLE)[:, None]
    roots = (axes * ~is_whole / np.sqrt(1 - sizes.clip(0, WHOLE))[:, None]) @ axes.swapaxes(1, 2)
    scores = influence[:, distinct].T @ np.linalg.pinv(working.to_engine).T
    scores += working.on_levels(*runs, groups.influence[:, distinct]).T / copies[:, 0]
    influence[:, distinct] += (
        working.to_engine @ (np.einsum("gab,gb->ga", roots, scores) - scores).T
    )
    total = np.zeros(shares.shape[1:])
    if layout.is_weighted and not layout.as_repeats:
        # A sampling weight enters a score's variance twice, and its information once.
        weights = layout.panel.clusters.weighted_rows(np.ones(len(codes)))
        spreads, total = working.of(*runs, weights), working.of_all(weights)
    lines = np.vstack(
        [layout.to_params @ own for own in (influence * np.sqrt(repeats), groups.single)]
    )
    by_group = (
        own[copy_of] for own in (shares, spreads, roots, axes * is_whole @ axes.swapaxes(1, 2))
    )
    return _Part._make([*by_group, total, lines @ lines.T, layout.to_params @ working.to_engine])


def as_if_left_out(working: WorkingInformation, groups: Groups) -> Groups:
    """Return about the influences that the groups would have on a fit without them.

    That is more than CR2 restores, which leaves errors of skewed flows a tenth too small.
    """
    own = (
        np.bincount(groups.of_rows, working.leverages(), len(groups.counts))
        / working.to_engine.shape[1]
    )
    shares = groups.lost_to_levels(working) + own / groups.counts
    return replace(groups, influence=groups.influence / (1 - shares.clip(0, _MOST_RESTORED)))


def with_most_leverage(
    working: WorkingInformation, codes: Integers, repeats: Array, share: float
) -> Integers:
    """Return the groups to correct in a `share` of the data, each as often as it is repeated."""
    p, count = len(working.to_engine), len(repeats)
    leverage = np.bincount(codes, working.leverages(), count + 1)[:count] / repeats
    most = _ALWAYS_KEPT + int(share * min(_MOST_GROUPS * p, _MOST_NUMBERS // p**2))
    notable = np.flatnonzero(leverage > _LEAST_LEVERAGE / p)
    notable = notable[np.argsort(-leverage[notable], kind="stable")][:most]
    return notable.repeat(repeats[notable].astype(int))[:most]


def rows_of(codes: Integers, chosen: Integers) -> tuple[Clusters, Integers]:
    """Return the chosen groups as runs, and their rows."""
    rows = np.flatnonzero(np.isin(codes, chosen))
    return Clusters(np.bincount(codes[rows])[chosen]), rows[np.argsort(codes[rows], kind="stable")]
