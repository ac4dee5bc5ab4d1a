"""Tests that independent totals have mean 0."""

import functools
import math

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array

#: Eigenvalues of a correlation matrix below this are rounding.
_SINGULAR = 1e-12

#: Hotelling's statistic needs this many totals for each dimension to be worth its noise.
PER_DIMENSION = 3

#: Its F law holds if the totals are this nearly equal in size, or effectively this many.
_NEARLY_EQUAL, _MANY = 0.9, 200

#: Flips that give a p-value of 0.05 to ±0.003. They are the same each time, so that a region is.
_FLIPS = 4095

#: Fewer totals have too few patterns of signs to give a p-value near 0.05. They are turned at
#: random instead, which is exact if they are normal and alike.
_LEAST_FLIPPED = 8

#: More totals than this are flipped in bundles, which keeps the law and bounds the cost.
_MOST_TOTALS = 1024

#: Statistics within this share tie, as the observed one does with its mirror image.
TIE = 1e-9


def mahalanobis(vectors: Array, covariance: Array, blur: Array | float = 0.0) -> tuple[Array, int]:
    """Return vᵀ C⁺ v for vectors, shape=[m, dim], and the rank of C.

    A vector that leaves the range of C, by more than `blur` in a coordinate that
    does not vary, is infinitely far.
    """
    deviations = np.sqrt(np.diag(covariance))
    varying = deviations > blur
    scaled = vectors[:, varying] / deviations[varying]
    correlation = covariance[varying][:, varying] / deviations[varying] / deviations[varying, None]
    values, axes = np.linalg.eigh(correlation)
    distances = (scaled @ axes) ** 2 @ (1 / np.maximum(values, _SINGULAR))
    outside = (np.abs(vectors) > blur)[:, ~varying].any(axis=1)
    return np.where(outside, np.inf, distances), max(int((values > _SINGULAR).sum()), 1)


def needs_flips(count: float, effective: float, dim: int) -> bool:
    """Tell whether the totals are too few, or too unequal, for Hotelling's law."""
    return effective < PER_DIMENSION * dim or effective < min(_NEARLY_EQUAL * count, _MANY)


def by_hotelling(total: Array, squares: Array, count: float) -> float:
    """Return the p-value from the sum of `count` totals, and the sum of their outer squares."""
    (statistic,), rank = mahalanobis(total[None], squares)
    if count == math.inf:
        return float(special.chdtrc(rank, statistic))
    # Hotelling's F, written for squares that are not centred.
    return float(special.betainc((count - rank) / 2, rank / 2, max(1 - statistic / count, 0)))


def random_signs(rng: np.random.Generator, n_draws: int, count: int) -> Array:
    """Return ±1, shape=[n_draws, count]."""
    return 2.0 * rng.integers(2, size=(n_draws, count), dtype=np.int8) - 1


@functools.lru_cache(maxsize=4)
def _flips(count: int) -> Array:
    """Return all patterns of signs up to a mirror image, or a fixed draw; the first is all +1."""
    rng = np.random.default_rng(0)
    if count < _LEAST_FLIPPED:
        turns = np.vstack([np.ones(count), rng.normal(size=(_FLIPS, count))])
        return turns * np.sqrt(count / (turns**2).sum(axis=1, keepdims=True))
    if 2 ** (count - 1) <= _FLIPS + 1:
        return 1.0 - 2 * (np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1)
    return np.vstack([np.ones(count), random_signs(rng, _FLIPS, count)])


def by_flips(totals: Array, owners: Array, effective: float) -> float:
    """Return the p-value of totals, shape=[dim, count], against those with random signs."""
    if totals.shape[1] > _MOST_TOTALS:
        edges = np.arange(_MOST_TOTALS) * totals.shape[1] // _MOST_TOTALS
        totals = np.add.reduceat(totals, edges, axis=1)
    sums = _flips(totals.shape[1]) @ totals.T
    if effective >= PER_DIMENSION * len(totals):
        statistics = mahalanobis(sums, totals @ totals.T)[0]
    else:
        # Each factor over its mean square, so that none hides behind another's units.
        sizes = np.bincount(owners, (totals**2).sum(axis=1)) / np.bincount(owners)
        statistics = (
            sums**2 @ np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)[owners]
        )
    return float(np.mean(statistics >= (1 - TIE) * statistics[0]))
