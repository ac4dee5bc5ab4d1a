"""The law of a squared length |Σ εᵢ yᵢ|² under random signs εᵢ, without random numbers.

If independent sums yᵢ are symmetric about 0, every pattern of their signs is as likely as the one
observed (Hemerik, Goeman and Finos, 2020). A few sums have few patterns, and all are counted.
Otherwise the law's first three moments, which are exact, fix a curve of Pearson's family. So the
p-value does not depend on the order of the sums, and it keeps falling as the evidence grows.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array

#: With fewer independent sums than this, a sign-flip test has too few patterns of signs to give a
#: p-value near 0.05. The vector of random signs is then replaced by a vector of the same length in
#: a uniformly random direction. That is exact if the sums are normal with equal variances.
_LEAST_FLIPPED = 8

#: Up to this many independent sums, the test enumerates all patterns of signs. That is 4,096
#: patterns, if a pattern and its negation count as one.
_MOST_COUNTED = 13

#: Two test statistics count as equal if they differ by less than this share. Negating all signs
#: leaves the observed statistic the same, and rounding must not break that tie.
TIE = 1e-9


class _Cumulants(NamedTuple):
    """The first three cumulants of a distribution."""

    mean: float
    variance: float
    third: float


def flip_pvalue(sums: Array) -> float:
    """Return the chance that random signs give the total of some sums at least its length.

    Parameters
    ----------
    sums : array, shape=[dim, count]
    """
    count = sums.shape[1]
    observed = float(np.sum(sums.sum(axis=1) ** 2))
    if count < _LEAST_FLIPPED:
        return _pearson_tail(observed, _under_rotations(sums))
    if count <= _MOST_COUNTED:
        patterns = _all_patterns(count)
        statistics = np.einsum("pi,pi->p", patterns @ (sums.T @ sums), patterns)
        return float(np.mean(statistics >= (1 - TIE) * observed))
    # Of the 2^count patterns of signs, the observed one and its negation always reach the observed
    # statistic. So the approximate p-value is raised to at least 2 / 2^count.
    return max(_pearson_tail(observed, _under_signs(sums)), 0.5 ** (count - 1))


@functools.cache
def _all_patterns(count: int) -> Array:
    """Return all vectors of `count` signs ±1 that end in 1, shape=[2^(count - 1), count].

    The other vectors are their negations, which give the same statistic.
    """
    bits = (np.arange(2 ** (count - 1))[:, None] >> np.arange(count)) & 1
    return 1.0 - 2 * bits


def _under_signs(sums: Array) -> _Cumulants:
    """Return the cumulants of |Σ εᵢ yᵢ|² for random signs ε and the columns y of `sums`.

    That is εᵀGε, for their Gram matrix G. With G₀ for G without its diagonal, the cumulants are tr
    G, 2 tr G₀² and 8 tr G₀³.
    """
    if len(sums) > sums.shape[1]:
        # The R of a QR decomposition has the same Gram matrix as `sums`, and fewer rows.
        sums = np.asarray(np.linalg.qr(sums, mode="r"))
    scatter = sums @ sums.T
    diagonal = np.einsum("in,in->n", sums, sums)
    diagonal_of_square = np.einsum("in,in->n", scatter @ sums, sums)
    trace_of_square = np.sum(scatter**2) - diagonal @ diagonal
    trace_of_cube = np.sum(scatter @ scatter * scatter)
    trace_of_cube += 2 * np.sum(diagonal**3) - 3 * diagonal @ diagonal_of_square
    return _Cumulants(diagonal.sum(), 2 * trace_of_square, 8 * trace_of_cube)


def _under_rotations(sums: Array) -> _Cumulants:
    """Return the first three cumulants of |Σ εᵢ yᵢ|², for the m columns y of `sums`.

    The vector ε is uniform on the sphere of radius √m, on which the vectors of signs ±1 lie. So it
    stands for a random rotation of the columns, in place of random signs.
    """
    count = sums.shape[1]
    eigenvalues = np.linalg.eigvalsh(sums.T @ sums)
    centred = eigenvalues - eigenvalues.mean()
    variance = 2 * count * np.sum(centred**2) / (count + 2)
    third = 8 * count**2 * np.sum(centred**3) / ((count + 2) * (count + 4))
    return _Cumulants(eigenvalues.sum(), variance, third)


def _pearson_tail(observed: float, law: _Cumulants) -> float:
    """Return P(X ≥ observed) for a non-negative variable X with the cumulants `law`.

    Its law is taken from Pearson's family. That is a beta law scaled to [0, U] if the skewness is
    below that of a gamma law with the same mean and variance, and else a shifted gamma law.
    """
    # The statistic has the variance 0 if the vectors whose signs are flipped are orthogonal to each
    # other. Every pattern of signs then gives the observed value, so the p-value is 1.
    if not law.variance > TIE * law.mean**2:
        return 1.0
    relative_variance = law.variance / law.mean**2
    # The third cumulant times the mean, over the squared variance, selects the law. That ratio is 2
    # for a gamma law that starts at 0, and below 2 for a beta law.
    skew_ratio = law.third * law.mean / law.variance**2
    if skew_ratio > 2 - TIE:
        scale = law.third / (2 * law.variance)
        shape = law.variance / scale**2
        return float(special.gammaincc(shape, max(shape + (observed - law.mean) / scale, 0)))
    # For a beta law with the shapes a and b, variance / mean² is b / (a (a + b + 1)), and third
    # cumulant · mean / variance² is 2 (b - a) (a + b + 1) / (b (a + b + 2)). These two equations
    # are solved for the mean a / (a + b), and then for a + b.
    mean_share = (2 - skew_ratio) / (4 - skew_ratio + skew_ratio * relative_variance)
    total = max((1 - mean_share) / (mean_share * relative_variance) - 1, TIE)
    upper_end = law.mean / mean_share
    below_end = max(1 - observed / upper_end, 0)
    return float(special.betainc(total * (1 - mean_share), total * mean_share, below_end))
