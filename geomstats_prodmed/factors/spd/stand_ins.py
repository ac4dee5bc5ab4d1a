"""Metrics that replace geomstats' own on covariances, where those crash or are wrong.

geomstats drops the axes of 1 × 1 matrices, and misaligns the roots of matrices of low rank.
"""

from __future__ import annotations

import math

import geomstats.backend as gs
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.rank_k_psd_matrices import PSDBuresWassersteinMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import BackendArray
from geomstats_prodmed._foreign import manifold_of, total_space_of
from geomstats_prodmed.factors.base import Factor
from geomstats_prodmed.factors.layout import is_complex


class Variances(RiemannianMetric):
    """The metric on 1 × 1 covariances x under which x^power, or log x for the power 0, is flat."""

    def __init__(self, space: Manifold, power: float) -> None:
        super().__init__(space)
        self.power = power

    def _slope(self, point: BackendArray) -> BackendArray:
        """Return the derivative at `point` of x^p, or of log x if p = `self.power` is 0."""
        return (self.power or 1) * point ** (self.power - 1)

    def inner_product(
        self, tangent_vec_a: BackendArray, tangent_vec_b: BackendArray, base_point: BackendArray
    ) -> BackendArray:
        return (tangent_vec_a * tangent_vec_b * self._slope(base_point) ** 2)[..., 0, 0]

    def exp(self, tangent_vec: BackendArray, base_point: BackendArray) -> BackendArray:
        ratio = tangent_vec / base_point
        power = self.power
        return base_point * ((1 + power * ratio) ** (1 / power) if power else gs.exp(ratio))

    def log(self, point: BackendArray, base_point: BackendArray) -> BackendArray:
        ratio = point / base_point
        power = self.power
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


def on_variances(power: float, metric: RiemannianMetric) -> RiemannianMetric:
    """Return `Variances` with this power for a metric on 1 × 1 matrices, and else the metric."""
    is_kept = manifold_of(metric).dim > 1 or is_complex(manifold_of(metric))
    return metric if is_kept else Variances(manifold_of(metric), power)


class _LowRankBures(PSDBuresWassersteinMetric):
    """The Bures-Wasserstein metric on matrices F Fᵀ of low rank, with a corrected log.

    The log from G Gᵀ to F Fᵀ needs the orthogonal matrix R that brings F R nearest to G. Here R may
    be a reflection. geomstats allows only rotations, so its logs depend on the arbitrary signs of
    eigenvectors.
    """

    def _aligned(
        self, point: BackendArray, base_point: BackendArray
    ) -> tuple[BackendArray, BackendArray]:
        """Return F - G and G, where `point` is F Fᵀ and `base_point` is G Gᵀ.

        Of all such factors F of `point`, the one nearest to G is taken.
        """
        root = self._fiber_bundle.lift(point)
        base = self._fiber_bundle.lift(base_point)
        left, _, right = gs.linalg.svd(gs.einsum("...ki,...kj->...ij", root, base))
        return root @ left @ right - base, base

    def log(self, point: BackendArray, base_point: BackendArray) -> BackendArray:
        return self._fiber_bundle.tangent_riemannian_submersion(*self._aligned(point, base_point))

    def squared_dist(self, point_a: BackendArray, point_b: BackendArray) -> BackendArray:
        return gs.sum(self._aligned(point_a, point_b)[0] ** 2, axis=(-2, -1))


FACTOR = Factor(
    metrics=(PSDBuresWassersteinMetric,),
    adapter=lambda metric: None,
    stand_in=lambda metric: _LowRankBures(manifold_of(metric), total_space_of(metric)),
)
