"""Ticks in a column's own terms: dates, durations, and the hours or degrees of a dial."""

import datetime
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Locator, MaxNLocator, MultipleLocator

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.inputs.tables.values import DAY, Style, in_range, typed, zone_of

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)

#: The possible numbers of ticks around a circular plot of angles. The first that divides the
#: angle's period is used.
_DIAL_TICKS = (8, 6, 7, 5, 4)

#: The possible numbers of seconds between the ticks of a time axis.
_CLOCK_STEPS = [
    *[unit * count for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)],
    *[3600 * hours for hours in (1, 2, 3, 6, 12, 24)],
]


def _days(seconds: Sequence[float]) -> Array:
    """Convert seconds since 1970 to Matplotlib's date numbers, which count days."""
    return np.divide(seconds, dates.SEC_PER_DAY) + dates.date2num(_EPOCH)


class _DateLocator(Locator):
    """Places ticks at round dates, on an axis whose values are seconds since 1970."""

    def __init__(self, zone: datetime.tzinfo) -> None:
        self.inner = dates.AutoDateLocator(zone, minticks=3, maxticks=7)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        ends = dates.num2date(_days(sorted(self.axis.get_view_interval())), self.inner.tz)
        return (self.inner.tick_values(*ends) - dates.date2num(_EPOCH)) * dates.SEC_PER_DAY


class _TurnLocator(MaxNLocator):
    """Places ticks on an axis of angles, whose full turn is `period`.

    If the axis spans half a turn or more, the ticks' spacing is the turn times a power of 2.
    """

    def __init__(self, period: float) -> None:
        super().__init__(6)
        self.period = period

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        turns = abs(vmax - vmin) / self.period
        if turns < 1 / 2:
            return super().tick_values(vmin, vmax)
        step = self.period * 2.0 ** math.ceil(math.log2(turns / 8))
        return MultipleLocator(step).tick_values(vmin, vmax)


class _ClockLocator(MaxNLocator):
    """Places about `count` ticks at round numbers of seconds, minutes, hours or days.

    The ticks are at least `least` seconds apart.
    """

    def __init__(self, count: int, least: float = 0) -> None:
        super().__init__(count)
        self.count = count
        self.least = least

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        wanted = max(abs(vmax - vmin) / self.count, self.least)
        if wanted < _CLOCK_STEPS[0]:
            return super().tick_values(vmin, vmax)
        if wanted > _CLOCK_STEPS[-1]:
            return np.multiply(super().tick_values(vmin / DAY, vmax / DAY), DAY).tolist()
        step = next(step for step in _CLOCK_STEPS if step >= wanted)
        return MultipleLocator(step).tick_values(vmin, vmax)


class _DateFormatter(dates.ConciseDateFormatter):
    """Formats ticks as dates, on an axis whose values are seconds since 1970."""

    def format_ticks(self, values: list[float]) -> list[str]:
        return super().format_ticks(_days(values).tolist())

    def format_data_short(self, value: float) -> str:
        return super().format_data_short(_days([value])[0])


def show_turns(axis: Axis, period: float, style: Style) -> None:
    """Label an axis of unwrapped angles with the values that the data use, such as 350, 0, 10."""

    def text(value: float, _: object) -> str:
        return f"{in_range(value, period, style).round(9):.7g}".replace("-", "−")

    axis.set_major_formatter(text)
    axis.set_major_locator(_TurnLocator(period))


def show_column(axis: Axis, readout: Readout, name: object) -> None:
    """Label an axis's ticks as a column's values are written, if `name` names a column."""
    if not isinstance(name, str):
        return
    entry = readout.find(name)
    style = readout.styles.get(readout.names[entry], {})
    period = readout.period(entry)
    if style.get("type") == "date":
        show_dates(axis, style)
    elif style.get("type") == "clock":
        axis.set_major_formatter(lambda seconds, _: f"{typed(seconds, style):%H:%M}")
        axis.set_major_locator(_ClockLocator(7, least=60))
    elif "type" in style:
        show_durations(axis, readout, entry)
    elif period is not None and len(readout.entries_of(readout.owner(entry))) == 1:
        show_turns(axis, period, style)


def show_dates(axis: Axis, style: Style) -> None:
    """Label ticks that count seconds as dates."""
    zone = zone_of(style)
    locator = _DateLocator(zone)
    axis.set_major_locator(locator)
    axis.set_major_formatter(_DateFormatter(locator.inner, zone))


def show_durations(axis: Axis, readout: Readout, entry: int) -> None:
    """Label ticks that count seconds as durations."""
    axis.set_major_formatter(lambda seconds, _: readout.change_unit(entry).text(seconds))
    axis.set_major_locator(_ClockLocator(5))


def show_dial(ax: Axes, period: float, style: Style) -> None:
    """Put an angle's values around the unit circle, clockwise from the top."""
    count = next((count for count in _DIAL_TICKS if period % count == 0), _DIAL_TICKS[-1])
    for share in np.arange(count) / count:
        spot = 1.18 * np.array([np.sin(2 * np.pi * share), np.cos(2 * np.pi * share)])
        text = f"{in_range(share * period, period, style):.4g}"
        if style.get("type") == "clock":
            text = f"{typed(share * period, style):%H:%M}"
        ax.text(spot[0], spot[1], text, ha="center", va="center")
    ax.update_datalim([(-1.2, -1.2), (1.2, 1.2)])
    ax.set_axis_off()
