"""`Readout`: turns a point into the named values that users read.

An *entry* is one such value: a column of a `table_space`, or else one number of a factor's
array.
"""

from __future__ import annotations

import datetime
import difflib
import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Summary,
    real_entries,
    to_backend,
    to_numpy,
)
from geomstats_prodmed.factors.frames import same_points
from geomstats_prodmed.factors.layout import Shape
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.tables.columns import Angle, DecInc, Kind, LatLon, Numbers, Plane
from geomstats_prodmed.inputs.tables.values import (
    Style,
    Value,
    in_range,
    typed,
    typed_array,
    zone_of,
)

if TYPE_CHECKING:
    import pandas as pd

#: A printed summary lists the entries of a vector-valued factor only up to this length. The columns
#: of a `table_space` are always listed.
_SHORT = 8

#: A number with more digits than this before its point is printed with an exponent.
_MOST_WHOLE = 9

_SYMBOLS = {"degrees": "°", "seconds": " s"}


#: Matches the end of a printed date that can be left out: midnight, or a fraction of a second that
#: is 0.
_IDLE_ZEROS = re.compile(r"[T ]00:00:00(\.0+)?$|\.0+$")


class Unit(NamedTuple):
    """The *reading unit* of a number: that in which frames, summaries and plots show it.

    Attributes
    ----------
    name : {"degrees", "radians", "seconds", ""}
        Empty for the data's own unit, whose name is unknown.
    scale : float
        What the computed number is multiplied by.
    style : dict
        For a date, a duration or a time of day, its type.
    is_typed : bool
        Whether frames hold that type too, and not plain seconds.
    """

    name: str = ""
    scale: float = 1.0
    style: Style = {}  # noqa: RUF012 (it is never changed)
    is_typed: bool = True

    @property
    def label(self) -> str:
        """The unit, as the `attrs` of a frame state it."""
        return self.name or "as in the data"

    def value(self, number: float) -> Value:
        """Return a computed number as a frame holds it."""
        return typed(self.scale * number, self.style if self.is_typed else {})

    def text(self, number: float, digits: int = 5) -> str:
        """Return a computed number as a summary prints it."""
        number = self.scale * number
        if not math.isfinite(number):
            return "none" if math.isnan(number) else f"{number:g}"
        if self.name == "radians":
            return f"{number:.{digits}g} rad ({math.degrees(number):.3g}°)"
        # Use enough significant digits for the whole integer part, so that a year or a date in
        # seconds does not lose its last digit. Only a number that is not a time and has a very long
        # integer part is printed with an exponent.
        whole = len(f"{abs(number):.0f}")
        digits = max(digits, whole) if "type" in self.style or whole <= _MOST_WHOLE else digits
        text = f"{number + 0:.{digits}g}"
        if self.style.get("type") == "duration":
            # Format the absolute value and add the sign, since Python would write minus an hour as
            # "-1 day, 23:00:00".
            span = datetime.timedelta(seconds=abs(float(text)))
            return str(span) if number >= 0 else f"-({span})" if span.days else f"-{span}"
        if "type" in self.style:
            return _IDLE_ZEROS.sub("", str(typed(float(text), self.style)))
        return text + _SYMBOLS.get(self.name, "")


def distance_unit(kind: Kind | None, styles: Mapping[str, Style], radians: bool = False) -> Unit:
    """Return the unit in which a factor's distances are shown.

    `kind` is None outside a `table_space`. Distances are then not rescaled, and are called radians
    if `radians`.
    """
    if kind is None:
        return Unit("radians" if radians else "")
    # Distances between dates or durations are shown as durations. The record of such a column's
    # format is a dict with the key "type". For a Dask column of angles the record is a delayed
    # value, which cannot be searched for a key, so check first that it is a dict.
    style = styles.get(kind.columns[0])
    if isinstance(style, dict) and "type" in style:
        return Unit("seconds", kind.unit, _as_duration(style), is_typed=False)
    in_degrees = kind.turn == 360 if isinstance(kind, Angle) else kind.unit != 1
    return Unit("degrees" if in_degrees else "", kind.unit)


def _as_duration(style: Style) -> Style:
    """Return the format in which differences between a column's times are written.

    `style` is the column's own format: a dict of its type (such as "date"), library and time zone.
    The result describes durations of the same library. If the column holds no times, return {}.
    """
    return {**style, "type": "duration", "zone": None} if "type" in style else {}


@dataclass(frozen=True)
class Entry:
    """One entry as a function of the point, with what its interval needs to know of it."""

    read: Summary
    #: The largest absolute value that this coordinate of a point can have, such as 90 for a
    #: latitude.
    bound: float
    #: If this coordinate of a point is simply one number of a factor's array: the factor's index,
    #: and the number's position in the flattened array.
    raw: tuple[int, int] | None = None
    #: If this coordinate is a spherical angle, such as a latitude or a longitude: the index of its
    #: factor. The angle's confidence interval is widened if that factor's confidence region
    #: contains a pole.
    globe: int | None = None
    #: If this coordinate of a point is an angle that wraps around: its period, such as 360.
    period: float | None = None
    #: The least value that this coordinate of a point can have, if its range is not symmetric about
    #: 0. It is 0 for the dip of a geological plane.
    least: float = -math.inf

    def __call__(self, point: BackendArray) -> ArrayLike:
        """Return the value."""
        return self.read(point)


def possible(function: Summary, ends: ArrayLike) -> Array:
    """Cut the ends of an interval to the values that an entry can take, as a latitude's to ±90°."""
    if not isinstance(function, Entry):
        return np.asarray(ends, dtype=float)
    return np.clip(ends, max(function.least, -function.bound), function.bound)


def entry_names(
    kinds: Sequence[Kind] | None,
    keys: Sequence[str] | None,
    shapes: Sequence[Shape],
    complexes: Sequence[bool],
) -> list[list[str]]:
    """Return for each factor the names of its columns, or else of its `real_entries`."""
    if kinds is not None:
        return [list(kind.columns) for kind in kinds]
    labels = keys or [f"factor {j}" for j in range(len(shapes))]
    names = [
        [label] if keys and shape == (1,) else [f"{label} {list(k)}" for k in np.ndindex(shape)]
        for label, shape in zip(labels, shapes, strict=True)
    ]
    return [
        [f"{name}.{half}" for name in own for half in ("real", "imag")] if is_complex else own
        for own, is_complex in zip(names, complexes, strict=True)
    ]


def column_values(kind: Kind, points: Array, styles: Mapping[str, Style]) -> Array:
    """Return the columns of points, shape=[n_columns, n], with angles in the data's range."""
    absent = np.isnan(points).any(axis=tuple(range(1, points.ndim)))
    if absent.any():
        values = np.full((len(kind.columns), len(points)), np.nan)
        if not absent.all():
            values[:, ~absent] = column_values(kind, points[~absent], styles)
        return values
    values = np.array(kind.values(points))
    for column, period in kind.periods.items():
        k = kind.columns.index(column)
        values[k] = in_range(values[k], period, styles.get(column, {}))
    return kind.restyled(values, styles)


class Readout:
    """Names the entries of a product's points, and gives their values as the data wrote them.

    Parameters
    ----------
    product : Product
    styles : dict
        The `Style` of each column that was fitted.
    """

    def __init__(self, product: Product, styles: Mapping[str, Style]) -> None:
        self.product = product
        self.kinds = product.kinds
        self.styles = styles

    def _named(self, keys: Sequence[str] | None) -> list[list[str]]:
        """Return for each factor the names of its scalar values, such as "mean [0]".

        A value's name is its factor's name, from `keys`, and its index. If `keys` is None, the
        factors are called "factor 0" and so on. In a `table_space` the values are named by their
        columns.
        """
        layout = self.product.layout
        return entry_names(self.kinds, keys, layout.factor_shapes, layout.complexes)

    def _reals(self, j: int, rows: Array) -> Array:
        """Return rows of factor j flattened to real numbers, shape=[n, n_entries]."""
        return real_entries(rows, self.product.adapters[j].is_complex)

    @functools.cached_property
    def _entries(self) -> list[tuple[str, int, int]]:
        """For each scalar value of a point: its name, its factor, and its index in the factor."""
        names = self._named(self.product.keys)
        return [(name, j, k) for j, own in enumerate(names) for k, name in enumerate(own)]

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each entry."""
        return [name for name, _, _ in self._entries]

    @property
    def factor_keys(self) -> list[str | int]:
        """Each factor's name, or else its number."""
        return list(self.product.keys or range(self.product.n_factors))

    @functools.cached_property
    def distance_units(self) -> list[Unit]:
        """The reading unit of each factor's distances."""
        pairs = zip(self.kinds or itertools.repeat(None), self.product.adapters, strict=False)
        return [distance_unit(kind, self.styles, adapter.in_radians) for kind, adapter in pairs]

    @property
    def units(self) -> Array:
        """The multipliers that turn each factor's distances into reading units, shape=[K]."""
        return np.array([unit.scale for unit in self.distance_units])

    def value_unit(self, entry: int) -> Unit:
        """Return the reading unit of an entry."""
        name, j, _ = self._entries[entry]
        style = self.styles.get(name, {})
        if "type" in style:
            return Unit(style=style)
        in_degrees = self.kinds and self.kinds[j].angular.get(name) == 360
        return Unit("degrees" if in_degrees else "")

    def change_unit(self, entry: int) -> Unit:
        """Return the reading unit of a difference in an entry: a duration, if it is a time."""
        unit = self.value_unit(entry)
        return unit._replace(style=_as_duration(unit.style))

    @functools.cached_property
    def _indexed_titles(self) -> list[list[str]]:
        """For each factor, display names for its scalar values, such as "position [0]"."""
        product = self.product
        keys = product.keys or (product.titles if product.titles != product.labels else None)
        return self._named(keys)

    @functools.cached_property
    def titles(self) -> list[str]:
        """What summaries and plots call each entry."""
        product = self.product
        titles = []
        for j, indexed in enumerate(self._indexed_titles):
            if not self.has_landmarks(j):
                titles += indexed
                continue
            prefix = f"{product.titles[j]}: " if product.n_factors > 1 else ""
            for landmark, axis in np.ndindex(product.layout.factor_shapes[j]):
                titles.append(f"{prefix}landmark {landmark}, {'xyz'[axis]}")
        return titles

    def has_landmarks(self, j: int) -> bool:
        """Tell whether factor j is a shape whose rows are landmarks in up to three dimensions."""
        shape = self.product.layout.factor_shapes[j]
        return self.product.adapters[j].noun == "shape" and len(shape) == 2 and shape[1] <= 3

    def shown(self) -> list[int]:
        """Return the entries that a summary prints: a table's columns, and short vectors'."""
        shapes = self.product.layout.factor_shapes
        short = [len(shape) == 1 and shape[0] <= _SHORT for shape in shapes]
        return [k for k, (_, j, _) in enumerate(self._entries) if self.kinds or short[j]]

    def owner(self, entry: int) -> int:
        """Return the factor of an entry."""
        return self._entries[entry][1]

    def entries_of(self, j: int) -> list[int]:
        """Return the entries of a factor."""
        return [k for k, (_, owner, _) in enumerate(self._entries) if owner == j]

    def place(self, entry: int) -> int:
        """Return an entry's place among those of its factor."""
        return self._entries[entry][2]

    def _of_factor(self, j: int, point: Array, near: Array | None = None) -> Array:
        """Return factor j of a point as a flat array of real numbers.

        In a `table_space` they are the values of the factor's columns, such as latitude and
        longitude. Where v and -v are the same point, as for axes and quaternions, the one nearer to
        `near` is returned. `near` holds the same columns' values for a reference point.
        """
        part = self.product.layout.split(point)[j]
        if self.kinds is None:
            return self._reals(j, part[None])[0]
        values = column_values(self.kinds[j], part[None], self.styles)[:, 0]
        return values if near is None else self.kinds[j].like(values, near)

    def numbers(self, points: Array) -> Array:
        """Return the entries of points as floats, shape=[n, n_entries]."""
        parts = self.product.layout.split(points)
        if self.kinds is None:
            return np.hstack([self._reals(j, part) for j, part in enumerate(parts)])
        pairs = zip(self.kinds, parts, strict=True)
        return np.vstack([column_values(kind, part, self.styles) for kind, part in pairs]).T

    def function(self, entry: int, home: Array) -> Entry:
        """Return an entry as a function of the point, whose sign does not flip near `home`."""
        name, j, k = self._entries[entry]
        near = self._of_factor(j, home)
        bound = math.inf if self.kinds is None else self.kinds[j].bound(name)
        is_raw = self.kinds is None or isinstance(self.kinds[j], Numbers)
        kind = self.kinds[j] if self.kinds else None
        return Entry(
            read=lambda point: self._of_factor(j, to_numpy(point), near)[k],
            bound=bound,
            raw=(j, k) if is_raw else None,
            globe=j if isinstance(kind, LatLon | DecInc | Plane) else None,
            period=self.period(entry),
            least=0.0 if isinstance(kind, Plane) and name == kind.dip else -math.inf,
        )

    def find(self, name: str) -> int:
        """Return the index of the entry with this name, or of a named factor's only entry."""
        names = self.names
        labels = self.product.labels
        for titles in self.titles, [*itertools.chain(*self._indexed_titles)]:
            if name not in names and name in titles:
                return titles.index(name)
        own = [k for k, (_, j, _) in enumerate(self._entries) if labels[j] == name]
        if name in names or len(own) == 1:
            return names.index(name) if name in names else own[0]
        titles = self.titles
        close = [titles[k] for k in own] or difflib.get_close_matches(name, titles) or titles
        raise ValueError(
            f"The median has no column {name!r}. Pass one such as "
            f"{', '.join(map(repr, close[:_SHORT]))}, or a function of the point."
        )

    def period(self, entry: int) -> float | None:
        """Return the period of an entry that is an angle, or None for any other entry."""
        name, j, _ = self._entries[entry]
        return None if self.kinds is None else self.kinds[j].periods.get(name)

    def in_degrees(self, j: int) -> bool:
        """Tell whether factor j's distances are read in degrees."""
        return self.distance_units[j].name == "degrees"

    def undefined(self, entry: int, parts: Array, distance: ArrayLike) -> Array:
        """Flag the points of an entry's factor that lie within a `distance` of its singularity."""
        _, j, k = self._entries[entry]
        if self.kinds is None:
            return np.zeros(len(parts), dtype=bool)
        return self.kinds[j].near_singularity(parts, np.asarray(distance))[k]

    def in_words(self, point: Array) -> list[str]:
        """Describe in words each factor whose entries are hard to read. The others get ""."""
        parts = self.product.layout.split(point)
        kinds = self.kinds or itertools.repeat(None)
        return [
            ""
            if np.isnan(part).any() or isinstance(kind, DecInc | Plane)
            else adapter.in_words(part) or ""
            for adapter, part, kind in zip(self.product.adapters, parts, kinds, strict=False)
        ]

    def differences(
        self, j: int, rows: Array, references: Array, near: Array | None = None
    ) -> Array:
        """Return factor j's entries at `rows` less those at `references`, shape=[n_entries, n].

        Angles are subtracted the short way round. A vector without a sign takes the sign nearer to
        its reference. If a point `near` is given, both are then made to face it, so that swapping
        the two arguments changes only the sign of the result.
        """
        differ = ~same_points(rows, references)
        if self.kinds is None:
            return self._reals(j, rows - references).T * differ
        kind = self.kinds[j]
        own, others = (kind.restyled(kind.values(p), self.styles) for p in (rows, references))
        changes = kind.like(own, others) - others
        if near is not None:
            middles = others + changes / 2
            faces_near = (kind.like(middles, kind.values(near[None])) == middles).all(axis=0)
            changes *= np.where(faces_near, 1, -1)
        for column, period in kind.periods.items():
            own = changes[kind.columns.index(column)]
            own -= period * np.round(own / period)
        return changes * differ

    def to_dict(self, point: Array) -> dict[str | int, Value | BackendArray]:
        """Return column → value, or where there are no columns factor → array."""
        if self.kinds is None:
            parts = map(to_backend, self.product.layout.split(point))
            return dict(zip(self.factor_keys, parts, strict=True))
        numbers = self.numbers(point[None])[0]
        return {name: self.value_unit(k).value(numbers[k]) for k, name in enumerate(self.names)}

    def to_frame(self, points: Array, labels: Labels, name: str) -> pd.DataFrame:
        """Return a pandas frame with a row for each label's point, and a column for each entry."""
        order = labels.order
        names = self.names
        columns = dict(zip(names, self.numbers(points[order]).T, strict=True))
        return frame_of(columns, self.styles, label_index(labels, name)[order])

    def coordinate_names(self) -> list[str]:
        """Return a name for each tangent coordinate."""
        names = []
        for j, (label, dim) in enumerate(zip(self.product.labels, self.product.dims, strict=True)):
            label = label if self.product.keys else label.replace(" ", "")
            columns = () if self.kinds is None else self.kinds[j].columns
            if len(columns) == dim and self.product.layout.factor_shapes[j] == (dim,):
                names += [column if column == label else f"{label}_{column}" for column in columns]
            else:
                names += [label] if dim == 1 else [f"{label}_{k}" for k in range(dim)]
        return names


def require_pandas() -> ModuleType:
    """Import pandas, which only `to_frame` needs."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas. Install it, or use to_dict or summary.") from None
    return pandas


def frame_of(
    columns: Mapping[str, Array], styles: Mapping[str, Style], index: pd.Index
) -> pd.DataFrame:
    """Return floats, shape=[n] each, as a pandas frame of their columns' types."""
    frame = require_pandas().DataFrame(
        {name: typed_array(values, styles.get(name, {})) for name, values in columns.items()}, index
    )
    for name in columns:
        style = styles.get(name, {})
        if style.get("zone"):
            frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone_of(style))
    return frame


def label_index(labels: Labels, name: str) -> pd.Index:
    """Return labels as a pandas index, with a level for each key."""
    pandas = require_pandas()
    columns = labels.values.reshape(len(labels.values), -1).T
    levels = [
        pandas.Index(column) if known is None else pandas.CategoricalIndex(column, known, True)
        for column, known in zip(columns, labels.categories or [None] * len(columns), strict=True)
    ]
    return (
        pandas.MultiIndex.from_arrays(levels) if labels.values.ndim > 1 else levels[0].rename(name)
    )
