"""Score tests, and the intervals and regions that invert them."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special, stats

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.geometry.product import Chart, Point
from geomstats_prodmed.inference.linearization import Linearization, share_gaps
from geomstats_prodmed.solver.balance import balance, contrasts, moves, newton_direction
from geomstats_prodmed.solver.median import has_local_minima
from geomstats_prodmed.solver.model import Model
from geomstats_prodmed.solver.stopping import Limits
from geomstats_prodmed.solver.sums import Request, Slopes, look, slopes_of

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


def _slopes(chart: Chart, weights: Array, divisors: Array, chunk: Chunk) -> Slopes:
    return slopes_of(chart, look(chart, weights, chunk), chunk.weights, weights, divisors)


def _balance_at(
    sample: Sample, chart: Chart, weights: Array, divisors: Array
) -> tuple[Array, Slopes]:
    """Return the weights that balance the shares at a fixed location."""
    basis = contrasts(np.ones(len(weights), dtype=bool))
    radius, direction = 2.0, np.zeros(basis.shape[1])
    for _ in range(60):
        slopes = sample.reduce(functools.partial(_slopes, chart, weights, divisors))
        gap = basis.T @ slopes.shares
        if np.abs(gap).max() < 1e-9:
            break
        if gap @ direction > 0 and np.abs(direction).max() >= 0.999 * radius:
            radius /= 2
        direction = newton_direction(gap, basis.T @ slopes.shares_by_weights @ basis, radius)
        weights = weights * np.exp(basis @ direction)
    return weights, slopes


def accepts_location(
    sample: Sample, linear: Linearization, chart: Chart, confidence_level: float
) -> bool:
    """Test that the score, corrected for estimated weights, has mean 0 at a point."""
    weights, divisors = linear.request.factor_weights, linear.request.divisors
    assert divisors is not None
    if has_local_minima(sample.product):
        # The score vanishes at maxima and higher minima too. Near the estimate this
        # statistic is half the score test's root, so it takes nothing away there.
        critical = math.sqrt(stats.chi2.ppf(confidence_level, sample.product.dim))
        if rise_statistic(sample, weights, linear.chart, chart) > critical:
            return False
    lever = None
    if linear.correction is not None:
        weights, slopes = _balance_at(sample, chart, weights, divisors)
        lever = -slopes.score_by_weights @ np.linalg.pinv(slopes.shares_by_weights, 1e-10)
    elif linear.scales is not None:
        lever = sample.reduce(functools.partial(_slopes, chart, weights, divisors)).score_by_weights

    def moments(chunk: Chunk) -> tuple[Array, Array]:
        rows = look(chart, weights, chunk)
        scores = rows.coords * rows.inverses
        if linear.correction is not None:
            scores += lever @ share_gaps(rows, weights / divisors)
        elif linear.scales is not None:
            scores += lever @ linear.scales(chunk)
        scores *= chunk.weights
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


def log_odds(weights: Array, j: int) -> float:
    """Return the log of factor `j`'s weight over the sum of the others."""
    return math.log(weights[j] / np.delete(weights, j).sum())


class WeightTest:
    """The score test of one balanced weight, with the others balanced among themselves."""

    def __init__(self, sample: Sample, request: Request, point: Point, j: int) -> None:
        self.sample, self.request, self.j = sample, request, j
        self.free = np.arange(len(request.factor_weights)) != j
        self.estimate = log_odds(request.factor_weights, j)
        self.solved = {self.estimate: (request.factor_weights, point)}

    def statistic(self, odds: float) -> float:
        """Return |mean h| / its standard error, at the given log odds of the weight."""
        sample, request, free = self.sample, self.request, self.free
        assert request.divisors is not None
        weights, start = self.solved[min(self.solved, key=lambda known: abs(known - odds))]
        rest = special.expit(-odds) * weights / (weights @ free)
        weights = len(weights) * np.where(free, rest, special.expit(odds))
        fit = balance(sample, weights, free, request.divisors, Limits(tol=1e-6), start)
        weights = fit.factor_weights
        self.solved[odds] = weights, fit.point
        chart = sample.product.chart(fit.point)
        model = Model(sample, replace(request, factor_weights=weights), chart)
        linear = Linearization(sample, model, strict=False)
        # Take out of this factor's share what balancing the others explains.
        basis, slopes = contrasts(free), linear.profiled @ moves(weights, free)
        contrast = ~free - slopes[self.j] @ np.linalg.pinv(basis.T @ slopes) @ basis.T
        gap = model.slopes.shares[self.j] - model.slopes.mass / len(weights)

        def variance(chunk: Chunk) -> float:
            terms = (contrast @ linear.imbalance(*linear.direct(chunk)) - gap) * chunk.weights
            return terms @ terms

        return abs(gap) / max(math.sqrt(sample.reduce(variance)), 1e-12)

    def interval(self, critical: float, standard_error: float) -> tuple[float, float]:
        """Return the hull of the accepted log odds, which can be infinite."""
        statistic = functools.cache(self.statistic)
        first = min(max(standard_error, 1e-6), 0.4)
        return (
            _outermost(statistic, self.estimate, -first, critical),
            _outermost(statistic, self.estimate, first, critical),
        )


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
