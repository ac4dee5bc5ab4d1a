"""Limits that allow for balanced weights, from refits to reweighted rows.

Balanced weights solve an equation that can be nearly flat. They are then far from normal, and the
linear term that `profile` adds for them is too small: on the paper's mixture it covers 73%. So the
median and the weights are tested together. At the critical value z, their joint score test accepts
the fits under all row weights w (1 + t) with |t| ≤ z, which is Euclidean likelihood (Owen, 2001).
A function's limits are its range over that ball, whose ends lie along its own influence values.
Dependence stretches the ball by as much as it does the standard error.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import optimize

from geomstats_prodmed._arrays import Array, Summary
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import normalize_weights
from geomstats_prodmed.inference import summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization, linearised_at
from geomstats_prodmed.inference.profile import LINEAR
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.weighting.rule import REFIT_LIMITS, MarginalInfluence, Rule, WeightInfluence

#: A function's confidence limit is found by repeating two steps: change the row weights along the
#: rows' influence on the function, and refit to get new influence values. This is the most repeats,
#: and is enough for the limit to settle.
_MOST_REFITS = 5

#: The refits for a confidence limit stop once one of them moves the limit outward by less than this
#: share of its distance from the estimate.
_SETTLED = 0.02

#: A reweighting leaves every row at least this share of its weight, so that none is dropped.
_LEAST_KEPT = 0.01

#: Row weights are changed so as to shift an estimate by a given amount, but are clipped near 0. To
#: make up for the clipping, the change is multiplied by at most this. Beyond that, nearly all rows
#: that could lose weight have lost it.
_STRONGEST = 16


class JointFit:
    """A median and its factor weights, which one rule found together.

    Attributes
    ----------
    sample : MemorySample
    rule : Rule
    on_weights : WeightInfluence
    factor_weights : array, shape=[K]
    chart : NormalChart
        At the median.
    """

    def __init__(
        self,
        sample: MemorySample,
        rule: Rule,
        on_weights: WeightInfluence,
        factor_weights: Array,
        chart: NormalChart,
    ) -> None:
        self.sample = sample
        self.rule = rule
        self.on_weights = on_weights
        self.factor_weights = factor_weights
        self.chart = chart

    @functools.cached_property
    def linear(self) -> Linearization:
        """The stacked equations, linearised. May raise `InferenceError`."""
        request = Request(self.factor_weights, True, self.rule.divisors(self.sample.product))
        model = QuadraticModel(self.sample, request, self.chart)
        return Linearization(self.sample, model, self.on_weights)

    @functools.cached_property
    def influence(self) -> Array:
        """Each row's influence on the median, shape=[dim, n]. May raise `InferenceError`."""
        return self.sample.values(self.linear.location)

    @functools.cached_property
    def weight_influence(self) -> Array:
        """Each row's influence on the log factor weights, with mean 0, shape=[K, n]."""
        sample = self.sample
        if isinstance(self.on_weights, MarginalInfluence):
            # Some factor weights, such as calibrated ones, are computed before the median, and do
            # not depend on it. So the rows' influence on such weights is found without the median's
            # Jacobian, which may not exist.
            influence = sample.values(self.on_weights)
        else:
            influence = sample.values(self.linear)[sample.product.dim :]
        return influence - (influence @ sample.weights)[:, None]

    def reweighted(self, row_weights: Array) -> JointFit:
        """Return the fit to the same rows under other weights, shape=[n]."""
        sample = self.sample.reweighted(row_weights)
        fit = self.rule.solve(sample, self.chart.point)
        chart = sample.product.chart(fit.point)
        return JointFit(sample, self.rule, self.on_weights, fit.factor_weights, chart)


class DependentFit(JointFit):
    """A median under the factor weights of a `JointFit`: that of a group, or a point of a path.

    Parameters
    ----------
    parent : JointFit
    chart : NormalChart
        At this median.
    rows : array of int or slice
        The indices of this median's rows among the parent's.
    own_sample : MemorySample
        Those rows.
    multipliers : array, shape=[K], or float
        This median's factor weights are the parent's times these.
    """

    def __init__(
        self,
        parent: JointFit,
        chart: NormalChart,
        rows: Array | slice,
        own_sample: MemorySample,
        multipliers: Array | float = 1.0,
    ) -> None:
        weights = normalize_weights(parent.factor_weights * multipliers)
        super().__init__(parent.sample, parent.rule, parent.on_weights, weights, chart)
        self.parent = parent
        self.rows = rows
        self.own_sample = own_sample
        self.multipliers = multipliers

    @functools.cached_property
    def influence(self) -> Array:
        own = self.own_sample
        linear = linearised_at(own, self.factor_weights, self.chart, WeightInfluence())[0]
        influence = linear.response @ self.parent.weight_influence
        share = self.sample.weights[self.rows].sum()
        influence[:, self.rows] += own.values(linear.location) / share
        return influence

    def reweighted(self, row_weights: Array) -> DependentFit:
        parent = self.parent.reweighted(row_weights)
        own = self.own_sample.reweighted(row_weights[self.rows])
        weights = normalize_weights(parent.factor_weights * self.multipliers)
        chart = own.product.chart(median(own, weights, REFIT_LIMITS, self.chart.point).point)
        return DependentFit(parent, chart, self.rows, own, self.multipliers)


def reweighted_limits(
    dependence: Dependence,
    fit: JointFit,
    covariance: Array,
    function: Summary,
    slopes: Array,
    level: float,
) -> tuple[float, float]:
    """Return the least and greatest value of a function over the accepted reweightings.

    Parameters
    ----------
    dependence : Dependence
        Of the rows of `fit`.
    fit : JointFit
    covariance : array, shape=[dim, dim]
        Of the median. It only sets the steps of numerical gradients.
    function : callable
    slopes : array, shape=[dim]
        The function's gradient at the median.
    level : float
    """
    radius = dependence.critical(level)
    low = _extreme(dependence, fit, covariance, function, slopes, -radius)
    high = _extreme(dependence, fit, covariance, function, slopes, radius)
    return low, high


def _extreme(
    dependence: Dependence,
    fit: JointFit,
    covariance: Array,
    function: Summary,
    slopes: Array,
    radius: float,
) -> float:
    """Return a function's least or greatest value over refits under perturbed row weights.

    `fit` holds the median and its factor weights, and can refit both. The row weights are chosen to
    shift the function by `radius` standard errors, to first order. Those errors allow for the rows'
    `dependence`, such as clusters. A negative `radius` gives the least value. `slopes` is the
    function's gradient at the median, and the median's `covariance` only sets the steps of
    numerical gradients.
    """
    home = fit.chart
    value = summaries.evaluate(function, home.product.layout.join(home.point))
    side = math.copysign(1, radius)
    farthest = 0.0
    for n_refits in range(_MOST_REFITS):
        try:
            effects = slopes @ fit.influence
        except InferenceError:
            break
        if not np.ptp(effects):
            break
        row_weights = shifting_weights(dependence, effects, radius)
        fit = fit.reweighted(row_weights)
        reached, branch = summaries.continued(function, home, value, fit.chart.point)
        gain = side * (reached - value) - farthest
        farthest += max(gain, 0)
        # If the first refit changed the value of `function` as the rows' influence values
        # predicted, the problem is nearly linear. Another refit, with updated influence values,
        # would gain nothing.
        predicted = np.average(effects, weights=row_weights)
        is_linear = abs(reached - value - predicted) <= LINEAR * abs(predicted)
        if (is_linear and not n_refits) or gain <= _SETTLED * farthest:
            break
        slopes = summaries.gradient(branch, fit.chart, covariance)
    return value + side * farthest


def shifting_weights(dependence: Dependence, effects: Array, radius: float) -> Array:
    """Return the weights that move a function by `radius` standard errors, to first order.

    `effects`, shape=[n], is each row's influence on the function.
    """
    sample = dependence.sample.in_memory()
    base = sample.weights
    centred = effects - np.average(effects, weights=base**2)
    centred /= np.abs(centred).max()
    direction = base * centred
    if dependence.df == math.inf:
        return base * np.maximum(1 + radius * direction / np.linalg.norm(direction), _LEAST_KEPT)

    aim = radius * math.sqrt(dependence.covariance(sample.lookup(centred[None])).item())
    centred -= base @ centred
    linear_step = aim / (base @ (direction * centred))

    # With clusters, a series or unequal row weights, the row weights must change so much that some
    # are clipped near 0. So their change is scaled up, until the weighted mean of the rows'
    # influence values shifts by the requested number of standard errors despite the clipping.
    def weights(stretch: float) -> Array:
        return base * np.maximum(1 + stretch * linear_step * direction, _LEAST_KEPT)

    def shortfall(stretch: float) -> float:
        return abs(aim) - abs(np.average(centred, weights=weights(stretch)))

    if not aim or shortfall(_STRONGEST) > 0:
        return weights(_STRONGEST)
    return weights(optimize.brentq(shortfall, 0, _STRONGEST, rtol=_SETTLED / 10))
