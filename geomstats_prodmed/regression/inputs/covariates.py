"""One covariate as floats: a number, a date in days, an angle, or the number of a category."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from geomstats_prodmed._arrays import Array, Data, is_lazy, to_reals
from geomstats_prodmed.inputs.containers import (
    bare,
    caution,
    converted,
    is_dask_frame,
    is_dataset,
    is_labelled,
    is_pandas,
    unit_of_quantity,
)
from geomstats_prodmed.inputs.labels import LabelColumn, comparable, comparable_label
from geomstats_prodmed.inputs.sample import NOT_LAZY
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import as_table, flat_name, header, select
from geomstats_prodmed.inputs.tables.reader import floats_of, in_unit, range_of
from geomstats_prodmed.inputs.tables.values import DAY, Style, check_types

#: A column of text is refused, as numbers that were misread, if it has at least this many distinct
#: numbers and otherwise only signs for a missing value, such as "n/a".
_MANY_NUMBERS = 4
#: What files commonly write in the place of a missing number.
_GAP_MARKS = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "nan", "null"}
#: Text with more distinct values than a month has days may not be meant as categories. It gets a
#: warning if the values look like dates, and is refused if no value repeats.
_MANY_DATES = 31
#: Matches the start of a date that is written as text.
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b")


class Covariate(NamedTuple):
    """How one column is read. An estimator stores it as a dict.

    Attributes
    ----------
    style : dict
        The type of a date or a duration.
    levels : list or None
        A category's labels. The first is the reference, and each other has an indicator.
    period : float, str or None
        As in `Angle`, if it wraps. It then has a cosine and a sine.
    unit : str or None
        That of a quantity of astropy or pint, or of a labelled array.
    """

    name: str
    style: Style
    levels: list[Any] | None = None
    period: Any = None
    unit: str | None = None

    @property
    def angle(self) -> Angle | None:
        """The `Angle` by which a periodic covariate is read, or None for any other covariate."""
        return None if self.period is None else Angle(self.name, period=self.period)

    @property
    def terms(self) -> list[str]:
        """The names of this covariate's columns in a design without a formula."""
        if self.levels is not None:
            return [f"{self.name}={level}" for level in self.levels[1:]]
        return [f"cos({self.name})", f"sin({self.name})"] if self.angle else [self.name]

    def columns(self, values: Array) -> Array:
        """Turn the result of `read`, shape=[n], into this covariate's columns of the design."""
        if self.levels is not None:
            return 1.0 * (values[:, None] == np.arange(1, len(self.levels)))
        angle = self.angle
        return angle.points(values[None]) if angle else values[:, None]

    def read(self, column: Any, used: Array) -> Array:
        """Return a column as floats, with NaN where it is missing. A category becomes its number.

        A category that the fit has not seen is an error, but only in the rows `used`.
        """
        name = self.name
        if self.levels is None:
            floats, style = _numbers(name, self._in_unit(column), self.angle)
            if self.period is None:
                check_types([name], {name: style}, {name: self.style})
            return floats
        labels = LabelColumn(column, name, len(column))
        places = {comparable_label(level): place for place, level in enumerate(self.levels)}
        codes = np.full(len(labels.gaps), np.nan)
        known = labels.values[~labels.gaps]
        codes[~labels.gaps] = [places.get(key, -1) for key in comparable(known)]
        unseen = used[codes[used] < 0]
        if len(unseen):
            row = unseen[0]
            (label,) = comparable(labels.values[[row]])
            raise ValueError(
                f"In X, covariate {name!r}, row {row} holds {label!r}, "
                f"which the fit has not seen. Its categories are {self.levels}: drop the row, or "
                "fit again with it."
            )
        return codes

    def _in_unit(self, column: Any) -> Any:
        """Convert a column that carries a unit to the unit that the covariate was fitted in."""
        unit = _unit_of(column)
        if unit is None or self.unit in (None, unit):
            return column
        try:
            return converted(column, str(self.unit))
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"In X, covariate {self.name!r} is in {unit}, but was fitted in {self.unit}. "
                "Convert it."
            ) from None


def _unit_of(column: Any) -> str | None:
    """Return the unit of an astropy or pint quantity, or of an xarray variable, if it has one."""
    unit = unit_of_quantity(column)
    if unit is not None:
        return str(unit)
    return str(column.attrs["units"]) if is_labelled(column) and "units" in column.attrs else None


def _declared(column: Any) -> list[object] | None:
    """Return the categories of a pandas, polars or Arrow categorical column in order, or None."""
    column = column.data if is_labelled(column) else column
    kind: Any = getattr(column, "dtype", None)
    if hasattr(kind, "pyarrow_dtype"):
        extension = column.array if is_pandas(column, "Series") else column
        column = extension.__arrow_array__()
    if hasattr(getattr(column, "type", None), "index_type"):
        chunks = getattr(column, "chunks", [column])
        levels = [*dict.fromkeys(v for chunk in chunks for v in chunk.dictionary.to_pylist())]
        # Arrow also encodes measurements as a dictionary, merely to save space. So a dictionary of
        # floats does not count as categories.
        return None if any(isinstance(level, float) for level in levels) else levels
    return list(kind.categories) if type(kind).__name__ in ("CategoricalDtype", "Enum") else None


def _is_category(values: Any) -> bool:
    """Tell whether a column holds text or has a categorical type."""
    if _declared(values) is not None:
        return True
    series = nw.from_native(bare(values), series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype in (nw.Categorical, nw.Enum, nw.String):
        return True
    array = np.asarray(bare(values))
    if array.dtype.kind == "O":
        return any(isinstance(value, str) for value in array.flat)
    return array.dtype.kind in "UST"


def columns_of(X: Data, names: Sequence[str] | None) -> dict[str, Any]:
    """Return the covariates by name. Those of an array are called x0, x1 and so on."""
    if is_dask_frame(X) or is_lazy(X):
        raise TypeError(NOT_LAZY)
    X = as_table(X, names or [])
    found = own_columns(X) if names is None else header(X) or []
    has_names = any(isinstance(name, str) for name in found)
    # A model that was fitted to an array reads a table's columns by position.
    wants_x0_x1 = names is not None and [*names] == [*map(_plain_name, range(len(names)))]
    is_positional = wants_x0_x1 and "x0" not in found
    if has_names and not is_positional:
        return select(X, [*map(str, found)] if names is None else names)
    array = to_reals(bare(X), "X")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or (names is not None and len(names) != array.shape[1]):
        wanted = "n_covariates" if names is None else len(names)
        raise ValueError(f"X has shape {array.shape}. Reshape your data to (n, {wanted}).")
    return dict(zip(names or map(_plain_name, range(array.shape[1])), array.T, strict=True))


def own_columns(X: Data) -> list[object]:
    """Return the names of a table's columns, without its index.

    The index serves as a covariate only if `covariates` asks for it.
    """
    table: Any = X
    if is_pandas(X):
        return [*map(flat_name, table.columns)]
    index = [*table.indexes] if is_dataset(X) else []
    return [name for name in header(X) or () if name not in index]


def _plain_name(place: int) -> str:
    """Return the name of an array's column at this position: x0, x1 and so on."""
    return f"x{place}"


def _numbers(name: str, values: Any, angle: Angle | None) -> tuple[Array, Style]:
    """Return a numeric covariate as floats, and a record of any date or duration type.

    `angle` describes a periodic covariate, and is None for any other. Dates and durations that are
    not periodic are converted to days.
    """
    own = angle.column if angle else name
    floats, style = floats_of(angle, own, in_unit(angle, own, values))
    if np.isinf(floats).any():
        raise ValueError(
            f"In X, covariate {name!r}, row {np.isinf(floats).argmax()} is infinite (inf). Drop "
            "the row, or set the value to NaN."
        )
    return floats / DAY if style and not angle else floats, style


def gaps_of(name: str, column: Any, angle: Angle | None) -> Array:
    """Flag the rows in which a covariate is missing."""
    if not angle and _is_category(column):
        return LabelColumn(column, name, len(column)).gaps
    return np.isnan(_numbers(name, column, angle)[0])


def _is_number(text: object) -> bool:
    try:
        return bool(np.isfinite(float(str(text))))
    except ValueError:
        return False


def described(
    name: str, column: Any, used: Array, angle: Angle | None, as_declared: bool
) -> Covariate:
    """Inspect a column, and return the `Covariate` that says how it is read.

    Parameters
    ----------
    name : str
    column : array-like, shape=[n]
    used : array of int
        The rows that the fit keeps.
    angle : Angle or None
        Given if the covariate is periodic.
    as_declared : bool
        Whether categories keep the order that the column's type lists. Otherwise they are sorted,
        unless that type is ordered.
    """
    if angle or not _is_category(column):
        floats, style = _numbers(name, column, angle)
        if angle and angle.period == "year" and {*floats[used]} <= {*range(1, 13)}:
            caution(f"{name!r} is read as days of the year. For months, pass period=12.")
        elif angle and not isinstance(angle.period, str):
            range_of(angle, angle.column, floats[used])
        if angle:
            return Covariate(name, style, period=angle.period)
        return Covariate(name, style, unit=_unit_of(column))
    found = LabelColumn(column, name, len(column))
    labels = found.numbered(used[~found.gaps[used]])
    declared = _declared(column)
    values = labels.values[labels.order]
    # `tolist` would turn dates and durations in nanoseconds into integers, so those are converted
    # separately.
    levels = comparable(values) if values.dtype in ("M8[ns]", "m8[ns]") else values.tolist()
    if declared is None:
        _check_text_is_categories(name, found, levels, len(used))
    elif as_declared:
        places = {comparable_label(level): place for place, level in enumerate(declared)}
        levels.sort(key=lambda level: places[comparable_label(level)])
    return Covariate(name, {}, levels)


def _check_text_is_categories(
    name: str, found: LabelColumn, levels: list[Any], n_rows: int
) -> None:
    """Refuse, or warn of, text that more likely holds numbers, dates or identifiers.

    `found` is the column, `levels` are its distinct values, and `n_rows` counts the fitted rows.
    """
    others = [level for level in levels if not _is_number(level)]
    is_marked = others and {str(level).strip().lower() for level in others} <= _GAP_MARKS
    if is_marked and len(levels) - len(others) >= _MANY_NUMBERS:
        raise ValueError(
            f"In X, covariate {name!r} holds numbers as text, since row "
            f"{np.argmax(found.values == others[0])} has {others[0]!r}. Convert it with "
            "pandas.to_numeric(..., errors='coerce'), or to keep categories, to a Categorical."
        )
    if _MANY_DATES < len(levels) == n_rows:
        raise ValueError(
            f"In X, covariate {name!r} is text with another value in each of the {n_rows:,} "
            f"rows, such as {levels[0]!r}, so its categories would fit every row exactly. Convert "
            "it with pandas.to_datetime or pandas.to_numeric, or leave it out."
        )
    is_repeated = _MANY_DATES < len(levels) < n_rows
    if is_repeated and all(isinstance(level, str) and _DATE.match(level) for level in levels):
        caution(
            f"{name!r} holds dates as text, so it is read as {len(levels):,} categories. For a "
            "trend, convert it with pandas.to_datetime. To keep categories, make it a Categorical."
        )
