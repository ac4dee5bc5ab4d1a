"""Many medians, as arrays and by column."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import geomstats.backend as gs
import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, is_lazy, to_numpy
from geomstats_prodmed._format import Stamped, State
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.containers import is_dataset, is_labelled
from geomstats_prodmed.inputs.parser import StackInput
from geomstats_prodmed.inputs.tables.columns import Kind
from geomstats_prodmed.inputs.tables.output import (
    column_values,
    entry_names,
    frame_of,
    require_pandas,
)
from geomstats_prodmed.inputs.tables.values import Style, typed_array
from geomstats_prodmed.inputs.xarray import Variable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class _Names(NamedTuple):
    """What the medians are shown by. A result holds it as a dict.

    Attributes
    ----------
    columns : dict
        By column, the attributes and encoding of the variable that it came from.
    attrs, extras : dict
        A `Dataset`'s own attributes, and its variables that state a coordinate system.
    """

    kinds: Sequence[Kind] | None = None
    keys: Sequence[str] | None = None
    styles: Mapping[str, Any] = {}
    index: Any = None
    columns: Mapping[Hashable, tuple[Any, Any]] = {}
    attrs: Mapping[Hashable, Any] = {}
    extras: Mapping[Hashable, Any] = {}


@dataclass(frozen=True, eq=False)
class BatchResult(Stamped):
    """What `batch_median` and `rolling_median` return.

    `...` stands for the leading axes that were not reduced, or for the rows. Dask input gives
    lazy arrays, and xarray input labelled ones.

    Attributes
    ----------
    estimates : array, shape=[..., *space.shape]
        NaN for a problem with too few rows, as are its other floats.
    factor_estimates : list of arrays, shape=[..., *factor.shape]
    factor_weights : array, shape=[..., n_factors]
    converged : array of bool, shape=[...]
    n_samples : array of int, shape=[...]
        The rows that counted.
    spreads : array, shape=[..., n_factors], or None
        The median distance from a problem's rows to its median, in each factor's own distance.
    factor_dists : array, shape=[n, n_factors], or None
        From `rolling_median`: each row's distance to its window's median, likewise.
    """

    estimates: BackendArray
    factor_estimates: list[BackendArray]
    factor_weights: BackendArray
    converged: BackendArray
    n_samples: BackendArray
    spreads: BackendArray | None = field(default=None, kw_only=True)
    factor_dists: BackendArray | None = field(default=None, kw_only=True)
    _names: State | None = field(default=None, kw_only=True, repr=False)

    @property
    def _shown(self) -> _Names:
        return _Names(**(self._names or {}))

    def _numbers(self) -> dict[str, Array]:
        """Return each column or entry as floats, shape=[...], as lazy as the medians are."""
        names, outer = self._shown, tuple(self.converged.shape)
        parts = [_plain(part) for part in self.factor_estimates]
        shapes = [part.shape[len(outer) :] or (1,) for part in parts]
        numbers: dict[str, Array] = {}
        for j, own in enumerate(entry_names(names.kinds, names.keys, shapes)):
            values = parts[j].reshape((*outer, math.prod(shapes[j])))
            if names.kinds is not None:
                values = _on_blocks(_columns, values, len(own), float, names.kinds[j], names.styles)
            numbers |= {name: values[..., k] for k, name in enumerate(own)}
        return numbers

    def to_dict(self) -> dict[str | int, BackendArray]:
        """Return the medians by name.

        Returns
        -------
        arrays : dict
            On a `table_space`, an array for each column, shape=[...], in the table's units and
            range of angles. Dates with a zone are in UTC. Otherwise each factor's array, under
            its name or number.
        """
        names, model = self._shown, cast(Any, self.converged)
        if names.kinds is None:
            keys = names.keys or range(len(self.factor_estimates))
            return dict(zip(keys, self.factor_estimates, strict=True))
        arrays: dict[str | int, Any] = {}
        for name, values in self._numbers().items():
            style = names.styles.get(name, {})
            if isinstance(style, dict) and "type" in style:
                dtype = typed_array(np.empty(0), style).dtype
                values = _on_blocks(typed_array, values, None, dtype, style)
            arrays[name] = values
            if is_labelled(model):
                attrs, encoding = names.columns.get(name, ({}, {}))
                arrays[name] = model.copy(data=values, deep=False).rename(name)
                arrays[name].attrs, arrays[name].encoding = dict(attrs), dict(encoding)
        return arrays

    def _index(self) -> pd.Index:
        pandas, model = require_pandas(), self.converged
        if self._shown.index is not None:
            return self._shown.index
        if is_labelled(model):
            levels = [model.get_index(dim).rename(dim) for dim in model.dims]  # type: ignore[attr-defined]
        else:
            levels = [pandas.RangeIndex(size) for size in model.shape]
        if len(levels) > 1:
            return pandas.MultiIndex.from_product(levels)
        return levels[0] if levels else pandas.RangeIndex(1)

    def to_frame(self) -> pd.DataFrame:
        """Return the medians as a pandas frame, in memory.

        Returns
        -------
        frame : pandas.DataFrame
            A row for each problem, under the input's index or coordinates, and a column for each
            of the table's, or else for each entry.
        """
        numbers, styles = self._numbers(), self._shown.styles
        if any(map(is_lazy, numbers.values())):
            import dask

            numbers, styles = dask.compute(numbers, styles)
        return frame_of({name: np.ravel(v) for name, v in numbers.items()}, styles, self._index())

    def to_xarray(self) -> xr.Dataset:
        """Return `to_dict` as a `Dataset` that is ready to save, and as lazy as the input was.

        Returns
        -------
        dataset : xarray.Dataset
            Each variable has its own attributes, no-data value and coordinate system. Values are
            floats, without the input's packing.
        """
        import xarray as xr

        names, count, variables = self._shown, self.converged.ndim, {}
        dims = [f"dim_{k}" for k in range(count)]
        for key, array in self.to_dict().items():
            name = key if isinstance(key, str) else getattr(array, "name", None) or f"factor_{key}"
            if not is_labelled(array):
                own = [f"{name}_{k}" for k in range(array.ndim - count)]
                array = xr.DataArray(_plain(array), dims=[*dims, *own])
            variables[name] = array
        dataset = xr.Dataset(variables, attrs=dict(names.attrs)).assign(names.extras)
        if names.index is None:
            return dataset
        label = names.index.name or "index"
        if names.index.nlevels > 1:
            coords = xr.Coordinates.from_pandas_multiindex(names.index, label)
            return dataset.rename(dim_0=label).assign_coords(coords)
        # A column that was the index would have its name.
        label = f"{label}_index" if label in dataset else label
        return dataset.rename(dim_0=label).assign_coords({label: names.index.rename(label)})


def _plain(array: Any) -> Any:
    array = array.data if is_labelled(array) else array
    return array if is_lazy(array) or isinstance(array, np.ndarray) else to_numpy(array)


def _on_blocks(function: Any, array: Any, width: int | None, dtype: Any, *arguments: Any) -> Any:
    """Apply a function, lazily if need be. It may give the last axis a new `width`."""
    if not is_lazy(array):
        return function(array, *arguments)
    import dask

    chunks = array.chunks if width is None else (*array.chunks[:-1], (width,))
    array = array if width is None else array.rechunk({array.ndim - 1: -1})
    # Styles may be delayed themselves.
    delayed = [dask.delayed(a, traverse=isinstance(a, dict)) for a in arguments]
    return array.map_blocks(
        function, *delayed, chunks=chunks, meta=np.empty((0,) * array.ndim, dtype)
    )


def _columns(flat: Array, kind: Kind, styles: Mapping[str, Style]) -> Array:
    """Turn flat points, shape=[..., size], into columns, shape=[..., n_columns]."""
    found = ~np.isnan(flat[..., 0])
    values = np.full((*flat.shape[:-1], len(kind.columns)), np.nan)
    if found.any():
        values[found] = column_values(kind, flat[found].reshape(-1, *kind.shape), styles).T
    return values


def names_of(product: Product, X: object, given: StackInput | None = None, **more: Any) -> State:
    """Return what a result keeps of its input's labels."""
    names = {"kinds": product.kinds, "keys": product.keys, **more}
    if given is None:
        return names
    names["styles"] = {
        name: style for name, style in given.styles.items() if not isinstance(style, dict) or style
    }
    if given.labelled is None:
        return names
    variables = given.labelled.variables
    if given.styles:
        pairs = zip(given.styles, variables, strict=True)
        names["columns"] = {name: (dict(v.attrs), dict(v.encoding)) for name, v in pairs}
    if is_dataset(X):
        dataset: Any = X
        systems = {str({**v.encoding, **v.attrs}.get("grid_mapping")) for v in variables}
        names["attrs"] = dict(dataset.attrs)
        names["extras"] = {name: dataset[name].variable for name in systems & {*dataset.data_vars}}
    return names


def result_of(
    product: Product, outcomes: Array, names: State, given: StackInput | None = None
) -> BatchResult:
    """Cut outcomes, shape=[..., width], as `Job` lays them out, into a result's fields."""
    labelled, variables = (None, []) if given is None else (given.labelled, given.variables)

    def shown(array: Array, variable: Variable | None = None, stem: str = "entry") -> BackendArray:
        if labelled is not None:
            dims = labelled.fresh(stem, array.ndim - len(labelled.dims))
            return labelled.wrap(array, variable or Variable(dims))
        # No copy: these are the only large arrays.
        return array if is_lazy(array) else gs.from_numpy(np.asarray(array))

    size, count = math.prod(product.layout.shape), product.n_factors
    estimates = outcomes[..., :size].reshape((*outcomes.shape[:-1], *product.layout.shape))
    own = variables if len(variables) == count else [None] * count
    # Each further field has one number for each factor.
    starts = range(size + count + 2, outcomes.shape[-1], count)
    more = [shown(outcomes[..., start : start + count], stem="factor") for start in starts]
    return BatchResult(
        shown(estimates, variables[0] if len(variables) == 1 else None),
        [shown(*pair) for pair in zip(product.layout.split(estimates), own, strict=True)],
        shown(outcomes[..., size : size + count], stem="factor"),
        shown(outcomes[..., size + count] > 0),
        shown(outcomes[..., size + count + 1].astype(int)),
        **dict(zip(["spreads", "factor_dists"], more, strict=False)),
        _names=names,
    )
