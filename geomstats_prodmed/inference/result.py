"""What the results of `infer` and `bootstrap` share."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, Summary, check_memory, to_numpy
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import NormalChart, Product
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.printing import Printed, Table, check_level, dropped_text, frozen
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs.tables.output import GIMBAL_LOCK, require_pandas

if TYPE_CHECKING:
    import pandas as pd


Self = TypeVar("Self", bound="Result")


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


def factor_errors(product: Product, variances: Array) -> Array:
    """Return the root of each factor's summed variances, shape=[..., dim] to [..., K]."""
    return np.sqrt(product.by_factor(variances.T).T)


class Result(Printed):
    """What `infer` and `bootstrap` return."""

    factor_standard_errors: BackendArray
    _source: Source
    _dependence: Dependence
    _stored: State

    def __init__(
        self, source: Source, dependence: Dependence, notes: Sequence[str], **stored: object
    ) -> None:
        """Keep `stored`, the subclass's other arguments, which is what a pickle holds."""
        self._set(_source=source, _dependence=dependence, notes=tuple(notes), _stored=stored)

    def __getstate__(self) -> State:
        common = {"source": self._source.state(), "dependence": self._dependence.state()}
        return stamped({**common, "notes": self.notes, **self._stored})

    def __setstate__(self, state: State) -> None:
        state = unstamped(state, self)
        source = Source.restored(state.pop("source"))
        dependence = Dependence.restored(source.sample, state.pop("dependence"))
        type(self).__init__(self, source, dependence, **state)

    @property
    def degrees_of_freedom(self) -> float:
        """Of the variances behind the intervals; infinite where the normal law is used."""
        return self._dependence.df

    @functools.cached_property
    def _charts(self) -> list[NormalChart]:
        return [self._source.chart(index) for index in range(len(self._source.estimates.points))]

    @property
    def _is_path(self) -> bool:
        return self._source.estimates.grid is not None

    def _public(self, array: Array) -> BackendArray:
        """Return values by median as users see them: only a path has an axis for that."""
        return frozen(array if self._is_path else array[0])

    @functools.cached_property
    def basis(self) -> BackendArray:
        """Tangent vectors, orthonormal without weights, shape=[..., dim, *space.shape]."""
        product = self._source.sample.product
        size = len(self._charts) * product.dim * math.prod(product.layout.shape)
        check_memory("The tangent basis", size, "Use factor_standard_errors or interval.")
        axes = np.eye(product.dim)
        return self._public(np.array([chart.to_tangent(axes) for chart in self._charts]))

    def _critical(self, confidence_level: float) -> float:
        return self._dependence.critical(check_level(confidence_level))

    def _is_locked(self, entry: int, level: float) -> bool:
        """Tell whether an entry is an Euler angle that is undefined within the uncertainty."""
        readout, points = self._source.readout, self._source.estimates.points
        j, errors = readout.owner(entry), to_numpy(self.factor_standard_errors)
        parts = np.array([point[j] for point in points])
        return bool(readout.undefined(entry, parts, self._critical(level) * errors[..., j]).any())

    def _summary(self, function: Summary | str, level: float) -> Summary:
        """Return a function as it is, or the entry that has this name, if it has an interval."""
        if isinstance(function, str) and self._is_locked(
            self._source.readout.find(function), level
        ):
            raise InferenceError(GIMBAL_LOCK)
        return self._source.summary(function)

    def _noting_gimbal_lock(self: Self) -> Self:
        """Add the note on gimbal lock, which needs the standard errors, and warn of it."""
        entries = range(len(self._source.readout.names)) if self._source.readout.kinds else ()
        if any(self._is_locked(entry, 0.95) for entry in entries):
            self._set(notes=(*self.notes, GIMBAL_LOCK))
            warnings.warn(GIMBAL_LOCK, InferenceWarning, stacklevel=3)
        return self

    def interval(self, function: Summary | str, confidence_level: float = 0.95) -> Interval:
        """Return an interval for a scalar function of the median, or for a named entry."""
        raise NotImplementedError

    def to_frame(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each column of the median with its interval.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high` in the table's own units, indexed by column, or on other
            spaces by entry. A path's is indexed by α too. Euler angles near gimbal lock have NaN
            for limits, with a warning.
        """
        pandas, solved, readout = require_pandas(), self._source.estimates, self._source.readout
        numbers = readout.numbers(np.array([solved.product.layout.join(p) for p in solved.points]))
        rows = []
        for k, name in enumerate(readout.names):
            ends = [np.full(len(numbers), np.nan)] * 2
            if not self._is_locked(k, confidence_level):
                ends = [np.atleast_1d(to_numpy(e)) for e in self.interval(name, confidence_level)]
            elif GIMBAL_LOCK not in self.notes:
                warnings.warn(GIMBAL_LOCK, InferenceWarning, stacklevel=2)
            values = numbers[:, k]
            if solved.grid is not None:
                function = self._source.summary(name)
                values = [
                    function(solved.product.layout.join(p)) for p in solved.points
                ] + self._source.shifts(function)
            rows += [
                [readout.typed(k, number) for number in row]
                for row in zip(values, *ends, strict=True)
            ]
        index = pandas.Index(readout.names, name="column")
        if solved.grid is not None:
            index = pandas.MultiIndex.from_product(
                [index, solved.grid.alphas], names=["column", "alpha"]
            )
        return pandas.DataFrame(rows, index, ["estimate", "low", "high"])

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        """Return a line that names the method, and the tables."""
        raise NotImplementedError

    def _page(self, confidence_level: float) -> tuple[list[str], list[Table]]:
        sample, df = self._source.sample, self._dependence.df
        size = f"n = {sample.n}"
        if round(sample.n_effective) < sample.n:
            size += f" (effective {sample.n_effective:.0f})"
        size += dropped_text(getattr(self._source.estimator, "n_dropped_", 0))
        title = f"{type(self._source.estimator).__name__}, {size}, dimension {sample.product.dim}"
        count = "infinite" if df == math.inf else f"{round(df, 1):g}"
        method, tables = self._contents(confidence_level)
        return [
            title,
            method,
            f"{self._dependence.assumption}: {count} degrees of freedom.",
        ], tables


def path_table(source: Source, errors: Array) -> Table:
    """Tabulate displacements and standard errors at up to nine grid values."""
    grid, factors = source.estimates.grid, range(errors.shape[1])
    assert grid is not None
    names = source.estimates.product.keys or factors
    header = ["alpha", *[f"moved {j}" for j in names], *[f"s.e. {j}" for j in names]]
    shown = np.unique(np.linspace(0, len(errors) - 1, 9).round().astype(int))
    return Table(
        header, [[f"{grid.alphas[k]:g}", *grid.displacement[k], *errors[k]] for k in shown]
    )
