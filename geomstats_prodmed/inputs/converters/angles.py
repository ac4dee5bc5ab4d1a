"""Latitudes, longitudes, angles and axes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import (
    EPS,
    Array,
    BackendArray,
    Values,
    check_number,
    to_backend,
    to_reals,
)
from geomstats_prodmed.factors.axes import AxisAdapter
from geomstats_prodmed.factors.unit_vectors import top_vectors
from geomstats_prodmed.factors.validation import ROUNDING
from geomstats_prodmed.inputs.containers import caution, check_indexes, column_names, in_radians
from geomstats_prodmed.inputs.converters._common import (
    checked,
    detached,
    finite,
    keeps_graph,
    require,
)

#: A latitude is accepted if it exceeds a right angle by at most this relative error, as π / 2 does
#: when it is stored in float32.
_POLE_ROUNDING = 1e-6

#: The warning that angles given as degrees look like radians needs at least this many angles.
_MANY_ANGLES = 20
#: A warning says that angles given as degrees look like radians if all lie in [0, 2π] or [-π, π],
#: and each quarter of that range holds at least this share of them. Angles that are truly a few
#: degrees would gather in the middle of the range.
_FILLED = 0.1
#: An angle larger than this, a little over 2π, shows at once that the angles are not in radians.
_BEYOND_A_TURN = 7


def check_degrees(angles: Array, name: str, remedy: str) -> None:
    """Warn if angles that are read as degrees fill one turn in radians."""
    if angles.size < _MANY_ANGLES:
        return
    if np.fmax.reduce(np.abs(angles.ravel()[:_MANY_ANGLES])) > _BEYOND_A_TURN:
        return
    angles = angles[~np.isnan(angles)]
    if angles.size < _MANY_ANGLES or (angles == angles.round()).all():
        return
    start = -np.pi if angles.min() < 0 else 0
    counts = np.histogram(angles, 4, (start - ROUNDING * 5, start + 2 * np.pi + ROUNDING * 5))[0]
    if counts.sum() == angles.size and counts.min() >= _FILLED * angles.size:
        caution(f"{name} fills a range of 2π, as radians would, but is read as degrees. {remedy}")


def check_order(names: Sequence[str]) -> None:
    """Warn if the names of a latitude and a longitude say that they are swapped."""
    words = [re.split(r"[^a-z]+", name.lower()) for name in names]
    east = {"lon", "lng", "long", "longitude"}
    north = {"lat", "latitude"}
    if len(names) == 2 and (east & {*words[0]} or north & {*words[1]}):
        caution(
            f"The column {names[0]!r} is read as the latitude and {names[1]!r} as the longitude. "
            "Pass the latitude first."
        )


def wrapped(angles: Array, turn: float) -> Array:
    """Take out whole turns, so that 360° and 0° become the same point to the last bit."""
    return angles - turn * np.ceil(angles / turn - 0.5)


def beyond_poles(north: Array) -> Array:
    """Flag the latitudes, in radians, that lie beyond a pole by more than rounding."""
    return np.abs(north) > np.pi / 2 * (1 + _POLE_ROUNDING)


def sphere_points(north: Array, east: Array) -> Array:
    """Return unit vectors from latitudes and longitudes in radians."""
    radius = np.cos(north)
    coordinates = np.array([radius * np.cos(east), radius * np.sin(east), np.sin(north)])
    return np.moveaxis(coordinates, 0, -1)


def sphere_angles(points: Array) -> Array:
    """Return the latitudes and longitudes of unit vectors, in radians, shape=[2, ...]."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.array([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def _radians(angles: Values, name: str, turn: float) -> Array:
    """Return angles in radians, from a unit in which a full circle is `turn`, such as 360.

    An astropy or pint quantity is read in its own unit. A data frame of one column counts as a
    vector. `name` is what errors call the angles. Plain numbers are wrapped to [-π, π] unless
    `name` is "latitude".
    """
    own = in_radians(angles)
    array = finite(angles if own is None else own, name)
    if array.shape[1:] == (1,) and hasattr(angles, "columns"):
        array = array[:, 0]
    if own is None and turn == 360:
        pairs = name == "latitude" and array.shape[-1:] == (2,)
        check_degrees(
            array[..., 1] if pairs else array, name, "If it is in radians, pass degrees=False."
        )
    if own is not None:
        return array
    array = array if name == "latitude" else wrapped(array, turn)
    return np.radians(array) if turn == 360 else array * (2 * np.pi / turn)


def _turn(degrees: bool, period: float | None) -> float:
    """Return the size of a full circle: `period` if given, 360 if `degrees`, or else 2π."""
    if period is None:
        return 360 if degrees else 2 * np.pi
    check_number(period, "period", 0, np.inf)
    return period


def _unit_vectors(points: Values, size: int) -> Array:
    """Return finite unit vectors with `size` entries, or raise an error that names the row."""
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

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> print(pm.from_latlon([90, 0], [0, 90]).round(3))
    [[0. 0. 1.]
     [0. 1. 0.]]
    """
    turn = _turn(degrees, None)
    given = {"latitude": latitude, "longitude": longitude}
    check_indexes(given)
    check_order([name for values in given.values() for name in column_names(values) or ()])
    north = _radians(latitude, "latitude", turn)
    if longitude is not None:
        east = _radians(longitude, "longitude", turn)
    elif north.shape[-1:] == (2,):
        north, east = north[..., 0], north[..., 1]
    else:
        raise ValueError("Pass latitudes and longitudes, or one array of shape (n, 2).")
    if north.ndim and east.ndim and north.shape != east.shape:
        raise ValueError(
            f"latitude has shape {north.shape} and longitude {east.shape}. "
            "Pass one of each per row."
        )
    require(
        ~beyond_poles(north),
        "latitude",
        "lies beyond the poles. Pass the latitude first, and check `degrees`",
    )
    return to_backend(sphere_points(*np.broadcast_arrays(north, east)))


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
    unit = 180 / np.pi if degrees else 1
    north, east = sphere_angles(_unit_vectors(points, 3))
    return to_backend(unit * north)[()], to_backend(unit * east)[()]


def from_angles(
    angles: Values, *, degrees: bool = True, period: float | None = None
) -> BackendArray:
    """Return the points (cos, sin) of `Hypersphere(1)`.

    Parameters
    ----------
    angles : array-like, shape=[...]
        An astropy or pint quantity is read in its own unit.
    degrees : bool, default=True
        False for radians.
    period : float, optional
        One whole turn in any other unit, such as 24 for hours. It overrides `degrees`.

    Returns
    -------
    points : array, shape=[..., 2]

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> print(pm.from_angles([0, 6], period=24).round(3))
    [[1. 0.]
     [0. 1.]]
    """
    turns = _radians(angles, "angles", _turn(degrees, period))
    return to_backend(np.stack([np.cos(turns), np.sin(turns)], axis=-1))


def to_angles(points: Values, *, degrees: bool = True, period: float | None = None) -> BackendArray:
    """Undo `from_angles`.

    Parameters
    ----------
    points : array-like, shape=[..., 2]
    degrees : bool, default=True
    period : float, optional

    Returns
    -------
    angles : array, shape=[...]
        In [-180, 180] or [-π, π]; with a period, in [0, period).
    """
    points = _unit_vectors(points, 2)
    angles = np.arctan2(points[..., 1], points[..., 0])
    if period is not None:
        turns = angles / (2 * np.pi)
        # Negative angles are wrapped into [0, period). One that is negative only by rounding is
        # written as about 0, not as almost a whole period.
        fractions = np.where(turns < -4 * EPS, turns + 1, np.abs(turns))
        return to_backend(_turn(degrees, period) * fractions)[()]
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
        A row with a gap is NaN, for `nan_policy` to deal with.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> print(pm.to_axes(pm.from_axes([[3, 4], [-3, -4]])).round(3))
    [[0.6 0.8]
     [0.6 0.8]]
    """
    given: Any = vectors if keeps_graph(vectors) else detached(vectors, "vectors")
    array = to_reals(given)
    if not array.ndim or array.shape[-1] < 2:
        raise ValueError(
            f"vectors has shape {array.shape}. Pass vectors of shape (n, d), with d > 1."
        )
    sizes = np.abs(array).max(axis=-1, keepdims=True)
    require(sizes != 0, "vectors", "is 0, so it has no direction. Drop the row")
    require(sizes != np.inf, "vectors", "is infinite. Drop the row, or set the value to NaN")
    given = given if keeps_graph(given) else array / sizes
    points = given[..., :, None] * given[..., None, :] / (given * given).sum(-1)[..., None, None]
    return points if keeps_graph(given) else to_backend(points)


def to_axes(points: Values) -> BackendArray:
    """Undo `from_axes`.

    Parameters
    ----------
    points : array-like, shape=[..., d, d]

    Returns
    -------
    vectors : array, shape=[..., d]
        Of length 1, with the largest entry positive. A point with a gap gives NaN.
    """
    array = detached(points, "points")
    if array.ndim < 2 or not array.shape[-1] == array.shape[-2] > 1:
        raise ValueError(f"points has shape {array.shape}. Pass projectors of shape (n, d, d).")
    adapter = AxisAdapter(array.shape[-1])
    missing = np.isnan(array.sum(axis=(-2, -1)))[..., None]
    rows = checked(
        adapter.prepare, np.where(missing[..., None], adapter.anchor, array), 2, "points"
    )
    return to_backend(np.where(missing, np.nan, top_vectors(rows).reshape(array.shape[:-1])))
