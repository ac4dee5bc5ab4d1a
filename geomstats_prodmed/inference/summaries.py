"""Scalar functions of a product point, as users pass them to `interval` and `band`.

An angle or a longitude jumps by a whole period at its cut. Such a jump goes against
the function's slope on both sides. An axis's entries change sign at theirs, slope and all.
Either is taken out wherever it lies between two points.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, Summary, to_backend, to_numpy, to_reals
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.geometry.product import NormalChart, Point, Product

#: Finite differences step by this share of a standard error.
_STEP = 1e-3
#: Their step is at least this many rounding errors long.
_STEP_ROUNDINGS = 100
#: Their step is at most this share of the way to the manifold's edge.
_EDGE = 0.1

#: Halvings that place a jump well enough to give its size to rounding.
_HALVINGS = 44

#: The slopes beside a jump are read over this share of the way.
_BESIDE = 1e-3

#: The values on the two sides of a change of sign cancel to this share of the jump.
_MIRRORED = 1e-6

#: A difference of fewer roundings of the value than this is noise.
_ROUNDINGS = 1000


def evaluate(function: Summary, point: Array) -> float:
    """Return the function's value at a point, shape=[*space.shape]."""
    if not callable(function):
        raise TypeError(f"function must map a point of the space to a number, not be {function!r}.")
    value = to_reals(function(to_backend(point)), "The function's value")
    if value.size != 1:
        raise ValueError(
            f"function must return one number, but it gave shape {value.shape}. Pick an entry."
        )
    if not math.isfinite(value.item()):
        raise ValueError("function is not finite near the estimate. Pass a smooth function.")
    return value.item()


def _like(chart: NormalChart, parts: list[Array]) -> Array:
    """Join rows into points, shape=[n, *space.shape], written as is nearest to the chart's."""
    terms = zip(chart.product.adapters, parts, chart.point, strict=True)
    return chart.product.layout.join([adapter.like(rows, near) for adapter, rows, near in terms])


def _at(function: Summary, chart: NormalChart, point: Point) -> float:
    return evaluate(function, _like(chart, [part[None] for part in point])[0])


def _along(function: Summary, chart: NormalChart, move: Array) -> Callable[[float], float]:
    return lambda t: _at(function, chart, chart.step(t * move))


class _Cut(NamedTuple):
    """What a function does between two points: it may change sign, or jump by a period."""

    sign: int = 1
    jump: float = 0.0

    def undone(self, value: float) -> float:
        return self.sign * value - self.jump


def _cut(curve: Callable[[float], float], first: float, last: float) -> _Cut:
    """Find the cut that a curve crosses between its values at 0 and at 1."""
    ends = [0.0, 1.0]
    values = [first, last]
    if abs(last - first) <= _ROUNDINGS * EPS * abs(first):
        return _Cut()
    try:
        for _ in range(_HALVINGS):
            if not abs(values[1] - values[0]) > abs(last - first) / 2:
                return _Cut()
            value = curve(middle := (ends[0] + ends[1]) / 2)
            dropped = int(abs(value - values[0]) > abs(values[1] - value))
            ends[dropped], values[dropped] = middle, value
        jump = values[1] - values[0]
        slopes = values[0] - curve(ends[0] - _BESIDE), curve(ends[1] + _BESIDE) - values[1]
    except OutsideError:
        return _Cut()
    if max(slopes[0] * jump, slopes[1] * jump) < 0:
        return _Cut(jump=jump)
    mirrored = slopes[0] * slopes[1] < 0 and abs(sum(values)) < _MIRRORED * abs(jump)
    return _Cut(sign=-1 if mirrored else 1)


def _cut_to(function: Summary, chart: NormalChart, home: float, point: Point) -> tuple[_Cut, float]:
    value = _at(function, chart, point)
    return _cut(_along(function, chart, chart.log(point)), home, value), value


def continued(
    function: Summary, chart: NormalChart, home: float, point: Point
) -> tuple[float, Summary]:
    """Return the function at a point and near it, on the branch through `home` at the chart."""
    cut, value = _cut_to(function, chart, home, point)
    split = chart.product.layout.split
    return cut.undone(value), lambda near: cut.undone(_at(function, chart, split(to_numpy(near))))


def around(function: Summary, chart: NormalChart, points: Array) -> tuple[float, Array]:
    """Return the function at the chart's point, and on that branch at many points near it."""
    layout = chart.product.layout
    home = evaluate(function, layout.join(chart.point))
    points = _like(chart, layout.split(points))
    values = np.array([evaluate(function, point) for point in points])
    # If any point lies across the cut, the farthest value is such a one.
    cut = _cut_to(function, chart, home, layout.split(points[np.abs(values - home).argmax()]))[0]
    if cut.sign < 0:
        found = [continued(function, chart, home, layout.split(point))[0] for point in points]
        return home, np.array(found)
    return home, values - cut.jump * np.round((values - home) / cut.jump) if cut.jump else values


def path_shifts(function: Summary, product: Product, points: Sequence[Point], grid: Array) -> Array:
    """Return what to add at each grid value to stay on the turn of the one nearest to 1."""
    order = np.argsort(grid)
    shifts = np.zeros(len(grid))
    for last, k in itertools.pairwise(order):
        value = evaluate(function, product.layout.join(points[last]))
        cut = _cut_to(function, product.chart(points[last]), value, points[k])[0]
        shifts[k] = shifts[last] - cut.jump
    return shifts - shifts[np.abs(grid - 1).argmin()]


def gradient(function: Summary, chart: NormalChart, covariance: Array) -> Array:
    """Differentiate in the chart, over a small fraction of each standard error."""
    steps, _, ahead, behind = _neighbours(function, chart, covariance)
    return np.divide(ahead - behind, 2 * steps, out=np.zeros_like(steps), where=ahead != behind)


def turns_at(function: Summary, chart: NormalChart, covariance: Array) -> bool:
    """Tell whether the function has a kink or an extremum at the chart's point."""
    _, home, ahead, behind = _neighbours(function, chart, covariance)
    second = np.abs(ahead + behind - 2 * home)
    return bool(second[second > _ROUNDINGS * EPS * abs(home)].sum() > np.abs(ahead - behind).sum())


def _neighbours(
    function: Summary, chart: NormalChart, covariance: Array
) -> tuple[Array, float, Array, Array]:
    """Return a step for each axis, and the values at home, a step ahead and a step behind."""
    product = chart.product
    roundings = _STEP_ROUNDINGS * chart.resolution[product.owners]
    steps = np.maximum(_STEP * np.sqrt(np.diag(covariance)), roundings)
    steps = np.minimum(steps, _EDGE * chart.clearance[product.owners])
    home = evaluate(function, product.layout.join(chart.point))
    values = np.full((2, product.dim), home)
    for k in np.flatnonzero(np.diag(covariance)):
        move = np.where(np.arange(product.dim) == k, steps, 0)
        curves = _along(function, chart, move), _along(function, chart, -move)
        ahead, behind = (curve(1) for curve in curves)
        if abs(ahead + behind - 2 * home) > abs(ahead - behind) / 2:
            pairs = zip(curves, (ahead, behind), strict=True)
            ahead, behind = (_cut(curve, home, value).undone(value) for curve, value in pairs)
        values[:, k] = ahead, behind
    return steps, home, values[0], values[1]
