"""Score tests, and the intervals and regions that invert them."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.geometry.layout import log_odds
from geomstats_prodmed.geometry.product import Chart
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.solver.median import has_local_minima
from geomstats_prodmed.solver.sums import look

#: Log odds this far from the estimate stand for the end of the range.
_FARTHEST = 25.0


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
    distances = (scaled @ axes) ** 2 @ (1 / np.maximum(values, 1e-12))
    outside = (np.abs(vectors) > blur)[:, ~varying].any(axis=1)
    return np.where(outside, np.inf, distances), int((values > 1e-12).sum())


def within(
    vector: Array, covariance: Array, confidence_level: float, blur: Array | float = 0.0
) -> bool:
    """Tell whether a normal vector with this covariance could be so long."""
    (distance,), rank = mahalanobis(vector[None], covariance, blur)
    return bool(distance <= stats.chi2.ppf(confidence_level, max(rank, 1)))


def accepts_location(
    sample: Sample, linear: Linearization, chart: Chart, confidence_level: float
) -> bool:
    """Test that the score, corrected for estimated weights, has mean 0 at a point."""
    weights = linear.request.factor_weights
    if has_local_minima(sample.product):
        # The score vanishes at maxima and higher minima too. Near the estimate this
        # statistic is half the score test's root, so it takes nothing away there.
        critical = math.sqrt(stats.chi2.ppf(confidence_level, sample.product.dim))
        if rise_statistic(sample, weights, linear.chart, chart) > critical:
            return False
    weights, correction = linear.drift.at_candidate(sample, chart, linear.request)

    def moments(chunk: Chunk) -> tuple[Array, Array]:
        rows = look(chart, weights, chunk)
        scores = (rows.coords * rows.inverses + correction(chunk, rows)) * chunk.weights
        return scores.sum(axis=1), scores @ scores.T

    mean, covariance = sample.reduce(moments)
    return within(mean, covariance, confidence_level)


def rise_statistic(sample: Sample, weights: Array, home: Chart, chart: Chart) -> float:
    """Return how many standard errors higher the objective is at `chart` than at `home`."""

    def moments(chunk: Chunk) -> tuple[float, float]:
        there, here = (look(one, weights, chunk).radii for one in (chart, home))
        rises = (there - here) * chunk.weights
        return rises.sum(), rises @ rises

    rise, squares = sample.reduce(moments)
    return rise / math.sqrt(squares) if squares else 0.0


def odds_interval(
    sample: Sample, linear: Linearization, j: int, critical: float, standard_error: float
) -> tuple[float, float]:
    """Return the hull of the log odds of weight `j` that its score test accepts."""
    score = linear.drift.weight_score(sample, linear.request, linear.chart.point, j)

    @functools.cache
    def statistic(odds: float) -> float:
        gap, terms = score(odds)
        variance = sample.reduce(lambda chunk: np.sum((terms(chunk) * chunk.weights) ** 2))
        return abs(gap) / max(math.sqrt(variance), 1e-12)

    estimate = log_odds(linear.request.factor_weights, j)
    first = min(max(standard_error, 1e-6), 0.4)
    low, high = (_outermost(statistic, estimate, s * first, critical) for s in (-1, 1))
    return low, high


def _outermost(
    statistic: Callable[[float], float], inside: float, step: float, critical: float
) -> float:
    """Walk outward until rejection is beyond doubt; locate the last acceptance."""
    origin, here, outside, longest = inside, inside, None, 0.6
    while abs(here - origin) < _FARTHEST:
        here += step
        value = statistic(here)
        if value <= critical:
            inside, outside = here, None
        elif outside is None:
            outside = here
        if value > 2 * critical + 1:
            break
        longest = max(longest, abs(here - origin) / 5)
        step = math.copysign(min(1.4 * abs(step), longest), step)
    if outside is None:
        return math.copysign(math.inf, step)
    if statistic(inside) > critical:
        return inside
    tolerance = 1e-4 * abs(outside - inside)
    return optimize.brentq(lambda odds: statistic(odds) - critical, inside, outside, xtol=tolerance)
