"""From the forms that data comes in to points of geomstats' spaces, and back."""

import numbers

import numpy as np

from geomstats_prodmed._arrays import Array, to_backend, to_numpy
from geomstats_prodmed._typing import BackendArray, Values
from geomstats_prodmed.geometry.adapters.base import ROUNDING


def _require(good: Array, name: str, problem: str) -> None:
    if not np.all(good):
        row = np.unravel_index(np.argmin(good), good.shape)[0] if good.ndim else 0
        raise ValueError(f"In {name}, row {row} {problem}.")


def _finite(values: Values, name: str) -> Array:
    array = to_numpy(values, name)
    _require(np.isfinite(array), name, "is missing or infinite. Drop the row or fill in the value")
    return array


def _unit_vectors(points: Values, size: int) -> Array:
    points = _finite(points, "points")
    if points.shape[-1:] != (size,):
        raise ValueError(f"points has shape {points.shape}. Pass unit vectors of length {size}.")
    errors = np.abs(np.linalg.norm(points, axis=-1) - 1)
    _require(errors <= ROUNDING, "points", "is not a unit vector. Divide it by its norm")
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
    north = _finite(latitude, "latitude")
    if longitude is not None:
        east = _finite(longitude, "longitude")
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
    _require(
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
    angles = _finite(angles, "angles")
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


def _label_codes(groups: Values, n_rows: int) -> tuple[Array, Array]:
    """Return the sorted labels, and each row's place among them."""
    labels = np.asarray(groups)
    if labels.ndim not in (1, 2) or len(labels) != n_rows:
        raise ValueError(
            f"groups has shape {labels.shape}, but values has {n_rows} rows. "
            "Pass one label per row."
        )
    if hasattr(groups, "isna"):
        missing = np.asarray(groups.isna())
    else:
        missing = labels != labels
        if labels.dtype == object:
            missing |= np.vectorize(lambda label: label is None)(labels)
    _require(~missing, "groups", "has no label. Drop the row or give it a group")
    columns = labels.reshape(n_rows, -1).T
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    _, first, places = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return labels[first], places.ravel()


def gaussians_from_groups(
    values: Values, groups: Values, *, shrinkage: float | None = None
) -> tuple[Array, BackendArray, BackendArray]:
    """Summarise each group of observations by its mean and covariance.

    Parameters
    ----------
    values : array-like, shape=[n, d]
    groups : array-like, shape=[n] or [n, n_keys]
        The label of each row; several columns make one label together.
    shrinkage : float in [0, 1], optional
        Replace each covariance C by (1 - shrinkage) C + shrinkage D. D is
        diagonal, with each variable's median variance over the groups in which
        it varies, so the result respects each variable's units. Any positive
        value makes singular covariances positive definite.

    Returns
    -------
    labels : ndarray, shape=[n_groups] or [n_groups, n_keys]
        Sorted.
    means : array, shape=[n_groups, d]
    covariances : array, shape=[n_groups, d, d]
        With the divisor n - 1.
    """
    if shrinkage is not None:
        if isinstance(shrinkage, bool) or not isinstance(shrinkage, numbers.Real):
            raise TypeError(f"shrinkage must be None or a number, not {shrinkage!r}.")
        if not 0 <= shrinkage <= 1:
            raise ValueError(f"shrinkage must lie between 0 and 1, not {shrinkage}.")
    values = _finite(values, "values")
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"values has shape {values.shape}. Pass observations of shape (n, d).")
    values = values.reshape(len(values), -1)
    labels, places = _label_codes(groups, len(values))
    counts = np.bincount(places)
    if counts.min() < 2:
        row = np.argmax(counts[places] < 2)
        raise ValueError(
            f"Group {labels[places[row]]} has only row {row}, and a covariance needs two. "
            "Drop the group, or merge it with another."
        )
    means, covariances = [], []
    for block in np.split(values[np.argsort(places, kind="stable")], np.cumsum(counts)[:-1]):
        # Measured from a row, a constant variable has a variance of exactly 0.
        shifted = block - block[0]
        means.append(block[0] + shifted.mean(axis=0))
        covariances.append(np.atleast_2d(np.cov(shifted, rowvar=False)))
    stacked = np.array(covariances)
    if shrinkage:
        stacked = (1 - shrinkage) * stacked + shrinkage * np.diag(_typical_variances(stacked))
    return labels, to_backend(means), to_backend(stacked)


def _typical_variances(covariances: Array) -> list[float]:
    typical = []
    for column, variances in enumerate(np.einsum("nii->in", covariances)):
        if not variances.any():
            raise ValueError(
                f"Column {column} of values is constant within every group, so shrinkage "
                "has no variance to give it. Drop the column."
            )
        typical.append(np.median(variances[variances > 0]))
    return typical
