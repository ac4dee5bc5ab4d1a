"""Reads and numbers the labels of rows: groups, classes and clusters.

A label may have several *keys*, if several columns make it together.
"""

import datetime
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from geomstats_prodmed._arrays import Array, is_lazy, is_tensor
from geomstats_prodmed.inputs.containers import bare, caution, is_dask_frame, is_labelled, is_pandas

#: For each of the columns that together label the rows: its categories in their order, or None if
#: it is not an ordered categorical.
Categories: TypeAlias = tuple[list[object] | None, ...] | None


class Keys(NamedTuple):
    """Several columns of a table that together make one label for each row."""

    columns: list[Any]


class Labels(NamedTuple):
    """The distinct labels, sorted, and each row's index among them.

    Attributes
    ----------
    values : array, shape=[m] or [m, n_keys]
    codes : array of int, shape=[n]
        It is -1 for a row that is not used.
    categories : tuple or None
        For each key, the order of its categories, if its type has one.
    """

    values: Array
    codes: Array
    categories: Categories = None

    def name(self, place: int) -> str:
        """Return a label as text."""
        return ", ".join(map(_text, self.values[place : place + 1].ravel()))

    @property
    def order(self) -> Array:
        """The labels' indices in the order of display, which follows any ordered categories."""
        if self.categories is None:
            return np.arange(len(self.values))
        columns = self.values.reshape(len(self.values), -1).T
        ranks = [
            _codes(column) if known is None else np.array([*map(known.index, column.tolist())])
            for column, known in zip(columns, self.categories, strict=True)
        ]
        return np.lexsort(ranks[::-1])


def _text(label: object) -> str:
    """Return a label as text. A date at midnight is written without its time."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)


def comparable_label(label: object) -> object:
    """Return a label in a form that does not depend on the unit or library of its dates."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, datetime.date) and not isinstance(label, datetime.datetime):
        return datetime.datetime(label.year, label.month, label.day)
    return label


def comparable(labels: Array) -> list[object]:
    """Return labels, shape=[m] or [m, n_keys], as values that a dict can look up."""
    if labels.ndim > 1:
        return [tuple(comparable(keys)) for keys in labels]
    return [*map(comparable_label, labels)] if labels.dtype.kind in "mMO" else labels.tolist()


def _categories(column: Any) -> list[object] | None:
    """Return the categories of an ordered categorical column, or None for any other column."""
    if getattr(getattr(column, "type", None), "ordered", False):
        # Each chunk of an Arrow column may have its own dictionary of categories, so the
        # dictionaries are merged in order of appearance.
        chunks = getattr(column, "chunks", [column])
        return list(dict.fromkeys(v for chunk in chunks for v in chunk.dictionary.to_pylist()))
    kind = getattr(column, "dtype", None)
    if getattr(kind, "ordered", False) or type(kind).__name__ == "Enum":
        return list(kind.categories)  # type: ignore[union-attr]
    return None


def _objects(column: Array) -> Array:
    """Return a column as an array of objects, in which times stay times.

    NumPy's own cast would turn times in nanoseconds into integers.
    """
    if column.dtype.kind not in "mM":
        return column.astype(object)
    coarse = column.astype(f"{column.dtype.kind}8[us]")
    exact = ((coarse == column) | np.isnat(column)).all()
    return coarse.astype(object) if exact else np.fromiter(column, object, len(column))


def _keys(labels: Any) -> list[Any]:
    """Return the columns that together label the rows, as a list.

    A pandas data frame gives its columns, as does `Keys`, a selection of a table's columns. A
    pandas `MultiIndex` gives its levels. Anything else is one column.
    """
    if getattr(labels, "nlevels", 1) > 1:
        return [labels.get_level_values(k) for k in range(labels.nlevels)]
    if is_pandas(labels):
        return [labels.iloc[:, k] for k in range(labels.shape[1])]
    return labels.columns if isinstance(labels, Keys) else [labels]


def _as_array(labels: Any) -> Array:
    """Return labels as a NumPy array, shape=[n], or [n, n_columns] for a table of them."""
    columns = [*map(_column, _keys(labels))]
    if len(columns) > 1:
        return np.column_stack([*map(_objects, columns)])
    return columns[0][:, None] if is_pandas(labels) else columns[0]


def _column(labels: Any) -> Array:
    """Return one column of labels as a NumPy array, in which a missing label stays missing."""
    if is_dask_frame(labels) or is_labelled(labels):
        labels = labels.compute()
    labels = bare(labels)
    if is_lazy(labels):
        labels = labels.compute()
    elif is_tensor(labels):
        labels = labels.cpu()
    if isinstance(labels, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(labels), None, _objects(labels.data))  # type: ignore[call-overload]
    series = nw.from_native(labels, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        gaps = series.is_null().to_numpy()
        # A column with a time zone or a missing label becomes an array of objects. NumPy's dates
        # cannot hold a zone, and NumPy would turn integers into floats to hold a NaN.
        if not gaps.any() and not getattr(series.dtype, "time_zone", None):
            return series.to_numpy()
        objects = np.full(len(gaps), None)
        objects[~gaps] = np.fromiter(series.drop_nulls().to_list(), object)
        return objects
    array = np.asarray(labels)
    if array.dtype.kind == "T":
        return array.astype(object)
    if isinstance(labels, list | tuple) and array.dtype.kind in "USf":
        # A list with a missing label stays as objects. NumPy would turn a NaN among strings into
        # the label "nan", and integers beside a NaN into floats.
        objects = np.array(labels, dtype=object)
        return objects if _is_missing(objects).any() else array
    return array


def lacks(label: object) -> bool:
    """Tell whether an object marks a gap: None, NaN, NaT or NA."""
    # NaN and NaT are unequal to themselves. pandas' NA is neither equal nor unequal to itself: the
    # comparison returns NA, by which it is recognised.
    same = label == label
    return label is None or (not same if isinstance(same, bool | np.bool_) else same is label)


def _is_missing(labels: Array) -> Array:
    """Flag the labels that are None, NaN, NaT or NA."""
    if labels.dtype == object:
        return np.asarray(np.frompyfunc(lacks, 1, 1)(labels), dtype=bool)
    return labels != labels


def _codes(column: Array) -> Array:
    """Return each label's rank among the distinct labels of a column, shape=[n]."""
    is_integer = column.dtype.kind == "i" and len(column) > 0
    if is_integer and int(column.max()) - int(column.min()) < len(column):
        # Integers in a short range are ranked by counting, which is faster than a sort.
        offsets = column.astype(np.intp) - int(column.min())
        return (np.cumsum(np.bincount(offsets) > 0) - 1)[offsets]
    if column.dtype != object:
        return np.unique(column, return_inverse=True)[1]
    distinct = list(dict.fromkeys(column.tolist()))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=str)
    places = {label: place for place, label in enumerate(distinct)}
    return np.array([places[label] for label in column.tolist()], dtype=np.intp)


class LabelColumn:
    """A label for each row, not yet numbered. Several columns make one label together.

    Attributes
    ----------
    values : array, shape=[n] or [n, n_keys]
    gaps : array of bool, shape=[n]
        The rows that lack a label.
    """

    def __init__(self, labels: object, name: str, n_rows: int) -> None:
        if isinstance(labels, str):
            raise TypeError(
                f"{name} is the text {labels!r}, but the data is no table with such a column. "
                "Pass one label per row."
            )
        self.name = name
        self.values = _as_array(labels)
        if self.values.ndim not in (1, 2) or len(self.values) != n_rows:
            raise ValueError(
                f"{name} has shape {self.values.shape}, but the data has {n_rows} rows. "
                "Pass one label per row."
            )
        self.gaps = np.asarray(_is_missing(self.values).reshape(n_rows, -1).any(axis=1))
        self.categories = tuple(map(_categories, _keys(labels)))

    def numbered(self, used: Array | None = None) -> Labels:
        """Sort and number the labels of the rows `used`: by default, all rows that have one."""
        used = np.flatnonzero(~self.gaps) if used is None else used
        if self.gaps[used].any():
            raise ValueError(
                f"In {self.name}, row {used[self.gaps[used].argmax()]} has no label. Drop the row "
                "or give it a group."
            )
        array = self.values[used]
        places, *others = map(_codes, array.reshape(len(used), -1).T)
        for own in others:
            places = _codes(places * (own.max() + 1) + own)
        first = np.full(places.max() + 1, len(used))
        np.minimum.at(first, places, np.arange(len(used)))
        codes = np.full(len(self.gaps), -1)
        codes[used] = places
        values = array[first]
        # Numeric labels were held as objects if some were missing. Make them numbers again, since
        # scikit-learn's metrics refuse objects.
        if values.dtype == object and all(isinstance(v, Real | np.bool_) for v in values.flat):
            values = np.array(values.tolist())
        for keys in values.reshape(len(values), -1).T:
            _warn_of_near_copies(keys, self.name)
        return Labels(values, codes, self.categories if any(self.categories) else None)


def _warn_of_near_copies(labels: Array, name: str) -> None:
    """Warn if two of the text `labels` differ only in case or spaces.

    They were probably meant as one. `name` is the argument that gave them, such as "groups".
    """
    if labels.dtype.kind not in "OU":
        return
    firsts: dict[str, str] = {}
    for label in labels.tolist():
        if not isinstance(label, str):
            continue
        first = firsts.setdefault(" ".join(label.casefold().split()), label)
        if first != label:
            caution(
                f"In {name}, the labels {first!r} and {label!r} differ only in case or spaces, and "
                "are kept apart. If they are one label, clean them, as by .str.strip().str.lower()."
            )
            return
