"""Converts one column to floats, and floats back into the form that the column had.

That form is the column's *style*, a plain dict:

- For dates, durations and times of day, it holds their type, their library and their time zone.
- For angles, it says in which turn they are written, such as 0 to 360 or ±180. It holds their
  least and greatest value, and counts them by *slot*. Slot 2k is the single value of k half
  turns, and slot 2k + 1 is the open interval from there to the next half turn.
"""

import datetime
import math
import re
import zoneinfo
from collections import Counter
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike

from geomstats_prodmed._arrays import GEOMETRIES, Array, is_lazy, to_numpy, to_reals
from geomstats_prodmed._format import State
from geomstats_prodmed.inputs.containers import bare, caution, is_pandas
from geomstats_prodmed.inputs.labels import lacks

Style = State

#: The types in which one value of a table's column is returned to the user.
Value = (
    float
    | datetime.datetime
    | datetime.timedelta
    | datetime.time
    | np.datetime64
    | np.timedelta64
    | None
)

DAY = 86_400
#: The days of a year, on average.
YEAR = 365.25

_EPOCH = datetime.datetime(1970, 1, 1)
_UTC = datetime.timezone.utc


#: Matches "HH:MM" and "HH:MM:SS", with any fraction of a second.
_CLOCK = r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"

#: Patterns of text that is no number, each with the likely cause and the remedy for an error
#: message.
_CAUSES = {
    r"[-+]?[\d. ']*\d,\d+": (
        "a decimal comma or a thousands separator. Read the file with decimal=',' or thousands=','"
    ),
    r"|[-?.]+|n/?a|null|none|missing": "a mark for a gap. Read the file with it in na_values",
    _CLOCK: ('a time of day. Read the column with Angle(column, period="day")'),
    r"(multi)?(point|polygon|linestring)\b.*": GEOMETRIES,
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*": "a date as text. Parse the column, as with to_datetime",
    r"[<>]?[-+]?[\d.]+\s*\D+|[<>][\d.]+": "a number with a unit or a sign. Strip that off",
}

#: An angle within this share of a period from either end of its range, such as 0 or 360, counts as
#: lying exactly on the end. Rounding then does not decide at which end it is written.
_ON_THE_CUT = 1e-14

#: To learn which range a column of angles uses, such as 0 to 360, the angles are counted in bins.
#: Each multiple of half a period is a bin, and so is each interval between two neighbouring
#: multiples. Only this many of the fullest bins are kept, since unwrapped angles could fill any
#: number of them.
_MOST_SLOTS = 32

#: A warning is given about angles far outside their column's usual range, such as 999 among
#: bearings from 0 to 360, only if less than this share of the column lies outside that range.
_STRAY = 0.25


def _parsed(values: Array, column: str, offset: int) -> Array:
    """Convert text and objects to floats, one by one.

    An error names the first value that is no number, with its likely cause and its row, counted
    from `offset`.
    """
    numbers = np.empty(len(values))
    for row, value in enumerate(values.tolist()):
        try:
            numbers[row] = math.nan if value is None else float(value)
        except (TypeError, ValueError):
            text = str(value).strip().lower()
            causes = (cause for form, cause in _CAUSES.items() if re.fullmatch(form, text))
            cause = next(
                causes, "a label or a stray line. Choose a column of numbers, or drop the row"
            )
            if type(value).__module__.startswith("cftime"):
                cause = "a date of cftime. Convert it to datetime64, or to numbers with date2num"
            raise ValueError(
                f"In X, column {column!r}, row {offset + row} holds {value!r} among numbers, "
                f"which looks like {cause}."
            ) from None
    return numbers


def _seconds(values: Array, style: Style) -> tuple[Array, Style]:
    """Return NumPy's dates as seconds since 1970, or its durations as seconds.

    Also return `style`, the record of the column's library and time zone, with its "type" set to
    "date" or "duration".
    """
    is_date = values.dtype.kind == "M"
    spans = values - np.datetime64("1970-01-01") if is_date else values
    return spans / np.timedelta64(1, "s"), {"type": "date" if is_date else "duration", **style}


def _from_objects(values: Array) -> tuple[Array, Style] | None:
    """Return Python's dates or durations as seconds, or None for other objects.

    Dates count from 1970, in UTC if they have a zone. The seconds come with a dict of the type,
    library and time zone, by which results are converted back.
    """
    first = next((value for value in values.tolist() if value is not None), None)
    if isinstance(first, datetime.timedelta):
        return _seconds(values.astype("m8[us]"), {"library": "python"})
    if not isinstance(first, datetime.date):
        return None
    zone = _zone_name(first)
    if zone is not None:
        values = np.array(
            [value and value.astimezone(_UTC).replace(tzinfo=None) for value in values]
        )
    return _seconds(values.astype("M8[us]"), {"library": "python", "zone": zone})


def _series(values: Any) -> Any:
    """Bring a column into memory, and wrap it in narwhals if it is a data frame's series.

    pandas' periods become timestamps.
    """
    values = bare(values)
    if is_pandas(values, "Series") and type(values.dtype).__name__ == "PeriodDtype":
        values = values.dt.to_timestamp()
    return nw.from_native(
        values.compute() if is_lazy(values) else values, series_only=True, pass_through=True
    )


def _vector(values: Any, column: str) -> Array:
    """Return a column as a NumPy vector, and refuse one with more axes."""
    array = np.atleast_1d(values if isinstance(values, np.ma.MaskedArray) else np.asarray(values))
    if array.ndim > 1:
        raise ValueError(
            f"In X, column {column!r} has shape {array.shape}. Pass one number per row, or for a "
            "median of each pixel use batch_median."
        )
    return array


def _time_of_day(value: object, place: str) -> float:
    """Return a time, a duration or "HH:MM[:SS]" as seconds since midnight, or NaN for NA.

    `place` names the value's column and row, for the start of an error message.
    """
    if lacks(value):
        return math.nan
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time | datetime.datetime):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    parts = re.fullmatch(_CLOCK, value.strip()) if isinstance(value, str) else None
    if parts:
        seconds = 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3] or 0)
        if seconds <= DAY:
            return seconds
    raise ValueError(
        f"{place} holds {value!r}, which is no time of day. Pass times, dates with times, "
        'durations or "HH:MM[:SS]". For numbers, give the period in their unit, such as 24 for '
        "decimal hours."
    )


def clock_seconds(values: Any, column: str, offset: int = 0) -> tuple[Array, Style]:
    """Return the seconds since midnight, shape=[n]. Dates are read on their own zone's clock."""
    values = _series(values)
    if isinstance(values, nw.Series):
        zoned = getattr(values.dtype, "time_zone", None)
        values = (values.dt.replace_time_zone(None) if zoned else values).to_numpy()
    # A list is read as objects, since beside text NumPy would turn a NaN into the text "nan".
    array = _vector(np.array(values, object) if isinstance(values, list) else values, column)
    if array.dtype.kind in "mM":
        times = np.ma.filled(array, array.dtype.type("NaT"))
        spans = times - times.astype("M8[D]") if times.dtype.kind == "M" else times
        seconds = spans / np.timedelta64(1, "s")
    else:
        rows = enumerate(array.tolist(), offset)
        seconds = np.array([_time_of_day(v, f"In X, column {column!r}, row {k}") for k, v in rows])
    return seconds, {"type": "clock", "library": "python"}


def days_of_year(values: Any, column: str, offset: int = 0) -> Array:
    """Return dates as days since New Year, with each year stretched to `YEAR`. Numbers stay."""
    series = _series(values)
    if isinstance(series, nw.Series) and getattr(series.dtype, "time_zone", None):
        values = series.dt.replace_time_zone(None).to_numpy()
    seconds, style = to_floats(values, column, offset)
    if style.get("type") != "date":
        return seconds / DAY if style else seconds
    years = np.floor(np.nan_to_num(seconds)).astype(np.int64).astype("M8[s]").astype("M8[Y]")
    start, end = ((years + k).astype("M8[s]").astype(float) for k in (0, 1))
    return YEAR * (seconds - start) / (end - start)


def to_floats(values: Any, column: str, offset: int = 0) -> tuple[Array, Style]:
    """Return a column, shape=[n], with NaN in its gaps. Dates and durations become seconds."""
    style: Style = {"library": "numpy"}
    values = _series(values)
    if isinstance(values, nw.Series):
        style = {"library": "pandas" if values.implementation.is_pandas_like() else "python"}
        if values.dtype.is_integer():
            # Integers are cast by NumPy, since Arrow refuses to cast those that a float would
            # round.
            return to_numpy(values.to_numpy()), {}
        if values.dtype.is_numeric():
            return to_numpy(values.cast(nw.Float64).to_numpy()), {}
        zone = getattr(values.dtype, "time_zone", None)
        if zone:
            present = values.drop_nulls()
            style["zone"] = _zone_name(present[0]) if len(present) else str(zone)
            values = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        values = values.to_numpy()
    array = _vector(values, column)
    if array.dtype.kind in "mM":
        return _seconds(np.ma.filled(array, array.dtype.type("NaT")), style)
    if array.dtype.kind in "OUST":
        known = np.array([None if lacks(v) else v for v in array.tolist()], dtype=object)
        return _from_objects(known) or (_parsed(known, column, offset), {})
    return to_reals(array, f"In X, column {column!r}"), {}


def _described(style: Style) -> str:
    """Return a column's type in words for an error, such as "durations" or "numbers".

    `style` is the dict that records the column's type and time zone.
    """
    if style.get("type") == "date":
        return f"dates {'with' if style.get('zone') else 'without'} a time zone"
    return {"duration": "durations", "clock": "times of day"}.get(style.get("type", ""), "numbers")


def check_types(columns: list[str], styles: dict[str, Style], fitted: Mapping[str, Style]) -> None:
    """Refuse a column that holds another type than it did in the fit, such as dates for numbers."""
    for column in columns:
        new, old = (_described(given.get(column, {})) for given in (styles, fitted))
        if new != old:
            raise TypeError(
                f"In X, column {column!r} holds {new}, but {old} were fitted. Convert it."
            )


def typed(number: float, style: Style) -> Value:
    """Undo `to_floats` for one value, to the microsecond."""
    if "type" not in style:
        return float(number)
    if style["type"] == "clock":
        return None if math.isnan(number) else (_EPOCH + datetime.timedelta(seconds=number)).time()
    if math.isnan(number):
        return (np.datetime64 if style["type"] == "date" else np.timedelta64)("NaT", "us")
    span = datetime.timedelta(seconds=number)
    value: Any = _EPOCH + span if style["type"] == "date" else span
    if style["library"] == "numpy":
        return np.datetime64(value) if style["type"] == "date" else np.timedelta64(value)
    if style["library"] == "pandas":
        import pandas as pd

        value = pd.Timestamp(value) if style["type"] == "date" else pd.Timedelta(value)
    if style.get("zone"):
        value = value.replace(tzinfo=_UTC).astimezone(zone_of(style))
    return value


def typed_array(numbers: Array, style: Style) -> Array:
    """Undo `to_floats` for an array. Dates are in UTC if they had a zone."""
    if "type" not in style:
        return numbers
    if style["type"] == "clock":
        return np.asarray(np.frompyfunc(lambda number: typed(number, style), 1, 1)(numbers), object)
    ticks = np.where(
        np.isnan(numbers), np.iinfo(np.int64).min, np.round(np.nan_to_num(numbers) * 1e6)
    )
    return ticks.astype(np.int64).view("M8[us]" if style["type"] == "date" else "m8[us]")


def _zone_name(moment: datetime.date) -> str | None:
    """Return the tz database name of a datetime's zone, or else its UTC offset as text.

    Return None if `moment` is a plain date, or a datetime without a zone.
    """
    if not isinstance(moment, datetime.datetime) or moment.tzinfo is None:
        return None
    zone = moment.tzinfo
    # zoneinfo keeps a zone's name in `key`, pytz in `zone`, and dateutil only in the path of its
    # file.
    path = re.search(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", repr(zone))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1])
    return name or (moment.strftime("%z") if moment.utcoffset() else "UTC")


def zone_of(style: Style) -> datetime.tzinfo:
    """Return the zone of a column of dates. Those without one are counted as if in UTC."""
    name = style.get("zone") or "UTC"
    offset = re.search(r"[-+]\d\d:?\d\d$", name)
    if offset:
        return datetime.datetime.strptime(offset[0], "%z").tzinfo or _UTC
    return _UTC if name == "UTC" else zoneinfo.ZoneInfo(name)


def angle_style(angles: Array, period: float) -> Style:
    """Return the style of some angles: their least and greatest value, and their counts by slot."""
    angles = angles[np.isfinite(angles)]
    halves = angles / (period / 2)
    slots = np.floor(halves) + np.ceil(halves)
    if slots.size and np.ptp(slots) < _MOST_SLOTS:
        counts = np.bincount((slots - slots.min()).astype(np.intp))
        found = slots.min() + np.arange(len(counts))
    else:
        found, counts = np.unique(slots, return_counts=True)
    fullest = [k for k in np.argsort(-counts)[:_MOST_SLOTS] if counts[k]]
    return {
        "low": float(angles.min(initial=math.inf)),
        "high": float(angles.max(initial=-math.inf)),
        "slots": {int(found[k]): int(counts[k]) for k in fullest},
    }


def merged(styles: Mapping[str, Style], more: Mapping[str, Style]) -> dict[str, Style]:
    """Return the styles of two runs of rows together."""
    both = {**more, **styles}
    for column, style in more.items():
        own = styles.get(column, {})
        if "low" in style and "low" in own:
            slots: Counter[int] = Counter(own.get("slots", {})) + Counter(style["slots"])
            both[column] = {
                "low": min(own["low"], style["low"]),
                "high": max(own["high"], style["high"]),
                "slots": dict(slots.most_common(_MOST_SLOTS)),
            }
    return both


def turn_start(period: float, style: Style) -> float:
    """Return where the range of one period starts that holds all of the angles, or else most.

    It is 0 for angles from 0 to 360, and -180 for angles from -180 to 180.
    """
    if style.get("type") == "clock":
        return 0
    low = style.get("low", -1)
    high = style.get("high", 0)
    if low > high:
        return -period / 2
    start = period * math.floor(low / period)
    if high > start + period or -period / 2 <= low < 0:
        start = period * round((low + high) / 2 / period) - period / 2
    if start <= low and high <= start + period:
        return start
    slots = style.get("slots", {})

    def held(half: int) -> int:
        """Return how many angles lie in the turn that starts at this many half turns."""
        return sum(slots.get(2 * half + k, 0) for k in range(5))

    # Choose the range, one period long, that holds the most angles. Among ties, prefer the range
    # that starts at 0, then the one centred on 0, then one that starts at another multiple of the
    # period.
    halves = sorted(
        {slot // 2 - k for slot in slots for k in range(3)},
        key=lambda half: (half != 0, half != -1, half % 2, abs(half)),
    )
    best = max(halves, key=held, default=0)
    return best * period / 2 if 2 * held(best) > sum(slots.values()) else start


def in_range(angles: ArrayLike, period: float, style: Style) -> Array:
    """Add whole turns to angles, so that they lie in the range that the data used."""
    start = turn_start(period, style)
    found = start + (np.asarray(angles) - start) % period
    on_cut = np.minimum(found - start, start + period - found) <= _ON_THE_CUT * period
    # Both ends of the range of one period are the same angle. If the data use the upper end but not
    # the lower, as months 1 to 12 and weekdays 1 to 7 do, write that angle as the upper end: month
    # 12, not month 0.
    if style.get("high") == start + period and style["low"] > start:
        return np.where(on_cut, style["high"], found)[()]
    return np.where(on_cut & (start == 0), 0, found)[()]


def check_strays(angles: Array, period: float, style: Style, name: str, offset: int = 0) -> None:
    """Warn of a few angles far outside the others' range, such as 999 for a missing bearing."""
    if not style["high"] - style["low"] > period:
        return
    beyond = np.abs(angles.ravel() - turn_start(period, style) - period / 2) - period / 2
    outside = beyond > 0
    far = beyond > period / 2
    if far.any() and outside.sum() < min(_STRAY * np.isfinite(beyond).sum(), 2 * far.sum() + 1):
        row = int(far.argmax())
        caution(
            f"{name} holds {angles.flat[row]:g} in row {offset + row}, far outside the turn of the "
            "others. It is read as an angle. If it is a fault or marks a gap, set it to NaN."
        )


def check_digital_clock(angles: Array, period: float, name: str) -> None:
    """Warn of times that are written as 1544 for 15:44, under a period of 24 or 2400."""
    if period not in (24, 2400):
        return
    values = angles[np.isfinite(angles)]
    if not len(values):
        return
    hours, minutes = np.divmod(values, 100)
    valid = (hours >= 0) & (hours <= 24) & (minutes < 60) & (minutes == minutes.round())
    if valid.all() and np.ptp(hours) and np.median(hours) >= 1:
        caution(
            f"{name} looks like times of day that are written as 1544 for 15:44, but is read as "
            f"plain numbers with the period {period:g}. Use period=24 on t // 100 + t % 100 / 60."
        )
