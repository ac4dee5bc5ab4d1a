"""A point as the named values that users read: a table's columns, or the factors' entries."""

from __future__ import annotations

import datetime
import difflib
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_backend, to_numpy
from geomstats_prodmed.factors.layout import Shape
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.tables.columns import Angle, Kind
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

#: Printed tables show the entries of vectors up to the first length, and the second in all.
_SHORT, _MOST_SHOWN = 8, 24


GIMBAL_LOCK = (
    "The rotation is within its uncertainty of gimbal lock, where the first and last Euler angle "
    "can be anything, so they get no interval. Use radii, or another sequence of axes."
)


@dataclass(frozen=True)
class Entry:
    """A named value as a function of the point, with the largest size that it can have."""

    read: Summary
    bound: float

    def __call__(self, point: BackendArray) -> ArrayLike:
        """Return the value."""
        return self.read(point)


def possible(function: Summary, ends: ArrayLike) -> Array:
    """Cut the ends of an interval to the values that an entry can take, as a latitude's to ±90°."""
    bound = function.bound if isinstance(function, Entry) else math.inf
    return np.clip(ends, -bound, bound)


def entry_names(
    kinds: Sequence[Kind] | None, keys: Sequence[str] | None, shapes: Sequence[Shape]
) -> list[list[str]]:
    """Return for each factor the names of its columns, or else of its entries."""
    if kinds is not None:
        return [list(kind.columns) for kind in kinds]
    labels = keys or [f"factor {j}" for j in range(len(shapes))]
    return [
        [label] if keys and shape == (1,) else [f"{label} {list(k)}" for k in np.ndindex(shape)]
        for label, shape in zip(labels, shapes, strict=True)
    ]


def column_values(kind: Kind, points: Array, styles: Mapping[str, Style]) -> Array:
    """Return the columns of points, shape=[n_columns, n], with angles in the data's range."""
    values = np.array(kind.values(points))
    for column, period in kind.periods.items():
        k = kind.columns.index(column)
        values[k] = in_range(values[k], period, styles.get(column, {}))
    return kind.restyled(values, styles)


class Readout:
    """The entries of a product's points, in the styles of the columns that were fitted."""

    def __init__(self, product: Product, styles: Mapping[str, Style]) -> None:
        self.product, self.kinds, self.styles = product, product.kinds, styles

    @functools.cached_property
    def _entries(self) -> list[tuple[str, int, int]]:
        """Each entry's name, its factor, and its place there."""
        product = self.product
        names = entry_names(self.kinds, product.keys, product.layout.factor_shapes)
        return [(name, j, k) for j, own in enumerate(names) for k, name in enumerate(own)]

    @property
    def names(self) -> list[str]:
        """The name of each entry."""
        return [name for name, _, _ in self._entries]

    @property
    def factor_keys(self) -> list[str | int]:
        """Each factor's name, or else its number."""
        return list(self.product.keys or range(self.product.n_factors))

    @property
    def units(self) -> Array:
        """What turns each factor's distances into reading units, shape=[K]."""
        return np.array([kind.unit for kind in self.kinds or ()] or np.ones(self.product.n_factors))

    def shown(self) -> list[int]:
        """Return the entries that are worth printing."""
        shapes = self.product.layout.factor_shapes
        if self.kinds is not None:
            return list(range(min(len(self._entries), _MOST_SHOWN)))
        starts = np.cumsum([0, *map(math.prod, shapes)])
        short = [j for j, shape in enumerate(shapes) if len(shape) == 1 and shape[0] <= _SHORT]
        entries = [k for j in short for k in range(starts[j], starts[j + 1])]
        return entries if len(entries) <= _MOST_SHOWN else []

    def owner(self, entry: int) -> int:
        """Return the factor of an entry."""
        return self._entries[entry][1]

    def entries_of(self, j: int) -> list[int]:
        """Return the entries of a factor."""
        return [k for k, (_, owner, _) in enumerate(self._entries) if owner == j]

    def _of_factor(self, j: int, point: Array, near: Array | None = None) -> Array:
        part = self.product.layout.split(point)[j]
        if self.kinds is None:
            return part.ravel()
        values = column_values(self.kinds[j], part[None], self.styles)[:, 0]
        return values if near is None else self.kinds[j].like(values, near)

    def numbers(self, points: Array) -> Array:
        """Return the entries of points as floats, shape=[n, n_entries]."""
        parts = self.product.layout.split(points)
        if self.kinds is None:
            return np.hstack([part.reshape(len(points), -1) for part in parts])
        pairs = zip(self.kinds, parts, strict=True)
        return np.vstack([column_values(kind, part, self.styles) for kind, part in pairs]).T

    def function(self, entry: int, home: Array) -> Entry:
        """Return an entry as a function of the point, whose sign does not flip near `home`."""
        name, j, k = self._entries[entry]
        near = self._of_factor(j, home)
        bound = math.inf if self.kinds is None else self.kinds[j].bound(name)
        return Entry(lambda point: self._of_factor(j, to_numpy(point), near)[k], bound)

    def find(self, name: str) -> int:
        """Return the entry that has this name, or the only one of a factor that has it."""
        names, labels = self.names, self.product.labels
        own = [k for k, (_, j, _) in enumerate(self._entries) if labels[j] == name]
        if name in names or len(own) == 1:
            return names.index(name) if name in names else own[0]
        close = [names[k] for k in own] or difflib.get_close_matches(name, names) or names
        raise ValueError(
            f"The median has no column {name!r}. Pass one such as "
            f"{', '.join(map(repr, close[:_SHORT]))}, or a function of the point."
        )

    def typed(self, entry: int, number: float) -> Value:
        """Return a number as a date or a duration, if its column held those."""
        return typed(number, self.styles.get(self._entries[entry][0], {}))

    def is_time(self, entry: int) -> bool:
        """Tell whether an entry counts the seconds of a date or a duration."""
        return "type" in self.styles.get(self._entries[entry][0], {})

    def cell(self, entry: int, number: float, spread: bool = False) -> str | float:
        """Return a value for a printed table. The `spread` of dates is a duration."""
        if not self.is_time(entry) or math.isnan(number):
            return number
        if spread or self.styles[self._entries[entry][0]]["type"] == "duration":
            # Python would write minus an hour as "-1 day, 23:00:00".
            return "-" * bool(number < 0) + str(datetime.timedelta(seconds=abs(number)))
        return str(self.typed(entry, number))

    def length_cell(self, j: int, length: float) -> str | float:
        """Return a distance in factor j, already in reading units, for a printed table."""
        if self.kinds is None or math.isnan(length):
            return length
        if self.in_degrees(j):
            return f"{length:.5g}°"
        return self.cell(self.names.index(self.kinds[j].columns[0]), length, spread=True)

    def span(self, entry: int, number: float) -> Value:
        """Return a difference of an entry's values: a duration, if those are times."""
        style = self.styles.get(self._entries[entry][0], {})
        return typed(number, {**style, "type": "duration", "zone": None} if "type" in style else {})

    def period(self, entry: int) -> float | None:
        """Return a whole turn of an entry that is an angle."""
        name, j, _ = self._entries[entry]
        return None if self.kinds is None else self.kinds[j].periods.get(name)

    def in_degrees(self, j: int) -> bool:
        """Tell whether factor j's distances are read in degrees."""
        kind = self.kinds and self.kinds[j]
        return bool(kind) and (kind.turn == 360 if isinstance(kind, Angle) else kind.unit != 1)  # type: ignore[union-attr]

    def undefined(self, entry: int, parts: Array, reach: ArrayLike) -> Array:
        """Flag the points of an entry's factor within `reach` of where the entry has no value."""
        _, j, k = self._entries[entry]
        if self.kinds is None:
            return np.zeros(len(parts), dtype=bool)
        return self.kinds[j].near_singularity(parts, np.asarray(reach))[k]

    def in_words(self, point: Array) -> dict[str, str]:
        """Describe the factors whose entries are hard to read, by their labels."""
        product = self.product
        terms = zip(product.labels, product.adapters, product.layout.split(point), strict=True)
        return {label: text for label, adapter, part in terms if (text := adapter.in_words(part))}

    def differences(self, j: int, rows: Array, references: Array) -> Array:
        """Return factor j's entries at rows less those at references, shape=[n_entries, n].

        Angles go the short way round, and vectors without a sign take the nearer one.
        """
        if self.kinds is None:
            return (rows - references).reshape(len(rows), -1).T
        kind = self.kinds[j]
        own, others = (kind.restyled(kind.values(p), self.styles) for p in (rows, references))
        gaps = kind.like(own, others) - others
        for column, period in kind.periods.items():
            own = gaps[kind.columns.index(column)]
            own -= period * np.round(own / period)
        return gaps

    def to_dict(self, point: Array) -> dict[str | int, Value | BackendArray]:
        """Return column → value, or where there are no columns factor → array."""
        if self.kinds is None:
            parts = map(to_backend, self.product.layout.split(point))
            return dict(zip(self.factor_keys, parts, strict=True))
        numbers = self.numbers(point[None])[0]
        return {name: self.typed(k, numbers[k]) for k, name in enumerate(self.names)}

    def to_frame(self, points: Array, labels: Labels, name: str) -> pd.DataFrame:
        """Return a pandas frame with a row for each label's point, and a column for each entry."""
        order, names = labels.order, self.names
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
        if (style := styles.get(name, {})).get("zone"):
            frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone_of(style))
    return frame


def label_index(labels: Labels, name: str) -> pd.Index:
    """Return labels as a pandas index, with a level for each key."""
    pandas, columns = require_pandas(), labels.values.reshape(len(labels.values), -1).T
    levels = [
        pandas.Index(column) if known is None else pandas.CategoricalIndex(column, known, True)
        for column, known in zip(columns, labels.categories or [None] * len(columns), strict=True)
    ]
    return (
        pandas.MultiIndex.from_arrays(levels) if labels.values.ndim > 1 else levels[0].rename(name)
    )
