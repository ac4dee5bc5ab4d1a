"""Groups that are carried onto one centre, so that only their rows' departures from it differ."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from geomstats.geometry.manifold import Manifold
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, Data, Values, is_tensor, is_traced
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.arrays import split_input
from geomstats_prodmed.inputs.containers import collected, is_dataset, is_labelled, is_pandas
from geomstats_prodmed.inputs.netcdf import described, unbounded
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.inputs.tables.frames import header
from geomstats_prodmed.inputs.tables.output import Readout, frame_of
from geomstats_prodmed.inputs.tables.values import typed, typed_array
from geomstats_prodmed.inputs.xarray import points_last
from geomstats_prodmed.learners.groups import GroupMedians


def recenter(
    space: Manifold, X: Data, by: Values, *, target: Data | None = None, nan_policy: str = "raise"
) -> Any:
    r"""Carry each group by parallel transport, so that its median lies on one target.

    .. math:: x \mapsto \exp_t \, \Gamma_{m \to t} \log_m x

    The median m is the group's in `GroupMedians`. Each row keeps its distance from it. The step
    makes covariances of different subjects or recordings comparable (Yair, Ben-Chen and Talmon,
    2019). It also removes every true difference between the groups' medians.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
    by : array-like, shape=[n], or a column's name
        Each row's group.
    target : array-like, shape=[*space.shape], one array per factor, or a table's row, optional
        Default: the calibrated median of all rows. Give new rows the target of the old ones.
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        As in `GroupMedians`. A row that is left out, or a factor that it lacks, comes back as NaN.

    Returns
    -------
    rows : same type as X
        A copy, in which a table's other columns are as they were. Quaternions and axes have the
        signs that a median would. Gaps are NaN, and xarray's packing and valid ranges are dropped.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {"to": [350, 0, 20, 80, 90, 95], "mast": [1, 1, 1, 2, 2, 2]}
    >>> space = pm.table_space(heading=pm.Angle("to"))
    >>> print(pm.recenter(space, wind, "mast", target={"to": 180})["to"].round())
    [170. 180. 200. 170. 180. 185.]
    """
    if is_traced(X := collected(X)):
        raise TypeError("recenter has no gradient, and X records one. Detach it.")
    groups = GroupMedians(space, nan_policy=nan_policy)
    sample, labels = groups.labelled(parser.product_of(space, nan_policy), X, by, None, True)
    product, codes = sample.product, labels.codes[sample.index]
    medians = product.layout.split(groups.fit_rows(sample, labels, False))
    if target is None:
        # The groups' fit has left its own scales for absent factors in the sample's product.
        pooled = MemorySample(product.partial(product.is_partial), sample.all_chunks)
        point = groups.weighting_rule(product).solve(pooled).point
    else:
        point = parser.read_point(product, target, "target")
    moved: Array = np.full((sample.n_rows, *product.layout.shape), np.nan, product.layout.dtype)
    members = Groups(sample, codes).members
    for j, (adapter, whole) in enumerate(
        zip(product.adapters, product.layout.split(moved), strict=True)
    ):
        present = ~absent_rows(sample.parts[j])
        for g, rows in enumerate(own[present[own]] for own in members):
            if not len(rows):
                continue
            try:
                start, end = adapter.frame(medians[j][g]), adapter.frame(point[j])
                coords = adapter.coords(start, take(sample.parts[j], rows)).T
                # Transport is linear, so many rows need only that of the axes.
                few = coords if len(rows) < adapter.dim else np.eye(adapter.dim)
                carried = start.transport(few, end)
                whole[sample.index[rows]] = end.exp(carried if few is coords else coords @ carried)
            except OutsideError:
                raise ValueError(
                    f"In X, {product.names[j]}, the rows of group {labels.name(g)} do not fit "
                    "about the target, which lies too near the manifold's edge. Pass a larger one, "
                    "or use the affine-invariant metric, which has no edge."
                ) from None
    if parser.is_table(product, X):
        return _with_columns(X, Readout(product, sample.origin.styles), moved)
    return _with_points(X, product, moved)


def _with_columns(table: Any, readout: Readout, points: Array) -> Any:
    numbers = dict(zip(readout.names, readout.numbers(points).T, strict=True))
    if is_pandas(table):
        frame = frame_of(numbers, readout.styles, table.index)
        moved = table.assign(**{k: frame.pop(k).array for k in numbers if k in table.columns})
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        return moved.set_index([frame.get(v.name, v) for v in levels]) if frame.size else moved
    columns = {k: typed_array(own, readout.styles.get(k, {})) for k, own in numbers.items()}
    zoned = [k for k in numbers if readout.styles.get(k, {}).get("zone")]
    if is_dataset(table):
        dates = frame_of({k: numbers[k] for k in zoned}, readout.styles, None)
        columns |= {k: dates[k].array for k in zoned}
        return table.assign({k: _refilled(table[k], own).variable for k, own in columns.items()})
    if isinstance(other := nw.from_native(table, pass_through=True), nw.DataFrame):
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
    if not split_input(product, X)[1]:
        return _like(X, points)
    parts = product.layout.split(points)
    if isinstance(X, tuple | list):
        return (tuple if isinstance(X, tuple) else list)(map(_like, X, parts))
    named = {key: _like(X[key], own) for key, own in zip(product.keys or (), parts, strict=True)}
    return {**X, **named} if isinstance(X, Mapping) and not is_dataset(X) else X.assign(**named)


def _refilled(array: Any, values: Array) -> Any:
    """Return a `DataArray` with other values, and only the attributes that hold for those."""
    filled = array.copy(data=values)
    filled.attrs, filled.encoding = unbounded(*described(array))
    return filled


def _like(given: Any, points: Array) -> Any:
    """Return points in the container and the shape of those that were given."""
    if isinstance(given, Rotation) or (isinstance(given, list) and isinstance(given[0], Rotation)):
        if (gaps := absent_rows(points)).any():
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
    if isinstance(frame := nw.from_native(given, pass_through=True), nw.DataFrame):
        return nw.from_numpy(points, frame.columns, backend=frame.implementation).to_native()
    if np.ma.isMaskedArray(given):
        return np.ma.masked_invalid(points)
    if is_tensor(given):
        return sys.modules["torch"].tensor(points, device=given.device)
    return np.array(points)
