"""Score intervals for a scalar summary, found by reweighting the rows.

The score test of an estimating equation accepts, at the critical value z, the
solutions under all weights w (1 + t) with |t| ≤ z. A summary's interval is its
range over that ball, which is reached along its own influence values.
"""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._typing import Summary
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.fitted import Fitted
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.solver.model import Model
from geomstats_prodmed.solver.sums import Request

_MOST_TILTS = 5


def methods(fitted: Fitted) -> list[str]:
    """Return the ways to an interval for a summary, the default first."""
    return ["score", "wald"] if isinstance(fitted.sample, MemorySample) else ["wald"]


def score_range(
    fitted: Fitted, linear: Linearization, covariance: Array, function: Summary, critical: float
) -> tuple[float, float]:
    """Return the least and greatest value of a summary that the score test accepts."""
    low, high = (_extreme(fitted, linear, covariance, function, s * critical) for s in (-1, 1))
    return low, high


def _extreme(
    fitted: Fitted, home: Linearization, covariance: Array, function: Summary, radius: float
) -> float:
    sample, linear = fitted.sample, home
    assert isinstance(sample, MemorySample)
    product, base = sample.product, sample.weights
    best = value = summaries.evaluate(function, product.layout.join(home.chart.point))
    for _ in range(_MOST_TILTS):
        effects = summaries.gradient(function, linear.chart, covariance) @ sample.values(
            linear.location
        )
        tilt = base * (effects - np.average(effects, weights=base**2))
        if not tilt.any():
            break
        tilt /= np.abs(tilt).max()
        weights = base * np.maximum(1 + radius * tilt / np.linalg.norm(tilt), 0.01)
        tilted = sample.reweighted(weights)
        fit = home.drift.refit(tilted, home.request.factor_weights, linear.chart.point)
        reached = summaries.evaluate(function, product.layout.join(fit.point))
        gain, expected = (reached - best) * np.sign(radius), effects @ tilted.weights
        # Where the first step went as predicted, the direction will not turn either.
        straight = best == value and abs(reached - value - expected) <= 0.1 * abs(expected)
        best = reached if gain > 0 else best
        if straight or gain <= 0.02 * abs(best - value):
            break
        request = Request(fit.factor_weights, True, home.request.divisors)
        try:
            model = Model(tilted, request, product.chart(fit.point))
            linear = Linearization(tilted, model, home.drift)
        except InferenceError:
            break
    return best
