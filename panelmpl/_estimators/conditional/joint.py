"""The conditional estimator for a logit with responses missing not at random."""

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import Settings, ascend
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Index, Panel
from panelmpl._estimators.conditional.equations import GammaSolution, MissingnessEquations
from panelmpl._estimators.conditional.logit import ConditionalLogit
from panelmpl._families.links import Logit
from panelmpl._families.missingness import FAR
from panelmpl._layout.layout import Layout


@dataclass(frozen=True)
class JointSolution:
    """The estimates (beta, gamma1, gamma2), and each cluster's influence on them."""

    x: Array
    influence: Array
    flat: Array
    converged: bool
    iterations: int


def solve_jointly(
    layout: Layout,
    equations: MissingnessEquations,
    gamma: GammaSolution,
    informative: Mask,
    held: bool,
    settings: Settings,
) -> JointSolution:
    """Fit beta given gamma, and linearise both sets of equations.

    Among observed rows the model is a logit with an offset that depends on gamma alone.
    `informative` marks the clusters of `equations` that are in the layout's panel.
    """
    panel = layout.panel
    seen = np.flatnonzero(panel.y.missing == 0)
    x, z = panel.indices[0].columns[:, seen], panel.indices[1].columns[:, seen]
    a = np.einsum("k,kn->n", gamma.gamma1, z)
    known = layout.gamma2_offsets_of(layout.rows[seen])
    kept0, kept1 = Logit(-a), Logit(-a - gamma.gamma2 - (0.0 if known is None else known))
    offset = panel.offset[seen] + kept1.log_success() - kept0.log_success()
    clusters = Clusters(
        panel.clusters.sum(panel.y.missing == 0).astype(np.intp), panel.clusters.weights
    )
    family, y = layout.family.given_observed(panel.y.take(seen))

    def likelihood(columns: Array) -> ConditionalLogit:
        index = Index(columns, slice(0, len(columns)))
        return ConditionalLogit(Panel(y, (index,), offset, clusters, len(columns)), family)

    k = len(x)
    top = ascend(likelihood(x), np.zeros(k), Subspace.whole(k), settings)
    # The offset's derivatives in gamma, as extra columns, yield the cross derivatives.
    extended = np.vstack([x, z * (kept0.slope1 - kept1.slope1), -kept1.slope1])
    point = likelihood(extended)(np.pad(top.point.x, (0, len(z) + 1)), scores=True)
    assert point.scores is not None
    beta = Curvature.of(point.hessian[:k, :k], np.eye(k), len(seen))

    on_gamma, flat_gamma = _influence_on_gamma(equations, gamma, held or abs(gamma.gamma2) == FAR)
    scores = point.hessian[:k, k:] @ on_gamma
    scores[:, informative] += point.scores[:k]
    flat = [np.pad(beta.flat, ((0, len(z) + 1), (0, 0))), np.pad(flat_gamma, ((k, 1), (0, 0)))]
    return JointSolution(
        x=np.concatenate([top.point.x, gamma.gamma1, [gamma.gamma2]]),
        influence=np.vstack([beta.covariance @ scores, on_gamma]),
        flat=np.hstack(flat),
        converged=top.converged and gamma.converged,
        iterations=top.iterations,
    )


def _influence_on_gamma(
    equations: MissingnessEquations, gamma: GammaSolution, held: bool
) -> tuple[Array, Array]:
    z, clusters = equations.z, equations.clusters
    curvature = Curvature.of(gamma.hessian, np.eye(len(z)), clusters.n_rows)
    on_gamma1 = -curvature.covariance @ clusters.sum(z * gamma.residual)
    if held:
        return np.vstack([on_gamma1, np.zeros(len(clusters))]), curvature.flat
    by_gamma2, guess = gamma.slope * equations.y.one, equations.guess[None]
    sensitivity = equations.moments(replace(gamma, residual=by_gamma2), guess).sum()
    on_gamma2 = -equations.moments(gamma, guess) / sensitivity
    follows = -curvature.covariance @ (z * by_gamma2).sum(axis=1)
    return np.vstack([on_gamma1 + follows[:, None] * on_gamma2, on_gamma2]), curvature.flat
