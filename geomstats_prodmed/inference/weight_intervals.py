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

#: Log odds this far from the estimate stand for the end of the range.
_FARTHEST = 25.0

#: The search for an end of a weight's interval starts with a stride of one standard error, held
#: within these bounds.
_FIRST_STRIDES = (1e-6, 0.4)
#: Each later stride is longer by this factor.
_GROWTH = 1.4

#: A stride stays below this length. A longer one could step over a stretch that the test accepts.
_LONGEST = 0.6
#: Far out, a stride may instead be this share of the way so far.
_LONGEST_SHARE = 0.2

#: An end is placed to this share of its stride.
_END_ACCURACY = 1e-4

#: Shares are pure numbers, and a standard error of theirs below this is rounding.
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
    origin = inside
    here = inside
    outside = None
    while abs(here - origin) < _FARTHEST:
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
