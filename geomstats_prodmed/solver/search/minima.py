"""Comparisons of local minima: which is lowest, which are the same, and which tie.

Where rows split evenly along a geodesic, every point between them is a median. The convention is
then the midpoint, and that is no tie.
"""

import functools
import math

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.newton import LocalMinimum
from geomstats_prodmed.solver.objective import Request, factor_distances
from geomstats_prodmed.solver.quadratic import QuadraticModel

#: Two descents have ended on the same minimum if they are within this multiple of `tol`.
_SAME_TOLS = 30

#: Two descents have also ended on the same minimum if they are within this multiple of the larger
#: of their estimated errors.
_SAME_RESIDUALS = 10

#: The distance within which two minima count as the same is widened by this many rounding errors of
#: the point.
_SAME_ROUNDINGS = 100

#: Two minima within this share of the rows' spread always count as the same, since flat minima are
#: found less exactly.
_SAME_LEAST = 1e-5

#: The distance within which two minima count as the same is at most this share of the rows' spread,
#: so that the large error of a descent that did not converge hides no other minimum.
_SAME_MOST = 0.05

#: If two minima's objectives differ by less than this share, the difference is computed again as a
#: sum of each row's own difference, which loses less to rounding.
_CLOSE_OBJECTIVES = 1e-8

#: Two minima tie if the relative difference of their objectives, taken row by row, is below this.
_TIED_OBJECTIVES = 1e-11

#: Two tied minima lie on one segment of medians if the objective midway between them is higher by
#: less than this share.
_LEVEL = 1e-10


def distinct(minima: list[LocalMinimum], tol: float) -> list[LocalMinimum]:
    """Return the minima in order, without those that repeat an earlier one."""
    kept: list[LocalMinimum] = []
    for minimum in minima:
        if all(_differing(earlier, minimum, tol).any() for earlier in kept):
            kept.append(minimum)
    return kept


def lowest_of(sample: Sample, minima: list[LocalMinimum], tol: float) -> LocalMinimum:
    """Return the lowest minimum, marked if another one ties with it."""
    best, *others = minima
    for other in others:
        rise, margin = _rise(sample, best, other, tol)
        if rise < -margin:
            best = other
        elif rise <= margin < math.inf and not is_one_segment(sample, best, other):
            best.tied = True
    return best


def _differing(one: LocalMinimum, other: LocalMinimum, tol: float) -> Array:
    """Flag the factors in which the minima `one` and `other` are different points."""
    model = one.model
    separations = model.product.norms(model.chart.log(other.point) - one.last_step)
    residual = max(one.residual, other.residual)
    accuracy = max(_SAME_TOLS * tol, _SAME_LEAST, _SAME_RESIDUALS * residual)
    accuracy = min(accuracy, _SAME_MOST)
    return separations > accuracy * model.scales + _SAME_ROUNDINGS * model.chart.resolution


def _rise(
    sample: Sample, one: LocalMinimum, other: LocalMinimum, tol: float
) -> tuple[float, float]:
    """Return the objective of `other` less that of `one`, and the margin for a tie.

    The two tie if the difference is within the margin. The margin is infinite if they are close and
    either descent did not converge, since they then cannot be ranked.
    """
    rise = other.objective - one.objective
    if abs(rise) > _CLOSE_OBJECTIVES * one.objective:
        return rise, 0.0
    # The two minima's objectives are nearly equal, so their difference is summed again row by row,
    # over the factors in which the minima differ. That keeps a factor of tiny weight from being
    # lost in rounding.
    differing = _differing(one, other, tol)
    charts = sample.product.chart(one.point), sample.product.chart(other.point)
    rise, size = sample.reduce(functools.partial(_row_rises, one.model.request, differing, charts))
    if not (one.converged and other.converged):
        return rise, math.inf
    return rise, _TIED_OBJECTIVES * size


def _row_rises(
    request: Request, differing: Array, charts: tuple[NormalChart, NormalChart], chunk: Chunk
) -> tuple[float, float]:
    """Return a chunk's part of the objective's change between the two charts' points.

    The change is a weighted sum of differences of squared distances, in the factors that
    `differing` flags. The second result adds those squared distances instead of subtracting them,
    which gives the scale of the change's rounding error. `request` gives the factor weights, and
    whether distances are squared, as for a mean.
    """
    here, there = (chart.product.completed(factor_distances(chart, chunk)) ** 2 for chart in charts)
    factor_weights = request.factor_weights
    coefficients = chunk.weights
    if not request.squared:
        # A row's change of distance r' - r is taken as (r'² - r²) / (r' + r), because the squares
        # split into one term for each factor.
        summed_radii = np.sqrt(factor_weights @ here) + np.sqrt(factor_weights @ there)
        coefficients = coefficients / np.maximum(summed_radii, TINY)
    counted = factor_weights * differing
    rise = counted @ (there - here) @ coefficients
    size = counted @ (there + here) @ coefficients
    return rise, size


def midway(sample: Sample, found: LocalMinimum) -> LocalMinimum:
    """Return the midpoint if the sample is two points of equal weight, and else `found` itself.

    Every point between the two is then a median. A descent would end wherever rounding took it,
    which depends on the units and on the order of the rows.
    """
    model = found.model
    product = sample.product
    is_even = abs(model.sums.nearest.weight - 0.5) <= TIE and not model.request.squared
    if not is_even or sample.is_lazy or product.dim == 1 or sample.counts.min() < sample.n:
        return found
    ends = np.unique(product.layout.join(sample.in_memory().parts), axis=0)
    if len(ends) != 2:
        return found
    # The sample has only two distinct rows. Their midpoint is computed in the tangent space at one
    # of them. If that row is a singular covariance, which has no tangent space, the other is tried.
    for one, other in (ends, ends[::-1]):
        try:
            chart = product.chart(product.layout.split(one))
            middle = chart.step(chart.log(product.layout.split(other)) / 2)
            there = QuadraticModel(sample, model.request, product.chart(middle))
        except OutsideError:
            continue
        rest = np.zeros(product.dim)
        return LocalMinimum(
            middle, there.sums.objective, True, found.n_iter, 0.0, there, rest, found.tied
        )
    return found


def is_one_segment(sample: Sample, one: LocalMinimum, other: LocalMinimum) -> bool:
    """Tell whether two tied minima lie on one segment of medians, as two middle rows do."""
    chart = one.model.chart
    product = sample.product
    offset = chart.log(other.point)
    if (product.norms(offset) > [adapter.convex_radius for adapter in product.adapters]).any():
        return False
    middle = QuadraticModel(sample, one.model.request, product.chart(chart.step(offset / 2)))
    return middle.sums.objective <= one.objective * (1 + _LEVEL)
