"""What every result shares: it is frozen, warns of each thing once, prints, and pickles."""

from __future__ import annotations

import html
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, check_number, to_backend
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed.exceptions import InferenceWarning, warn
from geomstats_prodmed.inference.results.effects import MOST_EFFECTS, Effects, Row, Table, wrapped
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

Self = TypeVar("Self", bound="Result")

UNITS = "Numbers are in the units of the data, unless they are marked."
ROUNDED = (
    "Many rows tie, as rounded values do. Limits are for the median of the rounded values, and "
    "can have the width 0."
)


class Interval(NamedTuple):
    """The ends of an interval, or arrays of them for a band or several weights."""

    low: Any
    high: Any


def check_method(method: str | None, allowed: Sequence[str]) -> str:
    """Require one of the allowed names. None means the first."""
    if method is not None and method not in allowed:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, allowed))} here, not {method!r}."
        )
    return method or allowed[0]


def check_level(confidence_level: float) -> float:
    """Require a probability."""
    check_number(confidence_level, "confidence_level", 0, 1)
    return float(confidence_level)


def frozen(array: Array) -> BackendArray:
    """Return a copy in the backend's type, which is read-only if the backend allows that."""
    copy = to_backend(array)
    if isinstance(copy, np.ndarray):
        copy.flags.writeable = False
    return copy


class Page(NamedTuple):
    """A summary: its title, its tables, sentences on how to read them, and further cautions."""

    title: str
    tables: Sequence[Table]
    sentences: Sequence[str]
    remarks: Sequence[str] = ()


class Source(Protocol):
    """A fit with its rows, from which a result computes what it is asked for."""

    @property
    def sample(self) -> Sample:
        """The rows that count."""

    @property
    def n_dropped(self) -> int:
        """The number of incomplete rows that the fit left out."""

    def state(self) -> State:
        """Return plain values, for a pickle."""

    @classmethod
    def restored(cls, state: State) -> Source:
        """Rebuild the source from what its `state` returned."""


class Result(ABC):
    """The outcome of inference. It holds its rows, and computes limits when they are asked for.

    Attributes
    ----------
    notes : tuple of str
        Reasons for caution. Each was also given as an `InferenceWarning`, or for a missing
        interval will be when that is asked for.
    source : Source
        The fit with its rows. It serves the package's own plots, and is not for users.
    """

    notes: tuple[str, ...]
    source: Source
    _source_type: ClassVar[type[Source]]
    _stored: State
    _warned: set[str]
    _pages: dict[float, Page]

    def __init__(self, source: Source, notes: Iterable[str], **stored: Any) -> None:
        """Keep the source, the notes and the subclass's arrays, which a pickle stores too."""
        self._set(source=source, notes=tuple(dict.fromkeys(notes)), _stored=stored)
        self._set(_warned=set(), _pages={})

    @classmethod
    def of(cls: type[Self], source: Source, notes: Sequence[str], **kept: Any) -> Self:
        """Return a new result, and give its notes as warnings."""
        result = cls(source, notes, **kept)
        result._set(notes=(*result.notes, *result._missing_limits()))
        result.warn(notes)
        return result

    def _missing_limits(self) -> list[str]:
        """Return a note for each reason, known in advance, why some intervals will be NaN."""
        return []

    def __getstate__(self) -> State:
        return stamped({"source": self.source.state(), "notes": self.notes, **self._stored})

    def __setstate__(self, state: State) -> None:
        state = unstamped(state, self)
        type(self).__init__(self, self._source_type.restored(state.pop("source")), **state)

    def _set(self, **attributes: object) -> None:
        """Set attributes on this frozen result, where ordinary assignment raises an error."""
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: results are frozen")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}: results are frozen")

    def warn(self, texts: Iterable[str]) -> None:
        """Give the warnings that this result has not given yet."""
        for text in texts:
            if text not in self._warned:
                warn(text, InferenceWarning)
                self._warned.add(text)

    def _frame(
        self, rows: Sequence[Row], level: float, levels: Sequence[str], groups: Labels | None = None
    ) -> pd.DataFrame:
        """Compute the estimate and limits of each table row, and return them as a data frame.

        A warning says why any limits are missing, or which numbers are easily misread. `level` is
        the confidence level, while `levels` names the levels of the frame's index. `groups` has the
        labels for group numbers in that index.
        """
        effects = Effects(rows, level)
        self.warn(effects.remarks)
        return effects.to_frame(levels, groups)

    def _size(self) -> str:
        """Return the sample size as text for a summary's title, such as "n = 300"."""
        sample = self.source.sample
        dropped = self.source.n_dropped
        effective = round(sample.n_effective)
        details = []
        if effective < sample.n:
            details.append(f"worth {effective} of equal weight")
        if dropped:
            details.append(f"{dropped} incomplete {'rows' if dropped > 1 else 'row'} dropped")
        if dropped and sample.origin.valid_ranges:
            details.append(f"counting values outside {sample.origin.valid_ranges} as missing")
        if not details:
            return f"n = {sample.n}"
        return f"n = {sample.n} ({', '.join(details)})"

    @abstractmethod
    def _page(self, level: float) -> Page:
        """Return the printed summary's title, tables and text, at this confidence level."""

    def _printed(self, level: float) -> tuple[str, list[Table], list[str]]:
        """Return a summary's title, its non-empty tables, and the paragraphs below them."""
        if level not in self._pages:
            self._pages[level] = self._page(level)
        title, tables, sentences, remarks = self._pages[level]
        # Each note has been given in full as a warning, so the summary shows only its first
        # sentence.
        heads = [re.split(r"(?<=[.]) (?=[A-Z])", note)[0] for note in self.notes]
        cautions = [f"{head} See notes." if head not in self.notes else head for head in heads]
        cautions += [text for text in remarks if not text.startswith(tuple(heads))]
        sample = self.source.sample
        if sample.counts.min() < sample.n:
            pairs = zip(sample.product.titles, sample.counts, strict=True)
            counts = [f"{title} {count}" for title, count in pairs]
            listed = ", ".join(counts[:MOST_EFFECTS])
            if len(counts) > MOST_EFFECTS:
                listed += ", …"
            gaps = f"Rows with each factor: {listed}. Gaps are taken to fall completely at random."
            sentences = [gaps, *sentences]
        paragraphs = [" ".join(filter(None, sentences)), *[f"Caution: {c}" for c in cautions]]
        return title, [table for table in tables if table.rows], paragraphs

    def summary(self, confidence_level: float = 0.95) -> str:
        """Return the printed form, with limits at the given level."""
        title, tables, paragraphs = self._printed(check_level(confidence_level))
        text = "\n".join(map(wrapped, paragraphs))
        return "\n\n".join([wrapped(title), *[table.text() for table in tables], text])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for notebooks."""
        title, tables, paragraphs = self._printed(0.95)
        blocks = [f"<p><b>{html.escape(title)}</b></p>", *[table.html() for table in tables]]
        return "".join(blocks + [f"<p>{html.escape(text)}</p>" for text in paragraphs])


def resamples_text(n_resamples: int, n_failed: int) -> str:
    """Return the end of a bootstrap's title."""
    return f", {n_resamples} resamples, {n_failed} failed"
