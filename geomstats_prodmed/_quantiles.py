"""Weighted quantiles of values in memory."""

import math

import numpy as np

from geomstats_prodmed._arrays import Array

#: A cumulative weight counts as equal to a quantile's level, such as 0.5, if it is this close.
#: Otherwise, through rounding, a row of weight 3 could give a different quantile than three copies
#: of the row.
TIE = 1e-12

#: Sorting takes several copies, so very wide data is sorted this many numbers at a time.
_BLOCK_FLOATS = 2**20


def quantile_bounds(values: Array, weights: Array, level: float = 0.5) -> Array:
    """Return the lower and upper weighted quantile of each row of `values`.

    The two differ where the cumulative weight equals the level exactly, as for the median of an
    even number of equal weights.

    Parameters
    ----------
    values : array, shape=[m, n]
        NaN is left out.
    weights : array, shape=[n]
        Positive, with any sum.
    level : float

    Returns
    -------
    bounds : array, shape=[2, m]
    """
    n = len(weights)
    rows = np.arange(len(values))
    if weights.min() == weights.max():
        ordered = np.sort(values, axis=1)
        if np.isnan(ordered[:, -1]).any():
            sizes = np.maximum(np.count_nonzero(ordered == ordered, axis=1), 1)
            ranks = np.array([np.ceil(sizes * (level - TIE)) - 1, sizes * (level + TIE)])
            return ordered[rows, np.clip(ranks, 0, sizes - 1).astype(int)]
        places = [math.ceil(n * (level - TIE)) - 1, int(n * (level + TIE))]
        return ordered[:, [min(max(r, 0), n - 1) for r in places]].T
    order = np.argsort(values, axis=1)
    counted = weights[order]
    sizes = np.full(len(values), n)
    if np.isnan(values[rows, order[:, -1]]).any():
        sizes = np.maximum(np.count_nonzero(values == values, axis=1), 1)
        counted *= np.arange(n) < sizes[:, None]
    reached = np.cumsum(counted, axis=1)
    reached /= reached[:, -1:]
    below = [(reached < level - TIE).sum(axis=1), (reached <= level + TIE).sum(axis=1)]
    return values[rows, order[rows, np.minimum(below, sizes - 1)]]


def row_bounds(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the indices of the lower and upper median in each row of `values`, shape=[B, n].

    `weights` has the same shape, and sums to 1 in each row.
    """
    order = np.argsort(values, axis=1)
    reached = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    rows = np.arange(len(values))
    lower = (reached >= 0.5 - TIE).argmax(axis=1)
    upper = (reached > 0.5 + TIE).argmax(axis=1)
    return order[rows, lower], order[rows, upper]


def midpoint_median(values: Array, weights: Array) -> Array:
    """Return each row's weighted median, the midpoint if an interval ties."""
    step = max(_BLOCK_FLOATS // len(weights), 1)
    blocks = [quantile_bounds(values[k : k + step], weights) for k in range(0, len(values), step)]
    lower, upper = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return (lower + upper) / 2
