"""Quantities of one factor that geomstats lacks or computes coarsely.

They use the active backend, so `ScaledProductMetric` stays differentiable.
"""

import math

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, EuclideanMetric
from geomstats.geometry.hyperboloid import HyperboloidMetric
from geomstats.geometry.hypersphere import HypersphereMetric
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.matrices import MatricesMetric
from geomstats.geometry.poincare_ball import PoincareBallMetric
from geomstats.geometry.rank_k_psd_matrices import PSDBuresWassersteinMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
)

from geomstats_prodmed._typing import BackendArray


class LeanEuclideanMetric(CanonicalEuclideanMetric):
    """The canonical metric, which makes its identity matrix only when that is asked for."""

    def __init__(self, space: Manifold) -> None:
        RiemannianMetric.__init__(self, space)

    @property
    def metric_matrix_(self) -> BackendArray:
        """The identity, shape=[dim, dim]."""
        return gs.eye(self._space.dim)


_FLAT = (
    LeanEuclideanMetric,
    CanonicalEuclideanMetric,
    EuclideanMetric,
    MatricesMetric,
    SPDLogEuclideanMetric,
)
_POWERS = {SPDBuresWassersteinMetric: 0.5, SPDAffineMetric: 0.0, SPDLogEuclideanMetric: 0.0}
_NON_POSITIVE = (HyperboloidMetric, PoincareBallMetric, SPDAffineMetric)


def is_flat(metric: RiemannianMetric) -> bool:
    """Tell whether the curvature is known to vanish."""
    return type(metric) in _FLAT or metric._space.dim == 1


def squared_dist(
    metric: RiemannianMetric, point_a: BackendArray, point_b: BackendArray
) -> BackendArray:
    """Return the squared distance: accurate for near points, differentiable at equal ones."""
    if type(metric) in (CanonicalEuclideanMetric, LeanEuclideanMetric):
        return gs.sum((point_a - point_b) ** 2, axis=-1)
    if type(metric) is HypersphereMetric:
        apart, together = (gs.sum((point_a + s * point_b) ** 2, axis=-1) for s in (-1, 1))
        chord = gs.sqrt(gs.where(apart > 0, apart, gs.ones_like(apart)))
        return gs.where(apart > 0, (2 * gs.arctan2(chord, gs.sqrt(together))) ** 2, apart)
    if type(metric) is SPDBuresWassersteinMetric:
        # A residual, unlike the trace formula, does not cancel at small distances.
        root_a, root_b = _root(point_a), _root(point_b)
        cross = gs.einsum("...ki,...kj->...ij", root_b, root_a)
        left, _, right = gs.linalg.svd(cross, full_matrices=False)
        return gs.sum((root_a - root_b @ left @ right) ** 2, axis=(-2, -1))
    return mended(metric).squared_dist(point_a, point_b)


def _root(matrix: BackendArray) -> BackendArray:
    try:
        # Unlike eigenvectors, this factor is smooth at repeated eigenvalues.
        return gs.linalg.cholesky(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        values, vectors = gs.linalg.eigh(matrix)
        return vectors * gs.sqrt(values * (values > 0))[..., None, :]


def mended(metric: RiemannianMetric) -> RiemannianMetric:
    """Return the metric, or a stand-in where geomstats' maps crash or are wrong."""
    if type(metric) is PSDBuresWassersteinMetric:
        return _LowRankBures(metric._space, metric._total_space)
    power = _POWERS.get(type(metric))
    return metric if power is None or metric._space.dim > 1 else _Variances(metric._space, power)


class _LowRankBures(PSDBuresWassersteinMetric):
    """Geomstats aligns roots by rotations alone, so its logs follow the signs of eigenvectors."""

    def _aligned(
        self, point: BackendArray, base_point: BackendArray
    ) -> tuple[BackendArray, BackendArray]:
        root, base = self._fiber_bundle.lift(point), self._fiber_bundle.lift(base_point)
        left, _, right = gs.linalg.svd(gs.einsum("...ki,...kj->...ij", root, base))
        return root @ left @ right - base, base

    def log(self, point: BackendArray, base_point: BackendArray) -> BackendArray:
        return self._fiber_bundle.tangent_riemannian_submersion(*self._aligned(point, base_point))

    def squared_dist(self, point_a: BackendArray, point_b: BackendArray) -> BackendArray:
        return gs.sum(self._aligned(point_a, point_b)[0] ** 2, axis=(-2, -1))


class _Variances(RiemannianMetric):
    """Variances as a straight line in x^power, or in log x if the power is 0."""

    def __init__(self, space: Manifold, power: float) -> None:
        super().__init__(space)
        self.power = power

    def _slope(self, point: BackendArray) -> BackendArray:
        return (self.power or 1) * point ** (self.power - 1)

    def inner_product(
        self, tangent_vec_a: BackendArray, tangent_vec_b: BackendArray, base_point: BackendArray
    ) -> BackendArray:
        return (tangent_vec_a * tangent_vec_b * self._slope(base_point) ** 2)[..., 0, 0]

    def exp(self, tangent_vec: BackendArray, base_point: BackendArray) -> BackendArray:
        ratio, power = tangent_vec / base_point, self.power
        return base_point * ((1 + power * ratio) ** (1 / power) if power else gs.exp(ratio))

    def log(self, point: BackendArray, base_point: BackendArray) -> BackendArray:
        ratio, power = point / base_point, self.power
        return base_point * ((ratio**power - 1) / power if power else gs.log(ratio))

    def parallel_transport(
        self,
        tangent_vec: BackendArray,
        base_point: BackendArray,
        direction: BackendArray | None = None,
        end_point: BackendArray | None = None,
    ) -> BackendArray:
        if end_point is None:
            assert direction is not None
            end_point = self.exp(direction, base_point)
        return tangent_vec * self._slope(base_point) / self._slope(end_point)

    def injectivity_radius(self, base_point: BackendArray | None = None) -> BackendArray:
        return gs.array(base_point)[..., 0, 0] ** self.power if self.power else gs.array(math.inf)


def curvature_bound(metric: RiemannianMetric, base_point: BackendArray) -> float:
    """Return a non-negative upper bound on the sectional curvature."""
    if hasattr(metric, "curvature_bound"):
        return metric.curvature_bound(base_point)
    if is_flat(metric) or type(metric) in _NON_POSITIVE:
        return 0.0
    if type(metric) is HypersphereMetric:
        return 1.0
    if type(metric) is SPDBuresWassersteinMetric:
        if base_point is None:
            return math.inf
        values = gs.linalg.eigvalsh(base_point)
        return float(3 / gs.amin(values[..., 0] + values[..., 1]))
    raise NotImplementedError(
        f"No curvature bound is known for {type(metric).__name__}. Give the metric "
        "a curvature_bound(base_point) method."
    )
