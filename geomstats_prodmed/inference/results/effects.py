"""The table of effects behind every frame, summary and plot, and its printed form."""

from __future__ import annotations

import copy
import html
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from geomstats_prodmed.inference.uncertainty import Effect, Remark
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.progress import each_with_progress
from geomstats_prodmed.inputs.tables.output import Unit, label_index, require_pandas

if TYPE_CHECKING:
    import pandas as pd

#: A summary has lines of at most this many characters.
WIDTH = 100

#: A summary's table of estimates with their limits has at most this many rows.
MOST_EFFECTS = 12

#: By default, a summary's other tables, such as that of the factors' radii, have at most this many
#: rows.
MOST_ROWS = 8

#: Names in a table that is too wide are shortened, but to no fewer characters than this.
_LEAST_NAME = 24

#: Numbers are printed with at least this many significant digits. They get more if that is needed
#: to show two digits of their interval's width.
_DIGITS = 5

#: If warnings apply to several groups or differences of groups, only the first is given in full. At
#: most this many of the others are named after it, and the rest are counted.
_MOST_NAMED = 4


class Table(NamedTuple):
    """Cells of text under a header. The footer says that the call `see` has `omitted` more rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    omitted: int = 0
    see: str = "to_frame()"

    def _cells(self) -> list[list[str]]:
        """Return the cells, header first, without the columns that are empty."""
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return [[row[k] for k in kept] for row in [self.header, *self.rows]]

    @property
    def _footer(self) -> str:
        """The line below the table that counts the omitted rows, or "" if there are none."""
        return f"… and {self.omitted} more: see {self.see}" if self.omitted else ""

    def text(self) -> str:
        """Lay the table out for a terminal. Long names are shortened, and then columns dropped."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        room = WIDTH - sum(widths[1:]) - 2 * len(widths[1:])
        widths[0] = min(widths[0], max(room, _LEAST_NAME))
        cut = ""
        for _ in range(len(widths)):
            if sum(widths) + 2 * len(widths[1:]) + len(cut) <= WIDTH:
                break
            widths = widths[:-1]
            cut = "  …"
        lines = [
            "  ".join([_fitted(name, widths[0]), *map(str.rjust, rest, widths[1:])]) + cut
            for name, *rest in cells
        ]
        lines.insert(1, "-" * len(lines[0]))
        return "\n".join([*map(str.rstrip, lines), self._footer]).rstrip()

    def html(self) -> str:
        """Lay the table out for a notebook."""
        lines = []
        for number, row in enumerate(self._cells()):
            tag = "td" if number else "th"
            lines.append("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row))
        footer = f"<p>{html.escape(self._footer)}</p>" if self.omitted else ""
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>" + footer


def short_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], see: str, most: int = MOST_ROWS
) -> Table:
    """Return a table of the first few rows."""
    return Table(header, rows[:most], max(len(rows) - most, 0), see)


def _fitted(name: str, width: int) -> str:
    """Pad or shorten a name to the width. The middle is cut: similar names differ at the end."""
    half = width // 2
    return name.ljust(width) if len(name) <= width else f"{name[: width - half - 1]}…{name[-half:]}"


def wrapped(text: str) -> str:
    """Break a paragraph into lines."""
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


class Row(NamedTuple):
    """One line of a table of effects, before it is computed.

    Attributes
    ----------
    key : tuple
        The line's entry in the index of a frame.
    title : str
        What a summary calls the line.
    unit : Unit
    find : callable
        Computes the `Effect`.
    alone : callable, optional
        Computes the estimate from its factor alone, which a summary prints beside a joint one.
    """

    key: tuple[object, ...]
    title: str
    unit: Unit
    find: Callable[[], Effect]
    alone: Callable[[], float] | None = None


class Effects:
    """Estimates with their limits, each in the unit in which it is shown.

    Parameters
    ----------
    rows : sequence of Row
    level : float
    most : int, optional
        Compute only this many of the rows, since each may cost refits.
    """

    def __init__(self, rows: Sequence[Row], level: float, most: int | None = None) -> None:
        self.rows = rows[:most]
        self.level = level
        self.omitted = len(rows) - len(rows[:most])
        self.found = each_with_progress(lambda row: row.find(), self.rows, "intervals")

    def __add__(self, other: Effects) -> Effects:
        """Return the rows of both, without finding any of them again."""
        joined = copy.copy(self)
        joined.rows = [*self.rows, *other.rows]
        joined.found = self.found + other.found
        joined.omitted = self.omitted + other.omitted
        return joined

    @property
    def remarks(self) -> list[str]:
        """Why some limits are missing, and which numbers are easily misread."""
        reasons = [one.why_missing for one in self.found]
        cautions = [one.caution for one in self.found]
        return condensed(reasons) + condensed(cautions)

    def to_frame(self, levels: Sequence[str], groups: Labels | None = None) -> pd.DataFrame:
        """Return the effects as a frame, whose index has the named `levels`.

        In the levels "group" and "reference", the rows' keys are numbers into `groups`.
        """
        pandas = require_pandas()
        keys = [*map(list, zip(*[row.key for row in self.rows], strict=True))]
        for k, name in enumerate(levels):
            if groups is not None and name in ("group", "reference"):
                keys[k] = label_index(groups, name).to_flat_index()[keys[k]]
        index = pandas.MultiIndex.from_arrays(keys or [[]] * len(levels), names=levels)
        pairs = zip(self.rows, self.found, strict=True)
        values = [[*map(row.unit.value, effect[:3])] for row, effect in pairs]
        index = index if len(levels) > 1 else index.get_level_values(0)
        frame = pandas.DataFrame(values, index, ["estimate", "low", "high"])
        named = levels.index("column" if "column" in levels else "factor")
        frame.attrs["units"] = {row.key[named]: row.unit.label for row in self.rows}
        return frame

    def table(self, estimate: str, see: str = "to_frame()") -> Table:
        """Return the printed form, with this heading over the estimates."""
        rows = []
        percent = f"{100 * self.level:g}%"
        for row, (value, low, high, _, _) in zip(self.rows, self.found, strict=True):
            ratio = abs(value) / (high - low) if 0 < high - low < math.inf else 0
            digits = min(max(math.ceil(math.log10(ratio or 1)) + 2, _DIGITS), 3 * _DIGITS)
            value_text, low_text, high_text = (row.unit.text(x, digits) for x in (value, low, high))
            if low < high and low_text == high_text != value_text:
                # An interval that holds every time of day starts and ends at the same time.
                high_text += " (once round)"
            rows.append([row.title, value_text, low_text, high_text])
            marginal = row.alone() if row.alone else None
            # Beside an estimate from the joint median, the table shows the one from its factor
            # alone. If the latter is far below the printed precision, it is only the solver's
            # error, so it is shown as 0.
            if marginal and abs(marginal) < 10.0**-_DIGITS * min(high - low, abs(value)):
                marginal = 0.0
            rows[-1].append("" if marginal is None else row.unit.text(marginal, digits))
        header = ["", estimate, f"{percent} low", f"{percent} high", "marginal"]
        return Table(header, rows, self.omitted, see)

    @property
    def legend(self) -> str:
        """A sentence on the column of marginal estimates, if there is one."""
        if any(row.alone for row in self.rows):
            return "A marginal value is from its factor alone."
        return ""


def condensed(remarks: Iterable[Remark | None]) -> list[str]:
    """Return each remark once. Of those with subjects, give the first, and name the others."""
    distinct = [*dict.fromkeys(filter(None, remarks))]
    texts = [remark.text for remark in distinct if not remark.subject]
    named = [remark for remark in distinct if remark.subject]
    if not named:
        return texts
    first, *rest = named
    names = [remark.subject for remark in rest[:_MOST_NAMED]]
    if len(rest) > _MOST_NAMED:
        names.append(f"{len(rest) - _MOST_NAMED} more")
    text = first.text
    if names:
        text += f" The same holds for {'; '.join(names)}."
    return [text, *texts]
