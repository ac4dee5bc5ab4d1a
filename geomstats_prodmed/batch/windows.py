"""Which rows each window of a rolling median holds. The meanings are pandas'."""

import datetime
import numbers
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, check_number
from geomstats_prodmed.inputs.labels import LabelColumn
from geomstats_prodmed.inputs.tables.output import require_pandas

Window = int | str | datetime.timedelta | np.timedelta64


def counts_rows(window: object) -> bool:
    """Tell a number of rows from a span of time."""
    return isinstance(window, numbers.Number) and not isinstance(window, np.timedelta64)


def least_rows(window: Any, min_periods: int | None) -> int:
    """Return how many rows a window needs to have a median."""
    if min_periods is None:
        return int(window) if counts_rows(window) else 1
    check_number(
        min_periods, "min_periods", -1, window + 1 if counts_rows(window) else np.inf, True
    )
    return max(min_periods, 1)


def count_bounds(codes: Array, window: Any, center: bool) -> tuple[Array, Array]:
    """Return each window's first row and the row after its last. `codes` are sorted groups."""
    check_number(window, "window", 0, np.inf, integer=True)
    edges = np.r_[0, np.cumsum(np.bincount(codes))]
    stops = np.arange(1, len(codes) + 1) + center * ((int(window) - 1) // 2)
    return np.maximum(stops - int(window), edges[codes]), np.minimum(stops, edges[codes + 1])


def read_times(given: Any, n_rows: int) -> Any:
    """Return a pandas index of dates or durations, without gaps."""
    pandas = require_pandas()
    if not isinstance(given, pandas.Index | pandas.Series) and given is not None:
        given = LabelColumn(given, "on", n_rows).values
    times = pandas.Index([] if given is None else given)
    times = pandas.Index(times.tolist()) if times.dtype == object else times
    if isinstance(times, pandas.PeriodIndex):
        times = times.to_timestamp()
    if times.dtype.kind not in "mM" or len(times) != n_rows:
        raise TypeError(
            "A window of time needs a date or a duration for each row, in on or in the index of X. "
            "Convert them with pandas.to_datetime or to_timedelta, or give a number of rows."
        )
    if times.hasnans:
        raise ValueError(f"In on, row {times.isna().argmax()} has no time. Drop the row.")
    return pandas.DatetimeIndex(times) if times.dtype.kind == "M" else pandas.TimedeltaIndex(times)


def time_bounds(
    codes: Array, window: Window, center: bool, times: Any, order: Array
) -> tuple[Array, Array]:
    """Do as `count_bounds` does, for the rows `order` of an index of times."""
    pandas, times = require_pandas(), times[order]
    steps, within = np.sign(np.diff(times.asi8)), np.diff(codes) == 0
    # A group may run backwards, but not both ways.
    ways = np.sign(np.bincount(codes[1:], steps * within, codes[-1] + 1))
    if (turns := within & (steps != 0) & (steps != ways[codes[1:]])).any():
        row = turns.argmax() + 1
        raise ValueError(
            f"The times are not sorted: row {order[row]} is at {times[row]}, and follows "
            f"{times[row - 1]}. Sort the rows by time, or if they are several series, pass by."
        )
    try:
        span = pandas.Timedelta(pandas.tseries.frequencies.to_offset(_plain(window)).nanos)
    except (TypeError, ValueError):
        span = None
    if span is None or span <= pandas.Timedelta(0):
        raise ValueError(
            f'window must be a number of rows, or a fixed span such as "3h", not {window!r}.'
        )
    places = pandas.Series(np.arange(len(codes), dtype=float), times)
    rolling = (places.groupby(codes) if codes[-1] else places).rolling(span, center=center)
    return rolling.min().to_numpy(int), rolling.max().to_numpy(int) + 1


def _plain(window: Window) -> Any:
    return require_pandas().Timedelta(window) if isinstance(window, np.timedelta64) else window
