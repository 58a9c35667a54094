"""Simulated samples, made a few at a time and never kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.clusters import Clusters

_TILE = 131_072  # Simulated rows in memory at once; like the block size, it fixes the draws.

# Given a generator and a number of samples, a simulator returns the rows' scores at the
# ML fit and the features of the simulated rows, each with a line per sample.
Simulator = Callable[[np.random.Generator, int], tuple[Array, Iterable[Array]]]


@dataclass(frozen=True)
class Draws:
    """A recipe for R samples. Following it again gives the same samples."""

    count: int
    seed: int
    stream: tuple[int, ...] = ()

    def branch(self, number: int) -> "Draws":
        """Return a recipe whose samples are independent of this one's."""
        return Draws(self.count, self.seed, (*self.stream, number))

    def batches(self, n_rows: int) -> Iterator[tuple[np.random.Generator, int]]:
        seed = np.random.SeedSequence(self.seed, spawn_key=self.stream)
        rng = np.random.Generator(np.random.SFC64(seed))
        size = max(_TILE // n_rows, 1)
        for done in range(0, self.count, size):
            yield rng, min(size, self.count - done)


def simulated_moments(
    simulate: Simulator, n_features: int, clusters: Clusters, draws: Draws
) -> Array:
    """Average each row's features times its cluster's score at the ML fit.

    When a row's score at any parameter is a combination of its features, the paper's
    average of score products is the same combination of these moments.
    """
    moments = np.zeros((n_features, clusters.n_rows))
    for rng, size in draws.batches(clusters.n_rows):
        scores, features = simulate(rng, size)
        totals = clusters.spread(clusters.sum(scores))
        for moment, feature in zip(moments, features, strict=True):
            moment += np.einsum("rn,rn->n", totals, feature)
    moments /= draws.count
    return moments


def uniforms(rng: np.random.Generator, samples: int, n_rows: int) -> Array:
    """Return single-precision draws on the open unit interval, two per 64 random bits."""
    count = samples * n_rows
    bits = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)[:count]
    bits >>= 9
    bits |= 0x3F800000  # With this exponent the 23 random bits spell a float in [1, 2).
    values: Array = bits.view(np.float32).reshape(samples, n_rows)
    values -= np.float32(1 - 2.0**-24)
    return values
