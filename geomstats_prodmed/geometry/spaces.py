"""Ready-made spaces."""

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
    SPDMatrices,
)
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_prodmed._checks import check_number
from geomstats_prodmed.geometry.factor_formulas import LeanEuclideanMetric
from geomstats_prodmed.geometry.manifold import ScaledProductManifold

_COVARIANCE_METRICS = {
    "bures-wasserstein": SPDBuresWassersteinMetric,
    "affine-invariant": SPDAffineMetric,
    "log-euclidean": SPDLogEuclideanMetric,
}


def euclidean_space(dim: int) -> Euclidean:
    """Return R^dim, without the dim × dim identity that geomstats' `Euclidean` allocates.

    Parameters
    ----------
    dim : int
        Points have shape [dim].
    """
    check_number(dim, "dim", 0, np.inf, integer=True)
    return Euclidean(int(dim), equip=False).equip_with_metric(LeanEuclideanMetric)


def bures_wasserstein_space(n: int) -> SPDMatrices:
    """Return SPD(n) with the Bures-Wasserstein metric.

    Parameters
    ----------
    n : int
        Points are covariance matrices, shape=[n, n].
    """
    return SPDMatrices(n, equip=False).equip_with_metric(SPDBuresWassersteinMetric)


def gaussian_space(dim: int, *, metric: str = "bures-wasserstein") -> ScaledProductManifold:
    """Return R^dim × SPD(dim), the space of a mean and a covariance.

    Parameters
    ----------
    dim : int
        Means have shape [dim] and covariances [dim, dim].
    metric : {"bures-wasserstein", "affine-invariant", "log-euclidean"}
        Of the covariances. The default makes the distance the 2-Wasserstein one of
        Gaussians. The others compare variances by their ratios.
    """
    if metric not in _COVARIANCE_METRICS:
        names = ", ".join(map(repr, _COVARIANCE_METRICS))
        raise ValueError(f"metric must be one of {names}, not {metric!r}.")
    covariances = SPDMatrices(dim, equip=False).equip_with_metric(_COVARIANCE_METRICS[metric])
    return ScaledProductManifold([Euclidean(dim), covariances])


def pose_space(dim: int = 3) -> ScaledProductManifold:
    """Return SO(dim) × R^dim, the space of an orientation and a position.

    The distance between rotations is the angle of the turn from one to the other, in
    radians. That has no common unit with a position, so calibrate.

    Parameters
    ----------
    dim : int, default=3
        Rotations have shape [dim, dim], or in three dimensions are a SciPy `Rotation`.
        Positions have shape [dim].
    """
    check_number(dim, "dim", 1, np.inf, integer=True)
    return ScaledProductManifold([SpecialOrthogonal(dim), Euclidean(dim)])
