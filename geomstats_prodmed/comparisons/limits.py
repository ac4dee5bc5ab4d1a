"""Confidence limits for one group's median, and for the distance between two medians."""

from __future__ import annotations

import math

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import Point, flat_product
from geomstats_prodmed.inference.assumptions import clustered
from geomstats_prodmed.inference.dependence import Dependence, Independent
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.linearization import Linearization, linearised_at
from geomstats_prodmed.inference.marginal import MarginalLinearization, uncertainty_of
from geomstats_prodmed.inference.uncertainty import Effect, NoIntervalError, around
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.weighting.rule import WeightInfluence

#: On a space of one dimension, a median has no confidence interval if its effective sample size is
#: below this.
LEAST_ON_LINE = 6

#: On a space of two or more dimensions, a median has no confidence interval if its effective sample
#: size is below this.
_LEAST_SIZE = 8


def dependence_of(sample: MemorySample, units: Array | None, subject: str) -> Dependence:
    """Return the rows' dependence, given their units, or raise `NoIntervalError` if too few."""
    least = LEAST_ON_LINE if sample.product.dim == 1 else _LEAST_SIZE
    size = sample.n_effective
    if round(size, 6) < least:
        reason = f"An effective size of {size:.3g} is below {least}. Collect more rows."
        raise NoIntervalError(subject, reason)
    if units is None:
        return Independent(sample)
    try:
        return clustered(sample, np.unique(units, return_inverse=True)[1])
    except InferenceError as error:
        raise NoIntervalError(subject, error) from None


def linearised(
    dependence: Dependence, factor_weights: Array | None, point: Point, subject: str
) -> LinearMedian:
    """Linearise a median under fixed factor weights, or with None each factor's own median.

    If that cannot be done, a `NoIntervalError` names the `subject`.
    """
    sample = dependence.sample.in_memory()
    product = dependence.sample.product
    try:
        check_memory(f"An interval in {product.dim} dimensions", 8 * product.dim**2, "")
        chart = product.chart(point)
        linear: Linearization
        if factor_weights is None:
            linear = MarginalLinearization(sample, chart, WeightInfluence())
            support = math.inf
        else:
            linear, support = linearised_at(sample, factor_weights, chart, WeightInfluence())
    except ValueError as error:
        raise NoIntervalError(subject, error) from None
    return uncertainty_of(dependence, linear, dependence.covariance(linear.location), support)


def as_sample(values: Array, weights: Array) -> MemorySample:
    """Return weighted numbers, shape=[n], as a sample on the line."""
    return MemorySample.of(flat_product([1]), [values[:, None]], weights)


def error_along(direction: Array, covariance: Array) -> Array:
    """Return the standard error along a vector, shape=[1]. For the vector 0, take the largest."""
    length = np.linalg.norm(direction)
    if not length:
        return np.sqrt(np.abs(np.linalg.eigvalsh(covariance)[-1:]))
    return np.sqrt(np.abs([(direction / length) @ covariance @ (direction / length)]))


def distance_limits(distance: float, margin: float, radius: float, diameter: float) -> Effect:
    """Return confidence limits for a distance between two estimated points.

    `margin` is the margin of error along the line between them, and `radius` is that of their
    confidence ball. Errors across that line can only lengthen the distance, so the lower limit is 0
    as long as the ball holds 0. No limit exceeds the factor's `diameter`.
    """
    along = max(distance - margin, 0)
    across = max(radius - margin, 0)
    low = math.sqrt(max(along**2 - across**2, 0))
    return Effect(distance, low, max(min(distance + margin, diameter), distance))


def line_limits(distance: float, margins: Array, diameter: float) -> Effect:
    """Return confidence limits for a distance in one dimension.

    `margins` holds the margin of error that leads the points apart, and then the one that leads
    them together.
    """
    _, low, high, *_ = around(distance, margins[1], margins[0])
    return Effect(distance, max(low, 0), max(min(max(high, -low), diameter), distance))
