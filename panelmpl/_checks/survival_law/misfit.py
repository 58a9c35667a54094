"""Test whether survival times follow the fitted law, in clusters of any size.

Under a wrong law the score for the shape goes with the level of the times, or varies too much.
Fitted intercepts and censoring give both signs a mean, so they are set against drawn samples.
"""

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks.survival_law.by_ranks import ENOUGH_CLUSTERS
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._estimators.resampling import Resampler
from panelmpl._layout.layout import Layout

# In more rows, a mere error in the drawn intercepts' law would be significant.
_ROWS, _MOST_ROWS = 3000, 20_000
_SAMPLES = 2


def misfit_pvalue(layout: Layout, params: Array) -> float:
    rng = np.random.default_rng(0)
    try:
        with held_warnings():
            layout = layout.thinned(_ROWS)
            if layout.sample.modelled.sum() > _MOST_ROWS or len(layout.start) < len(params):
                return np.nan
            resampler = Resampler.of(layout, params)
            samples = [layout, *(resampler.draw(layout, rng) for _ in range(_SAMPLES))]
    except EstimationError:
        return np.nan
    if any(len(sample.start) < len(params) for sample in samples):
        return np.nan
    by_row = len(layout.panel.clusters) < ENOUGH_CLUSTERS
    seen, *others = (_scores_and_times(sample, params, by_row) for sample in samples)
    drawn = np.hstack(others)

    def signs(lines: Array) -> Array:
        shape = lines[-2] / seen[-2].std()
        return np.array([np.tanh(shape) * (lines[-1] - seen[-1].mean()), np.abs(shape)])

    # Only the data had the parameters fitted to them, so what the scores explain is taken out.
    centred = drawn[:-1] - drawn[:-1].mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(centred.T, signs(drawn).T, rcond=None)[0].T
    ours, theirs = (signs(lines) - slopes @ lines[:-1] for lines in (seen, drawn))
    gap = ours.mean(axis=1) - theirs.mean(axis=1)
    covariance = np.cov(ours) / ours.shape[1] + np.cov(theirs) / theirs.shape[1]
    return float(special.chdtrc(len(gap), gap @ np.linalg.pinv(covariance) @ gap))


@np.errstate(all="ignore")
def _scores_and_times(layout: Layout, params: Array, by_row: bool) -> Array:
    """Return each unit's scores on the user's scale, the shape's last, and its mean log time."""
    panel, point = layout.panel, layout.profile_at(params)
    scores = np.linalg.solve(layout.to_params.T, layout.family.row_scores(panel, point))
    if by_row:
        return np.nan_to_num(np.vstack([scores, panel.y.log_time]))
    times = panel.clusters.sum(panel.y.log_time * panel.y.event) / panel.clusters.sum(panel.y.event)
    return np.nan_to_num(np.vstack([panel.clusters.sum(scores), times]))
