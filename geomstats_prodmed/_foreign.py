"""The private names of other libraries that have no public equivalent. No other module uses any.

A new release of such a library may break one. `tests/test_foreign.py` then says which.
"""

from typing import Any

from geomstats.geometry.invariant_metric import _InvariantMetricVector
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.special_orthogonal import _SpecialOrthogonal2Vectors

#: The metric that geomstats gives SO(2) by default when each rotation is stored as an angle.
RotationVectorMetric = _InvariantMetricVector

#: geomstats' class for SO(2) with each rotation stored as an angle, not as a matrix.
PlanarAngles = _SpecialOrthogonal2Vectors


def manifold_of(metric: RiemannianMetric) -> Manifold:
    """Return the space that a geomstats metric belongs to."""
    return metric._space


def set_manifold(metric: RiemannianMetric, space: Manifold) -> None:
    """Make a geomstats metric belong to a space."""
    metric._space = space


def total_space_of(metric: RiemannianMetric) -> Manifold:
    """Return the space that a quotient metric divides by a group."""
    return metric._total_space


def unboxed(box: Any) -> Any:
    """Return the value that one of autograd's boxes traces."""
    return box._value


def output_setting(transformer: object) -> str | None:
    """Return what scikit-learn's `set_output` has asked of a transformer, if anything."""
    return getattr(transformer, "_sklearn_output_config", {}).get("transform")
