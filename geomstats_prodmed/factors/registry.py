"""Which module serves a geomstats metric. Its exact type decides, since a subclass may differ."""

from __future__ import annotations

from typing import NoReturn

from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import BackendArray
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors import (
    euclidean,
    hyperbolic,
    motions,
    planes,
    positive,
    rotations,
    shapes,
    siegel,
    sphere,
    symmetric_rotations,
    vector_spaces,
)
from geomstats_prodmed.factors.base import Adapter, Factor
from geomstats_prodmed.factors.generic.adapter import GenericAdapter
from geomstats_prodmed.factors.generic.borrowed import BorrowedAdapter
from geomstats_prodmed.factors.generic.numerical import (
    NumericalAdapter,
    is_numerical,
    require_solvers,
)
from geomstats_prodmed.factors.layout import is_complex
from geomstats_prodmed.factors.spd import (
    affine_invariant,
    bures_wasserstein,
    log_euclidean,
    stand_ins,
)

FACTORS = [
    euclidean.FACTOR,
    vector_spaces.FACTOR,
    sphere.FACTOR,
    planes.FACTOR,
    shapes.FACTOR,
    motions.FACTOR,
    positive.FACTOR,
    siegel.FACTOR,
    bures_wasserstein.COMPLEX_FACTOR,
    rotations.FACTOR,
    symmetric_rotations.FACTOR,
    hyperbolic.FACTOR,
    bures_wasserstein.FACTOR,
    affine_invariant.FACTOR,
    log_euclidean.FACTOR,
    stand_ins.FACTOR,
]
_UNKNOWN = Factor(metrics=(), adapter=lambda metric: None)


def _entry(metric: RiemannianMetric) -> Factor:
    """Return the `Factor` record of this package's formulas for the metric's exact type.

    An unknown type gets a record without formulas, so that geomstats' own log and exp are used.
    """
    kind = type(metric)
    for factor in FACTORS:
        if kind in factor.metrics:
            return factor
    return _UNKNOWN


def choose(metric: RiemannianMetric, maps: str = "tuned") -> Adapter:
    """Return the tuned adapter of a metric, or else a generic one.

    With `maps="geomstats"`, even a tuned factor computes through geomstats' maps.
    """
    signature = getattr(metric, "signature", None)
    if signature is not None and signature[1]:
        raise ValueError(
            f"{type(metric).__name__} is indefinite, so it has no distance and no median. For "
            "points on Minkowski space's unit hyperboloid, use Hyperboloid."
        )
    tuned = _entry(metric).adapter(metric)
    if tuned is not None and maps == "tuned":
        return tuned
    if is_complex(manifold_of(metric)):
        _refuse_complex(metric, has_formulas=tuned is not None)
    metric = mended(metric)
    if tuned is not None:
        return BorrowedAdapter(metric, tuned)
    require_solvers(metric)
    return NumericalAdapter(metric) if is_numerical(metric) else GenericAdapter(metric)


def _refuse_complex(metric: RiemannianMetric, has_formulas: bool) -> NoReturn:
    """Raise `TypeError`, since geomstats' own log and exp are not used on complex spaces.

    `has_formulas` says that this package has closed forms for the metric. The message then
    recommends those.
    """
    name = type(metric).__name__
    if has_formulas:
        raise TypeError(f'maps="geomstats" takes only real factors. Use maps="tuned" for {name}.')
    raise TypeError(
        f"There is no median under {name} here. Of the complex spaces, use "
        "Hermitian, ComplexMatrices, HermitianMatrices, ComplexPoincareDisk or Siegel, or "
        "HPDMatrices with its affine-invariant, Bures-Wasserstein or log-Euclidean metric."
    )


def mended(metric: RiemannianMetric) -> RiemannianMetric:
    """Return the metric, or a stand-in where geomstats' maps crash or are wrong."""
    stand_in = _entry(metric).stand_in
    return metric if stand_in is None else stand_in(metric)


def is_flat(metric: RiemannianMetric) -> bool:
    """Tell whether the curvature is known to vanish."""
    return _entry(metric).flat or (
        manifold_of(metric).dim == 1 and not is_complex(manifold_of(metric))
    )


def squared_dist(
    metric: RiemannianMetric, point_a: BackendArray, point_b: BackendArray
) -> BackendArray:
    """Return the squared distance: accurate for near points, differentiable at equal ones."""
    return (_entry(metric).squared_dist or mended(metric).squared_dist)(point_a, point_b)


def curvature_bound(metric: RiemannianMetric, base_point: BackendArray | None) -> float:
    """Return a non-negative upper bound on the sectional curvature."""
    if hasattr(metric, "curvature_bound"):
        return metric.curvature_bound(base_point)
    if is_flat(metric):
        return 0.0
    bound = _entry(metric).curvature_bound
    if bound is None:
        raise NotImplementedError(
            f"No curvature bound is known for {type(metric).__name__}. Give the metric "
            "a curvature_bound(base_point) method."
        )
    return bound(base_point)
