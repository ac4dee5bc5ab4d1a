"""Euclidean space: log_p(x) = x - p, and the Hessian of half a squared distance is I."""

from __future__ import annotations

import math

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import EPS, Array, BackendArray
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedLogs, BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs
from geomstats_prodmed.factors.validation import check_finite

#: Above this dimension, a chunk of rows that are processed together has about as many columns as
#: rows. Arithmetic on the chunk is then faster in row-major order than in the column-major order
#: that is used otherwise.
WIDE = 128

#: In high dimensions (above `WIDE`), sorting every column would cost more than the solver. So the
#: solver's starting point is the coordinatewise median of only about this many rows.
_SORTED_ROWS = 9
#: In high dimensions, the solver's starting point is improved by this many Weiszfeld steps. All
#: rows are about equally far away there, so these few steps come very near the median.
_WEISZFELD_STEPS = 3


class LeanEuclideanMetric(CanonicalEuclideanMetric):
    """The canonical metric, which makes its identity matrix only when that is asked for."""

    def __init__(self, space: Manifold) -> None:
        RiemannianMetric.__init__(self, space)

    @property
    def metric_matrix_(self) -> BackendArray:
        """The identity, shape=[dim, dim]."""
        return gs.eye(self._space.dim)


class EuclideanFrame(Frame):
    """The canonical axes. exp and log are written out, since calling geomstats costs more."""

    def __init__(self, point: Array) -> None:
        self.point = point
        self.resolution = EPS * math.sqrt(point @ point)

    def logs(self, rows: Array, out: Array) -> Logs:
        return Logs(np.subtract(rows.T, self.point[:, None], out=out))

    def exp(self, coords: Array) -> Array:
        return self.point + coords

    def to_tangent(self, coords: Array) -> Array:
        return coords

    def to_coords(self, vectors: Array) -> Array:
        return vectors

    def transport(self, coords: Array, end: Frame) -> Array:
        return coords

    def tangent_adjoint(self, gradient: Array) -> Array:
        return gradient

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        return gradients.T


class FlatMaps(BatchedMaps):
    """The coordinates are the embedded points themselves, whatever the base point."""

    flat = True
    model = "flat"

    def __init__(self, adapter: Adapter) -> None:
        super().__init__(adapter.dim, adapter.shape, adapter.dim)

    def start(self, rows: Array, weights: Array) -> Array:
        return rows[np.arange(len(rows)), weights.argmax(axis=1)]

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        return rows.swapaxes(1, 2), np.zeros(len(rows))

    def exp(self, points: Array, steps: Array) -> Array:
        return steps

    def paired_logs(self, points: Array, rows: Array) -> Array:
        return rows - points


class EuclideanAdapter(Adapter):
    """R^dim with its canonical metric."""

    is_flat = True
    is_hadamard = True
    n_candidates = 512

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.shape = (dim,)

    def prepare(self, rows: Array) -> Array:
        rows = rows if self.dim > WIDE else np.asfortranarray(rows)
        check_finite(rows)
        return rows

    def frame(self, point: Array) -> Frame:
        return EuclideanFrame(point)

    def batched(self) -> BatchedMaps:
        return FlatMaps(self)

    def batched_logs(self) -> type[BatchedLogs]:
        return BatchedLogs

    def start(self, rows: Array, weights: Array) -> Array:
        stride = len(rows) // _SORTED_ROWS
        if self.dim <= WIDE or stride < _WEISZFELD_STEPS:
            return midpoint_median(rows.T, weights)
        anchor = midpoint_median(rows[::stride].T, weights[::stride])
        offsets = rows - anchor
        step = np.zeros(self.dim)
        squares = np.einsum("ni,ni->n", offsets, offsets)
        for _ in range(_WEISZFELD_STEPS):
            radii = np.sqrt(np.maximum(squares - 2 * (offsets @ step) + step @ step, 0))
            if not radii.all():
                break
            step = (weights / radii) @ offsets / (weights / radii).sum()
        return anchor + step

    def distances(self, points: Array, rows: Array) -> Array:
        return cdist(points, rows)


FACTOR = Factor(
    metrics=(CanonicalEuclideanMetric, LeanEuclideanMetric),
    adapter=lambda metric: EuclideanAdapter(manifold_of(metric).dim),
    flat=True,
    squared_dist=lambda point_a, point_b: gs.sum((point_a - point_b) ** 2, axis=-1),
)
