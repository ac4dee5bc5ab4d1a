"""The one parser of users' data, for samples and for stacks, in memory or lazy.

It has two steps. `split` recognises the container, and returns one array for each factor, with
the weights and labels. `sample_of` then validates the rows, and returns a `Sample`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from geomstats.geometry.manifold import Manifold
from narwhals.dependencies import is_polars_lazyframe

from geomstats_prodmed._arrays import Array, Data, Values, is_lazy, to_numpy, to_reals
from geomstats_prodmed.factors.layout import Layout
from geomstats_prodmed.factors.spd.shared_range import projected_onto_range
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.arrays import Leading, as_array, named_entries, split_input
from geomstats_prodmed.inputs.containers import (
    bare,
    check_indexes,
    collected,
    column_names,
    is_dask_frame,
    is_labelled,
    is_row,
)
from geomstats_prodmed.inputs.labels import Keys, LabelColumn
from geomstats_prodmed.inputs.netcdf import naming_ranges, range_attributes
from geomstats_prodmed.inputs.ranges import common_ranges, has_covariances
from geomstats_prodmed.inputs.sample import (
    NO_ROWS,
    NOT_LAZY,
    Chunk,
    MemorySample,
    Origin,
    Sample,
    check_lazy_dim,
    check_weights,
    gaps_in,
    make_chunk,
    row_ranges,
)
from geomstats_prodmed.inputs.stack import Stack
from geomstats_prodmed.inputs.tables.columns import Numbers
from geomstats_prodmed.inputs.tables.frames import as_table, header, labels_of, select
from geomstats_prodmed.inputs.tables.reader import Reader, read_stack
from geomstats_prodmed.inputs.xarray import Axis, Labelled, Variable

#: The largest row weight that a streaming fit accepts, so that the sum of the squared weights
#: cannot overflow.
_HEAVIEST = 1e150

#: A fit on Dask arrays has a limit on the space's dimension. A space with covariance matrices is
#: allowed up to this many times the limit at first, since removing a null space that all the
#: matrices share can bring it within the limit. A larger space is refused before the data is read.
_NARROWED = 2


class Input(NamedTuple):
    """Data that is split by factor, but whose rows are not yet checked.

    Attributes
    ----------
    parts : list of arrays, shape=[n, *factor_shape]
    weights : array, shape=[n], or None
        As given, and 0 on rows that are dropped.
    """

    parts: list[Array]
    weights: Array | None
    origin: Origin

    @property
    def is_lazy(self) -> bool:
        """Whether any array is Dask's."""
        return any(map(is_lazy, [*self.parts, self.weights]))

    def without(self, gaps: Array) -> Input:
        """Give the weight 0 to the incomplete rows that `gaps` flags, and count them as dropped."""
        if not is_lazy(gaps) and not gaps.any():
            return self
        weights = 1.0 if self.weights is None else _unmasked(self.weights)
        dropped = self.origin.dropped + (gaps & (weights != 0)).sum()
        # If every row is dropped, the columns may hold only missing values, which do not show
        # whether they are dates or numbers. The columns' types are then recorded as unknown, so
        # that they are not checked against those of the fitted data.
        inspected = self.origin.inspected and (is_lazy(gaps) or not gaps.all())
        origin = replace(self.origin, dropped=dropped, inspected=inspected)
        return Input(self.parts, np.where(gaps, 0.0, weights), origin)


def check_policy(nan_policy: str) -> bool:
    """Validate `nan_policy`, and tell whether rows that cannot be used are to be dropped."""
    if nan_policy not in ("raise", "omit", "partial"):
        raise ValueError(f'nan_policy must be "raise", "omit" or "partial", not {nan_policy!r}.')
    return nan_policy != "raise"


def product_of(space: Manifold, nan_policy: str) -> Product:
    """Return a space's `Product`. Under "partial", its rows may lack some of its factors."""
    return Product.of(space).partial(nan_policy == "partial")


def _as_weights(X: Data, weights: Any) -> Array | None:
    """Return the rows' weights as an array, or None if there are none.

    `X`, the data, serves only to check that its index agrees with that of the weights.
    """
    if isinstance(weights, str):
        raise TypeError(
            f"weights is the text {weights!r}, but only a table_space reads columns by name. "
            "Pass one weight per row."
        )
    if weights is None:
        return None
    check_indexes({"X": X[0] if isinstance(X, tuple) else X, "weights": weights})
    weights = bare(weights)
    return as_array(weights, "weights") if is_lazy(weights) else to_reals(weights, "weights")


def _columns(product: Product) -> list[str]:
    """Return the names of all the columns of a `table_space`, factor after factor."""
    return [column for kind in product.kinds or () for column in kind.columns]


def _normalised(product: Product, X: Data) -> Data:
    """Collect a polars `LazyFrame`, or for a `table_space` turn a series into a table.

    A named series or `DataArray` becomes a table only if the table would have all of the space's
    columns. Other data is returned as it is.
    """
    if product.kinds is None:
        return collected(X)
    # For a `table_space`, a polars `LazyFrame` is collected later, with only the columns that are
    # needed.
    return X if is_polars_lazyframe(X) else as_table(collected(X), _columns(product))


def is_table(product: Product, X: Data) -> bool:
    """Tell whether `X` is to be read column by column.

    A `table_space` also takes a dict of each factor's points, which is no table.
    """
    names = None if product.kinds is None else header(X)
    if names is None:
        return False
    columns = {*_columns(product)}
    return columns <= {*names} or not (isinstance(X, Mapping) and {*X} == {*(product.keys or ())})


def _from_table(product: Product, X: Data, weights: Any, single: bool, omit: bool) -> Input:
    """Read a table's columns into one array of points per factor.

    `weights` are the rows' weights, or the name of their column. `single` is set by callers that
    accept a lone point and need no count of rows. A Dask frame is then not computed, so the arrays
    have unknown lengths. With `omit`, missing values stay NaN and raise no error.
    """
    assert product.kinds is not None
    column = weights if isinstance(weights, str) else None
    reader = Reader(product.kinds, column, omit or product.is_partial)
    given = None if column else _as_weights(X, weights)
    if is_dask_frame(X):
        # `single` is set by methods such as `transform`, which accept a lone point and need not
        # know the number of rows. So for them the Dask frame is not computed to count its rows.
        found = reader.read_lazily(X, given, product.layout.factor_shapes, counted=not single)
    else:
        found = reader.read(X, None if given is None else to_numpy(given))
    unread = single and is_dask_frame(X) and not reader.types_are_known(X)
    return Input(*found[:2], Origin(_columns(product), found[2], inspected=not unread))


def _from_arrays(product: Product, X: Data, weights: Any, name: str, single: bool) -> Input:
    """Read `X`, one array for all factors or one for each, into one array per factor.

    With `single`, a lone point counts as one row. `name` is what errors call the data.
    """
    parts, by_factor = split_input(
        product, X, name, Leading.ROWS_OR_NONE if single else Leading.ROWS
    )
    given = _as_weights(X, weights)
    if given is not None and given.shape != (len(parts[0]),):
        raise ValueError(
            f"weights has shape {given.shape}, but X has {len(parts[0])} rows. Pass one "
            "weight per row."
        )
    if not by_factor:
        names = [column_names(X)]
    elif isinstance(X, tuple | list):
        names = [*map(column_names, X)]
    else:
        names = [None]
    columns = None if None in names else [name for own in names for name in own or ()]
    return Input(parts, given, Origin(columns))


def _unmasked(array: Any) -> Array:
    """Turn the masked entries of a Dask array into NaN. Return other arrays as they are.

    Every block is converted, since Dask does not always know whether its blocks have masks.
    """
    if not is_lazy(array):
        return array
    return array.map_blocks(to_numpy, meta=np.empty((0,) * array.ndim, np.result_type(array, 1.0)))


def unusable(
    product: Product, parts: list[Array], weights: Array | None, n_leading: int = 1
) -> Array:
    """Flag the rows that cannot be used, because their weight or any factor is missing.

    If the product allows partial rows, a row is unusable only if all of its factors are missing.
    """
    joined = operator.and_ if product.is_partial else operator.or_
    gaps = functools.reduce(joined, (gaps_in(_unmasked(part), n_leading) for part in parts))
    return gaps if weights is None else gaps | np.isnan(_unmasked(weights))


def split(
    product: Product,
    X: Data,
    weights: Values | None = None,
    *,
    labels: Mapping[str, Values | None] | None = None,
    name: str = "X",
    single: bool = False,
    omit: bool = False,
    lazy: bool = True,
) -> Input:
    """Split a user's data by factor, without validating its rows yet.

    Parameters
    ----------
    product : Product
    X : array, one array per factor, or table
    weights : array-like, shape=[n], or a column's name, optional
    labels : dict, optional
        By an argument's name, such as "groups": a label for each row, or the columns that hold
        them.
    name : str
        What errors call the data.
    single : bool
        Whether a lone point counts as one row.
    omit : bool
        Whether rows that cannot be used get the weight 0.
    lazy : bool
        Whether Dask collections are accepted. If not, they are refused before they are computed.
    """
    given = {key: value for key, value in (labels or {}).items() if value is not None}
    # If there are labels, collect a polars `LazyFrame` once, here. Separate runs of its query for
    # the labels and for the points could give the rows in different orders.
    X = _normalised(product, collected(X) if given else X)
    if not lazy and any(map(is_dask_frame, X if isinstance(X, tuple) else [X])):
        raise TypeError(NOT_LAZY)
    if single and product.kinds is not None and is_row(X):
        X = dict(X)  # type: ignore[arg-type]

    valid_ranges = range_attributes(X)
    with naming_ranges(valid_ranges):
        if is_table(product, X):
            data = _from_table(product, X, weights, single, omit)
        else:
            data = _from_arrays(product, X, weights, name, single)
    data = data._replace(origin=replace(data.origin, valid_ranges=valid_ranges))
    if not lazy and data.is_lazy:
        raise TypeError(NOT_LAZY)
    n_rows = data.parts[0].shape[0]
    if n_rows == 0:
        raise ValueError(f"{name} has no rows in any factor. Pass at least one sample.")
    columns = {}
    for key, wanted in given.items():
        found = labels_of(X, wanted, key)
        # In a table that is a single row, such as a dict of scalars, the label is a scalar too. It
        # is wrapped to make a column.
        is_column = found is not wanted and not isinstance(found, Keys)
        is_lone = single and is_column and np.ndim(found) == 0
        columns[key] = LabelColumn([found] if is_lone else found, key, n_rows)
    data.origin.labels.update(columns)

    if not omit:
        return data
    # Rows that lack a label, such as a group, are dropped. Rows that lack a cluster label are not:
    # clusters are passed to `infer` after the median has been fitted with those rows. A missing
    # cluster label raises an error later.
    unlabelled = [column.gaps for key, column in columns.items() if key != "clusters"]
    return data.without(functools.reduce(operator.or_, unlabelled, unusable(product, *data[:2])))


def columns_of(product: Product, X: Data) -> list[Array]:
    """Return copies of a table's columns as floats, one array per factor, shape=[n_columns, n].

    If `X` is no table, the list is empty.
    """
    X = _normalised(product, X)
    if not is_table(product, X):
        return []
    kinds = product.kinds or ()
    floats = Reader(kinds, None, True).floats(X)[0]
    return [np.array([floats[column] for column in kind.columns]) for kind in kinds]


class StackInput(NamedTuple):
    """A parsed stack, with the labels that its results will get.

    Attributes
    ----------
    stack : Stack
    labelled : Labelled or None
        The dimensions and coordinates, if the input was xarray's.
    variables : list of Variable
        For xarray's input: one for each factor, or one for the whole point.
    styles : dict
        The `Style` of each of a table's columns.
    """

    stack: Stack
    labelled: Labelled | None
    variables: list[Variable]
    styles: dict[str, Any]


def _stack_of_columns(
    product: Product, X: Any, axis: Axis
) -> tuple[tuple[Array, ...], Labelled | None, list[Variable], dict[str, Any]]:
    """Read the input of `batch_median` from a dict with an array for each column.

    `axis` gives the dimensions that index each sample's rows. Return one array of points per
    factor, the xarray dimensions and coordinates (or None), each factor's xarray metadata, and how
    each column is written, such as in dates or in angles from 0 to 360.
    """
    assert product.kinds is not None
    if not isinstance(X, Mapping):
        raise TypeError(
            "X is a table, but batch_median takes stacks: pass a dict with an array for each "
            "column. For a median of each group of a table's rows, use GroupMedians."
        )
    columns = select(X, _columns(product))
    shapes = product.layout.factor_shapes
    labelled = None
    variables = []
    if any(map(is_labelled, columns.values())):
        labelled = Labelled(list(columns.values()), [None] * len(columns), axis)
        columns = dict(zip(columns, labelled.arrays, strict=True))
        own = dict(zip(columns, labelled.variables, strict=True))
        for key, kind, shape in zip(product.labels, product.kinds, shapes, strict=True):
            dims = labelled.fresh(key, len(shape))
            # Only a factor of plain numbers keeps its columns' xarray attributes. The points of
            # other factors, such as the unit vectors of a `LatLon`, are not in their columns'
            # units.
            variables.append(
                Variable.shared([own[c] for c in kind.columns], dims, {dims[0]: list(kind.columns)})
                if isinstance(kind, Numbers)
                else Variable(dims)
            )
    parts, styles = read_stack(product.kinds, shapes, columns)
    return tuple(parts), labelled, variables, styles


def split_stack(product: Product, X: Data, weights: Values | None, axis: Axis) -> StackInput:
    """Split a stack of samples by factor."""
    X = _normalised(product, X)
    layout = product.layout
    if isinstance(weights, str) and isinstance(X, Mapping):
        weights = select(X, [weights], "For weights, X")[weights]
    if is_table(product, X):
        X, labelled, variables, styles = _stack_of_columns(product, X, axis)
    else:
        is_sequence = isinstance(X, tuple | list) and len(X) == product.n_factors
        entries: Any = X if is_sequence else named_entries(product, X, "X")
        labelled = None
        variables = []
        styles = {}
        if is_labelled((entries or [X])[0]):
            shapes = layout.factor_shapes if entries else [layout.shape]
            labelled = Labelled(entries or [X], shapes, axis)
            X = tuple(labelled.arrays) if entries else labelled.arrays[0]
            variables = labelled.variables
    axes: Any = axis if isinstance(axis, tuple) else (axis,)
    if labelled is not None:
        weights = labelled.weights(weights)
        axes = labelled.axes
        X = _with_point_axes(X, layout, len(labelled.leading))
    elif any(isinstance(one, str) for one in axes):
        raise TypeError(f"axis is the name {axis!r}, but X is no xarray object. Pass a number.")
    parts = split_input(product, X, "X", Leading.STACK)[0]
    given = None if weights is None else as_array(weights, "weights", Leading.STACK)
    given = to_reals(given, "weights") if given is not None and given.dtype.kind == "c" else given
    leading = parts[0].shape[: parts[0].ndim - len(layout.factor_shapes[0])]
    return StackInput(Stack.along(axes, parts, given, leading), labelled, variables, styles)


def _with_point_axes(X: Any, layout: Layout, count: int) -> Any:
    """Reshape `X` to its first `count` axes, followed by the full shape of a point.

    `X` is one array, or a tuple with one per factor, and `layout` gives the points' shapes. The
    first `count` axes index samples and rows. If a point's axes were left flattened or omitted, one
    of those `count` axes could later be mistaken for an axis of the point.
    """
    if not isinstance(X, tuple):
        return bare(X).reshape((*X.shape[:count], *layout.shape))
    pairs = zip(X, layout.factor_shapes, strict=True)
    return tuple(bare(part).reshape((*part.shape[:count], *shape)) for part, shape in pairs)


def checked_chunks(product: Product, parts: list[Array], weights: Array) -> list[Chunk]:
    """Validate rows that are split by factor, project them onto the manifold, and chunk them."""
    return [
        make_chunk(product, [part[start:stop] for part in parts], weights[start:stop], start)
        for start, stop in row_ranges(product, len(weights))
    ]


def sample_of(product: Product, data: Input, narrow: bool = False) -> Sample:
    """Validate the rows and their weights, and return them as a `Sample`.

    With `narrow`, covariances that share a null space are fitted within their common range.
    """
    parts, weights, origin = data
    if narrow:
        if data.is_lazy:
            check_lazy_dim(product.dim, _NARROWED if has_covariances(product, parts) else 1)
        product = product.within(common_ranges(product, parts, weights))
        if data.is_lazy:
            check_lazy_dim(product.dim)
    sample: Sample
    if data.is_lazy:
        from geomstats_prodmed.inputs.dask import LazySample

        sample = LazySample.of(product, parts, weights)
    else:
        with naming_ranges(origin.valid_ranges):
            chunks = checked_chunks(product, parts, _shares(weights, len(parts[0])))
        sample = MemorySample(product, chunks)
    sample.origin = origin
    return sample


def _shares(weights: Array | None, n_rows: int) -> Array:
    """Validate the rows' weights and scale them to sum to 1. None gives 1 / `n_rows` each."""
    if weights is None:
        return np.full(n_rows, 1 / n_rows)
    check_weights(weights)
    if not weights.any():
        raise ValueError(NO_ROWS)
    weights = weights / weights.max()
    return weights / weights.sum()


def read(
    product: Product,
    X: Data,
    weights: Values | None = None,
    *,
    labels: Mapping[str, Values | None] | None = None,
    single: bool = False,
    narrow: bool = False,
    omit: bool = False,
    lazy: bool = True,
) -> Sample:
    """Parse a user's data into a `Sample`. The options are those of `split` and `sample_of`."""
    data = split(product, X, weights, labels=labels, single=single, omit=omit, lazy=lazy)
    return sample_of(product, data, narrow)


def restore(product: Product, parts: list[Array], weights: Array | None) -> Sample:
    """Rebuild a sample from the result of `Sample.arrays`, with exactly the same weights."""
    if weights is None or is_lazy(weights):
        return sample_of(product, Input(parts, weights, Origin()))
    return MemorySample(product, checked_chunks(product, parts, weights))


def split_increment(
    product: Product, X: Data, weights: Values | None, omit: bool
) -> tuple[list[Array], Array, Origin]:
    """Return one batch of a stream, in memory: its parts, its weights and its origin.

    The weights are not scaled to sum to 1, and may all be 0.
    """
    X = X.compute() if is_dask_frame(X) else X  # type: ignore[union-attr]
    data = split(product, X, weights, single=True, omit=omit)
    given = np.ones(len(data.parts[0])) if data.weights is None else to_numpy(data.weights)
    check_weights(given)
    if given.max() > _HEAVIEST:
        raise ValueError(
            f"The weight of row {given.argmax()} is above {_HEAVIEST:g}, so a stream's total could "
            "overflow. Scale the weights down."
        )
    return data.parts, given, data.origin


def read_points(
    product: Product, points: Data, name: str, count: int, into_range: bool = False
) -> list[Array]:
    """Parse and validate exactly `count` points, and return one array per factor.

    They may be given whole, by factor or by column. With `into_range`, covariances are first
    projected onto the range within which the product was fitted.
    """
    product = product.partial(False)
    parts = split(product, points, name=name, single=True).parts
    if len(parts[0]) != count:
        raise ValueError(
            f"{name} must be {'one point' if count == 1 else f'{count} points'} of shape "
            f"{product.layout.shape}, but it holds {len(parts[0])}."
        )
    if into_range:
        parts = [*map(projected_onto_range, product.adapters, map(to_numpy, parts))]
    return [part.copy() for part in make_chunk(product, parts, np.ones(count), 0, name).parts]


def read_point(product: Product, point: Data, name: str, into_range: bool = False) -> list[Array]:
    """Parse and validate one point, as `read_points` does, and return its factors."""
    return [part[0] for part in read_points(product, point, name, 1, into_range)]
