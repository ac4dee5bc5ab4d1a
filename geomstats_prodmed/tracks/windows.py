"""Which rows each window of a track holds, and at what times. The meanings are pandas'."""

import datetime
import numbers
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, check_number
from geomstats_prodmed.inputs.labels import LabelColumn
from geomstats_prodmed.inputs.tables.output import require_pandas

Window = int | float | str | datetime.timedelta | np.timedelta64

#: A floating-point time within this many rounding errors of a window's end counts as lying exactly
#: on that end.
_ROUNDINGS = 8
#: The tolerance for rounding errors at the ends of a time window is at most this share of the
#: window's span.
_MOST_SLACK = 1e-3


def counts_rows(window: object) -> bool:
    """Tell whether `window` is a number of rows, and not a span of time."""
    return isinstance(window, numbers.Integral) and not isinstance(window, np.timedelta64)


def least_rows(window: Any, min_periods: int | None) -> int:
    """Return how many rows a window needs to have a median."""
    if min_periods is None:
        return int(window) if counts_rows(window) else 1
    too_many = window + 1 if counts_rows(window) else np.inf
    check_number(min_periods, "min_periods", -1, too_many, integer=True)
    return max(min_periods, 1)


def group_edges(codes: Array) -> tuple[Array, Array]:
    """Return for each row its group's first row, and the row after its last. `codes` are sorted."""
    edges = np.r_[0, np.cumsum(np.bincount(codes))]
    return edges[codes], edges[codes + 1]


def count_bounds(codes: Array, window: Any, center: bool) -> tuple[Array, Array]:
    """Return each window's first row and the row after its last, for a number of rows."""
    check_number(window, "window", 0, np.inf, integer=True)
    first, last = group_edges(codes)
    ahead = (int(window) - 1) // 2 if center else 0
    stops = np.arange(1, len(codes) + 1) + ahead
    return np.maximum(stops - int(window), first), np.minimum(stops, last)


def _is_number(window: object) -> bool:
    """Tell whether `window` is a real number, and not a `timedelta64` posing as one."""
    return isinstance(window, numbers.Real) and not isinstance(window, np.timedelta64)


def read_times(given: Any, n_rows: int, window: Window) -> Array:
    """Return each row's time as a number, or as NumPy's date or duration. None may be missing."""
    if given is not None and not hasattr(given, "hasnans"):
        given = LabelColumn(given, "on", n_rows).values
    times = np.asarray([] if given is None else given)
    if times.dtype.kind not in "iufmM":
        pandas = require_pandas()
        index = pandas.Index(given)
        index = pandas.Index(index.tolist()) if index.dtype == object else index
        index = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        if index.dtype.kind == "M" or index.inferred_type == "date":
            index = pandas.DatetimeIndex(index)
            index = index if index.tz is None else index.tz_convert(None)
        index = pandas.TimedeltaIndex(index) if index.dtype.kind == "m" else index
        is_number = index.dtype.kind in "iuf"
        times = index.to_numpy(float, na_value=np.nan) if is_number else index.to_numpy()
    # The NumPy dtype kinds that the times may have: numbers for a numeric span, dates or durations
    # for a span of time, and any of them for a window that counts rows.
    kinds = "iuf" if _is_number(window) else "mM"
    if counts_rows(window):
        kinds = "iufmM"
    if times.dtype.kind not in kinds or times.shape != (n_rows,):
        if kinds == "iuf":
            raise TypeError(
                f"window={window!r} is a span of numbers, so on must hold a number for each row. "
                'For a number of rows pass an integer, and for dates a span such as "3h".'
            )
        raise TypeError(
            "A window of time needs a date or a duration for each row, in on or in the index of X. "
            "Convert them with pandas.to_datetime or to_timedelta, or give a number of rows."
        )
    known = np.isfinite(times)
    if not known.all():
        raise ValueError(f"In on, row {known.argmin()} has no time. Drop the row.")
    # Months and years differ in length, so dates in those units are counted in days.
    return times.astype("M8[D]") if times.dtype in ("M8[M]", "M8[Y]") else times


def seconds_in_tick(dtype: np.dtype[Any]) -> float:
    """Return the seconds in one unit of dates or durations, or 1 for plain numbers."""
    if dtype.kind not in "mM":
        return 1.0
    unit, count = np.datetime_data(dtype)
    return float(np.timedelta64(count, unit) / np.timedelta64(1, "s"))  # type: ignore[call-overload]


def ticks_of(times: Array, codes: Array, order: Array) -> Array:
    """Return the times of the rows `order` as numbers that rise within each group."""
    ticks = times[order].astype(float if times.dtype.kind == "f" else np.int64)
    steps = np.sign(np.diff(ticks))
    within = np.diff(codes) == 0
    # Within one series (a group of `by`), the times must all rise or all fall. Falling times are
    # negated, so that windows can be found in rising order.
    ways = np.sign(np.bincount(codes[1:], steps * within, codes.max(initial=0) + 1))
    reverses = within & (steps != 0) & (steps != ways[codes[1:]])
    if reverses.any():
        row = order[reverses.argmax() + 1]
        before = order[reverses.argmax()]
        raise ValueError(
            f"The times are not sorted: row {row} is at {times[row]}, and follows "
            f"{times[before]}. Sort the rows by time, or if they are several series, pass by."
        )
    return np.where(ways[codes] < 0, -ticks, ticks)


def _extents(window: Any, center: bool, ticks: Array, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return how far a time window reaches back and ahead, in the units of `ticks`.

    `ticks` are the rows' times as plain numbers, and `dtype` is the type that the times had. The
    window at time t covers (t - back, t + ahead] if `center` is true, and else (t - back, t].
    """
    if _is_number(window):
        check_number(window, "window", 0, np.inf)
        span = window
        tick = 1
    else:
        pandas = require_pandas()
        plain = pandas.Timedelta(window) if isinstance(window, np.timedelta64) else window
        try:
            span = pandas.tseries.frequencies.to_offset(plain).nanos
        except (TypeError, ValueError):
            span = 0
        if span <= 0:
            raise ValueError(
                f'window must be a number of rows, or a fixed span such as "3h", not {window!r}.'
            )
        unit, count = np.datetime_data(dtype)
        tick = int(np.timedelta64(count, unit) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
    if ticks.dtype.kind == "f":
        # Floating-point times that count from a distant origin have large rounding errors. So a
        # time that is within those errors of a window's end counts as lying on that end.
        rounding = _ROUNDINGS * np.finfo(dtype).eps * (np.abs(ticks).max(initial=0) + span)
        slack = min(float(rounding), _MOST_SLACK * span)
        return (span / 2 if center else span) - slack, span / 2 + slack
    span = min(span, 2 * tick * (int(np.ptp(ticks)) + 1)) if len(ticks) else tick
    # Counts of nanoseconds can exceed the precision of floats, so the span is divided by the unit
    # of time, and rounded up, in integer arithmetic.
    back, remainder = divmod(span, 2 * tick if center else tick)
    return int(back) + (remainder > 0), int(span // (2 * tick))


def span_bounds(
    codes: Array, window: Window, center: bool, ticks: Array, dtype: np.dtype[Any]
) -> tuple[Array, Array]:
    """Return each window's first row and the row after its last, for a span of time.

    `dtype` is the type that the times had before they became `ticks`.
    """
    back, ahead = _extents(window, center, ticks, dtype)
    distinct = np.unique(ticks)

    def keys(values: Array) -> Array:
        """Return integers that sort rows by group and then by time, for a single search."""
        return codes * (len(distinct) + 1) + np.searchsorted(distinct, values, "right")

    rows = keys(ticks)
    own = np.arange(len(ticks))
    starts = np.minimum(np.searchsorted(rows, keys(ticks - back), "right"), own)
    return starts, np.searchsorted(rows, keys(ticks + ahead), "right") if center else own + 1
