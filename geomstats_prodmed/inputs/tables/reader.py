"""From a table's columns to one array for each factor. The columns of a stack have any shape."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from geomstats_prodmed._arrays import Array, is_lazy, is_tensor, to_numpy
from geomstats_prodmed.factors.layout import Shape
from geomstats_prodmed.factors.validation import GAP, BadRowError, reject
from geomstats_prodmed.inputs.containers import bare, caution, in_radians, is_labelled
from geomstats_prodmed.inputs.converters.angles import check_degrees
from geomstats_prodmed.inputs.tables import frames
from geomstats_prodmed.inputs.tables.columns import Angle, Kind, Numbers
from geomstats_prodmed.inputs.tables.values import (
    Style,
    angle_style,
    check_digital_clock,
    check_strays,
    clock_seconds,
    days_of_year,
    merged,
    to_floats,
)

Styles = dict[str, Style]


def in_unit(kind: Kind | None, column: str, values: Any) -> Any:
    """Convert a column of angles that carries its own unit to the unit that its kind expects."""
    turn = None if kind is None else kind.angular.get(column)
    if turn is None:
        return values
    radians = in_radians(values)
    if radians is not None:
        return np.asarray(radians) * turn / (2 * np.pi)
    unit = str(values.attrs.get("units", "")).lower() if is_labelled(values) else ""
    if unit in ("rad", "radian", "radians") and turn != 2 * np.pi:
        caution(
            f"Column {column!r} has the attribute units={unit!r}, but a whole turn is read as "
            f"{turn:g}. Convert it with numpy.degrees, or use Angle(..., period=2 * pi)."
        )
    return values


def floats_of(kind: Kind | None, column: str, values: Any, offset: int = 0) -> tuple[Array, Style]:
    """Return a column as floats, shape=[n], with the style of its type."""
    if isinstance(kind, Angle) and kind.period == "day":
        return clock_seconds(values, column, offset)
    if isinstance(kind, Angle) and kind.period == "year":
        return days_of_year(values, column, offset), {}
    floats, style = to_floats(values, column, offset)
    if style and kind is not None and column in kind.angular:
        raise TypeError(
            f'In X, column {column!r} holds times. Read it with Angle(column, period="day"), or '
            'for a season period="year".'
        )
    return floats, style


def range_of(kind: Kind, column: str, angles: Array, offset: int = 0) -> Style:
    """Return the `Style` of a column of angles, and warn if they look like another unit."""
    turn = kind.periods[column]
    name = f"Column {column!r}"
    style = angle_style(angles, turn)
    check_strays(angles, turn, style, name, offset)
    check_digital_clock(angles, turn, name)
    # Only a factor's first periodic column, such as the yaw, is checked for looking like radians. A
    # pitch or a roll often spans only a few degrees, which is no sign of radians.
    if turn == 360 and column == next(iter(kind.periods)):
        check_degrees(
            angles, name, "Convert it with numpy.degrees, or use Angle(..., period=2 * pi)."
        )
    return style


@dataclass(frozen=True)
class Reader:
    """Reads the columns of some factors, and a column of weights if one is named.

    Attributes
    ----------
    kinds : list of Kind
    weights : str or None
        The name of the column of weights.
    omit : bool
        Whether missing values are kept as NaN. Otherwise they are errors, except in rows of weight
        0.
    """

    kinds: Sequence[Kind]
    weights: str | None
    omit: bool

    @property
    def columns(self) -> list[str]:
        """All the columns that are read."""
        own = [column for kind in self.kinds for column in kind.columns]
        return [*own, self.weights] if self.weights else own

    def floats(self, table: Any, offset: int = 0) -> tuple[dict[str, Array], Styles]:
        """Return each column as floats, and the style of its type."""
        kinds = {column: kind for kind in self.kinds for column in kind.columns}
        floats = {}
        styles = {}
        for column, values in frames.select(table, self.columns).items():
            own = in_unit(kinds.get(column), column, values)
            floats[column], styles[column] = floats_of(kinds.get(column), column, own, offset)
        return floats, styles

    # R writes its NA as a signalling NaN, so NumPy's warning of an invalid value is turned off.
    @np.errstate(invalid="ignore")
    def read(
        self, table: Any, given: Array | None = None, offset: int = 0
    ) -> tuple[list[Array], Array | None, Styles]:
        """Return the table's points by factor, its weights, and its columns' styles.

        `given` are the weights, unless a column holds them. `offset` is the first row's number.
        """
        floats, styles = self.floats(table, offset)
        weights = floats[self.weights] if self.weights else given
        self._check(floats, weights, offset, table)
        parts = []
        for kind in self.kinds:
            if len(kind.columns) > 1:
                values = np.array([floats[column] for column in kind.columns])
            else:
                values = floats[kind.columns[0]][None]
            if weights is not None and not weights.all():
                values = np.where(weights == 0, np.nan, values)
            for column in kind.periods:
                own = values[kind.columns.index(column)]
                styles[column] = styles[column] or range_of(kind, column, own, offset)
            try:
                parts.append(kind.points(values))
            except BadRowError as error:
                where = f"columns {', '.join(map(repr, kind.columns))}, row {offset + error.row}"
                raise ValueError(f"In X, {where} {error.problem}.") from None
        return parts, weights, {column: style for column, style in styles.items() if style}

    def _check(
        self, floats: dict[str, Array], weights: Array | None, offset: int, table: Any
    ) -> None:
        """Refuse columns of unequal lengths, infinite values, and NaN unless it is allowed.

        NaN is allowed if `self.omit` is set, as under nan_policy "omit" or "partial". `floats` maps
        each column's name to its values. Rows whose entry in `weights` is 0 may hold any value.
        Errors number the rows from `offset`, and quote their labels in the index of `table`.
        """
        first = self.columns[0]
        if weights is not None and weights.shape != floats[first].shape:
            raise ValueError(
                f"weights has shape {weights.shape}, but X has {len(floats[first])} rows. Pass "
                "one weight per row."
            )
        for column, values in floats.items():
            if len(values) != len(floats[first]):
                raise ValueError(
                    f"In X, column {column!r} has {len(values)} rows, but {first!r} has "
                    f"{len(floats[first])}. Give every column one value per row."
                )
            bad = np.isinf(values) if self.omit else ~np.isfinite(values)
            if weights is not None and bad.any():
                bad &= weights != 0
            if not bad.any():
                continue
            row = int(bad.argmax())
            where = f"In X, column {column!r}, row {offset + row}{_index_label(table, row, offset)}"
            if np.isinf(values[row]):
                raise ValueError(f"{where} is infinite. Drop the row, or set the value to NaN.")
            raise ValueError(f"{where} is missing. {GAP}.")

    def _survey(self, part: Any) -> tuple[int, Styles]:
        """Return a Dask partition's number of rows, and how its columns are written.

        The second result is a dict by column. It says whether times are dates or durations, say,
        and which range angles use, such as 0 to 360. Invalid rows raise no error here, but later,
        when the partition is read into points.
        """
        if not len(part):
            return 0, {}
        try:
            return len(part), Reader(self.kinds, self.weights, True).read(part)[2]
        except ValueError:
            return len(part), {}

    def _block(self, part: Any, given: Array | None, offset: int) -> Array:
        """Read a Dask partition into an array whose rows are a flattened point and its weight.

        `given` holds the rows' weights, or is None if they come from a column or are all 1.
        `offset` is the number of the partition's first row in the whole frame, for error messages.
        """
        parts, weights, _ = self.read(part, None if given is None else to_numpy(given), offset)
        flat = [points.reshape(len(points), math.prod(points.shape[1:])) for points in parts]
        return np.hstack([*flat, np.ones((len(part), 1)) if weights is None else weights[:, None]])

    def types_are_known(self, frame: Any) -> bool:
        """Tell whether a Dask frame shows the types of the columns before it is computed."""
        return all(
            frames.column_of(frames.without_rows(frame), name).dtype != object
            for name in self.columns
        )

    def read_lazily(
        self, frame: Any, given: Any, shapes: Sequence[tuple[int, ...]], counted: bool
    ) -> tuple[list[Array], Array | None, Styles]:
        """Read a Dask frame as `read` does a table, but into Dask arrays.

        If `counted`, one pass counts the rows and finds the styles. Otherwise nothing is computed,
        and the arrays' lengths are unknown.
        """
        import dask
        import dask.array as da

        frames.check_header(frames.header(frame) or [], self.columns, "X")
        partitions = frames.narrowed(frame, self.columns).to_delayed()
        if counted:
            surveys = dask.compute(*map(dask.delayed(self._survey), partitions))
        else:
            surveys = [(math.nan, self.read(frames.without_rows(frame))[2])] * len(partitions)
        sizes, styles = zip(*surveys, strict=True)
        if given is not None and given.shape != (sum(sizes),):
            raise ValueError(
                f"weights has shape {given.shape}, but X has {sum(sizes)} rows. Pass one "
                "weight per row."
            )
        starts = itertools.accumulate(sizes if counted else [0] * len(sizes), initial=0)
        edges = [0, *itertools.accumulate(map(math.prod, shapes))]
        blocks = []
        for part, size, start in zip(partitions, sizes, starts, strict=False):
            own = None if given is None else given[start : start + size]
            block = dask.delayed(self._block)(part, own, start)
            blocks.append(da.from_delayed(block, (size, edges[-1] + 1), float))
        whole = da.concatenate(blocks)
        parts = [
            _shaped(whole[:, a:b], shape)
            for (a, b), shape in zip(itertools.pairwise(edges), shapes, strict=True)
        ]
        weighted = self.weights is not None or given is not None
        return parts, whole[:, -1] if weighted else None, functools.reduce(merged, styles)


def _index_label(table: Any, row: int, offset: int) -> str:
    """Return " (index <label>)" for an error about a row of a pandas table.

    Return "" if there is no index, or if the label is just the row's number, `offset + row`.
    """
    if not hasattr(table, "iloc"):
        return ""
    index = nw.maybe_get_index(nw.from_native(table.iloc[:, :0]))
    return "" if index is None or index[row] == offset + row else f" (index {index[row]})"


def _shaped(flat: Any, shape: tuple[int, ...]) -> Array:
    """Reshape the Dask array `flat` from [n, size] to [n, *shape], even if n is unknown."""
    if len(shape) == 1:
        return flat
    return flat.map_blocks(
        np.reshape,
        (-1, *shape),
        chunks=(flat.chunks[0], *[(s,) for s in shape]),
        new_axis=2,
        dtype=float,
    )


def read_stack(
    kinds: Sequence[Kind], shapes: Sequence[Shape], columns: Mapping[str, Any]
) -> tuple[list[Array], dict[str, Any]]:
    """Read columns of any one shape into one array of points per factor, and their styles.

    The style of a lazy column of angles is a delayed value.
    """
    parts = []
    styles = {}
    for kind, shape in zip(kinds, shapes, strict=True):
        arrays = [_array(in_unit(kind, name, columns[name])) for name in kind.columns]
        for name, array in zip(kind.columns, arrays, strict=True):
            if array.shape != arrays[0].shape:
                raise ValueError(
                    f"In X, column {name!r} has shape {array.shape}, but {kind.columns[0]!r} has "
                    f"{arrays[0].shape}. Give every column the same shape."
                )
            styles[name] = _style(kind, name, array)
        parts.append(
            _lazily(kind, shape, arrays) if any(map(is_lazy, arrays)) else _points(kind, *arrays)
        )
    return parts, styles


def _array(values: Any) -> Any:
    """Return a column of the input of `batch_median` as an array of any shape.

    A Dask array or a masked array stays one.
    """
    values = bare(values)
    if is_lazy(values) or isinstance(values, np.ma.MaskedArray):
        return values
    array = np.asarray(values.cpu() if is_tensor(values) else values)
    return to_numpy(values) if isinstance(values, list) and array.dtype.kind in "biuf" else array


def _range(kind: Kind, name: str, block: Array) -> dict[str, Style]:
    """Return {name: summary} for one block of the column of angles called `name`.

    The summary holds the least and greatest angle and a coarse histogram. These show whether the
    data are written from 0 to 360, say, or within ±180. `kind` is the declaration of the column's
    factor, such as an `Angle`, and gives the period.
    """
    return {name: range_of(kind, name, floats_of(kind, name, block.ravel())[0])}


def _joined(name: str, ranges: list[dict[str, Style]]) -> Style:
    """Return the least and greatest angle and the histogram of the whole column `name`.

    `ranges` holds the same summary for each Dask block of the column, as {name: summary}.
    """
    return functools.reduce(merged, ranges)[name]


def _style(kind: Kind, name: str, array: Any) -> Any:
    """Return a dict that records how the column `name`, with values `array`, is written.

    It says whether times are dates or durations, say, or which range angles use, so that results
    can be written in the same way. Plain numbers give {}, and a Dask array of angles gives a
    delayed dict. `kind` is the declaration of the column's factor, such as a `LatLon`.
    """
    # The dtype shows whether a column holds times, so an empty array of that dtype is enough. Only
    # an array of objects needs its values read.
    by_type = np.empty(0, array.dtype) if is_lazy(array) or array.dtype != object else array.ravel()
    style = floats_of(kind, name, by_type)[1]
    if style or name not in kind.periods:
        return style
    if not is_lazy(array):
        return _range(kind, name, array)[name]
    import dask

    ranges = [dask.delayed(_range)(kind, name, block) for block in array.to_delayed().ravel()]
    return dask.delayed(_joined)(name, ranges)


def _points(kind: Kind, *arrays: Array) -> Array:
    """Turn the columns of one factor into its points, shape=[*column_shape, *point_shape].

    `kind` is the factor's declaration, such as a `LatLon`. `arrays` are its columns, which all have
    the same shape.
    """
    if _keeps_type(kind, arrays):
        stack = np.ma.stack if any(map(np.ma.isMaskedArray, arrays)) else np.stack
        return stack(arrays, axis=-1)
    pairs = zip(kind.columns, arrays, strict=True)
    values = np.array([floats_of(kind, name, array.ravel())[0] for name, array in pairs])
    try:
        reject(np.isinf(values).any(axis=0), "is infinite. Set the value to NaN")
        points = kind.points(values)
    except BadRowError as error:
        place = tuple(map(int, np.unravel_index(error.row, arrays[0].shape)))
        raise ValueError(f"In X, columns {kind.columns}, entry {place} {error.problem}.") from None
    return points.reshape(*arrays[0].shape, *points.shape[1:])


def _keeps_type(kind: Kind, arrays: Sequence[Array]) -> bool:
    """Tell whether a factor's columns, `arrays`, can be stacked without a change of dtype.

    They can if they are numeric and `kind`, the factor's declaration, makes them plain Euclidean
    coordinates. They are converted to doubles only later.
    """
    return isinstance(kind, Numbers) and all(array.dtype.kind in "biuf" for array in arrays)


def _lazily(kind: Kind, shape: Shape, arrays: list[Any]) -> Array:
    """Turn the columns of one factor into a Dask array of its points, block by block.

    `kind` is the factor's declaration, such as a `LatLon`, and `shape` is that of one point.
    """
    import dask.array as da

    chunks = next(array.chunks for array in arrays if is_lazy(array))
    arrays = [da.asanyarray(array).rechunk(chunks) for array in arrays]
    dtype = np.result_type(*[a.dtype for a in arrays]) if _keeps_type(kind, arrays) else float
    return da.map_blocks(
        functools.partial(_points, kind),
        *arrays,
        chunks=(*chunks, *[(size,) for size in shape]),
        new_axis=list(range(len(chunks), len(chunks) + len(shape))),
        meta=np.empty((0,) * (len(chunks) + len(shape)), dtype),
    )
