"""The multinomial likelihood given each cluster's counts, by a recursion over its rows.

The chance of the counts is built up row by row, on a table of the counts so far. The commonest
category needs no axis, since it takes the rest. At the cluster's best intercepts its own counts are
the likeliest, so nothing underflows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.threads import map_blocks
from panelmpl._families.base import Family

# Tables are padded to these sides, so that many clusters can share one.
_SIDES = np.unique(np.round(np.append(np.arange(1, 7), 6 * 1.3 ** np.arange(40)))).astype(np.intp)
_NUMBERS_AT_ONCE = 150_000
# In cells of a table, summed over a cluster's rows and over all the clusters, for each parameter.
_MOST_IN_A_CLUSTER, _MOST_WORK, _MOST_FOR_A_ROW = 20_000_000, 1e9, 2000


def is_affordable(sizes: Integers, n_categories: int, n_params: int) -> bool:
    """The largest table of a cluster is that of equal counts."""
    even, more = np.divmod(sizes, n_categories)
    more = (more - 1).clip(0)
    cells = sizes * (even + 2.0) ** more * (even + 1.0) ** (n_categories - 1 - more)
    most = max(_MOST_WORK, _MOST_FOR_A_ROW * sizes.sum())
    return bool(cells.max(initial=0) <= _MOST_IN_A_CLUSTER and cells.sum() * n_params <= most)


class ConditionalMultinomial(Objective):
    def __init__(self, panel: Panel, density: Family) -> None:
        super().__init__(panel, density)
        self._profile, clusters = density.profile_likelihood(panel), panel.clusters
        is_in = panel.y.category == np.arange(len(panel.indices) + 1)[:, None]
        counts = clusters.sum(1.0 * is_in).astype(np.intp)
        self._order = np.argsort(-counts, axis=0, kind="stable")
        self._counts = np.take_along_axis(counts, self._order, axis=0)[1:]
        self._batches = list(self._alike(clusters))

    def _alike(self, clusters: Clusters) -> Iterator[Integers]:
        sides = np.searchsorted(_SIDES, np.vstack([self._counts + 1, clusters.sizes]))
        order = np.lexsort(sides)
        for alike in np.split(order, np.flatnonzero(np.diff(sides[:, order]).any(axis=0)) + 1):
            if len(alike):
                each = _SIDES[sides[:-1, alike[0]]].prod() * self.panel.n_params
                yield from np.array_split(
                    alike, min(-(-len(alike) * each // _NUMBERS_AT_ONCE), len(alike))
                )

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        panel, point = self.panel, self._profile(x, near)
        if not (point.is_valid and self._batches):
            return replace(point, scores=np.zeros((len(x), panel.n_clusters)))
        d = self.density.two_derivatives(panel.y, panel.values(x, point.intercepts))
        seen = panel.y.category == np.arange(1, len(panel.indices) + 1)[:, None]
        p = seen - np.array([d[a,] for a in range(len(seen))])
        p = np.vstack([(1 - p.sum(axis=0)).clip(0) * panel.y.shows[0], p])
        parts = map_blocks(lambda members: self._given_counts(members, p), self._batches)
        logs, by_cluster = (
            np.zeros(panel.n_clusters),
            panel.cluster_gradients(dict(enumerate(1.0 * seen))),
        )
        for members, (own, means, _) in zip(self._batches, parts, strict=True):
            logs[members] = own
            by_cluster[:, members] -= means
        by_cluster = panel.clusters.weighted(by_cluster)
        return replace(
            point,
            value=float(panel.clusters.weighted(panel.clusters.sum(d[()]) - logs).sum()),
            gradient=by_cluster.sum(axis=1),
            hessian=-np.sum([covariance for *_, covariance in parts], axis=0),
            scores=by_cluster,
        )

    def cluster_scores(self, at: Point) -> Array:
        """Every point has them, and one that was advanced has moved too little to matter."""
        return super().cluster_scores(at) if at.scores is None else at.scores

    def _given_counts(self, members: Integers, p: Array) -> tuple[Array, Array, Array]:
        """Return the log chance of some clusters' counts, and the statistic's moments given those.

        The statistic is the sum of each column over the rows in each category. Its covariance is
        summed over the clusters.
        """
        panel, clusters, order = (
            self.panel,
            self.panel.clusters.take(members),
            self._order[:, members],
        )
        places = np.arange(clusters.sizes.max())[:, None]
        rows = panel.clusters.starts[members] + np.minimum(places, clusters.sizes - 1)
        # A shorter cluster is padded with rows that are surely in its commonest category.
        is_real = places < clusters.sizes
        chances = p[order, rows[:, None]] * is_real[:, None]
        chances[:, 0] += ~is_real
        columns = panel.indices[0].columns[:, rows].swapaxes(0, 1) * is_real[:, None]
        total, shares, earlier = _recursion(chances, columns, self._counts[:, members])
        # A row in any other category is one fewer in the commonest.
        categories = np.arange(1, len(order))[:, None, None]
        to_user = 1.0 * (order[1:] == categories) - (order[0] == categories)
        shares = np.einsum("adm,tdm->tam", to_user, shares)
        means = np.einsum("tam,tjm->jam", shares, columns)
        earlier = np.einsum("adm,tdejm->taejm", to_user, earlier)
        earlier = np.einsum("bem,taejm->jbatm", to_user, earlier)
        weighted = clusters.weighted(columns).swapaxes(0, 1)
        across = np.tensordot(earlier, weighted, ((3, 4), (1, 2))).transpose(0, 1, 3, 2)
        in_commonest = order[0] == categories[:, 0]
        # A row's own term needs its chances of the user's categories, the commonest's included.
        chosen = shares + in_commonest
        own = (
            np.eye(len(means[0]))[..., None] * chosen[:, None]
            - chosen[:, None] * in_commonest[:, None]
        )
        own -= in_commonest * shares[:, :, None]
        within = np.einsum("tabm,tjm->jabtm", own, columns)
        within = np.tensordot(within, weighted, ((3, 4), (1, 2))).transpose(0, 1, 3, 2)
        count = panel.n_params
        across, flat = across.reshape(count, count), means.reshape(count, -1)
        covariance = (
            within.reshape(count, count) + across + across.T - clusters.weighted(flat) @ flat.T
        )
        means += columns.sum(axis=0)[:, None] * in_commonest
        return np.log(total), means.reshape(count, -1), covariance


def _recursion(chances: Array, columns: Array, counts: Integers) -> tuple[Array, Array, Array]:
    """Return the chance of the `counts`, and given those, two means for each row and category.

    They are its indicator's, and that indicator's times each category's sums of the earlier rows'
    columns. Arrays start with an axis of rows and end with one of clusters.
    """
    (n_rows, n_columns, count), n_axes = columns.shape, len(counts)
    shape = (*counts.max(axis=1) + 1, count)
    steps = [
        [(..., own, *[slice(None)] * (n_axes - d)) for own in (slice(-1), slice(1, None))]
        for d in range(n_axes)
    ]
    # The chance that the later rows bring the counts from each cell to the cluster's own.
    later = np.zeros((n_rows + 1, *shape))
    later[(n_rows, *counts, np.arange(count))] = 1.0
    for t in reversed(range(n_rows)):
        later[t] = later[t + 1] * chances[t, 0]
        for d, (fewer, more) in enumerate(steps, start=1):
            later[t][fewer] += later[t + 1][more] * chances[t, d]
    # The chance of each cell so far, and that times the mean of each sum.
    moments = np.zeros((1 + n_axes * n_columns, *shape))
    moments[(0,) * (1 + n_axes)] = 1.0
    found, cells = np.empty((n_rows, n_axes, len(moments), count)), list(range(2, 2 + n_axes))
    for t in range(n_rows):
        following = moments * chances[t, 0]
        for d, (fewer, more) in enumerate(steps):
            moved = moments[fewer] * chances[t, d + 1]
            found[t, d] = np.einsum(moved, [0, *cells, 1], later[t + 1][more], [*cells, 1], [0, 1])
            own = slice(1 + d * n_columns, 1 + (d + 1) * n_columns)
            moved[own] += moved[0] * np.expand_dims(columns[t], tuple(range(1, 1 + n_axes)))
            following[more] += moved
        moments = following
    total = later[(0,) * (1 + n_axes)]
    found /= total
    return total, found[:, :, 0], found[:, :, 1:].reshape(n_rows, n_axes, n_axes, n_columns, count)
