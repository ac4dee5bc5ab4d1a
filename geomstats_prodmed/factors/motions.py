"""Rigid motions of the plane and of space, as the matrices of geomstats' `SpecialEuclidean`.

Its default metric is that of a product: twice the squared angle, plus the squared shift.
"""

from collections.abc import Sequence

import numpy as np
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.special_euclidean import SpecialEuclideanMatricesCanonicalLeftMetric

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.composite import CompositeAdapter, CompositeFrame
from geomstats_prodmed.factors.euclidean import EuclideanAdapter
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.layout import Layout
from geomstats_prodmed.factors.rotations import PlanarMatrixAdapter, RotationMatrixAdapter
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject


class Homogeneous(Layout):
    """A rotation with a shift in the column beside it, above the row (0, ..., 0, 1)."""

    def pieces(self, point: Array) -> list[Array]:
        return [point[..., :-1, :-1], point[..., :-1, -1]]

    def join(self, parts: Sequence[Array], xp: object = np) -> Array:
        whole = np.zeros((*parts[1].shape[:-1], *self.shape))
        rotations, shifts = parts
        whole[..., :-1, :-1] = rotations
        whole[..., :-1, -1] = shifts
        whole[..., -1, -1] = 1
        return whole


class MotionFrame(CompositeFrame):
    """A frame of rigid motions. Its tangent vectors and gradients have a last row of zeros."""

    def _without_last_row(self, matrices: Array) -> Array:
        """Return the matrices with their last row set to 0."""
        is_kept = np.arange(len(self.point))[::-1, None] > 0
        return matrices * is_kept

    def to_tangent(self, coords: Array) -> Array:
        return self._without_last_row(super().to_tangent(coords))

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        return self._without_last_row(super().log_adjoint(rows, gradients))


class MotionAdapter(CompositeAdapter):
    """SE(2) or SE(3)."""

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        size = manifold_of(metric).n
        rotations = RotationMatrixAdapter() if size == 3 else PlanarMatrixAdapter()
        layout = Homogeneous(manifold_of(metric).shape, ((size, size), (size,)))
        super().__init__([rotations, EuclideanAdapter(size)], np.array([2.0, 1.0]), layout)

    def prepare(self, rows: Array) -> Array:
        check_finite(rows)
        reject(
            (np.abs(rows[:, -1] - np.eye(self.shape[0])[-1]) > ROUNDING).any(axis=1),
            "is not a point of SpecialEuclidean: its last row must be (0, ..., 0, 1). If the shift "
            "stands there, transpose it",
        )
        return super().prepare(rows)

    def frame(self, point: Array) -> Frame:
        return MotionFrame(self, point)


def _adapter(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of SE(2) or SE(3), or None for other dimensions."""
    return MotionAdapter(metric) if manifold_of(metric).n in (2, 3) else None


FACTOR = Factor((SpecialEuclideanMatricesCanonicalLeftMetric,), _adapter)
