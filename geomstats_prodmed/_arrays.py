"""Arrays at the package's edge: any container in, the active backend's out.

Everything between computes in NumPy float64.
"""

import sys
from typing import Any

import geomstats.backend as gs
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)

#: Bytes that one dense result (a covariance, a kernel, a basis) may take.
MEMORY_LIMIT = 2**30


def is_tensor(value: Any) -> bool:
    """Tell whether `value` is a PyTorch tensor, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_box(value: Any) -> bool:
    """Tell whether autograd is tracing `value`."""
    tracer = sys.modules.get("autograd.tracer")
    return tracer is not None and tracer.isbox(value)


def is_lazy(value: Any) -> bool:
    """Tell whether `value` is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def to_numpy(value: Any, name: str = "The input") -> Array:
    """Return `value` as float64, with masked entries as NaN. May share memory."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if is_box(value):
        return to_numpy(value._value, name)
    if is_tensor(value):
        value = value.detach().cpu()
        value = (value if value.is_complex() else value.double()).numpy()
    elif isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, to_numpy(value.data, name))
    elif isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
        value = [to_numpy(item, name) for item in value]
    elif hasattr(value, "isna") and value.isna().to_numpy().any():
        value = value.astype(object).mask(value.isna(), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. Give every row the same shape; for a nested "
            "product, join its parts with embed_to_product."
        ) from None
    if array.dtype.kind in "biufO":
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            pass
    raise TypeError(
        f"{name} must hold real numbers, but it is a {type(value).__name__} of "
        f"{array.dtype}. Convert it to floats, and leave out labels and dates."
    )


def to_backend(array: Any) -> Any:
    """Return a copy of a NumPy array as an array of geomstats' active backend."""
    return array if is_lazy(array) else gs.from_numpy(np.array(array, order="C"))


def check_memory(what: str, n_floats: int, remedy: str) -> None:
    """Refuse a dense result above `MEMORY_LIMIT` before any of it is computed."""
    if 8 * n_floats > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {8 * n_floats / 2**30:.1f} GiB of memory, and the "
            f"limit is {MEMORY_LIMIT / 2**30:g} GiB. {remedy}"
        )
