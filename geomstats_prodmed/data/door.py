"""The one place where data is checked and split into factors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, is_lazy, to_numpy
from geomstats_prodmed._typing import Data, Values
from geomstats_prodmed.data.chunk import Chunk, check_weights, make_chunk, row_ranges
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.geometry.product import Product


def _as_array(value: Any, name: str) -> Any:
    """Leave Dask and plain numeric arrays whole: they are converted chunk by chunk."""
    if is_lazy(value):
        if any(math.isnan(length) for length in value.shape):
            raise ValueError(
                f"{name} is a Dask array of unknown size. Call compute_chunk_sizes() on it."
            )
        return value
    if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biuf":
        return np.asarray(value)
    if value is None:
        raise TypeError(f"{name} must be an array, not None.")
    return to_numpy(value, name)


def _as_rows(array: Any, shape: tuple[int, ...], single: bool) -> Any:
    """Return the array with shape [n, *shape], or None if it has no such reading."""
    size = math.prod(shape)
    if array.ndim and array.shape[1:] == shape:
        return array
    if (array.ndim == 2 and array.shape[1] == size) or (array.ndim == 1 and size == 1):
        return array.reshape((array.shape[0], *shape))
    if single and (array.shape in (shape, (size,)) or (size == 1 and not array.ndim)):
        return array.reshape((1, *shape))
    return None


def _by_factor(product: Product, X: Sequence[object], name: str, single: bool) -> list[Any]:
    parts = []
    for label, adapter, value in zip(product.names, product.adapters, X, strict=True):
        array = _as_array(value, f"In {name}, {label}")
        rows = _as_rows(array, adapter.shape, single)
        if rows is None:
            raise ValueError(
                f"In {name}, {label} has shape {array.shape}, but each row from row 0 "
                f"on must have shape {adapter.shape}.{_hint(product)}"
            )
        parts.append(rows)
        if len(rows) != len(parts[0]):
            raise ValueError(
                f"In {name}, {label} has {len(rows)} rows, but {product.names[0]} has "
                f"{len(parts[0])}. Give every factor one row per sample."
            )
    return parts


def _by_point(product: Product, X: Data, name: str, single: bool) -> list[Any]:
    array = _as_array(X, name)
    rows = _as_rows(array, product.layout.shape, single)
    if rows is None:
        raise ValueError(
            f"{name} has shape {array.shape}, but each row from row 0 on must have shape "
            f"{product.layout.shape} to hold {', '.join(product.names)}. Pass such rows, "
            f"or a tuple with one array per factor.{_hint(product)}"
        )
    return product.layout.split(rows)


def _hint(product: Product) -> str:
    if any("Hypersphere" in name for name in product.names):
        return " A sphere takes unit vectors: see from_latlon and from_angles."
    return ""


def split_input(
    product: Product, X: Data, name: str = "X", single: bool = False
) -> tuple[list[Any], bool]:
    """Return one unchecked array per factor, and whether `X` came that way.

    With `single`, a lone point counts as one row.
    """
    if not isinstance(X, tuple | list):
        return _by_point(product, X, name, single), False
    if not X:
        raise ValueError(f"{name} has no rows. Pass at least one sample.")
    if len(X) != product.n_factors:
        try:
            return _by_point(product, X, name, single), False
        except ValueError as error:
            raise ValueError(
                f"{name} has {len(X)} entries, so it is not one array for each of the "
                f"{product.n_factors} factors. Read as rows: {error}"
            ) from None
    try:
        parts = _by_factor(product, X, name, single)
    except ValueError as error:
        try:
            return _by_point(product, X, name, single), False
        except ValueError:
            raise error from None
    if isinstance(X, list) and isinstance(X[0], list) and len(parts[0]) == len(X) > 1:
        shapes = {adapter.shape for adapter in product.adapters}
        if len(shapes) == 1:
            raise ValueError(
                f"{name} is a nested list that reads both as {len(X)} rows and as "
                f"{len(X)} factors. Pass a NumPy array of rows, or a tuple of factors."
            )
    return parts, True


def _read_weights(weights: Any, n_rows: int) -> Any:
    weights = weights if is_lazy(weights) else to_numpy(weights, "weights")
    if _as_array(weights, "weights").shape != (n_rows,):
        raise ValueError(
            f"weights has shape {weights.shape}, but X has {n_rows} rows. Pass one weight per row."
        )
    return weights


def _split_rows(product: Product, X: Data, weights: Any, single: bool) -> tuple[list[Any], Any]:
    parts = split_input(product, X, single=single)[0]
    if not len(parts[0]):
        raise ValueError("X has no rows in any factor. Pass at least one sample.")
    return parts, None if weights is None else _read_weights(weights, len(parts[0]))


def _chunks(product: Product, parts: list[Any], weights: Array) -> list[Chunk]:
    return [
        make_chunk(product, [part[start:stop] for part in parts], weights[start:stop], start)
        for start, stop in row_ranges(product, len(weights))
    ]


def read(product: Product, X: Data, weights: Values | None = None, single: bool = False) -> Sample:
    """Check data and sample weights, and return them as a sample."""
    parts, weights = _split_rows(product, X, weights, single)
    if is_lazy(weights) or any(is_lazy(part) for part in parts):
        from geomstats_prodmed.data.lazy import LazySample

        return LazySample.of(product, parts, weights)
    if weights is None:
        weights = np.broadcast_to(1 / len(parts[0]), len(parts[0]))
        weights = np.ascontiguousarray(weights)
    else:
        check_weights(weights)
        if not weights.any():
            raise ValueError("All weights are 0. Give at least one row a positive weight.")
        weights = weights / weights.max()
        weights /= weights.sum()
    return MemorySample(product, _chunks(product, parts, weights))


def restore(product: Product, parts: list[Array], weights: Array | None) -> Sample:
    """Undo `Sample.arrays`, to the last digit."""
    if weights is None or is_lazy(weights):
        return read(product, tuple(parts), weights)
    return MemorySample(product, _chunks(product, parts, weights))


def read_batch(product: Product, X: Data, weights: Any) -> list[Chunk]:
    """Check one batch of a stream. Its weights stay as given, and may all be 0."""
    parts, weights = _split_rows(product, X, weights, single=True)
    weights = np.ones(len(parts[0])) if weights is None else to_numpy(weights)
    check_weights(weights)
    if weights.max() > 1e150:
        raise ValueError(
            f"The weight of row {weights.argmax()} is above 1e150, so a stream's total could "
            "overflow. Scale the weights down."
        )
    return _chunks(product, parts, weights)


def read_point(product: Product, point: Any, name: str) -> list[Array]:
    """Check one point, given whole or factor by factor."""
    parts = split_input(product, point, name, single=True)[0]
    if len(parts[0]) != 1:
        raise ValueError(
            f"{name} must be one point of shape {product.layout.shape}, but it holds "
            f"{len(parts[0])}."
        )
    return [part[0].copy() for part in make_chunk(product, parts, np.ones(1), 0, name).parts]
