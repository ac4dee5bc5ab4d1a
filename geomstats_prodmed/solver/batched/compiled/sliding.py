"""Medians and spreads of one column in windows that overlap, from one sorted buffer."""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.solver.batched.compiled.geometry import helper


@helper
def _place(buffer: Array, low: int, high: int, value: float) -> int:
    """Return the first index in the sorted `buffer[low:high]` whose entry is at least `value`."""
    while low < high:
        middle = (low + high) // 2
        if buffer[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _shift(buffer: Array, low: int, high: int, up: bool) -> None:
    """Move the entries `buffer[low:high]` by one index, up or down."""
    # numba does not check unsigned indices for negative values, so each loop can compile to one
    # memmove.
    one = np.uint64(1)
    if up:
        for k in range(high - low):
            place = np.uint64(high - k)
            buffer[place] = buffer[place - one]
    else:
        for k in range(low, high):
            buffer[np.uint64(k) - one] = buffer[np.uint64(k)]


@helper
def _nearest(buffer: Array, low: int, high: int, centre: float, count: int) -> float:
    """Return the least radius about `centre` that holds `count` values of `buffer[low:high]`."""
    high -= count
    while low < high:
        middle = (low + high) // 2
        if centre - buffer[middle] > buffer[middle + count] - centre:
            low = middle + 1
        else:
            high = middle
    return max(abs(centre - buffer[low]), abs(buffer[low + count - 1] - centre))


def slide(values: Array, starts: Array, sizes: Array, found: Array) -> None:
    """Write each window's count, median, and lower and upper spread to `found`, shape=[4, B].

    Window b is `values[starts[b] : starts[b] + sizes[b]]`, in which NaN is skipped. Neither the
    windows' starts nor their ends may decrease. The spreads are the lower and upper median of the
    absolute deviations from the window's median.
    """
    first = starts[0]
    last = starts[0] + sizes[0]
    head = np.sort(values[first:last])
    # The window's sorted values are `buffer[low:high]`. Inserting or deleting a value shifts those
    # below it or those above it, whichever are fewer. So the buffer has spare room at both ends.
    low = starts[-1] + sizes[-1] - first
    buffer = np.empty(2 * low + len(head) + 1)
    high = low + np.count_nonzero(head == head)
    buffer[low:high] = head[: high - low]
    for b in range(len(starts)):
        for value in values[last : starts[b] + sizes[b]]:
            if value == value:
                place = _place(buffer, low, high, value)
                if place - low > high - place:
                    _shift(buffer, place, high, True)
                    buffer[place] = value
                    high += 1
                else:
                    _shift(buffer, low, place, False)
                    buffer[place - 1] = value
                    low -= 1
        for value in values[first : starts[b]]:
            if value == value:
                place = _place(buffer, low, high, value)
                if place - low < high - place:
                    _shift(buffer, low, place, True)
                    low += 1
                else:
                    _shift(buffer, place + 1, high, False)
                    high -= 1
        first = starts[b]
        last = starts[b] + sizes[b]
        n = high - low
        found[0, b] = n
        if n:
            centre = (buffer[low + (n - 1) // 2] + buffer[low + n // 2]) / 2
            found[1, b] = centre
            found[2, b] = _nearest(buffer, low, high, centre, (n + 1) // 2)
            found[3, b] = found[2, b]
            if n % 2 == 0:
                found[3, b] = _nearest(buffer, low, high, centre, n // 2 + 1)
