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

#: A row that was sure to be kept has no sampling error to make up for, and gets only this slack.
_LEAST_SLACK = 0.01

#: A kink of the equations is this many spreads wide, so that a row on it counts for at most 100
#: others.
_KINK_WIDTH = 0.005
#: A row one spread from a kink counts for this share of a row more.
_KINK_GAIN = 0.5

#: One tilt changes a row's weight by at most this share, which keeps it positive.
_LARGEST_TILT = 0.5
#: This many tilts suffice.
_MOST_TILTS = 4

#: Equations that are dependent to this precision, as on tied data, count as one.
_DEPENDENT = 1e-9


def reduce_to(
    equations: Array, importance: Array, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """Return new weights, shape=[n], that sum to 1 and are positive on `size` rows.

    Parameters
    ----------
    equations : array, shape=[m, n]
        Their weighted sums are kept.
    importance, weights : arrays, shape=[n]
        Rows are kept in proportion to their product.
    """
    equations = np.vstack([np.ones(len(weights)), equations])
    chances = _chances(weights * importance, size)
    # Systematic sampling in random order draws exactly `size` rows.
    order = rng.permutation(len(weights))
    marks = np.floor(np.cumsum(chances[order]) + rng.random())
    kept = np.sort(order[np.diff(marks, prepend=0) > 0])
    shares = np.zeros(len(weights))
    slack = 1 + _LEAST_SLACK - chances[kept]
    totals = equations @ weights
    shares[kept] = _match(equations[:, kept], weights[kept] / chances[kept], slack, totals)
    return shares / shares.sum()


def median_equations(sample: MemorySample, fit: MedianFit) -> tuple[Array, Array]:
    """Return the rows' scores and shares, and how much each row matters."""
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


def near_kink(gaps: Array) -> Array:
    """Favour rows near a kink, where a small move of the estimate changes much."""
    return _KINK_GAIN / (gaps + _KINK_WIDTH)


def _chances(sizes: Array, count: int) -> Array:
    """Return probabilities ∝ sizes, capped at 1, that sum to `count`."""
    ordered = np.sort(sizes)[::-1]
    thresholds = np.cumsum(ordered[::-1])[::-1][:count] / (count - np.arange(count))
    return np.minimum(sizes / thresholds[np.argmax(ordered[:count] <= thresholds)], 1)


def _match(equations: Array, weights: Array, slack: Array, totals: Array) -> Array:
    """Tilt the weights as little as possible so that `equations @ weights` is `totals`."""
    for _ in range(_MOST_TILTS):
        give = weights * slack
        tilt = np.linalg.lstsq(
            (equations * give) @ equations.T, totals - equations @ weights, rcond=_DEPENDENT
        )[0]
        change = slack * (tilt @ equations)
        weights = weights * (1 + np.clip(change, -_LARGEST_TILT, _LARGEST_TILT))
        if np.abs(change).max() <= _LARGEST_TILT:
            break
    return weights
