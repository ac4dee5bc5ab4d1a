"""The containers that rows can come in. Each takes a case and its rows, or its stack."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

import geomstats_prodmed as pm
from tests.laws.kinds import COLUMNS, base, on_present


def _named(case):
    return pm.ScaledProductManifold({f"f{j}": own for j, own in enumerate(case.factors)})


def _leading(case, parts):
    return ("time", "pixel")[: parts[0].ndim - len(case.factors[0].shape)]


def _arrays(convert):
    return lambda case, parts: (_named(case), tuple(map(convert, parts)))


def whole_points(case, parts):
    space = _named(case)
    leading = parts[0].shape[: len(_leading(case, parts))]
    flat = np.concatenate([part.reshape(*leading, -1) for part in parts], axis=-1)
    return space, flat.reshape(*leading, *space.shape)


def data_array(case, parts):
    space, points = whole_points(case, parts)
    own = [f"dim_{k}" for k in range(len(space.shape))]
    return space, xr.DataArray(points, dims=[*_leading(case, parts), *own])


def by_name(case, parts):
    return _named(case), {f"f{j}": part for j, part in reversed([*enumerate(parts)])}


def dataset(case, parts):
    leading = _leading(case, parts)
    variables = {
        f"f{j}": ((*leading, *[f"f{j}_{k}" for k in range(part.ndim - len(leading))]), part)
        for j, part in enumerate(parts)
    }
    return _named(case), xr.Dataset(variables)


def lazy(case, parts):
    return _named(case), tuple(
        da.from_array(part, (len(part) // 2 + 1, *part.shape[1:])) for part in parts
    )


def _table(convert):
    def contain(case, parts):
        leading = parts[0].shape[: len(_leading(case, parts))]
        kinds, columns = {}, {}
        for j, (kind, factor, part) in enumerate(zip(case.kinds, case.factors, parts, strict=True)):
            count, make, values_of = COLUMNS[base(kind)]
            names = [f"c{j}_{k}" for k in range(count)]
            kinds[f"f{j}"] = make(*names)
            values = on_present(
                lambda rows, read=values_of: np.transpose(read(rows)),
                part.reshape(-1, *factor.shape),
            )
            columns |= {
                name: own.reshape(leading) for name, own in zip(names, values.T, strict=True)
            }
        return pm.table_space(**kinds), convert(columns, _leading(case, parts))

    return contain


def _column_dataset(columns, dims):
    return xr.Dataset({name: (dims, values) for name, values in columns.items()})


ARRAYS = {
    "whole points": whole_points,
    "Fortran order": _arrays(np.asfortranarray),
    "masked arrays": _arrays(np.ma.masked_invalid),
    "dict of factors": by_name,
    "DataArray": data_array,
    "Dataset of factors": dataset,
}
#: These hold stacks too.
COLUMN_ARRAYS = {
    "dict of columns": _table(lambda columns, dims: columns),
    "Dataset of columns": _table(_column_dataset),
}
FRAMES = {
    "pandas": _table(lambda columns, dims: pd.DataFrame(columns)),
    "polars": _table(lambda columns, dims: pl.DataFrame(columns)),
    "Arrow": _table(lambda columns, dims: pa.table(columns)),
    "records": _table(lambda columns, dims: pd.DataFrame(columns).to_records(index=False)),
}
LAZY_FRAME = _table(lambda columns, dims: dd.from_pandas(pd.DataFrame(columns), npartitions=2))
