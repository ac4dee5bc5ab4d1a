"""Types and checks for the values that enter the package, and conversion to and from NumPy.

Any container is accepted as input, and results are arrays of geomstats' backend. Everything
between computes in NumPy's double precision. A point may be complex, but its coordinates are
real, and the solver works only with those.
"""

import contextlib
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import geomstats.backend as gs
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from geomstats_prodmed._foreign import unboxed

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)

#: Added to a divisor that may be 0. It is too small to change any divisor that real data give.
TINY = 1e-300

#: The most bytes that one dense result, such as a covariance or a basis, may take.
MEMORY_LIMIT = 2**30

#: The end of the error message for a column of Shapely or GeoPandas objects.
GEOMETRIES = (
    "geometries. Take their coordinates as columns, as in "
    "frame.assign(lat=frame.geometry.y, lon=frame.geometry.x)"
)


class Shaped(Protocol):
    """An array that NumPy's own types do not cover: a tensor, a Dask array or a table."""

    @property
    def shape(self) -> tuple[Any, ...]:
        """The length of each axis."""


#: An array of geomstats' active backend: NumPy, autograd or PyTorch. It is annotated as a NumPy
#: array whichever backend is active.
BackendArray: TypeAlias = NDArray[Any]

Values: TypeAlias = ArrayLike | Shaped

#: A sample as users may pass it: one array with all factors in each row, one array for each factor,
#: or a table.
Data: TypeAlias = Values | Sequence[Values | Rotation] | Mapping[str, Values | Rotation] | Rotation

#: The weights of the factors' squared distances: one per factor, or for two factors a number α in
#: (0, 2), which means (α, 2 − α).
Alpha: TypeAlias = Values | Mapping[str, float] | None

Seed: TypeAlias = int | np.random.Generator | None

#: A scalar function of a point of the space, such as its latitude, for which a confidence interval
#: is wanted.
Summary: TypeAlias = Callable[[BackendArray], ArrayLike]


def is_tensor(value: object) -> bool:
    """Tell whether `value` is a PyTorch tensor, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_box(value: object) -> bool:
    """Tell whether autograd is tracing `value`."""
    tracer = sys.modules.get("autograd.tracer")
    return tracer is not None and tracer.isbox(value)


def is_traced(value: object) -> bool:
    """Tell whether a gradient is being recorded for `value`, or for an entry of it."""
    if isinstance(value, list | tuple | dict):
        return any(map(is_traced, value.values() if isinstance(value, dict) else value))
    return is_box(value) or (is_tensor(value) and getattr(value, "requires_grad", False))


def is_lazy(value: object) -> bool:
    """Tell whether `value` is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def _may_hold_arrays(item: object) -> bool:
    """Tell whether a list's entry may be an array, or contain arrays.

    Such entries are converted one by one, since `np.asarray` on the whole list would lose their
    masks, and cannot read arrays that record a gradient.
    """
    if isinstance(item, list | tuple) and item:
        return isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) > 0
    return hasattr(item, "shape")


def to_numpy(value: Any, name: str = "The input") -> Array:
    """Return `value` as float64 or complex128, with masked entries as NaN. May share memory."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if is_box(value):
        return to_numpy(unboxed(value), name)
    if is_tensor(value):
        value = value.detach().cpu()
        value = (value.resolve_conj() if value.is_complex() else value.double()).numpy()
    elif isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, to_numpy(value.data, name))
    elif isinstance(value, list | tuple) and any(map(_may_hold_arrays, value)):
        value = [to_numpy(item, name) for item in value]
    elif hasattr(value, "isna") and not hasattr(value, "dask") and np.asarray(value.isna()).any():
        value = np.where(np.asarray(value.isna()), np.nan, np.asarray(value, dtype=object))
    elif type(value).__module__.startswith("scipy.sparse"):
        raise TypeError(
            f"{name} is sparse, and sparse input is not supported. Call toarray() on it."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. Give every row the same shape; for a nested "
            "product, join its parts with embed_to_product."
        ) from None
    cause = ""
    if array.dtype == object and array.size and hasattr(array.flat[0], "geom_type"):
        raise TypeError(f"{name} holds {GEOMETRIES}.")
    if array.dtype.kind in "biufcO":
        kinds = {*map(type, array.flat)} if array.dtype == object else {array.dtype.type}
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        try:
            return array.astype(complex if is_complex else float, copy=False)
        except (TypeError, ValueError) as error:
            cause = f" ({error})"
    raise TypeError(
        f"{name} must hold real numbers, but it is a {type(value).__name__} of "
        f"{array.dtype}{cause}. Convert it to floats and leave out labels, or read a table's "
        "columns, dates and durations included, through table_space."
    )


def to_reals(value: Any, name: str = "The input") -> Array:
    """Return `to_numpy(value)`, or raise `TypeError` if the value is complex."""
    array = to_numpy(value, name)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must hold real numbers, but it is complex. Pass its real and imaginary parts "
            "separately. Only the points of a complex space may be complex."
        )
    return array


def real_entries(rows: Array, is_complex: bool) -> Array:
    """Flatten rows. A complex entry becomes its real part, followed by its imaginary part."""
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return np.ascontiguousarray(flat, complex).view(float) if is_complex else flat


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes, which for real matrices are views."""
    return matrices.conj().swapaxes(-1, -2)


def to_backend(array: Any) -> Any:
    """Return a copy of a NumPy array as an array of geomstats' active backend."""
    return array if is_lazy(array) else gs.from_numpy(np.array(array, order="C"))


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Have geomstats make its constants in float64, whatever PyTorch's default type is."""
    if not gs.__name__.endswith("pytorch"):
        yield
        return
    torch = sys.modules["torch"]
    default = torch.get_default_dtype()
    if default == torch.float64:
        yield
        return
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def check_memory(what: str, n_floats: int, remedy: str) -> None:
    """Refuse a dense result above `MEMORY_LIMIT` before any of it is computed."""
    if 8 * n_floats > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {8 * n_floats / 2**30:.1f} GiB of memory, and the "
            f"limit is {MEMORY_LIMIT / 2**30:g} GiB. {remedy}"
        )


def check_number(value: object, name: str, low: float, high: float, integer: bool = False) -> None:
    """Require a number, or an integer, with low < value < high. Both bounds are excluded."""
    kind = "an integer" if integer else "a number"
    wanted_type = numbers.Integral if integer else numbers.Real
    if isinstance(value, bool) or not isinstance(value, wanted_type):
        raise TypeError(f"{name} must be {kind}, not {value!r}.")
    if not low < value < high:  # type: ignore[operator]
        if integer:
            bounds = f"of at least {low + 1}" if high == np.inf else f"from {low + 1} to {high - 1}"
        else:
            bounds = f"strictly between {low} and {high}"
        raise ValueError(f"{name} must be {kind} {bounds}, not {value}.")


def check_flag(value: object, name: str) -> None:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
