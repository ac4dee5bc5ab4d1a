"""Latitudes, longitudes, angles and axes."""

import numpy as np

from geomstats_prodmed._arrays import Array, to_backend
from geomstats_prodmed._typing import BackendArray, Values
from geomstats_prodmed.converters._common import checked, finite, require
from geomstats_prodmed.geometry.adapters.axes import AxisAdapter
from geomstats_prodmed.geometry.adapters.base import ROUNDING
from geomstats_prodmed.geometry.adapters.spherical import top_vectors


def _unit_vectors(points: Values, size: int) -> Array:
    points = finite(points, "points")
    if points.shape[-1:] != (size,):
        raise ValueError(f"points has shape {points.shape}. Pass unit vectors of length {size}.")
    errors = np.abs(np.linalg.norm(points, axis=-1) - 1)
    require(errors <= ROUNDING, "points", "is not a unit vector. Divide it by its norm")
    return points


def from_latlon(
    latitude: Values, longitude: Values | None = None, *, degrees: bool = True
) -> BackendArray:
    """Return the points of `Hypersphere(2)` at given latitudes and longitudes.

    Parameters
    ----------
    latitude : array-like, shape=[...]
        Or pairs (latitude, longitude), shape=[..., 2], if `longitude` is left out.
    longitude : array-like, shape=[...], optional
    degrees : bool, default=True
        False for radians.

    Returns
    -------
    points : array, shape=[..., 3]
        The north pole is (0, 0, 1), and latitude and longitude 0 are (1, 0, 0).
    """
    north = finite(latitude, "latitude")
    if longitude is not None:
        east = finite(longitude, "longitude")
    elif north.shape[-1:] == (2,):
        north, east = north[..., 0], north[..., 1]
    else:
        raise ValueError("Pass latitudes and longitudes, or one array of shape (n, 2).")
    if north.ndim and east.ndim and north.shape != east.shape:
        raise ValueError(
            f"latitude has shape {north.shape} and longitude {east.shape}. "
            "Pass one of each per row."
        )
    if degrees:
        north, east = np.radians(north), np.radians(east)
    require(
        np.abs(north) <= np.pi / 2 * (1 + 1e-6),
        "latitude",
        "lies beyond the poles. Pass the latitude first, and check `degrees`",
    )
    north, east = np.broadcast_arrays(north, east)
    radius = np.cos(north)
    return to_backend(
        np.stack([radius * np.cos(east), radius * np.sin(east), np.sin(north)], axis=-1)
    )


def to_latlon(points: Values, *, degrees: bool = True) -> tuple[BackendArray, BackendArray]:
    """Undo `from_latlon`.

    Parameters
    ----------
    points : array-like, shape=[..., 3]
    degrees : bool, default=True

    Returns
    -------
    latitude, longitude : arrays, shape=[...]
        Longitudes lie in [-180, 180].
    """
    x, y, z = np.moveaxis(_unit_vectors(points, 3), -1, 0)
    unit = 180 / np.pi if degrees else 1
    north, east = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
    return to_backend(unit * north)[()], to_backend(unit * east)[()]


def from_angles(angles: Values, *, degrees: bool = True) -> BackendArray:
    """Return the points (cos, sin) of `Hypersphere(1)`.

    Parameters
    ----------
    angles : array-like, shape=[...]
    degrees : bool, default=True

    Returns
    -------
    points : array, shape=[..., 2]
    """
    angles = finite(angles, "angles")
    angles = np.radians(angles) if degrees else angles
    return to_backend(np.stack([np.cos(angles), np.sin(angles)], axis=-1))


def to_angles(points: Values, *, degrees: bool = True) -> BackendArray:
    """Undo `from_angles`.

    Parameters
    ----------
    points : array-like, shape=[..., 2]
    degrees : bool, default=True

    Returns
    -------
    angles : array, shape=[...]
        In [-180, 180].
    """
    points = _unit_vectors(points, 2)
    angles = np.arctan2(points[..., 1], points[..., 0])
    return to_backend(np.degrees(angles) if degrees else angles)[()]


def from_axes(vectors: Values) -> BackendArray:
    """Return the points of `Grassmannian(d, 1)` for directions that have no sign.

    Parameters
    ----------
    vectors : array-like, shape=[..., d]
        Of any length but 0. For strikes or other angles modulo 180°, pass `from_angles` of them.

    Returns
    -------
    points : array, shape=[..., d, d]
        The projectors v vᵀ. Geomstats' distance between two is √2 times their angle.
    """
    array = finite(vectors, "vectors")
    if not array.ndim or array.shape[-1] < 2:
        raise ValueError(
            f"vectors has shape {array.shape}. Pass vectors of shape (n, d), with d > 1."
        )
    sizes = np.abs(array).max(axis=-1, keepdims=True)
    require(sizes[..., 0] > 0, "vectors", "is 0, so it has no direction. Drop the row")
    array = array / sizes
    array /= np.linalg.norm(array, axis=-1, keepdims=True)
    return to_backend(array[..., :, None] * array[..., None, :])


def to_axes(points: Values) -> BackendArray:
    """Undo `from_axes`.

    Parameters
    ----------
    points : array-like, shape=[..., d, d]

    Returns
    -------
    vectors : array, shape=[..., d]
        Of length 1, with the largest entry positive.
    """
    array = finite(points, "points")
    if array.ndim < 2 or not array.shape[-1] == array.shape[-2] > 1:
        raise ValueError(f"points has shape {array.shape}. Pass projectors of shape (n, d, d).")
    rows = checked(AxisAdapter(array.shape[-1]).prepare, array, 2, "points")
    return to_backend(top_vectors(rows).reshape(array.shape[:-1]))
