"""Score tests, and the intervals that invert them.

At the true median the rows' unit vectors have mean 0. Testing that is the spatial sign test
(Möttönen and Oja, 1995), here with a correction for estimated weights.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.mean_tests import mahalanobis
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.solver.multistart import has_local_minima
from geomstats_prodmed.solver.objective import Request, residuals_at, unit_scores
from geomstats_prodmed.weighting.rule import WeightInfluence

#: Log odds this far from the estimate stand for the end of the range.
_FARTHEST = 25.0

#: The walk outward starts with a standard error within these bounds. Its strides then grow by
#: the factor, up to the length or the share of the way so far: longer ones could jump a dip.
_FIRST_STRIDES, _GROWTH, _LONGEST, _LONGEST_SHARE = (1e-6, 0.4), 1.4, 0.6, 0.2

#: An end is placed to this share of its stride.
_END_ACCURACY = 1e-4

#: Shares are pure numbers, and a standard error of theirs below this is rounding.
_LEAST_ERROR = 1e-12


def wald_pvalue(vector: Array, covariance: Array, df: float, rounding_error: Array) -> float:
    """Return the chance of so long a vector, if its covariance has `df` degrees of freedom."""
    (distance,), rank = mahalanobis(vector[None], covariance, rounding_error)
    if df < len(vector):
        raise InferenceError(
            f"An ellipsoid in {len(vector)} dimensions needs as many degrees of freedom, and "
            f'there are {df:.3g}. Use method="score".'
        )
    return _hotelling_tail(distance, rank, df)


def _hotelling_tail(statistic: float, dim: int, df: float) -> float:
    """Return the upper tail of Hotelling's T², which is χ² at infinite degrees of freedom."""
    if df == math.inf:
        return float(special.chdtrc(dim, statistic))
    return float(special.fdtrc(dim, df - dim + 1, statistic * (df - dim + 1) / (df * dim)))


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
    return _hotelling_tail(rise**2, dim, max(dependence.df, dim + 1))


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
