"""What results share: intervals, frozen arrays, and the printed tables."""

import html
from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, check_memory, to_backend
from geomstats_prodmed._checks import check_number
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed._typing import BackendArray
from geomstats_prodmed.geometry.product import Chart, Product
from geomstats_prodmed.inference.fitted import Fitted
from geomstats_prodmed.storage import format1


class Interval(NamedTuple):
    """The ends of an interval, or arrays of them for a band or several weights."""

    low: Any
    high: Any


def check_level(confidence_level: float) -> float:
    """Require a probability."""
    check_number(confidence_level, "confidence_level", 0, 1)
    return float(confidence_level)


def critical_value(confidence_level: float) -> float:
    """Return the two-sided normal quantile."""
    return float(special.ndtri((1 + check_level(confidence_level)) / 2))


def check_method(method: str | None, allowed: Sequence[str]) -> str:
    """Require one of the allowed names. None means the first."""
    if method is not None and method not in allowed:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, allowed))} here, not {method!r}."
        )
    return method or allowed[0]


def frozen(array: Array) -> BackendArray:
    """Return a backend copy, read-only where the backend can be."""
    copy = to_backend(array)
    if isinstance(copy, np.ndarray):
        copy.flags.writeable = False
    return copy


def basis_of(charts: Sequence[Chart]) -> Array:
    """Return the charts' axes as tangent vectors, shape=[n_charts, dim, *shape]."""
    product = charts[0].product
    size = len(charts) * product.dim * int(np.prod(product.layout.shape))
    check_memory("The tangent basis", size, "Use factor_standard_errors or interval.")
    return np.array([chart.to_tangent(np.eye(product.dim)) for chart in charts])


def factor_errors(product: Product, variances: Array) -> Array:
    """Return the root of each factor's summed variances, shape=[..., dim] to [..., K]."""
    return np.sqrt(product.by_factor(variances.T).T)


@dataclass(frozen=True)
class Table:
    """A header and rows. The first column is text, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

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


class Result:
    """A result that cannot be changed, and prints as tables.

    Attributes
    ----------
    notes : tuple of str
        Reasons for caution. Each was also given as an `InferenceWarning`.
    """

    _fitted: Fitted
    _stored: State
    notes: tuple[str, ...]

    def __init__(self, fitted: Fitted, notes: Sequence[str], **stored: object) -> None:
        """Keep `stored`, the subclass's other arguments, which is what a pickle holds."""
        self._set(_fitted=fitted, notes=tuple(notes), _stored=stored)

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def __getstate__(self) -> State:
        return stamped({"source": self._fitted.state(), "notes": self.notes, **self._stored})

    def __setstate__(self, state: State) -> None:
        state, number = unstamped(state, self)
        state = format1.result_state(state) if number == 1 else state
        type(self).__init__(self, Fitted.restored(state.pop("source")), **state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: results are frozen")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}: results are frozen")

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        """Return a line that names the method, and the tables."""
        raise NotImplementedError

    def _title(self) -> str:
        sample = self._fitted.sample
        size = f"n = {sample.n}"
        if sample.n_effective < 0.999 * sample.n:
            size += f" (effective {sample.n_effective:.0f})"
        return f"{type(self._fitted.estimator).__name__}, {size}, dimension {sample.product.dim}"

    def summary(self, confidence_level: float = 0.95) -> str:
        """Return the printed form, with intervals at the given level."""
        method, tables = self._contents(check_level(confidence_level))
        notes = [f"Caution: {note}" for note in self.notes]
        return "\n\n".join([f"{self._title()}\n{method}", *[t.text() for t in tables], *notes])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        method, tables = self._contents(0.95)
        notes = [f"<p>Caution: {html.escape(note)}</p>" for note in self.notes]
        head = f"<p><b>{html.escape(self._title())}</b><br>{html.escape(method)}</p>"
        return "".join([head, *[table.html() for table in tables], *notes])


def median_tables(
    fitted: Fitted,
    errors: Array,
    intervals: Interval | None,
    confidence_level: float,
    entry_errors: Callable[[int], Array],
) -> list[Table]:
    """Tabulate the factors, and the entries of those that are short vectors.

    `entry_errors(j)` gives the standard errors of factor j's entries.
    """
    product, percent = fitted.sample.product, f"{100 * confidence_level:g}%"
    columns: list[Any] = [product.names, product.dims, fitted.solved.factor_weights[0]]
    header = ["", "dim", "weight"]
    if intervals is not None:
        columns += list(intervals)
        header += [f"{percent} low", f"{percent} high"]
    tables = [Table([*header, "location s.e."], list(zip(*columns, errors, strict=True)))]
    entries = []
    for j, part in enumerate(fitted.solved.points[0]):
        if part.ndim == 1 and len(part) <= 8:
            pairs = enumerate(zip(part, entry_errors(j), strict=True))
            entries += [(f"factor {j} [{k}]", value, error) for k, (value, error) in pairs]
    if 0 < len(entries) <= 24:
        tables.append(Table(["", "estimate", "s.e."], entries))
    return tables


def path_table(fitted: Fitted, errors: Array) -> Table:
    """Tabulate displacements and standard errors at up to nine grid values."""
    grid, factors = fitted.solved.grid, range(errors.shape[1])
    assert grid is not None
    header = ["alpha", *[f"moved {j}" for j in factors], *[f"s.e. {j}" for j in factors]]
    shown = np.unique(np.linspace(0, len(errors) - 1, 9).round().astype(int))
    return Table(
        header, [[f"{grid.alphas[k]:g}", *grid.displacement[k], *errors[k]] for k in shown]
    )
