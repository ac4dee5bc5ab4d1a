"""Score tests of a median, and the intervals that invert them.

At the true median the rows' unit vectors have mean 0. Testing that is the spatial sign test
(Möttönen and Oja, 1995), here with a correction for estimated weights.

At the critical value z, the test accepts the medians under all *tilted* weights w (1 + t) with
|t| ≤ z: this is Euclidean likelihood (Owen, 2001). A function's interval is its range over that
ball of weights, whose ends lie along the function's own influence values. Dependence stretches the
ball by as much as it does the standard error.

On a line, equal and independent rows get the sign test and its order statistics. Otherwise the
levels ½ ± t · s.e. are read off the interpolated quantile function, in the spirit of Hettmansperger
and Sheather (1986).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from geomstats_prodmed._arrays import TINY, Array, Summary
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.tests import hotelling_tail, mahalanobis
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.objective import Request, residuals_at, unit_scores
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.solver.search.lowest import has_local_minima
from geomstats_prodmed.weighting.rule import WeightInfluence

#: Log odds this far from the estimate stand for the end of the range.
_FARTHEST = 25.0

#: The search for an end of a weight's interval starts with a stride of one standard error, held
#: within these bounds. Each stride is then longer by the factor.
_FIRST_STRIDES, _GROWTH = (1e-6, 0.4), 1.4

#: A stride stays below this length, or this share of the way so far. A longer one could step over
#: a stretch that the test accepts.
_LONGEST, _LONGEST_SHARE = 0.6, 0.2

#: An end is placed to this share of its stride.
_END_ACCURACY = 1e-4

#: Shares are pure numbers, and a standard error of theirs below this is rounding.
_LEAST_ERROR = 1e-12

#: Up to this many rows the sign test is exact. Above, Student's law covers at least 93%.
_EXACT = 40

#: The direction of the tilt settles within this many refits.
_MOST_TILTS = 5

#: The first refit is final if it lands within the first share of its linear prediction. A later
#: refit is final if it widens the interval by less than the second share.
_STRAIGHT, _SETTLED = 0.1, 0.02

#: Every row keeps this share of its weight, so that none is lost to the next tilt.
_LEAST_KEPT = 0.01

#: A tilt that has to be this many times stronger to reach its aim has run out of rows.
_STRONGEST = 16

#: With fewer degrees of freedom the ball reaches negative weights, which no refit can follow. The
#: score interval is then joined with Wald's: alone, it covered 90% under log-normal weights.
FEW = 100

#: A circle is scanned at so many points, for up to so many rows. More rows place even a faint mode.
_AROUND, _MOST_SCANNED = 72, 20_000


def wald_pvalue(vector: Array, covariance: Array, df: float, rounding_error: Array) -> float:
    """Return the chance of so long a vector, if its covariance has `df` degrees of freedom."""
    (distance,), rank = mahalanobis(vector[None], covariance, rounding_error)
    if df < len(vector):
        raise InferenceError(
            f"An ellipsoid in {len(vector)} dimensions needs as many degrees of freedom, and "
            f'there are {df:.3g}. Use method="score".'
        )
    return hotelling_tail(distance, rank, df)


def location_pvalue(
    dependence: Dependence, request: Request, weight_influence: WeightInfluence, chart: NormalChart
) -> float:
    """Test that the score, corrected for estimated weights, has mean 0 at a point."""
    weights, correction = weight_influence.at_candidate(dependence.sample, chart, request)
    scores = unit_scores(dependence.sample, chart, weights)

    def corrected(chunk: Chunk) -> Array:
        rows = residuals_at(chart, weights, chunk)
        return scores(rows) + correction(chunk, rows)

    return dependence.pvalue(corrected, chart.product.owners)


def rise_pvalue(
    dependence: Dependence, weights: Array, home: NormalChart, chart: NormalChart
) -> float:
    """Test that the objective is no higher: the score vanishes at maxima and other minima too.

    Near the estimate the statistic is half the score test's root, so it takes nothing away there.
    """
    if not has_local_minima(chart.product):
        return 1.0
    # Beyond this the tail is 0, and the square could overflow.
    rise = min(max(rise_statistic(dependence, weights, home, chart), 0), LARGEST)
    dim = chart.product.dim
    return hotelling_tail(rise**2, dim, max(dependence.df, dim + 1))


def rise_statistic(
    dependence: Dependence, weights: Array, home: NormalChart, chart: NormalChart
) -> float:
    """Return how many standard errors higher the objective is at `chart` than at `home`."""

    def rises(chunk: Chunk) -> Array:
        there, here = (residuals_at(one, weights, chunk).radii for one in (chart, home))
        return (there - here)[None]

    rise = dependence.sample.reduce(lambda chunk: rises(chunk)[0] @ chunk.weights)
    return rise / max(math.sqrt(dependence.covariance(rises).item()), TINY)


def odds_interval(
    dependence: Dependence, linear: Linearization, j: int, critical: float, standard_error: float
) -> tuple[float, float]:
    """Return the hull of the log odds of weight `j` that its score test accepts."""
    score = linear.weight_influence.weight_score(
        dependence.sample, linear.request, linear.chart.point, j
    )

    @functools.cache
    def statistic(odds: float) -> float:
        gap, terms = score(odds)
        return abs(gap) / max(math.sqrt(dependence.covariance(terms).item()), _LEAST_ERROR)

    estimate = log_odds(linear.request.factor_weights, j)
    first = float(np.clip(standard_error, *_FIRST_STRIDES))
    low, high = (_outermost(statistic, estimate, s * first, critical) for s in (-1, 1))
    return low, high


def _outermost(
    statistic: Callable[[float], float], inside: float, step: float, critical: float
) -> float:
    """Walk outward until rejection is beyond doubt; locate the last acceptance."""
    origin, here, outside = inside, inside, None
    while abs(here - origin) < _FARTHEST:
        here += step
        value = statistic(here)
        if value <= critical:
            inside, outside = here, None
        elif outside is None:
            outside = here
        if value > 2 * critical + 1:
            break
        longest = max(_LONGEST, _LONGEST_SHARE * abs(here - origin))
        step = math.copysign(min(_GROWTH * abs(step), longest), step)
    if outside is None:
        return math.copysign(math.inf, step)
    if statistic(inside) > critical:
        return inside
    tolerance = _END_ACCURACY * abs(outside - inside)
    return optimize.brentq(lambda odds: statistic(odds) - critical, inside, outside, xtol=tolerance)


def sign_pvalue(beyond: Array | int, n: int) -> Array:
    """Return the chance that so many of n rows lie on one side of the median, or more."""
    beyond = np.maximum(beyond, n / 2)
    if n <= _EXACT:
        return np.minimum(2 * special.betainc(beyond, n - beyond + 1, 0.5), 1)
    return special.betainc((n - 1) / 2, 0.5, 1 - (2 * beyond / n - 1) ** 2)


def order_limits(values: Array, level: float) -> Array:
    """Return the ends of what the sign test accepts, or the extremes if it rejects nothing."""
    n = len(values)
    outside = np.count_nonzero(sign_pvalue(n - np.arange(1, (n + 1) // 2), n) <= 1 - level)
    return np.sort(values)[[outside, n - 1 - outside]]


def median_levels(dependence: Dependence, scores: Array, level: float) -> Array:
    """Return the levels of the quantiles that bound a median, given the rows' half signs."""
    sample = dependence.sample.in_memory()
    variance = dependence.covariance(sample.lookup(scores[None])).item()
    # Rows that tie have no sign, but would get one if the rounding were undone.
    signed = sample.weights @ (scores != 0)
    variance = variance / signed if signed else 0.25 / sample.n_effective
    return 0.5 + np.array([-1, 1]) * dependence.critical(level) * math.sqrt(variance)


def interpolated(values: Array, weights: Array, levels: Array) -> Array:
    """Return quantiles, with each value at the middle of its weight. The weights sum to 1."""
    order = np.argsort(values, kind="stable")
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def score_range(
    dependence: Dependence,
    linear: Linearization,
    covariance: Array,
    function: Summary,
    slopes: Array,
    critical: float,
) -> tuple[float, float]:
    """Return the least and greatest value of a function that the score test accepts.

    `slopes` is the function's gradient at the estimate, and `covariance` the estimate's.
    """
    radius, n = critical, dependence.sample.n
    if dependence.is_exchangeable and n < FEW:
        # The ball's radius is a t statistic, whose variance has the divisor n.
        radius = float(special.stdtrit(n - 1, special.ndtr(critical))) * math.sqrt(n / (n - 1))
    low, high = (
        _extreme(dependence, linear, covariance, function, slopes, s * radius) for s in (-1, 1)
    )
    return low, high


def _tilted(dependence: Dependence, effects: Array, radius: float) -> Array:
    """Return the weights that move a summary by `radius` standard errors, to first order."""
    sample = dependence.sample.in_memory()
    base = sample.weights
    centred = effects - np.average(effects, weights=base**2)
    centred /= np.abs(centred).max()
    tilt = base * centred
    if dependence.df == math.inf:
        return base * np.maximum(1 + radius * tilt / np.linalg.norm(tilt), _LEAST_KEPT)
    aim = radius * math.sqrt(dependence.covariance(sample.lookup(centred[None])).item())
    centred -= base @ centred
    first = aim / (base @ (tilt * centred))

    # Such tilts are strong, so they are stretched to make up for the weights that stop at 0.
    def weights(stretch: float) -> Array:
        return base * np.maximum(1 + stretch * first * tilt, _LEAST_KEPT)

    def missing(stretch: float) -> float:
        return abs(aim) - abs(np.average(centred, weights=weights(stretch)))

    if not aim or missing(_STRONGEST) > 0:
        return weights(_STRONGEST)
    return weights(optimize.brentq(missing, 0, _STRONGEST, rtol=_SETTLED / 10))


def _effects(sample: MemorySample, linear: Linearization, slopes: Array, radius: float) -> Array:
    """Return each row's influence on the summary, shape=[n]."""
    effects = slopes @ sample.values(linear.location)
    if linear.on_sample:
        # Rows on the median hold it back, whichever way it is pushed.
        held = sample.values(lambda chunk: linear.direct(chunk)[0].radii[None] == 0)[0]
        effects[held] = -math.copysign(np.abs(effects).max(), radius)
    return effects


def _extreme(
    dependence: Dependence,
    home: Linearization,
    covariance: Array,
    function: Summary,
    slopes: Array,
    radius: float,
) -> float:
    """Return the function's value at the edge of the ball of weights, on the side of `radius`."""
    sample, linear = dependence.sample.in_memory(), home
    product = sample.product
    best = value = summaries.evaluate(function, product.layout.join(home.chart.point))
    for _ in range(_MOST_TILTS):
        effects = _effects(sample, linear, slopes, radius)
        if not np.ptp(effects):
            break
        tilted = sample.reweighted(_tilted(dependence, effects, radius))
        fit = home.weight_influence.refit(tilted, home.request.factor_weights, linear.chart.point)
        reached, branch = summaries.continued(function, home.chart, value, fit.point)
        gain, expected = (reached - best) * np.sign(radius), effects @ tilted.weights
        # Where the first step went as predicted, the direction will not turn either.
        straight = best == value and abs(reached - value - expected) <= _STRAIGHT * abs(expected)
        best = reached if gain > 0 else best
        if straight or gain <= _SETTLED * abs(best - value):
            break
        request = Request(fit.factor_weights, True, home.request.divisors)
        try:
            model = QuadraticModel(tilted, request, product.chart(fit.point))
            linear = Linearization(tilted, model, home.weight_influence)
        except InferenceError:
            break
        slopes = summaries.gradient(branch, linear.chart, covariance)
    return best


def accepted_on_circle(dependence: Dependence, logs: Array, radius: float, level: float) -> Array:
    """Return the logs of the points, all round a circle, that the score and the objective accept.

    Nearly uniform rows can accept distant points, which no refit from the estimate would find.
    """
    sample, candidates = dependence.sample.in_memory(), np.linspace(-radius, radius, _AROUND + 1)
    if sample.n > _MOST_SCANNED:
        return np.zeros(0)
    gaps = (logs - candidates[:, None] + radius) % (2 * radius) - radius
    rises = np.abs(gaps) - np.abs(logs)
    terms = np.vstack([np.sign(gaps), rises - (rises @ sample.weights)[:, None]])
    errors = np.sqrt(np.diag(dependence.covariance(sample.lookup(terms))))
    means = np.r_[np.abs(terms[: len(gaps)] @ sample.weights), rises @ sample.weights]
    return candidates[(means < dependence.critical(level) * errors).reshape(2, -1).all(axis=0)]
