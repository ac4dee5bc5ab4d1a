"""The score interval of a balanced weight: the hull of the log odds that its test accepts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization

#: If the test still accepts log odds this far from the estimate, the limit is taken as infinite.
_FARTHEST = 25.0

#: The search for a limit starts with a stride of one standard error, held within these bounds.
_FIRST_STRIDES = (1e-6, 0.4)

#: Each later stride is longer by this factor.
_GROWTH = 1.4

#: A stride stays below this length. A longer one could step over a stretch that the test accepts.
_LONGEST = 0.6

#: Far from the estimate, a stride may instead be this share of the distance covered so far.
_LONGEST_SHARE = 0.2

#: This many strides reach `_FARTHEST`, even from the shortest first stride.
_MOST_STRIDES = 100

#: A limit is located to this share of the stride that crossed it.
_END_ACCURACY = 1e-4

#: The standard error of a mean share is raised to at least this, below which it is rounding.
_LEAST_ERROR = 1e-12


def odds_interval(
    dependence: Dependence, linear: Linearization, j: int, critical: float, standard_error: float
) -> tuple[float, float]:
    """Return the hull of the log odds of weight `j` that its score test accepts."""
    score = linear.weight_influence.weight_score(
        dependence.sample, linear.request, linear.chart.point, j
    )

    @functools.cache
    def statistic(odds: float) -> float:
        imbalance, terms = score(odds)
        return abs(imbalance) / max(math.sqrt(dependence.covariance(terms).item()), _LEAST_ERROR)

    estimate = log_odds(linear.request.factor_weights, j)
    first = float(np.clip(standard_error, *_FIRST_STRIDES))
    low, high = (_outermost(statistic, estimate, s * first, critical) for s in (-1, 1))
    return low, high


def _outermost(
    statistic: Callable[[float], float], inside: float, step: float, critical: float
) -> float:
    """Return the farthest log odds that the test accepts, on the side of the first `step`.

    The walk starts at the estimate, `inside`. It goes on past a first rejection until the statistic
    is far beyond its critical value, since the accepted set may have several parts.
    """
    origin = inside
    here = inside
    outside = None
    for _ in range(_MOST_STRIDES):
        if abs(here - origin) >= _FARTHEST:
            break
        here += step
        value = statistic(here)
        if value <= critical:
            inside = here
            outside = None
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
