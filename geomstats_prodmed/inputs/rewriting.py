"""New points, written into a copy of the container that held the old ones."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, Data, is_tensor
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.arrays import split_input
from geomstats_prodmed.inputs.containers import is_dataset, is_labelled, is_pandas
from geomstats_prodmed.inputs.netcdf import described, unbounded
from geomstats_prodmed.inputs.tables.frames import header, pandas_labels
from geomstats_prodmed.inputs.tables.output import Readout, frame_of
from geomstats_prodmed.inputs.tables.values import typed, typed_array
from geomstats_prodmed.inputs.xarray import points_last


def with_new_points(X: Data, readout: Readout, points: Array) -> Any:
    """Return a copy of `X` that holds `points`, shape=[n, *shape], and keeps all else."""
    if parser.is_table(readout.product, X):
        return _with_columns(X, readout, points)
    return _with_points(X, readout.product, points)


def _with_columns(table: Any, readout: Readout, points: Array) -> Any:
    """Return a copy of a table, with the columns of its `table_space` set from `points`.

    `readout` converts the points, shape=[n, *shape], to the columns' values.
    """
    numbers = dict(zip(readout.names, readout.numbers(points).T, strict=True))
    if is_pandas(table):
        frame = frame_of(numbers, readout.styles, table.index)
        moved = table.copy()
        for name, label in pandas_labels(table).items():
            if name in numbers:
                moved[label] = frame.pop(name).array
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        return moved.set_index([frame.get(v.name, v) for v in levels]) if frame.size else moved
    columns = {k: typed_array(own, readout.styles.get(k, {})) for k, own in numbers.items()}
    zoned = [k for k in numbers if readout.styles.get(k, {}).get("zone")]
    if is_dataset(table):
        dates = frame_of({k: numbers[k] for k in zoned}, readout.styles, None)
        columns |= {k: dates[k].array for k in zoned}
        return table.assign({k: _refilled(table[k], own).variable for k, own in columns.items()})
    other = nw.from_native(table, pass_through=True)
    if isinstance(other, nw.DataFrame):
        for k, own in columns.items():
            series = nw.new_series(k, own, backend=other.implementation)
            if k in zoned:
                zone = other.schema[k].time_zone  # type: ignore[attr-defined]
                series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            other = other.with_columns(series)
        return other.to_native()
    columns |= {
        k: np.array([typed(v, readout.styles[k]) for v in numbers[k]], object) for k in zoned
    }
    whole: Any = {name: table[name] for name in header(table) or ()} | columns
    is_records = isinstance(table, np.ndarray)
    return np.rec.fromarrays([*whole.values()], names=[*whole]) if is_records else whole  # type: ignore[call-overload]


def _with_points(X: Any, product: Product, points: Array) -> Any:
    """Return points arranged as `X` is: in one array, or by factor in a tuple, list or dict."""
    if not split_input(product, X)[1]:
        return _like(X, points)
    parts = product.layout.split(points)
    if isinstance(X, tuple | list):
        return (tuple if isinstance(X, tuple) else list)(map(_like, X, parts))
    named = {key: _like(X[key], own) for key, own in zip(product.keys or (), parts, strict=True)}
    return {**X, **named} if isinstance(X, Mapping) and not is_dataset(X) else X.assign(**named)


def _refilled(array: Any, values: Array) -> Any:
    """Return a copy of a `DataArray` that holds `values`.

    Attributes that may not hold for the new values, such as a valid range or a scale and offset,
    are dropped.
    """
    filled = array.copy(data=values)
    filled.attrs, filled.encoding = unbounded(*described(array))
    return filled


def _like(given: Any, points: Array) -> Any:
    """Return `points` in the same type of container, and the same shape, as `given`.

    `given` is the user's input, such as a data frame, a tensor or a SciPy `Rotation`.
    """
    if isinstance(given, Rotation) or (isinstance(given, list) and isinstance(given[0], Rotation)):
        gaps = absent_rows(points)
        if gaps.any():
            raise ValueError(
                f"In X, row {gaps.argmax()} is left out, and a Rotation cannot hold a gap. Drop "
                "the row, or pass matrices."
            )
        return (Rotation.from_rotvec if points.ndim == 2 else Rotation.from_matrix)(points)
    if is_labelled(given):
        ordered = points_last(given, points.shape[1:])
        return _refilled(ordered, points.reshape(ordered.shape)).transpose(*given.dims)
    points = points.reshape(np.shape(given))
    if is_pandas(given):
        return type(given)(points, given.index, given.columns)
    if is_pandas(given, "Series"):
        return type(given)(points, given.index, name=given.name)
    frame = nw.from_native(given, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return nw.from_numpy(points, frame.columns, backend=frame.implementation).to_native()
    if np.ma.isMaskedArray(given):
        return np.ma.masked_invalid(points)
    if is_tensor(given):
        return sys.modules["torch"].tensor(points, device=given.device)
    return np.array(points)
