"""The method of `flat`, compiled by numba, on products of flat, spherical and projective factors.

Only this package imports numba. This module compiles the kernels, and keeps them on disk.
"""

import functools
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.solver.batched.compiled import descent, geometry, problems, sliding

if numba.config.DISABLE_JIT:
    raise ImportError("Without its compiler, numba is far slower than the NumPy kernels.")

KINDS = geometry.KINDS

#: numba's type of a contiguous vector of integers.
_INTEGERS = types.int64[::1]
#: numba's type of a contiguous matrix of floats.
_TABLE = types.float64[:, ::1]


#: The name under which the kernel for moving medians of one column is cached.
SLIDING = "slide"

_NOTICE = (
    "geomstats_prodmed is compiling a kernel with numba. That takes some seconds, once. "
    "Set PRODMED_NUMBA=0 to do without."
)

_loaded: dict[str, Callable[..., None]] = {}
_LOCK = threading.Lock()


@functools.cache
def _fingerprint() -> str:
    """Return a hash of the kernels' source and constants, which goes into their names in the cache.

    numba's own check looks only at the file of the outermost function, and would miss other
    changes.
    """
    digest = hashlib.sha256()
    for module in (descent, geometry, problems, sliding):
        numbers = {k: v for k, v in vars(module).items() if isinstance(v, int | float)}
        digest.update(Path(str(module.__file__)).read_bytes() + repr(numbers).encode())
    return digest.hexdigest()[:12]


def name_of_solver(dtype: np.dtype[Any]) -> str:
    """Return the name of the general kernel for data of a type."""
    return f"solve_{_as_read(dtype).name}"


def _as_read(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return `dtype` if the kernel can read such data as it is, and else float64."""
    return dtype if dtype.isnative and dtype.char in "bBhHiIlLqQfd" else np.dtype(float)


def is_loaded(name: str) -> bool:
    """Tell whether this process can run a kernel at once."""
    return name in _loaded


def is_on_disk(name: str) -> bool:
    """Tell whether numba's cache has an index of this version of a kernel, for this Python."""
    folder = _cache_folder()
    version = f"py{sys.version_info.major}{sys.version_info.minor}"
    return folder is not None and any(folder.glob(f"*{name}_{_fingerprint()}*.{version}*.nbi"))


@functools.cache
def _cache_folder() -> Path | None:
    """Return the folder in which numba caches the kernels, or None if none can be written to."""
    try:
        return Path(numba.njit(cache=True)(sliding.slide).stats.cache_path)
    except (RuntimeError, OSError):
        return None


def _kernel(
    name: str, function: Callable[..., None], signature: tuple[Any, ...]
) -> Callable[..., None]:
    """Return `function` compiled for `signature`, and keep it in memory under `name`.

    A kernel that is not yet in memory is read from numba's cache on disk, or else compiled with a
    notice on stderr.
    """
    with _LOCK:
        if name not in _loaded:
            if not is_on_disk(name):
                print(_NOTICE, file=sys.stderr, flush=True)
            function.__qualname__ = f"{name}_{_fingerprint()}"
            _loaded[name] = _compiled(function, signature)
        return _loaded[name]


def _compiled(function: Callable[..., None], signature: tuple[Any, ...]) -> Callable[..., None]:
    """Compile `function` for one signature, using numba's disk cache if possible."""
    try:
        kernel = numba.njit(cache=True, **geometry.OPTIONS)(function)
        try:
            kernel.compile(signature)
        except (EOFError, pickle.UnpicklingError):
            # These errors mean that a cache file is truncated. `recompile` empties the cache's
            # index, so that the next attempt does not read that file.
            kernel.recompile()
            kernel.compile(signature)
    except (RuntimeError, OSError):
        # If numba has no writable folder for its cache, compile without caching.
        return numba.njit(signature, **geometry.OPTIONS)(function)
    kernel.disable_compile()
    return kernel


def _given(kind: Any, ndim: int) -> Any:
    """Return numba's type of a read-only array of dtype `kind`, in any memory layout."""
    return types.Array(kind, ndim, "A", readonly=True)


@functools.cache
def _solver(dtype: np.dtype[Any]) -> Callable[..., None]:
    """Return the kernel that finds a block's medians, compiled for rows of `dtype`."""
    given = _given(numba.from_dtype(dtype), 3), _given(types.boolean, 3), _given(types.float64, 2)
    settings = (
        _INTEGERS,
        _INTEGERS,
        types.boolean,
        types.int64[:, ::1],
        _TABLE,
        _TABLE,
        types.float64,
    )
    results = _TABLE, types.boolean, types.float64[:, :, ::1], _INTEGERS, types.boolean[::1]
    return _kernel(
        name_of_solver(dtype),
        problems.solve_all,
        (*given, *settings, *results, types.int64[:, ::1]),
    )


def solve(data: Array, mask: Array, weights: Array, *arguments: Any) -> None:
    """Run the compiled `problems.solve_all`, on data of any real type."""
    data = np.require(data, _as_read(data.dtype), "A")
    _solver(data.dtype)(data, mask, np.require(weights, float, "A"), *arguments)


def slide(values: Array, starts: Array, sizes: Array) -> Array:
    """Return each window's count, median, and lower and upper spread, shape=[4, B]."""
    found = np.full((4, len(starts)), np.nan)
    signature = (_given(types.float64, 1), _INTEGERS, _INTEGERS, _TABLE)
    _kernel(SLIDING, sliding.slide, signature)(values, starts, sizes, found)
    return found
