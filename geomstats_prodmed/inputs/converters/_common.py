"""Checks that the converters share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geomstats_prodmed._arrays import Array, Values, is_traced, to_reals
from geomstats_prodmed.factors.validation import BadRowError
from geomstats_prodmed.inputs.containers import caution


def require(good: Array, name: str, problem: str) -> None:
    """Raise an error that names the first row in which the flags `good` are not all true."""
    if not np.all(good):
        row = np.unravel_index(np.argmin(good), good.shape)[0] if good.ndim else 0
        raise ValueError(f"In {name}, row {row} {problem}.")


def keeps_graph(values: object) -> bool:
    """Tell whether `values` is a single array that records a gradient, which slices keep."""
    return is_traced(values) and hasattr(values, "shape")


def detached(values: Values, name: str) -> Array:
    """Return the values as float64, and warn if they lose a recorded gradient by that."""
    if is_traced(values):
        caution(
            f"{name} records a gradient, which this converter drops. Detach it, or convert it with "
            "your backend's own functions."
        )
    return to_reals(values, name)


def finite(values: Values, name: str) -> Array:
    """Return the values as float64. An error names the first row with a NaN or an infinity."""
    array = detached(values, name)
    require(np.isfinite(array), name, "is missing or infinite. Drop the row or fill in the value")
    return array


def checked(prepare: Callable[[Array], Array], points: Array, point_ndim: int, name: str) -> Array:
    """Validate points with a factor's `prepare`, and return them along one leading axis.

    A point has `point_ndim` axes. An error names the row along the first leading axis.
    """
    rows = points.reshape(-1, *points.shape[points.ndim - point_ndim :])
    try:
        return prepare(rows) if len(rows) else rows
    except BadRowError as error:
        per_row = len(rows) // len(points) if points.ndim > point_ndim else 1
        raise ValueError(f"In {name}, row {error.row // per_row} {error.problem}.") from None
