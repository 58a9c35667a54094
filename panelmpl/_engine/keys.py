"""Random numbers that belong to a cluster, wherever it stands among the others.

Each cluster has a key of 64 bits. Its numbers are SplitMix64's, started from that key, so data
that are fitted in parts get the same draws as when they are fitted whole.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelmpl._arrays import Array

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def scrambled(keys: Array, salt: int = 0) -> Array:
    """Return keys that are as good as independent of these, and of those with another `salt`."""
    bits = keys + np.array([(salt + 1) % 2**64], np.uint64) * _INCREMENT
    for shift, factor in _ROUNDS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return np.asarray(bits ^ bits >> np.uint64(31))


def are_within(keys: Array, share: float) -> Array:
    """Choose each cluster with the chance `share`. A larger share keeps those of a smaller one."""
    return np.asarray(keys / 2.0**64 < share if share < 1 else np.ones(len(keys), dtype=bool))


@dataclass
class KeyedStreams:
    """Stands in for a generator of uniforms whose first axis runs over the clusters."""

    keys: Array

    def random(self, size: tuple[int, ...], dtype: Any = np.float32) -> Array:
        count, self.keys = math.prod(size[1:]), scrambled(self.keys)
        counters = np.arange((count + 1) // 2, dtype=np.uint64) * _INCREMENT
        bits = scrambled(self.keys[:, None] + counters).view(np.uint32)[:, :count]
        return np.asarray((bits >> 8).astype(dtype) * dtype(2.0**-24)).reshape(size)
