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

#: A pass over the data uses at most this many threads. More would only wait for memory.
_MOST_THREADS = 8


@functools.lru_cache(maxsize=1)
def _pool(process: int, limit: str) -> ThreadPoolExecutor | None:
    """Return the pool of threads for a process and a value of OMP_NUM_THREADS, or None for one.

    The process is part of the cache's key, since a forked child cannot use its parent's threads.
    """
    size = min(joblib.cpu_count(), _MOST_THREADS)
    if limit.isdigit():
        size = min(size, int(limit))
    return ThreadPoolExecutor(size) if size > 1 else None


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _pool_if(wanted: bool) -> ThreadPoolExecutor | None:
    """Return the pool of threads, or None if it is not wanted or this is already a worker."""
    # joblib and Dask set OMP_NUM_THREADS in worker processes, and run worker
    # threads off the main one.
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
    # Both options are set, since either alone could contradict the user's `parallel_config`.
    options = {"prefer": "threads", "require": "sharedmem"} if threads else {}
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, **options, return_as="generator")
    except ValueError:
        # The multiprocessing backend can only return everything at the end.
        parallel = joblib.Parallel(n_jobs=n_jobs, **options)
    yield from parallel(joblib.delayed(function)(item) for item in items)
