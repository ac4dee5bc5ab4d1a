"""Progress bars for the calls that can take long.

A bar that was asked for is shown at once, and stays. Any other appears only when its work has taken
`PATIENCE` seconds, and is erased at the end. The environment variable TQDM_DISABLE=1 hides both.
"""

from __future__ import annotations

import contextlib
import contextvars
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
U = TypeVar("U")

#: Work that has taken this many seconds shows a progress bar, even if none was asked for.
PATIENCE = 3

#: A callback that advances a progress bar. Its argument is the number of newly finished items.
Advance = Callable[[int], object]

#: Whether this code runs inside other work that has a progress bar, such as a fit within a
#: bootstrap. It then shows no bar of its own unless one was asked for.
_is_nested = contextvars.ContextVar("is_nested", default=False)


def ignore(count: int) -> None:
    """Serve as the `Advance` of work that has no progress bar."""


class _Bar:
    """Counts finished items from any thread, and makes tqdm's bar only once it is to be shown.

    Making even a hidden bar would take longer than many small calls do.
    """

    def __init__(self, total: int, items: str, is_asked: bool) -> None:
        self.total = total
        self.items = items
        self.done = 0
        self.started = time.monotonic()
        self.lock = threading.Lock()
        self.shown = tqdm(total=total, desc=items) if is_asked else None

    def advance(self, count: int) -> None:
        with self.lock:
            self.done += count
            if self.shown is not None:
                self.shown.update(count)
            elif self.done < self.total and time.monotonic() - self.started >= PATIENCE:
                self.shown = tqdm(total=self.total, desc=self.items, initial=self.done, leave=False)


@contextlib.contextmanager
def progress_bar(total: int, items: str, is_asked: bool = False) -> Iterator[Advance]:
    """Give the function by which some work counts its finished items.

    Parameters
    ----------
    total : int
        The number of items.
    items : str
        What the bar calls them.
    is_asked : bool
        Whether the user asked for a bar. If not, there is none inside other work that has one, nor
        in the workers of joblib and Dask.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    is_worker = not is_main_thread or multiprocessing.parent_process() is not None
    if not is_asked and (is_worker or _is_nested.get()):
        yield ignore
        return
    bar = _Bar(total, items, is_asked)
    token = _is_nested.set(True)
    try:
        yield bar.advance
    finally:
        _is_nested.reset(token)
        if bar.shown is not None:
            bar.shown.close()


def each_with_progress(function: Callable[[T], U], values: Sequence[T], items: str) -> list[U]:
    """Apply a function to each value, under a progress bar that calls those `items`."""
    results = []
    with progress_bar(len(values), items) as advance:
        for value in values:
            results.append(function(value))
            advance(1)
    return results
