"""Splits arrays into one for each factor, and checks their shapes.

Data comes either *by factor*, as one array for each, or *by point*, as one array of whole
points. A sample has one leading axis, its rows. A stack of samples has more, and is read the
same way.
"""

from __future__ import annotations

import contextlib
import enum
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Data, is_lazy, is_tensor, is_traced, to_numpy
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.euclidean import EuclideanAdapter
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.geometry.weights import by_keys
from geomstats_prodmed.inputs.containers import bare, check_indexes, is_dataset
from geomstats_prodmed.inputs.tables.frames import column_of, header
from geomstats_prodmed.inputs.xarray import points_last

#: Passed in place of a factor's `Adapter` when one array holds the points of a product of several
#: factors. A SciPy `Rotation` cannot be such a point, and a Euclidean adapter refuses it.
_NO_ROTATIONS = EuclideanAdapter(1)


class Leading(enum.Enum):
    """Which axes an array may have before the axes of its points."""

    #: The array has exactly one axis before a point's own axes. It indexes the rows.
    ROWS = enum.auto()
    #: The array has one axis of rows before a point's own axes, or is a lone point, read as one
    #: row.
    ROWS_OR_NONE = enum.auto()
    #: The array has one or more axes before a point's own, as when `batch_median` takes many
    #: samples.
    STACK = enum.auto()


def as_array(value: Any, name: str, leading: Leading = Leading.ROWS) -> Any:
    """Return a value as a NumPy or Dask array.

    Numeric arrays keep their type and are not copied, since they are converted chunk by chunk.
    """
    if leading is Leading.STACK and is_traced(value):
        raise TypeError(
            f"batch_median has no gradient, and {name} records one. Detach it, or use "
            "product_median."
        )
    value = bare(value)
    if is_lazy(value):
        if any(math.isnan(length) for length in value.shape):
            raise ValueError(
                f"{name} is a Dask array of unknown size. Call compute_chunk_sizes() on it."
            )
        return value
    if value is None:
        raise TypeError(f"{name} must be an array, not None.")
    # NumPy has no bfloat16, so tensors of two-byte numbers go through `to_numpy` below.
    if is_tensor(value) and value.element_size() > 2:
        value = value.detach().cpu().resolve_conj().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if not np.ma.isMaskedArray(value):
            return np.asarray(value)
        if leading is Leading.STACK:
            return value
    return to_numpy(value, name)


def _as_points(array: Any, shape: tuple[int, ...], leading: Leading) -> Any:
    """Reshape an array so that its last axes are a point's `shape`, or return None.

    A point may also come flattened, as a bare number if it has one entry, or as a column vector.
    The enum `leading` says how many axes are allowed before the point's. The result is None if the
    array does not fit.
    """
    size = math.prod(shape)
    forms = [shape, (size,)]
    if size == 1:
        forms.append(())
    elif len(shape) == 1:
        forms.append((size, 1))
    # A point can be written in several shapes. For each one that matches the array's last axes,
    # count the axes before them, to see whether that number is allowed.
    counts = [
        array.ndim - len(form)
        for form in forms
        if array.shape[max(array.ndim - len(form), 0) :] == form
    ]
    for count in counts:
        if count == 1 or (count > 1 and leading is Leading.STACK):
            return array.reshape((*array.shape[:count], *shape))
    if 0 in counts and leading is Leading.ROWS_OR_NONE:
        return array.reshape((1, *shape))
    return None


def _needs(shape: tuple[int, ...], leading: Leading) -> str:
    """Return the part of an error message that says which shape is needed.

    `shape` is that of one point. The enum `leading` says how many axes are allowed before a
    point's.
    """
    if leading is Leading.STACK:
        return f"its last axes, after one or more leading ones, must have shape {shape}"
    return f"each row from row 0 on must have shape {shape}"


def _array_of(
    adapter: Adapter, shape: tuple[int, ...], value: object, name: str, leading: Leading
) -> Any:
    """Turn `value`, such as a `DataArray` or a SciPy `Rotation`, into a plain array.

    `shape` is that of one point, and the enum `leading` says how many axes are allowed before a
    point's. `adapter` represents the manifold, and converts a `Rotation` to its points. `name` is
    what errors call the data.
    """
    if leading is not Leading.STACK:
        value = points_last(value, shape)
    elif isinstance(value, list | tuple) and value and all(isinstance(v, Rotation) for v in value):
        value = [from_scipy(adapter, rotations, name) for rotations in value]
    return as_array(from_scipy(adapter, value, name), name, leading)


def _by_factor(product: Product, X: Sequence[object], name: str, leading: Leading) -> list[Any]:
    """Turn `X`, which has one entry per factor, into one array of points per factor.

    All the arrays must agree in the axes before a point's own, such as the number of rows.
    The enum `leading` says how many such axes are allowed.
    """
    parts = []
    outer = []
    check_indexes(dict(zip(product.names, X, strict=True)))
    for label, adapter, value in zip(product.names, product.adapters, X, strict=True):
        place = f"In {name}, {label}"
        array = _array_of(adapter, adapter.shape, value, place, leading)
        points = _as_points(array, adapter.shape, leading)
        if points is None:
            raise ValueError(
                f"{place} has shape {array.shape}, but {_needs(adapter.shape, leading)}."
                f"{adapter.hint(array.shape)}"
            )
        parts.append(points)
        outer.append(points.shape[: points.ndim - len(adapter.shape)])
        if outer[-1] != outer[0]:
            own, first = (
                f"{axes[0]} rows" if len(axes) == 1 else f"the leading axes {axes}"
                for axes in (outer[-1], outer[0])
            )
            raise ValueError(
                f"{place} has {own}, but {product.names[0]} has {first}. Give every factor one "
                "row per sample."
            )
    return parts


def _by_point(product: Product, X: Data, name: str, leading: Leading) -> list[Any]:
    """Read `X` as one array with all factors in each row, and split it by factor.

    The enum `leading` says how many axes are allowed before a point's own. `name` is what errors
    call the data.
    """
    adapter = product.adapters[0] if product.n_factors == 1 else _NO_ROTATIONS
    array = _array_of(adapter, product.layout.shape, X, name, leading)
    points = _as_points(array, product.layout.shape, leading)
    if points is None:
        raise ValueError(
            f"{name} has shape {array.shape}, but {_needs(product.layout.shape, leading)} to "
            f"hold {', '.join(product.names)}. Pass such rows, or a tuple with one array per "
            f"factor.{_hints(product, array.shape)}"
        )
    return product.layout.pieces(points)


def _hints(product: Product, shape: tuple[int, ...]) -> str:
    """Return advice for an error about data of the wrong shape, or "" if there is none."""
    if product.kinds is not None:
        return " A table_space finds its columns by name, so pass a frame or a dict of columns."
    return "".join(dict.fromkeys(adapter.hint(shape) for adapter in product.adapters))


def from_scipy(adapter: Adapter, value: object, name: str) -> object:
    """Turn SciPy's rotations into the factor's points, and pass anything else through."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Rotation) for v in value):
        value = Rotation.concatenate(value)
    if type(value).__name__ == "RigidTransform":
        raise TypeError(f"{name} is a RigidTransform. Split it with from_poses, for pose_space().")
    if not isinstance(value, Rotation):
        return value
    points = adapter.from_rotation(value)
    if points is None:
        raise TypeError(
            f"{name} is a SciPy Rotation, which only an SO(3) factor takes. Use "
            "SpecialOrthogonal(3), or pose_space() with a tuple (rotations, translations)."
        )
    return points


def named_entries(product: Product, X: Data, name: str) -> list[Any] | None:
    """Return each factor's entry of a dict or a frame, or None if `X` has no such names."""
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)
    fits = product.keys is not None and {*product.keys} <= {*(header(X) or ())}
    if fits and (is_dataset(X) or not is_dict):
        return [column_of(X, key) for key in product.keys or ()]
    return by_keys(X, product.keys, name) if is_dict else None  # type: ignore[arg-type]


def split_input(
    product: Product, X: Data, name: str = "X", leading: Leading = Leading.ROWS
) -> tuple[list[Any], bool]:
    """Return one unchecked array per factor, and whether `X` was given by factor."""
    entries = named_entries(product, X, name)
    if entries is not None:
        return _by_factor(product, entries, name, leading), True
    if not isinstance(X, tuple | list):
        return _by_point(product, X, name, leading), False
    if not X:
        raise ValueError(f"{name} has no rows. Pass at least one sample.")
    if len(X) != product.n_factors:
        try:
            return _by_point(product, X, name, leading), False
        except ValueError as error:
            raise ValueError(
                f"{name} has {len(X)} entries, so it is not one array for each of the "
                f"{product.n_factors} factors. Read as rows: {error}"
            ) from None
    nested = isinstance(X, list) and not all(hasattr(entry, "shape") for entry in X)
    if nested and leading is Leading.STACK:
        # The input of `batch_median` may have any number of leading axes, so a nested list can
        # often be read both as one array with all factors in each row and as one array per factor.
        # The single array is tried first.
        with contextlib.suppress(ValueError, TypeError):
            return _by_point(product, X, name, leading), False
    try:
        parts = _by_factor(product, X, name, leading)
    except ValueError as error:
        try:
            return _by_point(product, X, name, leading), False
        except ValueError:
            raise error from None
    alike = len({adapter.shape for adapter in product.adapters}) == 1
    if nested and alike and isinstance(X[0], list) and len(parts[0]) == len(X) > 1:
        raise ValueError(
            f"{name} is a nested list that reads both as {len(X)} rows and as "
            f"{len(X)} factors. Pass a NumPy array of rows, or a tuple of factors."
        )
    return parts, True
