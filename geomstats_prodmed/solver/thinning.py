"""Halve a weighted sample without moving its estimate.

Rows are kept at random, more often where the estimating equations are rough,
and then reweighted so that those equations keep their exact sums at the fit.
What thinning perturbs is therefore only their slopes.
"""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.solver.fit import Fit
from geomstats_prodmed.solver.sums import factor_directions, look, shares_of


def thin(sample: MemorySample, fit: Fit | None, size: int, rng: np.random.Generator) -> Array:
    """Return new weights, shape=[n], that sum to 1 and are positive on `size` rows.

    Without a fit, rows are kept in proportion to their weight alone.
    """
    ones = np.ones(sample.n)
    equations, importance = (ones[None], ones) if fit is None else _equations(sample, fit)
    chances = _chances(sample.weights * importance, size)
    # Systematic sampling in random order draws exactly `size` rows.
    order = rng.permutation(sample.n)
    marks = np.floor(np.cumsum(chances[order]) + rng.random())
    kept = np.sort(order[np.diff(marks, prepend=0) > 0])
    weights = np.zeros(sample.n)
    # A row that was sure to be kept has no sampling error to make up for.
    slack = 1.01 - chances[kept]
    weights[kept] = _match(
        equations[:, kept], sample.weights[kept] / chances[kept], slack, equations @ sample.weights
    )
    return weights / weights.sum()


def _equations(sample: MemorySample, fit: Fit) -> tuple[Array, Array]:
    """Return the rows' bounded estimating functions, and how much each row matters."""
    product, weights = sample.product, fit.factor_weights
    chart = product.chart(fit.point)

    def joint(chunk: Chunk) -> Array:
        rows = look(chart, weights, chunk)
        scores = np.sqrt(weights)[product.owners, None] * rows.coords * rows.inverses
        return np.vstack([rows.radii, scores, shares_of(rows.squares, weights)[0][1:]])

    radii, *equations = sample.values(joint)
    typical = quantile_bounds(radii[None], sample.weights)[1, 0] or 1.0
    importance = 1 + _near(radii / typical)
    if fit.calibration is not None and fit.shares is None:
        centres = product.chart(fit.calibration.centres)
        scales = np.where(fit.calibration.scales > 0, fit.calibration.scales, 1)[:, None]
        marginal = sample.values(lambda chunk: np.vstack(factor_directions(centres, chunk)))
        ratios = marginal[: product.n_factors] / scales
        equations += [*marginal[product.n_factors :], *np.tanh((ratios - 1) / 0.01)]
        importance += (_near(ratios) + _near(np.abs(ratios - 1))).mean(axis=0)
    return np.array([np.ones(sample.n), *equations]), importance


def _near(gaps: Array) -> Array:
    """Favour rows near a kink, where a small move of the estimate changes much."""
    return 0.5 / (gaps + 0.005)


def _chances(sizes: Array, count: int) -> Array:
    """Return probabilities ∝ sizes, capped at 1, that sum to `count`."""
    ordered = np.sort(sizes)[::-1]
    thresholds = np.cumsum(ordered[::-1])[::-1][:count] / (count - np.arange(count))
    return np.minimum(sizes / thresholds[np.argmax(ordered[:count] <= thresholds)], 1)


def _match(equations: Array, weights: Array, slack: Array, totals: Array) -> Array:
    """Tilt the weights as little as possible so that `equations @ weights` is `totals`."""
    for _ in range(4):
        give = weights * slack
        tilt = np.linalg.lstsq(
            (equations * give) @ equations.T, totals - equations @ weights, rcond=1e-9
        )[0]
        change = slack * (tilt @ equations)
        weights = weights * (1 + np.clip(change, -0.5, 0.5))
        if np.abs(change).max() <= 0.5:
            break
    return weights
