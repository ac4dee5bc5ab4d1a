"""Finds columns by name in any kind of table, and explains it if one is not there."""

import difflib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe, is_polars_lazyframe

from geomstats_prodmed._arrays import GEOMETRIES
from geomstats_prodmed.inputs.containers import (
    caution,
    check_indexes,
    is_dask_frame,
    is_dataset,
    is_labelled,
    is_pandas,
)
from geomstats_prodmed.inputs.labels import Keys
from geomstats_prodmed.inputs.netcdf import NO_DATA, no_data_values

#: A message lists at most this many of a table's columns.
_LISTED = 12


def header(table: Any) -> list[object] | None:
    """Return the names of a table's columns, or None if it is no table."""
    if is_dataset(table):
        return [*table.data_vars, *table.coords]
    if isinstance(table, Mapping):
        return list(table)
    if is_pandas(table):
        levels = [name for name in table.index.names if name is not None]
        names = [*map(flat_name, table.columns)]
        return names + [name for name in levels if name not in names]
    if is_dask_frame(table) and table.ndim == 2:
        return header(without_rows(table))
    if isinstance(table, np.ndarray | np.void):
        return table.dtype.names and list(table.dtype.names)  # type: ignore[return-value]
    if is_polars_lazyframe(table):
        return list(table.collect_schema())
    if is_into_dataframe(table) or hasattr(table, "column_names"):
        # The names are read from the table directly. narwhals would refuse repeated names, even in
        # columns that are not used.
        return list(getattr(table, "column_names", None) or table.columns)
    return None


def without_rows(frame: Any) -> Any:
    """Return an empty pandas frame with the columns and types of a Dask frame."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def flat_name(name: Any) -> Any:
    """Return the levels of a column's name as one text, as "nose.x". Other names stay."""
    if not isinstance(name, tuple):
        return name
    return ".".join(str(level) for level in name if level != "")


def pandas_labels(table: Any) -> dict[Any, Any]:
    """Return the label of each column of a pandas frame, by its `flat_name`."""
    return {flat_name(label): label for label in table.columns}


def _plain(name: object) -> str:
    """Return a name in lower case, without spaces, underscores or a byte order mark."""
    return "".join(str(name).casefold().replace("\ufeff", "").replace("_", "").split())


def _absent(column: str, names: list[object]) -> str:
    """Return the likely cause and the remedy for a column that is not among a table's `names`."""
    for name in names:
        if _plain(name) == _plain(column):
            return f"It has {name!r}, which differs in case or spaces. Rename the column."
        for separator in ";\t,|":
            pieces = _plain(name).split(separator) + str(name).split(separator)
            if separator in str(name) and _plain(column) in pieces:
                return f"It has {name!r}, so it was split wrongly. Read it with sep={separator!r}."
    if "geometry" in names:
        return f"It has {GEOMETRIES}."
    by_plain = {_plain(name): name for name in names}
    close = difflib.get_close_matches(_plain(column), by_plain, n=1)
    if close:
        return f"Did you mean {by_plain[close[0]]!r}? Correct the spelling, or rename the column."
    shown = ", ".join(map(repr, names[:_LISTED]))
    if len(names) > _LISTED:
        shown += ", ..."
    return f"Its columns are {shown}. If those are data or a title, read the file from its header."


def check_header(names: list[object], columns: Sequence[str], what: str) -> None:
    """Require each of `columns` exactly once among a table's `names`. Errors call it `what`."""
    for column in columns:
        if column not in names:
            raise ValueError(f"{what} has no column {column!r}. {_absent(column, names)}")
        if names.count(column) > 1:
            raise ValueError(
                f"{what} has the column {column!r} twice, as after a join: it is repeated. Drop or "
                "rename one."
            )
        for copy in {f"{column}.1", f"{column}_duplicated_0"} & {*names} - {*columns}:
            caution(
                f"{what} has {copy!r} beside {column!r}, as when a file repeats a column. "
                f"{column!r} is used: drop the other one."
            )


def as_table(value: Any, columns: Sequence[str]) -> Any:
    """Turn a named series or `DataArray` into a table, if that table has all these columns."""
    if is_pandas(value, "Series") and isinstance(value.name, str):
        table = value.to_frame()
    elif is_labelled(value) and isinstance(value.name, str) and value.name not in value.coords:
        table = value.to_dataset()
    elif hasattr(value, "to_frame") and getattr(value, "name", None) in columns:
        table = value.to_frame()
    else:
        return value
    return table if {*columns} <= {*(header(table) or ())} else value


def column_of(table: Any, name: str) -> Any:
    """Return a column as the table holds it, or the level of its index that has this name."""
    if is_dask_frame(table) and name not in table.columns:
        return table.index.to_series()
    if is_pandas(table) and table.columns.nlevels > 1 and name in pandas_labels(table):
        return table[pandas_labels(table)[name]]
    if is_pandas(table) and name not in table.columns:
        return table.index.get_level_values(name).to_series(index=table.index)
    if is_dataset(table) and name in table.data_vars and not no_data_values(table[name].attrs):
        # xarray's `to_dataset` can move an array's attributes up to the dataset. So a variable
        # without a fill value of its own takes the dataset's.
        return table[name].assign_attrs({k: table.attrs[k] for k in NO_DATA if k in table.attrs})
    return table[name]


def narrowed(frame: Any, columns: Sequence[str]) -> Any:
    """Return a Dask frame of these columns alone. Its index stays."""
    # Optimise Dask's query now, so that the frame's partitions are fixed. Otherwise a later
    # optimisation can cut a Parquet file's rows into different partitions.
    return frame[[name for name in dict.fromkeys(columns) if name in frame.columns]].optimize()


def select(table: Any, columns: Sequence[str], what: str = "X") -> dict[str, Any]:
    """Return the columns in memory, each as the table holds it."""
    names = header(table)
    assert names is not None
    check_header(names, columns, what)
    if is_dask_frame(table):
        table = narrowed(table, columns).compute()
    elif is_polars_lazyframe(table):
        table = table.select(list(dict.fromkeys(columns))).collect()
    found = {column: column_of(table, column) for column in columns}
    if isinstance(table, Mapping):
        check_indexes({repr(column): values for column, values in found.items()})
    return {name: v.compute() if is_dask_frame(v) else v for name, v in found.items()}


def labels_of(table: Any, labels: Any, name: str) -> Any:
    """Return the table's columns that `labels` names, or `labels` itself if it holds values.

    A pandas `Grouper` may stand in place of a name. Errors call the argument `name`.
    """
    keys = labels if isinstance(labels, list | tuple) else [labels]
    if keys and all(isinstance(key, str) or is_pandas(key, "Grouper") for key in keys):
        named = [key for key in keys if isinstance(key, str)]
        own = as_table(table, named)
        names = header(own)
        has_grouper = len(named) < len(keys)
        # A list of strings names columns only if the table has all of them. Otherwise the strings
        # are themselves the labels, one per row.
        are_columns = names and (isinstance(labels, str) or {*named} <= {*names})
        if has_grouper or are_columns:
            found = select(own, named, f"For {name}, X") if named else {}
            columns = [found[k] if isinstance(k, str) else _binned(table, k, name) for k in keys]
            return columns[0] if len(columns) == 1 else Keys(columns)
    check_indexes({"X": table[0] if isinstance(table, tuple) else table, name: labels})
    return labels


def _binned(table: Any, grouper: Any, name: str) -> Any:
    """Return each row's label under a pandas `Grouper`, such as the row's month.

    `name` is the argument that gave the `Grouper`, for error messages.
    """
    table = table.to_frame() if is_pandas(table, "Series") else table
    if not is_pandas(table):
        raise TypeError(
            f"{name} is a pandas Grouper, which needs X to be a pandas frame. Convert X, or pass "
            "one label per row."
        )
    if grouper.key is not None:
        check_header(header(table) or [], [grouper.key], f"For {name}, X")
    # Grouping sorts the rows, so a column of their positions is added, by which the labels are put
    # back in the table's order.
    key_column = [grouper.key] if grouper.key in table.columns else []
    rows = table[key_column].assign(_row=np.arange(len(table)))
    labels = list[object]()
    places = np.full(len(table), -1)
    for label, members in rows.groupby(grouper, observed=True)["_row"]:
        places[members.to_numpy()] = len(labels)
        labels.append(label)
    return sys.modules["pandas"].Series(labels).reindex(places).reset_index(drop=True)
