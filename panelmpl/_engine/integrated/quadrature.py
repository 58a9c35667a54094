"""Nodes for integrating a cluster's likelihood over a normal level.

The trapezoid rule on even nodes is exact to many digits once their spacing is below the
width of the integrand's sharpest feature. Each cluster gets a window of its own, so that a
long cluster with a narrow posterior needs no more nodes than a short one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.intercepts import solve_intercepts
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import Response

_MOST_NODES = 400


@dataclass(frozen=True)
class Rule:
    """A window ends where the log of the posterior has fallen by `fall`.

    `spacing` is in posterior deviations. A constant cluster's posterior is wide but ends at a
    cliff, so `cliff_spacing` limits it too, in units of the spread of one row's likelihood. The
    window is centred to within about the square of `tolerance`.
    """

    fall: float
    spacing: float
    cliff_spacing: float
    tolerance: float


# Their errors in a cluster's log-likelihood are about 1e-7 and 1e-3.
FINE, COARSE = Rule(17.0, 0.95, 0.3, 1e-6), Rule(7.0, 1.5, 0.75, 1e-6)
# This one's value is not smooth in the parameters to its last digits.
QUICK = Rule(7.0, 1.5, 0.75, 0.1)


def normal_nodes(
    density: DiscreteDensity,
    y: Response,
    indices: Sequence[Array],
    clusters: Clusters,
    sd: float,
    start: Array,
    rule: Rule,
) -> tuple[Array, Array]:
    """Return standard normal nodes, a column per cluster, and the logs of their weights.

    `indices[0]` holds the mean level, and `start` guesses each level's distance from it.
    """
    eta, given = indices[0], density.held_fixed(y, indices[1:])
    sd = float(np.copysign(max(abs(sd), 1e-6), sd))
    prior_share = clusters.spread(1 / (sd**2 * clusters.sizes))

    def penalised(moved: Array, extended: Sequence[Array]) -> tuple[Array, Array]:
        mean, precision, *rest = extended
        slope, curvature = density.score(moved, rest)
        return slope - (moved - mean) * precision, curvature - precision

    extended = [eta, prior_share, *given]
    mode = solve_intercepts(penalised, eta, extended, clusters, start, 1.0, rule.tolerance) / sd
    information = -clusters.sum(density.score(eta + clusters.spread(sd * mode), given)[1])
    spread = (1 + sd**2 * np.maximum(information, 0.0)) ** -0.5

    reach = np.sqrt(2 * rule.fall)
    probes = mode + np.outer([-reach, 0.0, reach], spread)
    at_probes = density.log_density(y, [eta + clusters.spread(sd * probes), *indices[1:]])
    heights = clusters.sum(at_probes) - probes**2 / 2
    # A concave function falls at least in proportion to the distance from its top.
    stretch = rule.fall / np.clip(heights[1] - heights[::2], 1e-9, rule.fall)
    below, above = reach * np.minimum(spread * stretch, 1.0)

    cliff = rule.cliff_spacing / (abs(sd) * np.sqrt(density.row_information))
    needed = np.nan_to_num((below + above) / np.minimum(rule.spacing * spread, cliff), nan=1.0)
    count = int(min(needed.max(), _MOST_NODES)) + 1
    spacing = (below + above) / count
    nodes = mode - below + np.outer(np.arange(count) + 0.5, spacing)
    return nodes, np.log(spacing / np.sqrt(2 * np.pi)) - nodes**2 / 2
