"""Run chunks on several cores, unless something else already shares them out."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import joblib

_MOST_THREADS = 8


@functools.lru_cache(maxsize=1)
def _pool(process: int, limit: str) -> ThreadPoolExecutor | None:
    """Return this process's pool: a forked child cannot use its parent's threads."""
    size = min(joblib.cpu_count(), _MOST_THREADS)
    if limit.isdigit():
        size = min(size, int(limit))
    return ThreadPoolExecutor(size) if size > 1 else None


def map_chunks(
    function: Callable[[Any], Any], items: Sequence[Any], threaded: bool
) -> Iterable[Any]:
    """Apply `function` to the items, and yield the results in order."""
    # joblib and Dask set OMP_NUM_THREADS in worker processes, and run worker
    # threads off the main one.
    if (
        threaded
        and len(items) > 1
        and threading.current_thread() is threading.main_thread()
    ):
        pool = _pool(os.getpid(), os.environ.get("OMP_NUM_THREADS", ""))
        if pool is not None:
            return pool.map(function, items)
    return map(function, items)
