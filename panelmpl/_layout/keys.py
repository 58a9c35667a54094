"""A random key for each cluster, which depends only on its label and a seed."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._engine.keys import scrambled


def cluster_keys(labels: pd.Index, seed: int = -1) -> Array:
    """Equal labels have one key however they are stored, as parts of one column may differ.

    The default keys are independent of those from any seed that a user can give.
    """
    keys = np.zeros(len(labels), np.uint64)
    for level in (labels.get_level_values(k) for k in range(labels.nlevels)):
        keys = scrambled(keys ^ _hashed(np.asarray(level)), seed)
    return keys


def _hashed(labels: Array) -> Array:
    if labels.dtype.kind == "O" and pd.api.types.infer_dtype(labels) != "string":
        labels = pd.Series(labels).infer_objects().to_numpy()
    if labels.dtype.kind == "f":
        is_whole = (labels % 1 == 0) & (np.abs(labels) < 2.0**63)
        whole = np.where(is_whole, labels, 0).astype(np.int64)
        return np.where(is_whole, whole.view(np.uint64), labels.astype(float).view(np.uint64))
    if labels.dtype.kind in "iub":
        return labels.astype(np.uint64)
    return np.asarray(pd.util.hash_array(labels.astype(str).astype(object), categorize=False))
