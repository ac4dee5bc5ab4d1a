"""Score intervals for a scalar summary, found by reweighting the rows.

The score test of an estimating equation accepts, at the critical value z, the solutions under all
weights w (1 + t) with |t| ≤ z: this is Euclidean likelihood (Owen, 2001). A summary's interval is
its range over that ball, which is reached along its own influence values. Dependence stretches
the ball by as much as it does the standard error.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

from geomstats_prodmed._arrays import Array, Summary
from geomstats_prodmed.estimators.state import Conventions
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: The direction of the tilt settles within this many refits.
_MOST_TILTS = 5

#: A first refit within this share of its prediction is final, as is one that gains the second.
_STRAIGHT, _SETTLED = 0.1, 0.02

#: Every row keeps this share of its weight, so that none is lost to the next tilt.
_LEAST_KEPT = 0.01

#: A tilt that has to be this many times stronger to reach its aim has run out of rows.
_STRONGEST = 16

#: With fewer degrees of freedom the ball reaches negative weights, which no refit can follow.
#: The interval then holds Wald's too: alone, it covered 90% under log-normal weights.
_FEW = 100


def methods(source: Source) -> list[str]:
    """Return the ways to an interval for a summary, the default first."""
    return ["wald"] if source.sample.is_lazy else ["score", "wald"]


def score_range(
    conventions: Conventions,
    dependence: Dependence,
    linear: Linearization,
    covariance: Array,
    function: Summary,
    critical: float,
) -> tuple[float, float]:
    """Return the least and greatest value of a summary that the score test accepts."""
    slopes = summaries.gradient(function, linear.chart, covariance)
    ties, radius, n = conventions.allows_for_ties, critical, dependence.sample.n
    if conventions.allows_for_few_rows and dependence.df == math.inf and n < _FEW:
        # The ball's radius is a t statistic, whose variance has the divisor n.
        radius = float(special.stdtrit(n - 1, special.ndtr(critical))) * math.sqrt(n / (n - 1))
    low, high = (
        _extreme(dependence, linear, covariance, function, slopes, s * radius, ties)
        for s in (-1, 1)
    )
    # Wald's is added on a tie too, from which the way out need not follow the summary.
    if dependence.df < _FEW or (ties and linear.on_sample and len(slopes) > 1):
        sample, home = dependence.sample, linear.chart
        value = summaries.evaluate(function, sample.product.layout.join(home.point))
        variance = dependence.covariance(lambda chunk: slopes[None] @ linear.location(chunk))
        half = critical * math.sqrt(variance.item())
        return min(low, value - half), max(high, value + half)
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
    by_row = np.zeros((1, sample.n_rows))
    by_row[0, sample.index] = centred
    aim = radius * math.sqrt(dependence.covariance(lambda chunk: by_row[:, chunk.index]).item())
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
    if linear.on_sample and radius:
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
    ties: bool,
) -> float:
    sample, linear = dependence.sample.in_memory(), home
    product = sample.product
    best = value = summaries.evaluate(function, product.layout.join(home.chart.point))
    for _ in range(_MOST_TILTS):
        effects = _effects(sample, linear, slopes, radius * ties)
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
