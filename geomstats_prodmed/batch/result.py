"""`BatchResult`: many medians, as arrays, as a frame and as an xarray `Dataset`."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import geomstats.backend as gs
import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, check_flag, is_lazy, to_numpy
from geomstats_prodmed._format import Stamped, State
from geomstats_prodmed.batch.driver import Medians
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.containers import index_along, is_dataset, is_labelled
from geomstats_prodmed.inputs.netcdf import companions, off_marks, unbounded
from geomstats_prodmed.inputs.parser import StackInput
from geomstats_prodmed.inputs.tables.columns import Direction, Kind, Numbers
from geomstats_prodmed.inputs.tables.output import (
    Unit,
    column_values,
    distance_unit,
    entry_names,
    frame_of,
    require_pandas,
)
from geomstats_prodmed.inputs.tables.values import Style, typed_array
from geomstats_prodmed.inputs.xarray import Variable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


#: The most characters in a line of a printed result.
_WIDTH = 100


class _Names(NamedTuple):
    """The input's labels and conventions, in which the medians are written out.

    A result stores these as a plain dict, so that its pickle holds no private class. A track is the
    ordered rows that `rolling_median` or `despike` was given.

    Attributes
    ----------
    kinds : sequence of Kind, or None
        On a table space, the description of each factor's columns, such as an `Angle`.
    keys : sequence of str, or None
        The factors' names.
    styles : dict
        By column, how the input wrote it, such as its range of angles.
    index : pandas.Index or None
        The index of a track's rows.
    columns : dict
        By column, the attributes and encoding of the xarray variable that it came from.
    attrs, extras : dict
        A `Dataset`'s own attributes, and its variables that state a coordinate system.
    coords : dict
        A track's scalar coordinates, and those along its rows.
    in_radians : list of bool
        Whether each factor's own distance is an angle.
    rows : list of arrays, shape=[n_columns, n]
        By factor, a track's input columns. Each result is written like its own input row: with the
        same sign where v and -v are one point, and in the same revolution for an unwrapped angle.
    n_unjudged : list of int
        By factor, the number of rows whose windows were too short for `despike`.
    """

    kinds: Sequence[Kind] | None = None
    keys: Sequence[str] | None = None
    styles: Mapping[str, Any] = {}
    index: Any = None
    columns: Mapping[Hashable, tuple[Any, Any]] = {}
    attrs: Mapping[Hashable, Any] = {}
    extras: Mapping[Hashable, Any] = {}
    coords: Mapping[Hashable, Any] = {}
    in_radians: Sequence[bool] = ()
    rows: Sequence[Array] = ()
    n_unjudged: Sequence[int] = ()


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Stamped):
    """What `batch_median`, `rolling_median` and `despike` return.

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
        The median distance from a problem's rows to its median, in each factor's own distance:
        radians for an angle. `to_frame` and `to_xarray` give it in reading units.
    factor_dists : array, shape=[n, n_factors], or None
        For a track: each row's distance to its window's median, likewise.
    outliers : array of bool, shape=[n, n_factors], or None
        From `despike`: the glitches.
    """

    estimates: BackendArray
    factor_estimates: list[BackendArray]
    factor_weights: BackendArray
    converged: BackendArray
    n_samples: BackendArray
    spreads: BackendArray | None = field(default=None, kw_only=True)
    factor_dists: BackendArray | None = field(default=None, kw_only=True)
    outliers: BackendArray | None = field(default=None, kw_only=True)
    _names: State | None = field(default=None, kw_only=True)

    @property
    def _shown(self) -> _Names:
        """The input's labels and conventions for output, rebuilt from the stored dict."""
        return _Names(**(self._names or {}))

    def _entries(self) -> list[list[str]]:
        """Return the names of the output columns, as one list for each factor.

        A table space has its own column names. Otherwise each coordinate of a point gets a name.
        """
        names = self._shown
        parts = [*map(_plain, self.factor_estimates)]
        shapes = [part.shape[self.converged.ndim :] or (1,) for part in parts]
        return entry_names(names.kinds, names.keys, shapes, [*map(np.iscomplexobj, parts)])

    def _numbers(self) -> dict[str, Array]:
        """Return the medians as one float array for each output column, by column name.

        Each array has the result's leading shape, and is a Dask array if the medians are.
        """
        names = self._shown
        outer = tuple(self.converged.shape)
        parts = [_plain(part) for part in self.factor_estimates]
        numbers: dict[str, Array] = {}
        for j, entries in enumerate(self._entries()):
            values = parts[j].reshape((*outer, math.prod(parts[j].shape[len(outer) :])))
            if values.dtype.kind == "c":
                values = np.stack([values.real, values.imag], -1).reshape((*outer, len(entries)))
            if names.kinds is not None:
                kind = names.kinds[j]
                values = _on_blocks(_columns, values, len(entries), float, kind, names.styles)
                if names.rows:
                    values = _like_rows(values.T, names.rows[j], kind, names.styles).T
                if names.rows and self.outliers is not None:
                    if isinstance(kind, Direction):
                        # `despike` replaces an outlying direction by a median, which is a unit
                        # vector. Scale the median to the length of the input row, since a unit
                        # vector among longer ones would be a new outlier.
                        values = values * np.linalg.norm(names.rows[j], axis=0)[:, None]
                    values = np.where(_plain(self.outliers)[:, [j]], values, names.rows[j].T)
            numbers |= {name: values[..., k] for k, name in enumerate(entries)}
        return numbers

    def _column_for(self, j: int, suffix: str, taken: Collection[object]) -> str:
        """Return the column name "<factor j's name>_<suffix>".

        Raise an error if it is among `taken`, the names of the existing columns.
        """
        keys = self._shown.keys
        stem = keys[j] if keys else f"factor_{j}"
        name = f"{stem}_{suffix}"
        if name in taken:
            raise ValueError(f"The medians have a column {name!r} too. Rename its factor.")
        return name

    def _spreads(self, taken: Collection[object]) -> dict[str, tuple[Array, Unit]]:
        """Return each factor's spreads and display unit, under the key "<factor>_spread".

        A spread is the median distance of a problem's rows from its median. `taken` holds the names
        of the existing columns, and a clash with one is an error.
        """
        if self.spreads is None:
            raise ValueError("There are no spreads here. Call batch_median with spreads=True.")
        names = self._shown
        spreads = _plain(self.spreads)
        found = {}
        for j in range(len(self.factor_estimates)):
            name = self._column_for(j, "spread", taken)
            kind = names.kinds[j] if names.kinds else None
            unit = distance_unit(kind, names.styles, any(names.in_radians[j : j + 1]))
            found[name] = spreads[..., j], unit
        return found

    def __repr__(self) -> str:
        converged = _plain(self.converged)
        entries = [*itertools.chain(*self._entries())]
        count = " × ".join(f"{size:,}" for size in converged.shape) or "1"
        noun = "medians" if self.outliers is None else "rows"
        title = f"BatchResult: {count} {noun}"
        if is_lazy(converged):
            title += ", not yet computed"
        columns = f"Columns: {', '.join(entries[:_WIDTH])}"
        lines = [title, textwrap.shorten(columns, _WIDTH, placeholder=" …")]
        if not is_lazy(converged):
            lines += self._description(~np.isnan(_plain(self.factor_weights)[..., 0]))
        calls = "to_frame(), to_dict() or to_xarray()"
        return "\n".join([*lines, f"For the {noun}, call {calls}."])

    def _glitches_text(self, outliers: Array) -> list[str]:
        """Return printout lines that count the outliers that `despike` replaced, by factor.

        A second line counts any rows whose windows were too short to test them.
        """
        titles = self._shown.keys or [f"factor {j}" for j in range(outliers.shape[1])]
        counts = {"Glitches replaced": outliers.sum(axis=0).astype(int)}
        if any(self._shown.n_unjudged):
            counts["Not judged, for too few rows in their windows"] = self._shown.n_unjudged
        lines = []
        for heading, by_factor in counts.items():
            pairs = zip(by_factor, titles, strict=True)
            listed = ", ".join(f"{count:,} in {title}" for count, title in pairs)
            lines.append(textwrap.shorten(f"{heading}: {listed}", _WIDTH, placeholder=" …"))
        return lines

    def _description(self, solved: Array) -> list[str]:
        """Return the lines of `repr` that summarise row counts, failures and spreads.

        `solved` flags the problems that had enough rows for a median. For a result of `despike`,
        the lines count the outliers instead.
        """
        if self.outliers is not None:
            return self._glitches_text(_plain(self.outliers))
        if not solved.any():
            return ["No median has enough rows, so all are NaN."]
        counts = _plain(self.n_samples)[solved].astype(int)
        sizes = " to ".join(f"{size:,}" for size in np.unique([counts.min(), counts.max()]))
        failed = solved & (_plain(self.converged) == 0)
        flags = {"NaN, for too few rows": ~solved, "Not converged": failed}
        lines = [f"Rows for each: {sizes}"]
        lines += [f"{what}: {flagged.sum():,}" for what, flagged in flags.items() if flagged.any()]
        if self.spreads is not None:
            typical = ", ".join(
                name.removesuffix("_spread") + " " + unit.text(float(np.median(own[own >= 0])), 3)
                for name, (own, unit) in self._spreads(()).items()
                if (own >= 0).any()
            )
            lines.append(textwrap.shorten(f"Typical spread: {typical}", _WIDTH, placeholder=" …"))
        return lines

    def to_dict(self) -> dict[str | int, BackendArray]:
        """Return the medians by name.

        Returns
        -------
        arrays : dict
            On a `table_space`, an array for each column, shape=[...], in the table's units and
            range of angles. Dates with a zone are in UTC. Otherwise each factor's array, under
            its name or number.
        """
        names = self._shown
        model = cast(Any, self.converged)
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
        """Return the index for `to_frame`, with one entry for each median.

        Rolling results keep the index of their input rows. A stack of problems gets the Cartesian
        product of the coordinates along its leading axes.
        """
        pandas = require_pandas()
        model = self.converged
        if self._shown.index is not None:
            return self._shown.index
        if is_labelled(model):
            levels = [index_along(model, dim) for dim in model.dims]  # type: ignore[attr-defined]
        else:
            levels = [pandas.RangeIndex(size) for size in model.shape]
        if len(levels) <= 1:
            return levels[0] if levels else pandas.RangeIndex(1)
        places = np.indices(model.shape).reshape(len(levels), -1)
        arrays = []
        for index, rows in zip(levels, places, strict=True):
            # A dimension may itself have a MultiIndex, so each of its levels is added.
            arrays += [index.get_level_values(k)[rows] for k in range(index.nlevels)]
        return pandas.MultiIndex.from_arrays(arrays)

    def to_frame(self, *, spreads: bool = False, outliers: bool = False) -> pd.DataFrame:
        """Return the medians as a pandas frame, in memory.

        Parameters
        ----------
        spreads : bool, default=False
            Add a column `<factor>_spread` for each factor, in reading units. The frame's
            `attrs["units"]` names those.
        outliers : bool, default=False
            After `despike`, add a column `<factor>_outlier` for each factor, which marks its
            glitches.

        Returns
        -------
        frame : pandas.DataFrame
            A row for each problem, under the input's index or coordinates, and a column for each
            of the table's, or else for each entry.
        """
        check_flag(spreads, "spreads")
        check_flag(outliers, "outliers")
        if outliers and self.outliers is None:
            raise ValueError("There are no outliers here. Only despike marks them.")
        numbers = self._numbers()
        styles = self._shown.styles
        added = self._spreads(numbers) if spreads else {}
        numbers |= {name: unit.scale * values for name, (values, unit) in added.items()}
        if any(map(is_lazy, numbers.values())):
            import dask

            numbers, styles = dask.compute(numbers, styles)
        frame = frame_of({name: np.ravel(v) for name, v in numbers.items()}, styles, self._index())
        if added:
            frame.attrs["units"] = {name: unit.label for name, (_, unit) in added.items()}
        if outliers:
            for j, flags in enumerate(_plain(self.outliers).T):
                frame[self._column_for(j, "outlier", frame)] = flags.astype(bool)
        return frame

    def to_xarray(self, *, spreads: bool = False, bands_first: bool = False) -> xr.Dataset:
        """Return `to_dict` as a `Dataset` that is ready to save, and as lazy as the input was.

        Parameters
        ----------
        spreads : bool, default=False
            Add a variable `<factor>_spread` for each factor, in reading units. It has the
            attribute `units` if those are known.
        bands_first : bool, default=False
            Put a point's own dimensions before the others, as in (band, y, x). rioxarray's
            `to_raster` needs that order.

        Returns
        -------
        dataset : xarray.Dataset
            Each variable has its own attributes, no-data value and coordinate system. Values are
            floats, without the input's packing. Times of day are durations since midnight. To
            save complex values, pass `auto_complex=True` to `to_netcdf`.
        """
        import xarray as xr

        check_flag(spreads, "spreads")
        check_flag(bands_first, "bands_first")
        names = self._shown
        count = self.converged.ndim
        variables = self._variables()
        if spreads:
            variables |= self._spread_variables(variables)
        dataset = xr.Dataset(variables, attrs=dict(names.attrs))
        if names.index is not None:
            label = names.index.name or "index"
            if label in dataset:
                # If a column of the table has the index's name, a suffix keeps the two apart.
                label = f"{label}_index"
            if names.index.nlevels > 1:
                index = xr.Coordinates.from_pandas_multiindex(names.index, label)
            else:
                index = {label: names.index.rename(label)}
            dataset = dataset.rename(dim_0=label).assign_coords(index)
        coords = {k: v for k, v in names.coords.items() if {*v.dims} <= {*dataset.dims}}
        coords = {k: v for k, v in coords.items() if k not in variables}
        extras = {k: v for k, v in names.extras.items() if not {*v.dims} & {*variables}}
        dataset = dataset.assign_coords(coords).assign(extras).copy()
        # Drop each netCDF "bounds" attribute that names a variable which the result does not hold.
        for variable in dataset.variables.values():
            for settings in variable.attrs, variable.encoding:
                if settings.get("bounds") not in dataset.variables:
                    settings.pop("bounds", None)
        if bands_first:
            for name, array in variables.items():
                if name in dataset.data_vars:
                    dataset[name] = dataset[name].transpose(*array.dims[count:], ...)
        return dataset

    def _variables(self) -> dict[Any, Any]:
        """Return the arrays of `to_dict` as xarray's, in types that netCDF can hold."""
        import xarray as xr

        count = self.converged.ndim
        leading_dims = [f"dim_{k}" for k in range(count)]
        variables = {}
        arrays: dict[str | int, Any] = self.to_dict()
        for key, array in arrays.items():
            name = key if isinstance(key, str) else getattr(array, "name", None) or f"factor_{key}"
            if not is_labelled(array):
                point_dims = [f"{name}_{k}" for k in range(array.ndim - count)]
                array = xr.DataArray(_plain(array), dims=[*leading_dims, *point_dims])
                attrs, encoding = self._shown.columns.get(name, ({}, {}))
                array.attrs = dict(attrs)
                array.encoding = dict(encoding)
            if array.dtype == object:
                # netCDF has no times of day, so they become durations since midnight.
                seconds = self._numbers()[name]
                durations = _on_blocks(typed_array, seconds, None, "m8[us]", {"type": "duration"})
                array = array.copy(data=durations)
                array.attrs.pop("units", None)
            variables[name] = off_marks(array)
        return variables

    def _spread_variables(self, variables: dict[Any, Any]) -> dict[Any, Any]:
        """Return an xarray variable "<factor>_spread" for each factor, by name.

        It holds the median distance of each problem's rows from its median. `variables` holds the
        xarray variables of the medians, whose dimensions and units the new ones follow.
        """
        import xarray as xr

        kinds = self._shown.kinds
        added = {}
        for j, (name, (values, unit)) in enumerate(self._spreads(variables).items()):
            # A factor may have several variables, one for each column. Its spread takes the
            # dimensions, coordinate system and default unit of the first.
            first = variables[kinds[j].columns[0] if kinds else [*variables][j]]
            attrs = {key: v for key, v in first.attrs.items() if key in ("units", "grid_mapping")}
            if unit.name:
                attrs["units"] = unit.name
            encoding = {key: v for key, v in first.encoding.items() if key == "grid_mapping"}
            dims = first.dims[: self.converged.ndim]
            added[name] = xr.Variable(dims, unit.scale * values, attrs, encoding)
        return added


def _plain(array: Any) -> Any:
    """Return an array as NumPy's or Dask's, without xarray's labels or a backend's type."""
    array = array.data if is_labelled(array) else array
    return array if is_lazy(array) or isinstance(array, np.ndarray) else to_numpy(array)


def _on_blocks(function: Any, array: Any, width: int | None, dtype: Any, *arguments: Any) -> Any:
    """Return function(array, *arguments), block by block if the array is Dask's.

    Dask must be told the result's `dtype`, and its `width` if the function changes the last axis.
    """
    if not is_lazy(array):
        return function(array, *arguments)
    import dask

    chunks = array.chunks
    if width is not None:
        chunks = (*chunks[:-1], (width,))
        array = array.rechunk({array.ndim - 1: -1})
    # A dict argument, such as the columns' formats, may hold delayed values. Dask computes those
    # only if it traverses the dict.
    delayed = [dask.delayed(a, traverse=isinstance(a, dict)) for a in arguments]
    return array.map_blocks(
        function, *delayed, chunks=chunks, meta=np.empty((0,) * array.ndim, dtype)
    )


def _columns(flat: Array, kind: Kind, styles: Mapping[str, Style]) -> Array:
    """Convert one factor's flattened points to the values of its table columns.

    The shape goes from [..., size] to [..., n_columns]. `kind` describes the factor's columns, and
    `styles` how the input wrote each, such as its range of angles.
    """
    values = column_values(kind, flat.reshape(-1, *kind.shape), styles)
    return values.T.reshape(*flat.shape[:-1], len(kind.columns))


def _like_rows(values: Array, rows: Array, kind: Kind, styles: Mapping[str, Style]) -> Array:
    """Return rolling medians, matched to their input `rows` in sign and full turns.

    `values` holds one factor's medians, shape=[n_columns, n], one for each row. `kind` describes
    the factor's columns, and `styles` gives each column's range in the input.

    Where v and -v are the same point, each median takes the sign of its own row. If an input column
    of angles spans more than one period, each median is shifted by whole periods to lie nearest its
    row.
    """
    values = kind.like_rows(values, np.nan_to_num(rows))
    for column, period in kind.periods.items():
        k = kind.columns.index(column)
        style = styles.get(column, {})
        if style.get("high", 0) - style.get("low", 0) > period:
            values[k] += period * np.round(np.nan_to_num(rows[k] - values[k]) / period)
    return values


def names_of(product: Product, X: object, given: StackInput | None = None, **more: Any) -> State:
    """Return the fields of `_Names` for the input `X`, with `more` of them added.

    `given` is the parsed stack. It is None for a track.
    """
    in_radians = [adapter.in_radians for adapter in product.adapters]
    names = {"kinds": product.kinds, "keys": product.keys, "in_radians": in_radians, **more}
    labelled: Any = X
    variables: list[Any] = []
    if given is not None:
        names["styles"] = {k: v for k, v in given.styles.items() if not isinstance(v, dict) or v}
    if given is not None and given.labelled is not None:
        variables = given.labelled.variables
        columns = [*given.styles]
    elif is_dataset(X):
        columns = [c for kind in product.kinds or () for c in kind.columns if c in labelled]
        variables = [Variable.of(labelled[name], (), ()) for name in columns]
    elif is_labelled(X) and product.n_factors == 1:
        columns = [labelled.name if product.kinds else (product.keys or ["factor_0"])[0]]
        variables = [Variable.of(X, (), ())]
    # Keep netCDF's valid-range attributes only for `batch_median` of columns of plain numbers,
    # whose median lies within the range of the rows. The median of other columns, such as angles,
    # can leave that range, and so can the result of a moving window with a trend.
    plain = [kind for kind in product.kinds or () if isinstance(kind, Numbers)]
    bounded = {column for kind in plain for column in kind.columns if given is not None}
    if variables:
        names["columns"] = {}
        for name, variable in zip(columns, variables, strict=False):
            if name in bounded:
                names["columns"][name] = (dict(variable.attrs), dict(variable.encoding))
            else:
                names["columns"][name] = unbounded(variable.attrs, variable.encoding)
    kept = dict(given.labelled.coords) if given and given.labelled else {}
    index = more.get("index")
    if (is_dataset(X) or is_labelled(X)) and index is not None and index.nlevels == 1:
        along = {index.name}
        kept = {name: own for name, own in labelled.coords.items() if {*own.dims} <= along}
        names["coords"] = {name: own.variable for name, own in kept.items()}
    if is_dataset(X):
        found = companions(X, [{**v.encoding, **v.attrs} for v in [*variables, *kept.values()]])
        names["attrs"] = dict(labelled.attrs)
        names["extras"] = {name: labelled[name].variable for name in found if name not in kept}
    return names


def result_of(
    product: Product,
    found: Medians,
    names: State,
    given: StackInput | None = None,
    factor_dists: Array | None = None,
    outliers: Array | None = None,
) -> BatchResult:
    """Return medians in the backend's arrays, or labelled as the `given` stack was."""
    labelled = None if given is None else given.labelled
    variables = [] if given is None else given.variables

    def shown(array: Array, variable: Variable | None = None, stem: str = "entry") -> BackendArray:
        if labelled is not None:
            dims = labelled.fresh(stem, array.ndim - len(labelled.dims))
            # Reuse the input's xarray names for the axes of a point only if their number suits this
            # array. For example, a matrix factor's two names suit its `factor_estimates`, but not
            # `estimates` in which the matrix is flattened. That one axis gets a new name.
            fits = variable is not None and len(variable.dims) in (0, 1, len(dims))
            return labelled.wrap(array, variable if variable and fits else Variable(dims))
        # The backend wraps the array without a copy, since these arrays can be large.
        return array if is_lazy(array) else gs.from_numpy(np.asarray(array))

    own = variables if len(variables) == product.n_factors else [None] * product.n_factors
    return BatchResult(
        shown(found.points, variables[0] if len(variables) == 1 else None),
        [shown(*pair) for pair in zip(product.layout.split(found.points), own, strict=True)],
        shown(found.factor_weights, stem="factor"),
        shown(found.converged),
        shown(found.counts),
        spreads=shown(found.spreads, stem="factor") if found.spreads.shape[-1] else None,
        factor_dists=None if factor_dists is None else shown(factor_dists),
        outliers=None if outliers is None else shown(outliers),
        _names=names,
    )
