"""A coreset: half of a weighted sample, with the same estimate.

Rows are kept at random, more often where the estimating equations are rough. Their weights are
then calibrated (Deville and Särndal, 1992), so that those equations keep their exact sums at
the fit. Only the equations' slopes are perturbed.
"""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.fit import MedianFit
from geomstats_prodmed.solver.objective import residuals_at, shares_of

#: A coreset's row weights are adjusted to restore the sums of the estimating equations. A row's
#: adjustment is proportional to 1 - p plus this, where p was its chance of being kept. So even a
#: row with p = 1 can be adjusted a little.
_LEAST_SLACK = 0.01

#: A coreset keeps a row more often if it lies near a kink of an estimating equation, as at the
#: median. The row's chance is proportional to 1 + `_KINK_GAIN` / (d + this), where d is its
#: distance from the kink over the rows' spread. This offset keeps the chance's second term at or
#: below 100.
_KINK_WIDTH = 0.005

#: A coreset keeps a row more often if it lies near a kink of an estimating equation. The row's
#: chance is proportional to about 1 + this / d, where d is its distance from the kink over the
#: rows' spread.
_KINK_GAIN = 0.5

#: A coreset's row weights are adjusted iteratively to restore the sums of the estimating equations.
#: One iteration changes a weight by at most this share, so that the weight stays positive.
_LARGEST_CHANGE = 0.5

#: The adjustment of a coreset's row weights is repeated while some weight's change was so large
#: that it had to be clipped. This many iterations in all suffice for the changes that a coreset
#: needs.
_MOST_ROUNDS = 4

#: When a coreset's row weights are adjusted to keep the sums of the estimating equations, equations
#: that are linearly dependent to this relative precision count as one. Tied data give such
#: equations.
_DEPENDENT = 1e-9


def reduce_to(
    equations: Array, importance: Array, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """Return new row weights, shape=[n], that sum to 1 and are positive on `size` rows.

    Parameters
    ----------
    equations : array, shape=[m, n]
        Each row's terms in the estimating equations. The new weights give them the same sums.
    importance, weights : arrays, shape=[n]
        A row's chance of being kept is proportional to the product of the two.
    size : int
    rng : Generator
    """
    equations = np.vstack([np.ones(len(weights)), equations])
    chances = _chances(weights * importance, size)
    # Systematic sampling, in random order, is used because it draws exactly the wanted number of
    # rows. Independent draws would give a random number.
    order = rng.permutation(len(weights))
    marks = np.floor(np.cumsum(chances[order]) + rng.random())
    kept = np.sort(order[np.diff(marks, prepend=0) > 0])
    shares = np.zeros(len(weights))
    slack = 1 + _LEAST_SLACK - chances[kept]
    totals = equations @ weights
    shares[kept] = _calibrated(equations[:, kept], weights[kept] / chances[kept], slack, totals)
    return shares / shares.sum()


def median_equations(sample: MemorySample, fit: MedianFit) -> tuple[Array, Array]:
    """Return the rows' scores and shares, shape=[m, n], and their importance, shape=[n]."""
    product = sample.product
    weights = fit.factor_weights
    chart = product.chart(fit.point)

    def joint(chunk: Chunk) -> Array:
        rows = residuals_at(chart, weights, chunk)
        scores = np.sqrt(weights)[product.owners, None] * rows.coords * rows.inverses
        return np.vstack([rows.radii, scores, shares_of(rows.squares, weights)[0][1:]])

    values = sample.values(joint)
    typical = quantile_bounds(values[:1], sample.weights)[1, 0] or 1.0
    return values[1:], 1 + near_kink(values[0] / typical)


def near_kink(distances: Array) -> Array:
    """Return the extra importance of rows at these distances from a kink, given in spreads.

    Near a kink, a small move of the estimate changes a row's terms by much.
    """
    return _KINK_GAIN / (distances + _KINK_WIDTH)


def _chances(sizes: Array, count: int) -> Array:
    """Return the chances of being sampled: ∝ `sizes`, capped at 1, and summing to `count`.

    `sizes` holds each row's weight times its importance, and `count` is the number of rows to draw.
    """
    ordered = np.sort(sizes)[::-1]
    thresholds = np.cumsum(ordered[::-1])[::-1][:count] / (count - np.arange(count))
    return np.minimum(sizes / thresholds[np.argmax(ordered[:count] <= thresholds)], 1)


def _calibrated(equations: Array, weights: Array, slack: Array, totals: Array) -> Array:
    """Return the weights nearest to `weights` for which `equations @ weights` is `totals`.

    This is linear calibration, as in survey sampling. `equations`, shape=[m, n], holds each row's
    terms in m estimating equations. `slack`, shape=[n], says how freely each weight may be
    adjusted: a row's relative change is proportional to it.
    """
    for _ in range(_MOST_ROUNDS):
        freedom = weights * slack
        multipliers = np.linalg.lstsq(
            (equations * freedom) @ equations.T, totals - equations @ weights, rcond=_DEPENDENT
        )[0]
        change = slack * (multipliers @ equations)
        weights = weights * (1 + np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE))
        if np.abs(change).max() <= _LARGEST_CHANGE:
            break
    return weights
