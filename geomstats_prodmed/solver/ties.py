"""The convention for two points of equal weight, between which every point is a median."""

import numpy as np

from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.geometry.adapters.base import OutsideError
from geomstats_prodmed.solver.descent import Solution
from geomstats_prodmed.solver.model import Model


def midway(sample: Sample, found: Solution) -> Solution:
    """Return the midpoint if the rows are two such points, or else what was found.

    Steps would end wherever rounding took them, and so follow the units and the rows' order.
    """
    model, product = found.model, sample.product
    is_even = abs(model.sums.nearest.weight - 0.5) <= TIE and not model.request.squared
    if not (is_even and isinstance(sample, MemorySample) and product.dim > 1):
        return found
    ends = np.unique(product.layout.join(sample.parts), axis=0)
    if len(ends) != 2:
        return found
    # A singular covariance has no chart, but the other end may.
    for one, other in (ends, ends[::-1]):
        try:
            chart = product.chart(product.layout.split(one))
            middle = chart.step(chart.log(product.layout.split(other)) / 2)
            there = Model(sample, model.request, product.chart(middle))
        except OutsideError:
            continue
        rest = np.zeros(product.dim)
        return Solution(
            middle, there.sums.objective, True, found.n_iter, 0.0, there, rest, found.tied
        )
    return found
