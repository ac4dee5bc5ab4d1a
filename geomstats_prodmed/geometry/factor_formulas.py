"""Quantities of one factor that geomstats lacks or computes coarsely.

They use the active backend, so `ScaledProductMetric` stays differentiable.
"""

import math
from typing import Any

import geomstats.backend as gs
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, EuclideanMetric
from geomstats.geometry.hyperboloid import HyperboloidMetric
from geomstats.geometry.hypersphere import HypersphereMetric
from geomstats.geometry.matrices import MatricesMetric
from geomstats.geometry.poincare_ball import PoincareBallMetric
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
)

_FLAT = (CanonicalEuclideanMetric, EuclideanMetric, MatricesMetric, SPDLogEuclideanMetric)
_NON_POSITIVE = (HyperboloidMetric, PoincareBallMetric, SPDAffineMetric)


def is_flat(metric: Any) -> bool:
    """Tell whether the curvature is known to vanish."""
    return type(metric) in _FLAT or metric._space.dim == 1


def squared_dist(metric: Any, point_a: Any, point_b: Any) -> Any:
    """Return the squared distance, accurate for nearby points too."""
    if type(metric) is HypersphereMetric:
        chord = gs.linalg.norm(point_a - point_b, axis=-1)
        return (2 * gs.arctan2(chord, gs.linalg.norm(point_a + point_b, axis=-1))) ** 2
    if type(metric) is SPDBuresWassersteinMetric:
        # A residual, unlike the trace formula, does not cancel at small distances.
        root_a, root_b = _root(point_a), _root(point_b)
        cross = gs.einsum("...ki,...kj->...ij", root_b, root_a)
        left, _, right = gs.linalg.svd(cross, full_matrices=False)
        return gs.sum((root_a - root_b @ left @ right) ** 2, axis=(-2, -1))
    return metric.squared_dist(point_a, point_b)


def _root(matrix: Any) -> Any:
    values, vectors = gs.linalg.eigh(matrix)
    return vectors * gs.sqrt(values * (values > 0))[..., None, :]


def mended(metric: Any) -> Any:
    """Return the metric, or a stand-in where geomstats' maps fail on it."""
    is_bures = type(metric) is SPDBuresWassersteinMetric
    return _Variances if is_bures and metric._space.dim == 1 else metric


class _Variances:
    """Bures-Wasserstein on SPD(1): a straight line in the standard deviation."""

    @staticmethod
    def exp(tangent_vec: Any, base_point: Any) -> Any:
        return base_point * (1 + tangent_vec / (2 * base_point)) ** 2

    @staticmethod
    def log(point: Any, base_point: Any) -> Any:
        return 2 * (gs.sqrt(point * base_point) - base_point)

    @classmethod
    def parallel_transport(
        cls, tangent_vec: Any, base_point: Any, direction: Any, end_point: Any
    ) -> Any:
        end_point = cls.exp(direction, base_point) if end_point is None else end_point
        return tangent_vec * gs.sqrt(end_point / base_point)


def curvature_bound(metric: Any, base_point: Any) -> float:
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
