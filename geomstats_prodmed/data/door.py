"""The one place where data is checked and split into factors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, is_lazy, to_numpy
from geomstats_prodmed._typing import Data, Values
from geomstats_prodmed.data.chunk import Chunk, check_weights, make_chunk, row_ranges
from geomstats_prodmed.data.ranges import common_ranges
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.geometry.adapters.base import Adapter
from geomstats_prodmed.geometry.adapters.euclidean import EuclideanAdapter
from geomstats_prodmed.geometry.product import Product

#: Sums of squares of weights below this cannot overflow.
_HEAVIEST = 1e150

_NO_ROTATIONS = EuclideanAdapter(1)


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
        place = f"In {name}, {label}"
        array = _as_array(_from_scipy(adapter, value, place), place)
        rows = _as_rows(array, adapter.shape, single)
        if rows is None:
            raise ValueError(
                f"In {name}, {label} has shape {array.shape}, but each row from row 0 "
                f"on must have shape {adapter.shape}.{adapter.hint(array.shape)}"
            )
        parts.append(rows)
        if len(rows) != len(parts[0]):
            raise ValueError(
                f"In {name}, {label} has {len(rows)} rows, but {product.names[0]} has "
                f"{len(parts[0])}. Give every factor one row per sample."
            )
    return parts


def _by_point(product: Product, X: Data, name: str, single: bool) -> list[Any]:
    whole = product.adapters[0] if product.n_factors == 1 else _NO_ROTATIONS
    array = _as_array(_from_scipy(whole, X, name), name)
    rows = _as_rows(array, product.layout.shape, single)
    if rows is None:
        raise ValueError(
            f"{name} has shape {array.shape}, but each row from row 0 on must have shape "
            f"{product.layout.shape} to hold {', '.join(product.names)}. Pass such rows, "
            f"or a tuple with one array per factor.{_hints(product, array.shape)}"
        )
    return product.layout.split(rows)


def _hints(product: Product, shape: tuple[int, ...]) -> str:
    return "".join(dict.fromkeys(adapter.hint(shape) for adapter in product.adapters))


def _from_scipy(adapter: Adapter, value: object, name: str) -> object:
    """Turn SciPy's rotations into the factor's points, and pass anything else through."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Rotation) for v in value):
        value = Rotation.concatenate(value)
    if type(value).__name__ == "RigidTransform":
        raise TypeError(f"{name} is a RigidTransform. Split it with from_poses, for pose_space().")
    if not isinstance(value, Rotation):
        return value
    if (points := adapter.from_rotation(value)) is None:
        raise TypeError(
            f"{name} is a SciPy Rotation, which only an SO(3) factor takes. Use "
            "SpecialOrthogonal(3), or pose_space() with a tuple (rotations, translations)."
        )
    return points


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


def checked_chunks(product: Product, parts: list[Any], weights: Array) -> list[Chunk]:
    """Check and project rows that are already split by factor."""
    return [
        make_chunk(product, [part[start:stop] for part in parts], weights[start:stop], start)
        for start, stop in row_ranges(product, len(weights))
    ]


def read(
    product: Product,
    X: Data,
    weights: Values | None = None,
    *,
    single: bool = False,
    narrow: bool = False,
) -> Sample:
    """Check data and sample weights, and return them as a sample.

    With `narrow`, the sample's product is held to the range that its covariances share.
    """
    parts, weights = _split_rows(product, X, weights, single)
    if narrow:
        product = product.within(common_ranges(product, parts, weights))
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
    return MemorySample(product, checked_chunks(product, parts, weights))


def restore(product: Product, parts: list[Array], weights: Array | None) -> Sample:
    """Undo `Sample.arrays`, to the last digit."""
    if weights is None or is_lazy(weights):
        return read(product, tuple(parts), weights)
    return MemorySample(product, checked_chunks(product, parts, weights))


def split_batch(product: Product, X: Data, weights: Values | None) -> tuple[list[Array], Array]:
    """Return a batch of a stream, its rows unchecked. Weights stay as given, and may all be 0."""
    parts, given = _split_rows(product, X, weights, single=True)
    given = np.ones(len(parts[0])) if given is None else to_numpy(given)
    check_weights(given)
    if given.max() > _HEAVIEST:
        raise ValueError(
            f"The weight of row {given.argmax()} is above {_HEAVIEST:g}, so a stream's total could "
            "overflow. Scale the weights down."
        )
    return parts, given


def read_point(product: Product, point: Any, name: str) -> list[Array]:
    """Check one point, given whole or factor by factor."""
    parts = split_input(product, point, name, single=True)[0]
    if len(parts[0]) != 1:
        raise ValueError(
            f"{name} must be one point of shape {product.layout.shape}, but it holds "
            f"{len(parts[0])}."
        )
    return [part[0].copy() for part in make_chunk(product, parts, np.ones(1), 0, name).parts]
