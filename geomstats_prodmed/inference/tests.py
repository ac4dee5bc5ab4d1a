"""Tests that independent sums have mean 0, and their adjustment for several tests at once.

Many equal sums get Hotelling's (1931) test. Otherwise the null law is that of `sign_flips`.
Several tests under the same random signs are adjusted by Westfall and Young's (1993) max-T.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import TINY, Array, check_memory
from geomstats_prodmed.inference.sign_flips import TIE, flip_pvalue

#: If there are more independent units (rows or clusters) than this, they are assigned at random to
#: this many bundles, whose signs are flipped as wholes. That keeps the sign-flip test valid, and
#: bounds its cost.
_MOST_DRAWN = 2048

#: Eigenvalues of a correlation matrix below this are taken as rounding error, and do not count
#: towards its rank.
_SINGULAR = 1e-12

#: Hotelling's statistic is used only with at least this many independent sums (of rows, clusters or
#: blocks) for each dimension. With fewer, its covariance matrix is too noisy.
PER_DIMENSION = 3

#: Hotelling's F law assumes independent sums (of rows, clusters or blocks) of equal weight. It
#: replaces the sign-flip test if Kish's effective number of those sums is at least this share of
#: their count.
_NEARLY_EQUAL = 0.9
#: Hotelling's F law is also used for sums of very unequal weights, if their effective number is at
#: least this.
_MANY = 200

#: The sign test of up to this many equally weighted rows uses the exact binomial law. With more
#: rows, Student's approximation gives shorter intervals that still cover at least 93% of the time.
MOST_BINOMIAL = 40

#: In a sign-flip test, two z-scores count as equal if they differ by less than this. Negating all
#: signs leaves the observed statistic the same, and rounding must not break that tie.
_SAME_SCORE = 1e-6
#: Most readers take a p-value up to this as significant. So warnings that qualify a significant
#: result are given only for such p-values.
SMALL_PVALUE = 0.05


def _random_signs(rng: np.random.Generator, n_draws: int, count: int) -> Array:
    """Return independent random signs ±1, shape=[n_draws, count]."""
    return 2.0 * rng.integers(2, size=(n_draws, count), dtype=np.int8) - 1


def _random_rotations(rng: np.random.Generator, n_draws: int, count: int) -> Array:
    """Return uniform draws from the sphere of radius √count, shape=[n_draws, count].

    They replace vectors of random signs ±1, which have that same length.
    """
    draws = rng.normal(size=(n_draws, count))
    return draws * np.sqrt(count / (draws**2).sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class SignFlips:
    """Patterns of signs for rows, of which those in one independent unit flip together.

    Attributes
    ----------
    signs : array, shape=[n_patterns, n_bundles]
    bundles : array of int, shape=[n]
        Each row's unit, or where there are very many, its bundle of units.
    within : array, shape=[n]
        Each row's sign inside its bundle.
    """

    signs: Array
    bundles: Array
    within: Array

    @classmethod
    def drawn(
        cls, units: Array, n_patterns: int, rng: np.random.Generator, normal: bool = False
    ) -> "SignFlips":
        """Return random patterns of signs for rows in numbered `units`, shape=[n].

        If the units' sums are nearly `normal`, as those of long blocks are, random rotations
        replace the signs.
        """
        count = units.max() + 1
        within = np.ones(len(units))
        if count > _MOST_DRAWN:
            within = _random_signs(rng, 1, count)[0, units]
            units = rng.integers(_MOST_DRAWN, size=count)[units]
            count = _MOST_DRAWN
        check_memory("The random signs", n_patterns * int(count), "Lower n_resamples.")
        draw = _random_rotations if normal else _random_signs
        return cls(draw(rng, n_patterns, count), units, within)

    def of(self, rows: Array) -> "SignFlips":
        """Return the same patterns for some of the rows."""
        return SignFlips(self.signs, self.bundles[rows], self.within[rows])

    def terms(self, values: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the bundles that some rows lie in, and the sum of their values in each.

        `values` has the shape [n, m]. The flipped totals are then `signs[:, bundles] @ sums`.
        """
        order = np.argsort(self.bundles[rows], kind="stable")
        bundles, starts = np.unique(self.bundles[rows][order], return_index=True)
        return bundles, np.add.reduceat((values[rows] * self.within[rows, None])[order], starts)


def mahalanobis(
    vectors: Array, covariance: Array, rounding_error: Array | float = 0.0
) -> tuple[Array, int]:
    """Return vᵀ C⁺ v for vectors, shape=[m, dim], and the rank of C.

    A vector that leaves the range of C, by more than `rounding_error` in a coordinate that
    does not vary, is infinitely far.
    """
    deviations = np.sqrt(np.diag(covariance))
    varying = deviations > rounding_error
    scaled = vectors[:, varying] / deviations[varying]
    correlation = covariance[varying][:, varying] / deviations[varying] / deviations[varying, None]
    values, axes = np.linalg.eigh(correlation)
    distances = (scaled @ axes) ** 2 @ (1 / np.maximum(values, _SINGULAR))
    outside = (np.abs(vectors) > rounding_error)[:, ~varying].any(axis=1)
    return np.where(outside, np.inf, distances), max(int((values > _SINGULAR).sum()), 1)


def hotelling_tail(statistic: float, dim: int, df: float) -> float:
    """Return the upper tail of Hotelling's T², which is χ² at infinite degrees of freedom."""
    if df == math.inf:
        return float(special.chdtrc(dim, statistic))
    return float(special.fdtrc(dim, df - dim + 1, statistic * (df - dim + 1) / (df * dim)))


def needs_flips(count: float, effective: float, dim: int) -> bool:
    """Tell whether the sums are too few, or too unequal, for Hotelling's law."""
    return effective < PER_DIMENSION * dim or effective < min(_NEARLY_EQUAL * count, _MANY)


def are_plain_signs(sums: Array) -> bool:
    """Tell whether a few sums, shape=[1, count], differ only in sign, so that they are binomial."""
    if len(sums) > 1 or sums.size > MOST_BINOMIAL:
        return False
    sizes = np.abs(sums)
    return bool(sizes.min() > (1 - TIE) * sizes.max())


def by_binomial(sums: Array) -> float:
    """Return the p-value of the exact sign test."""
    count = sums.size
    majority = max(np.count_nonzero(sums > 0), np.count_nonzero(sums < 0))
    return min(2 * float(special.betainc(majority, count - majority + 1, 0.5)), 1.0)


def by_hotelling(total: Array, squares: Array, count: float) -> float:
    """Return Hotelling's p-value, from Σ s and Σ s sᵀ over `count` independent sums s."""
    if len(total) == 1 and squares.item() > 0:
        statistic = total.item() ** 2 / squares.item()
        rank = 1
    else:
        (statistic,), rank = mahalanobis(total[None], squares)
    # The statistic uses Σ s sᵀ over the independent sums s, which is not centred at their mean. So
    # statistic / count has a beta law, whose tail equals the p-value of Hotelling's F test.
    return float(special.betainc((count - rank) / 2, rank / 2, max(1 - statistic / count, 0)))


def by_flips(cluster_sums: Array, owners: Array, effective: float) -> float:
    """Return the p-value of sums, shape=[dim, count], against those with random signs."""
    if effective >= PER_DIMENSION * len(cluster_sums):
        # With enough cluster sums s to estimate a covariance, the statistic is Hotelling's.
        # Flipping their signs does not change Σ s sᵀ, so they are whitened by it once, for all
        # patterns of signs.
        lengths = np.linalg.norm(cluster_sums, axis=1, keepdims=True)
        _, sizes, axes = np.linalg.svd(cluster_sums / (lengths + TINY), full_matrices=False)
        return flip_pvalue(axes[sizes**2 > _SINGULAR])
    # With too few sums to estimate a covariance, each factor's entries are only divided by their
    # root mean square. That keeps a factor with large units from hiding the others.
    mean_squares = np.bincount(owners, (cluster_sums**2).sum(axis=1)) / np.bincount(owners)
    return flip_pvalue(cluster_sums / np.sqrt(mean_squares + TINY)[owners, None])


def _standardised(statistics: Array) -> Array:
    """Turn a statistic's values, as observed and under each pattern of signs, into z-scores."""
    # The statistics are sums of squares, whose cube roots are nearly normal in any dimension
    # (Wilson and Hilferty, 1931). Without cube roots, the long tail of a one-dimensional factor's
    # statistic would dominate the largest z-score, and hide an effect in a factor of more
    # dimensions.
    roots = np.cbrt(np.maximum(statistics, 0))
    if not roots.std() > TIE * roots.mean():
        return np.full_like(roots, -np.inf)
    return (roots - roots.mean()) / roots.std()


def _tail_shares(scores: Array, law: Array) -> Array:
    """Return the share of the values in `law` that are at least as high as each score."""
    n_lower = np.searchsorted(np.sort(law), scores - _SAME_SCORE)
    return (len(law) - n_lower) / len(law)


def adjusted_pvalues(tests: Iterable[Array]) -> Array:
    """Return the p-values of several tests, adjusted by Westfall and Young's max-T.

    Each array holds one test's statistic: first as observed, and then under each pattern of signs.
    """
    observed = []
    largest = np.array(-np.inf)
    for statistics in tests:
        scores = _standardised(statistics)
        observed.append(scores[0])
        largest = np.maximum(largest, scores)
    return _tail_shares(np.array(observed), largest)


def combined_pvalue(main: Array, others: Iterable[Array], share: float) -> float:
    """Combine a main test with the most extreme of some others, which counts `share` as much.

    The statistic is the lesser of the main p-value and the others' over `share`. It is referred to
    its own values under the same patterns of signs, so the combination keeps its level.
    """
    main_scores = _standardised(main)
    largest = np.max([*map(_standardised, others)], axis=0)
    least = np.minimum(
        _tail_shares(main_scores, main_scores), _tail_shares(largest, largest) / share
    )
    return float(np.mean(least <= least[0]))


def holm(pvalues: Array) -> Array:
    """Adjust p-values for their number, whatever their dependence (Holm, 1979)."""
    order = np.argsort(pvalues, axis=None)
    adjusted = np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues.flat[order] * np.arange(pvalues.size, 0, -1))
    return np.minimum(adjusted, 1).reshape(pvalues.shape)
