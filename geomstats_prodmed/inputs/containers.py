"""Recognises other libraries' containers, and reads their names, indexes and units.

No optional library is imported here. If it is not in `sys.modules`, no value can be of its
types.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from narwhals.dependencies import is_polars_lazyframe
from sklearn.exceptions import DataConversionWarning

from geomstats_prodmed.exceptions import warn
from geomstats_prodmed.inputs.netcdf import values_of


def caution(text: str) -> None:
    """Warn of valid input that may not mean what the caller thinks."""
    warn(text, DataConversionWarning)


def is_dask_frame(value: object) -> bool:
    """Tell whether `value` is a Dask data frame or series, without importing Dask."""
    return hasattr(type(value), "to_dask_array")


def is_row(value: Any) -> bool:
    """Tell whether `value` is a pandas series indexed by text, as one row of a frame is."""
    return is_pandas(value, "Series") and value.index.inferred_type == "string"


def is_labelled(value: object) -> bool:
    """Tell whether `value` is an xarray `DataArray`, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def is_dataset(value: object) -> bool:
    """Tell whether `value` is an xarray `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset)


def is_pandas(value: object, kind: str = "DataFrame") -> bool:
    """Tell whether `value` is an instance of the pandas class with this name."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def _decoded(value: Any) -> Any:
    """Return Arrow data with its dictionary-encoded (categorical) columns decoded.

    Otherwise a conversion to NumPy would replace each null by one of the categories. Other data is
    returned as it is.
    """
    arrow = sys.modules.get("pyarrow")
    if arrow is None:
        return value
    if isinstance(value, arrow.Table):
        return arrow.Table.from_arrays([*map(_decoded, value.columns)], value.column_names)
    if isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    if isinstance(value, arrow.ChunkedArray):
        return value.cast(value.type.value_type) if arrow.types.is_dictionary(value.type) else value
    kind = getattr(value.dtype, "pyarrow_dtype", None) if is_pandas(value, "Series") else None
    if kind is not None and arrow.types.is_dictionary(kind):
        return value.astype(sys.modules["pandas"].ArrowDtype(kind.value_type))
    return value


def bare(value: Any) -> Any:
    """Return a container's values, with missing ones as NaN or masked. Lazy data stays lazy."""
    if type(value) is np.ndarray:
        return value
    if is_dask_frame(value):
        # Cast the frame to float or complex first. Otherwise columns that can hold pandas' NA would
        # become arrays of objects.
        kinds = {dtype.kind for dtype in (value.dtypes if value.ndim > 1 else [value.dtype])}
        return value.astype(complex if "c" in kinds else float).optimize().to_dask_array(True)
    if type(value).__module__.startswith("netCDF4"):
        # Indexing reads a netCDF4 variable as a masked array. `np.asarray` would drop the mask.
        return value[...]
    if is_labelled(value):
        return values_of(value)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        # Wrap a pandas index or extension array in a series, which keeps its dtype. A conversion to
        # NumPy could lose that.
        value = pandas.Series(value, copy=False)
    return _decoded(collected(value))


def collected(value: Any) -> Any:
    """Run a lazy polars query, and return any other table as it is.

    Each run of a query may give its rows in another order, so callers run it only once.
    """
    if type(value).__name__ == "DuckDBPyRelation":
        raise TypeError("The data is a DuckDB relation. Fetch its rows first, with .df() or .pl().")
    if type(value).__name__ == "RecordBatch":
        return sys.modules["pyarrow"].Table.from_batches([value])
    return value.collect() if is_polars_lazyframe(value) else value


def column_names(value: Any) -> list[str] | None:
    """Return the names of a frame's columns or of a series, if they are all text."""
    if isinstance(value, np.ndarray):
        return None
    if is_polars_lazyframe(value):
        return list(value.collect_schema())
    names = getattr(value, "column_names", None) or getattr(value, "columns", None)
    names = [getattr(value, "name", None)] if names is None else list(names)
    is_table = not hasattr(value, "dask") or is_dask_frame(value)
    return names if is_table and all(isinstance(name, str) for name in names) else None


def check_indexes(values: Mapping[str, object]) -> None:
    """Warn if pandas objects have the same index in different orders: rows go by position."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    indexes = [
        (k, v.index) for k, v in values.items() if isinstance(v, pandas.Series | pandas.DataFrame)
    ]
    for name, index in indexes[1:]:
        first = indexes[0][1]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            caution(
                f"The index of {name} has the labels of the index of {indexes[0][0]} in another "
                "order, and rows are matched by position. Align them first, as with reindex."
            )


def unit_of_quantity(value: Any) -> Any | None:
    """Return the unit of an astropy or pint quantity, or None for a plain value."""
    value = value.data if is_labelled(value) else value
    if hasattr(type(value), "to_value"):
        return value.unit
    return value.units if hasattr(type(value), "m_as") else None


def converted(quantity: Any, unit: str) -> Any:
    """Return a quantity's numbers in another unit."""
    quantity = quantity.data if is_labelled(quantity) else quantity
    return quantity.to_value(unit) if hasattr(quantity, "to_value") else quantity.m_as(unit)


def in_radians(value: Any) -> Any | None:
    """Return an astropy or pint quantity in radians, or None for a plain value."""
    unit = unit_of_quantity(value)
    if unit is None:
        return None
    try:
        return converted(value, "rad")
    except (ValueError, TypeError):
        raise ValueError(
            f"The unit {unit} is no angle. Pass plain numbers, with `period` for a cycle of time."
        ) from None


def index_of(value: Any) -> Any:
    """Return the labels of the rows, as a pandas index, or None if they have none."""
    if isinstance(value, tuple | dict):
        entries = value.values() if isinstance(value, dict) else value
        return next((index for index in map(index_of, entries) if index is not None), None)
    if is_pandas(value) or is_pandas(value, "Series"):
        return value.index
    if is_dataset(value):
        return index_of(tuple(array for array in value.data_vars.values() if array.ndim))
    if is_labelled(value):
        dim = "time" if "time" in value.dims else value.dims[0]
        return index_along(value, dim)
    return None


def index_along(array: Any, dim: Any) -> Any:
    """Return a labelled array's index along a dimension, with its levels if that was stacked."""
    index = array.get_index(dim)
    return index if index.nlevels > 1 else index.rename(dim)
