"""Tests that a given point is the true median.

At the true median the rows' unit vectors have mean 0. Testing that is the spatial sign test
(Möttönen and Oja, 1995), here with a correction for estimated weights.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import is_rounding
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.tests import hotelling_tail, mahalanobis
from geomstats_prodmed.inputs.sample import Chunk, RowFunction
from geomstats_prodmed.solver.objective import Request, residuals_at, unit_scores
from geomstats_prodmed.solver.search.lowest import has_local_minima
from geomstats_prodmed.weighting.rule import WeightInfluence


def wald_pvalue(vector: Array, covariance: Array, df: float, rounding_error: Array) -> float:
    """Return Wald's p-value of an estimation error, by Hotelling's law with `df` degrees."""
    (distance,), rank = mahalanobis(vector[None], covariance, rounding_error)
    if df < len(vector):
        raise InferenceError(
            f"An ellipsoid in {len(vector)} dimensions needs as many degrees of freedom, and "
            f'there are {df:.3g}. Use method="score".'
        )
    return hotelling_tail(distance, rank, df)


def location_pvalue(
    dependence: Dependence, request: Request, weight_influence: WeightInfluence, chart: NormalChart
) -> float:
    """Test that the score, corrected for estimated weights, has mean 0 at a point."""
    weights, correction = weight_influence.at_candidate(dependence.sample, chart, request)
    scores = unit_scores(dependence.sample, chart, weights)

    def corrected(chunk: Chunk) -> Array:
        rows = residuals_at(chart, weights, chunk)
        return scores(rows) + correction(chunk, rows)

    return dependence.pvalue(corrected, chart.product.owners)


def rise_pvalue(
    dependence: Dependence, weights: Array, home: NormalChart, chart: NormalChart
) -> float:
    """Test that the objective at `chart` is no higher than at the estimate, `home`.

    On a compact factor the score also vanishes at maxima and at other minima, which this test
    rejects. Near the estimate its statistic is half the root of the score test's, so it rejects
    nothing more there.
    """
    if not has_local_minima(chart.product):
        return 1.0
    rises = functools.partial(_rises, weights, home, chart)
    return rise_pvalue_of(dependence, rises, chart.product.dim)


def rise_pvalue_of(dependence: Dependence, rises: RowFunction, dim: int) -> float:
    """Return `rise_pvalue`, given a function for the rise of each row's distance, shape=[1, n].

    `dim` is the number of parameters that the hypothesis fixes.
    """
    # The statistic is capped so that its square cannot overflow. The p-value is already 0 there.
    rise = min(max(_studentised(dependence, rises), 0), LARGEST)
    return hotelling_tail(rise**2, dim, max(dependence.df, dim + 1))


def rise_statistic(
    dependence: Dependence, weights: Array, home: NormalChart, chart: NormalChart
) -> float:
    """Return how many standard errors higher the objective is at `chart` than at `home`."""
    return _studentised(dependence, functools.partial(_rises, weights, home, chart))


def _rises(weights: Array, home: NormalChart, chart: NormalChart, chunk: Chunk) -> Array:
    """Return each row's distance from a candidate median, less that from the estimate.

    `chart` is centred at the candidate, and `home` at the estimate. The shape is [1, n]. `weights`
    are the factor weights of the distance.
    """
    there = residuals_at(chart, weights, chunk).radii
    here = residuals_at(home, weights, chunk).radii
    # If the two points differ only by rounding, the rises are rounding errors. Those can all have
    # one sign, and would then seem significant.
    resolution = math.sqrt(weights @ home.resolution**2) + EPS * here
    return np.where(is_rounding(np.abs(there - here), resolution), 0, there - here)[None]


def _studentised(dependence: Dependence, values: RowFunction) -> float:
    """Return the weighted mean of one value for each row, over its standard error.

    `values` maps a chunk to its rows' values, shape=[1, n]. `dependence` holds the rows, and says
    which are independent.
    """
    mean = dependence.sample.reduce(lambda chunk: values(chunk)[0] @ chunk.weights)
    return mean / max(math.sqrt(dependence.covariance(values).item()), TINY)
