"""Positive numbers, which are compared by their ratios: the distance is |log x - log y|."""

import numpy as np
from geomstats.geometry.positive_reals import PositiveRealsMetric

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.base import Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.validation import LARGEST, check_finite, reject
from geomstats_prodmed.factors.vector_spaces import FlatAdapter, IsometricFlatMaps


class PositiveAdapter(FlatAdapter):
    """The image of a number is its logarithm."""

    dim = 1
    shape = (1,)

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        reject(
            rows[:, 0] < 1 / LARGEST, "is not a point of PositiveReals. Drop the row, or clip it"
        )
        return rows

    def rounding(self, point: Array) -> float:
        return EPS

    def batched(self) -> BatchedMaps:
        return IsometricFlatMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        return np.log(rows)

    def backward(self, images: Array, near: Array) -> Array:
        return np.exp(images)


FACTOR = Factor((PositiveRealsMetric,), lambda metric: PositiveAdapter(), flat=True)
