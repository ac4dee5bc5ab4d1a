"""Scalar functions of a product point, as users pass them to `interval` and `band`.

An angle or a longitude jumps by a whole period at its cut. Such a jump goes against
the function's slope on both sides, and it is taken out wherever it lies between two points.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from geomstats_prodmed._arrays import Array, to_backend, to_numpy
from geomstats_prodmed._typing import Summary
from geomstats_prodmed.geometry.adapters.base import OutsideError
from geomstats_prodmed.geometry.product import Chart, Point, Product

#: Differences step by this share of a standard error, but at least these roundings, and stay
#: this share of the way from the edge.
_STEP, _STEP_ROUNDINGS, _EDGE = 1e-3, 100, 0.1

#: Halvings that place a jump well enough to give its size to rounding.
_HALVINGS = 44

#: The slopes beside a jump are read over this share of the way.
_BESIDE = 1e-3


def evaluate(function: Summary, point: Array) -> float:
    """Return the function's value at a point, shape=[*space.shape]."""
    if not callable(function):
        raise TypeError(f"function must map a point of the space to a number, not be {function!r}.")
    value = to_numpy(function(to_backend(point)), "The function's value")
    if value.size != 1:
        raise ValueError(
            f"function must return one number, but it gave shape {value.shape}. Pick an entry."
        )
    if not math.isfinite(value.item()):
        raise ValueError("function is not finite near the estimate. Pass a smooth function.")
    return value.item()


def _along(function: Summary, chart: Chart, move: Array) -> Callable[[float], float]:
    return lambda t: evaluate(function, chart.product.layout.join(chart.step(t * move)))


def _wrap(curve: Callable[[float], float], ends: list[float], values: list[float]) -> float:
    """Return the jump of one period that a curve makes between two times, or 0."""
    change, beside = abs(values[1] - values[0]), _BESIDE * (ends[1] - ends[0])
    try:
        for _ in range(_HALVINGS):
            if not abs(values[1] - values[0]) > change / 2:
                return 0.0
            value = curve(middle := (ends[0] + ends[1]) / 2)
            dropped = int(abs(value - values[0]) > abs(values[1] - value))
            ends[dropped], values[dropped] = middle, value
        jump = values[1] - values[0]
        slopes = values[0] - curve(ends[0] - beside), curve(ends[1] + beside) - values[1]
    except OutsideError:
        return 0.0
    return jump if max(slopes[0] * jump, slopes[1] * jump) < 0 else 0.0


def continued(function: Summary, chart: Chart, home: float, point: Point) -> float:
    """Return the function at a point, on the branch through its value `home` at the chart."""
    value = evaluate(function, chart.product.layout.join(point))
    return value - _wrap(_along(function, chart, chart.log(point)), [0, 1], [home, value])


def around(function: Summary, chart: Chart, points: Array) -> tuple[float, Array]:
    """Return the function at the chart's point, and on that branch at many points near it."""
    layout = chart.product.layout
    home = evaluate(function, layout.join(chart.point))
    values = np.array([evaluate(function, point) for point in points])
    # If any point lies across the cut, the farthest value is such a one.
    farthest = np.abs(values - home).argmax()
    period = values[farthest] - continued(function, chart, home, layout.split(points[farthest]))
    return home, values - period * np.round((values - home) / period) if period else values


def path_shifts(function: Summary, product: Product, points: Sequence[Point], grid: Array) -> Array:
    """Return what to add at each grid value to stay on the branch of the one nearest to 1."""
    values = [evaluate(function, product.layout.join(point)) for point in points]
    order, shifts = np.argsort(grid), np.zeros(len(grid))
    for last, k in itertools.pairwise(order):
        onward = continued(function, product.chart(points[last]), values[last], points[k])
        shifts[k] = shifts[last] + onward - values[k]
    return shifts - shifts[np.abs(grid - 1).argmin()]


def gradient(function: Summary, chart: Chart, covariance: Array) -> Array:
    """Differentiate in the chart, over a small fraction of each standard error."""
    product = chart.product
    roundings = _STEP_ROUNDINGS * chart.resolution[product.owners]
    steps = np.maximum(_STEP * np.sqrt(np.diag(covariance)), roundings)
    steps = np.minimum(steps, _EDGE * chart.clearance[product.owners])
    slopes, home = np.zeros(product.dim), evaluate(function, product.layout.join(chart.point))
    for k in np.flatnonzero(np.diag(covariance)):
        curve = _along(function, chart, np.where(np.arange(product.dim) == k, steps, 0))
        ahead, behind = curve(1), curve(-1)
        if (ahead - home) * (home - behind) < 0:
            ahead -= _wrap(curve, [-1, 1], [behind, ahead])
        slopes[k] = (ahead - behind) / (2 * steps[k])
    return slopes
