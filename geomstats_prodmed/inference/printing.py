"""Results that cannot be changed, and print as tables."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import FrozenInstanceError, dataclass

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, check_number, to_backend


def check_level(confidence_level: float) -> float:
    """Require a probability."""
    check_number(confidence_level, "confidence_level", 0, 1)
    return float(confidence_level)


def dropped_text(count: int) -> str:
    """Return the words, if any, on rows that `nan_policy` left out."""
    return f" ({count} incomplete row{'s' * (count > 1)} dropped)" if count else ""


def frozen(array: Array) -> BackendArray:
    """Return a backend copy, read-only where the backend can be."""
    copy = to_backend(array)
    if isinstance(copy, np.ndarray):
        copy.flags.writeable = False
    return copy


@dataclass(frozen=True)
class Table:
    """A header and rows. The first column is text, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def cells(self) -> list[list[str]]:
        """Return all cells as text, the header first."""
        rows = [[c if isinstance(c, str) else f"{c:.5g}" for c in row] for row in self.rows]
        return [list(self.header), *rows]

    def text(self) -> str:
        """Lay the table out for a terminal."""
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        ]
        return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])

    def html(self) -> str:
        """Lay the table out for a notebook."""
        lines = []
        for number, row in enumerate(self.cells()):
            tag = "td" if number else "th"
            lines.append("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row))
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


class Printed:
    """A frozen result.

    Attributes
    ----------
    notes : tuple of str
        Reasons for caution. Each was also given as an `InferenceWarning`, or for a missing
        interval will be when that is asked for.
    """

    notes: tuple[str, ...]

    def _set(self, **attributes: object) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: results are frozen")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}: results are frozen")

    def _page(self, confidence_level: float) -> tuple[list[str], list[Table]]:
        """Return the lines of the heading, the title first, and the tables."""
        raise NotImplementedError

    def summary(self, confidence_level: float = 0.95) -> str:
        """Return the printed form, with any intervals at the given level."""
        lines, tables = self._page(check_level(confidence_level))
        notes = [f"Caution: {note}" for note in self.notes]
        return "\n\n".join(["\n".join(lines), *[table.text() for table in tables], *notes])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        lines, tables = self._page(0.95)
        title, *rest = map(html.escape, lines)
        notes = [f"<p>Caution: {html.escape(note)}</p>" for note in self.notes]
        head = "<br>".join([f"<b>{title}</b>", *rest])
        return "".join([f"<p>{head}</p>", *[table.html() for table in tables], *notes])
