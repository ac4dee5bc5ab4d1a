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

#: If the score test of a factor weight still accepts log odds this far from their estimate, the
#: confidence limit of the log odds is taken as infinite.
_FARTHEST = 25.0

#: The search for a confidence limit steps outward from the estimated log odds. Its first step is
#: one standard error, clipped to these bounds.
_FIRST_STRIDES = (1e-6, 0.4)

#: Each step of the search for a confidence limit is this many times as long as the previous one.
_GROWTH = 1.4

#: Near the estimate, a step in the log odds is at most this long. A longer one could skip a range
#: of values that the test accepts.
_LONGEST = 0.6

#: Far from the estimate, the cap on a step of the search for a confidence limit grows to this share
#: of the distance from the estimated log odds.
_LONGEST_SHARE = 0.2

#: The search for a limit takes at most this many steps. Even from the shortest first step, they
#: reach the distance at which the limit is taken as infinite.
_MOST_STRIDES = 100

#: Root finding locates a confidence limit to this share of the step in which it was crossed.
_END_ACCURACY = 1e-4

#: The score test of a balanced factor weight compares the factor's mean share of the squared
#: distances with 1 / K, for K factors. The standard error of that difference is raised to at least
#: this, since a smaller one is only rounding error.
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
    """Return the farthest log odds on one side where `statistic` is at most `critical`.

    `statistic` maps a factor weight's log odds to the score test's statistic. The search starts at
    the estimate, `inside`, with the signed first `step`. It goes on past a first rejection until
    the statistic is far above `critical`, since the accepted set may have several parts. The result
    is infinite if the last value tried is still accepted.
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
