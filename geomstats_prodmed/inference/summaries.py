"""Scalar functions of a product point, as users pass them to `interval` and `band`.

Such a function can have a *cut*. An angle or a longitude jumps there by a whole period, against
its slope on both sides. The entries of an axis change their sign there, and so does their
slope. Where a cut lies between two points, the functions here undo it, so that values stay on
one continuous branch.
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

#: The numerical gradient of a user's function steps by this share of each coordinate's standard
#: error.
_STEP = 1e-3

#: A numerical gradient's step is at least this many rounding errors of the point.
_STEP_ROUNDINGS = 100

#: A numerical gradient's step is at most this share of the distance to the manifold's boundary,
#: such as the singular matrices among covariances.
_EDGE = 0.1

#: A discontinuity of a function, such as an angle's wrap-around, is located by this many
#: bisections. They give the size of the jump to rounding error.
_HALVINGS = 44

#: To classify a function's discontinuity between two points, the function's slope is measured on
#: each side of the jump, over this share of the distance between those points.
_BESIDE = 1e-3

#: A discontinuity counts as a flip of the function's sign, from v to -v, only if the values on its
#: two sides add up to less than this share of the jump.
_MIRRORED = 1e-6

#: Two values of a function count as equal if they differ by fewer rounding errors than this.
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
    """Join one array for each factor into product points, shape=[n, *space.shape].

    Where a point has several representations, as a rotation vector does, the one nearest to the
    chart's point is used.
    """
    terms = zip(chart.product.adapters, parts, chart.point, strict=True)
    return chart.product.layout.join([adapter.like(rows, near) for adapter, rows, near in terms])


def _at(function: Summary, chart: NormalChart, point: Point) -> float:
    """Evaluate a function at a point, in the representation nearest to the chart's point."""
    return evaluate(function, _like(chart, [part[None] for part in point])[0])


def _along(function: Summary, chart: NormalChart, move: Array) -> Callable[[float], float]:
    """Return t -> function(exp(t · move)), for a vector `move` at the chart's point."""
    return lambda t: _at(function, chart, chart.step(t * move))


class _Cut(NamedTuple):
    """A branch cut that a function crosses between two points. The default means no cut.

    `sign` is -1 if the function flips its sign there, as the entries of an undirected axis do.
    `jump` is the period by which it jumps there, as an angle does.
    """

    sign: int = 1
    jump: float = 0.0

    def undone(self, value: float) -> float:
        """Return a value from beyond the cut, on the branch of the near side."""
        return self.sign * value - self.jump


def _cut(curve: Callable[[float], float], first: float, last: float) -> _Cut:
    """Return the branch cut, if any, that a scalar function `curve` crosses on [0, 1].

    `first` and `last` are its values at 0 and 1. Each bisection keeps the half in which `curve`
    changes more. A cut is possible only if that change stays above |last - first| / 2. The slopes
    on both sides of the jump then tell an angle's wrap-around from a flip of sign.
    """
    ends = [0.0, 1.0]
    values = [first, last]
    if abs(last - first) <= _ROUNDINGS * EPS * abs(first):
        return _Cut()
    try:
        for _ in range(_HALVINGS):
            if not abs(values[1] - values[0]) > abs(last - first) / 2:
                return _Cut()
            middle = (ends[0] + ends[1]) / 2
            value = curve(middle)
            dropped = int(abs(value - values[0]) > abs(values[1] - value))
            ends[dropped] = middle
            values[dropped] = value
        slope_before = values[0] - curve(ends[0] - _BESIDE)
        slope_after = curve(ends[1] + _BESIDE) - values[1]
    except OutsideError:
        return _Cut()
    jump = values[1] - values[0]
    if max(slope_before * jump, slope_after * jump) < 0:
        return _Cut(jump=jump)
    is_mirrored = slope_before * slope_after < 0 and abs(sum(values)) < _MIRRORED * abs(jump)
    return _Cut(sign=-1 if is_mirrored else 1)


def _cut_to(function: Summary, chart: NormalChart, home: float, point: Point) -> tuple[_Cut, float]:
    """Return any branch cut on the geodesic to `point`, and the uncorrected value there.

    The geodesic starts at the chart's point, where the function has the value `home`.
    """
    value = _at(function, chart, point)
    return _cut(_along(function, chart, chart.log(point)), home, value), value


def continued(
    function: Summary, chart: NormalChart, home: float, point: Point
) -> tuple[float, Summary]:
    """Continue a function from the chart's point, where its value is `home`, to another point.

    Return the value there with any cut undone, and the function on that same branch near that
    point.
    """
    cut, value = _cut_to(function, chart, home, point)
    split = chart.product.layout.split
    return cut.undone(value), lambda near: cut.undone(_at(function, chart, split(to_numpy(near))))


def around(function: Summary, chart: NormalChart, points: Array) -> tuple[float, Array]:
    """Return a function's value at the chart's point, and at m points on the same branch."""
    layout = chart.product.layout
    home = evaluate(function, layout.join(chart.point))
    points = _like(chart, layout.split(points))
    values = np.array([evaluate(function, point) for point in points])
    # If any point lies across a branch cut, so does the one whose value is farthest from the value
    # at the chart's point. So only that one is searched for a cut.
    cut = _cut_to(function, chart, home, layout.split(points[np.abs(values - home).argmax()]))[0]
    if cut.sign < 0:
        found = [continued(function, chart, home, layout.split(point))[0] for point in points]
        return home, np.array(found)
    if cut.jump:
        values = values - cut.jump * np.round((values - home) / cut.jump)
    return home, values


def path_shifts(function: Summary, product: Product, points: Sequence[Point], grid: Array) -> Array:
    """Return the periods to add to a function at each α, to make it continuous along the path.

    The value at the α nearest to 1 is left as it is.
    """
    order = np.argsort(grid)
    shifts = np.zeros(len(grid))
    for last, k in itertools.pairwise(order):
        value = evaluate(function, product.layout.join(points[last]))
        cut = _cut_to(function, product.chart(points[last]), value, points[k])[0]
        shifts[k] = shifts[last] - cut.jump
    return shifts - shifts[np.abs(grid - 1).argmin()]


def gradient(function: Summary, chart: NormalChart, covariance: Array) -> Array:
    """Return a function's gradient in the chart, by central differences, shape=[dim]."""
    steps, _, ahead, behind = _neighbours(function, chart, covariance)
    return np.divide(ahead - behind, 2 * steps, out=np.zeros_like(steps), where=ahead != behind)


def has_kink_at(function: Summary, chart: NormalChart, covariance: Array) -> bool:
    """Tell whether the function has a kink or an extremum at the chart's point."""
    _, home, ahead, behind = _neighbours(function, chart, covariance)
    second = np.abs(ahead + behind - 2 * home)
    return bool(second[second > _ROUNDINGS * EPS * abs(home)].sum() > np.abs(ahead - behind).sum())


def _neighbours(
    function: Summary, chart: NormalChart, covariance: Array
) -> tuple[Array, float, Array, Array]:
    """Return the step sizes and function values for central differences in a chart.

    They are each axis's step, the value at the chart's point, and the values a step ahead and a
    step behind along each axis, with any branch cut undone. A step is a small share of that
    coordinate's standard error, from the estimate's `covariance`.
    """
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
