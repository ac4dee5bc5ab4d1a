"""Which adapter serves a manifold. The metric's exact type decides: a subclass may differ."""

import functools
import math
from collections.abc import Callable

import numpy as np
from geomstats.geometry.base import VectorSpace
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, EuclideanMetric
from geomstats.geometry.general_linear import SquareMatrices
from geomstats.geometry.grassmannian import GrassmannianCanonicalMetric
from geomstats.geometry.hyperboloid import HyperboloidMetric
from geomstats.geometry.hypersphere import HypersphereMetric
from geomstats.geometry.invariant_metric import BiInvariantMetric, _InvariantMetricVector
from geomstats.geometry.lower_triangular_matrices import (
    LowerTriangularMatrices,
    StrictlyLowerTriangularMatrices,
)
from geomstats.geometry.matrices import Matrices, MatricesMetric
from geomstats.geometry.poincare_ball import PoincareBallMetric
from geomstats.geometry.poincare_half_space import PoincareHalfSpaceMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.skew_symmetric_matrices import SkewSymmetricMatrices
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
    SPDMatrices,
)
from geomstats.geometry.special_orthogonal import _SpecialOrthogonal2Vectors
from geomstats.geometry.symmetric_matrices import SymmetricHollowMatrices, SymmetricMatrices
from geomstats.information_geometry.normal import UnivariateNormalMetric

from geomstats_prodmed._arrays import to_numpy
from geomstats_prodmed.geometry.adapters import linear, rotations
from geomstats_prodmed.geometry.adapters.affine import AffineAdapter
from geomstats_prodmed.geometry.adapters.axes import AxisAdapter
from geomstats_prodmed.geometry.adapters.base import Adapter, call
from geomstats_prodmed.geometry.adapters.bures import BuresAdapter
from geomstats_prodmed.geometry.adapters.euclidean import EuclideanAdapter
from geomstats_prodmed.geometry.adapters.generic import GenericAdapter
from geomstats_prodmed.geometry.adapters.generic_maps import orthonormal_span
from geomstats_prodmed.geometry.adapters.hyperbolic import (
    BallAdapter,
    HalfSpaceAdapter,
    HyperboloidAdapter,
)
from geomstats_prodmed.geometry.adapters.log_euclidean import LogEuclideanAdapter
from geomstats_prodmed.geometry.adapters.sphere import SphereAdapter
from geomstats_prodmed.geometry.factor_formulas import LeanEuclideanMetric, mended

#: The highest free diagonal of a matrix space, and the sign with which it is mirrored.
_TRIANGLES = {
    SymmetricMatrices: (0, 1),
    SymmetricHollowMatrices: (-1, 1),
    SkewSymmetricMatrices: (-1, -1),
    LowerTriangularMatrices: (0, 0),
    StrictlyLowerTriangularMatrices: (-1, 0),
}


def choose(metric: RiemannianMetric) -> Adapter:
    """Return the tuned adapter of a metric, or else the generic one."""
    signature = getattr(metric, "signature", None)
    if signature is not None and signature[1]:
        raise ValueError(
            f"{type(metric).__name__} is indefinite, so it has no distance and no median. For "
            "points on Minkowski space's unit hyperboloid, use Hyperboloid."
        )
    maker = _MAKERS.get(type(metric))
    return (maker and maker(metric)) or GenericAdapter(mended(metric))


def _sphere(metric: RiemannianMetric) -> Adapter:
    if metric._space.intrinsic:
        raise ValueError(
            "geomstats has no log on a Hypersphere with intrinsic=True. Use "
            "extrinsic coordinates: see from_latlon and from_angles."
        )
    return SphereAdapter(metric)


def _covariances(metric: RiemannianMetric) -> Adapter | None:
    kind, resized = type(metric), functools.partial(_resized, type(metric))
    if kind is SPDBuresWassersteinMetric:
        return BuresAdapter(metric, resized)
    if kind is SPDAffineMetric and metric._space.dim > 1:
        return AffineAdapter(metric, resized)
    # On 1 × 1 matrices the two are one metric.
    plain = kind is SPDAffineMetric or type(metric.image_space.metric) is MatricesMetric
    return LogEuclideanAdapter(metric, resized) if plain else None


def _resized(kind: type, size: int) -> Adapter:
    return choose(SPDMatrices(size, equip=False).equip_with_metric(kind).metric)


def _rotations(metric: RiemannianMetric) -> Adapter | None:
    kinds: dict[tuple[int, ...], Callable[[], Adapter]] = {
        (2, 2): rotations.PlanarMatrixAdapter,
        (1,): rotations.PlanarVectorAdapter,
        (3, 3): rotations.RotationMatrixAdapter,
        (3,): rotations.RotationVectorAdapter,
    }
    space = metric._space
    invariant = type(metric) is BiInvariantMetric or type(space) is _SpecialOrthogonal2Vectors
    return kinds[space.shape]() if invariant and space.shape in kinds else None


def _matrices(metric: RiemannianMetric) -> Adapter | None:
    space, name = metric._space, type(metric._space).__name__
    if type(space) in (Matrices, SquareMatrices):
        return linear.EntriesAdapter(space.shape)
    if type(space) in _TRIANGLES:
        return linear.lower_entries(space.shape[0], *_TRIANGLES[type(space)], name)
    if not isinstance(space, VectorSpace):
        return None
    basis = orthonormal_span(to_numpy(space.basis), space.dim)
    return linear.LinearAdapter(basis, basis.T, space.shape, name)


def _constant(metric: RiemannianMetric) -> Adapter | None:
    if not isinstance(metric._space, VectorSpace) or metric._space.point_ndim > 1:
        return None
    try:
        return linear.constant_metric(call(metric.metric_matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "The matrix of this EuclideanMetric is not positive definite, so it has no distance "
            "and no median. Pass a positive definite one."
        ) from None


_MAKERS: dict[type, Callable[[RiemannianMetric], Adapter | None]] = {
    CanonicalEuclideanMetric: lambda metric: EuclideanAdapter(metric._space.dim),
    LeanEuclideanMetric: lambda metric: EuclideanAdapter(metric._space.dim),
    EuclideanMetric: _constant,
    MatricesMetric: _matrices,
    HypersphereMetric: _sphere,
    BiInvariantMetric: _rotations,
    _InvariantMetricVector: _rotations,
    GrassmannianCanonicalMetric: lambda metric: (
        AxisAdapter(metric._space.n) if metric._space.p == 1 else None
    ),
    SPDBuresWassersteinMetric: _covariances,
    SPDAffineMetric: _covariances,
    SPDLogEuclideanMetric: _covariances,
    HyperboloidMetric: lambda metric: HyperboloidAdapter(metric._space.dim),
    PoincareBallMetric: lambda metric: BallAdapter(metric._space.dim),
    PoincareHalfSpaceMetric: lambda metric: HalfSpaceAdapter(metric._space.dim),
    UnivariateNormalMetric: lambda metric: HalfSpaceAdapter(2, math.sqrt(2)),
}
