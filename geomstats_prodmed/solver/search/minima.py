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

#: Two descents have ended on one minimum if they are within this multiple of `tol`,
_SAME_TOLS = 30
#: or within this multiple of their residuals,
_SAME_RESIDUALS = 10
#: or within this many roundings of a point.
_SAME_ROUNDINGS = 100

#: That distance is at least this share of the spread, since flat minima are found less exactly.
_SAME_LEAST = 1e-5

#: It is at most this share, so that a descent that did not converge hides no other minimum.
_SAME_MOST = 0.05

#: Objectives that agree to this share are compared row by row.
_CLOSE_OBJECTIVES = 1e-8

#: Objectives that agree to this share, row by row, tie.
_TIED_OBJECTIVES = 1e-11

#: Along a segment of medians the objective is constant to this share.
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
    best, *rivals = minima
    for rival in rivals:
        rise, margin = _rise(sample, best, rival, tol)
        if rise < -margin:
            best = rival
        elif rise <= margin < math.inf and not is_one_valley(sample, best, rival):
            best.tied = True
    return best


def _differing(one: LocalMinimum, other: LocalMinimum, tol: float) -> Array:
    """Flag the factors in which two solutions are different points."""
    model = one.model
    gaps = model.product.norms(model.chart.log(other.point) - one.last_step)
    rounding_error = max(
        _SAME_TOLS * tol, _SAME_LEAST, _SAME_RESIDUALS * max(one.residual, other.residual)
    )
    return (
        gaps
        > min(rounding_error, _SAME_MOST) * model.scales + _SAME_ROUNDINGS * model.chart.resolution
    )


def _rise(
    sample: Sample, one: LocalMinimum, other: LocalMinimum, tol: float
) -> tuple[float, float]:
    """Return how much higher `other` is, and the margin within which that is a tie."""
    rise = other.objective - one.objective
    if abs(rise) > _CLOSE_OBJECTIVES * one.objective:
        return rise, 0.0
    # Taken row by row over the factors that differ, so that light ones count.
    differing = _differing(one, other, tol)
    charts = sample.product.chart(one.point), sample.product.chart(other.point)
    rise, size = sample.reduce(functools.partial(_row_rises, one.model.request, differing, charts))
    return rise, _TIED_OBJECTIVES * size if one.converged and other.converged else math.inf


def _row_rises(
    request: Request, differing: Array, charts: tuple[NormalChart, NormalChart], chunk: Chunk
) -> tuple[float, float]:
    here, there = (chart.product.completed(factor_distances(chart, chunk)) ** 2 for chart in charts)
    weights = request.factor_weights
    radii = np.sqrt(weights @ here) + np.sqrt(weights @ there)
    weiszfeld_weights = (
        chunk.weights if request.squared else chunk.weights / np.maximum(radii, TINY)
    )
    counted = weights * differing
    return counted @ (there - here) @ weiszfeld_weights, counted @ (
        there + here
    ) @ weiszfeld_weights


def midway(sample: Sample, found: LocalMinimum) -> LocalMinimum:
    """Return the midpoint if the rows are two such points, or else what was found.

    Steps would end wherever rounding took them, and so follow the units and the rows' order.
    """
    model = found.model
    product = sample.product
    is_even = abs(model.sums.nearest.weight - 0.5) <= TIE and not model.request.squared
    if not is_even or sample.is_lazy or product.dim == 1 or sample.counts.min() < sample.n:
        return found
    ends = np.unique(product.layout.join(sample.in_memory().parts), axis=0)
    if len(ends) != 2:
        return found
    # A singular covariance has no chart, but the other end may.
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


def is_one_valley(sample: Sample, one: LocalMinimum, other: LocalMinimum) -> bool:
    """Tell whether two tied minima are near, and level all the way, as two middle rows are."""
    chart = one.model.chart
    product = sample.product
    gap = chart.log(other.point)
    if (product.norms(gap) > [adapter.convex_radius for adapter in product.adapters]).any():
        return False
    middle = QuadraticModel(sample, one.model.request, product.chart(chart.step(gap / 2)))
    return middle.sums.objective <= one.objective * (1 + _LEVEL)
