"""Runs work on several threads or processes.

Our own threads are not used inside joblib's or Dask's workers, which already share out the
cores.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

#: A pass over the data uses at most this many threads. More would be no faster, since memory
#: bandwidth is the limit.
_MOST_THREADS = 8


@functools.lru_cache(maxsize=1)
def _pool(process: int, limit: str) -> ThreadPoolExecutor | None:
    """Return a cached pool of threads, or None if it would have only one thread.

    `limit` is the value of OMP_NUM_THREADS, which caps the pool's size. `process`, the process id,
    serves only as part of the cache's key, since a forked child cannot use its parent's threads.
    """
    size = min(joblib.cpu_count(), _MOST_THREADS)
    if limit.isdigit():
        size = min(size, int(limit))
    return ThreadPoolExecutor(size) if size > 1 else None


@functools.cache
def _libraries() -> ThreadpoolController:
    """Return the controller of the loaded native libraries' threads, such as BLAS's."""
    return ThreadpoolController()


def _pool_if(wanted: bool) -> ThreadPoolExecutor | None:
    """Return the pool of threads if `wanted`, or None to work on the calling thread.

    Workers of joblib and Dask already share out the cores, so they start no more threads than they
    were allotted.
    """
    # A worker thread of joblib or Dask is not the main thread, and so gets no pool. In their worker
    # processes they set OMP_NUM_THREADS, which caps the pool's size.
    if wanted and threading.current_thread() is threading.main_thread():
        return _pool(os.getpid(), os.environ.get("OMP_NUM_THREADS", ""))
    return None


def reserve_cores(threaded: bool) -> contextlib.AbstractContextManager[Any]:
    """Return a context that holds BLAS to one thread while our own pool is in use.

    BLAS's idle threads spin, and would occupy the cores that the pool needs.
    """
    if _pool_if(threaded) is None:
        return contextlib.nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


def map_chunks(function: Callable[[T], U], items: Sequence[T], threaded: bool) -> Iterator[U]:
    """Apply `function` to the items, and yield the results in order."""
    pool = _pool_if(threaded)
    if pool is None:
        yield from map(function, items)
    else:
        with reserve_cores(threaded):
            yield from pool.map(function, items)


def in_parallel(
    function: Callable[[T], U], items: Sequence[T], n_jobs: int | None, threads: bool = False
) -> Iterator[U]:
    """Apply `function` on joblib's active backend, or in `threads`. Yield the results in order."""
    # To ask for threads, both of joblib's options `prefer` and `require` are set. If only one were,
    # it could contradict the value that the user's `parallel_config` gives the other.
    options = {"prefer": "threads", "require": "sharedmem"} if threads else {}
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, **options, return_as="generator")
    except ValueError:
        # joblib's multiprocessing backend refuses `return_as="generator"`, so it returns all
        # results at the end.
        parallel = joblib.Parallel(n_jobs=n_jobs, **options)
    yield from parallel(joblib.delayed(function)(item) for item in items)
