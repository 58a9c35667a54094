"""The logs of odds, rate, time and hazard ratios, as functions of the parameters."""

import numpy as np

from panelmpl._arrays import Array


def log_ratios(params: Array, kind: str, k: int) -> Array:
    """The last axis has the `k` slopes, and then any shape."""
    slopes = params[..., :k]
    return -params[..., [k]] * slopes if _takes_shape(params, kind, k) else slopes


def log_ratio_jacobian(params: Array, kind: str, k: int) -> Array:
    if _takes_shape(params, kind, k):
        return np.column_stack([-params[k] * np.eye(k), -params[:k]])
    return np.eye(k, len(params))


def _takes_shape(params: Array, kind: str, k: int) -> bool:
    """Cox's slopes are log hazard ratios as they stand."""
    return kind == "hazard" and params.shape[-1] > k
