"""The minimum covariance determinant (MCD) of Rousseeuw and Van Driessen (1999).

It is the mean and covariance of the half of the rows whose covariance has the least determinant. A
*concentration step* takes the half nearest to the last estimate, and never raises the determinant.

scikit-learn's `MinCovDet` tells of singular rows only by warnings. Those cannot be caught without
changing the warning filters of all threads.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import EPS, Array

#: The search for the minimum covariance determinant starts from this many halves of the rows: the
#: half nearest to the origin, and random halves, as in scikit-learn's `MinCovDet`.
_N_STARTS = 30

#: The most concentration steps from one start, each of which refits to the half of the rows nearest
#: to the last estimate. They converge by themselves, seldom after more than ten.
_MOST_STEPS = 30

#: The final mean and covariance are those of the rows whose squared Mahalanobis distance, under the
#: minimum covariance determinant, is within this quantile of the χ² law.
_KEPT_SHARE = 0.975

#: A covariance counts as singular if its least eigenvalue is at most this share of its largest.
_SINGULAR = 1e4 * EPS


class Scatter(NamedTuple):
    """A location, shape=[p], and a covariance, shape=[p, p]."""

    location: Array
    covariance: Array

    @classmethod
    def of(cls, rows: Array) -> "Scatter":
        """Return the mean and covariance of rows, or raise `LinAlgError` if they lie in a plane."""
        covariance = np.atleast_2d(np.cov(rows.T, bias=True))
        eigenvalues = np.linalg.eigvalsh(covariance)
        if eigenvalues[0] <= _SINGULAR * eigenvalues[-1]:
            raise np.linalg.LinAlgError
        return cls(rows.mean(axis=0), covariance)

    def squared_distances(self, rows: Array) -> Array:
        """Return the squares of Mahalanobis' distances, shape=[n]."""
        offsets = (rows - self.location).T
        return np.einsum("pn,pn->n", offsets, np.linalg.solve(self.covariance, offsets))

    def consistent(self, share: float) -> "Scatter":
        """Scale the covariance of the central `share` of normal rows up to that of all of them."""
        p = len(self.location)
        factor = share / special.chdtr(p + 2, special.chdtri(p, 1 - share))
        return Scatter(self.location, factor * self.covariance)


def _concentrated(rows: Array, half: Array) -> Scatter:
    """Return the mean and covariance that concentration steps reach from the rows `half`.

    Each step fits the chosen rows, and then chooses as many rows that are nearest to that fit in
    Mahalanobis distance. The steps end when the choice stays the same.
    """
    for _ in range(_MOST_STEPS):
        found = Scatter.of(rows[half])
        nearest = np.sort(np.argsort(found.squared_distances(rows), kind="stable")[: len(half)])
        if np.array_equal(nearest, half):
            break
        half = nearest
    return found


def minimum_covariance_determinant(rows: Array) -> Scatter | None:
    """Return the reweighted MCD, or None if half of the rows lie in a plane.

    The rows, shape=[n, p], should have been centred and scaled robustly.
    """
    n, p = rows.shape
    size = (n + p + 2) // 2
    if not p or size >= n:
        return None
    rng = np.random.default_rng(0)
    orders = [np.argsort((rows**2).sum(axis=1), kind="stable")]
    orders += [rng.permutation(n) for _ in range(_N_STARTS - 1)]
    try:
        candidates = [_concentrated(rows, np.sort(order[:size])) for order in orders]
        best = min(candidates, key=lambda one: np.linalg.slogdet(one.covariance)[1])
        squares = best.consistent(size / n).squared_distances(rows)
        kept = rows[squares < special.chdtri(p, 1 - _KEPT_SHARE)]
        return Scatter.of(kept).consistent(_KEPT_SHARE)
    except np.linalg.LinAlgError:
        return None
