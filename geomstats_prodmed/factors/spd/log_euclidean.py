"""Covariance matrices with the log-Euclidean metric, |log S - log X| (Arsigny et al., 2007).

The logarithm's differential is the Daleckii-Krein formula (see Higham, 2008): in the eigenbasis
it multiplies each entry by a divided difference of the eigenvalues.
"""

import functools

import numpy as np
from geomstats.geometry.complex_matrices import ComplexMatricesMetric
from geomstats.geometry.hpd_matrices import HPDLogEuclideanMetric
from geomstats.geometry.matrices import MatricesMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.isometric import IsometricFrame
from geomstats_prodmed.factors.spd import covariances, symmetric
from geomstats_prodmed.factors.spd.base import CovarianceAdapter
from geomstats_prodmed.factors.spd.stand_ins import on_variances
from geomstats_prodmed.factors.spd.symmetric import to_matrices, to_vectors
from geomstats_prodmed.factors.vector_spaces import FlatAdapter, IsometricFlatMaps


def _through_log(points: Array, matrices: Array, power: int) -> Array:
    """Apply the differential of the matrix logarithm at `points` to matrices.

    `power` is 1 for the differential, which is its own adjoint, and -1 for its inverse.
    """
    values, vectors = covariances.log_spectra(points, points)
    kernel = covariances.exp_slopes(values) ** -power
    return symmetric.filtered(vectors, kernel, symmetric.symmetric_part(matrices))


class LogEuclideanAdapter(FlatAdapter, CovarianceAdapter):
    """SPD(n) or HPD(n), with the matrix logarithm as the image.

    geomstats' own maps are not used, since they compare eigenvalues with an absolute tolerance.
    """

    def rounding(self, point: Array) -> float:
        axes, roots, _ = np.linalg.svd(covariances.definite_root(point))
        entries = (np.sqrt(point.diagonal().real) @ np.abs(axes) / roots) ** 2
        condition = min((roots[0] / roots[-1]) ** 2, covariances.WELL_CONDITIONED)
        return EPS * float(entries.max() + condition + len(point))

    def batched(self) -> BatchedMaps:
        return IsometricFlatMaps(self)

    def forward(self, rows: Array, near: Array) -> Array:
        values, vectors = covariances.log_spectra(rows, rows)
        return to_vectors(symmetric.with_values(vectors, values))

    def backward(self, images: Array, near: Array) -> Array:
        values, vectors = np.linalg.eigh(to_matrices(images, len(near)))
        return covariances.gram(vectors * np.exp(values / 2)[:, None, :])

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        return to_vectors(_through_log(point[None], vectors, 1))

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        return symmetric.symmetric_part(
            _through_log(near[None], to_matrices(vectors, len(near)), -1)
        )

    def lift_adjoint(self, frame: IsometricFrame, gradient: Array) -> Array:
        return to_vectors(_through_log(frame.point[None], gradient, -1))[0]

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        return _through_log(rows, to_matrices(gradients, len(near)), 1)


def _adapter(metric: RiemannianMetric) -> Adapter | None:
    """Return the closed-form geometry of covariances under the log-Euclidean metric.

    The result is None unless the metric compares matrix logarithms by the Frobenius norm.
    """
    if type(metric.image_space.metric) in (MatricesMetric, ComplexMatricesMetric):
        return LogEuclideanAdapter(metric)
    return None


FACTOR = Factor(
    metrics=(SPDLogEuclideanMetric, HPDLogEuclideanMetric),
    adapter=_adapter,
    flat=True,
    stand_in=functools.partial(on_variances, 0.0),
)
