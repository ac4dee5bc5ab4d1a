"""The kinds of column that a `table_space` takes, such as `LatLon` and `Angle`.

A kind is a factor, with a pair of maps between its columns and its points.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, cast

import numpy as np
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, check_flag, check_number
from geomstats_prodmed.factors.symmetric_rotations import Symmetry
from geomstats_prodmed.factors.unit_vectors import top_vectors
from geomstats_prodmed.factors.validation import reject
from geomstats_prodmed.geometry.manifold import (
    ScaledProductManifold,
    euclidean_space,
    rotation_space,
)
from geomstats_prodmed.inputs.converters import angles
from geomstats_prodmed.inputs.tables.frames import flat_name
from geomstats_prodmed.inputs.tables.values import DAY, YEAR, Style


class Kind(ABC):
    """Some columns that make one factor. Their values are stacked, shape=[n_columns, n]."""

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""

    @property
    def periods(self) -> dict[str, float]:
        """The columns that are angles and go all the way round, each with its period."""
        return {}

    @property
    def angular(self) -> dict[str, float]:
        """All the columns that are angles, even a latitude, each with the size of a whole turn."""
        return self.periods

    def bound(self, column: str) -> float:
        """Return the largest size that a column's value can have."""
        return math.inf

    @property
    def unit(self) -> float:
        """The multiplier that turns the factor's distances into degrees, or the column's unit."""
        return 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        return self.points(np.ones((len(self.columns), 1))).shape[1:]

    @abstractmethod
    def factor(self) -> Manifold:
        """Return the manifold."""

    @abstractmethod
    def points(self, values: Array) -> Array:
        """Return points, shape=[n, *shape]. May raise `BadRowError`; NaN passes through."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Return the columns' values at points, with each angle within half a turn of 0."""

    def like(self, values: Array, others: Array) -> Array:
        """Rewrite values, shape=[n_columns, ...], with the signs that are nearest to `others`.

        This matters only where v and -v are the same point, as for axes and quaternions.
        """
        return values

    def like_rows(self, values: Array, rows: Array) -> Array:
        """Rewrite windows' medians, shape=[n_columns, n], with the signs of their own rows."""
        return self.like(values, rows)

    def restyled(self, values: Array, styles: Mapping[str, Style]) -> Array:
        """Rewrite values in any convention of the data that involves several columns at once."""
        return values

    def near_singularity(self, points: Array, reach: Array) -> Array:
        """Flag the values, shape=[n_columns, n], that are undefined within `reach` of a point.

        Euler angles at gimbal lock are the example.
        """
        return np.zeros((len(self.columns), len(points)), dtype=bool)

    @property
    def without_sign(self) -> str | None:
        """The advice on how to declare these columns if opposite points are the same, or None."""
        return None

    def __post_init__(self) -> None:
        if not self.columns or not all(isinstance(name, str) for name in self.columns):
            raise TypeError(f"Columns are given by their names, as text, not as in {self!r}.")


@dataclass(frozen=True)
class Numbers(Kind):
    """Columns in one unit, as a point of R^d."""

    names: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def factor(self) -> Manifold:
        return euclidean_space(len(self.names))

    def points(self, values: Array) -> Array:
        return values.T

    def values(self, points: Array) -> Array:
        return points.T

    def __repr__(self) -> str:
        return repr(self.names[0] if len(self.names) == 1 else list(self.names))


@dataclass(frozen=True)
class LatLon(Kind):
    """A place on the globe, in degrees.

    Distances are along great circles. Without a `radius` they are computed in radians, and read
    in degrees.

    Parameters
    ----------
    latitude, longitude : str
        The columns' names.
    radius : float, optional
        Of the globe, such as 6371 for the Earth in km. Distances are then in its unit everywhere:
        in weights, spreads, radii and speeds.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(place=pm.LatLon("lat", "lon"))
    >>> median = pm.ProductMedian(space).fit(
    ...     {"lat": [0, 0, 3], "lon": [178, -178, 180]}
    ... )
    >>> print(round(median.to_dict()["lat"], 2))
    1.16
    """

    latitude: str
    longitude: str
    _: KW_ONLY
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        angles.check_order(self.columns)
        if self.radius is not None:
            check_number(self.radius, "radius", 0, math.inf)

    def __repr__(self) -> str:
        radius = "" if self.radius is None else f", radius={self.radius!r}"
        return f"LatLon(latitude={self.latitude!r}, longitude={self.longitude!r}{radius})"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.latitude, self.longitude

    @property
    def periods(self) -> dict[str, float]:
        return {self.longitude: 360}

    @property
    def angular(self) -> dict[str, float]:
        return dict.fromkeys(self.columns, 360)

    @property
    def unit(self) -> float:
        return 180 / math.pi if self.radius is None else 1.0

    def bound(self, column: str) -> float:
        return 90 if column == self.latitude else math.inf

    def factor(self) -> Manifold:
        sphere = Hypersphere(2)
        if self.radius is not None:
            sphere.equip_with_metric(ScalarProductMetric(sphere, float(self.radius) ** 2))
        return sphere

    def points(self, values: Array) -> Array:
        north, east = np.radians([values[0], angles.wrapped(values[1], 360)])
        reject(
            angles.beyond_poles(north),
            f"has a latitude beyond 90°. Check whether {self.latitude!r} and {self.longitude!r} "
            "are swapped, or whether the value is a code for a gap",
        )
        return angles.sphere_points(north, east)

    def values(self, points: Array) -> Array:
        return np.degrees(angles.sphere_angles(points))

    @property
    def without_sign(self) -> str:
        return f"DecInc({self.longitude!r}, {self.latitude!r}, axial=True)"


@dataclass(frozen=True)
class DecInc(Kind):
    """A direction by its declination and inclination, or an axis by its trend and plunge.

    A point is the unit vector (north, east, down), or if `axial` the projector onto it.

    Parameters
    ----------
    declination : str
        The column of degrees clockwise from north.
    inclination : str
        The column of degrees below the horizontal.
    axial : bool, default=False
        Whether opposite directions are the same, as for a fold axis or a field of either
        polarity. The result then points downwards, or in a window as its own row does.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(field=pm.DecInc("dec", "inc", axial=True))
    >>> sites = {"dec": [10, 190, 10], "inc": [50, -60, 75]}
    >>> print([*map(round, pm.ProductMedian(space).fit(sites).to_dict().values())])
    [10, 60]
    """

    declination: str
    inclination: str
    _: KW_ONLY
    axial: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag(self.axial, "axial")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.declination, self.inclination

    @property
    def periods(self) -> dict[str, float]:
        return {self.declination: 360}

    @property
    def angular(self) -> dict[str, float]:
        return dict.fromkeys(self.columns, 360)

    @property
    def _vectors(self) -> "Direction":
        """A declaration of this factor by vector components: north, east and down."""
        return Direction("north", "east", "down", axial=self.axial)

    @property
    def unit(self) -> float:
        return self._vectors.unit

    def bound(self, column: str) -> float:
        return 90 if column == self.inclination else math.inf

    def factor(self) -> Manifold:
        return self._vectors.factor()

    def points(self, values: Array) -> Array:
        reject(
            angles.beyond_poles(np.radians(values[1])),
            f"has an inclination beyond 90°. Check whether {self.declination!r} and "
            f"{self.inclination!r} are swapped, or whether the value is a code for a gap",
        )
        return self._vectors.points(_pointing(values).T)

    def values(self, points: Array) -> Array:
        vectors = self._vectors.values(points).T
        vectors = np.where(self.axial & (vectors[:, 2:] < 0), -vectors, vectors)
        return np.degrees(angles.sphere_angles(vectors))[::-1]

    def like(self, values: Array, others: Array) -> Array:
        opposite = self.axial & ((_pointing(values) * _pointing(others)).sum(axis=-1) < 0)
        half_turn = np.where((values[0] >= 180) | ((values[0] > 0) & (others[0] < 0)), -180, 180)
        return np.where(opposite, [values[0] + half_turn, -values[1]], values)

    @property
    def without_sign(self) -> str:
        return "axial=True"


@dataclass(frozen=True)
class Plane(Kind):
    """A geological plane, by its dip and either its dip direction or its strike, in degrees.

    A point is the axis of the plane's pole, as the projector onto (north, east, down). So the
    distance between two planes is the angle between them.

    Parameters
    ----------
    dip : str
        The column of degrees below the horizontal, from 0 to 90. An overturned bed may have more.
    dip_direction : str, optional
        The column of the bearing in which the plane falls most steeply.
    strike : str, optional
        The column of strikes by the right-hand rule: the plane dips to the right of its strike.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(bed=pm.Plane("dip", strike="strike"))
    >>> beds = {"strike": [10, 190, 10], "dip": [88, 85, 70]}
    >>> print([*map(round, pm.ProductMedian(space).fit(beds).to_dict().values())])
    [10, 88]
    """

    dip: str
    _: KW_ONLY
    dip_direction: str | None = None
    strike: str | None = None

    def __post_init__(self) -> None:
        if (self.dip_direction is None) == (self.strike is None):
            raise ValueError("A Plane needs exactly one of dip_direction and strike.")
        super().__post_init__()

    def __repr__(self) -> str:
        keyword = "dip_direction" if self.strike is None else "strike"
        return f"Plane({self.dip!r}, {keyword}={self.columns[0]!r})"

    @property
    def columns(self) -> tuple[str, ...]:
        bearing = self.dip_direction if self.strike is None else self.strike
        return cast(str, bearing), self.dip

    @property
    def periods(self) -> dict[str, float]:
        return {self.columns[0]: 360}

    @property
    def angular(self) -> dict[str, float]:
        return dict.fromkeys(self.columns, 360)

    @property
    def _poles(self) -> DecInc:
        """A declaration of this factor by the trend and plunge of the plane's normal."""
        return DecInc("trend", "plunge", axial=True)

    @property
    def _bearing_to_pole(self) -> float:
        """The degrees from the dip direction or strike to the trend of the downward normal."""
        return 180 if self.strike is None else 270

    @property
    def unit(self) -> float:
        return self._poles.unit

    def factor(self) -> Manifold:
        return self._poles.factor()

    def _as_poles(self, values: Array) -> Array:
        """Turn (dip direction or strike, dip) into the (trend, plunge) of the plane's normal."""
        return np.array([values[0] + self._bearing_to_pole, 90 - values[1]])

    def points(self, values: Array) -> Array:
        reject(
            (values[1] < 0) | (values[1] > 180),
            f"has a dip outside 0° to 180°. Check whether {self.columns[0]!r} and {self.dip!r} are "
            "swapped, or whether the value is a code for a gap",
        )
        return self._poles.points(self._as_poles(values))

    def values(self, points: Array) -> Array:
        trends, plunges = self._poles.values(points)
        return np.array([(trends - self._bearing_to_pole + 180) % 360 - 180, 90 - plunges])

    def like(self, values: Array, others: Array) -> Array:
        # If a plane's normal points away from that of its reference plane in `others`, write the
        # plane as overturned: dip direction or strike ± 180°, and 180° − dip. The angles then stay
        # continuous as a plane steepens past the vertical.
        poles, other_poles = (_pointing(self._as_poles(own)) for own in (values, others))
        is_overturned = (poles * other_poles).sum(axis=-1) < 0
        half_turn = np.where((values[0] >= 180) | ((values[0] > 0) & (others[0] < 0)), -180, 180)
        return np.where(is_overturned, [values[0] + half_turn, 180 - values[1]], values)

    def like_rows(self, values: Array, rows: Array) -> Array:
        # A rolling filter gives one median for each input row. The median is written with a dip
        # above 90°, as an overturned bed, only if its input row has such a dip.
        return np.where(rows[1] > 90, self.like(values, rows), values)


def _pointing(values: Array) -> Array:
    """Return unit vectors (north, east, down) from declinations and inclinations in degrees."""
    return angles.sphere_points(*np.radians([values[1], angles.wrapped(values[0], 360)]))


@dataclass(frozen=True)
class Angle(Kind):
    """A bearing, a phase, an hour or a day of the year: a point of the circle.

    Among a regression's `covariates`, it is one that wraps.

    Parameters
    ----------
    column : str
    period : float, "day" or "year", default=360
        One whole turn, in the column's unit. For strikes, which repeat after half a
        turn, pass 180. "day" reads times, timestamps, durations and "HH:MM[:SS]" text as
        times of day. Those come back as `datetime.time`, and their slopes, spreads and radii
        in seconds. "year" reads dates as days since New Year, in years stretched to 365.25 days.
        `factor_dists` is in radians, whatever the period.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(time=pm.Angle("hour", period=24))
    >>> print(
    ...     round(
    ...         pm.ProductMedian(space)
    ...         .fit({"hour": [22, 23, 3]})
    ...         .to_dict()["hour"],
    ...         1,
    ...     )
    ... )
    23.0
    """

    column: str
    _: KW_ONLY
    period: float | Literal["day", "year"] = 360

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.period, str) and self.period not in ("day", "year"):
            raise ValueError(
                f'period must be a positive number, "day" or "year", not {self.period!r}.'
            )
        check_number(self.turn, "period", 0, math.inf)

    @property
    def turn(self) -> float:
        """The period as a number."""
        return (
            {"day": DAY, "year": YEAR}[self.period] if isinstance(self.period, str) else self.period
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def periods(self) -> dict[str, float]:
        return {self.column: self.turn}

    @property
    def unit(self) -> float:
        return self.turn / (2 * math.pi)

    def factor(self) -> Manifold:
        return Hypersphere(1)

    def points(self, values: Array) -> Array:
        radians = angles.wrapped(values[0], self.turn) * (2 * np.pi / self.turn)
        return np.array([np.cos(radians), np.sin(radians)]).T

    def values(self, points: Array) -> Array:
        return np.arctan2(points[:, 1], points[:, 0])[None] * (self.turn / (2 * np.pi))

    @property
    def without_sign(self) -> str | None:
        return None if isinstance(self.period, str) else f"period={self.period / 2:g}"


def _units(values: Array) -> Array:
    """Scale vectors, shape=[d, n], to length 1, and return them as rows, shape=[n, d]."""
    sizes = np.abs(values).max(axis=0)
    reject(sizes == 0, "is all 0, so it has no direction. If that marks a gap, set it to NaN")
    values = values / sizes
    return (values / np.linalg.norm(values, axis=0)).T


def _nearer_sign(values: Array, others: Array) -> Array:
    """Flip each vector, shape=[d, ...], that points away from its counterpart in `others`."""
    return np.where((values * others).sum(axis=0) < 0, -values, values)


@dataclass(frozen=True, init=False)
class Direction(Kind):
    """The components of a vector whose length does not matter.

    Parameters
    ----------
    *columns : str
        Two or more.
    axial : bool, default=False
        Whether v and -v are the same, as for a fibre or a fold axis. The result then
        has its largest component positive.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(fibre=pm.Direction("x", "y", axial=True))
    >>> median = pm.ProductMedian(space).fit({"x": [1, -4, 1], "y": [0, -3, 1]})
    >>> print(
    ...     {column: round(value, 1) for column, value in median.to_dict().items()}
    ... )
    {'x': 0.8, 'y': 0.6}
    """

    names: tuple[str, ...]
    axial: bool

    def __init__(self, *columns: str, axial: bool = False) -> None:
        check_flag(axial, "axial")
        object.__setattr__(self, "names", columns)
        object.__setattr__(self, "axial", axial)
        self.__post_init__()
        if len(columns) < 2:
            raise ValueError("A Direction needs two or more columns. For one, use Angle.")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    @property
    def unit(self) -> float:
        return 180 / math.pi / (math.sqrt(2) if self.axial else 1)

    def bound(self, column: str) -> float:
        return 1

    def factor(self) -> Manifold:
        return Grassmannian(len(self.names), 1) if self.axial else Hypersphere(len(self.names) - 1)

    def points(self, values: Array) -> Array:
        units = _units(values)
        return units[:, :, None] * units[:, None, :] if self.axial else units

    def values(self, points: Array) -> Array:
        return (top_vectors(points) if self.axial else points).T

    def like(self, values: Array, others: Array) -> Array:
        return _nearer_sign(values, others) if self.axial else values

    @property
    def without_sign(self) -> str:
        if len(self.names) == 4:
            return "axial=True, or if they are rotations, Quaternion"
        return "axial=True"

    def __repr__(self) -> str:
        axial = ", axial=True" if self.axial else ""
        return f"Direction({', '.join(map(repr, self.names))}{axial})"


def symmetry_text(symmetry: Symmetry) -> str:
    """Return the `, symmetry=…` suffix for `__repr__`, or "" if there is no symmetry."""
    if isinstance(symmetry, Rotation):
        return f", symmetry=<{symmetry.as_quat().size // 4} rotations>"
    return "" if symmetry is None else f", symmetry={symmetry!r}"


@dataclass(frozen=True, kw_only=True)
class Quaternion(Kind):
    """A rotation. The signs of the rows do not matter, and the result has w ≥ 0.

    Parameters
    ----------
    x, y, z, w : str
        The columns' names; w is the scalar part. Programs order them differently,
        so they are passed by keyword.
    symmetry : str or scipy.spatial.transform.Rotation, optional
        As in `rotation_space`.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(turn=pm.Quaternion(x="i", y="j", z="k", w="s"))
    >>> turns = {
    ...     "i": [0, 0, 0],
    ...     "j": [0, 0, 0],
    ...     "k": [0, -0.6, 0.8],
    ...     "s": [1, -0.8, 0.6],
    ... }
    >>> print(round(pm.ProductMedian(space).fit(turns).to_dict()["k"], 1))
    0.6
    """

    x: str
    y: str
    z: str
    w: str
    symmetry: Symmetry = None

    def __repr__(self) -> str:
        names = ", ".join(map("{}={!r}".format, "xyzw", self.columns))
        return f"Quaternion({names}{symmetry_text(self.symmetry)})"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.x, self.y, self.z, self.w

    @property
    def unit(self) -> float:
        return 180 / math.pi

    def bound(self, column: str) -> float:
        return 1

    def factor(self) -> Manifold:
        return rotation_space(symmetry=self.symmetry)

    def points(self, values: Array) -> Array:
        units = _units(values)
        missing = np.isnan(units.sum(axis=1))
        matrices = Rotation.from_quat(np.where(missing[:, None], 0.5, units)).as_matrix()
        matrices[missing] = np.nan
        return matrices

    def values(self, points: Array) -> Array:
        return Rotation.from_matrix(points).as_quat(canonical=True).T

    def like(self, values: Array, others: Array) -> Array:
        return _nearer_sign(values, others)


class TableSpace(ScaledProductManifold):
    """What `table_space` returns."""

    def __init__(self, kinds: Mapping[str, Kind]) -> None:
        super().__init__({name: kind.factor() for name, kind in kinds.items()})
        self._column_kinds = tuple(kinds.values())

    @functools.cached_property
    def kinds(self) -> tuple[Kind, ...]:
        """The columns of each factor."""
        return self._column_kinds

    def __repr__(self) -> str:
        pairs = zip(self._factor_names or (), self._column_kinds, strict=True)
        return f"table_space({', '.join(f'{name}={kind!r}' for name, kind in pairs)})"


def table_space(**factors: str | Sequence[str] | Kind) -> TableSpace:
    """Return a product whose factors are read from a table's columns, by name.

    Estimators on it take pandas, polars and Dask frames, Arrow tables, dicts of
    columns and record arrays. Other columns are ignored.

    Parameters
    ----------
    **factors : str, list of str, LatLon, DecInc, Plane, Angle, Direction, Quaternion or Euler
        A column is a line, and a list of columns in one unit is a Euclidean space.
        Dates and durations count in seconds. Under a header of several levels, the column
        `("nose", "x")` is called "nose.x". A list may also give it as that tuple.

    Returns
    -------
    space : ScaledProductManifold

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.table_space(place=pm.LatLon("lat", "lon"), depth="km")
    >>> quakes = {
    ...     "lat": [-18, -21, -19],
    ...     "lon": [179, -178, -176],
    ...     "km": [30, 90, 50],
    ... }
    >>> median = pm.CalibratedMedian(space).fit(quakes)
    >>> print(
    ...     {column: round(value, 1) for column, value in median.to_dict().items()}
    ... )
    {'lat': -19.2, 'lon': -177.3, 'km': 54.4}
    """
    kinds = {}
    for name, given in factors.items():
        if not isinstance(given, Kind | str | list | tuple):
            raise TypeError(
                f"{name} must be a column's name, a list of names, or a LatLon, DecInc, Plane, "
                f"Angle, Direction, Quaternion or Euler, not {given!r}. For any other manifold use "
                "ScaledProductManifold."
            )
        if isinstance(given, Kind):
            kinds[name] = given
        elif isinstance(given, str):
            kinds[name] = Numbers((given,))
        else:
            kinds[name] = Numbers(tuple(map(flat_name, given)))
    for column, count in Counter(c for kind in kinds.values() for c in kind.columns).items():
        if count > 1:
            raise ValueError(f"The column {column!r} is used twice. Give it to one factor.")
    return TableSpace(kinds)
