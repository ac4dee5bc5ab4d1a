"""The Jacobian by which a score test takes nuisance parameters out of its scores.

A row's distance r has a kink where r = 0, so the sample's own Hessian is 0 on a line and erratic
elsewhere. Each r is therefore replaced by s = √(r² + h²). A residual e then has the Hessian

    (I - e eᵀ / s²) / s.

On a line, the mean of those is twice a kernel estimate of the residuals' density at 0. Tests of
groups and of regressions use only ratios of this Jacobian, in which most of the kernel's bias
cancels. A median's standard errors need its size too, and take that from `linearization`.
"""

import numpy as np

from geomstats_prodmed._arrays import TINY, Array

#: The bandwidth h is this multiple of the residuals' typical length, times n^(-1/5).
_BANDWIDTH = 0.8

#: The least bandwidth, whose powers do not underflow.
_LEAST_BANDWIDTH = TINY**0.25


def typical_length(lengths: Array, is_positive: Array) -> float:
    """Return the median of the residuals' lengths, shape=[n].

    Most rows may lie on the fit, as the zeros of a rain gauge do. The median is then taken of the
    other rows, which `is_positive` flags.
    """
    counted = lengths[is_positive] if 0 < is_positive.mean() <= 0.5 else lengths
    return float(np.median(counted)) or float(lengths.mean())


def smoothed_lengths(lengths: Array, row_weights: Array, typical: float) -> Array:
    """Return s = √(r² + h²), shape=[n], for rows whose weights sum to 1."""
    n_effective = 1 / (row_weights @ row_weights)
    bandwidth = _BANDWIDTH * typical * n_effective**-0.2
    return np.hypot(lengths, bandwidth + _LEAST_BANDWIDTH)
