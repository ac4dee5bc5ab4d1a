"""Whether numba's kernels are worth their start, which takes up to a quarter of a minute.

A process stays in NumPy until that has cost it about as much as the start would, the job at hand
included. This is the break-even rule of the ski rental problem, under which the total time is at
most about twice that of the better choice. Work is counted in numbers and not timed, so the choice
does not depend on the machine's load.
"""

import functools
import os
import sys
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from geomstats_prodmed.geometry.product import Product

#: Products of a higher dimension than this stay in NumPy. The compiled kernel forms the Hessian by
#: plain loops, which BLAS beats there.
_MOST_DIM = 24

#: A job of fewer numbers (rows times coordinates) than this takes NumPy under a tenth of a second.
#: By default it never uses numba, so that its last digits do not depend on what the process has
#: compiled before.
_SMALL_JOB = 2**19

#: The seconds that NumPy's kernels take for each coordinate of each row. Measured times, for stacks
#: and moving windows on flat factors, spheres and poses, were 0.3 to 2 times this. It is used only
#: to weigh the time spent in NumPy against that of loading or compiling numba's kernels.
_NUMPY_SECONDS = 1e-7

#: Importing numba and reading a kernel from the disk take at most about this many seconds.
_LOADING_SECONDS = 1.5

#: numba takes about this many seconds to compile the kernel for medians on any product of flat,
#: spherical and projective factors.
_COMPILING_SECONDS = 16.0

#: Compiling the kernel for moving windows over one column takes about this many seconds.
_COMPILING_SLIDE_SECONDS = 3.0

#: The total size, in rows times coordinates, of all jobs that this process has solved in NumPy.
#: Once it is large enough, numba's kernels are worth loading or compiling.
_numbers_in_numpy = 0


@functools.cache
def kernels() -> ModuleType | None:
    """Return the package of compiled kernels, or None if numba cannot be used."""
    try:
        from geomstats_prodmed.solver.batched import compiled
    except Exception:
        # Catch every error, since importing a numba that does not suit this NumPy or system can
        # raise many kinds.
        return None
    return compiled


def count_numpy_work(n_rows: int, dim: int) -> None:
    """Record that NumPy has solved problems with so many rows in all."""
    global _numbers_in_numpy
    _numbers_in_numpy += n_rows * (dim + 1)


def worth_compiling(
    product: Product, n_rows: float, dtype: DTypeLike = float, slides: bool = False
) -> bool:
    """Tell whether a job should be solved by numba's kernels, and not in NumPy.

    Parameters
    ----------
    product : Product
    n_rows : float
        The rows of all of the job's problems together.
    dtype : dtype, default=float
        The type in which the kernel would get the rows. Each type needs its own compilation.
    slides : bool, default=False
        Whether the job is overlapping windows of one column, which a smaller kernel solves.
    """
    setting = os.environ.get("PRODMED_NUMBA")
    if setting == "0" or product.dim > _MOST_DIM:
        return False
    n_numbers = n_rows * (product.dim + 1)
    numpy_seconds = _NUMPY_SECONDS * (_numbers_in_numpy + n_numbers)
    is_too_early = numpy_seconds < _LOADING_SECONDS and not _is_imported()
    if setting != "1" and (n_numbers < _SMALL_JOB or is_too_early):
        return False
    compiled = kernels()
    if compiled is None:
        return False
    name = compiled.SLIDING if slides else compiled.name_of_solver(np.dtype(dtype))
    if setting == "1" or compiled.is_loaded(name):
        return True
    if numpy_seconds >= (_COMPILING_SLIDE_SECONDS if slides else _COMPILING_SECONDS):
        return True
    return numpy_seconds >= _LOADING_SECONDS and compiled.is_on_disk(name)


def _is_imported() -> bool:
    """Tell whether this process has already imported the package of numba kernels."""
    return "geomstats_prodmed.solver.batched.compiled" in sys.modules
