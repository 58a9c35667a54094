"""Simulated samples, made a few at a time and never kept."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.threads import stop_if_abandoned

# A tile of simulated rows fits the cache. Like the block size, these fix the draws.
_TILE, _TILE_ROWS = 65_536, 2048

# Given a generator, a number of samples and some whole clusters' rows, a simulator returns
# the rows' scores at the ML fit and their features, each with a line per sample.
Simulator = Callable[[np.random.Generator, int, slice], tuple[Array, Iterable[Array]]]


@dataclass(frozen=True)
class Draws:
    """A recipe for R samples. Following it again gives the same samples."""

    count: int
    seed: int
    stream: tuple[int, ...] = ()

    def branch(self, number: int) -> "Draws":
        """Return a recipe whose samples are independent of this one's."""
        return Draws(self.count, self.seed, (*self.stream, number))

    def generator(self) -> np.random.Generator:
        seed = np.random.SeedSequence(self.seed, spawn_key=self.stream)
        return np.random.Generator(np.random.SFC64(seed))

    def tiles(
        self, clusters: Clusters
    ) -> Iterator[tuple[np.random.Generator, int, Clusters, slice]]:
        """Yield the generator, a number of samples, and some clusters with their rows."""
        rng = self.generator()
        for part, rows, _ in clusters.split(_TILE_ROWS):
            size = max(_TILE // part.n_rows, 1)
            for done in range(0, self.count, size):
                stop_if_abandoned()
                yield rng, min(size, self.count - done), part, rows


def simulated_moments(
    simulate: Simulator, n_features: int, clusters: Clusters, draws: Draws
) -> Array:
    """Average each row's features times its cluster's score at the ML fit.

    When a row's score at any parameter is a combination of its features, the paper's
    average of score products is the same combination of these moments.
    """
    moments = np.zeros((n_features, clusters.n_rows))
    for rng, size, part, rows in draws.tiles(clusters):
        scores, features = simulate(rng, size, rows)
        totals = part.spread(part.sum(scores))
        moments[:, rows] += [np.einsum("rn,rn->n", totals, feature) for feature in features]
    moments /= draws.count
    return moments


def random_bits(rng: np.random.Generator, samples: int, n_rows: int) -> Array:
    """Return uniform 32-bit integers, the cheapest draw there is."""
    count = samples * n_rows
    bits: Array = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)
    return bits[:count].reshape(samples, n_rows)


def as_thresholds(probabilities: Array) -> Array:
    """Return what `random_bits` falls below with these probabilities."""
    return np.minimum(probabilities * 2.0**32, 2.0**32 - 1).astype(np.uint32)


def uniforms(rng: np.random.Generator, samples: int, n_rows: int) -> Array:
    """Return single-precision draws on the open unit interval."""
    bits = random_bits(rng, samples, n_rows)
    bits >>= 9
    bits |= 0x3F800000  # With this exponent the 23 random bits spell a float in [1, 2).
    values = bits.view(np.float32)
    values -= np.float32(1 - 2.0**-24)
    return values


# Random numbers that belong to a cluster, wherever it stands among the others.
#
# Each cluster has a key of 64 bits. Its numbers are SplitMix64's, started from that key, so data
# that are fitted in parts get the same draws as when they are fitted whole.


_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def scrambled(keys: Array, salt: int = 0) -> Array:
    """Return keys that are as good as independent of these, and of those with another `salt`."""
    bits = keys + np.array([(salt + 1) % 2**64], np.uint64) * _INCREMENT
    for shift, factor in _ROUNDS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return np.asarray(bits)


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
        # Signed integers convert several times faster.
        values = (bits >> 8).view(np.int32).astype(dtype)
        values *= dtype(2.0**-24)
        return values.reshape(size)
